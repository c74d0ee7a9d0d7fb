"""A calibration as a function of one variable, to apply to new predictions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge.bounds import Bounds, limits, parse_bounds
from dicali.core.samples.arrays import chunks, like, to_numpy
from dicali.core.samples.groups import Index, Label, as_label, look_up, split
from dicali.core.storage import PathLike, open_document, save_document

_LARGEST = float(np.finfo(np.float64).max)


@dataclass(frozen=True, eq=False)
class Curve:
    """A monotone piecewise-linear function, continued linearly and clipped to the bounds."""

    x: NDArray
    y: NDArray
    bounds: Bounds = (None, None)

    @classmethod
    def identity(cls, bounds: Bounds = (None, None)) -> "Curve":
        return cls(np.array([0.0, 1.0]), np.array([0.0, 1.0]), bounds)

    @classmethod
    def through(cls, x: NDArray, y: NDArray, slope: float, bounds: Bounds) -> "Curve":
        """Join sorted points, and continue at ``slope``.

        The outermost two values of a sample can be arbitrarily close, so their own slope is no
        guide to what lies beyond. One more point on each side carries the given slope.
        """
        distinct = np.append(True, x[1:] > x[:-1])
        x, y = x[distinct], np.maximum.accumulate(y[distinct])
        with np.errstate(over="ignore", invalid="ignore"):
            span = x[-1] - x[0]
            wide_x = np.concatenate([[x[0] - span], x, [x[-1] + span]])
            wide_y = np.concatenate([[y[0] - slope * span], y, [y[-1] + slope * span]])
        keep = np.isfinite(wide_x) & np.isfinite(wide_y)
        keep[1:] &= wide_x[1:] > wide_x[:-1]
        return cls(wide_x[keep], wide_y[keep], bounds)

    @property
    def slopes(self) -> NDArray:
        with np.errstate(over="ignore"):
            return np.minimum(np.diff(self.y) / np.diff(self.x), _LARGEST)

    def __call__(self, values: NDArray) -> NDArray:
        """Map flat values in float64, and return them in their own type."""
        x, y, identity = self.x, self.y, np.array_equal(self.x, self.y)
        with np.errstate(over="ignore"):
            slopes, segment_of = self.slopes, _segment_finder(x, values.size)
            ceilings = np.append(y[1:-1], np.inf)  # rounding must not overtake the next segment

            def interpolate(part: NDArray) -> NDArray:
                segment = segment_of(part)
                part -= x.take(segment)
                np.clip(part, -_LARGEST, _LARGEST, out=part)
                part *= slopes.take(segment)
                part += y.take(segment)
                return np.minimum(part, ceilings.take(segment), out=part)

            return transform(values, (lambda part: part) if identity else interpolate, self.bounds)


def transform(values: NDArray, function: Callable[[NDArray], NDArray], bounds: Bounds) -> NDArray:
    """Apply ``function`` to float64 copies of chunks, and cast back within the bounds."""
    result = np.empty_like(values)
    low, high = limits(bounds, values.dtype)
    for part in chunks(values.size, 16_384):
        np.clip(function(values[part].astype(np.float64)), low, high, out=result[part])
    return result


def _segment_finder(x: NDArray, queries: int) -> Callable[[NDArray], NDArray]:
    """A function from values to the segments of ``x`` that they fall in.

    A binary search for unsorted values mispredicts most of its branches. Many values are
    therefore looked up in equal buckets, and only those in a crowded bucket are searched.
    """
    inner = x[1:-1]
    buckets = min(max(queries // 2, 4 * inner.size), 32_768)
    gain = buckets / (inner[-1] - inner[0]) if inner.size > 1 else 0.0
    if queries < 4096 or not 0 < gain < np.inf:
        return lambda values: inner.searchsorted(values, side="right")

    def bucket_of(values: NDArray) -> NDArray:
        return np.clip((values - inner[0]) * gain, 0, buckets).astype(np.intp)

    counts = np.bincount(bucket_of(inner), minlength=buckets + 1)
    first, following = np.cumsum(counts) - counts, np.append(inner, np.inf)

    def find(values: NDArray) -> NDArray:
        segment = first.take(bucket_of(values))
        segment += values >= following.take(segment)
        crowded = np.flatnonzero(values >= following.take(segment))
        segment[crowded] = inner.searchsorted(values[crowded], side="right")
        return segment

    return find


def map_groups(values: NDArray, members: Mapping[Label, Index], functions: list[Any]) -> NDArray:
    """Apply each group's function to its values. The rest, which are NaN, stay NaN."""
    flat, indices = values.reshape(-1), list(members.values())
    if indices and isinstance(indices[0], slice):
        return functions[0](flat).reshape(values.shape)
    result = flat.copy()
    for index, function in zip(indices, functions, strict=True):
        result[index] = function(flat[index])
    return result.reshape(values.shape)


class CalibrationMap:
    """A fitted calibration: one monotone piecewise-linear curve for each group.

    Get one from ``calibrate(...).map`` or ``CalibrationMap.load``. A value's result depends on
    that value alone, so a batch of one will do. It passes no gradients; ``KSDLayer`` does.

    >>> from dicali import Knowledge, calibrate
    >>> fitted = calibrate(np.linspace(-1, 1, 9), Knowledge.normal(10, 2), max_steps=0).map
    >>> fitted([0.0, 1.0, 2.0]).round(1)
    array([10. , 13.1, 16.2])
    """

    def __init__(self, curves: Mapping[Label, Curve]) -> None:
        self._curves = dict(curves)

    def __call__(self, preds: Any, groups: Any = None) -> Any:
        """Calibrate ``preds``, and return the same shape and kind."""
        values = to_numpy(preds, "preds")
        members = split(values, None if None in self._curves else groups)
        return like(map_groups(values, members, look_up(self._curves, members, "map")), preds)

    def save(self, path: PathLike) -> None:
        """Write versioned JSON."""
        save_document(path, "map", self._to_dict())

    @classmethod
    def load(cls, path: PathLike) -> "CalibrationMap":
        """Read a file that ``save`` wrote."""
        with open_document(path, "map") as saved:
            return cls._from_dict(saved)

    def __repr__(self) -> str:
        return f"CalibrationMap({len(self._curves)} curve(s))"

    def _to_dict(self) -> dict[str, Any]:
        curves = [
            {"group": label, "bounds": list(c.bounds), "x": c.x.tolist(), "y": c.y.tolist()}
            for label, c in self._curves.items()
        ]
        return {"curves": curves}

    @classmethod
    def _from_dict(cls, saved: Mapping[str, Any]) -> "CalibrationMap":
        curves = {}
        for entry in saved["curves"]:
            x, y = np.array([entry["x"], entry["y"]], dtype=np.float64)
            if x.size < 2 or not ((x[1:] > x[:-1]).all() and (y[1:] >= y[:-1]).all()):
                raise ValueError("a curve is not monotone")
            label = None if entry["group"] is None else as_label(entry["group"])
            curves[label] = Curve(x, y, parse_bounds(entry["bounds"]))
        return cls(curves)
