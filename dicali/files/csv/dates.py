"""Read dates and clock times as people spell them, and never guess where two readings differ."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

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
_YEAR_LAST = re.compile(
    r"(?P<first>\d{1,2})(?P<separator>[-/.]) ?(?P<second>\d{1,2})(?P=separator) ?(\d{4})" + _REST
)
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,]\d+)?)?)? ?"
    r"(?:(?P<half>[ap])\.?m\.?)? ?(?:[a-z]{1,5})? ?"
    r"(?:(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?",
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
    month: int = 1
    day: int = 1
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
    moments_by_text: dict[str, Moment] = {}
    if not date_format and may_be_serial and all(map(_SERIAL.fullmatch, texts.values())):
        date_format = "excel"
    if date_format:
        for cell, text in texts.items():
            with suppress(ValueError, OverflowError):
                moments_by_text[cell] = _formatted(text, date_format)
    if len(moments_by_text) < len(texts):
        unfit = next(cell for cell in texts if cell not in moments_by_text)
        some_fit = bool(moments_by_text)
        are_usual = all(_YEAR_LAST.fullmatch(cell) or cell[:4].isdigit() for cell in texts)
        if some_fit and not are_usual:
            complain(unfit, f"is not in the format {date_format}. Correct it")
        moments_by_text = _unformatted(texts, complain)
        if some_fit:
            warn(
                f"Some dates, such as {unfit!r}, are not in the format {date_format}, so all of "
                "that column is read without it. Check the format, or give --reference-date-format."
            )
    return _as_dates([moments_by_text.get(cell) for cell in distinct], distinct, complain)[codes]


def parse_clocks(cells: Sequence[str], complain: Complain) -> NDArray:
    """A column of times of day, such as 06:00, as timedelta64."""
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    seconds = []
    for cell in distinct:
        try:
            since_midnight, _ = _clock(cell.strip())
        except ValueError:
            complain(cell, "is not a time of day. Correct it")
        seconds.append(since_midnight)
    return np.array(seconds, "m8[s]")[codes]


def is_clock(cell: str) -> bool:
    return ":" in cell[:4] and bool(_CLOCK.fullmatch(cell.strip()))


def dates_from_parts(parts: Mapping[str, NDArray], complain: Complain) -> NDArray:
    """From numbers by the names in ``PARTS``. ``complain`` is given the date as text."""
    table = pd.DataFrame(dict(parts)).filter(["year", "month", "day"])
    codes, distinct = pd.factorize(pd.MultiIndex.from_frame(table.fillna(-1)))
    moments = [None if -1 in row else Moment(*map(int, row)) for row in distinct]
    cells = ["-".join(f"{part:g}" for part in row) for row in distinct]
    dates = _as_dates(moments, cells, complain)[codes]
    if "dayofyear" in parts and "month" not in parts:
        dates = later(dates, (parts["dayofyear"] - 1) * np.timedelta64(86_400, "s"))
    return dates


def later(dates: NDArray, gaps: NDArray) -> NDArray:
    return dates + (gaps if dates.dtype.kind == "M" else gaps.astype(object))


def _as_dates(moments: list[Moment | None], cells: Iterable[str], complain: Complain) -> NDArray:
    """The moments as an array of dates, in a calendar of 360 days if they need one."""
    known = [moment for moment in moments if moment]
    has_february_30 = any(moment.month == 2 and moment.day == 30 for moment in known)
    has_360_days = has_february_30 and all(moment and moment.day < 31 for moment in moments)
    make_date = cftime.Datetime360Day if has_360_days else datetime
    # A day is known by its local date, but hours are compared in UTC, as netCDF files hold them.
    in_utc = _is_finer_than_daily(known)
    dates = np.full(len(moments), None, dtype=object if has_360_days else "datetime64[s]")
    for index, (cell, moment) in enumerate(zip(cells, moments, strict=True)):
        if moment is None:
            continue
        seconds = moment.seconds - moment.ahead if in_utc else moment.seconds
        try:
            midnight = make_date(moment.year, moment.month, moment.day)
        except ValueError:
            complain(cell, "is not a day of the calendar. Correct it")
        dates[index] = midnight + timedelta(seconds=seconds)
    return dates


def _is_finer_than_daily(moments: list[Moment]) -> bool:
    """Daily data has about one row a day, at a time that only daylight saving changes."""
    days = {(moment.year, moment.month, moment.day) for moment in moments}
    stamps = {moment._replace(ahead=0) for moment in moments}
    times_of_day = {moment.seconds for moment in moments}
    return len(stamps) > 1.5 * len(days) or len(times_of_day) > 2


def _formatted(text: str, date_format: str) -> Moment:
    if date_format in _EPOCHS:
        seconds = round(86_400 * float(text.replace(",", ".")) / 60) * 60
        return _moment(_EPOCHS[date_format] + timedelta(seconds=seconds))
    return _moment(datetime.strptime(text, date_format))


def _moment(date: datetime) -> Moment:
    seconds = 3600 * date.hour + 60 * date.minute + date.second
    ahead = date.utcoffset()
    return Moment(
        date.year, date.month, date.day, seconds, int(ahead.total_seconds() if ahead else 0)
    )


def _unformatted(texts: Mapping[str, str], complain: Complain) -> dict[str, Moment]:
    """Each cell's moment, where no format was given."""
    day_first = _day_comes_first(texts, complain)
    moments_by_text = {}
    for cell, text in texts.items():
        try:
            moments_by_text[cell] = _recognised(text, day_first)
        except (ValueError, OverflowError):
            serial = ""
            if _SERIAL.fullmatch(text):
                serial = " excel, if it is a spreadsheet's count of days"
            complain(
                cell, f"is not a date, or leaves its year in doubt. Give --date-format{serial}"
            )
    return moments_by_text


