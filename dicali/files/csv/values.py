"""Read numbers as people spell them, and never guess where two readings differ."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

#: Called with a cell and what is wrong with it. It raises, naming the line.
Complain = Callable[[str, str], NoReturn]

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "nat", "-", "--", "–", "—", ".", "?"}
_TIDY = str.maketrans({"−": "-", "–": "-", "\u200b": None, '"': None})
_SPACED = re.compile(r"(?<=\d)[ \xa0\u202f\u2009'’](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand, or a little over one?
_DECIMAL = {
    ".": re.compile(
        r"[+-]?(\d*|[1-9]\d{0,2}(,\d{3})+)\.\d*([eEdD][+-]?\d+)?|[+-]?\d{1,3}(,\d{3}){2,}"
    ),
    ",": re.compile(
        r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][+-]?\d+)?|[+-]?\d{1,3}(\.\d{3}){2,}"
    ),
}


def _tidy(cell: str) -> str:
    return _SPACED.sub("", cell.translate(_TIDY).strip().lstrip("'"))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell can only be using as its decimal mark."""
    plain = [cell for cell in map(_tidy, cells) if not _EITHER.fullmatch(cell)]
    return {
        mark
        for mark, pattern in _DECIMAL.items()
        if any(pattern.fullmatch(cell) and cell != mark for cell in plain)
    }


def parse_numbers(
    cells: Sequence[str], decimal: str | None, customary: str | None, complain: Complain
) -> tuple[NDArray, str]:
    """A column's numbers and its decimal mark.

    ``decimal`` is the user's word, and ``customary`` the mark that the rest of the file suggests.
    """
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    marks = {decimal} if decimal else decimal_marks(distinct)
    if not marks:
        marks = {customary or "."}
        doubtful = next((cell for cell in distinct if "," in cell), None)
        if doubtful and not customary and _EITHER.fullmatch(_tidy(doubtful)):
            complain(
                doubtful, "could have a decimal comma or a thousands separator. Give --decimal"
            )
    mark = max(marks)  # in a column that has both, each comma is then reported
    numbers = np.full(len(distinct), np.nan)
    for index, cell in enumerate(distinct):
        text = _tidy(cell)
        if text.casefold() in MISSING:
            continue
        other = "," if mark == "." else "."
        if other in text and not (_EITHER.fullmatch(text) or _DECIMAL[mark].fullmatch(text)):
            complain(cell, f"is not a number with {mark!r} as its decimal mark. Correct it")
        text = text.replace(other, "").replace(mark, ".")
        # Fortran writes its exponents with a D, and Python alone would read 1_000.
        text = text.replace("D", "E").replace("_", " ")
        try:
            numbers[index] = float(text)
        except ValueError:
            complain(cell, "is not a number. Correct it, or leave it empty")
        if np.isinf(numbers[index]):
            complain(cell, "is infinite. Correct it, or leave it empty")
    return numbers[codes], mark
