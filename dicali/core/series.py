"""The Stein sum as a series about one centre, which is what makes it linear in n.

Everything here is in units z = (x − centre) / h, the score s included. The kernel factorises as
k(z, z′) = Σ_m φ_m(z) φ_m(z′), with φ_m(z) = exp(−z²/2) zᵐ / √(m!), so the sum of the Stein kernel
over all pairs is Σ_m S_m², with S_m = Σ_i (s_i φ_m + φ_m′)(z_i).
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from dicali.core.arrays import exp2_
from dicali.core.mixture import LOG2_E


def terms_for(radius: float) -> int:
    """How many terms reach float64 precision for |z| ≤ radius."""
    return math.ceil(radius**2 + 7 * radius + 14)


@cache
def _operators(terms: int) -> tuple[NDArray, NDArray]:
    """1/√(m!), and the matrix D with φ′ = D φ."""
    roots = np.sqrt(np.arange(1, terms))
    return 1 / np.cumprod(np.append(1, roots)), np.diag(roots, -1) - np.diag(roots, 1)


def powers(z: NDArray, terms: int) -> NDArray:
    """exp(−z²/2) zᵐ, from (..., n) to (..., terms, n). The factorials are applied to sums."""
    table = np.empty((terms, *z.shape))
    np.square(z, out=table[0])
    table[0] *= -0.5 * LOG2_E
    exp2_(table[0])
    for m in range(1, terms):
        np.multiply(table[m - 1], z, out=table[m])
    return np.moveaxis(table, 0, -2)


def feature_sums(scored: NDArray, plain: NDArray) -> NDArray:
    """S, from the sums of ``powers`` with and without the score as a weight."""
    norms, derivative = _operators(plain.shape[-1])
    return scored * norms + (plain * norms) @ derivative.T


def witness_coefficients(sums: NDArray) -> NDArray:
    """g = Σ_m S_m φ_m, g′ and g″ as weights on ``powers``: (..., terms) to (..., 3, terms)."""
    norms, derivative = _operators(sums.shape[-1])
    first = sums @ derivative
    return np.stack([sums, first, first @ derivative], axis=-2) * norms


def stein_gradient(witness: NDArray, score: NDArray, slope: NDArray, own: NDArray) -> NDArray:
    """2 (s′ g + s g′ + g″ − own s′). ``own`` is s where g counts the point itself, else 0."""
    g, first, second = np.moveaxis(witness, -2, 0)
    return 2 * (slope * (g - own) + score * first + second)


def series_sum(
    z: NDArray, score: NDArray, slope: NDArray, mass: NDArray, radius: float
) -> tuple[NDArray, NDArray]:
    """Each row's sum over pairs i ≠ j, and its gradient. All arrays are (rows, n)."""
    table = powers(z, terms_for(radius))
    weights = np.stack([mass * score, mass], axis=1)
    totals = table @ weights.transpose(0, 2, 1)
    sums = feature_sums(totals[..., 0], totals[..., 1])
    diagonal = np.einsum("rn,rn->r", weights[:, 0], score) + mass.sum(axis=1)
    gradient = stein_gradient(witness_coefficients(sums) @ table, score, slope, score)
    return np.square(sums).sum(axis=1) - diagonal, gradient
