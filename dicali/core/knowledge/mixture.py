"""Gaussian mixtures in one dimension: the score, the quantiles, and fitting many at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.arrays import chunks, exp2_
from dicali.core.samples.quantiles import normal_cdf, probit, spread_ranks

LOG2_E = float(1 / np.log(2))
#: A sample is fitted through the count, mean and variance of this many blocks of ranks.
BLOCKS = 128
#: EM starts from k-means and stops when the mean log-likelihood gains less than this, as
#: scikit-learn's does. Converging further sharpens the score, which stalls the descent.
TOLERANCE = 1e-3
MAX_ITERATIONS = 100


class Mixture(NamedTuple):
    """One mixture, with fields of shape (components,), or a batch, (rows, components)."""

    weights: NDArray
    means: NDArray
    stds: NDArray

    @classmethod
    def stack(cls, mixtures: Sequence["Mixture"]) -> "Mixture":
        """A batch, in which shorter mixtures are padded with components of no weight."""
        shape = (len(mixtures), max(mixture.weights.size for mixture in mixtures))
        batch = cls(np.zeros(shape), np.zeros(shape), np.ones(shape))
        for row, mixture in enumerate(mixtures):
            for field, values in zip(batch, mixture, strict=True):
                field[row, : values.size] = values
        return batch

    def rows(self, index: Any) -> "Mixture":
        return Mixture(*(field[index] for field in self))

    def in_units(self, origin: Any, unit: Any) -> "Mixture":
        """The mixture of (x − origin) / unit."""
        return Mixture(self.weights, (self.means - origin) / unit, self.stds / unit)

    def score(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """s = d/dx log p and its slope s′, at x of shape (n,), or (rows, n) for a batch.

        One component has a constant slope, which is returned with a last axis of length 1.
        """
        if self.weights.shape[-1] == 1:
            slope = -1 / (self.stds * self.stds)
            return (x - self.means) * slope, slope
        weights, means, stds = (field[..., None] for field in self)
        precision = 1 / (stds * stds)
        offset = means - x[..., None, :]
        pull = offset * precision
        share = np.multiply(offset, pull, out=offset)
        share *= -0.5 * LOG2_E
        with np.errstate(divide="ignore"):
            share += np.log2(weights / stds)
        share -= share.max(axis=-2, keepdims=True)
        total = exp2_(share).sum(axis=-2)
        score = np.einsum("...kn,...kn->...n", share, pull) / total
        # s′ is the variance of the pulls less the mean precision; centring avoids cancellation.
        pull -= score[..., None, :]
        np.square(pull, out=pull)
        pull -= precision
        return score, np.einsum("...kn,...kn->...n", share, pull) / total

    def quantiles(self, levels: NDArray) -> NDArray:
        """By bisection between the components' own quantiles, which bracket the mixture's."""
        each = self.means + self.stds * probit(levels)[:, None]
        low, high = each.min(axis=1), each.max(axis=1)
        for _ in range(52 if self.weights.size > 1 else 0):
            middle = (low + high) / 2
            short = normal_cdf((middle[:, None] - self.means) / self.stds) @ self.weights < levels
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.maximum.accumulate((low + high) / 2)


STANDARD_NORMAL = Mixture(np.ones(1), np.zeros(1), np.ones(1))


def summarise(ordered: NDArray) -> NDArray:
    """The count, sum and sum of squares of each block of a sorted sample: (3, BLOCKS)."""
    edges = spread_ranks(ordered.size + 1, BLOCKS + 1)
    blocks = np.zeros((3, BLOCKS))
    blocks[0, : edges.size - 1] = np.diff(edges)
    blocks[1, : edges.size - 1] = np.add.reduceat(ordered, edges[:-1])
    blocks[2, : edges.size - 1] = np.add.reduceat(np.square(ordered), edges[:-1])
    return blocks


def fit_mixtures(blocks: NDArray, n_components: int, seed: int) -> list[Mixture]:
    """Fit a mixture to each summary of a standardised sample, by expectation-maximisation.

    This is written out, not left to scikit-learn, because a grid needs thousands of fits:
    on blocks and in batches, each costs the same small amount at any sample size.
    """
    jitter = np.random.default_rng(seed).uniform(-0.2, 0.2, n_components)
    places = (np.arange(n_components) + 0.5 + jitter) / n_components
    batches = [_fit_batch(blocks[rows], places) for rows in chunks(len(blocks), 48)]
    return [batch.rows(row) for batch in batches for row in range(len(batch.weights))]


def _fit_batch(blocks: NDArray, places: NDArray) -> Mixture:
    size = blocks[:, 0].sum(axis=1)
    moments = blocks / np.maximum(blocks[:, :1], 1)  # 1, E[x] and E[x²] of each block
    fit = _maximise(_k_means(blocks, moments[:, 1], places))
    active, likelihood = np.arange(len(blocks)), np.full(len(blocks), -np.inf)
    for _ in range(MAX_ITERATIONS):
        weights, means, stds = fit.rows(active)
        precision = stds**-2
        constant = np.log(weights / stds) - 0.5 * means**2 * precision
        share = LOG2_E * np.stack([constant, means * precision, -0.5 * precision], -1) @ moments
        peak = share.max(axis=1, keepdims=True)
        share -= peak
        total = exp2_(share).sum(axis=1, keepdims=True)
        improved = _maximise(blocks / total @ share.transpose(0, 2, 1))
        for field, values in zip(fit, improved, strict=True):
            field[active] = values

        latest = ((peak / LOG2_E + np.log(total))[:, 0] * blocks[:, 0]).sum(axis=1) / size
        going = np.abs(latest - likelihood) > TOLERANCE
        if not going.any():
            break
        active, likelihood, size = active[going], latest[going], size[going]
        blocks, moments = blocks[going], moments[going]
    return fit


def _k_means(blocks: NDArray, centres: NDArray, places: NDArray) -> NDArray:
    """Each cluster's count, sum and sum of squares. Sorted, a cluster is a run of blocks."""
    held = blocks[:, 0] > 0
    means = np.take_along_axis(centres, (held.sum(axis=1)[:, None] * places).astype(int), axis=1)
    centres = np.where(held, centres, np.inf)[:, None]
    running = np.concatenate([np.zeros_like(blocks[..., :1]), blocks.cumsum(axis=2)], axis=2)
    cuts = np.zeros((len(blocks), places.size + 1), dtype=np.intp)
    cuts[:, -1] = BLOCKS
    for _ in range(MAX_ITERATIONS):
        # The margin keeps a block that lies on a border on the same side in any units.
        borders = (means[:, 1:, None] + means[:, :-1, None]) / 2 + 1e-9
        before = cuts.copy()
        cuts[:, 1:-1] = np.count_nonzero(centres <= borders, axis=2)
        totals = np.diff(np.take_along_axis(running, cuts[:, None], axis=2))
        if (cuts == before).all():
            break
        means = np.sort(np.where(totals[:, 0] > 0, totals[:, 1] / totals[:, 0].clip(1), means))
    return totals


def _maximise(totals: NDArray) -> Mixture:
    """The mixture for each component's count, sum and sum of squares, (rows, 3, components)."""
    count, sums, squares = totals[:, 0] + 1e-12, totals[:, 1], totals[:, 2]
    means = sums / count
    # Each component also sees one value of this variance, so it cannot collapse on a tie.
    prior = count.shape[1] ** -2.0
    variances = ((squares - sums * means).clip(0) + prior) / (count + 1)
    return Mixture(count / count.sum(axis=1, keepdims=True), means, np.sqrt(variances))
