"""One channel's epoch: held value by value, or past the memory limit as digests."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.curves import Curves
from dicali.core.inputs.arrays import chunks
from dicali.core.samples import digest
from dicali.core.samples.dependence import effective_sizes
from dicali.core.samples.grouped_values import Columns, GroupedValues
from dicali.core.samples.pool import Pool
from dicali.core.samples.processes import Processes
from dicali.core.samples.repeats import WeightSummary
from dicali.support.threads import in_parallel

#: Batches with fewer values than the first are joined, once there are as many as the second.
_SMALL_BATCH = 2048
_JOINED = 1 << 16
#: Values are summarised at least this many at a time.
_LOT = 1 << 20
#: A digest has as many bins as its share of the memory allows, within these.
MIN_BINS = 256
MAX_BINS = 4096
#: There are digests of the predictions with a target and without, and of the targets.
_PAIRED, _UNPAIRED, _TARGETS = range(3)
_BYTES_A_BIN = 3 * 6 * 8


class HeldBatch(NamedTuple):
    """Predictions, and arrays that broadcast against them."""

    preds: NDArray
    target: NDArray | None = None
    #: Each value's group number in this process.
    codes: NDArray | None = None
    weights: NDArray | None = None
    #: Each value's place in the data set, where several processes must restore the order.
    positions: NDArray | None = None

    def map_columns(self, function: Callable[[NDArray], NDArray]) -> "HeldBatch":
        return HeldBatch(*(None if column is None else function(column) for column in self))  # type: ignore[arg-type]

    def columns(self, rows: NDArray | None = None) -> Columns:
        """The predictions. ``rows`` renumbers their groups."""
        codes = self.codes if rows is None or self.codes is None else rows[self.codes]
        return Columns(self.preds, codes, self.weights)

    def paired(self, rows: NDArray | None = None) -> Columns:
        """The predictions that have a target, with that as their companion."""
        if self.target is None:
            return Columns(self.preds[:0].ravel(), companions=np.empty(0, np.float32))
        lacking = np.isnan(self.target)
        where = ~lacking if lacking.any() else None
        return self.columns(rows)._replace(companions=self.target, where=where)

    def has_unpaired(self) -> bool:
        return self.target is None or bool((np.isnan(self.target) & ~np.isnan(self.preds)).any())

    def unpaired(self) -> Columns:
        return self.columns()._replace(where=None if self.target is None else np.isnan(self.target))


@dataclass
class EpochPools:
    """An epoch's groups over all processes, in one agreed order."""

    preds: Pool
    #: The predictions that have a target, with those as their companions, and the sorted targets.
    paired: Pool
    target: Pool
    #: How many independent values each group is worth, if that was asked for.
    effective_sizes: NDArray | None


class Held:
    """Every value of an epoch."""

    def __init__(self) -> None:
        self.nbytes = 0
        self._shapes: set[tuple[int, ...]] = set()
        self._batches: list[HeldBatch] = []
        self._small: list[HeldBatch] = []
        self._waiting = 0

    def add(self, batch: HeldBatch) -> None:
        """Keep a batch. Small ones are joined, since each array has a cost of its own."""
        shape = batch.preds.shape
        self._shapes.add(shape[1:])
        self.nbytes += sum(column.nbytes for column in batch if column is not None)
        # Once sorted, each value needs its own weight and a running sum.
        self.nbytes += 0 if batch.weights is None else 16 * batch.preds.size
        if batch.preds.size >= _SMALL_BATCH:
            self.batches().append(batch)
            return
        self._small.append(batch.map_columns(lambda column: np.broadcast_to(column, shape).ravel()))
        self._waiting += batch.preds.size
        if self._waiting >= _JOINED:
            self.batches()

    def batches(self) -> list[HeldBatch]:
        if self._small:
            columns = zip(*self._small, strict=True)
            joined = (None if parts[0] is None else np.concatenate(parts) for parts in columns)
            self._batches.append(HeldBatch(*joined))  # type: ignore[arg-type]
            self._small = []
            self._waiting = 0
        return self._batches

    def pools(
        self, rows: NDArray, n_groups: int, processes: Processes, ordered: bool
    ) -> EpochPools:
        """Sort the groups, whose numbers here ``rows`` turns into those that all processes share.

        All processes must call this. The targets are not kept.
        """
        batches = self.batches()
        sizes = None
        if ordered:
            series = [batch.columns(rows)._replace(companions=batch.positions) for batch in batches]
            sizes = effective_sizes(GroupedValues.gather(series, n_groups), processes)
        some_unpaired = any(batch.has_unpaired() for batch in batches)
        pairs = GroupedValues.gather([batch.paired(rows) for batch in batches], n_groups)
        batches[:] = [batch._replace(target=None, positions=None) for batch in batches]
        if pairs.companions is None:
            pairs = replace(pairs, companions=pairs.values)
        target = Pool(pairs.sort().of_companions().sort(), processes)
        preds = paired = Pool(pairs, processes)
        if any(processes.gather(some_unpaired)):
            every = GroupedValues.gather([batch.columns(rows) for batch in batches], n_groups)
            preds = Pool(every.sort(), processes)
        return EpochPools(preds, paired, target, sizes)

    def mapped(self, curves: Curves, rows: NDArray) -> NDArray:
        """The mapped predictions, joined along the first axis, or flat if the others differ."""
        batches = self.batches()
        kind = np.result_type(np.float32, *{batch.preds.dtype for batch in batches})
        result = np.empty(sum(batch.preds.size for batch in batches), kind)
        start = 0
        for batch in batches:
            codes = rows[:1] if batch.codes is None else rows[batch.codes]
            result[start : start + batch.preds.size] = curves(batch.preds, codes).ravel()
            start += batch.preds.size
        alike = len(self._shapes) == 1 and result.size
        return result.reshape(-1, *next(iter(self._shapes))) if alike else result


