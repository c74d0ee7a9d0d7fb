"""A calibration as a function of one variable, to apply to new predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.curves import Curves
from dicali.core.inputs.arrays import like, to_numpy
from dicali.core.inputs.fill import warn_of_fill
from dicali.core.inputs.groups import Label, as_label, label_array, look_up, number_groups
from dicali.core.knowledge.bounds import Bounds, as_row, from_row, parse_bounds
from dicali.support.aliases import Array
from dicali.support.damage import finite_numbers, require
from dicali.support.pickles import pickled
from dicali.support.storage import PathLike, open_document, save_document


@dataclass(frozen=True, eq=False)
class Curve:
    """One group's curve, as it is saved and drawn."""

    x: NDArray
    y: NDArray
    bounds: Bounds = (None, None)

    def __call__(self, values: NDArray) -> NDArray:
        return CalibrationMap({None: self}).stack(values)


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
        each = list(curves.values())
        x, y = (np.concatenate([[], *(getattr(curve, axis) for curve in each)]) for axis in "xy")
        starts = np.cumsum([0, *(curve.x.size for curve in each)])
        bounds = np.reshape([as_row(curve.bounds) for curve in each], (-1, 2))
        self.labels, self.stack = list(curves), Curves(x, y, starts, bounds)

    def __call__(self, preds: Array, groups: Array = None) -> Any:
        """Calibrate ``preds``, and return the same shape and kind."""
        values = to_numpy(preds, "preds")
        warn_of_fill(values, "preds")
        given = None if None in self._rows else label_array(groups, preds)
        labels, codes = number_groups(values, given)
        rows = np.append(self.rows_of(labels), -1)
        return like(self.stack(values, np.asarray(rows[0 if codes is None else codes])), preds)

    def save(self, path: PathLike) -> None:
        """Write versioned JSON."""
        save_document(path, "map", self.to_dict())

    @classmethod
    def load(cls, path: PathLike) -> "CalibrationMap":
        """Read a file that ``save`` wrote."""
        with open_document(path, "map") as saved:
            return cls.from_dict(saved)

    def __repr__(self) -> str:
        return f"CalibrationMap({len(self.labels)} curve(s))"

    def __reduce__(self) -> tuple[Any, ...]:
        return pickled("map", self.to_dict())

    # What follows serves the rest of the package, and is no part of the public API.

    @classmethod
    def of(cls, labels: Sequence[Label], curves: Curves) -> "CalibrationMap":
        """From one curve for each label."""
        fitted = object.__new__(CalibrationMap)
        fitted.labels, fitted.stack = list(labels), curves
        return fitted

    @property
    def curves(self) -> dict[Label, Curve]:
        stack = self.stack
        x, y = (np.split(points, stack.starts[1:-1]) for points in (stack.x, stack.y))
        return dict(zip(self.labels, map(Curve, x, y, map(from_row, stack.bounds)), strict=True))

    def rows_of(self, labels: Sequence[Label]) -> NDArray:
        """The number of each label's curve."""
        return np.array(look_up(self._rows, labels, "map"), np.int64)

    @cached_property
    def _rows(self) -> dict[Label, int]:
        return {label: row for row, label in enumerate(self.labels)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        CalibrationMap.__init__(self, state["_curves"])  # as version 0.1.0 pickled it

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
            require(maps and set(maps) <= set(saved["channels"]), "its channels do not match")
            return ChannelMap(saved["channels"], maps)
        curves = {}
        for entry in saved["curves"]:
            x, y = (finite_numbers(entry[axis], f"a curve's {axis}") for axis in "xy")
            require(2 <= x.size == y.size, "a curve lacks two points")
            require((x[1:] > x[:-1]).all() and (y[1:] >= y[:-1]).all(), "a curve is not monotone")
            label = None if entry["group"] is None else as_label(entry["group"])
            curves[label] = Curve(x, y, parse_bounds(entry["bounds"]))
        require(0 < len(curves) == len(saved["curves"]), "it lacks one curve for each group")
        return CalibrationMap(curves)


class ChannelMap(CalibrationMap):
    """A ``CalibrationMap`` for each calibrated channel, by name. The others pass through.

    It takes the whole array, and groups that broadcast against one channel.
    """

    def __init__(self, channels: Sequence[str], maps: Mapping[str, CalibrationMap]) -> None:
        self.channels, self.maps = list(channels), dict(maps)

    def __getitem__(self, channel: str) -> CalibrationMap:
        return self.maps[channel]

    def __call__(self, preds: Array, groups: Array = None) -> Any:
        values = np.array(to_numpy(preds, "preds"))
        check_channels(self.channels, values.shape)
        for channel, fitted in self.maps.items():
            place = self.channels.index(channel)
            values[:, place] = fitted(values[:, place], groups)
        return like(values, preds)

    def __repr__(self) -> str:
        return f"CalibrationMap(channels {', '.join(self.maps)})"

    @property
    def stack(self) -> Curves:  # type: ignore[override]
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
