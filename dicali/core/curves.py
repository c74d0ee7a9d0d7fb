"""Many monotone piecewise-linear curves in flat arrays, and how values pass through them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import chunks
from dicali.core.knowledge.bounds import finite_limits
from dicali.core.samples.grouped_values import as_runs, ranges
from dicali.core.samples.pool import Pool
from dicali.support.compiled import compiled_strictly
from dicali.support.threads import in_parallel

#: Mapping this many values repays starting a thread.
_VALUES_A_THREAD = 1_000_000
_NO_POINTS = -(2**40)
LARGEST = float(np.finfo(np.float64).max)
#: The loops search for so many values' segments side by side.
_AT_A_TIME = 256


class _CurveTables(NamedTuple):
    """The curves as the compiled loops take them, with bounds that the values' type can hold."""

    x: NDArray
    y: NDArray
    starts: NDArray
    limits: NDArray


@dataclass(frozen=True, eq=False)
class Curves:
    """Curve g joins the points from ``starts[g]`` to ``starts[g + 1]``.

    It goes on past its ends in a straight line, and is clipped to its bounds. It has two or more
    points, or else none, and then it gives NaN.
    """

    x: NDArray
    y: NDArray
    starts: NDArray
    #: (curves, 2). An open side is infinite.
    bounds: NDArray

    @classmethod
    def through(cls, x: NDArray, y: NDArray, bounds: NDArray) -> "Curves":
        """From a row of points for each curve. One that is NaN, or does not move on, is dropped."""
        kept = ~np.isnan(x)
        kept[:, 1:] &= ~(x[:, 1:] <= x[:, :-1])
        starts = np.append(0, np.count_nonzero(kept, axis=1).cumsum())
        return cls(x[kept], y[kept], starts, bounds)

    @classmethod
    def identity(cls, bounds: NDArray) -> "Curves":
        points = np.tile([0.0, 1.0], len(bounds))
        return cls(points, points, np.arange(0, points.size + 1, 2), bounds)

    @classmethod
    def join(cls, parts: Sequence["Curves"]) -> "Curves":
        if len(parts) == 1:
            return parts[0]
        x = np.concatenate([part.x for part in parts])
        y = np.concatenate([part.y for part in parts])
        counts = np.concatenate([part.counts for part in parts])
        bounds = np.concatenate([part.bounds for part in parts])
        return cls(x, y, np.append(0, counts.cumsum()), bounds)

    @property
    def counts(self) -> NDArray:
        return np.diff(self.starts)

    def __len__(self) -> int:
        return self.starts.size - 1

    def take(self, rows: NDArray) -> "Curves":
        """Some of the curves. A negative number gives a curve with no points."""
        starts = self.starts[rows]
        stops = np.where(rows < 0, starts, self.starts[rows + 1])
        index = ranges(starts, stops)[0]
        offsets = np.append(0, np.cumsum(stops - starts))
        return Curves(self.x[index], self.y[index], offsets, self.bounds[rows])

    def replaced(self, rows: NDArray, others: "Curves") -> "Curves":
        """With ``others``, one for each of ``rows``, in the place of those."""
        if not len(others):
            return self
        order = np.arange(len(self))
        order[rows] = len(self) + np.arange(len(others))
        return self.join([self, others]).take(order)

    def padded(self, width: int) -> NDArray:
        """(curves, 2, width): each curve's x and y, and after them NaN."""
        points = np.full((len(self), 2, width), np.nan)
        held = np.arange(width) < self.counts[:, None]
        points[:, 0][held] = self.x
        points[:, 1][held] = self.y
        return points

    def __call__(self, values: NDArray, codes: NDArray | None = None) -> NDArray:
        """Map each value by the curve of that number, in float64, and return it in its own type.

        ``codes`` broadcasts against the values. A negative one leaves its value as it is.
        """
        flat = np.require(values, None, ["C", "W"]).reshape(-1)
        cycle, run = as_runs(codes, values.shape)
        result = np.empty_like(flat)
        tables = self._tables(values.dtype)

        def work(part: slice) -> None:
            curve = cycle[0]
            if cycle.size == 1 and curve >= 0 and self.counts[curve] > 1:
                points = slice(self.starts[curve], self.starts[curve + 1])
                low, high = tables.limits[curve]
                return _by_one(
                    values=flat[part],
                    x=self.x[points],
                    y=self.y[points],
                    low=low,
                    high=high,
                    segments=np.empty(_AT_A_TIME, np.uint64),
                    result=result[part],
                )
            scratch = np.empty((3, _AT_A_TIME), np.int64)
            return _interpolate(flat[part], part.start, cycle, run, *tables, scratch, result[part])

        in_parallel(work, list(chunks(flat.size, _VALUES_A_THREAD)))
        return result.reshape(values.shape)

    def of_pool(self, pool: Pool, rows: NDArray) -> Pool:
        """The pool with each group mapped by its row's curve. Sorted values need no search."""
        local = pool.local
        result = np.zeros_like(local.values)
        tables = self._tables(local.values.dtype, rows)
        _walk(local.values, local.starts, local.stops, rows, *tables, result)
        return pool.with_values(result)

    def _tables(self, dtype: np.dtype, rows: NDArray | slice = slice(None)) -> _CurveTables:
        return _CurveTables(self.x, self.y, self.starts, finite_limits(self.bounds[rows], dtype))


