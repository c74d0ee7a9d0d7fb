"""Read a bounded sample of an input, with its dates, however large or lazy the input is."""

import math
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dicali.core.samples.quantiles import midpoints
from dicali.support.warning import collecting_warnings
from dicali.xarray.checking.places import (
    AFFORDABLE_BYTES,
    Cells,
    chunk_shape,
    some_cells,
    with_suspects,
)
from dicali.xarray.chunks.blocks import outside
from dicali.xarray.matching.conventions import valid_range
from dicali.xarray.matching.times import dates_of, find_time, time_step
from dicali.xarray.matching.units import plain_conversion

#: A sample has about so many times. The last of them follow each other.
_SCATTERED = 3000
_CONSECUTIVE = 300
#: Of the members or places that a cell pools, it has about so many.
_POOLED_SERIES = 4
#: Of an input that is not in memory, so many stretches of time are read.
_STRETCHES = 8
_LEVELS = midpoints(50)


class Years(NamedTuple):
    """The first and the last year."""

    first: int
    last: int

    @property
    def middle(self) -> float:
        return (self.first + self.last) / 2

    def __str__(self) -> str:
        return f"{self.first}–{self.last}"


@dataclass(frozen=True)
class Sample:
    """Each array is (cell, time), with the times in their order."""

    values: NDArray
    #: Where the values were not read. They are NaN there, but may exist.
    unread: NDArray
    #: By "year", "month", "day" and "hour". It is empty if the input has no dates.
    dates: Mapping[str, NDArray]
    #: Whether each time comes right after the one before it in the input.
    follows: NDArray

    @cached_property
    def is_present(self) -> NDArray:
        return self.unread | np.isfinite(self.values)

    @cached_property
    def finite(self) -> NDArray:
        return self.values[np.isfinite(self.values)]

    @cached_property
    def quantiles(self) -> NDArray:
        """Of all finite values. One sort takes a fifth of the time of ``np.quantile``."""
        return np.sort(self.finite)[(_LEVELS * self.finite.size).astype(int)]

    @cached_property
    def period(self) -> Years | None:
        """The years that have values."""
        if not self.dates:
            return None
        years = self.dates["year"][self.is_present & (self.dates["year"] >= 0)]
        return Years(int(years.min()), int(years.max())) if years.size else None


@dataclass(frozen=True)
class SampledInput:
    """One input, its sample in its own units, and the flag that states those."""

    name: str
    data: xr.DataArray
    sample: Sample
    units_flag: str
    #: The scale and the offset from its units to those of the predictions.
    conversion: tuple[float, float] = (1.0, 0.0)

    @cached_property
    def converted(self) -> Sample:
        """The sample in the units of the predictions."""
        scale, offset = self.conversion
        return replace(self.sample, values=self.sample.values * scale + offset)

    def in_own_units(self, converted: NDArray) -> NDArray:
        scale, offset = self.conversion
        return (converted - offset) / scale

    @property
    def units(self) -> str:
        return str(self.data.attrs.get("units", "")).strip()

    def has_units(self, *kinds: str) -> bool:
        """Whether its units can be converted to one of these."""
        return any(plain_conversion(self.units, kind) for kind in kinds)

    @cached_property
    def step(self) -> float:
        """In seconds, or 0 if there is no usual step."""
        return time_step(self.data) or 0.0

    @property
    def summary(self) -> str:
        """Its mean and its years, in words."""
        values = self.converted.finite
        mean = f"{values.mean():.3g}" if values.size else "unknown"
        return f"{mean} in {self.sample.period}" if self.sample.period else mean


