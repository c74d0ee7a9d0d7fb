"""Knots: the few distinct values, each with a mass, that stand in for a whole group."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import LEVELS, spread_ranks
from dicali.core.samples.sample import WITHIN_RANK

#: A map passes through every value of a group of up to this many.
EXACT_UP_TO = 2048
#: A larger group's map has this many knots, and no descent has more.
KNOTS = 400


@dataclass(frozen=True)
class Knots:
    """Rising values of a group, its least and greatest among them, and its exact moments."""

    x: NDArray
    #: The ranks that each knot takes up: the group's weight below it, and up to and including it.
    below: NDArray
    through: NDArray
    size: int
    mean: float
    std: float

    @property
    def mass(self) -> NDArray:
        """The weight that each knot stands for: its own, and half of the gap on each side."""
        half_gaps = (self.below[1:] - self.through[:-1]) / 2
        mass = np.subtract(self.through, self.below, dtype=np.float64)
        mass[1:] += half_gaps
        mass[:-1] += half_gaps
        return mass

    @property
    def levels(self) -> NDArray:
        """Each knot's level, at the middle of its ranks."""
        return (self.below + self.through) / (2 * self.size)

    def level_positions(self) -> NDArray:
        """Where each of ``LEVELS`` falls among the knots, as ``np.quantile`` would place it."""
        margin = np.minimum(self.through - self.below, 1) / 2
        ranks = np.empty(2 * self.x.size)
        ranks[::2], ranks[1::2] = self.below + margin, self.through - margin
        wanted = ranks[0] + LEVELS * (ranks[-1] - ranks[0])
        return np.interp(wanted, ranks, np.arange(ranks.size) >> 1)

    def quantiles(self) -> NDArray:
        """The group's quantiles at ``LEVELS``."""
        return np.interp(self.level_positions(), np.arange(self.x.size), self.x)

    def thinned(self, count: int = KNOTS) -> tuple["Knots", NDArray]:
        """At most ``count`` of the knots, closest in the tails, and which they are."""
        if self.size <= count:
            return self, np.arange(self.x.size)
        kept = self.through[:-1].searchsorted(spread_ranks(self.size, count) + WITHIN_RANK, "right")
        kept[0], kept[-1] = 0, self.x.size - 1
        kept = _distinct(kept)
        fewer = replace(self, x=self.x[kept], below=self.below[kept], through=self.through[kept])
        return fewer, kept


def knots_of(pool: Pool, exact_up_to: int = EXACT_UP_TO) -> list[Knots]:
    """Each group's knots, the same in every process."""
    large = [count > exact_up_to for count in pool.counts]
    held = [s.values for s in pool.samples]
    points = pool.union(
        [v[[0, -1]] if big and v.size else v for v, big in zip(held, large, strict=True)]
    )
    if any(large):
        sizes = zip(pool.sizes, large, strict=True)
        chosen = pool.select([spread_ranks(size * big, KNOTS) for size, big in sizes])
        for group in np.flatnonzero(large):
            chosen[group][[0, -1]] = points[group][[0, -1]]
            points[group] = chosen[group]
    points = [_distinct(x) for x in points]
    pairs = zip(pool.samples, points, strict=True)
    spans = pool.sum([np.array([s.weight_below(x), s.weight_through(x)]) for s, x in pairs])
    return [
        Knots(x.astype(np.float64), below, through, size, *moments)
        for x, (below, through), size, moments in zip(
            points, spans, pool.sizes, pool.moments(), strict=True
        )
    ]


def _distinct(ordered: NDArray) -> NDArray:
    new = np.ones(ordered.size, dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=new[1:])
    return ordered[new]
