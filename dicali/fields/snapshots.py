"""Read reference snapshots a few at a time, from an array or from a loader."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice

import torch
from torch import Tensor

from dicali.core.inputs.fill import warn_of_fill
from dicali.core.inputs.tensors import to_tensor
from dicali.support.aliases import Array, Nested
from dicali.support.axes import along_axis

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
    """Checked snapshots, and what a first reading tells of them.

    Args:
        source: An array, or a loader.
        channel_axis: As the user gave it.
        rows: The number of each snapshot's group, if there are groups.
        name: The argument's, for messages.
    """

    def __init__(
        self,
        source: Array,
        channel_axis: int | None,
        rows: Tensor | None = None,
        name: str = "snapshots",
    ) -> None:
        if isinstance(source, Iterator):
            raise TypeError(
                f"{name} can be read only once, but a fit reads them first for their mean and "
                "again for their range. Give a DataLoader, a list of batches or an array."
            )
        self._source = source
        self._name = name
        self.channel_axis = channel_axis
        #: Of one snapshot, with its axes as they were given.
        self.shape: tuple[int, ...] = ()
        self.count = 0
        extremes = []
        for states in self._pieces():
            if not self.count:
                land = states[0].isnan()
                sums = _CellSums(states[0], n_groups=1 if rows is None else int(rows.max()) + 1)
            _refuse_broken(states, land, self.count, name)
            if rows is None or self.count + len(states) <= len(rows):
                sums.add(states, None if rows is None else rows[self.count :][: len(states)])
            extremes.append(_extremes_of(states))
            self.count += len(states)
        if self.count < MIN_SNAPSHOTS:
            raise ValueError(
                f"There are {self.count} {name}, too few to show a climate's range. Give at "
                f"least {MIN_SNAPSHOTS} along the first axis, and better several hundred."
            )
        if rows is not None and len(rows) != self.count:
            raise ValueError(
                f"groups has {len(rows)} labels, but there are {self.count} {name}. Give one "
                "for each, as in fit(states[1:], groups=months[1:], preds=model(states[:-1]))."
            )
        self.rows = torch.zeros(self.count, dtype=torch.long) if rows is None else rows
        self.group_counts = self.rows.bincount()
        counts = along_axis(self.group_counts, 0, 1 + land.dim())
        #: (channel, *grid), and NaN on land. The variance is that within groups.
        self.mean = (sums.origin + sums.totals.sum(0) / self.count).to(states.dtype)
        within = (sums.squares - (sums.totals.square() / counts).sum(0)).clamp(min=0)
        self.cell_variance = within / max(self.count - len(counts), 1)
        #: (group, channel, *grid), and the lowest and the highest along another first axis.
        self.group_means = (sums.origin + sums.totals / counts).to(states.dtype)
        self.cell_extremes = sums.extremes
        #: Each snapshot's lowest and highest value: (2, time, channel).
        self.extremes = torch.cat(extremes, 1)
        warn_of_fill(self.extremes.flatten().numpy(), name)
        if rows is not None and not hasattr(source, "shape"):
            self._refuse_shuffling()

    def _refuse_shuffling(self) -> None:
        """Start to read again. A state is known by its extremes, and must keep its place."""
        again = torch.cat([_extremes_of(states) for states in islice(self._pieces(), 3)], 1)
        for place, extremes in enumerate(again.unbind(1)[: min(self.count, MIN_SNAPSHOTS)]):
            is_same = (self.extremes == extremes[:, None]).all(2).all(0)
            if is_same.any() and not is_same[place]:
                raise ValueError(
                    f"{self._name} come in another order each time that they are read, so they do "
                    "not line up with groups. Give a loader with shuffle=False."
                )

    def with_rows(self) -> Iterator[tuple[Tensor, Tensor]]:
        """A few snapshots at a time, each time after the numbers of their groups."""
        count = 0
        for states in self:
            yield self.rows[count : count + len(states)], states
            count += len(states)

    def without_seasons(self) -> Iterator[Tensor]:
        """The snapshots, each with the overall mean in the place of its group's."""
        has_groups = len(self.group_counts) > 1
        for rows, states in self.with_rows():
            yield states - (self.group_means[rows] - self.mean) if has_groups else states

    def sample_by_group(self, size: int) -> list[Tensor]:
        """So many snapshots from all over each group's record. A small group repeats its own."""
        counts = self.group_counts.tolist()
        seen = [0] * len(counts)
        kept: list[dict[int, Tensor]] = [{} for _ in counts]
        for rows, states in self.with_rows():
            for row, state in zip(rows.tolist(), states, strict=True):
                kept[row][seen[row] * size // counts[row]] = state.clone()
                seen[row] += 1
        return [torch.stack([*group.values()])[torch.arange(size) % len(group)] for group in kept]

    def __iter__(self) -> Iterator[Tensor]:
        count = 0
        for states in self._pieces():
            _refuse_broken(states, self.mean.isnan(), count, self._name)
            count += len(states)
            if count > self.count:
                break
            yield states
        if count != self.count:
            raise ValueError(
                f"{self._name} gave {self.count} states when first read, and then {count}. Give "
                "a loader that starts again each time that it is read, or an array."
            )

    def _pieces(self) -> Iterator[Tensor]:
        """On the host, and as (time, channel, *grid)."""
        is_array = hasattr(self._source, "shape")
        for batch in [self._source] if is_array else map(_states_in, self._source):
            self._check_shape(tuple(batch.shape))
            step = max(1, _VALUES_AT_A_TIME // math.prod(self.shape))
            for start in range(0, batch.shape[0], step):
                states = to_tensor(batch[start : start + step], self._name).detach().cpu()
                yield channels_first(states, self.channel_axis)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Take the first batch's shape as the grid, and refuse any other after it."""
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
        cells = math.prod(size for place, size in enumerate(shape) if place not in (0, axis))
        if cells < 2 or 0 in shape[1:]:
            raise ValueError(
                f"snapshots has the shape {shape}, which leaves no grid beside time and "
                f"channel_axis={axis}. If there is only one variable, give channel_axis=None."
            )
        self.shape = shape[1:]


class _CellSums:
    """Each cell's sums and extremes by group. The sums are about a first state, for precision."""

    def __init__(self, first: Tensor, n_groups: int) -> None:
        self.origin = first.double().clone()
        self.totals = self.origin.new_zeros(n_groups, *first.shape)
        self.squares = torch.zeros_like(self.origin)
        self.extremes = first.new_full((2, n_groups, *first.shape), math.inf)
        self.extremes[1] = -math.inf

    def add(self, states: Tensor, rows: Tensor | None) -> None:
        for row in [0] if rows is None else rows.unique().tolist():
            group = states if rows is None else states[rows == row]
            departures = group - self.origin
            self.totals[row] += departures.sum(0)
            self.squares += departures.square_().sum(0)
            self.extremes[0, row] = self.extremes[0, row].minimum(group.amin(0))
            self.extremes[1, row] = self.extremes[1, row].maximum(group.amax(0))


def _extremes_of(states: Tensor) -> Tensor:
    """Each state's lowest and highest value at sea: (2, time, channel)."""
    lowest = states.nan_to_num(math.inf).flatten(2).amin(-1)
    highest = states.nan_to_num(-math.inf).flatten(2).amax(-1)
    return torch.stack([lowest, highest])


def _states_in(batch: Nested) -> Array:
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


def _refuse_broken(states: Tensor, land: Tensor, first: int, name: str) -> None:
    """Refuse an infinite value, or NaN anywhere but on the first snapshot's land."""
    if (empty := land.flatten(1).all(1)).any():
        raise ValueError(
            f"Channel {int(empty.int().argmax())} of the first snapshot is all NaN. Leave that "
            "snapshot out, or the channel if it has no values."
        )
    faults = (states.isinf() | (states.isnan() != land)).flatten(1).any(1)
    if faults.any():
        kind = "Snapshot" if name == "snapshots" else "Prediction"
        raise ValueError(
            f"{kind} {first + int(faults.int().argmax())} has an infinite value, or NaN in other "
            "cells than the first has. NaN marks land, and must be the same in every snapshot. "
            "Fill the gaps, or leave that snapshot out."
        )
