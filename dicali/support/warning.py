"""The one category of dicali's warnings."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parents[1])


class CalibrationWarning(UserWarning):
    """The input is doubtful, or some values could not be calibrated as asked."""


def warn(message: str) -> None:
    """Warn, pointing at the line that called into dicali."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, CalibrationWarning, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Yield a list that gets dicali's warnings in a block, which are then not shown."""
    messages: list[str] = []
    with warnings.catch_warnings(action="always", category=CalibrationWarning):
        show_other = warnings.showwarning

        def collect(message: Warning | str, category: type[Warning], *where: Any) -> None:
            if issubclass(category, CalibrationWarning):
                messages.append(str(message))
            else:
                show_other(message, category, *where)

        warnings.showwarning = collect  # type: ignore[assignment]
        yield messages


def warning_kind(message: str) -> str:
    """A warning without its figures, so that it can be given once for many similar fits."""
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "#", message)