def digest_bins(memory: int, n_groups: int) -> int:
    return int(np.clip(memory // (n_groups * _BYTES_A_BIN), MIN_BINS, MAX_BINS))


def digest_bytes(memory: int, n_groups: int) -> int:
    """About what the digests of so many groups take, once they are full."""
    return n_groups * digest_bins(memory, n_groups) * 2 * digest.EMPTY.shape[0] * 8


class Streamed:
    """The digests of an epoch. Each is kept in pieces of a few groups, which merge on their own."""

    def __init__(self, memory: int, n_groups: int) -> None:
        self._memory = memory
        self._groups_a_piece = max((1 << 16) // digest_bins(memory, n_groups), 1)
        self._pieces: list[list[NDArray]] = []
        self._weights = WeightSummary.of(None, np.zeros(0), np.zeros(0))
        self._effective = np.zeros(0)

    def absorb(self, held: Held, n_groups: int, ordered: bool) -> None:
        """Add all that is held to the digests."""
        bins = digest_bins(self._memory, n_groups)
        pieces = [*chunks(n_groups, self._groups_a_piece)]
        self._pieces += [[digest.EMPTY] * 3 for _ in pieces[len(self._pieces) :]]
        self._widen(n_groups)
        # Many groups leave few values of each in a lot, so it is made larger.
        lots = list(_in_lots(held.batches(), max(_LOT, 4 * n_groups * bins)))
        for some in chunks(len(lots), 1 if n_groups * bins > _LOT // 16 else 8):
            digested = in_parallel(partial(_digests, n_groups, pieces, bins), lots[some])
            for number, kept in enumerate(self._pieces):
                new = zip(kept, *(digests[number] for digests, _ in digested), strict=True)
                kept[:] = [digest.merge(kind, bins) for kind in new]
            summaries = [summary for _, summaries in digested for summary in summaries]
            self._weights = WeightSummary.merge([self._weights, *summaries])
        if ordered:
            for lot in lots:
                series = GroupedValues.gather([batch.columns() for batch in lot], n_groups)
                self._effective += np.where(series.counts > 0, effective_sizes(series), 0)

    def pools(
        self, rows: NDArray, n_groups: int, processes: Processes, ordered: bool
    ) -> EpochPools:
        """As for ``Held``, with the bins' means as weighted values."""
        numbers = np.full(n_groups, rows.size)  # which stands for a group that this process lacks
        numbers[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        self._widen(rows.size + 1)
        local_summary = WeightSummary(*(column[numbers] for column in self._weights))
        summary = WeightSummary.merge(processes.gather(local_summary))
        summary.warn_if_in_doubt()

        def pool(*kinds: int) -> Pool:
            tables = [digest.EMPTY, *(piece[kind] for piece in self._pieces for kind in kinds)]
            parts = [
                Columns(table[digest.X], _rows_of(table, rows), table[digest.WEIGHT])
                for table in tables
            ]
            pooled = Pool(GroupedValues.gather(parts, n_groups).sort(), processes, summary.units())
            pooled.pair_units = summary.pair_units()
            return pooled

        sizes = processes.sum(self._effective[numbers]).clip(1) if ordered else None
        preds = paired = pool(_PAIRED)
        if any(processes.gather(any(piece[_UNPAIRED].size for piece in self._pieces))):
            preds = pool(_PAIRED, _UNPAIRED)
        return EpochPools(preds, paired, pool(_TARGETS), sizes)

    def squared_errors(self, curves: Curves | None, rows: NDArray, n_groups: int) -> NDArray:
        """Each group's Σ w (curve(preds) − target)² in this process, with the weights as given."""
        totals = np.zeros(n_groups)
        for table in (piece[_PAIRED] for piece in self._pieces):
            codes = _rows_of(table, rows)
            function = np.copy if curves is None else partial(curves, codes=codes)
            totals += np.bincount(codes, digest.squared_errors(table, function), n_groups)
        return totals

    def _widen(self, n_groups: int) -> None:
        none = np.zeros(max(n_groups - self._effective.size, 0))
        added = WeightSummary.of(None, none, none)
        self._weights = WeightSummary(*np.hstack([np.array(self._weights), np.array(added)]))
        self._effective = np.append(self._effective, none)


def _rows_of(table: NDArray, rows: NDArray) -> NDArray:
    return rows[table[digest.GROUP].astype(np.int64)]


def _in_lots(batches: list[HeldBatch], size: int) -> Iterator[list[HeldBatch]]:
    """The batches in lists of about ``size`` values."""
    lot = []
    count = 0
    for batch in batches:
        lot.append(batch)
        count += batch.preds.size
        if count >= 0.9 * size:
            yield lot
            lot = []
            count = 0
    if lot:
        yield lot


def _digests(
    n_groups: int, pieces: list[slice], bins: int, lot: list[HeldBatch]
) -> tuple[list[list[NDArray]], list[WeightSummary]]:
    """The three digests of each piece, and what the weights of the lot's predictions are like."""
    paired = GroupedValues.gather([batch.paired() for batch in lot], n_groups).sort()
    lacking = [batch.unpaired() for batch in lot]
    lacking = [columns for columns in lacking if columns.where is None or columns.where.any()]
    unpaired = GroupedValues.gather(lacking, n_groups).sort()
    summaries = [
        WeightSummary.of(groups.weights, groups.starts, groups.stops)
        for groups in (paired, unpaired)
    ]
    targets = paired.of_companions().sort()
    kinds = [paired, unpaired, targets]
    digests = [
        [digest.digest(kind.take(piece), bins, piece.start) for kind in kinds] for piece in pieces
    ]
    return digests, summaries
