"""Knots: the few distinct values, each with a mass, that stand in for a whole group."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import LEVELS, spread_ranks
from dicali.support.compiled import compiled


class Knots(NamedTuple):
    """Rising values of a group, its least and greatest among them, and its exact moments."""

    x: NDArray
    #: The ranks that each knot takes up: the group's weight below it, and up to and including it.
    below: NDArray
    through: NDArray
    #: The weight that each knot stands for: its own, and half of the gap on each side.
    mass: NDArray
    size: int
    mean: float
    std: float

    @property
    def levels(self) -> NDArray:
        """Each knot's level, at the middle of its ranks."""
        return (self.below + self.through) / (2 * self.size)

    def place_levels(self) -> tuple[NDArray, NDArray]:
        """For each of ``LEVELS``, the knot below it and the share of the knot above."""
        return _place_levels(self.below, self.through, LEVELS)

    def quantiles(self) -> NDArray:
        """The quantiles at ``LEVELS`` of a group that is not constant."""
        below, share = self.place_levels()
        return self.x[below] + share * (self.x[1:][below] - self.x[below])


def knots_of(pool: Pool, counts: Sequence[int]) -> list[Knots]:
    """At most ``counts`` knots for each group, closest in the tails. All processes get the same."""
    thinned = [size > count for size, count in zip(pool.sizes, counts, strict=True)]
    held = zip(pool.samples, thinned, strict=True)
    # A thinned group's two ends may have too little weight to be selected.
    points = pool.union([s.ends if thin else s.values for s, thin in held])
    if any(thinned):
        wanted = zip(pool.sizes, counts, thinned, strict=True)
        chosen = pool.select([spread_ranks(size * thin, count) for size, count, thin in wanted])
        for group in np.flatnonzero(thinned):
            chosen[group][0], chosen[group][-1] = points[group][0], points[group][-1]
            points[group] = chosen[group]
    points = [_distinct(x) for x in points]
    pairs = zip(pool.samples, points, strict=True)
    spans = pool.sum([np.array([s.weight_below(x), s.weight_through(x)], float) for s, x in pairs])
    groups = zip(points, spans, pool.sizes, pool.moments(), strict=True)
    return [
        Knots(x, below, through, _mass(below, through), size, *moments)
        for x, (below, through), size, moments in groups
    ]


def _distinct(ordered: NDArray) -> NDArray:
    repeated = ordered[1:] == ordered[:-1]
    kept = ordered[np.append(True, ~repeated)] if np.count_nonzero(repeated) else ordered
    return kept.astype(np.float64)


def _mass(below: NDArray, through: NDArray) -> NDArray:
    edges = np.concatenate([below[:1], (below[1:] + through[:-1]) / 2, through[-1:]])
    return edges[1:] - edges[:-1]


@compiled
def _place_levels(below: NDArray, through: NDArray, levels: NDArray) -> tuple[NDArray, NDArray]:
    """As in ``np.quantile``, a knot holds from the middle of its first rank to its last's."""
    knots, shares = np.empty(levels.size, np.uint64), np.empty(levels.size)
    first = min(through[0] - below[0], 1.0) / 2
    span = through[-1] - min(through[-1] - below[-1], 1.0) / 2 - first
    knot, start, stop = -1, 0.0, -1.0
    for i in range(levels.size):
        rank = first + levels[i] * span
        while rank > stop and knot < below.size - 2:
            knot += 1
            start = through[knot] - min(through[knot] - below[knot], 1.0) / 2
            stop = below[knot + 1] + min(through[knot + 1] - below[knot + 1], 1.0) / 2
        knots[i], shares[i] = knot, min(max((rank - start) / (stop - start), 0.0), 1.0)
    return knots, shares
