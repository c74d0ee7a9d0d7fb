"""Fit a Gaussian mixture to a sample, by k-means and expectation-maximisation.

This is written out, not left to scikit-learn, because a grid needs thousands of fits: on blocks
of ranks, each costs the same few microseconds at any sample size.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import chunks
from dicali.core.knowledge.mixture import STANDARD_NORMAL, Mixture, decay
from dicali.core.samples.quantiles import spread_ranks
from dicali.core.samples.sample import Sample
from dicali.support.compiled import compiled

#: A sample is fitted through the count, sum and sum of squares of this many blocks of ranks.
BLOCKS = 128
#: EM stops when the mean log-likelihood gains less than this, as scikit-learn's does.
#: Converging further sharpens the score, which stalls the descent.
TOLERANCE = 1e-3
MAX_ITERATIONS = 100


def fit_mixture(sample: Sample, mean: float, std: float, n_components: int, seed: int) -> Mixture:
    """The mixture of the standardised sample."""
    if n_components == 1:
        return STANDARD_NORMAL
    blocks = _blocks(sample, mean, std)
    return Mixture(*_expect_and_maximise(blocks, _k_means(blocks, _starts(n_components, seed))))


def _blocks(sample: Sample, mean: float, std: float) -> NDArray:
    edges = spread_ranks(sample.size + 1, BLOCKS + 1)
    blocks = np.empty((3, edges.size - 1))
    blocks[0] = edges[1:] - edges[:-1]
    if sample.running is not None:  # a value's weight may lie in several blocks
        z = np.subtract(sample.values, mean, dtype=np.float64) / std
        for row, terms in zip(blocks[1:], (z, z * z), strict=True):
            running = np.append(0.0, np.cumsum(terms * sample.weights))
            row[:] = np.diff(np.interp(edges, sample.running, running))
        return blocks
    # A long sample is taken block by block, which keeps it in the processor's cache.
    for part in chunks(edges.size - 1, BLOCKS if sample.size < 100_000 else 1):
        starts, stop = edges[:-1][part], edges[1:][part][-1]
        z = np.subtract(sample.values[starts[0] : stop], mean, dtype=np.float64)
        z /= std
        blocks[1, part] = np.add.reduceat(z, starts - starts[0])
        blocks[2, part] = np.add.reduceat(np.square(z, out=z), starts - starts[0])
    return blocks


@lru_cache(maxsize=64)
def _starts(n_components: int, seed: int) -> NDArray:
    """Where among the blocks k-means starts, from 0 to 1."""
    jitter = np.random.default_rng(seed).uniform(-0.2, 0.2, n_components)
    return (np.arange(n_components) + 0.5 + jitter) / n_components


@compiled
def _k_means(blocks: NDArray, starts: NDArray) -> NDArray:
    """Each cluster's count, sum and sum of squares. Sorted, a cluster is a run of blocks."""
    size, count = blocks.shape[1], starts.size
    means, totals = np.empty(count), np.empty((3, count))
    for k in range(count):
        means[k] = blocks[1, int(size * starts[k])] / blocks[0, int(size * starts[k])]
    for _ in range(MAX_ITERATIONS):
        block, moved = 0, False
        for k in range(count):
            # The margin keeps a block that lies on a border on the same side in any units.
            border = (means[k] + means[k + 1]) / 2 + 1e-9 if k + 1 < count else np.inf
            weight = first = second = 0.0
            while block < size and blocks[1, block] <= border * blocks[0, block]:
                weight += blocks[0, block]
                first += blocks[1, block]
                second += blocks[2, block]
                block += 1
            totals[0, k], totals[1, k], totals[2, k] = weight, first, second
            if weight and first / weight != means[k]:
                means[k], moved = first / weight, True
        if not moved:
            break
    return totals


@compiled
def _expect_and_maximise(blocks: NDArray, totals: NDArray) -> NDArray:
    """The weights, means and stds, from each component's first ``totals``, which are used up."""
    weights, firsts, seconds = blocks[0], blocks[1], blocks[2]
    count, size = totals.shape[1], 0.0
    for block in range(weights.size):
        size += weights[block]
    mixture, shares = np.empty((3, count)), np.empty((count, weights.size))
    peaks, sums = np.empty(weights.size), np.empty(weights.size)
    previous, likelihood = np.inf, -np.inf
    for iteration in range(MAX_ITERATIONS + 1):
        for k in range(count):
            weight = totals[0, k] + 1e-12
            mean = totals[1, k] / weight
            # Each component also sees one value of variance 1/count², so it cannot collapse.
            spread = max(totals[2, k] - totals[1, k] * mean, 0.0) + 1 / (count * count)
            std = math.sqrt(spread / (weight + 1))
            mixture[0, k], mixture[1, k], mixture[2, k] = weight / size, mean, std
        if abs(likelihood - previous) <= TOLERANCE or iteration == MAX_ITERATIONS:
            break

        previous, likelihood = likelihood, 0.0
        for block in range(weights.size):
            peaks[block], sums[block] = -np.inf, 0.0
        for k in range(count):
            mean, std = mixture[1, k], mixture[2, k]
            height = math.log(mixture[0, k] / std)
            for block in range(weights.size):
                square = (seconds[block] - 2 * mean * firsts[block]) / weights[block] + mean * mean
                shares[k, block] = log = height - square * (0.5 / (std * std))
                peaks[block] = max(peaks[block], log)
        for k in range(count):
            for block in range(weights.size):
                shares[k, block] = decay(peaks[block] - shares[k, block])
                sums[block] += shares[k, block]
        for k in range(count):
            weight = first = second = 0.0
            for block in range(weights.size):
                share = shares[k, block] / sums[block]
                weight += share * weights[block]
                first += share * firsts[block]
                second += share * seconds[block]
            totals[0, k], totals[1, k], totals[2, k] = weight, first, second
        for block in range(weights.size):
            likelihood += (peaks[block] + math.log(sums[block])) * weights[block] / size
    return mixture
