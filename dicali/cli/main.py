"""Run a command. Nothing heavy is imported until a command runs."""

import codecs
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NoReturn

from dicali.cli.parser import TRAINER_COMMANDS, parse

#: What bad input, a missing file or a missing package raises. Anything else is a bug of ours.
_USER_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError)
_SPELLED = str.maketrans(
    {"²": "^2", "±": "+-", "×": "x", "→": "->", "…": "...", "–": "-", "µ": "u"}
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. Bad input gives one line, and no traceback."""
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
                parsed = parse(arguments)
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


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