class SamplePlan:
    """Which values a sample takes. Nothing is read until ``pieces`` are computed."""

    def __init__(self, data: xr.DataArray, cells: Cells, pooled: Sequence[Hashable]) -> None:
        """``cells`` comes from ``some_cells``, so that two inputs give the same ones."""
        axis = axis_of(data, pooled)
        series = some_cells([data], [dim for dim in pooled if dim != axis], _POOLED_SERIES)
        places = cells | with_suspects(series, data, axis)
        part = data.isel({dim: _as_slice(places[dim]) for dim in places if dim in data.dims})
        self._axis = axis
        self._times = _some_times(data.sizes[axis])
        self._sizes = {dim: indices.size for dim, indices in places.items()}
        self._sizes[axis] = self._times.size
        self._n_cells = math.prod(self._sizes[dim] for dim in cells)
        self._stretches = _stretches(data, axis)
        self._limits = valid_range(data)
        self._dates = {}
        with suppress(ValueError), collecting_warnings():  # whatever needs dates warns itself
            parts = _date_parts(dates_of(part.isel({axis: self._times}), "", ""))
            self._dates = {name: self._as_table(numbers) for name, numbers in parts.items()}
        self.pieces = [part.variable[{axis: stretch}] for stretch in self._stretches]

    def sample(self, pieces: Sequence[xr.Variable]) -> Sample:
        """From the ``pieces``, computed or not."""
        times = self._times
        others = {dim: size for dim, size in pieces[0].sizes.items() if dim != self._axis}
        values = np.full((*others.values(), times.size), np.nan)
        is_read = np.zeros(times.size, bool)
        for stretch, piece in zip(self._stretches, pieces, strict=True):
            within = (stretch.start <= times) & (times < stretch.stop)
            read = piece.compute().transpose(*others, self._axis).values
            values[..., within] = read[..., times[within] - stretch.start]
            is_read |= within
        if self._limits:
            values[outside(values, self._limits)] = np.nan
        return Sample(
            values=self._as_table(xr.Variable((*others, self._axis), values)),
            unread=self._as_table(xr.Variable(self._axis, ~is_read)),
            dates=self._dates,
            follows=self._as_table(xr.Variable(self._axis, np.diff(times, prepend=-2) == 1)),
        )

    def _as_table(self, variable: xr.Variable) -> NDArray:
        return variable.to_base_variable().set_dims(self._sizes).values.reshape(self._n_cells, -1)


def axis_of(data: xr.DataArray, pooled: Sequence[Hashable]) -> Hashable:
    """The dimension that a sample runs along: the longest that has dates, or else the longest."""
    time = find_time(data)
    dated = [] if time is None else [dim for dim in time.dims if dim in pooled]
    return max(dated or pooled, key=data.sizes.__getitem__)


def _as_slice(indices: NDArray) -> slice | NDArray:
    """Evenly spaced indices as a slice, which a file serves in one read."""
    strides = np.unique(np.diff(indices)).tolist() or [1]
    return slice(indices[0], indices[-1] + 1, strides[0]) if len(strides) == 1 else indices


def _some_times(size: int) -> NDArray:
    if size <= _SCATTERED + _CONSECUTIVE:
        return np.arange(size)
    scattered = np.random.default_rng(0).choice(size, _SCATTERED, replace=False)
    return np.union1d(scattered, np.arange(size - _CONSECUTIVE, size))


def _stretches(data: xr.DataArray, axis: Hashable) -> list[slice]:
    """Runs of whole chunks, spread along the axis and ending at its end."""
    size = data.sizes[axis]
    shape = chunk_shape(data)
    if not shape:
        return [slice(0, size)]
    n_chunks = -(-size // shape[axis])
    affordable = max(AFFORDABLE_BYTES // (math.prod(shape.values()) * data.dtype.itemsize), 1)
    if data.chunks:  # each of which may be the end of a long computation
        affordable = min(affordable, _STRETCHES)
    if affordable >= n_chunks:
        return [slice(0, size)]
    count = min(affordable, _STRETCHES)
    length = affordable // count
    firsts = np.linspace(n_chunks - length, 0, count).astype(int)[::-1].tolist()
    return [slice(first * shape[axis], (first + length) * shape[axis]) for first in firsts]


def _date_parts(stamps: xr.DataArray) -> dict[str, xr.Variable]:
    """They are −1 where a date is missing."""
    names = ("year", "month", "day", "hour")
    if stamps.dtype.kind == "M":
        index = pd.DatetimeIndex(stamps.values.ravel())
        parts = [getattr(index, name).fillna(-1).to_numpy(int) for name in names]
    else:
        dates = stamps.values.ravel().tolist()
        parts = [[getattr(date, name, -1) for date in dates] for name in names]
    return {
        name: xr.Variable(stamps.dims, np.reshape(numbers, stamps.shape))
        for name, numbers in zip(names, parts, strict=True)
    }
