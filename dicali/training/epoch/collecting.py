"""One loader's epoch: its batches laid out, parted by channel, and kept within a memory limit."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from dicali.core.inputs.alignment import compact
from dicali.core.inputs.arrays import to_numpy
from dicali.core.inputs.groups import encode, label_array
from dicali.core.inputs.weights import check_weights
from dicali.core.map import CalibrationMap, LeadMap
from dicali.core.samples.processes import Processes
from dicali.support.aliases import Loader
from dicali.support.axes import along_axis
from dicali.training.epoch.pairs import BYTES_A_PAIR, PairSample
from dicali.training.epoch.pooling import Held, HeldBatch, Streamed, digest_bytes
from dicali.training.epoch.sampling import Sampling
from dicali.training.reading.axes import Axes
from dicali.training.reading.batches import is_selector
from dicali.training.reading.layout import Layout, without_channels
from dicali.training.reading.reader import Reader, StepValues

#: The name of the only variable, where there are no channels.
Channel = str | None
#: However low the limit, digests may take this many bytes.
DIGEST_MEMORY = 100_000_000
#: Digests of fewer bytes than this are never worth avoiding.
_NEGLIGIBLE = 4_000_000


class _Numbered(NamedTuple):
    """A batch's labels and their groups' numbers, which the next batch may well share."""

    labels: NDArray
    n_leads: int
    numbers: NDArray


@dataclass
class Reading:
    """One batch on the host, with the calibrated channels alone along a new first axis."""

    preds: NDArray
    target: NDArray | None
    #: These go with one channel, and are still in their own shapes.
    groups: NDArray | None
    weights: NDArray | None
    #: The axis of the leads within one channel.
    lead_axis: int | None

    @classmethod
    def of(cls, values: StepValues, layout: Layout, channels: Sequence[Channel]) -> "Reading":
        """This is the one copy from the device. A model may reuse its buffers afterwards."""
        shape = tuple(values.preds.shape)
        axes = layout.axes(shape)
        axis = axes.channel
        names: list[Channel] = [None] if layout.channels is None else [*layout.channels]
        places = [names.index(channel) for channel in channels]

        def on_host(tensor: torch.Tensor) -> NDArray:
            chosen = tensor.detach()[None] if axis is None else tensor.detach().movedim(axis, 0)
            if len(places) < len(names):
                chosen = torch.stack([chosen[place] for place in places])
            return chosen.to("cpu", memory_format=torch.contiguous_format, copy=True).numpy()

        def for_one_channel(array: NDArray) -> NDArray:
            if axis is None:
                return array
            return array.reshape(without_channels(array.shape, shape, axis))

        groups = weights = None
        if values.groups is not None:
            groups = for_one_channel(np.array(label_array(values.groups, values.preds)))
        if values.weights is not None:
            weights = for_one_channel(to_numpy(values.weights, "weights").astype(float))
        return cls(
            preds=on_host(values.preds),
            target=None if values.target is None else on_host(values.target),
            groups=groups,
            weights=weights,
            lead_axis=axes.lead_in_channel,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.preds.shape[1:]


@dataclass
class ChannelValues:
    """One channel's values so far."""

    held: Held = field(default_factory=Held)
    streamed: Streamed | None = None
    #: What to tune on, in a validation epoch that has an objective.
    pairs: PairSample | None = None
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
        """Mark the groups that have a prediction in this batch."""
        if n_groups > self.present.size:
            self.present = np.pad(self.present, (0, n_groups - self.present.size))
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
        loader: Loader,
        processes: Processes,
        ordered: bool,
    ) -> None:
        self.channels = list(channels)
        self.variables = {channel: ChannelValues() for channel in channels}
        #: Each label's group number, in this process. With leads, a key is a lead and a label.
        self.numbers: dict[Any, int] = {}
        self.ordered = ordered
        self.has_targets = False
        #: The axis of the leads within one channel, and how many axes that has.
        self.lead_axes: tuple[int, int] | None = None
        self._processes = processes
        self._sampling = Sampling(loader, processes)
        self._axes = {
            name: Axes(name, per_batch=given is None or is_selector(given))
            for name, given in (("groups", reader.groups), ("weights", reader.weights))
        }
        #: Whether the steps have returned each optional part.
        self._given: dict[str, bool] = {}
        #: Batches whose groups or weights could still be read in two ways.
        self._undecided: list[Reading | None] = []
        #: The last batch's labels and their numbers, since a grid has the same in every batch.
        self._last: _Numbered | None = None

    @property
    def nbytes(self) -> int:
        waiting = sum(reading.preds.nbytes for reading in self._undecided if reading)
        return waiting + sum(variable.held.nbytes for variable in self.variables.values())

    def keep_pairs(self, memory_limit: int) -> None:
        for variable in self.variables.values():
            variable.pairs = PairSample(memory_limit // BYTES_A_PAIR // len(self.variables))

    def lay_out(self, reading: Reading) -> bool:
        """Learn from a batch's shapes, and say whether its groups and weights are plain."""
        for name in ("target", "groups", "weights"):
            is_given = getattr(reading, name) is not None
            if self._given.setdefault(name, is_given) != is_given:
                raise ValueError(f"Only some steps returned {name!r}. Return it from all, or none.")
        self.has_targets = self._given["target"]
        plain = True
        shape = reading.shape
        if reading.lead_axis is not None:
            self.lead_axes = reading.lead_axis, len(shape)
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

    def skip(self) -> None:
        """Note a batch that the step left out."""
        if self._undecided:
            self._undecided.append(None)
        else:
            self._sampling.advance(0)

    def settle(self) -> None:
        """Take in the waiting batches, or refuse them if they can still be read in two ways."""
        waiting = self._undecided
        self._undecided = []
        for reading in waiting:
            if reading is None:
                self._sampling.advance(0)
            else:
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
        """A batch's predictions through each channel's map."""
        self.lay_out(reading)
        labels = self._labels(reading)
        result = np.empty_like(reading.preds)
        for place, channel in enumerate(self.channels):
            fitted = maps[channel]
            values = reading.preds[place]
            apply = fitted.mapped if isinstance(fitted, LeadMap) else fitted
            result[place] = apply(values, labels)
        return result

    def _labels(self, reading: Reading) -> NDArray | None:
        """A batch's groups, with as many axes as one channel has."""
        if reading.groups is None:
            return None
        return compact(self._axes["groups"].spread(reading.groups, reading.shape))

    def _codes(self, reading: Reading) -> NDArray | None:
        """This process's number for each value's group, or for its lead and group."""
        labels = self._labels(reading)
        axis = reading.lead_axis
        if labels is None and axis is None:
            self.numbers.setdefault(None, 0)
            return None
        n_leads = 0 if axis is None else reading.shape[axis]
        given = np.zeros((1,) * len(reading.shape)) if labels is None else labels
        last = self._last
        if last is None or last.n_leads != n_leads or not np.array_equal(last.labels, given):
            names, places = encode(given)
            assert places is not None
            names = [None] if labels is None else names
            if axis is not None:
                leads = along_axis(np.arange(n_leads), axis, given.ndim)
                places = leads * len(names) + places
                names = list(itertools.product(range(n_leads), names))
            numbers = [self.numbers.setdefault(name, len(self.numbers)) for name in names]
            last = self._last = _Numbered(given, n_leads, np.array(numbers, np.int32)[places])
        return last.numbers

    def _take_in(self, reading: Reading) -> None:
        """Keep a batch whose groups and weights are plain, one channel at a time."""
        # The samples come first, also in a rollout that has its leads there.
        leads_first = reading.lead_axis == 0 and len(reading.shape) > 1
        shape = reading.shape
        codes = self._codes(reading)
        weights = None
        positions = None
        if reading.weights is not None:
            weights = compact(self._axes["weights"].spread(reading.weights, shape))
        samples_first = (shape[1], shape[0], *shape[2:]) if leads_first else shape
        rows = self._sampling.advance(samples_first[0])
        if self.ordered and self._processes.size > 1:
            positions = self._sampling.positions(samples_first)

        for place, variable in enumerate(self.variables.values()):
            target = None if reading.target is None else reading.target[place]
            batch = HeldBatch(reading.preds[place], target, codes, weights)
            if leads_first:
                batch = batch.map_columns(lambda column: column.swapaxes(0, 1))
            batch = batch._replace(positions=positions)
            batch = batch.map_columns(lambda column: np.ascontiguousarray(column[:rows]))
            present = np.isfinite(batch.preds)
            variable.count_faults(batch, present.all())
            if reading.weights is not None and batch.weights is not None:
                check_weights(reading.weights, batch.weights, present)
            if variable.infinite:  # the epoch has no score, and nothing more need be kept
                variable.held = Held()
            elif present.size:
                variable.note_groups(batch.codes, present, self._n_groups)
                variable.held.add(batch)
                if variable.pairs is not None:
                    places = self._sampling.positions(samples_first[:1])[:rows]
                    variable.pairs.add(batch, places, self._n_groups)
