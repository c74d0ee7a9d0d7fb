"""Gaussian mixtures in one dimension: the score, the quantiles, and fitting many at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.arrays import chunks, exp2_
from dicali.core.quantiles import normal_cdf, probit, spread_ranks

LOG2_E = float(np.log2(np.e))
#: A sample is fitted through the count, mean and variance of this many blocks of ranks.
BLOCKS = 128
#: EM stops when the mean log-likelihood gains less than this, or after ``MAX_ITERATIONS``.
TOLERANCE = 1e-5
MAX_ITERATIONS = 200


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

    def score(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """s = d/dx log p and its slope s′, at x of shape (n,), or (rows, n) for a batch."""
        weights, means, stds = (field[..., None] for field in self)
        precision = stds**-2
        offset = means - x[..., None, :]
        pull = offset * precision
        if self.weights.shape[-1] == 1:
            return pull[..., 0, :], np.broadcast_to(-precision[..., 0, :], x.shape)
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
    first = (np.count_nonzero(blocks[:, 0], axis=1)[:, None] * places).astype(int)
    means = np.take_along_axis(moments[:, 1], first, axis=1)
    # Each component also sees one value of this variance, so it cannot collapse on a tie.
    prior = places.size**-2.0
    fit = Mixture(np.full_like(means, 1 / places.size), means, np.full_like(means, prior**0.5))

    active, likelihood = np.arange(len(blocks)), np.full(len(blocks), -np.inf)
    for _ in range(MAX_ITERATIONS):
        weights, means, stds = fit.rows(active)
        precision = stds**-2
        constant = np.log(weights / stds) - 0.5 * means**2 * precision
        share = LOG2_E * np.stack([constant, means * precision, -0.5 * precision], -1) @ moments
        peak = share.max(axis=1, keepdims=True)
        share -= peak
        total = exp2_(share).sum(axis=1, keepdims=True)
        count, sums, squares = (blocks / total @ share.transpose(0, 2, 1)).transpose(1, 0, 2)
        count = count + 1e-12
        means = sums / count
        fit.weights[active] = count / count.sum(axis=1, keepdims=True)
        fit.means[active] = means
        fit.stds[active] = np.sqrt(((squares - sums * means).clip(0) + prior) / (count + 1))

        latest = ((peak / LOG2_E + np.log(total))[:, 0] * blocks[:, 0]).sum(axis=1) / size
        going = np.abs(latest - likelihood) > TOLERANCE
        likelihood = latest
        if not going.all():
            active, likelihood, size = active[going], latest[going], size[going]
            blocks, moments = blocks[going], moments[going]
        if not active.size:
            break
    return fit
