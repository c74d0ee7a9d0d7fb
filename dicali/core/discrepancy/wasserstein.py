"""The squared 2-Wasserstein distance in one dimension: the mean squared gap between quantiles."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import chunks
from dicali.core.knowledge import Knowledge
from dicali.core.samples.pool import Pool
from dicali.core.samples.sample import Sample
from dicali.support.arguments import whole

#: Weights of more repeats than this meet the knowledge at only so many levels.
_MOST_LEVELS = 2**22


def pooled_wasserstein(
    pool: Pool, other: Pool | Sequence[Knowledge], n_quantiles: int | None = None
) -> NDArray:
    """``squared_wasserstein`` for each group of a pool.

    With ``n_quantiles`` no value leaves its process. The exact distance needs a full sort, so
    each process takes an equal stretch of the integral and receives only the values in it.
    """
    levels = even_levels(n_quantiles)
    if levels is not None:
        if isinstance(other, Pool):
            wanted = other.quantiles(levels)
        else:
            wanted = np.array([knowledge.quantile(levels) for knowledge in other])
        return np.square(pool.quantiles(levels) - wanted).mean(axis=1)

    ranks = pool.ranks
    if isinstance(other, Pool):
        matched = iter(other.stretches())
    else:
        each = zip(other, pool.sizes, pool.counts, strict=True)
        matched = (as_sample(*group, ranks.rank, ranks.size) for group in each)
    local = [_distance(*pair) for pair in zip(pool.stretches(), matched, strict=True)]
    return ranks.sum(np.array(local)) / ranks.size


def even_levels(n_quantiles: int | None) -> NDArray | None:
    if n_quantiles is None:
        return None
    return np.arange(1, whole("n_quantiles", n_quantiles, 1) + 1) / (n_quantiles + 1)


def as_sample(
    knowledge: Knowledge, size: int, count: int, stretch: int = 0, stretches: int = 1
) -> Sample:
    """One stretch of the knowledge's quantiles at the levels of a sample's ``size`` ranks."""
    size = min(size, max(count, _MOST_LEVELS))
    start, stop = size * stretch / stretches, size * (stretch + 1) / stretches
    values = np.arange(np.floor(start), np.ceil(stop))
    weights = None if stretches == 1 else np.diff(np.append(values, stop).clip(start))
    for part in chunks(values.size):
        values[part] = knowledge.quantile((values[part] + 0.5) / size)
    return Sample(values, weights)


def coupling(a: Sample, b: Sample, part: slice = slice(None)) -> tuple[NDArray, NDArray, NDArray]:
    """Which of ``b`` some or all of ``a`` meet in the integral, and over what share of it."""
    first, last, _ = part.indices(a.values.size)
    own = a.weight_before(np.arange(first, last + 1)) / a.weight
    if b.running is None:
        span = (own[[0, -1]] * b.weight).astype(np.int64)
    else:
        span = b.running.searchsorted(own[[0, -1]] * b.weight)
    start, stop = max(span[0] - 2, 0), min(span[1] + 2, b.values.size)
    met = b.weight_before(np.arange(start + 1, stop + 1)) / b.weight
    # A stable sort merges the two sorted runs.
    edges = np.sort(np.concatenate([own, met.clip(own[0], own[-1])]), kind="stable")
    i, j = first + own[1:].searchsorted(edges[1:]), start + met.searchsorted(edges[1:])
    return i, j, np.diff(edges)


def _distance(a: Sample, b: Sample) -> float:
    total, even = 0.0, a.weights is None and b.weights is None and a.size == b.size
    for part in chunks(a.values.size):
        i, j, shares = (part, part, 1 / a.size) if even else coupling(a, b, part)
        total += (np.subtract(a.values[i], b.values[j], dtype=np.float64) ** 2 * shares).sum()
    return total
