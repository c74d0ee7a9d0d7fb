"""An input's dates, whatever its time axis is called, and the step between them."""

import warnings
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dicali.support.warning import warn
from dicali.xarray.matching.forecasts import DAY, ForecastTimes, usual_step
from dicali.xarray.matching.meaning import decoded_dates, holds_dates, is_dated, is_start, kind_of

#: The coordinates that carry a Dataset's time bounds along with one of its variables.
STARTS = "start of the time bounds"
ENDS = "end of the time bounds"


def find_time(data: xr.DataArray | xr.Dataset, name: Hashable = "time") -> xr.DataArray | None:
    """The coordinate of that name if it is a time axis, or else the one that is.

    A forecast's time axis is its start, unless it has only one.
    """
    forecast = ForecastTimes.of(data)
    if forecast and forecast.start is not None and forecast.start.ndim:
        named = data.coords.get(name)
        return named if named is not None and named.dims == forecast.start.dims else forecast.start
    times = [
        coordinate
        for key, coordinate in data.coords.items()
        if key not in (STARTS, ENDS) and kind_of(key, coordinate) == "time"
    ]

    def preference(coordinate: xr.DataArray) -> tuple[bool, ...]:
        stated = coordinate.attrs.get("standard_name")
        dated = is_dated(coordinate)
        return (
            coordinate.size > 1,
            dated,
            coordinate.name == name,
            stated == "time",
            coordinate.name in coordinate.dims,
        )

    return max(times, key=preference, default=None)


