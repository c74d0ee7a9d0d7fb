"""A calibration as a function of one variable, to apply to new predictions."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import chunks, like, to_numpy
from dicali.core.inputs.fill import warn_of_fill
from dicali.core.inputs.groups import Index, Label, as_label, label_array, look_up, split
from dicali.core.knowledge.bounds import Bounds, limits, parse_bounds
from dicali.support.compiled import compiled_strictly
from dicali.support.pickles import pickled
from dicali.support.storage import PathLike, open_document, save_document
from dicali.support.threads import in_parallel

#: Mapping this many values repays starting a thread.
_VALUES_A_THREAD = 1_000_000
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
        """Join points of rising x, and continue at ``slope``.

        The outermost two values of a sample can be arbitrarily close, so their own slope is no
        guide to what lies beyond. One more point on each side carries the given slope.
        """
        points = np.empty((2, x.size + 2))
        points[0, 1:-1], points[1, 1:-1] = x, np.maximum.accumulate(y)
        first, last, lowest, highest = float(x[0]), float(x[-1]), float(y[0]), points.item(1, -2)
        span = last - first or abs(last) or 1.0
        before, after = (first - span, lowest - slope * span), (last + span, highest + slope * span)
        points[:, 0], points[:, -1] = before, after
        start = 0 if before[0] < first and all(map(math.isfinite, before)) else 1
        stop = None if after[0] > last and all(map(math.isfinite, after)) else -1
        return cls(points[0, start:stop], points[1, start:stop], bounds)

    @property
    def slopes(self) -> NDArray:
        with np.errstate(over="ignore"):
            return np.minimum(np.diff(self.y) / np.diff(self.x), _LARGEST)

    def __call__(self, values: NDArray) -> NDArray:
        """Map flat values in float64, and return them in their own type."""
        if self.x.size == 2 and np.array_equal(self.x, self.y):
            return in_chunks(values, lambda part: part, self.bounds)
        points = np.array([self.x, self.y])
        return in_chunks(values, lambda part: _interpolate(part, points), self.bounds)


def in_chunks(values: NDArray, function: Callable[[NDArray], NDArray], bounds: Bounds) -> NDArray:
    """Apply ``function`` to float64 copies of chunks, and cast back within the bounds."""
    result = np.empty_like(values)
    low, high = limits(bounds, values.dtype)

    def work(slab: slice) -> None:
        given, mapped = values[slab], result[slab]
        for part in chunks(given.size):
            function(given[part].astype(np.float64)).clip(low, high, out=mapped[part])

    in_parallel(work, list(chunks(values.size, _VALUES_A_THREAD)))
    return result


@compiled_strictly
def _interpolate(values: NDArray, points: NDArray) -> NDArray:
    """Map ``values``, in place, by the curve through x and y, the rows of ``points``."""
    x, y, last = points[0], points[1], np.uint64(points.shape[1] - 2)
    segments = np.empty(256, np.uint64)
    for start in range(0, values.size, segments.size):
        part, stride = values[start : start + segments.size], np.uint64(1)
        for i in range(part.size):
            segments[i] = 0
        while stride + stride <= last:
            stride += stride
        while stride:  # many binary searches side by side, with no branch to mispredict
            for i in range(part.size):
                trial = min(segments[i] + stride, last)
                segments[i] = trial if x[trial] <= part[i] else segments[i]
            stride >>= np.uint64(1)
        for i in range(part.size):
            left, right = segments[i], segments[i] + np.uint64(1)
            slope = min((y[right] - y[left]) / (x[right] - x[left]), _LARGEST)
            mapped = y[left] + slope * min(max(part[i] - x[left], -_LARGEST), _LARGEST)
            # Rounding must not overtake the next segment.
            part[i] = y[right] if mapped > y[right] and left < last else mapped
    return values


def map_groups(values: NDArray, members: Mapping[Any, Index], functions: list[Any]) -> NDArray:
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
        warn_of_fill(values, "preds")
        members = split(values, None if None in self.curves else label_array(groups, preds))
        return like(map_groups(values, members, look_up(self.curves, members, "map")), preds)

    def save(self, path: PathLike) -> None:
        """Write versioned JSON."""
        save_document(path, "map", self.to_dict())

    @classmethod
    def load(cls, path: PathLike) -> "CalibrationMap":
        """Read a file that ``save`` wrote."""
        with open_document(path, "map") as saved:
            return cls.from_dict(saved)

    def __repr__(self) -> str:
        return f"CalibrationMap({len(self.curves)} curve(s))"

    def __reduce__(self) -> tuple[Any, ...]:
        return pickled("map", self.to_dict())

    # What follows serves the rest of the package, and is no part of the public API.

    @property
    def curves(self) -> dict[Label, Curve]:
        return self._curves

    def to_dict(self) -> dict[str, Any]:
        curves = [
            {"group": label, "bounds": list(c.bounds), "x": c.x.tolist(), "y": c.y.tolist()}
            for label, c in self.curves.items()
        ]
        return {"curves": curves}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "CalibrationMap":
        if "channels" in saved:
            maps = {channel: cls.from_dict(each) for channel, each in saved["maps"].items()}
            return ChannelMap(saved["channels"], maps)
        curves = {}
        for entry in saved["curves"]:
            x, y = np.array([entry["x"], entry["y"]], dtype=np.float64)
            if x.size < 2 or not ((x[1:] > x[:-1]).all() and (y[1:] >= y[:-1]).all()):
                raise ValueError("a curve is not monotone")
            label = None if entry["group"] is None else as_label(entry["group"])
            curves[label] = Curve(x, y, parse_bounds(entry["bounds"]))
        return CalibrationMap(curves)


class ChannelMap(CalibrationMap):
    """A ``CalibrationMap`` for each calibrated channel, by name. The others pass through.

    It takes the whole array, and groups that broadcast against one channel.
    """

    def __init__(self, channels: Sequence[str], maps: Mapping[str, CalibrationMap]) -> None:
        self.channels, self.maps = list(channels), dict(maps)

    def __getitem__(self, channel: str) -> CalibrationMap:
        return self.maps[channel]

    def __call__(self, preds: Any, groups: Any = None) -> Any:
        values = np.array(to_numpy(preds, "preds"))
        check_channels(self.channels, values.shape)
        for channel, fitted in self.maps.items():
            place = self.channels.index(channel)
            values[:, place] = fitted(values[:, place], groups)
        return like(values, preds)

    def __repr__(self) -> str:
        return f"CalibrationMap(channels {', '.join(self.maps)})"

    @property
    def curves(self) -> Any:
        raise ValueError(
            f"The map has the channels {list(self.maps)}, but this takes one variable's. Choose "
            f"one, as in map[{next(iter(self.maps))!r}]."
        )

    def to_dict(self) -> dict[str, Any]:
        maps = {channel: fitted.to_dict() for channel, fitted in self.maps.items()}
        return {"channels": self.channels, "maps": maps}


def check_channels(channels: Sequence[str], shape: tuple[int, ...]) -> None:
    if shape[1:2] != (len(channels),):
        raise ValueError(
            f"channels names {len(channels)} variables, but preds has shape {tuple(shape)}. Name "
            "every entry of axis 1, or move the variables there with extract."
        )
