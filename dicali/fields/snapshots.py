"""Read reference snapshots a few at a time, from an array or from a loader."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from dicali.core.inputs.fill import warn_of_fill
from dicali.core.inputs.tensors import to_tensor

#: With fewer, nothing can be said of how far a state may go.
MIN_SNAPSHOTS = 20
_VALUES_AT_A_TIME = 1 << 21


def channels_first(states: Tensor, channel_axis: int | None) -> Tensor:
    """A view of the shape (batch, channel, *grid)."""
    return states.unsqueeze(1) if channel_axis is None else states.movedim(channel_axis, 1)


def channels_as_given(states: Tensor, channel_axis: int | None) -> Tensor:
    """The inverse of ``channels_first``."""
    return states.squeeze(1) if channel_axis is None else states.movedim(1, channel_axis)


class Snapshots:
    """Checked snapshots, and what a first reading tells of them."""

    def __init__(self, source: Any, channel_axis: int | None) -> None:
        if isinstance(source, Iterator):
            raise TypeError(
                "snapshots can be read only once, but a fit reads them first for their mean and "
                "again for their range. Give a DataLoader, a list of batches or an array."
            )
        self._source, self.channel_axis = source, channel_axis
        #: Of one snapshot, with its axes as they were given.
        self.shape: tuple[int, ...] = ()
        self.count, extremes = 0, []
        for states in self._pieces():
            if not self.count:
                land, total = states[0].isnan(), torch.zeros_like(states[0], dtype=torch.float64)
            _refuse_broken(states, land, self.count)
            total += states.sum(0, dtype=torch.float64)
            lowest = states.nan_to_num(math.inf).flatten(2).amin(-1)
            highest = states.nan_to_num(-math.inf).flatten(2).amax(-1)
            extremes.append(torch.stack([lowest, highest]))
            self.count += len(states)
        if self.count < MIN_SNAPSHOTS:
            raise ValueError(
                f"There are {self.count} snapshots, too few to show a climate's range. Give at "
                f"least {MIN_SNAPSHOTS} along the first axis, and better several hundred."
            )
        #: (channel, *grid), and NaN on land.
        self.mean = (total / self.count).to(states.dtype)
        #: Each snapshot's lowest and highest value: (2, time, channel).
        self.extremes = torch.cat(extremes, 1)
        warn_of_fill(self.extremes.flatten().numpy(), "snapshots")

    def __iter__(self) -> Iterator[Tensor]:
        count = 0
        for states in self._pieces():
            _refuse_broken(states, self.mean.isnan(), count)
            count += len(states)
            yield states
        if count != self.count:
            raise ValueError(
                f"snapshots gave {self.count} states when first read, and then {count}. Give a "
                "loader that starts again each time that it is read, or an array."
            )

    def _pieces(self) -> Iterator[Tensor]:
        """On the host, and as (time, channel, *grid)."""
        is_array = hasattr(self._source, "shape")
        for batch in [self._source] if is_array else map(_states_in, self._source):
            self._check_shape(tuple(batch.shape))
            step = max(1, _VALUES_AT_A_TIME // math.prod(self.shape))
            for start in range(0, batch.shape[0], step):
                states = to_tensor(batch[start : start + step], "snapshots").detach().cpu()
                yield channels_first(states, self.channel_axis)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if self.shape:
            if shape[1:] != self.shape:
                raise ValueError(
                    f"A batch of snapshots has the shape {shape}, but the first had states of the "
                    f"shape {self.shape}. Give batches of states on one grid."
                )
            return
        axis = self.channel_axis
        if axis is not None:
            if type(axis) is not int or not 0 < abs(axis) < len(shape):
                raise ValueError(
                    f"channel_axis is {axis!r}, but snapshots has the shape {shape}, with time "
                    "first. Give the axis of the variables, or None if there is only one."
                )
            self.channel_axis = axis = axis % len(shape)
        cells = math.prod(size for own, size in enumerate(shape) if own not in (0, axis))
        if cells < 2 or 0 in shape[1:]:
            raise ValueError(
                f"snapshots has the shape {shape}, which leaves no grid beside time and "
                f"channel_axis={axis}. If there is only one variable, give channel_axis=None."
            )
        self.shape = shape[1:]


def _states_in(batch: Any) -> Any:
    """A loader's batch is the states, or a pair such as (inputs, target) that starts with them."""
    if isinstance(batch, Mapping) and len(batch) == 1:
        (batch,) = batch.values()
    elif isinstance(batch, list | tuple) and batch:
        batch = batch[0]
    if not hasattr(batch, "shape"):
        keys = f" with the keys {list(batch)}" if isinstance(batch, Mapping) else ""
        raise TypeError(
            f"A batch of snapshots is a {type(batch).__name__}{keys}. Give one array, or a loader "
            "whose batches are the states alone or a tuple that starts with them."
        )
    return batch


def _refuse_broken(states: Tensor, land: Tensor, first: int) -> None:
    if (empty := land.flatten(1).all(1)).any():
        raise ValueError(
            f"Channel {int(empty.int().argmax())} of the first snapshot is all NaN. Leave that "
            "snapshot out, or the channel if it has no values."
        )
    faults = (states.isinf() | (states.isnan() != land)).flatten(1).any(1)
    if faults.any():
        raise ValueError(
            f"Snapshot {first + int(faults.int().argmax())} has an infinite value, or NaN in other "
            "cells than the first has. NaN marks land, and must be the same in every snapshot. "
            "Fill the gaps, or leave that snapshot out."
        )