def with_time_bounds(data: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """With the start and the end of each time step as coordinates, where the file has them."""
    time = find_time(data)
    bounds = None if time is None else time.attrs.get("bounds", time.encoding.get("bounds"))
    if time is None or bounds is None:
        return data
    edges = dataset.variables.get(bounds)
    if edges is None or edges.shape != (*time.shape, 2) or holds_dates(edges) != holds_dates(time):
        # There are none to be had, so there is no point in asking for them.
        stripped = time.variable.copy(deep=False)
        for notes in (stripped.attrs, stripped.encoding):
            notes.pop("bounds", None)
        return data.assign_coords({time.name: stripped})
    if f"{time.name}: point" in data.attrs.get("cell_methods", ""):
        return data
    sides = zip((STARTS, ENDS), np.moveaxis(edges.values, -1, 0), strict=True)
    return data.assign_coords({key: (time.dims, side, time.attrs) for key, side in sides})


def dates_of(data: xr.DataArray, purpose: str, name: str, axis: Hashable = "time") -> xr.DataArray:
    """The date of each value: the middle of its time bounds, or else its stamp.

    That of a forecast is the time that it is for, unless ``axis`` names its start.
    """
    forecast = ForecastTimes.of(data)
    if forecast and (STARTS not in data.coords or _bounds_are_the_starts(data, forecast)):
        with suppress(ValueError, OverflowError):
            return forecast.start_times() if is_start(axis) else forecast.valid_times()
        if not forecast.has_valid_times:
            warn(
                f"{forecast.lead.name} of {name} looks like a forecast's lead, but has no units, "
                f"so {purpose} goes by the start. Give it units such as 'days', or a valid_time."
            )
    time = find_time(data, axis)
    if time is None:
        raise ValueError(
            f"{purpose} needs dates, but {name} has no time coordinate; its coordinates are "
            f"{', '.join(map(str, data.coords)) or 'none'}. Give it one."
        )
    try:
        if STARTS in data.coords and data[STARTS].dims == time.dims:
            starts = decoded_dates(data[STARTS])
            ends = decoded_dates(data[ENDS])
            return xr.DataArray(starts + (ends - starts) / 2, dims=time.dims, name=time.name)
        dates = xr.DataArray(decoded_dates(time), dims=time.dims, name=time.name)
    except (ValueError, OverflowError, TypeError):
        raise ValueError(
            f"{purpose} needs dates, but those of {name} cannot be decoded: {time.name} holds "
            f"{time.dtype} in units {time.attrs.get('units')!r}. Give it units such as 'days "
            "since 2000-01-01'."
        ) from None
    monthly = "bounds" in time.attrs | time.encoding and (time_step(data) or 0) > 27 * DAY
    if monthly and ((dates.dt.day == 1) & (dates.dt.hour == 0)).all():
        warn(
            f"{name} is stamped on the first of each month, which may start or end its interval, "
            "and a DataArray cannot carry its time bounds. Pass the Dataset."
        )
    return dates


def _bounds_are_the_starts(data: xr.DataArray, forecast: ForecastTimes) -> bool:
    """Then they say nothing of the time that is forecast, unless the lead is zero."""
    time = find_time(data)
    start = forecast.start
    is_own = time is not None and start is not None and time.name == start.name
    return is_own and bool(forecast.lead.values.any())


def durations(data: xr.DataArray, step: float | None) -> xr.Variable | float | None:
    """The seconds that each value covers, or None if the time axis does not say."""
    if step is None or not 27 * DAY < step < 32 * DAY:
        return step
    with warnings.catch_warnings(action="ignore"):
        return dates_of(data, "", "").dt.days_in_month.variable * float(DAY)


def time_step(data: xr.DataArray) -> float | None:
    """The usual seconds from one value to the next, or None if there is no such thing."""
    forecast = ForecastTimes.of(data)
    time = find_time(data)
    if forecast and forecast.lead.size > 1 and forecast.lead.name in data.dims:
        return forecast.step()
    if time is None or not time.ndim:
        return None
    try:
        if STARTS in data.coords:
            starts = decoded_dates(data[STARTS]).ravel()
            ends = decoded_dates(data[ENDS]).ravel()
        else:
            dates = decoded_dates(time).reshape(-1, time.shape[-1])[0]
            if time.ndim > 1:  # a place of a table, padded with its first date
                dates = np.append(dates[0], dates[dates != dates[0]])
            in_order = time.name in data.indexes and data.indexes[time.name].is_monotonic_increasing
            dates = dates if in_order else np.sort(dates)
            starts = dates[:-1]
            ends = dates[1:]
        # Subtracting dates of a model's calendar is slow, and some steps tell as much as all.
        if ends.size > 40:
            some = np.random.default_rng(0).integers(ends.size, size=40)
            starts = starts[some]
            ends = ends[some]
        steps = _seconds(ends - starts)
    except (ValueError, OverflowError, TypeError):
        return None
    return usual_step(steps)


def _seconds(gaps: NDArray) -> NDArray:
    return (gaps.astype("timedelta64[ms]") / np.timedelta64(1, "s")).ravel()


def warn_of_other_step(step: float | None, other: float | None, name: str) -> None:
    if step and other and not 0.85 < step / other < 1 / 0.85:
        warn(
            f"preds has a time step of {in_words(step)}, but {name} has {in_words(other)}. Means "
            "over different steps have different spreads, so the result takes on the wrong one. "
            "Resample to one step."
        )


def in_words(seconds: float) -> str:
    units = (("day", DAY), ("hour", 3600), ("minute", 60))
    unit, length = next((entry for entry in units if seconds >= entry[1]), ("second", 1))
    return f"{seconds / length:.3g} {unit}{'' if seconds == length else 's'}"


def year_of(dates: xr.DataArray) -> xr.Variable:
    if dates.dtype.kind == "M":
        return dates.dt.year.variable
    years = [date.year for date in dates.values.flat]  # far quicker than xarray's own
    return xr.Variable(dates.dims, np.reshape(years, dates.shape))


def moments_of(data: xr.DataArray, name: str) -> xr.Variable:
    """A number for each value's stamp, which is the same for the same date in any calendar."""
    dates = dates_of(data.drop_vars([STARTS, ENDS], errors="ignore"), "paired", name).dt
    parts = (dates.year, dates.month, dates.day, dates.hour, dates.minute)
    year, month, day, hour, minute = (part.variable.fillna(0).astype(np.int64) for part in parts)
    return (((year * 12 + month) * 31 + day) * 24 + hour) * 60 + minute


def days_in_year(dates: xr.DataArray) -> int:
    """360, 365, or 366 if some date is the last of a leap year."""
    if dates.dt.calendar == "360_day":
        return 360
    return 366 if dates.dt.dayofyear.max() == 366 else 365


def day_of_year(dates: xr.DataArray, length: int | None) -> xr.Variable:
    """In a year of ``length`` days, which the other input's calendar also has."""
    day = dates.dt.dayofyear.variable
    year_length = 360 if dates.dt.calendar == "360_day" else 365
    if length is None:
        return day
    if (year_length == 360) != (length == 360):
        day = ((day - 0.5) * min(length, 365) // year_length + 1).astype(int)
    return day.clip(None, length)
