"""The squared 2-Wasserstein distance in one dimension: the mean squared gap between quantiles."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import chunks
from dicali.core.knowledge.stack import KnowledgeStack
from dicali.core.samples.grouped_values import Columns, GroupedValues, ranges
from dicali.core.samples.pool import Pool
from dicali.core.samples.processes import ONE_PROCESS
from dicali.core.samples.quantiles import probit
from dicali.support.arguments import whole
from dicali.support.compiled import compiled

#: Weights of more repeats than this meet the knowledge at only so many levels.
_MOST_LEVELS = 2**22


def pooled_wasserstein(
    pool: Pool, other: Pool | KnowledgeStack, n_quantiles: int | None = None
) -> NDArray:
    """``squared_wasserstein`` for each group of a pool. With ``n_quantiles``, no value travels."""
    levels = even_levels(n_quantiles)
    if levels is None:
        return exact_wasserstein(other, pool)(pool)
    wanted = (
        other.quantiles(levels) if isinstance(other, Pool) else other.at_probits(probit(levels))
    )
    return np.square(pool.quantiles(levels) - wanted).mean(axis=1)


def exact_wasserstein(other: Pool | KnowledgeStack, like: Pool) -> Callable[[Pool], NDArray]:
    """A function of any pool weighted ``like`` one, giving its groups' distance to ``other``.

    It needs a full sort, so each process takes an equal stretch of the integral and receives only
    the values in it.
    """

    def arrays(pool: Pool) -> tuple[NDArray, ...]:
        return pool.local.values, pool.running, pool.local.starts, pool.local.stops

    def distance(pool: Pool) -> NDArray:
        local = np.empty(len(pool))
        _distances(*arrays(_stretch(pool)), *theirs, local)
        return pool.processes.sum(local) / pool.processes.size

    theirs = arrays(_stretch(other) if isinstance(other, Pool) else quantile_pool(other, like))
    return distance


def even_levels(n_quantiles: int | None) -> NDArray | None:
    if n_quantiles is None:
        return None
    return np.arange(1, whole("n_quantiles", n_quantiles, 1) + 1) / (n_quantiles + 1)


def quantile_pool(knowledge: KnowledgeStack, like: Pool) -> Pool:
    """This process's stretch of the knowledge's quantiles, at the levels of a pool's ranks."""
    sizes = np.minimum(like.sizes, like.counts.clip(_MOST_LEVELS))
    processes = like.processes
    start = sizes * processes.rank / processes.size
    stop = sizes * (processes.rank + 1) / processes.size
    firsts = np.floor(start).astype(np.int64)
    counts = np.ceil(stop).astype(np.int64) - firsts
    stops = counts.cumsum()
    values = np.empty(stops[-1])
    weights = None if processes.size == 1 else np.empty(values.size)
    for part in chunks(values.size):
        index = np.arange(*part.indices(values.size))
        rows = stops.searchsorted(index, "right")
        ranks = index - (stops - counts - firsts)[rows]
        values[part] = knowledge.at_probits(probit((ranks + 0.5) / sizes[rows]), rows)
        if weights is not None:
            weights[part] = np.minimum(ranks + 1, stop[rows]) - np.maximum(ranks, start[rows])
    return Pool(GroupedValues(values, stops - counts, stops, weights), units=np.ones(sizes.size))


def coupling(a: Pool, b: Pool) -> tuple[NDArray, NDArray, NDArray]:
    """Which values of two single groups meet in the integral, and over what share of it."""
    levels_of_a = a.weight_before(np.arange(1, a.counts[0] + 1)[None])[0] / a.weight
    met = b.weight_before(np.arange(1, b.counts[0] + 1)[None])[0] / b.weight
    edges = np.sort(
        np.concatenate([levels_of_a, met]), kind="stable"
    )  # which merges two sorted runs
    return levels_of_a.searchsorted(edges), met.searchsorted(edges), np.diff(edges, prepend=0)


def _stretch(pool: Pool) -> Pool:
    """This process's equal stretch of each group's sorted values, by weight.

    Only values strictly between a stretch's ends travel; those at an end are weighed.
    """
    processes = pool.processes
    me = pool.processes.rank
    if processes.size == 1:
        return pool
    marks = np.linspace(0, pool.weight, processes.size + 1, axis=1)
    ends = np.pad(
        pool.covering(marks[:, 1:-1]), [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf)
    )
    starts = pool.search(ends[:, :-1], "right").T
    stops = pool.search(ends[:, 1:], "left").T
    indices, owners = zip(*map(ranges, starts, np.maximum(stops, starts)), strict=True)
    values = processes.exchange([pool.at(index) for index in indices])
    codes = processes.exchange(list(owners)).astype(np.int32)
    weights = processes.exchange([pool.repeats[i] for i in indices]) if pool.weighted else None

    start = marks[:, me]
    stop = marks[:, me + 1]
    through = pool.weight_through(ends)[:, me].clip(start, stop)
    below = pool.weight_below(ends)[:, me + 1].clip(through, stop)
    own_ends = ends[:, me : me + 2]
    end_weights = np.stack([through - start, stop - below], axis=1)
    at_ends = Columns(
        own_ends, np.arange(len(pool))[:, None], end_weights, where=np.isfinite(own_ends)
    )
    gathered = GroupedValues.gather([Columns(values, codes, weights), at_ends], len(pool))
    return Pool(gathered.sort(), ONE_PROCESS, units=np.ones(len(pool)))


@compiled
def _distances(
    a: NDArray,
    a_running: NDArray,
    a_starts: NDArray,
    a_stops: NDArray,
    b: NDArray,
    b_running: NDArray,
    b_starts: NDArray,
    b_stops: NDArray,
    distances: NDArray,
) -> None:
    """Walk up both quantile functions of each group together. An empty group gives 0."""
    for group in range(a_starts.size):
        x = a[a_starts[group] : a_stops[group]]
        y = b[b_starts[group] : b_stops[group]]
        total = 0.0
        if x.size == y.size and not a_running.size and not b_running.size:
            for i in range(x.size):
                total += (np.float64(x[i]) - y[i]) ** 2
            total /= max(x.size, 1)
        elif x.size and y.size:
            x_running = a_running[a_starts[group] :]
            other = b_running[b_starts[group] :]
            own_weight = x_running[x.size - 1] if a_running.size else x.size
            other_weight = other[y.size - 1] if b_running.size else y.size
            i = 0
            j = 0
            level = 0.0
            while i < x.size and j < y.size:
                own_end = (x_running[i] if a_running.size else i + 1) / own_weight
                other_end = (other[j] if b_running.size else j + 1) / other_weight
                end = min(own_end, other_end)
                total += (np.float64(x[i]) - y[j]) ** 2 * (end - level)
                i = i + (not own_end > end)
                j = j + (not other_end > end)
                level = end
        distances[group] = total
