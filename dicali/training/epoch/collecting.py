"""One loader's epoch: its batches laid out, parted by channel, and kept within a memory limit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.groups import code_type, encode
from dicali.core.inputs.weights import check_weights
from dicali.core.map import CalibrationMap
from dicali.core.samples.ranks import Ranks
from dicali.training.epoch.pooling import Columns, Held, Streamed
from dicali.training.epoch.sampling import Sampling
from dicali.training.reading.axes import Axes
from dicali.training.reading.batches import Reader, Reading, is_selector

#: The name of the only variable, where there are no channels.
Channel = str | None
#: However low the limit, digests may take this many bytes.
_DIGEST_MEMORY = 100_000_000


@dataclass
class Variable:
    """One channel's values so far."""

    held: Held = field(default_factory=Held)
    streamed: Streamed | None = None
    #: The group numbers that have a prediction.
    codes: set[int] = field(default_factory=set)
    infinite: int = 0
    #: How many targets have no prediction.
    unpredicted: int = 0

    def count_faults(self, batch: Columns, complete: bool) -> None:
        if not complete:
            self.infinite += int(np.isinf(batch.preds).sum())
        if batch.target is not None:
            self.infinite += int(np.count_nonzero(np.isinf(batch.target)))
        if batch.target is not None and not complete:
            lost = np.isnan(batch.preds) & ~np.isnan(batch.target)
            self.unpredicted += int(lost.sum(where=batch.weights is None or batch.weights > 0))


class Epoch:
    """Collects what one process reads from one loader."""

    def __init__(
        self, reader: Reader, channels: Sequence[Channel], loader: Any, ranks: Ranks, ordered: bool
    ) -> None:
        self.variables = {channel: Variable() for channel in channels}
        #: Each label's group number, in this process.
        self.numbers: dict[Any, int] = {}
        self.ordered, self.has_targets = ordered, False
        self._names, self._ranks = reader.channels, ranks
        self._sampling = Sampling(loader, ranks)
        self._axes = {
            name: Axes(name, per_batch=given is None or is_selector(given))
            for name, given in (("groups", reader.groups), ("weights", reader.weights))
        }
        self._given: tuple[bool, ...] | None = None
        #: Batches whose groups or weights could still be read in two ways.
        self._undecided: list[Reading] = []

    @property
    def nbytes(self) -> int:
        waiting = sum(reading.preds.nbytes for reading in self._undecided)
        return waiting + sum(variable.held.nbytes for variable in self.variables.values())

    def lay_out(self, reading: Reading) -> bool:
        """Learn from a batch's shapes, and say whether its groups and weights are plain."""
        given = tuple(
            each is not None for each in (reading.target, reading.groups, reading.weights)
        )
        for name, now, before in zip(
            ("target", "groups", "weights"), given, self._given or given, strict=True
        ):
            if now != before:
                raise ValueError(f"Only some steps returned {name!r}. Return it from all, or none.")
        self._given, self.has_targets, plain = given, given[0], True
        shape = self._shape(reading)
        for name, axes in self._axes.items():
            if (array := getattr(reading, name)) is not None:
                axes.narrow(array, shape)
                if not axes.is_plain(array, shape):
                    plain = False
                    if self._sampling.is_even or not axes.may_become_plain(array, shape):
                        axes.spread(array, shape)
        return plain

    def add(self, reading: Reading) -> None:
        self._undecided.append(reading)
        if self.lay_out(reading):
            self.settle()

    def settle(self) -> None:
        """Take in the waiting batches, or refuse them if they can still be read in two ways."""
        waiting, self._undecided = self._undecided, []
        for reading in waiting:
            self._take_in(reading)

    def stream(self, memory_limit: int) -> None:
        """Summarise all that is held, and let it go."""
        self.settle()
        memory = max(memory_limit // 2, _DIGEST_MEMORY) // len(self.variables)
        for variable in self.variables.values():
            variable.streamed = variable.streamed or Streamed(memory)
            variable.streamed.absorb(variable.held, max(len(self.numbers), 1), self.ordered)
            variable.held = Held()

    def mapped(self, reading: Reading, maps: Mapping[Channel, CalibrationMap]) -> NDArray:
        """A batch's predictions, which are used up, through each channel's map."""
        self.lay_out(reading)
        labels = self._labels(reading)
        for channel, fitted in maps.items():
            values = self._part(reading.preds, channel)
            values[...] = fitted(values, labels)
        return reading.preds

    def _part(self, values: NDArray, channel: Channel) -> NDArray:
        return values if self._names is None else values[:, self._names.index(channel)]

    def _labels(self, reading: Reading) -> NDArray | None:
        """A batch's groups, with as many axes as one channel has."""
        if reading.groups is None:
            return None
        spread = self._axes["groups"].spread(reading.groups, self._shape(reading))
        return spread[tuple(slice(None if stride else 1) for stride in spread.strides)]

    def _shape(self, reading: Reading) -> tuple[int, ...]:
        shape = reading.preds.shape
        return shape if self._names is None else shape[:1] + shape[2:]

    def _take_in(self, reading: Reading) -> None:
        shape, weights, positions = self._shape(reading), None, None
        rows = self._sampling.advance(len(reading.preds))
        names, codes = encode(self._labels(reading))
        numbers = [self.numbers.setdefault(name, len(self.numbers)) for name in names]
        if codes is not None:
            codes = np.broadcast_to(np.array(numbers, code_type(len(self.numbers)))[codes], shape)
        if reading.weights is not None:
            weights = self._axes["weights"].spread(reading.weights, shape)
        if self.ordered and self._ranks.size > 1:
            positions = self._sampling.positions(shape)

        for channel, variable in self.variables.items():
            target = None if reading.target is None else self._part(reading.target, channel)
            batch = Columns(self._part(reading.preds, channel), target, codes, weights, positions)
            batch = batch.take(slice(rows))
            present = np.isfinite(batch.preds)
            complete = present.all()
            variable.count_faults(batch, complete)
            if reading.weights is not None and batch.weights is not None:
                check_weights(reading.weights, batch.weights, present)
            if variable.infinite:  # the epoch has no score, and nothing more need be kept
                variable.held = Held()
                continue
            if batch.codes is None or (complete and rows == shape[0]):
                variable.codes.update(numbers if present.any() else [])
            else:
                variable.codes.update(np.flatnonzero(np.bincount(batch.codes[present])).tolist())
            variable.held.add(batch)
