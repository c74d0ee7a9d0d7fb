"""How many independent values a group is worth, from the autocorrelation of its values."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.pool import Pool
from dicali.core.samples.ranks import ONE_PROCESS, Ranks
from dicali.core.samples.sample import Sample

#: Autocorrelation is estimated on the sums of at most this many consecutive blocks.
BLOCKS = 512


def effective_sizes(
    values: Sequence[NDArray],
    moments: Sequence[tuple[float, float]],
    weights: Sequence[NDArray] | None = None,
    ranks: Ranks = ONE_PROCESS,
    positions: Sequence[NDArray] | None = None,
) -> list[float]:
    """For each group, how many independent values would give as good a mean.

    Args:
        values: This process's values of each group, in their order.
        moments: Each group's mean and standard deviation.
        weights: A value of weight w counts as w copies in a row.
        ranks: The processes that hold the rest.
        positions: With several processes, each value's place in the order of the whole data set.
    """
    if positions is None or ranks.size == 1:
        positions = [np.arange(part.size, dtype=np.float64) for part in values]
    if weights is None:
        order = Pool([Sample(place) for place in positions], ranks)
    else:
        values, positions, weights = (
            [part[w > 0] for part, w in zip(column, weights, strict=True)]
            for column in (values, positions, weights)
        )
        order = Pool(list(map(Sample, positions, weights)), ranks)
    starts = [np.arange(min(n, BLOCKS)) * n // max(min(n, BLOCKS), 1) for n in order.sizes]
    edges = order.select(starts)
    before = order.sum([s.weight_below(edge) for s, edge in zip(order.samples, edges, strict=True)])
    sums = [
        _block_sums((part.astype(np.float64) - mean) / (std or 1.0), places, edge, start - below)
        for part, (mean, std), places, edge, start, below in zip(
            values, moments, order.samples, edges, starts, before, strict=True
        )
    ]
    return [_effective_size(*pair) for pair in zip(order.sum(sums), order.sizes, strict=True)]


def _block_sums(z: NDArray, places: Sample, edges: NDArray, carried: NDArray) -> NDArray:
    """Weighted sums of ``z`` between edges. ``carried`` of an edge's weight lies before it."""
    running = np.append(0.0, np.cumsum(z if places.weights is None else z * places.weights))
    index = places.values.searchsorted(edges)
    up_to = running[index]
    held = places.values.searchsorted(edges, "right") > index
    up_to[held] += carried[held] * z[index[held]]
    return np.diff(np.append(up_to, running[-1]))


def _effective_size(block_sums: NDArray, size: int) -> float:
    """The autocovariances are summed by Geyer's (1992) initial monotone sequence."""
    blocks = block_sums.size
    if not blocks:
        return 1.0
    covariance = np.correlate(block_sums, block_sums, "full")[blocks - 1 :]
    pairs = covariance[: blocks - blocks % 2].reshape(-1, 2).sum(axis=1)
    variance = 2 * np.minimum.accumulate(pairs).clip(0).sum() - covariance[0]
    return float(np.clip(size**2 / max(variance, size), 1, size))
