"""Many monotone piecewise-linear curves in flat arrays, and how values pass through them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import chunks
from dicali.core.knowledge.bounds import finite_limits
from dicali.core.samples.grouped import as_runs, ranges
from dicali.core.samples.pool import Pool
from dicali.support.compiled import compiled_strictly
from dicali.support.threads import in_parallel

#: Mapping this many values repays starting a thread.
_VALUES_A_THREAD = 1_000_000
_NO_POINTS = -(2**40)
LARGEST = float(np.finfo(np.float64).max)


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
        x, y, counts, bounds = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("x", "y", "counts", "bounds")
        )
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
        points, held = (
            np.full((len(self), 2, width), np.nan),
            np.arange(width) < self.counts[:, None],
        )
        points[:, 0][held], points[:, 1][held] = self.x, self.y
        return points

    def __call__(self, values: NDArray, codes: NDArray | None = None) -> NDArray:
        """Map each value by the curve of that number, in float64, and return it in its own type.

        ``codes`` broadcasts against the values. A negative one leaves its value as it is.
        """
        flat, (cycle, run) = (
            np.require(values, None, ["C", "W"]).reshape(-1),
            as_runs(codes, values.shape),
        )
        result, tables = np.empty_like(flat), self._tables(values.dtype)

        def work(part: slice) -> None:
            if cycle.size == 1 and cycle[0] >= 0 and self.counts[cycle[0]] > 1:
                own, limits = slice(*self.starts[cycle[0] :][:2]), tables[-1][cycle[0]]
                segments = np.empty(256, np.uint64)
                return _by_one(
                    flat[part], self.x[own], self.y[own], *limits, segments, result[part]
                )
            scratch = np.empty((3, 256), np.int64)
            return _interpolate(flat[part], part.start, cycle, run, *tables, scratch, result[part])

        in_parallel(work, list(chunks(flat.size, _VALUES_A_THREAD)))
        return result.reshape(values.shape)

    def of_pool(self, pool: Pool, rows: NDArray) -> Pool:
        """The pool with each group mapped by its row's curve. Sorted values need no search."""
        local = pool.local
        result, tables = np.zeros_like(local.values), self._tables(local.values.dtype, rows)
        _walk(local.values, local.starts, local.stops, rows, *tables, result)
        return pool.with_values(result)

    def _tables(self, dtype: np.dtype, rows: NDArray | slice = slice(None)) -> tuple[NDArray, ...]:
        return self.x, self.y, self.starts, finite_limits(self.bounds[rows], dtype)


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
    last, one = np.uint64(x.size - 2), np.uint64(1)
    for start in range(0, values.size, 256):
        part, mapped, length = values[start : start + 256], result[start:], last + one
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
    curves, segments, lasts = scratch[0], scratch[1], scratch[2]
    turn, remaining = offset // run % cycle.size, run - offset % run
    for start in range(0, values.size, 256):
        part, mapped, widest, filled = values[start : start + 256], result[start:], 0, 0
        while filled < part.size:
            curve, count = cycle[turn], min(remaining, part.size - filled)
            first, last = (starts[curve], starts[curve + 1] - 2) if curve >= 0 else (0, 0)
            if last < first:  # it has no points
                curve, first, last = _NO_POINTS, 0, 0
            for i in range(np.uint64(filled), np.uint64(filled + count)):
                curves[i], segments[i], lasts[i] = curve, first, last
            filled, remaining, widest = filled + count, remaining - count, max(widest, last - first)
            if not remaining:
                turn, remaining = turn + 1 if turn + 1 < cycle.size else 0, run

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
            left, curve = np.uint64(segments[i]), np.uint64(curves[i])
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
        own, mapped = values[firsts[group] : stops[group]], result[firsts[group] :]
        low, high, last, done = limits[group, 0], limits[group, 1], starts[rows[group] + 1] - 2, 0
        for left in range(starts[rows[group]], last + 1):
            stop, stride, growing = done if left < last else own.size, 1, True
            while stride:  # to the first value of the next segment
                if stop + stride <= own.size and own[stop + stride - 1] < x[left + 1]:
                    stop += stride
                else:
                    growing = False
                stride = stride * 2 if growing else stride >> 1
            x0, y0, top = x[left], y[left], y[left + 1] if left < last else np.inf
            slope = min((y[left + 1] - y0) / (x[left + 1] - x0), LARGEST)
            for i in range(np.uint64(done), np.uint64(stop)):
                value = y0 + slope * min(max(own[i] - x0, -LARGEST), LARGEST)
                mapped[i] = min(max(min(value, top), low), high)
            done = stop
