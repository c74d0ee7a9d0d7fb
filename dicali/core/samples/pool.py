"""Statistics of groups of values that may be spread over several processes.

Calibration needs only sizes, two moments and some order statistics. Each is found exactly
while the values stay where they are, so one process and many run the same algorithm.
"""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.quantiles import neighbours
from dicali.core.samples.ranks import ONE_PROCESS, Ranks
from dicali.core.samples.repeats import as_repeats
from dicali.core.samples.sample import WITHIN_RANK, Sample
from dicali.support.threads import MAX_THREADS, in_parallel

_SIGN = np.uint64(1 << 63)
#: About the most counts that one round of a distributed selection should send.
_COUNTS_PER_ROUND = 32_768


class Pool:
    """Finite values by group. Every process lists the same groups, and makes the same calls.

    Attributes:
        samples: This process's share of each group, with its weights as numbers of repeats.
        weights: Each group's total weight, as it was given.
        units: How much of that weight makes one repeat.
        counts: How many values each group has.
        sizes: How many ranks each group has, which is its count where there are no weights.
    """

    def __init__(
        self, samples: Sequence[Sample], ranks: Ranks = ONE_PROCESS, binned: NDArray | None = None
    ) -> None:
        """If the samples are bins, ``binned`` has the size that each group's weights stand for,
        or NaN where they are repeats already."""
        self.samples, self.ranks, self._binned = list(samples), ranks, binned is not None
        local = [(s.weight, s.values.size, s.weights is not None) for s in samples]
        self.weights, counts, weighted = ranks.sum(np.array(local, np.float64).reshape(-1, 3)).T
        self.counts: list[int] = counts.astype(np.int64).tolist()
        self.sizes, self.weighted = self.counts, bool(weighted.any())
        self.units = np.ones(len(samples))
        if self.weighted:
            given = [np.ones(s.values.size) if s.weights is None else s.weights for s in samples]
            if binned is None:
                repeats = as_repeats(given, ranks)
            else:
                groups = zip(given, binned, self.weights, strict=True)
                repeats = [w * (n / total) if n > 0 < total else w for w, n, total in groups]
            pairs = zip(samples, repeats, strict=True)
            self.samples = [s if w is s.weights else Sample(s.values, w) for s, w in pairs]
            totals = ranks.sum(np.array([sample.weight for sample in self.samples]))
            self.units = self.weights / np.where(totals > 0, totals, 1)
            self.sizes = np.rint(totals).astype(np.int64).tolist()

    @classmethod
    def of(
        cls,
        values: Sequence[NDArray],
        weights: Sequence[NDArray] | None = None,
        ranks: Ranks = ONE_PROCESS,
    ) -> "Pool":
        """Sort each group's values. Those of no weight are left out."""
        threads = MAX_THREADS if sum(part.size for part in values) > 20_000 * len(values) else 1
        if weights is None:
            return cls(in_parallel(Sample.of, values, at_most=threads), ranks)
        kept = [(v[w > 0], w[w > 0]) for v, w in zip(values, weights, strict=True)]
        return cls(in_parallel(lambda pair: Sample.of(*pair), kept, at_most=threads), ranks)

    def between(self, limits: Sequence[tuple[float, float]]) -> "Pool":
        """Each group's values that lie strictly between its two limits."""
        pairs = zip(self.samples, limits, strict=True)
        binned = np.full(len(limits), np.nan) if self._binned else None
        return Pool([sample.between(*ends) for sample, ends in pairs], self.ranks, binned)

    def only(self, groups: Sequence[int]) -> "Pool":
        kept = copy.copy(self)
        kept.weights, kept.units = self.weights[list(groups)], self.units[list(groups)]
        kept.samples = [self.samples[group] for group in groups]
        kept.counts, kept.sizes = ([each[g] for g in groups] for each in (self.counts, self.sizes))
        return kept

    def mapped(self, functions: Sequence[Callable[[NDArray], NDArray]]) -> "Pool":
        """Each group's values through a function that keeps their order."""
        result, pairs = copy.copy(self), zip(self.samples, functions, strict=True)
        result.samples = [sample.mapped(function) for sample, function in pairs]
        return result

    def sum(self, local: Sequence[NDArray]) -> list[NDArray]:
        """Each group's array, summed over the processes."""
        if self.ranks.size == 1:
            return list(local)
        total = self.ranks.sum(np.concatenate(local, axis=None, dtype=np.float64))
        each = np.split(total, np.cumsum([array.size for array in local])[:-1])
        return [flat.reshape(array.shape) for flat, array in zip(each, local, strict=True)]

    def union(self, local: Sequence[NDArray]) -> list[NDArray]:
        """Each group's few sorted values, from all the processes."""
        if self.ranks.size == 1:
            return list(local)
        return [np.sort(np.concatenate(each)) for each in zip(*self.ranks.gather(local))]  # noqa: B905

    def moments(self) -> list[tuple[float, float]]:
        """Each group's mean and standard deviation."""
        local = [(sample.weight, *sample.moments()) for sample in self.samples]
        if self.ranks.size == 1:
            return [(mean, std) for _, mean, std in local]
        by_group = np.array(self.ranks.gather(local)).swapaxes(0, 1)
        return [overall_moments(rows[:, 1:], rows[:, 0]) for rows in by_group]

    def select(self, wanted: Sequence[NDArray]) -> list[NDArray]:
        """Each group's order statistics at its ``wanted`` ranks, counted from 0."""
        if self.ranks.size == 1:
            pairs = zip(self.samples, wanted, strict=True)
            return [sample.select(ranks).astype(np.float64) for sample, ranks in pairs]
        return self._covering([ranks + WITHIN_RANK for ranks in wanted])

    def quantiles(self, levels: NDArray) -> NDArray:
        """``np.quantile`` of each group: (groups, levels)."""
        ranks, shares = zip(*(neighbours(levels, size) for size in self.sizes), strict=True)
        lower, upper = np.hsplit(np.array(self.select([pair.ravel() for pair in ranks])), 2)
        return lower + np.array(shares) * (upper - lower)

    def stretches(self) -> list[Sample]:
        """This process's equal stretch of each group's sorted values, by weight.

        Only values strictly between a stretch's ends travel; those at an end are weighed.
        """
        if self.ranks.size == 1:
            return self.samples
        me, found = self.ranks.rank, []
        marks = [np.linspace(0, size, self.ranks.size + 1) for size in self.sizes]
        cuts = self._covering([mark[1:-1] for mark in marks])
        for sample, mark, cut in zip(self.samples, marks, cuts, strict=True):
            ends = np.concatenate([[-np.inf], cut, [np.inf]])
            inner = [sample.between(*ends[rank : rank + 2]) for rank in range(self.ranks.size)]
            values = self.ranks.exchange([part.values for part in inner])
            weights = np.ones(values.size)
            if self.weighted:
                weights = self.ranks.exchange([np.asarray(part.weights) for part in inner])
            local = np.array([sample.weight_through(ends), sample.weight_below(ends)], np.float64)
            through, below = self.ranks.sum(local).clip(mark[me], mark[me + 1])
            first = through[me] - mark[me]
            last = mark[me + 1] - max(below[me + 1], through[me])
            values = np.append(values, ends[me : me + 2])
            weights = np.append(weights, [first, last])
            kept = np.isfinite(values) & (weights > 0)
            found.append(Sample.of(values[kept], weights[kept]))
        return found

    def _covering(self, positions: Sequence[NDArray]) -> list[NDArray]:
        """The values that cover these points of each group's running weight.

        This is radix selection: it fixes an answer's bits from the top, by weighing the values
        below it.
        """
        keys = [_to_keys(sample.values) for sample in self.samples]
        cuts = np.cumsum([len(each) for each in positions])[:-1]
        goal = np.concatenate(positions)[:, None]
        bits = next(b for b in (8, 4, 2, 1) if b == 1 or goal.size << b <= _COUNTS_PER_ROUND)
        digits = np.arange(1, 1 << bits, dtype=np.uint64)
        found = np.zeros(goal.size, dtype=np.uint64)
        for shift in np.arange(64 - bits, -1, -bits).astype(np.uint64) if goal.size else ():
            trials = np.split(found[:, None] + (digits << shift), cuts)
            each = zip(self.samples, keys, trials, strict=True)
            below = np.concatenate([s.weight_before(k.searchsorted(t)) for s, k, t in each])
            found += (self.ranks.sum(below) <= goal).sum(axis=1).astype(np.uint64) << shift
        return np.split(_from_keys(found), cuts)


def overall_moments(
    moments: Sequence[tuple[float, float]], weights: NDArray
) -> tuple[float, float]:
    """The mean and standard deviation of several samples together, from each one's own."""
    (means, stds), shares = np.transpose(moments), weights / (weights.sum() or 1)
    centre = means[weights.argmax()]  # so that equal means give exactly that mean
    mean = float(centre + shares @ (means - centre))
    return mean, math.hypot(*(np.sqrt(shares) * np.hypot(stds, means - mean)))


def _to_keys(values: NDArray) -> NDArray:
    """Unsigned integers in the same order as the floats. Adding 0 turns −0 into 0."""
    bits = (values.astype(np.float64) + 0.0).view(np.uint64)
    return np.where(bits & _SIGN, ~bits, bits | _SIGN)


def _from_keys(keys: NDArray) -> NDArray:
    return np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(np.float64)
