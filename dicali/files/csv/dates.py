"""Read dates and clock times as people spell them, and never guess where two readings differ."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import cftime
import numpy as np
import pandas as pd
from dateutil import parser as date_parser
from numpy.typing import NDArray

from dicali.files.csv.values import MISSING, Complain
from dicali.support.warning import warn

_REST = r"(?:[T\s,_]+(\d.*))?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})(?:[-/.](\d{1,2}))?" + _REST)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[T\s,_]*(\d\d.*))?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4})" + _REST)
_CLOCK = re.compile(
    r"(\d\d?)(?:[:.h]?(\d\d)(?:[:.]?(\d\d)(?:[.,]\d+)?)?)? ?(?:([ap])\.?m\.?)? ?"
    r"(?:[a-z]{1,5})? ?(?:([+-])(\d\d):?(\d\d)?)?",
    re.I,
)
#: Spreadsheets count days. These are the years 1927 to 2173, so no year is taken for one.
_SERIAL = re.compile(r"[1-9]\d{4}([.,]\d+)?")
_EPOCHS = {"excel": datetime(1899, 12, 30), "excel1904": datetime(1904, 1, 1)}
#: The headers of the columns that a date may be spread over.
PARTS = {
    "year": "year|yr|yyyy",
    "month": "month|mon|mo|mm",
    "day": "day|dy|dd|dayofmonth",
    "dayofyear": "doy|dayofyear|yday|jday|julianday",
    "hour": "hour|hr|hh",
    "minute": "minute",
}


class Moment(NamedTuple):
    year: int
    month: int
    day: int
    #: Since the day began, as written, and how far that clock is ahead of UTC.
    seconds: int = 0
    ahead: int = 0


def parse_dates(
    cells: Sequence[str], date_format: str | None, complain: Complain, may_be_serial: bool = False
) -> NDArray:
    """As datetime64, or as cftime dates if they need a 360-day calendar.

    A ``date_format`` may be meant for another file. Where it does not fit, dates that can be read
    in only one way are still read.
    """
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    texts = {cell: cell.strip().strip('"').lstrip("'") for cell in distinct}
    texts = {cell: text for cell, text in texts.items() if text.casefold() not in MISSING}
    found: dict[str, Moment] = {}
    if not date_format and may_be_serial and all(map(_SERIAL.fullmatch, texts.values())):
        date_format = "excel"
    for cell, text in texts.items() if date_format else ():
        with suppress(ValueError, OverflowError):
            found[cell] = _formatted(text, date_format or "")
    if len(found) < len(texts):
        unfit, some_fit = next(cell for cell in texts if cell not in found), bool(found)
        if some_fit and not all(_YEAR_LAST.fullmatch(each) or each[:4].isdigit() for each in texts):
            complain(unfit, f"is not in the format {date_format}. Correct it")
        found = _unformatted(texts, complain)
        if some_fit:
            warn(
                f"Some dates, such as {unfit!r}, are not in the format {date_format}, so all of "
                "that column is read without it. Check the format, or give --reference-date-format."
            )
    return _as_dates([found.get(cell) for cell in distinct], distinct, complain)[codes]


def parse_clocks(cells: Sequence[str], complain: Complain) -> NDArray:
    """A column of times of day, such as 06:00, as timedelta64."""
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    seconds = []
    for cell in distinct:
        try:
            seconds.append(_clock(cell.strip())[0])
        except ValueError:
            complain(cell, "is not a time of day. Correct it")
    return np.array(seconds, "m8[s]")[codes]


def is_clock(cell: str) -> bool:
    return ":" in cell[:4] and bool(_CLOCK.fullmatch(cell.strip()))


def dates_from_parts(parts: Mapping[str, NDArray], complain: Complain) -> NDArray:
    """From numbers by the names in ``PARTS``. ``complain`` is given the date as text."""
    table = pd.DataFrame(dict(parts)).filter(["year", "month", "day"])
    codes, distinct = pd.factorize(pd.MultiIndex.from_frame(table.fillna(-1)))
    moments = [None if -1 in row else Moment(*map(int, (*row, 1, 1)[:3])) for row in distinct]
    cells = ["-".join(f"{part:g}" for part in row) for row in distinct]
    dates = _as_dates(moments, cells, complain)[codes]
    if "dayofyear" in parts and "month" not in parts:
        dates = later(dates, (parts["dayofyear"] - 1) * np.timedelta64(86_400, "s"))
    return dates


def later(dates: NDArray, gaps: NDArray) -> NDArray:
    return dates + (gaps if dates.dtype.kind == "M" else gaps.astype(object))


def _as_dates(moments: list[Moment | None], cells: Any, complain: Complain) -> NDArray:
    known = [each for each in moments if each]
    has_360_days = any(each[1:3] == (2, 30) for each in known) and all(
        each and each.day < 31 for each in moments
    )
    # A day is known by its local date, but hours are compared in UTC, as netCDF files hold them.
    in_utc = len({each.seconds for each in known}) > 2
    dates = np.empty(len(moments), dtype=object if has_360_days else "datetime64[s]")
    for index, (cell, moment) in enumerate(zip(cells, moments, strict=True)):
        try:
            dates[index] = moment and (cftime.Datetime360Day if has_360_days else datetime)(
                *moment[:3]
            ) + timedelta(seconds=moment.seconds - in_utc * moment.ahead)
        except ValueError:
            complain(cell, "is not a day of the calendar. Correct it")
    return dates


def _formatted(text: str, date_format: str) -> Moment:
    if date_format in _EPOCHS:
        seconds = round(86_400 * float(text.replace(",", ".")) / 60) * 60
        return _moment(_EPOCHS[date_format] + timedelta(seconds=seconds))
    return _moment(datetime.strptime(text, date_format))


def _moment(date: datetime) -> Moment:
    seconds, ahead = 3600 * date.hour + 60 * date.minute + date.second, date.utcoffset()
    return Moment(
        date.year, date.month, date.day, seconds, int(ahead.total_seconds() if ahead else 0)
    )


def _unformatted(texts: Mapping[str, str], complain: Complain) -> dict[str, Moment]:
    day_first, found = _day_comes_first(texts, complain), {}
    for cell, text in texts.items():
        try:
            found[cell] = _recognised(text, day_first)
        except (ValueError, OverflowError):
            serial = " excel, if it is a spreadsheet's count of days" * bool(
                _SERIAL.fullmatch(text)
            )
            complain(
                cell, f"is not a date, or leaves its year in doubt. Give --date-format{serial}"
            )
    return found


def _day_comes_first(texts: Mapping[str, str], complain: Complain) -> bool:
    matches = [(cell, _YEAR_LAST.fullmatch(text)) for cell, text in texts.items()]
    found = [(cell, int(m[1]), m[2], int(m[3])) for cell, m in matches if m]
    if any(first > 12 for _, first, _, _ in found):
        return True
    if any(second > 12 for *_, second in found):
        return False
    for cell, first, separator, second in found:
        if first != second and separator != ".":  # nobody writes month.day.year
            complain(cell, "could be day first or month first. Give --date-format, as in %d/%m/%Y")
    return True


def _recognised(text: str, day_first: bool) -> Moment:
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return Moment(int(match[1]), int(match[2]), int(match[3] or 1), *_clock(match[4]))
    if match := _YEAR_LAST.fullmatch(text):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        return Moment(int(match[4]), int(month), int(day), *_clock(match[5]))
    if re.search(r"[A-Za-z]{3}", text) and re.search(r"\d{4}", text):  # a month's name
        return _moment(date_parser.parse(text, default=datetime(2000, 1, 1), ignoretz=True))
    raise ValueError(text)


def _clock(text: str | None) -> tuple[int, int]:
    """The seconds since midnight, and those by which the clock is ahead of UTC."""
    match = _CLOCK.fullmatch(text or "0")
    if match is None:
        raise ValueError(text)
    hour, minute, second, hours, minutes = (int(match[n] or 0) for n in (1, 2, 3, 6, 7))
    if match[4]:
        hour = hour % 12 + 12 * (match[4].lower() == "p")
    if hour > 24 or minute > 59 or second > 60:
        raise ValueError(text)
    ahead = (3600 * hours + 60 * minutes) * (-1 if match[5] == "-" else 1)
    return 3600 * hour + 60 * minute + second, ahead
