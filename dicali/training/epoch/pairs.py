"""A validation epoch's labelled pairs, or past a budget a fixed sample of whole stretches.

Each stretch of the data set has a fixed priority, and the first by priority are kept. So the
sample is the same in every epoch, at any batch size, and with any number of processes.
"""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.processes import Processes
from dicali.forecast.folds import PairTable
from dicali.support.warning import warn
from dicali.training.epoch.pooling import HeldBatch

#: So many successive samples are kept or dropped together.
STRETCH = 8
#: Tuning needs about so much memory for each pair.
BYTES_A_PAIR = 100
#: Whatever the budget, there is room for so many pairs, pairs in each group, and stretches.
_MIN_PAIRS, _MIN_IN_GROUP, _MIN_STRETCHES = 100_000, 32, 4


class PairSample:
    def __init__(self, budget: int) -> None:
        self._budget = max(budget, _MIN_PAIRS)
        #: For each batch, its pairs and each one's place in the data set.
        self._batches: list[tuple[PairTable, NDArray]] = []
        #: How many pairs each kept stretch has, by priority, and the last that may be kept.
        self._counts: Counter[float] = Counter()
        self._last, self._held, self._room = np.inf, 0, self._budget

    def add(self, batch: HeldBatch, places: NDArray, n_groups: int) -> None:
        """``places`` has the place of each of the batch's rows."""
        assert batch.target is not None
        shape, priorities = batch.preds.shape, _priorities(places)
        by_row = -1, *[1] * (len(shape) - 1)
        kept = ~np.isnan(batch.preds + batch.target) & (priorities <= self._last).reshape(by_row)
        if batch.weights is not None:
            kept &= batch.weights > 0
        for priority, count in zip(priorities, kept.reshape(len(places), -1).sum(1), strict=True):
            self._counts[priority] += count
        codes = np.zeros(1, np.int32) if batch.codes is None else batch.codes
        columns = batch._replace(codes=codes, positions=places.reshape(by_row))
        flat = columns.each(lambda column: np.broadcast_to(column, shape)[kept])
        self._batches.append((PairTable(*flat[:4]), flat[4]))  # type: ignore[arg-type]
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
        own = [(pairs._replace(codes=rows[pairs.codes]), places) for pairs, places in self._batches]
        every, self._batches = [batch for held in processes.gather(own) for batch in held], []
        if not every:
            return None
        tables, places = zip(*every, strict=True)
        columns = (
            None if each[0] is None else np.concatenate(each) for each in zip(*tables, strict=True)
        )
        pairs = PairTable(*columns)  # type: ignore[arg-type]
        if self._last < np.inf and len(self._counts) < 2 * _MIN_STRETCHES:
            warn(
                f"memory_limit has room to tune on only {len(self._counts) * STRETCH} samples, "
                "whose weather may be taken for the model's bias. Raise memory_limit."
            )
        return (
            pairs
            if processes.size == 1
            else pairs.take(np.concatenate(places).argsort(kind="stable"))
        )

    def _prune(self, counts: Counter[float], budget: int) -> None:
        order = sorted(each for each in +counts if each <= self._last)
        fitting = int(np.cumsum([counts[each] for each in order]).searchsorted(budget, "right"))
        kept, dropped = np.split(order, [max(fitting, _MIN_STRETCHES)])
        if dropped.size:
            self._last = np.nextafter(dropped[0], 0)
        self._counts = Counter({each: counts[each] for each in kept})
        if self._last < np.inf:
            masks = [_priorities(places) <= self._last for _, places in self._batches]
            batches = zip(self._batches, masks, strict=True)
            self._batches = [
                (pairs.take(k), places[k]) for (pairs, places), k in batches if k.any()
            ]
        self._held = self._room = sum(places.size for _, places in self._batches)


def _priorities(places: NDArray) -> NDArray:
    """From 0 to 1. Multiples of the golden ratio spread any share of the stretches evenly."""
    return (places // STRETCH + 1) * 0.6180339887498949 % 1
