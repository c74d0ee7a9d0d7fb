"""A forecast's start, its lead and the time that it is for, under the names that archives use."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dicali.xarray.matching.meaning import (
    decoded_dates,
    is_dated,
    is_start,
    is_valid_time,
    kind_of,
    plain_name,
)

DAY = 86_400
#: The seconds in each unit that a lead may have, and the months in those of the calendar.
_SECONDS = {
    "ns|nanosecond": 1e-9,
    "us|microsecond": 1e-6,
    "ms|millisecond": 1e-3,
    "s|sec|second": 1,
    "min|minute": 60,
    "h|hr|hour": 3600,
    "d|day": DAY,
    "pentad": 5 * DAY,
    "week": 7 * DAY,
}
_MONTHS = {"mon|month": 1, "season": 3, "yr|year": 12}
_MEAN_MONTH = 365.2425 / 12 * DAY


class ForecastTimes(NamedTuple):
    """An input's own coordinates. It has a lead, and one or both of the others."""

    lead: xr.DataArray
    start: xr.DataArray | None
    valid: xr.DataArray | None

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset) -> "ForecastTimes | None":
        """The data's lead, start and valid time, or None if it is no forecast."""
        kinds = {name: kind_of(name, coordinate) for name, coordinate in data.coords.items()}
        leads = [data.coords[name] for name, kind in kinds.items() if kind == "lead"]
        dated = [
            data.coords[name]
            for name, kind in kinds.items()
            # A space marks the time bounds, which are carried as coordinates.
            if kind == "time" and is_dated(data.coords[name]) and " " not in str(name)
        ]
        if not leads or not dated:
            return None
        lead = max(leads, key=lambda lead: (seconds_of(lead) is not None, lead.size))
        start = _start_among(dated, lead)
        valids = [time for time in dated if not is_start(time.name, time)]
        if start is not None:
            needed = {*lead.dims, *start.dims}
            valids = [time for time in valids if time.name != start.name and needed <= {*time.dims}]
        return cls(lead, start, max(valids, key=lambda time: time.ndim, default=None))

    @property
    def has_valid_times(self) -> bool:
        return self.valid is not None or seconds_of(self.lead) is not None

    def valid_times(self) -> xr.DataArray:
        """As the file gives them, or else the start plus the lead."""
        if self.valid is not None:
            return xr.DataArray(decoded_dates(self.valid), dims=self.valid.dims)
        assert self.start is not None
        return _shifted(self.start, self.lead, 1)

    def start_times(self) -> xr.DataArray:
        if self.start is not None:
            return xr.DataArray(decoded_dates(self.start), dims=self.start.dims)
        assert self.valid is not None
        return _shifted(self.valid, self.lead, -1)

    def step(self) -> float | None:
        """The usual seconds from one lead to the next."""
        lengths = seconds_of(self.lead)
        if lengths is None:
            return None
        if _months_of(self.lead) is not None:  # such leads are means, even if some are left out
            return (_unit(self.lead, _MONTHS) or 1) * _MEAN_MONTH
        return usual_step(np.diff(np.unique(lengths)))


def _start_among(times: list[xr.DataArray], lead: xr.DataArray) -> xr.DataArray | None:
    """The time that is called a start. In cfgrib and WeatherBench 2, that is a bare "time"."""
    named = [time for time in times if is_start(time.name, time)]
    apart = [time for time in times if not set(time.dims) & set(lead.dims)]
    starts = named or [time for time in apart if not is_valid_time(time.name, time)]
    if not starts and len(times) > 1:
        starts = [time for time in apart if plain_name(time.name) == "time"]
    return starts[0] if starts else None


def usual_step(steps: NDArray) -> float | None:
    """The length that most of the steps have, if there is one."""
    usual = float(np.median(steps)) if steps.size else 0.0
    return usual if usual > 0 and np.mean(np.abs(steps - usual) <= 0.11 * usual) > 0.6 else None


