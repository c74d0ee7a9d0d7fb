"""Fit a Gaussian mixture to a sample, by k-means and expectation-maximisation.

This is written out, not left to scikit-learn, because a grid needs thousands of fits: on blocks
of ranks, each costs the same few microseconds at any sample size.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge.mixture import STANDARD_NORMAL, decay
from dicali.core.knowledge.stack import padded_mixture
from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import spread_ranks
from dicali.support.compiled import compiled

#: A sample is fitted through the count, sum and sum of squares of this many blocks of ranks.
BLOCKS = 128
#: EM stops when the mean log-likelihood gains less than this, as scikit-learn's does.
#: Converging further sharpens the score, which stalls the descent.
TOLERANCE = 1e-3
MAX_ITERATIONS = 100
#: The rows of the blocks and the clusters, and those of a mixture.
_COUNT, _SUM, _SQUARES = range(3)
_SHARE, _MEAN, _STD = range(3)


def fit_mixtures(pool: Pool, wanted: NDArray, n_components: int, seed: int) -> NDArray:
    """The mixture of each standardised group, (groups, 3, components), or if not wanted N(0, 1)."""
    mixtures = np.tile(padded_mixture(np.array(STANDARD_NORMAL), n_components), (len(pool), 1, 1))
    if n_components > 1 and wanted.any():
        blocks = _blocks(pool)
        sizes = np.minimum(pool.sizes, BLOCKS) * wanted
        clusters = np.empty(mixtures.shape)
        scratch = np.empty((n_components + 2, BLOCKS))
        _k_means(blocks, sizes, _starts(n_components, seed), np.empty(n_components), clusters)
        _expect_and_maximise(blocks, sizes, clusters, scratch, mixtures)
    return mixtures


def _blocks(pool: Pool) -> NDArray:
    """The count, sum and sum of squares of each standardised block: (groups, 3, blocks)."""
    mean, std = pool.moments
    edges = spread_ranks(pool.sizes + 1, BLOCKS + 1)
    if pool.weighted:  # a value's weight may lie in several blocks
        index = pool.index_covering(edges)
        z = pool.at(np.minimum(index, pool.local.stops[:, None] - 1)) / pool.scale[:, None]
        z -= (mean / pool.scale)[:, None]
        before_edge = (edges - pool.weight_before(index)) * np.array([z, z * z])
        first, second = pool.power_sums(index, mean) + np.diff(before_edge)
    else:
        first, second = pool.power_sums(pool.index_of(edges), mean)
    gain = (pool.scale / np.where(std > 0, std, pool.scale))[:, None]
    return np.stack([np.diff(edges), first * gain, second * gain * gain], axis=1)


@lru_cache(maxsize=64)
def _starts(n_components: int, seed: int) -> NDArray:
    """Where among the blocks k-means starts, from 0 to 1."""
    jitter = np.random.default_rng(seed).uniform(-0.2, 0.2, n_components)
    return (np.arange(n_components) + 0.5 + jitter) / n_components


@compiled
def _k_means(
    blocks: NDArray, sizes: NDArray, starts: NDArray, means: NDArray, clusters: NDArray
) -> None:
    """Write the count, sum and sum of squares of each cluster, which is a run of blocks."""
    count = starts.size
    for group in range(sizes.size):
        size = sizes[group]
        group_blocks = blocks[group]
        totals = clusters[group]
        for k in range(count):
            block = int(size * starts[k])
            means[k] = group_blocks[_SUM, block] / group_blocks[_COUNT, block]
        for _ in range(MAX_ITERATIONS):
            block = 0
            moved = False
            for k in range(count):
                # The margin keeps a block that lies on a border on the same side in any units.
                border = (means[k] + means[k + 1]) / 2 + 1e-9 if k + 1 < count else np.inf
                weight = first = second = 0.0
                while (
                    block < size
                    and group_blocks[_SUM, block] <= border * group_blocks[_COUNT, block]
                ):
                    weight += group_blocks[_COUNT, block]
                    first += group_blocks[_SUM, block]
                    second += group_blocks[_SQUARES, block]
                    block += 1
                totals[_COUNT, k] = weight
                totals[_SUM, k] = first
                totals[_SQUARES, k] = second
                if weight and first / weight != means[k]:
                    means[k] = first / weight
                    moved = True
            if not moved:
                break


@compiled
def _expect_and_maximise(
    blocks: NDArray, sizes: NDArray, clusters: NDArray, scratch: NDArray, mixtures: NDArray
) -> None:
    """Write the mixture of each group that has blocks. Its clusters are used up."""
    count = clusters.shape[2]
    shares = scratch[2:]
    peaks = scratch[0]
    sums = scratch[1]
    for group in range(sizes.size):
        weights = blocks[group, _COUNT]
        firsts = blocks[group, _SUM]
        seconds = blocks[group, _SQUARES]
        n_blocks = sizes[group]
        totals = clusters[group]
        mixture = mixtures[group]
        size = 0.0
        for block in range(n_blocks):
            size += weights[block]
        previous = np.inf
        likelihood = -np.inf
        for iteration in range(MAX_ITERATIONS + 1 if n_blocks else 0):
            for k in range(count):
                weight = totals[_COUNT, k] + 1e-12
                mean = totals[_SUM, k] / weight
                # Each component also sees one value of variance 1/count², so it cannot collapse.
                spread = max(totals[_SQUARES, k] - totals[_SUM, k] * mean, 0.0) + 1 / (
                    count * count
                )
                std = math.sqrt(spread / (weight + 1))
                mixture[_SHARE, k] = weight / size
                mixture[_MEAN, k] = mean
                mixture[_STD, k] = std
            if abs(likelihood - previous) <= TOLERANCE or iteration == MAX_ITERATIONS:
                break

            previous = likelihood
            likelihood = 0.0
            for block in range(n_blocks):
                peaks[block] = -np.inf
                sums[block] = 0.0
            for k in range(count):
                mean = mixture[_MEAN, k]
                std = mixture[_STD, k]
                height = math.log(mixture[_SHARE, k] / std)
                for block in range(n_blocks):
                    square = (seconds[block] - 2 * mean * firsts[block]) / weights[block]
                    shares[k, block] = log = height - (square + mean * mean) * (0.5 / (std * std))
                    peaks[block] = max(peaks[block], log)
            for k in range(count):
                for block in range(n_blocks):
                    shares[k, block] = decay(peaks[block] - shares[k, block])
                    sums[block] += shares[k, block]
            for k in range(count):
                weight = first = second = 0.0
                for block in range(n_blocks):
                    share = shares[k, block] / sums[block]
                    weight += share * weights[block]
                    first += share * firsts[block]
                    second += share * seconds[block]
                totals[_COUNT, k] = weight
                totals[_SUM, k] = first
                totals[_SQUARES, k] = second
            for block in range(n_blocks):
                likelihood += (peaks[block] + math.log(sums[block])) * weights[block] / size
