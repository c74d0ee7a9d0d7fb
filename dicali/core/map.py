"""A calibration as a function of one variable, to apply to new predictions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.curves import Curves
from dicali.core.inputs.alignment import broadcast, compact
from dicali.core.inputs.arrays import like, to_numpy
from dicali.core.inputs.fill import warn_of_fill
from dicali.core.inputs.groups import Label, as_label, label_array, look_up, number_groups
from dicali.core.knowledge.bounds import Bounds, as_row, from_row, parse_bounds
from dicali.support.aliases import Array
from dicali.support.arguments import whole
from dicali.support.damage import finite_numbers, require
from dicali.support.pickles import pickled
from dicali.support.storage import PathLike, open_document, save_document
from dicali.support.warning import warn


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

    def curves_of(self, labels: Sequence[Label]) -> Curves:
        return self.stack.take(self.rows_of(labels))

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
        if "leads" in saved:
            ndim, leads = whole("ndim", saved["ndim"], 1), [*map(cls.from_dict, saved["leads"])]
            require(leads and whole("axis", saved["axis"], 0) < ndim, "its leads are incomplete")
            require(all(type(each) is CalibrationMap for each in leads), "its leads are nested")
            return LeadMap(leads, saved["axis"], ndim)
        if "channels" in saved:
            maps = {channel: cls.from_dict(each) for channel, each in saved["maps"].items()}
            require(maps and set(maps) <= set(saved["channels"]), "its channels do not match")
            return ChannelMap(saved["channels"], maps, whole("axis", saved.get("axis", 1), -64))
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

    def __init__(
        self, channels: Sequence[str], maps: Mapping[str, CalibrationMap], axis: int = 1
    ) -> None:
        self.channels, self.maps, self.axis = list(channels), dict(maps), axis

    def __getitem__(self, channel: str) -> CalibrationMap:
        return self.maps[channel]

    def __call__(self, preds: Array, groups: Array = None) -> Any:
        values = np.array(to_numpy(preds, "preds"))
        check_channels(self.channels, values.shape, self.axis)
        by_channel = np.moveaxis(values, self.axis, 0)
        for channel, fitted in self.maps.items():
            place = self.channels.index(channel)
            by_channel[place] = fitted(by_channel[place], groups)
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
        return {"channels": self.channels, "axis": self.axis, "maps": maps}


class LeadMap(CalibrationMap):
    """A ``CalibrationMap`` for each lead, by number. Later leads take the last one's.

    It takes one variable's values with ``ndim`` axes, of which ``axis`` has the leads.
    """

    def __init__(self, leads: Sequence[CalibrationMap], axis: int, ndim: int) -> None:
        self.leads, self.axis, self.ndim = list(leads), axis, ndim

    def __getitem__(self, lead: int) -> CalibrationMap:
        return self.leads[min(lead, len(self.leads) - 1)]

    def __iter__(self) -> Iterator[CalibrationMap]:
        return iter(self.leads)

    def __call__(self, preds: Array, groups: Array = None) -> Array:
        values = to_numpy(preds, "preds")
        self.check(values.shape)
        self.warn_if_beyond(values.shape[self.axis])
        return like(self.mapped(values, label_array(groups, preds)), preds)

    def __repr__(self) -> str:
        return f"CalibrationMap({len(self.leads)} leads along axis {self.axis})"

    def mapped(self, values: NDArray, labels: NDArray | None) -> NDArray:
        result = np.empty_like(values)
        spread = None if labels is None else broadcast(labels, values.shape, "groups")
        for lead in range(values.shape[self.axis]):
            own: Any = (*[slice(None)] * self.axis, lead, ...)
            result[own] = self[lead](values[own], None if spread is None else compact(spread[own]))
        return result

    def check(self, shape: tuple[int, ...]) -> None:
        if len(shape) != self.ndim:
            raise ValueError(
                f"The map has one curve for each lead, and takes a variable with {self.ndim} axes, "
                f"of which axis {self.axis} has the leads. But it got the shape {tuple(shape)}. "
                "Pass the whole rollout, or choose one lead's map, as in map[0]."
            )

    def warn_if_beyond(self, count: int) -> None:
        if count > len(self.leads):
            warn(
                f"preds has {count} leads, but the map was fitted to {len(self.leads)}. The later "
                "ones take the last lead's map. For maps of their own, validate on longer rollouts."
            )

    @property
    def stack(self) -> Curves:  # type: ignore[override]
        raise ValueError("The map has leads, but this takes one lead's. Choose one, as in map[0].")

    def to_dict(self) -> dict[str, Any]:
        leads = [each.to_dict() for each in self.leads]
        return {"leads": leads, "axis": self.axis, "ndim": self.ndim}


def check_channels(channels: Sequence[str], shape: tuple[int, ...], axis: int) -> None:
    if not -len(shape) <= axis < len(shape) or shape[axis] != len(channels):
        others = [place for place, size in enumerate(shape) if size == len(channels) and place]
        remedy = f", or if they are on another, give channel_axis={others[-1]}" if others else ""
        raise ValueError(
            f"channels names {len(channels)} variables, but preds has shape {tuple(shape)}. Name "
            f"every entry of axis {axis}{remedy}."
        )
