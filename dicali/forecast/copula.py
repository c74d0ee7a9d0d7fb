"""The Gaussian copula between predictions and truth: normal scores, and their correlation ρ.

A rank places a value's normal score only within an interval, and equal values, such as dry days,
share a wide one. Treating every score as censored to its interval serves ties and all else alike.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtr

from dicali.core.samples.quantiles import probit

#: The fit works on Fisher's θ = atanh ρ, within ± this.
_MAX_FISHER = 6.0
#: A larger group is thinned to about this many pairs, which give ρ to 0.003.
_MAX_PAIRS = 100_000
#: From this many values on, a rank is taken to give the level.
_LARGE = 500
#: An interval with more than this share of the values is a wide tie.
_WIDE = 0.2


class Scores(NamedTuple):
    """For each value, the interval of its normal score, and the score's moments within it."""

    low: NDArray
    high: NDArray
    mean: NDArray
    variance: NDArray

    @classmethod
    def of(cls, values: NDArray) -> "Scores":
        """From their ranks among themselves."""
        _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
        through = counts.cumsum()
        distinct = cls.between(through - counts, through, values.size)
        return cls(*(column[index] for column in distinct))

    @classmethod
    def between(cls, below: NDArray, through: NDArray, size: int) -> "Scores":
        """Of values that have so many of ``size`` below them, and so many up to them."""
        edges = probit(np.array([below, through]) / size)
        low, high = edges
        share = (through - below) / size
        density = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
        mean = (density[0] - density[1]) / share
        at_low, at_high = np.nan_to_num(edges, posinf=0, neginf=0) * density
        variance = 1 + (at_low - at_high) / share - mean**2
        return cls(low, high, mean, variance.clip(0))

    def of_a_sample(self, size: int) -> "Scores":
        """Allow for chance: the third of 20 values is not always at the level 2.5 / 20.

        A score gets at least the variance of an order statistic, at Blom's plotting position, and
        gives up as much of its mean square.
        """
        if size >= _LARGE:
            return self
        level = (size * (ndtr(self.low) + ndtr(self.high)) / 2 + 1 / 8) / (size + 1 / 4)
        order = 2 * np.pi * np.exp(probit(level) ** 2) * level * (1 - level) / (size + 2)
        fading = 1 - (size / _LARGE) ** 2
        extra = (order.clip(max=1) - self.variance).clip(0) * fading
        # Over a whole sample, the extra variance is about this share of the total.
        lost = min((1.2 + np.log(size) / 6) / (size + 1), 1) * fading
        return self._replace(mean=self.mean * np.sqrt(1 - lost), variance=self.variance + extra)


class Tie(NamedTuple):
    """The truth's normal score where the prediction's is only known to lie in a wide interval.

    It is skewed. It is tabulated against the standard normal deviate of the same level.
    """

    deviates: NDArray
    scores: NDArray

    @classmethod
    def among(cls, scores: Scores, rho: float) -> tuple[tuple[NDArray, "Tie"], ...]:
        """Each wide interval, after the mask of the values that have it."""
        shares = ndtr(scores.high) - ndtr(scores.low)
        wide = np.flatnonzero((shares > _WIDE) & (shares < 1) & (rho > 0))
        firsts = wide[np.unique(scores.low[wide], return_index=True)[1]]
        intervals = zip(scores.low[firsts], scores.high[firsts], strict=True)
        return tuple(
            ((scores.low == low) & (scores.high == high), cls.of(low, high, rho))
            for low, high in intervals
        )

    @classmethod
    def of(cls, low: float, high: float, rho: float) -> "Tie":
        edges = np.linspace(max(low, -6), min(high, 6), 129)
        z = (edges[1:] + edges[:-1]) / 2
        weights = np.diff(ndtr(edges))
        noise = max(np.sqrt(1 - rho * rho), (edges[1] - edges[0]) / 2)
        scores = np.linspace(rho * z[0] - 7 * noise, rho * z[-1] + 7 * noise, 200)
        levels = ndtr((scores[:, None] - rho * z) / noise) @ weights / weights.sum()
        kept = (levels > 1e-13) & (levels < 1 - 1e-13)
        return cls(probit(levels[kept]), scores[kept])

    def score_at(self, deviates: NDArray) -> NDArray:
        return np.where(np.isinf(deviates), deviates, np.interp(deviates, *self))

    def deviate_at(self, scores: NDArray) -> NDArray:
        return np.interp(scores, self.scores, self.deviates, -np.inf, np.inf)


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
    columns = []
    sizes = []
    for x, y in zip(preds, target, strict=True):
        predicted = Scores.of(x)
        truth = Scores.of(y)
        size = min(x.size, _MAX_PAIRS)
        kept = np.random.default_rng(0).choice(x.size, size, replace=False, shuffle=False)
        columns.append(
            [column[kept] for column in (predicted.mean, predicted.variance, truth.low, truth.high)]
        )
        # What is tied says less about ρ.
        sizes.append((size, (x.size - 3) * np.var(predicted.mean) * np.var(truth.mean)))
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
        far = np.where(better, far, near)
        near = np.where(better, best, trial)
        best = np.where(better, trial, best)
        height = np.maximum(height, trial_height)
    return best, precision


def _log_between(low: NDArray, high: NDArray) -> NDArray:
    """log P(low < Z < high), taken in the lower tail, where it keeps its precision."""
    flip = low > 0
    upper = log_ndtr(np.where(flip, -low, high))
    lower = log_ndtr(np.where(flip, -high, low))
    return upper + np.log(-np.expm1(lower - upper))
