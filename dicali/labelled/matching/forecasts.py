"""A forecast's start, its lead and the time that it is for, under the names that archives use."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dicali.labelled.matching.meaning import (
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


class Forecast(NamedTuple):
    """An input's own coordinates. It has a lead, and one or both of the others."""

    lead: xr.DataArray
    start: xr.DataArray | None
    valid: xr.DataArray | None

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset) -> "Forecast | None":
        kinds = {name: kind_of(name, each) for name, each in data.coords.items()}
        leads = [data.coords[name] for name, kind in kinds.items() if kind == "lead"]
        dated = [
            data.coords[name]
            for name, kind in kinds.items()
            if kind == "time" and is_dated(data.coords[name]) and " " not in str(name)
        ]
        if not leads or not dated:
            return None
        lead = max(leads, key=lambda each: (seconds_of(each) is not None, each.size))
        starts = [each for each in dated if is_start(each.name, each)]
        others = [each for each in dated if not is_start(each.name, each)]
        if not starts:  # as in cfgrib and WeatherBench 2, a bare "time" is the start
            apart = [each for each in others if not set(each.dims) & set(lead.dims)]
            starts = [each for each in apart if not is_valid_time(each.name, each)]
            if not starts and len(others) > 1:
                starts = [each for each in apart if plain_name(each.name) == "time"]
        start = starts[0] if starts else None
        valids = [each for each in others if start is None or each.name != start.name]
        needed = {*lead.dims, *(() if start is None else start.dims)}
        valids = [each for each in valids if start is None or needed <= set(each.dims)]
        return cls(lead, start, max(valids, key=lambda each: each.ndim, default=None))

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


def usual_step(steps: NDArray) -> float | None:
    """The length that most of the steps have, if there is one."""
    usual = float(np.median(steps)) if steps.size else 0.0
    return usual if usual > 0 and np.mean(np.abs(steps - usual) <= 0.11 * usual) > 0.6 else None


def seconds_of(lead: Any) -> NDArray | None:
    """The length of each lead, or None if it has no units. A month counts as its mean length."""
    if lead.dtype.kind == "m":
        return np.asarray(lead.values / np.timedelta64(1, "s"))
    if (months := _months_of(lead)) is not None:
        return months * _MEAN_MONTH
    unit = _unit(lead, _SECONDS)
    return None if unit is None else np.asarray(unit * lead.values.astype(np.float64)).round(3)


def accumulates(data: xr.DataArray) -> bool:
    """Whether the values only ever grow along the lead. This reads a small sample of them."""
    forecast = Forecast.of(data)
    if forecast is None or forecast.lead.ndim != 1 or forecast.lead.size < 2:
        return False
    (lead,) = forecast.lead.dims
    others = [dim for dim in data.dims if dim != lead]
    each = round(200 ** (1 / max(len(others), 1)))
    spans = {dim: slice(max(0, (data.sizes[dim] - each) // 2), None) for dim in others}
    sample = data.variable[spans][dict.fromkeys(others, slice(each))].transpose(..., lead).values
    rows = sample[..., np.argsort(forecast.lead.values)].reshape(-1, forecast.lead.size)
    rows = np.nan_to_num(rows * np.sign(np.nansum(rows)))
    gains, rounding = np.diff(rows), 1e-3 * np.abs(rows).max(initial=0)
    grows = (rows >= -rounding).all() and (gains >= -rounding).all()
    # A bias that drifts upward also grows, but not in proportion to the lead.
    first, last = rows[:, 0].sum(), rows[:, -1].sum()
    return bool(grows and (gains > rounding).sum() >= 12 and last > 1.5 * first)


def _unit(lead: Any, table: dict[str, Any]) -> float | None:
    units = str(lead.attrs.get("units", "")).strip().casefold()
    found = (size for names, size in table.items() if re.fullmatch(f"({names})s?", units))
    return next(found, None) if lead.dtype.kind in "fiu" else None


def _months_of(lead: Any) -> NDArray | None:
    if plain_name(lead.name) == "forecastmonth":  # in which the month of the start is number 1
        return np.asarray(lead.values - 1.0)
    unit = _unit(lead, _MONTHS)
    return None if unit is None else np.asarray(unit * lead.values.astype(np.float64))


def _shifted(time: xr.DataArray, lead: xr.DataArray, sign: int) -> xr.DataArray:
    dates, months, seconds = decoded_dates(time), _months_of(lead), seconds_of(lead)
    if seconds is None:
        raise ValueError("the lead has no units")
    sizes: dict[Hashable, int] = {**time.sizes, **lead.sizes}
    dates = xr.Variable(time.dims, dates).set_dims(sizes).values
    if months is not None:  # a lead of 0.5 months is the middle of the start's own month
        counts = xr.Variable(lead.dims, sign * np.floor(months)).set_dims(sizes).values
        moved = [_months_later(*each) for each in zip(dates.flat, counts.flat, strict=True)]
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
