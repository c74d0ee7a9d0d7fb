"""Parse the command line. Nothing heavy is imported until a command runs."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from importlib import import_module
from typing import Any, NoReturn

from dicali.core.options import Options, describe
from dicali.version import __version__

STUDIES = ("lds", "pco2", "qg")
TRAINER_COMMANDS = ("fit", "validate", "test", "predict")
#: What bad input, a missing file or a missing package raises. Anything else is a bug of ours.
_USER_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See '{self.prog} --help'.\n")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if arguments and arguments[0] in TRAINER_COMMANDS:
                import_module("dicali.cli.trainer").run(arguments)
            else:
                parsed = _parser().parse_args(arguments)
                module, function = parsed.handler
                getattr(import_module(f"dicali.cli.{module}"), function)(parsed)
    except _USER_ERRORS as error:
        if os.environ.get("DICALI_DEBUG"):
            raise
        # An ImportError may carry a recipe, which has to keep its lines.
        message = str(error) if isinstance(error, ImportError) else " ".join(str(error).split())
        print(f"error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. A comparison resumes when it is run again.", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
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

    compare = command("compare", "compare hybrid losses with calibration", "compare", "run")
    compare.add_argument("study", choices=STUDIES)
    compare.add_argument("--config", metavar="FILE", help="a YAML file of settings")
    compare.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change one setting"
    )
    compare.add_argument(
        "--data", metavar="PATH", help="lds: matrices; pco2: a table or a testbed folder"
    )
    compare.add_argument("--output", metavar="DIR", help="default: outputs/STUDY")
    compare.add_argument("--logger", choices=("csv", "wandb"), default="csv")
    compare.add_argument("--overwrite", action="store_true", help="replace earlier results")

    calibrate = command("calibrate", "calibrate a netCDF, Zarr or CSV file", "files", "calibrate")
    fit_map = command("fit-map", "fit maps on one file and save them", "files", "fit_map")
    apply_map = command("apply-map", "apply saved maps to a file", "files", "apply_map")
    for each in (calibrate, fit_map, apply_map):
        _add_file_arguments(each)
    for each in (calibrate, fit_map):
        _add_fitting_arguments(each)
    calibrate.add_argument(
        "--figure", metavar="PNG", help="save the distributions before and after"
    )
    fit_map.add_argument(
        "--years",
        nargs=2,
        type=int,
        metavar=("FIRST", "LAST"),
        help="fit on these years of both files",
    )
    fit_map.add_argument(
        "--trim",
        type=int,
        default=0,
        metavar="N",
        help="leave the N most extreme values at each end out of each map",
    )
    apply_map.add_argument("--map", required=True, help="a file from fit-map or from .save()")
    apply_map.add_argument(
        "--by",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the group labels, for a CalibrationMap",
    )

    for name in TRAINER_COMMANDS:
        command(name, f"run Trainer.{name} from --config FILE, through LightningCLI")
    return parser


def _add_file_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("preds", metavar="PREDS", help="a netCDF file, Zarr store or CSV table")
    parser.add_argument("--var", required=True, metavar="NAME", help="the variable or column")
    parser.add_argument("--output", required=True, metavar="OUT")
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")
    parser.add_argument(
        "--fill-value",
        nargs="+",
        action="extend",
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
    table.add_argument("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")


def _add_fitting_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--reference",
        required=True,
        metavar="REF",
        help="a file of samples, or a saved knowledge (.json)",
    )
    parser.add_argument("--reference-var", metavar="NAME", help="default: the same as --var")
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}
    parser.add_argument("--dim", **names, help="the dimensions to pool; default: all")
    parser.add_argument("--by", **names, help="time.month, time.season, or a variable of labels")
    parser.add_argument("--bounds", nargs=2, metavar=("LOW", "HIGH"), help="either may be 'none'")
    parser.add_argument("--n-components", type=int, default=5, metavar="N")
    options = parser.add_argument_group("calibration options")
    for field in fields(Options):
        kind: dict[str, Any] = {"type": _number_or_word, "metavar": "X"}
        if isinstance(field.default, bool):
            kind = {"action": argparse.BooleanOptionalAction}
        flag = "--" + field.name.replace("_", "-")
        options.add_argument(flag, default=field.default, help=describe(field.name), **kind)


def _number_or_word(text: str) -> Any:
    """Whatever it is, ``Options`` will check it."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text
