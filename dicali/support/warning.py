"""The one category of dicali's warnings."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class CalibrationWarning(UserWarning):
    """The input is doubtful, or some values could not be calibrated as asked."""


def warn(message: str) -> None:
    """Warn, pointing at the line that called into dicali."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CalibrationWarning, stacklevel=level)