@compiled_strictly
def _on_segment(value: float, x: NDArray, y: NDArray, left: int, is_inner: bool) -> float:
    right = left + np.uint64(1)
    slope = min((y[right] - y[left]) / (x[right] - x[left]), LARGEST)
    mapped = y[left] + slope * min(max(value - x[left], -LARGEST), LARGEST)
    return y[right] if mapped > y[right] and is_inner else mapped  # rounding must not overtake


@compiled_strictly
def _by_one(
    values: NDArray,
    x: NDArray,
    y: NDArray,
    low: float,
    high: float,
    segments: NDArray,
    result: NDArray,
) -> None:
    """As ``_interpolate`` for a single curve, in half the time."""
    last = np.uint64(x.size - 2)
    one = np.uint64(1)
    for start in range(0, values.size, _AT_A_TIME):
        part = values[start : start + _AT_A_TIME]
        mapped = result[start:]
        length = last + one
        for i in range(part.size):
            segments[i] = 0
        while length > one:
            half = length >> one
            for i in range(part.size):
                segments[i] += half * np.uint64(x[segments[i] + half] <= part[i])
            length -= half
        for i in range(part.size):
            value = _on_segment(part[i], x, y, segments[i], segments[i] < last)
            mapped[i] = min(max(value, low), high)


@compiled_strictly
def _interpolate(
    values: NDArray,
    offset: int,
    cycle: NDArray,
    run: int,
    x: NDArray,
    y: NDArray,
    starts: NDArray,
    limits: NDArray,
    scratch: NDArray,
    result: NDArray,
) -> None:
    """``values`` start at ``offset`` among those that ``cycle`` and ``run`` give the curves of."""
    curves = scratch[0]
    segments = scratch[1]
    lasts = scratch[2]
    turn = offset // run % cycle.size
    remaining = run - offset % run
    for start in range(0, values.size, _AT_A_TIME):
        part = values[start : start + _AT_A_TIME]
        mapped = result[start:]
        widest = 0
        filled = 0
        while filled < part.size:
            curve = cycle[turn]
            count = min(remaining, part.size - filled)
            first = starts[curve] if curve >= 0 else 0
            last = starts[curve + 1] - 2 if curve >= 0 else 0
            if last < first:  # it has no points
                curve = _NO_POINTS
                first = 0
                last = 0
            for i in range(np.uint64(filled), np.uint64(filled + count)):
                curves[i] = curve
                segments[i] = first
                lasts[i] = last
            filled = filled + count
            remaining = remaining - count
            widest = max(widest, last - first)
            if not remaining:
                turn = turn + 1 if turn + 1 < cycle.size else 0
                remaining = run

        stride = 1
        while stride + stride <= widest:
            stride += stride
        while stride and widest:  # many binary searches side by side, with no branch to mispredict
            for i in range(part.size):
                trial = min(segments[i] + stride, lasts[i])
                segments[i] = trial if x[np.uint64(trial)] <= part[i] else segments[i]
            stride >>= 1
        for i in range(part.size):
            if curves[i] < 0:
                mapped[i] = np.nan if curves[i] == _NO_POINTS else part[i]
                continue
            left = np.uint64(segments[i])
            curve = np.uint64(curves[i])
            value = _on_segment(part[i], x, y, left, segments[i] < lasts[i])
            mapped[i] = min(max(value, limits[curve, 0]), limits[curve, 1])


@compiled_strictly
def _walk(
    values: NDArray,
    firsts: NDArray,
    stops: NDArray,
    rows: NDArray,
    x: NDArray,
    y: NDArray,
    starts: NDArray,
    limits: NDArray,
    result: NDArray,
) -> None:
    """As ``_interpolate``, a segment at a time. ``limits`` is by group, and not by curve."""
    for group in range(rows.size):
        group_values = values[firsts[group] : stops[group]]
        mapped = result[firsts[group] :]
        low = limits[group, 0]
        high = limits[group, 1]
        last = starts[rows[group] + 1] - 2
        done = 0
        for left in range(starts[rows[group]], last + 1):
            stop = done if left < last else group_values.size
            stride = 1
            growing = True
            while stride:  # to the first value of the next segment
                if (
                    stop + stride <= group_values.size
                    and group_values[stop + stride - 1] < x[left + 1]
                ):
                    stop += stride
                else:
                    growing = False
                stride = stride * 2 if growing else stride >> 1
            x0 = x[left]
            y0 = y[left]
            top = y[left + 1] if left < last else np.inf
            slope = min((y[left + 1] - y0) / (x[left + 1] - x0), LARGEST)
            for i in range(np.uint64(done), np.uint64(stop)):
                value = y0 + slope * min(max(group_values[i] - x0, -LARGEST), LARGEST)
                mapped[i] = min(max(min(value, top), low), high)
            done = stop
