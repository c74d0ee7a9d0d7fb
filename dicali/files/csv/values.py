"""Read numbers and dates as people spell them, and never guess where two readings differ."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from typing import NoReturn

import cftime
import numpy as np
import pandas as pd
from dateutil import parser as date_parser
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
_CLOCK = r"(?:[T\s,]+\d.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.](\d{1,2})(?:[-/.](\d{1,2}))?|(\d\d)(\d\d))" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4})" + _CLOCK)


def _tidy(cell: str) -> str:
    return _SPACED.sub("", cell.translate(_TIDY).strip().lstrip("'"))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell can only be using as its decimal mark."""
    plain = [cell for cell in map(_tidy, cells) if not _EITHER.fullmatch(cell)]
    return {
        m for m, pattern in _DECIMAL.items() if any(pattern.fullmatch(c) and c != m for c in plain)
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
        try:
            numbers[index] = float(
                text.replace(other, "").replace(mark, ".").replace("D", "E").replace("_", " ")
            )
        except ValueError:
            complain(cell, "is not a number. Correct it, or leave it empty")
        if np.isinf(numbers[index]):
            complain(cell, "is infinite. Correct it, or leave it empty")
    return numbers[codes], mark


def parse_dates(cells: Sequence[str], date_format: str | None, complain: Complain) -> NDArray:
    """The days, as datetime64, or as cftime dates if they need a 360-day calendar."""
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    texts = [cell.strip().strip('"').lstrip("'") for cell in distinct]
    day_first = False if date_format else _day_comes_first(distinct, texts, complain)
    days = []
    for cell, text in zip(distinct, texts, strict=True):
        try:
            days.append(None if text.casefold() in MISSING else _day(text, date_format, day_first))
        except (ValueError, OverflowError):
            complain(cell, "is not a date, or leaves its year in doubt. Give --date-format")
    model_calendar = (2, 30) in {day[1:] for day in days if day} and all(
        d and d[2] < 31 for d in days
    )
    dates = np.empty(len(days), dtype=object if model_calendar else "datetime64[s]")
    for index, (cell, day) in enumerate(zip(distinct, days, strict=True)):
        try:
            dates[index] = day and (cftime.Datetime360Day if model_calendar else datetime)(*day)
        except ValueError:
            complain(cell, "is not a day of the calendar. Correct it")
    return dates[codes]


def _day_comes_first(cells: Sequence[str], texts: Sequence[str], complain: Complain) -> bool:
    matches = [(cell, _YEAR_LAST.fullmatch(text)) for cell, text in zip(cells, texts, strict=True)]
    found = [(cell, int(m[1]), m[2], int(m[3])) for cell, m in matches if m]
    if any(first > 12 for _, first, _, _ in found):
        return True
    if any(second > 12 for *_, second in found):
        return False
    for cell, first, separator, second in found:
        if first != second and separator != ".":  # nobody writes month.day.year
            complain(cell, "could be day first or month first. Give --date-format, as in %d/%m/%Y")
    return True


def _day(text: str, date_format: str | None, day_first: bool) -> tuple[int, int, int]:
    if date_format:
        date = datetime.strptime(text, date_format)
    elif match := _YEAR_FIRST.fullmatch(text):
        return int(match[1]), int(match[2] or match[4]), int(match[3] or match[5] or 1)
    elif match := _YEAR_LAST.fullmatch(text):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        return int(match[4]), int(month), int(day)
    elif re.search(r"[A-Za-z]{3}", text) and re.search(r"\d{4}", text):  # a month's name
        date = date_parser.parse(text, default=datetime(2000, 1, 1), ignoretz=True)
    else:
        raise ValueError(text)
    return date.year, date.month, date.day