def seconds_of(lead: xr.DataArray) -> NDArray | None:
    """The length of each lead, or None if it has no units. A month counts as its mean length."""
    if lead.dtype.kind == "m":
        return np.asarray(lead.values / np.timedelta64(1, "s"))
    if (months := _months_of(lead)) is not None:
        return months * _MEAN_MONTH
    unit = _unit(lead, _SECONDS)
    return None if unit is None else np.asarray(unit * lead.values.astype(np.float64)).round(3)


def accumulates(data: xr.DataArray) -> bool:
    """Whether the values only ever grow along the lead. This reads a small sample of them."""
    forecast = ForecastTimes.of(data)
    if forecast is None or forecast.lead.ndim != 1 or forecast.lead.size < 2:
        return False
    (lead,) = forecast.lead.dims
    others = [dim for dim in data.dims if dim != lead]
    n_along_each = round(200 ** (1 / max(len(others), 1)))
    starts = {dim: max(0, (data.sizes[dim] - n_along_each) // 2) for dim in others}
    middle = {dim: slice(start, start + n_along_each) for dim, start in starts.items()}
    sample = data.variable[middle].transpose(..., lead).values
    rows = sample[..., np.argsort(forecast.lead.values)].reshape(-1, forecast.lead.size)
    rows = np.nan_to_num(rows * np.sign(np.nansum(rows)))
    gains = np.diff(rows)
    rounding = 1e-3 * np.abs(rows).max(initial=0)
    grows = (rows >= -rounding).all() and (gains >= -rounding).all()
    # A bias that drifts upward also grows, but not in proportion to the lead.
    first = rows[:, 0].sum()
    last = rows[:, -1].sum()
    return bool(grows and (gains > rounding).sum() >= 12 and last > 1.5 * first)


def _unit(lead: xr.DataArray, table: Mapping[str, float]) -> float | None:
    """The table's entry for the lead's units."""
    units = str(lead.attrs.get("units", "")).strip().casefold()
    sizes = (size for names, size in table.items() if re.fullmatch(f"({names})s?", units))
    return next(sizes, None) if lead.dtype.kind in "fiu" else None


def _months_of(lead: xr.DataArray) -> NDArray | None:
    if plain_name(lead.name) == "forecastmonth":  # in which the month of the start is number 1
        return np.asarray(lead.values - 1.0)
    unit = _unit(lead, _MONTHS)
    return None if unit is None else np.asarray(unit * lead.values.astype(np.float64))


def _shifted(time: xr.DataArray, lead: xr.DataArray, sign: int) -> xr.DataArray:
    """The dates moved forward or back by the lead."""
    dates = decoded_dates(time)
    months = _months_of(lead)
    seconds = seconds_of(lead)
    if seconds is None:
        raise ValueError("the lead has no units")
    sizes: dict[Hashable, int] = {**time.sizes, **lead.sizes}
    dates = xr.Variable(time.dims, dates).set_dims(sizes).values
    if months is not None:  # a lead of 0.5 months is the middle of the start's own month
        counts = xr.Variable(lead.dims, sign * np.floor(months)).set_dims(sizes).values
        moved = list(map(_months_later, dates.flat, counts.flat))
        return xr.DataArray(np.array(moved, dates.dtype).reshape(dates.shape), dims=list(sizes))
    gaps = xr.Variable(lead.dims, sign * seconds).set_dims(sizes).values.round().astype("m8[s]")
    moved = dates + (gaps if dates.dtype.kind == "M" else gaps.astype(object))
    return xr.DataArray(moved, dims=list(sizes))


def _months_later(date: Any, count: float) -> Any:
    if isinstance(date, np.datetime64):
        return (pd.Timestamp(date) + pd.DateOffset(months=int(count))).to_datetime64()
    years, month = divmod(date.month - 1 + int(count), 12)
    first = date.replace(year=date.year + years, month=month + 1, day=1)
    return first.replace(day=min(date.day, first.daysinmonth))
