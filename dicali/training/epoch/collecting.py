"""One loader's epoch: its batches laid out, parted by channel, and kept within a memory limit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.alignment import compact
from dicali.core.inputs.groups import encode
from dicali.core.inputs.weights import check_weights
from dicali.core.map import CalibrationMap
from dicali.core.samples.processes import Processes
from dicali.training.epoch.pooling import Held, HeldBatch, Streamed, digest_bytes
from dicali.training.epoch.sampling import Sampling
from dicali.training.reading.axes import Axes
from dicali.training.reading.batches import Reader, Reading, is_selector

#: The name of the only variable, where there are no channels.
Channel = str | None
#: However low the limit, digests may take this many bytes.
DIGEST_MEMORY = 100_000_000
#: Digests of fewer bytes than this are never worth avoiding.
_NEGLIGIBLE = 4_000_000


@dataclass
class ChannelValues:
    """One channel's values so far."""

    held: Held = field(default_factory=Held)
    streamed: Streamed | None = None
    #: Whether each group number has a prediction.
    present: NDArray = field(default_factory=lambda: np.zeros(0, bool))
    infinite: int = 0
    #: How many targets have no prediction.
    unpredicted: int = 0

    def count_faults(self, batch: HeldBatch, complete: bool) -> None:
        if not complete:
            self.infinite += int(np.isinf(batch.preds).sum())
        if batch.target is not None:
            self.infinite += int(np.count_nonzero(np.isinf(batch.target)))
        if batch.target is not None and not complete:
            lost = np.isnan(batch.preds) & ~np.isnan(batch.target)
            self.unpredicted += int(lost.sum(where=batch.weights is None or batch.weights > 0))

    def note_groups(self, codes: NDArray | None, present: NDArray, n_groups: int) -> None:
        self.present = (
            np.pad(self.present, (0, n_groups - self.present.size))
            if n_groups > self.present.size
            else self.present
        )
        if codes is None:
            self.present |= present.any()
        elif not self.present.all():
            spread_along = tuple(axis for axis, size in enumerate(codes.shape) if size == 1)
            self.present[codes[present.any(spread_along, keepdims=True)]] = True


class Epoch:
    """Collects what one process reads from one loader."""

    def __init__(
        self,
        reader: Reader,
        channels: Sequence[Channel],
        loader: Any,
        processes: Processes,
        ordered: bool,
    ) -> None:
        self.variables = {channel: ChannelValues() for channel in channels}
        #: Each label's group number, in this process.
        self.numbers: dict[Any, int] = {}
        self.ordered, self.has_targets = ordered, False
        self._names, self._processes = reader.channels, processes
        self._sampling = Sampling(loader, processes)
        self._axes = {
            name: Axes(name, per_batch=given is None or is_selector(given))
            for name, given in (("groups", reader.groups), ("weights", reader.weights))
        }
        self._given: tuple[bool, ...] | None = None
        #: Batches whose groups or weights could still be read in two ways.
        self._undecided: list[Reading] = []
        #: The last batch's labels and their numbers, since a grid has the same in every batch.
        self._last: tuple[NDArray, NDArray] | None = None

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

    def streaming_threshold(self, memory_limit: int) -> int:
        """How much must be held before it saves memory to summarise it."""
        size = len(self.variables) * digest_bytes(self._digest_memory(memory_limit), self._n_groups)
        return 0 if size < _NEGLIGIBLE else 2 * size

    def stream(self, memory_limit: int) -> None:
        """Summarise all that is held, and let it go."""
        self.settle()
        for variable in self.variables.values():
            if variable.streamed is None:
                variable.streamed = Streamed(self._digest_memory(memory_limit), self._n_groups)
            variable.streamed.absorb(variable.held, self._n_groups, self.ordered)
            variable.held = Held()

    @property
    def _n_groups(self) -> int:
        return max(len(self.numbers), 1)

    def _digest_memory(self, memory_limit: int) -> int:
        return max(memory_limit // 2, DIGEST_MEMORY) // len(self.variables)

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
        return compact(self._axes["groups"].spread(reading.groups, self._shape(reading)))

    def _shape(self, reading: Reading) -> tuple[int, ...]:
        shape = reading.preds.shape
        return shape if self._names is None else shape[:1] + shape[2:]

    def _codes(self, labels: NDArray | None) -> NDArray | None:
        """The labels as this process's group numbers."""
        if labels is None:
            self.numbers.setdefault(None, 0)
            return None
        if self._last is None or not np.array_equal(self._last[0], labels):
            names, places = encode(labels)
            numbers = [self.numbers.setdefault(name, len(self.numbers)) for name in names]
            self._last = labels, np.array(numbers, np.int32)[places]
        return self._last[1]

    def _take_in(self, reading: Reading) -> None:
        shape, weights, positions = self._shape(reading), None, None
        rows, codes = self._sampling.advance(len(reading.preds)), self._codes(self._labels(reading))
        if reading.weights is not None:
            weights = compact(self._axes["weights"].spread(reading.weights, shape))
        if self.ordered and self._processes.size > 1:
            positions = self._sampling.positions(shape)

        for channel, variable in self.variables.items():
            target = None if reading.target is None else self._part(reading.target, channel)
            batch = HeldBatch(self._part(reading.preds, channel), target, codes, weights, positions)
            batch = batch.each(lambda column: np.ascontiguousarray(column[:rows]))
            present = np.isfinite(batch.preds)
            variable.count_faults(batch, present.all())
            if reading.weights is not None and batch.weights is not None:
                check_weights(reading.weights, batch.weights, present)
            if variable.infinite:  # the epoch has no score, and nothing more need be kept
                variable.held = Held()
            elif present.size:
                variable.note_groups(batch.codes, present, self._n_groups)
                variable.held.add(batch)
