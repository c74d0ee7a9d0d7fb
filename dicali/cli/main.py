"""Parse the command line. Nothing heavy is imported until a command runs."""

import argparse
import codecs
import io
import os
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields
from importlib import import_module
from typing import Any, NoReturn

from dicali.core.options import Options, describe
from dicali.version import __version__

STUDIES = ("lds", "pco2", "qg", "emulator")
TRAINER_COMMANDS = ("fit", "validate", "test", "predict")
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
_NAMES: dict[str, Any] = _SEVERAL | {"metavar": "NAME"}
#: What bad input, a missing file or a missing package raises. Anything else is a bug of ours.
_USER_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError)
_SPELLED = str.maketrans(
    {"²": "^2", "±": "+-", "×": "x", "→": "->", "…": "...", "–": "-", "µ": "u"}
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See '{self.prog} --help'.\n")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    _print_in_any_encoding()
    if arguments[:1] == ["compare"]:  # torch's idle threads would spin, and stall a busy machine
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if arguments and arguments[0] in TRAINER_COMMANDS:
                import_module("dicali.cli.trainer").run(arguments)
            else:
                parsed = _parsed(arguments)
                module, function = parsed.handler
                with _tidy_when_ended():
                    getattr(import_module(f"dicali.cli.{module}"), function)(parsed)
    except _USER_ERRORS as error:
        if os.environ.get("DICALI_DEBUG"):
            raise
        print("error:", *str(error).split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. A comparison resumes when it is run again.", file=sys.stderr)
        return 130
    return 0


@contextmanager
def _tidy_when_ended() -> Iterator[None]:
    """Turn SIGTERM, with which Slurm ends a job, into an exit that removes the scratch files."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def leave(number: int, _: object) -> NoReturn:
        signal.signal(number, signal.SIG_IGN)  # a second one must not cut the tidying short
        raise SystemExit(128 + number)

    earlier = signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if earlier is None else earlier)


def _print_in_any_encoding() -> None:
    """Spell out what a terminal cannot show, since that is no reason for a run to fail."""

    def spell(error: Any) -> tuple[str, int]:
        text = error.object[error.start : error.end].translate(_SPELLED)
        return text.encode("ascii", "backslashreplace").decode(), error.end

    codecs.register_error("dicali-spell", spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="dicali-spell")


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _parsed(arguments: list[str]) -> argparse.Namespace:
    parser = _parser()
    parsed = parser.parse_args(arguments)
    parsed.command_line = shlex.join(["dicali", *arguments])
    if getattr(parsed, "preds", None) == []:
        # An option that takes several values has also taken the file that follows it.
        lists = [getattr(parsed, key, None) or [] for key in ("var", "reference_var", "reference")]
        longer = [each for each in lists if len(each) > 1]
        if len(longer) != 1 or len(longer[0]) != 2:
            parser.error("PREDS is missing; give it right after the command")
        parsed.preds = [longer[0].pop()]
    if hasattr(parsed, "preds") and not (parsed.output or parsed.dry_run):
        parser.error("the following arguments are required: --output")
    return parsed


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

    command("install-pyqg", "Build pyqg, which the turbulence study needs.", "pyqg", "install")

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
        "--paired",
        action="store_true",
        help="for forecasts: match them with the reference by valid time, and let the pairs choose",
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
    fit_map.add_argument(
        "--trend",
        **_SEVERAL,
        choices=("additive", "multiplicative", "none"),
        help="keep the model's change in each quantile: one for all variables, or one for each",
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
    table.add_argument("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y, or excel")


def _add_fitting_arguments(parser: argparse.ArgumentParser) -> None:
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


def _number_or_word(text: str) -> Any:
    """Whatever it is, ``Options`` will check it."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text
