"""Statistics of groups of values that may be spread over several processes.

Calibration needs only counts, two moments and some order statistics. Each is found exactly
while the values stay where they are, so one process and many run the same algorithm.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.arrays import chunks
from dicali.core.samples.ranks import ONE_PROCESS, Ranks

_SIGN = np.uint64(1 << 63)
#: About the most counts that one round of a distributed selection should send.
_COUNTS_PER_ROUND = 32_768


class Pool:
    """Finite values by group. Every rank lists the same groups, in the same order.

    Args:
        parts: This rank's values of each group.
        ranks: The processes that hold the rest.
        positions: Each value's place in the order of the whole data set, rising within a part.
            Only ``block_sums`` needs them, and only with several ranks.
    """

    def __init__(
        self,
        parts: Sequence[NDArray],
        ranks: Ranks = ONE_PROCESS,
        positions: Sequence[NDArray] | None = None,
    ) -> None:
        self.parts, self.ranks, self.positions = parts, ranks, positions
        self.counts: list[int] = ranks.sum(np.array([part.size for part in parts])).tolist()

    @cached_property
    def sorted(self) -> list[NDArray]:
        return [np.sort(part) for part in self.parts]

    def select(self, wanted: Sequence[NDArray]) -> list[NDArray]:
        """Each group's order statistics at its ``wanted`` ranks, counted from 0."""
        if self.ranks.size == 1:
            return [v[i].astype(np.float64) for v, i in zip(self.sorted, wanted, strict=True)]

        # Radix selection: fix the answer's bits from the top, by counting the keys below it.
        keys = [_to_keys(values) for values in self.sorted]
        cuts = np.cumsum([len(ranks) for ranks in wanted])[:-1]
        goal = np.concatenate(wanted)[:, None]
        bits = next(b for b in (8, 4, 2, 1) if b == 1 or goal.size << b <= _COUNTS_PER_ROUND)
        digits = np.arange(1, 1 << bits, dtype=np.uint64)
        found = np.zeros(goal.size, dtype=np.uint64)
        for shift in np.arange(64 - bits, -1, -bits).astype(np.uint64):
            trials = np.split(found[:, None] + (digits << shift), cuts)
            below = np.concatenate([k.searchsorted(t) for k, t in zip(keys, trials, strict=True)])
            found += (self.ranks.sum(below) <= goal).sum(axis=1).astype(np.uint64) << shift
        return np.split(_from_keys(found), cuts)

    def windows(self, spans: Sequence[tuple[int, int]]) -> list[NDArray]:
        """Each group's sorted values from rank ``start`` up to ``stop``.

        Every process asks for its own spans, and receives only those values.
        """
        if self.ranks.size == 1:
            return [values[a:b] for values, (a, b) in zip(self.sorted, spans, strict=True)]
        asked = np.array(self.ranks.gather(list(spans))).transpose(1, 0, 2) - [0, 1]
        ends = self.select(
            [a.ravel().clip(0, n - 1) for a, n in zip(asked, self.counts, strict=True)]
        )
        windows = []
        for local, end, (start, stop) in zip(self.sorted, ends, spans, strict=True):
            # Only values strictly between a span's ends travel; ties with an end are counted.
            values, low, high = local.astype(np.float64), end[::2], end[1::2]
            after, before = values.searchsorted(low, "right"), values.searchsorted(high)
            inner = self.ranks.exchange([values[a:b] for a, b in zip(after, before, strict=True)])
            me = self.ranks.rank
            tied = min(self.ranks.sum(after)[me], stop) - start
            window = np.full(stop - start, high[me])
            window[:tied] = low[me]
            window[tied : tied + inner.size] = np.sort(inner)
            windows.append(window)
        return windows

    @cached_property
    def moments(self) -> tuple[NDArray, NDArray]:
        """Each group's mean and standard deviation, safe from overflow and underflow."""
        extremes = self.select([np.array([0, count - 1]) for count in self.counts])
        scale = np.ldexp(0.5, np.frexp(np.abs(extremes).max(axis=1))[1].clip(-1000, None))

        def average(centres: NDArray, squared: bool) -> NDArray:
            totals = np.zeros(len(self.parts))
            for group, values in enumerate(self.sorted):
                for part in chunks(values.size):
                    scaled = np.multiply(values[part], 1 / scale[group], dtype=np.float64)
                    scaled -= centres[group]
                    totals[group] += (np.square(scaled, out=scaled) if squared else scaled).sum()
            return self.ranks.sum(totals) / self.counts

        mean = average(np.zeros_like(scale), squared=False)
        return mean * scale, np.sqrt(average(mean, squared=True)) * scale

    def block_sums(self, blocks: int) -> list[NDArray]:
        """Each group's standardised values in their order, summed over equal blocks."""
        starts = [np.arange(min(n, blocks)) * n // min(n, blocks) for n in self.counts]
        if self.positions is not None and self.ranks.size > 1:
            edges = Pool(self.positions, self.ranks).select(starts)
            starts = [p.searchsorted(edge) for p, edge in zip(self.positions, edges, strict=True)]
        sums = []
        for values, start, mean, std in zip(self.parts, starts, *self.moments, strict=True):
            standard = (values.astype(np.float64) - mean) / (std or 1.0)
            running = np.concatenate([[0.0], np.cumsum(standard, out=standard)])
            sums.append(np.diff(running[np.append(start, values.size)]))
        cuts = np.cumsum([len(start) for start in starts])[:-1]
        return np.split(self.ranks.sum(np.concatenate(sums)), cuts)


def _to_keys(values: NDArray) -> NDArray:
    """Unsigned integers in the same order as the floats. Adding 0 turns −0 into 0."""
    bits = (values.astype(np.float64) + 0.0).view(np.uint64)
    return np.where(bits & _SIGN, ~bits, bits | _SIGN)


def _from_keys(keys: NDArray) -> NDArray:
    return np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(np.float64)