def _day_comes_first(texts: Mapping[str, str], complain: Complain) -> bool:
    """Whether dates that end in their year begin with the day. A doubt is refused."""
    matches = {cell: match for cell, text in texts.items() if (match := _YEAR_LAST.fullmatch(text))}
    if any(int(match["first"]) > 12 for match in matches.values()):
        return True
    if any(int(match["second"]) > 12 for match in matches.values()):
        return False
    for cell, match in matches.items():
        # Nobody writes month.day.year.
        if int(match["first"]) != int(match["second"]) and match["separator"] != ".":
            complain(cell, "could be day first or month first. Give --date-format, as in %d/%m/%Y")
    return True


def _recognised(text: str, day_first: bool) -> Moment:
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        year, month, day, clock = match.groups()
        return Moment(int(year), int(month), int(day or 1), *_clock(clock))
    if match := _YEAR_LAST.fullmatch(text):
        first, _, second, year, clock = match.groups()
        day = first if day_first else second
        month = second if day_first else first
        return Moment(int(year), int(month), int(day), *_clock(clock))
    if re.search(r"[A-Za-z]{3}", text) and re.search(r"\d{4}", text):  # a month's name
        return _moment(date_parser.parse(text, default=datetime(2000, 1, 1), ignoretz=True))
    raise ValueError(text)


def _clock(text: str | None) -> tuple[int, int]:
    """The seconds since midnight, and those by which the clock is ahead of UTC."""
    match = _CLOCK.fullmatch(text or "0")
    if match is None:
        raise ValueError(text)
    hour = int(match["hour"])
    minute = int(match["minute"] or 0)
    second = int(match["second"] or 0)
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    if hour > 24 or minute > 59 or second > 60:
        raise ValueError(text)
    ahead = 3600 * int(match["zone_hours"] or 0) + 60 * int(match["zone_minutes"] or 0)
    return 3600 * hour + 60 * minute + second, -ahead if match["sign"] == "-" else ahead
