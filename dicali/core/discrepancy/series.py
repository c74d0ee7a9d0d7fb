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
from dicali.support.compiled import compiled_helper

#: One series serves values within this many bandwidths of its centre.
MAX_RADIUS = 4.0
#: The most terms that a series can need.
MAX_TERMS = 60
_NORMS = 1 / np.cumprod(np.sqrt(np.arange(64.0).clip(1)))  # 1/√(m!)


@compiled_helper
def terms_for(radius: float, rough: bool) -> int:
    """How many terms reach float64 precision for |z| ≤ radius, or if ``rough`` six digits."""
    return math.ceil(radius * radius + (4 * radius + 5 if rough else 7 * radius + 14))


@compiled_helper
def add_features(
    x: NDArray, centre: float, weights: NDArray, s: NDArray, sums: NDArray, scratch: NDArray
) -> None:
    """Add these values' S_m to ``sums``."""
    terms = sums.size
    power = scratch[0]
    plain = scratch[1]
    scored = scratch[2]
    for start in range(0, x.size, BLOCK):
        part = x[start : start + BLOCK]
        weight = weights[start:]
        score = s[start:]
        for i in range(part.size):
            power[i] = weight[i] * decay(0.5 * (part[i] - centre) * (part[i] - centre))
        for m in range(0, terms + 1, 2):  # power is w exp(−z²/2) zᵐ; each pass takes two m
            even = odd = even_scored = odd_scored = 0.0
            for i in range(part.size):
                z = part[i] - centre
                term = power[i]
                even += term
                even_scored += term * score[i]
                odd += term * z
                odd_scored += term * z * score[i]
                power[i] = term * z * z
            plain[m] = even
            plain[m + 1] = odd
            scored[m] = even_scored
            scored[m + 1] = odd_scored
        for m in range(terms):  # the derivative of exp(−z²/2) zᵐ is exp(−z²/2) (m zᵐ⁻¹ − zᵐ⁺¹)
            sums[m] += (scored[m] + m * plain[max(m - 1, 0)] - plain[m + 1]) * _NORMS[m]


@compiled_helper
def witness_gradient(
    x: NDArray,
    centre: float,
    s: NDArray,
    slope: NDArray,
    field: NDArray,
    gradient: NDArray,
    scratch: NDArray,
) -> None:
    """Write s′ g + s g′ + g″, where g = Σ_m field_m φ_m is the witness function.

    It is half the gradient of the sum over all pairs, for each unit of a value's weight.
    """
    terms = scratch[3]
    for m in range(field.size + 3):
        terms[m] = field[m] * _NORMS[m] if m < field.size else 0.0
    p = scratch[0]
    dp = scratch[1]
    half_ddp = scratch[2]  # of g's polynomial
    for start in range(0, x.size, BLOCK):
        part = x[start : start + BLOCK]
        for i in range(part.size):
            p[i] = dp[i] = half_ddp[i] = 0.0
        for m in range((field.size - 1) & ~3, -1, -4):  # four terms in each pass over the values
            c0 = terms[m]
            c1 = terms[m + 1]
            c2 = terms[m + 2]
            c3 = terms[m + 3]
            for i in range(part.size):
                z = part[i] - centre
                a = p[i]
                b = dp[i]
                c = half_ddp[i]
                c = c * z + b
                b = b * z + a
                a = a * z + c3
                c = c * z + b
                b = b * z + a
                a = a * z + c2
                c = c * z + b
                b = b * z + a
                a = a * z + c1
                p[i] = a * z + c0
                dp[i] = b * z + a
                half_ddp[i] = c * z + b
        score = s[start:]
        score_slope = slope[start:]
        result = gradient[start:]
        for i in range(part.size):
            z = part[i] - centre
            dg = dp[i] - z * p[i]
            ddg = 2 * (half_ddp[i] - z * dp[i]) + (z * z - 1) * p[i]
            result[i] = decay(0.5 * z * z) * (score_slope[i] * p[i] + score[i] * dg + ddg)


def witness_derivatives(z: NDArray, field: NDArray, count: int) -> list[NDArray]:
    """g, g′, g″ and so on, at values measured from the centre."""
    terms = field * _NORMS[: field.size]
    derivatives = []
    for _ in range(count):
        derivatives.append(np.exp(-z * z / 2) * polynomial.polyval(z, terms))
        terms = polynomial.polysub(polynomial.polyder(terms), polynomial.polymulx(terms))
    return derivatives
