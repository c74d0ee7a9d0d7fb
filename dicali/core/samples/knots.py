"""Knots: the few distinct values, each with a mass, that stand in for a whole group."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import LEVELS, interpolate_rows, spread_ranks
from dicali.support.compiled import compiled


class Knots(NamedTuple):
    """A row of rising values for each group, from its least to its greatest.

    A group with fewer knots than the row is wide repeats its last, with no mass.
    """

    x: NDArray
    #: The ranks that each knot takes up: the group's weight below it, and up to and including it.
    below: NDArray
    through: NDArray
    #: The weight that each knot stands for: its own, and half of the gap on each side.
    mass: NDArray
    #: Each group's number of knots, its number of ranks, and its exact moments.
    n_knots: NDArray
    size: NDArray
    mean: NDArray
    std: NDArray

    @property
    def levels(self) -> NDArray:
        """Each knot's level, at the middle of its ranks."""
        return np.minimum((self.below + self.through) / (2 * self.size.clip(1)[:, None]), 1)

    def take(self, groups: NDArray) -> "Knots":
        return Knots(*(field[groups] for field in self))

    def level_positions(self) -> NDArray:
        """Where each of ``LEVELS`` lies among the knots, as a fractional knot number."""
        positions = np.empty((len(self.x), LEVELS.size))
        _place_levels(self.below, self.through, self.n_knots, LEVELS, positions)
        return positions

    def quantiles(self) -> NDArray:
        """The quantiles at ``LEVELS``."""
        return interpolate_rows(self.x, np.arange(len(self.x))[:, None], self.level_positions())


def knots_of(pool: Pool, limits: NDArray) -> Knots:
    """At most ``limits`` knots for each group, closest in the tails. All processes get the same."""
    thinned = pool.sizes > limits
    width = max(int(np.where(thinned, limits, pool.counts).max()), 1)
    x = np.empty((len(pool), width)) if thinned.all() else _every_value(pool, width, ~thinned)
    for limit in np.unique(limits[thinned]).tolist():
        rows = thinned & (limits == limit)
        x[rows, :limit] = pool.select(spread_ranks(pool.sizes, limit))[rows]
        # The two ends may have too little weight to be selected.
        x[rows, :1] = pool.ends[rows, :1]
        x[rows, limit - 1 :] = pool.ends[rows, 1:]

    x, count = _distinct(x)
    count[pool.counts == 0] = 0
    below = pool.weight_below(x)
    through = pool.weight_through(x)
    edges = np.empty((len(x), x.shape[1] + 1))
    edges[:, 0] = below[:, 0]
    edges[:, -1] = through[:, -1]
    edges[:, 1:-1] = (np.maximum(below[:, 1:], through[:, :-1]) + through[:, :-1]) / 2
    mean, std = pool.moments
    return Knots(
        x=x,
        below=below,
        through=through,
        mass=np.diff(edges),
        n_knots=count,
        size=pool.sizes,
        mean=mean,
        std=std,
    )


def interpolation_weights(pool: Pool, knots: Knots) -> NDArray:
    """Weights w such that Σ w y is the sum of a group's values, once mapped through (x, y).

    A knot's mass serves for that unless the values crowd one end of a gap, as in a long tail.
    """
    if (knots.n_knots >= pool.counts).all():
        return knots.mass
    sums = pool.processes.sum(pool.power_sums(pool.search(knots.x, "right"), knots.mean)[0])
    z = knots.x / pool.scale[:, None] - (knots.mean / pool.scale)[:, None]
    in_gap = np.diff(knots.through)
    width = np.diff(z)
    upper = ((sums - in_gap * z[:, :-1]) / np.where(width > 0, width, 1)).clip(0, in_gap)
    weights = np.hstack([knots.through[:, :1], upper])
    weights[:, :-1] += in_gap - upper
    return weights


def _every_value(pool: Pool, width: int, wanted: NDArray) -> NDArray:
    """The values of the wanted groups from all processes, with the last one repeated."""
    local = pool.local
    index = local.starts[:, None] + np.arange(width)
    if pool.processes.size == 1:
        return pool.at(np.minimum(index, local.stops[:, None] - 1)).clip(*pool.ends.T[..., None])
    held = np.where((index < local.stops[:, None]) & wanted[:, None], pool.at(index), np.inf)
    return np.minimum(np.sort(np.hstack(pool.processes.gather(held)))[:, :width], pool.ends[:, 1:])


def _distinct(x: NDArray) -> tuple[NDArray, NDArray]:
    """Each sorted row's distinct values, with the last one repeated, and how many they are."""
    new = np.ones(x.shape, bool)
    np.greater(x[:, 1:], x[:, :-1], out=new[:, 1:])
    counts = np.count_nonzero(new, axis=1)
    front = np.arange(counts.max()) < counts[:, None]
    if (new[:, : front.shape[1]] == front).all():
        return np.ascontiguousarray(x[:, : front.shape[1]]), counts
    distinct = np.repeat(x[:, -1:], front.shape[1], axis=1)
    distinct[front] = x[new]
    return distinct, counts


@compiled
def _place_levels(
    below: NDArray, through: NDArray, counts: NDArray, levels: NDArray, positions: NDArray
) -> None:
    """As in ``np.quantile``, a knot holds from the middle of its first rank to its last's."""
    for group in range(counts.size):
        lower = below[group]
        upper = through[group]
        last = max(counts[group] - 1, 0)
        first = min(upper[0] - lower[0], 1.0) / 2
        span = upper[last] - min(upper[last] - lower[last], 1.0) / 2 - first
        knot = -1
        start = 0.0
        stop = -1.0
        for i in range(levels.size):
            rank = first + levels[i] * span
            while rank > stop and knot < last - 1:
                knot += 1
                start = upper[knot] - min(upper[knot] - lower[knot], 1.0) / 2
                stop = lower[knot + 1] + min(upper[knot + 1] - lower[knot + 1], 1.0) / 2
            share = 1.0 if rank >= stop else max((rank - start) / (stop - start), 0.0)
            positions[group, i] = knot + (share if share <= 1 else 0.0)
