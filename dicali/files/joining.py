"""Join the files of an archive along time, or those of a hindcast along their start."""

import itertools
from collections.abc import Hashable
from datetime import datetime
from pathlib import Path

import cftime
import numpy as np
import xarray as xr
from xarray.core import indexing

from dicali.files.lazy import Concatenation, WithNewAxis
from dicali.support.warning import warn
from dicali.xarray.matching.conventions import PACKING, RANGES
from dicali.xarray.matching.forecasts import ForecastTimes, seconds_of
from dicali.xarray.matching.meaning import holds_dates, kind_of
from dicali.xarray.matching.times import find_time
from dicali.xarray.matching.units import plain_conversion

Parts = dict[Path, xr.Dataset]
#: Calendars that agree on every date since 1582.
_REAL = {"standard", "gregorian", "proleptic_gregorian"}
#: The parts of an encoding that no longer hold once a variable has another axis.
_OF_THE_SHAPE = {
    "chunksizes",
    "chunks",
    "shards",
    "preferred_chunks",
    "contiguous",
    "original_shape",
}


def join(datasets: Parts, name: str) -> xr.Dataset:
    """The files that hold the variable ``name`` as one Dataset, still unread, in order of time."""
    if len(datasets) == 1:
        return next(iter(datasets.values()))
    parts = _along_one_axis(datasets, name)
    times = {path: _time_axis(part, name) for path, part in parts.items()}
    parts = _in_one_calendar(parts, times)
    order = sorted(parts, key=lambda path: parts[path][times[path]].values.min())
    parts = {path: _named_as(parts[path], parts[order[0]], name) for path in order}
    time = times[order[0]]
    first_path, first = next(iter(parts.items()))
    (dim,) = first[time].dims
    for path, part in parts.items():
        if time not in part.coords or part[time].dims != (dim,):
            raise _mismatch(path, first_path, "axis of time")
        for key, coordinate in first[name].coords.items():
            matters = coordinate.ndim or kind_of(key, coordinate) in ("z", "lead")
            if matters and dim not in coordinate.dims and not _agree(coordinate, part.get(key)):
                raise _mismatch(path, first_path, str(key))
    parts = _without_repeats(parts, name, time)
    joined = {}
    for key, variable in first.variables.items():
        if dim not in variable.dims:
            joined[key] = variable
        elif all(key in part.variables for part in parts.values()):
            joined[key] = _joined({path: part[key] for path, part in parts.items()}, dim)
    return xr.Dataset(joined, attrs=first.attrs).set_coords(first.coords.keys() & joined.keys())


def _along_one_axis(datasets: Parts, name: str) -> Parts:
    """Each with a dimension of time, which for forecasts is that of their start."""
    forecasts = [ForecastTimes.of(dataset[name]) for dataset in datasets.values()]
    starts = {str(times.start.values) for times in forecasts if times and times.start is not None}
    parts: Parts = {}
    for (path, dataset), forecast in zip(datasets.items(), forecasts, strict=True):
        time = find_time(dataset[name])
        if forecast and forecast.start is not None and not forecast.start.ndim:
            lead = forecast.lead
            # A climate run may keep one start throughout, beside an ordinary axis of time.
            if lead.name in dataset.dims or len(starts) > 1:
                time = forecast.start
                dataset = dataset.swap_dims({lead.dims[0]: lead.name}) if lead.ndim else dataset
        if time is None or time.ndim > 1 or not holds_dates(time):
            raise ValueError(
                f"{path} has no dates by which to join it to the other files. Give one file."
            )
        parts[path] = dataset if time.ndim else _one_step(dataset, name, time.name)
    return parts


def _one_step(dataset: xr.Dataset, name: str, time: Hashable) -> xr.Dataset:
    """A file of one time step, lazily given an axis of time."""
    data = dataset[name]
    lazy = indexing.LazilyIndexedArray(WithNewAxis(data.variable))
    encoding = {key: value for key, value in data.encoding.items() if key not in _OF_THE_SHAPE}
    coords = {
        key: coordinate.variable.set_dims([time, *coordinate.dims])
        if holds_dates(coordinate)
        else coordinate.variable
        for key, coordinate in data.coords.items()
    }
    variable = xr.Variable([time, *data.dims], lazy, data.attrs, encoding)
    return xr.Dataset({name: variable}, coords, dataset.attrs)


def _named_as(dataset: xr.Dataset, first: xr.Dataset, name: str) -> xr.Dataset:
    """An axis may have been renamed between downloads, as ERA5's time was to valid_time."""
    present = _unshared_dims(dataset[name], first[name])
    wanted = _unshared_dims(first[name], dataset[name])
    names = {dim: wanted[kind] for kind, dim in present.items() if kind and kind in wanted}
    return dataset.drop_vars(list(names.values()), errors="ignore").rename(names)


def _unshared_dims(data: xr.DataArray, other: xr.DataArray) -> dict[str | None, Hashable]:
    """By their kind, the dimensions of ``data`` that ``other`` lacks."""
    return {kind_of(dim, data.coords.get(dim)): dim for dim in data.dims if dim not in other.dims}


def _time_axis(dataset: xr.Dataset, name: str) -> Hashable:
    time = find_time(dataset[name])
    assert time is not None
    return time.name


