"""The Gaussian copula between predictions and truth: normal scores, and their correlation ρ.

A rank places a value's normal score only within an interval, and equal values, such as dry days,
share a wide one. Treating every score as censored to its interval serves ties and all else alike.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from dicali.core.samples.quantiles import probit

#: The fit works on Fisher's θ = atanh ρ, within ± this.
_MAX_FISHER = 6.0
#: A larger group is thinned to about this many pairs, which give ρ to 0.003.
_MAX_PAIRS = 100_000


class Scores(NamedTuple):
    """For each value, the interval of its normal score, and the score's moments within it."""

    low: NDArray
    high: NDArray
    mean: NDArray
    variance: NDArray

    @classmethod
    def of(cls, values: NDArray) -> "Scores":
        _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
        edges = probit(np.append(0, counts.cumsum()) / values.size)
        density, share = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), counts / values.size
        mean = -np.diff(density) / share
        square = 1 - np.diff(np.nan_to_num(edges, posinf=0, neginf=0) * density) / share
        each = edges[:-1], edges[1:], mean, (square - mean**2).clip(0)
        return cls(*(column[index] for column in each))


def truth_given(mean: NDArray, variance: NDArray, rho: NDArray | float) -> tuple[NDArray, NDArray]:
    """The centre and spread of the truth's normal score, from the moments of the prediction's."""
    return rho * mean, np.sqrt(1 - rho * rho * (1 - variance))


def fit_correlations(preds: list[NDArray], target: list[NDArray]) -> tuple[NDArray, float]:
    """Each group's ρ, and that of all together, which a group leans on as far as it must.

    This is the random-effects estimate of DerSimonian and Laird, on θ.
    """
    fisher, precision = _most_likely(preds, target)
    excess = precision @ (fisher - np.average(fisher, weights=precision)) ** 2 - (fisher.size - 1)
    scale = precision.sum() - precision @ precision / precision.sum()
    between = max(excess / scale, 0.0) if fisher.size > 1 else 0.0
    pooled = np.average(fisher, weights=1 / (between + 1 / precision))
    trust = between / (between + 1 / precision)
    return np.tanh(pooled + trust * (fisher - pooled)), float(np.tanh(pooled))


def _most_likely(preds: list[NDArray], target: list[NDArray]) -> tuple[NDArray, NDArray]:
    """Each group's θ, by a golden-section search of all at once, and 1 / its variance."""
    columns, sizes = [], []
    for x, y in zip(preds, target, strict=True):
        own, truth = Scores.of(x), Scores.of(y)
        size = min(x.size, _MAX_PAIRS)
        kept = np.random.default_rng(0).choice(x.size, size, replace=False, shuffle=False)
        columns.append([each[kept] for each in (own.mean, own.variance, truth.low, truth.high)])
        # What is tied says less about ρ.
        sizes.append((size, (x.size - 3) * np.var(own.mean) * np.var(truth.mean)))
    mean, variance, low, high = np.concatenate(columns, axis=1)
    counts, precision = np.transpose(sizes)
    group = np.repeat(np.arange(counts.size), counts.astype(int))

    def log_likelihood(fisher: NDArray) -> NDArray:
        centre, spread = truth_given(mean, variance, np.tanh(fisher)[group])
        return np.bincount(group, _log_between((low - centre) / spread, (high - centre) / spread))

    # The bracket has an end near the best point so far, and a far one. The next trial lies between.
    golden = (np.sqrt(5) - 1) / 2
    far = np.log(counts).clip(max=_MAX_FISHER)  # n ranks cannot show a ρ within 2/n² of 1
    near = -far
    best = far + golden * (near - far)
    height = log_likelihood(best)
    for _ in range(22):
        trial = near + golden * (far - near)
        trial_height = log_likelihood(trial)
        better = trial_height > height
        near, far = np.where(better, best, trial), np.where(better, far, near)
        best, height = np.where(better, trial, best), np.maximum(height, trial_height)
    return best, precision


def _log_between(low: NDArray, high: NDArray) -> NDArray:
    """log P(low < Z < high), taken in the lower tail, where it keeps its precision."""
    flip = low > 0
    upper, lower = log_ndtr(np.where(flip, -low, high)), log_ndtr(np.where(flip, -high, low))
    return upper + np.log(-np.expm1(lower - upper))
