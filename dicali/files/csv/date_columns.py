"""Find a table's dates, which may be spread over several columns."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple, NoReturn, Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dicali.files.csv.dates import (
    PARTS,
    dates_from_parts,
    is_clock,
    later,
    parse_clocks,
    parse_dates,
)
from dicali.files.csv.text import plain_name
from dicali.support.storage import PathLike
from dicali.support.warning import warn
from dicali.xarray.matching.forecasts import seconds_of
from dicali.xarray.matching.meaning import is_start, kind_of


class Table(Protocol):
    """What is needed of a ``CSVTable``."""

    path: PathLike

    @property
    def columns(self) -> list[str]: ...
    def header_of(self, name: str) -> str | None: ...
    def cells(self, name: str) -> list[str]: ...
    def numbers(self, name: str) -> NDArray: ...
    def units(self, name: str) -> str | None: ...
    def complain(self, name: str, cell: str, fault: str) -> NoReturn: ...


class DateColumns(NamedTuple):
    table: Table
    date_format: str | None

    def dates(self, name: str, part: str = "year") -> NDArray:
        """Those in the column ``name``, or else in whichever columns give the table's dates.

        A time of day in another column is added. ``part`` is what the dates are needed for.
        """
        times = [column for column in self.table.columns if kind_of(column) == "time"]
        dated = [column for column in times if not self._holds_clocks(column)]
        if kind_of(name) == "time" and not is_start(name):  # a forecast is for its valid time
            dated = [column for column in dated if plain_name(column) == "validtime"] or dated
        header = self.table.header_of(name)
        if header and (header in dated or kind_of(header) != "time"):
            dated = [header]
        parts = {
            key: column
            for key, names in PARTS.items()
            for column in self.table.columns
            if re.fullmatch(names, plain_name(column))
        }
        is_fine_enough = part == "year" or "month" in parts or "dayofyear" in parts
        if len(dated) == 1:
            (column,) = dated
            complain = partial(self.table.complain, column)
            is_date = "date" in plain_name(column)
            dates = parse_dates(self.table.cells(column), self.date_format, complain, is_date)
        elif not dated and "year" in parts and is_fine_enough:
            numbers = {key: self.table.numbers(column) for key, column in parts.items()}
            dates = dates_from_parts(numbers, self._complain_of_parts)
        else:
            raise ValueError(
                f"{self.table.path} has no column {name!r}, and no single column of dates or "
                "columns of year, month and day. Its columns are: "
                f"{', '.join(self.table.columns)[:300]}."
            )
        dates = later(dates, self._clocks(dates, parts))
        is_valid = is_start(name) or [*map(plain_name, dated)] == ["validtime"]
        return dates if is_valid else self._with_lead(dates, dated, part)

    def _with_lead(self, dates: NDArray, columns: Sequence[str], part: str) -> NDArray:
        """In a table of forecasts, the date that counts is the start plus the lead."""
        lead = next((column for column in self.table.columns if kind_of(column) == "lead"), None)
        if lead is None:
            return dates
        if (units := self.table.units(lead)) and any(map(is_start, columns)):
            lengths = seconds_of(xr.DataArray(self.table.numbers(lead), attrs={"units": units}))
            if lengths is not None:
                return later(dates, lengths * np.timedelta64(1, "s"))
        if part != "year":
            warn(
                f"{self.table.path} has a column {lead!r}, so its dates may be those that "
                "forecasts start on. If so, add a column valid_time."
            )
        return dates

    def _holds_clocks(self, name: str) -> bool:
        cells = self.table.cells(name) if self.table.header_of(name) else []
        return is_clock(next((cell for cell in cells if cell.strip()), ""))

    def _clocks(self, dates: NDArray, parts: Mapping[str, str]) -> NDArray:
        """The time of day in other columns, unless the dates have their own."""
        none = np.zeros(len(dates), "m8[s]")
        if dates.dtype.kind == "M" and (dates > dates.astype("M8[D]")).any():
            return none
        for column in self.table.columns:
            is_time = kind_of(column) == "time" or column == parts.get("hour")
            if is_time and self._holds_clocks(column):
                return parse_clocks(self.table.cells(column), partial(self.table.complain, column))
        if "hour" not in parts:
            return none
        hours = self.table.numbers(parts["hour"])
        if np.nanmax(hours) > 24:  # as in 0630
            hours = hours // 100 + hours % 100 / 60
        minutes = 60 * hours + (self.table.numbers(parts["minute"]) if "minute" in parts else 0)
        return (60 * minutes).round() * np.timedelta64(1, "s")

    def _complain_of_parts(self, date: str, fault: str) -> NoReturn:
        raise ValueError(f"{self.table.path}: the year, month and day {date} {fault}.")
