"""A validation epoch's labelled pairs, or past a budget a fixed sample of whole stretches.

Each stretch of the data set has a fixed priority, and the first by priority are kept. So the
sample is the same in every epoch, at any batch size, and with any number of processes.
"""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.processes import Processes
from dicali.support.axes import along_axis
from dicali.support.warning import warn
from dicali.training.epoch.pooling import HeldBatch
from dicali.tuning.folds import PairTable

#: So many successive samples are kept or dropped together.
STRETCH = 8
#: Tuning needs about so much memory for each pair.
BYTES_A_PAIR = 100
#: Whatever the budget, there is room for so many pairs, pairs in each group, and stretches.
_MIN_PAIRS = 100_000
_MIN_IN_GROUP = 32
_MIN_STRETCHES = 4
_GOLDEN = (5**0.5 - 1) / 2


class PairSample:
    """Holds about ``budget`` pairs at most."""

    def __init__(self, budget: int) -> None:
        self._budget = max(budget, _MIN_PAIRS)
        #: For each batch, its pairs and each one's place in the data set.
        self._batches: list[tuple[PairTable, NDArray]] = []
        #: How many pairs each kept stretch has, by priority, and the last that may be kept.
        self._counts: Counter[float] = Counter()
        self._last = np.inf
        self._held = 0
        self._room = self._budget

    def add(self, batch: HeldBatch, places: NDArray, n_groups: int) -> None:
        """``places`` has the place of each of the batch's rows."""
        assert batch.target is not None
        shape = batch.preds.shape
        priorities = _priorities(places)
        is_sampled = along_axis(priorities <= self._last, 0, len(shape))
        kept = ~np.isnan(batch.preds + batch.target) & is_sampled
        if batch.weights is not None:
            kept &= batch.weights > 0
        for priority, count in zip(priorities, kept.reshape(len(places), -1).sum(1), strict=True):
            self._counts[priority] += count
        codes = np.zeros(1, np.int32) if batch.codes is None else batch.codes
        columns = batch._replace(codes=codes, positions=along_axis(places, 0, len(shape)))
        flat = columns.map_columns(lambda column: np.broadcast_to(column, shape)[kept])
        assert flat.target is not None and flat.codes is not None and flat.positions is not None
        pairs = PairTable(flat.preds, flat.target, flat.codes, flat.weights)
        self._batches.append((pairs, flat.positions))
        self._held += flat.preds.size
        self._budget = max(self._budget, _MIN_IN_GROUP * n_groups)
        if self._held > 1.5 * max(self._budget, self._room):
            self._prune(self._counts, self._budget)

    def gather(self, rows: NDArray, processes: Processes) -> PairTable | None:
        """All processes' pairs, in the data set's order. ``rows`` renumbers their groups."""
        counts, lasts, budgets = zip(
            *processes.gather((self._counts, self._last, self._budget)), strict=True
        )
        self._last = min(lasts)
        self._prune(sum(counts, Counter()), max(budgets))
        local_batches = [
            (pairs._replace(codes=rows[pairs.codes]), places) for pairs, places in self._batches
        ]
        every = [batch for held in processes.gather(local_batches) for batch in held]
        self._batches = []
        if not every:
            return None
        tables, places = zip(*every, strict=True)
        columns = (
            None if parts[0] is None else np.concatenate(parts)
            for parts in zip(*tables, strict=True)
        )
        pairs = PairTable(*columns)  # type: ignore[arg-type]
        if self._last < np.inf and len(self._counts) < 2 * _MIN_STRETCHES:
            warn(
                f"memory_limit has room to tune on only {len(self._counts) * STRETCH} samples, "
                "whose weather may be taken for the model's bias. Raise memory_limit."
            )
        if processes.size == 1:
            return pairs
        return pairs.take(np.concatenate(places).argsort(kind="stable"))

    def _prune(self, counts: Counter[float], budget: int) -> None:
        """Keep the first stretches by priority, as far as their ``counts`` fit in the budget."""
        order = sorted(key for key, count in counts.items() if count and key <= self._last)
        totals = np.cumsum([counts[stretch] for stretch in order])
        n_kept = max(int(totals.searchsorted(budget, "right")), _MIN_STRETCHES)
        if n_kept < len(order):
            self._last = np.nextafter(order[n_kept], 0)
        self._counts = Counter({stretch: counts[stretch] for stretch in order[:n_kept]})
        if self._last < np.inf:
            batches = self._batches
            self._batches = []
            for pairs, places in batches:
                is_kept = _priorities(places) <= self._last
                if is_kept.any():
                    self._batches.append((pairs.take(is_kept), places[is_kept]))
        self._held = self._room = sum(places.size for _, places in self._batches)


def _priorities(places: NDArray) -> NDArray:
    """From 0 to 1. Multiples of the golden ratio spread any share of the stretches evenly."""
    return (places // STRETCH + 1) * _GOLDEN % 1
