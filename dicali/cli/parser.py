"""The commands and their flags."""

import argparse
import shlex
from contextlib import suppress
from dataclasses import fields
from typing import Any, NoReturn

from dicali.core.options import Options, describe
from dicali.version import __version__

STUDIES = ("lds", "pco2", "qg", "emulator")
TRAINER_COMMANDS = ("fit", "validate", "test", "predict")
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
_NAMES: dict[str, Any] = _SEVERAL | {"metavar": "NAME"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See '{self.prog} --help'.\n")


def parse(arguments: list[str]) -> argparse.Namespace:
    """The arguments, with the checks that argparse cannot make."""
    parser = _parser()
    parsed = parser.parse_args(arguments)
    parsed.command_line = shlex.join(["dicali", *arguments])
    if getattr(parsed, "preds", None) == []:
        # An option that takes several values has also taken the file that follows it.
        lists = [getattr(parsed, key, None) or [] for key in ("var", "reference_var", "reference")]
        longer = [values for values in lists if len(values) > 1]
        if len(longer) != 1 or len(longer[0]) != 2:
            parser.error("PREDS is missing; give it right after the command")
        parsed.preds = [longer[0].pop()]
    if hasattr(parsed, "preds") and not (parsed.output or parsed.dry_run):
        parser.error("the following arguments are required: --output")
    return parsed


def _parser() -> argparse.ArgumentParser:
    """Each command's ``handler`` names the module and the function that run it."""
    parser = _Parser(
        prog="dicali",
        description="Calibrate a model's predictions toward a known distribution.",
        epilog="Set DICALI_DEBUG=1 to see an error's traceback.",
    )
    parser.add_argument("--version", action="version", version=f"dicali {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str, *handler: str) -> argparse.ArgumentParser:
        made = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        made.set_defaults(handler=handler)
        return made

    command("install-pyqg", "Build pyqg, which the turbulence study needs.", "pyqg", "install")

    compare = command("compare", "compare hybrid losses with calibration", "compare", "run")
    _add_comparison_arguments(compare)

    calibrate = command("calibrate", "calibrate a netCDF, Zarr or CSV file", "files", "calibrate")
    fit_map = command("fit-map", "fit maps on one file and save them", "files", "fit_map")
    apply_map = command("apply-map", "apply saved maps to a file", "files", "apply_map")
    for subparser in (calibrate, fit_map, apply_map):
        _add_file_arguments(subparser)
    for subparser in (calibrate, fit_map):
        _add_fitting_arguments(subparser)
    calibrate.add_argument(
        "--figure", metavar="PNG", help="save the distributions before and after"
    )
    _add_map_arguments(fit_map)
    apply_map.add_argument("--map", required=True, help="a file from fit-map or from .save()")
    apply_map.add_argument("--by", **_NAMES, help="the group labels, for a CalibrationMap")

    for name in TRAINER_COMMANDS:
        command(name, f"run Trainer.{name} from --config FILE, through LightningCLI")
    return parser


def _add_comparison_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``dicali compare``."""
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--config", metavar="FILE", help="a YAML file of settings")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change one setting"
    )
    parser.add_argument(
        "--data",
        metavar="PATH",
        help="lds: matrices; pco2: a table or a testbed; emulator: a record",
    )
    parser.add_argument("--output", metavar="DIR", help="default: outputs/STUDY")
    parser.add_argument("--logger", choices=("csv", "wandb"), default="csv")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    parser.add_argument("--workers", type=int, metavar="N", help="train on N local processes")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="train on this Dask cluster")


def _add_file_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that every command on files has."""
    parser.add_argument(
        "preds",
        nargs="*",
        metavar="PREDS",
        help="netCDF files, Zarr stores or CSV tables, or a pattern or a folder of them",
    )
    parser.add_argument("--var", required=True, **_NAMES, help="the variables or columns")
    parser.add_argument(
        "--units", **_SEVERAL, metavar="UNITS", help="of each, in place of the file's"
    )
    parser.add_argument("--dry-run", action="store_true", help="say what was understood, and stop")
    parser.add_argument("--output", metavar="OUT")
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")
    parser.add_argument(
        "--fill-value",
        **_SEVERAL,
        type=float,
        default=[],
        metavar="X",
        help="treat these values as missing",
    )
    parser.add_argument("--no-fill-check", action="store_true", help="values such as -999 are real")
    parser.add_argument("--memory-limit", default="2GB", metavar="SIZE", help="default: 2GB")
    table = parser.add_argument_group("CSV, where the file is ambiguous")
    table.add_argument("--encoding", help="such as cp1252")
    table.add_argument("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    table.add_argument("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y, or excel")


def _add_fitting_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that name the reference and say how to fit to it."""
    parser.add_argument(
        "--reference",
        required=True,
        **_SEVERAL,
        metavar="REF",
        help="files of samples, as for PREDS, or a saved knowledge (.json)",
    )
    parser.add_argument("--reference-var", **_NAMES, help="default: the same as --var")
    parser.add_argument("--reference-units", **_SEVERAL, metavar="UNITS", help="as --units")
    parser.add_argument("--reference-date-format", metavar="FORMAT", help="as --date-format")
    parser.add_argument("--weights", metavar="NAME", help="a variable of weights, or 'area'")
    parser.add_argument("--dim", **_NAMES, help="the dimensions to pool; default: all")
    parser.add_argument("--by", **_NAMES, help="time.month, time.season, or a variable of labels")
    parser.add_argument(
        "--cells",
        choices=("same", "nearest"),
        default="same",
        help="nearest: put the result on the reference's cells or stations",
    )
    parser.add_argument("--window", type=int, metavar="DAYS", help="with --by time.dayofyear")
    parser.add_argument(
        "--adapt-frequency", action="store_true", help="wet a model that is too dry"
    )
    parser.add_argument("--joint", action="store_true", help="match the variables' dependence too")
    parser.add_argument("--bounds", nargs=2, metavar=("LOW", "HIGH"), help="either may be 'none'")
    parser.add_argument("--n-components", type=int, default=5, metavar="N")
    options = parser.add_argument_group("calibration options")
    for field in fields(Options):
        kind: dict[str, Any] = {"type": _number_or_word, "metavar": "X"}
        if isinstance(field.default, bool):
            kind = {"action": argparse.BooleanOptionalAction}
        flag = "--" + field.name.replace("_", "-")
        options.add_argument(flag, default=field.default, help=describe(field.name), **kind)


def _add_map_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that only ``dicali fit-map`` has."""
    parser.add_argument(
        "--paired",
        action="store_true",
        help="for forecasts: match them with the reference by valid time, and let the pairs choose",
    )
    parser.add_argument(
        "--years",
        nargs=2,
        type=int,
        metavar=("FIRST", "LAST"),
        help="fit on these years of both files",
    )
    parser.add_argument(
        "--trim",
        type=int,
        default=0,
        metavar="N",
        help="leave the N most extreme values at each end out of each map",
    )
    parser.add_argument(
        "--trend",
        **_SEVERAL,
        choices=("additive", "multiplicative", "none"),
        help="keep the model's change in each quantile: one for all variables, or one for each",
    )


def _number_or_word(text: str) -> float | str:
    """Whatever it is, ``Options`` will check it."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text