def _in_one_calendar(parts: Parts, times: dict[Path, Hashable]) -> Parts:
    """Dates past 2262 are read as cftime objects. The other files' must then be too."""
    calendars = {path: part[times[path]].dt.calendar for path, part in parts.items()}
    first_path, first = next(iter(calendars.items()))
    for path, calendar in calendars.items():
        if calendar != first and not {calendar, first} <= _REAL:
            raise _mismatch(path, first_path, f"calendar, {calendar}")
    as_objects = [path for path, part in parts.items() if part[times[path]].dtype.kind == "O"]
    if first not in _REAL or not as_objects:
        return parts

    def convert(date: datetime | cftime.datetime) -> cftime.datetime:
        calendar = calendars[as_objects[0]]
        return cftime.datetime(
            date.year, date.month, date.day, date.hour, date.minute, date.second, calendar=calendar
        )

    def converted(variable: xr.Variable) -> xr.Variable:
        dates = variable.values if variable.dtype.kind == "O" else variable.values.astype("M8[s]")
        values = np.vectorize(convert, [object])(dates.astype(object))
        return xr.Variable(variable.dims, values, variable.attrs, variable.encoding)

    def with_converted_dates(part: xr.Dataset) -> xr.Dataset:
        dated = [key for key, variable in part.variables.items() if holds_dates(variable)]
        return part.assign({key: converted(part.variables[key]) for key in dated})

    return {path: with_converted_dates(part) for path, part in parts.items()}


def _agree(coordinate: xr.DataArray, other: xr.DataArray | None) -> bool:
    """Whether two files' coordinates are the same, but for rounding and for a lead's units."""
    if other is None or coordinate.shape != other.shape:
        return other is None and not coordinate.ndim
    kind = kind_of(coordinate.name, coordinate)
    a = coordinate.values
    b = other.values
    if kind == "lead" and seconds_of(coordinate) is not None:
        return np.array_equal(seconds_of(coordinate), seconds_of(other))  # type: ignore[arg-type]
    if a.dtype.kind != "f" or b.dtype.kind != "f" or coordinate.equals(other):
        return coordinate.variable.equals(other.variable)
    in_degrees = kind in ("lat", "lon") and "rad" not in str(coordinate.attrs.get("units"))
    tolerance = 0.0051 if in_degrees else 1e-5 * np.nanmax(np.abs(a))
    # On a fine grid, that much may be the next cell.
    spacings = [np.nanmedian(np.abs(np.diff(a, axis=n))) for n in range(a.ndim) if a.shape[n] > 1]
    tolerance = min(tolerance, max(spacings, default=np.inf) / 10)
    return bool(np.allclose(a, b, rtol=0, atol=tolerance, equal_nan=True))


def _without_repeats(parts: Parts, name: str, time: Hashable) -> Parts:
    """Some archives have one step at the end of a file and again at the start of the next."""
    kept = dict(parts)
    for (earlier, before), (later, after) in itertools.pairwise(parts.items()):
        ends = before[time].values
        starts = after[time].values
        (dim,) = after[time].dims
        if starts.min() > ends.max():
            continue
        if min(ends.size, starts.size) < 2 or not ends.max() == starts[0] < starts[1:].min():
            raise ValueError(
                f"{earlier} and {later} overlap in time, so they are not parts of one series. "
                "Leave one out, or if they are members, regions or leads, join them into one file."
            )
        last_step = before[name].variable[{dim: int(ends.argmax())}]
        repeat = after[name].variable[{dim: 0}]
        if not last_step.broadcast_equals(repeat):
            warn(
                f"{earlier} and {later} both have {str(starts[0])[:19]}, with different values. "
                "The first is kept."
            )
        kept[later] = after.isel({dim: slice(1, None)})
    return kept


def _mismatch(path: Path, first: Path, what: str) -> ValueError:
    return ValueError(f"{path} has another {what} than {first}. Give files of one series and grid.")


def _joined(parts: dict[Path, xr.DataArray], dim: Hashable) -> xr.Variable:
    """One variable of all the files, joined lazily, if their shapes and units agree."""
    first_path, first = next(iter(parts.items()))
    for path, part in parts.items():
        if {**part.sizes, dim: 0} != {**first.sizes, dim: 0}:
            raise _mismatch(path, first_path, f"shape of {first.name}, {dict(part.sizes)},")
        part_units = part.attrs.get("units")
        wanted = first.attrs.get("units")
        if part_units != wanted and plain_conversion(part_units, wanted) != (1, 0):
            raise _mismatch(path, first_path, f"unit of {first.name}, {part_units!r},")
    ordered = [part.transpose(*first.dims) for part in parts.values()]
    if first.dtype.kind not in "fiu" or (first.ndim == 1 and first.name in first.coords):
        variable = xr.Variable.concat([part.variable.to_base_variable() for part in ordered], dim)
        # The first file's type may be too coarse or too small for later dates.
        variable.encoding = {key: value for key, value in first.encoding.items() if key != "dtype"}
        return variable
    # Each file has its own packing and valid range, which are applied as it is read.
    lazy = indexing.LazilyIndexedArray(Concatenation(ordered, first.get_axis_num(dim)))
    attrs = {key: value for key, value in first.attrs.items() if key not in RANGES}
    packed = "scale_factor" in first.encoding or lazy.dtype != first.encoding.get("dtype")
    dropped = PACKING if packed else ()
    encoding = {key: value for key, value in first.encoding.items() if key not in dropped}
    return xr.Variable(first.dims, lazy, attrs, encoding)
