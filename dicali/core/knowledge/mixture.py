"""Gaussian mixtures in one dimension: the score and the quantiles."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, softmax

from dicali.core.samples.quantiles import probit
from dicali.support.compiled import compiled_helper

#: Values whose partial sums are held at a time. Rows of 512 would compete for the same cache lines.
BLOCK = 424
_LN_2 = math.log(2)
_LOG2_E = 1 / math.log(2)


class Mixture(NamedTuple):
    """Σ weights[k] N(means[k], stds[k]²)."""

    weights: NDArray
    means: NDArray
    stds: NDArray

    def in_units(self, unit: float) -> NDArray:
        """The mixture of x / unit, as the rows of the array that ``score`` takes."""
        return np.array([self.weights, self.means / unit, self.stds / unit])

    def quantiles(self, levels: NDArray) -> NDArray:
        """By bisection between the components' own quantiles, which bracket the mixture's."""
        by_component = self.means + self.stds * probit(levels)[:, None]
        low = by_component.min(axis=1)
        high = by_component.max(axis=1)
        for _ in range(52 if self.weights.size > 1 else 0):
            middle = (low + high) / 2
            short = ndtr((middle[:, None] - self.means) / self.stds) @ self.weights < levels
            low = np.where(short, middle, low)
            high = np.where(short, high, middle)
        return np.maximum.accumulate((low + high) / 2)


def score_curvature(x: NDArray, mixture: NDArray) -> NDArray:
    """s″: the third central moment of the pulls, less 3 × their covariance with the precisions."""
    weights, means, stds = mixture
    pulls = (means - x[:, None]) / stds**2
    shares = softmax(np.log(weights / stds) - (pulls * stds) ** 2 / 2, axis=1)
    excess = pulls - (shares * pulls).sum(axis=1, keepdims=True)
    return (shares * excess * (excess**2 - 3 / stds**2)).sum(axis=1)


STANDARD_NORMAL = Mixture(np.ones(1), np.zeros(1), np.ones(1))


@compiled_helper
def decay(x: float) -> float:
    """exp(−x) for x ≥ 0, to 1e-13. Unlike the C library's, it vectorises."""
    halvings = np.rint(x * _LOG2_E)
    t = (halvings - x * _LOG2_E) * _LN_2
    t2 = t * t
    t4 = t2 * t2  # the Taylor series in three parts, which the processor works on at once
    low = 1 + t + t2 * (1 / 2 + t * (1 / 6))
    middle = 1 / 24 + t * (1 / 120) + t2 * (1 / 720 + t * (1 / 5040))
    high = 1 / 40_320 + t * (1 / 362_880) + t2 * (1 / 3_628_800 + t * (1 / 39_916_800))
    # Adding 2⁵² leaves a whole number in the lowest bits, from where it moves to the exponent.
    exponent = np.float64(2.0**52 + 1023 - halvings).view(np.int64) << 52
    power = np.int64(exponent).view(np.float64)
    return 0.0 if x > 300 else power * (low + t4 * (middle + t4 * high))


def scratch_for(n_components: int) -> NDArray:
    """Working space for ``score``, and for the series that use its result."""
    return np.empty((5 + 2 * n_components, BLOCK))


@compiled_helper
def score(x: NDArray, mixture: NDArray, result: NDArray, scratch: NDArray) -> None:
    """Write s = d/dx log p and its slope s′, as two rows.

    Each component pulls x toward its mean. s is the mean pull, and s′ is the variance of the
    pulls less the mean precision. Both are summed relative to the likeliest component, so that
    nothing overflows or cancels far out in a tail.
    """
    peak = scratch[0]
    lead = scratch[1]
    total = scratch[2]
    first = scratch[3]
    second = scratch[4]
    for start in range(0, x.size, BLOCK):
        part = x[start : start + BLOCK]
        for i in range(part.size):
            peak[i] = -np.inf
            lead[i] = total[i] = first[i] = second[i] = 0.0
        for k in range(mixture.shape[1]):
            mean = mixture[1, k]
            precision = 1 / (mixture[2, k] * mixture[2, k])
            height = math.log(mixture[0, k] / mixture[2, k])
            logs = scratch[5 + 2 * k]
            pulls = scratch[6 + 2 * k]
            for i in range(part.size):
                offset = mean - part[i]
                highest = peak[i]
                leading = lead[i]
                pulls[i] = pull = offset * precision
                logs[i] = log = height - 0.5 * pull * offset
                lead[i] = pull if log > highest else leading
                peak[i] = log if log > highest else highest
        for k in range(mixture.shape[1]):
            precision = 1 / (mixture[2, k] * mixture[2, k])
            logs = scratch[5 + 2 * k]
            pulls = scratch[6 + 2 * k]
            for i in range(part.size):  # on its own, this loop is short enough to be pipelined
                logs[i] = decay(peak[i] - logs[i])
            for i in range(part.size):
                share = logs[i]
                excess = pulls[i] - lead[i]
                total[i] += share
                first[i] += share * excess
                second[i] += share * (excess * excess - precision)
        scores = result[0, start:]
        slopes = result[1, start:]
        for i in range(part.size):
            shift = first[i] / total[i]
            scores[i] = lead[i] + shift
            slopes[i] = second[i] / total[i] - shift * shift
