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
from dicali.support.pickles import Document
from dicali.support.warning import warn


@dataclass(frozen=True, eq=False)
class Curve:
    """One group's curve, as it is saved and drawn."""

    x: NDArray
    y: NDArray
    bounds: Bounds = (None, None)

    def __call__(self, values: NDArray) -> NDArray:
        return CalibrationMap({None: self}).stack(values)


class CalibrationMap(Document):
    """A fitted calibration: one monotone piecewise-linear curve for each group.

    Get one from ``calibrate(...).map`` or ``CalibrationMap.load``. A value's result depends on
    that value alone, so a batch of one will do. It passes no gradients; ``KSDLayer`` does.

    >>> from dicali import Knowledge, calibrate
    >>> fitted = calibrate(np.linspace(-1, 1, 9), Knowledge.normal(10, 2), max_steps=0).map
    >>> fitted([0.0, 1.0, 2.0]).round(1)
    array([10. , 13.1, 16.2])
    """

    _kind = "map"

    def __init__(self, curves: Mapping[Label, Curve]) -> None:
        listed = list(curves.values())
        x = np.concatenate([[], *(curve.x for curve in listed)])
        y = np.concatenate([[], *(curve.y for curve in listed)])
        starts = np.cumsum([0, *(curve.x.size for curve in listed)])
        bounds = np.reshape([as_row(curve.bounds) for curve in listed], (-1, 2))
        self.labels = list(curves)
        self.stack = Curves(x, y, starts, bounds)

    def __call__(self, preds: Array, groups: Array = None) -> Array:
        """Calibrate ``preds``, and return the same shape and kind."""
        values = to_numpy(preds, "preds")
        warn_of_fill(values, "preds")
        given = None if None in self._rows else label_array(groups, preds)
        labels, codes = number_groups(values, given)
        rows = np.append(self.rows_of(labels), -1)
        return like(self.stack(values, np.asarray(rows[0 if codes is None else codes])), preds)

    def __repr__(self) -> str:
        return f"CalibrationMap({len(self.labels)} curve(s))"

    # What follows serves the rest of the package, and is no part of the public API.

    @classmethod
    def of(cls, labels: Sequence[Label], curves: Curves) -> "CalibrationMap":
        """From one curve for each label."""
        fitted = object.__new__(CalibrationMap)
        fitted.labels = list(labels)
        fitted.stack = curves
        return fitted

    @property
    def curves(self) -> dict[Label, Curve]:
        stack = self.stack
        x = np.split(stack.x, stack.starts[1:-1])
        y = np.split(stack.y, stack.starts[1:-1])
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
            {
                "group": label,
                "bounds": list(curve.bounds),
                "x": curve.x.tolist(),
                "y": curve.y.tolist(),
            }
            for label, curve in self.curves.items()
        ]
        return {"curves": curves}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "CalibrationMap":
        """A plain map, or one by lead or by channel, whichever was saved."""
        if "leads" in saved:
            ndim = whole("ndim", saved["ndim"], 1)
            leads = [*map(cls.from_dict, saved["leads"])]
            require(leads and whole("axis", saved["axis"], 0) < ndim, "its leads are incomplete")
            require(all(type(lead) is CalibrationMap for lead in leads), "its leads are nested")
            return LeadMap(leads, saved["axis"], ndim)
        if "channels" in saved:
            maps = {channel: cls.from_dict(body) for channel, body in saved["maps"].items()}
            require(maps and set(maps) <= set(saved["channels"]), "its channels do not match")
            return ChannelMap(saved["channels"], maps, whole("axis", saved.get("axis", 1), -64))
        curves = {}
        for entry in saved["curves"]:
            x = finite_numbers(entry["x"], "a curve's x")
            y = finite_numbers(entry["y"], "a curve's y")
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
        self.channels = list(channels)
        self.maps = dict(maps)
        self.axis = axis

    def __getitem__(self, channel: str) -> CalibrationMap:
        return self.maps[channel]

    def __call__(self, preds: Array, groups: Array = None) -> Array:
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
        self.leads = list(leads)
        self.axis = axis
        self.ndim = ndim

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
        earlier_axes = [slice(None)] * self.axis
        for lead in range(values.shape[self.axis]):
            at_lead: Any = (*earlier_axes, lead, ...)
            lead_labels = None if spread is None else compact(spread[at_lead])
            result[at_lead] = self[lead](values[at_lead], lead_labels)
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
        leads = [lead.to_dict() for lead in self.leads]
        return {"leads": leads, "axis": self.axis, "ndim": self.ndim}


def check_channels(channels: Sequence[str], shape: tuple[int, ...], axis: int) -> None:
    if not -len(shape) <= axis < len(shape) or shape[axis] != len(channels):
        others = [place for place, size in enumerate(shape) if size == len(channels) and place]
        remedy = f", or if they are on another, give channel_axis={others[-1]}" if others else ""
        raise ValueError(
            f"channels names {len(channels)} variables, but preds has shape {tuple(shape)}. Name "
            f"every entry of axis {axis}{remedy}."
        )
