"""The Stein sum as a series about one centre, which is what makes it linear in n.

Everything here is in bandwidths, the score s included. With z measured from the centre, the kernel
factorises as k(z, z′) = Σ_m φ_m(z) φ_m(z′), where φ_m(z) = exp(−z²/2) zᵐ / √(m!). So the sum of
the Stein kernel over all pairs is Σ_m S_m², with S_m = Σ_i w_i (s_i φ_m + φ_m′)(z_i).

A value does not pair with itself. One of weight w ≥ 1 is w values, which pair with each other,
and one of less weight is a single value. So w · min(w, 1) of its w² pairs are left out.
"""

import math

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from dicali.core.knowledge.mixture import BLOCK, decay
from dicali.support.compiled import compiled

#: One series serves values within this many bandwidths of its centre.
MAX_RADIUS = 4.0
_NORMS = 1 / np.cumprod(np.sqrt(np.arange(64.0).clip(1)))  # 1/√(m!)


@compiled
def terms_for(radius: float) -> int:
    """How many terms reach float64 precision for |z| ≤ radius."""
    return math.ceil(radius * radius + 7 * radius + 14)


@compiled
def add_features(x: NDArray, centre: float, weights: NDArray, s: NDArray, sums: NDArray) -> None:
    """Add these values' S_m to ``sums``."""
    terms, power = sums.size, np.empty(BLOCK)
    for start in range(0, x.size, BLOCK):
        part, weight, score = x[start : start + BLOCK], weights[start:], s[start:]
        for i in range(part.size):
            power[i] = weight[i] * decay(0.5 * (part[i] - centre) * (part[i] - centre))
        for m in range(terms + 1):  # power is w exp(−z²/2) zᵐ
            plain = scored = 0.0
            for i in range(part.size):
                plain += power[i]
                scored += power[i] * score[i]
                power[i] *= part[i] - centre
            # The derivative of exp(−z²/2) zᵐ is exp(−z²/2) (m zᵐ⁻¹ − zᵐ⁺¹).
            if m > 0:
                sums[m - 1] -= plain * _NORMS[m - 1]
            if m < terms:
                sums[m] += scored * _NORMS[m]
            if m + 1 < terms:
                sums[m + 1] += (m + 1) * plain * _NORMS[m + 1]


@compiled
def witness_gradient(
    x: NDArray, centre: float, s: NDArray, slope: NDArray, field: NDArray, gradient: NDArray
) -> None:
    """Write s′ g + s g′ + g″, where g = Σ_m field_m φ_m is the witness function.

    It is half the gradient of the sum over all pairs, for each unit of a value's weight.
    """
    terms, horner = np.empty(_NORMS.size), np.empty((3, BLOCK))
    for m in range(terms.size):
        terms[m] = field[m] * _NORMS[m] if m < field.size else 0.0
    p, dp, half_ddp = horner[0], horner[1], horner[2]  # of g's polynomial
    for start in range(0, x.size, BLOCK):
        part = x[start : start + BLOCK]
        for i in range(part.size):
            p[i] = dp[i] = half_ddp[i] = 0.0
        for m in range((field.size - 1) & ~3, -1, -4):  # four terms in each pass over the values
            c0, c1, c2, c3 = terms[m], terms[m + 1], terms[m + 2], terms[m + 3]
            for i in range(part.size):
                z, a, b, c = part[i] - centre, p[i], dp[i], half_ddp[i]
                a, b, c = a * z + c3, b * z + a, c * z + b
                a, b, c = a * z + c2, b * z + a, c * z + b
                a, b, c = a * z + c1, b * z + a, c * z + b
                p[i], dp[i], half_ddp[i] = a * z + c0, b * z + a, c * z + b
        score, score_slope, result = s[start:], slope[start:], gradient[start:]
        for i in range(part.size):
            z = part[i] - centre
            dg, ddg = dp[i] - z * p[i], 2 * (half_ddp[i] - z * dp[i]) + (z * z - 1) * p[i]
            result[i] = decay(0.5 * z * z) * (score_slope[i] * p[i] + score[i] * dg + ddg)


def witness_derivatives(z: NDArray, field: NDArray, count: int) -> list[NDArray]:
    """g, g′, g″ and so on, at values measured from the centre."""
    terms, found = field * _NORMS[: field.size], []
    for _ in range(count):
        found.append(np.exp(-z * z / 2) * polynomial.polyval(z, terms))
        terms = polynomial.polysub(polynomial.polyder(terms), polynomial.polymulx(terms))
    return found
