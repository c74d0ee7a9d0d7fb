"""The Stein sum as a series about one centre, which is what makes it linear in n.

Everything here is in units z = (x − centre) / h, the score s included. The kernel factorises as
k(z, z′) = Σ_m φ_m(z) φ_m(z′), with φ_m(z) = exp(−z²/2) zᵐ / √(m!), so the sum of the Stein kernel
over all pairs is Σ_m S_m², with S_m = Σ_i (s_i φ_m + φ_m′)(z_i).
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge.mixture import LOG2_E
from dicali.core.samples.arrays import exp2_


def terms_for(radius: float) -> int:
    """How many terms reach float64 precision for |z| ≤ radius."""
    return math.ceil(radius**2 + 7 * radius + 14)


@cache
def _operators(terms: int) -> tuple[NDArray, NDArray]:
    """The matrices behind ``feature_sums`` and ``witness_coefficients``."""
    roots = np.sqrt(np.arange(1, terms))
    norms = np.diag(1 / np.cumprod(np.append(1, roots)))  # 1/√(m!)
    derivative = np.diag(roots, -1) - np.diag(roots, 1)  # φ′ = D φ
    witness = [norms, derivative @ norms, derivative @ derivative @ norms]
    return np.vstack([norms, norms @ derivative.T]), np.hstack(witness)


def powers(z: NDArray, terms: int) -> NDArray:
    """exp(−z²/2) zᵐ, from (..., n) to (..., terms, n). The factorials are applied to sums."""
    table, factor = np.empty((terms, *z.shape)), z * z
    exp2_(np.multiply(factor, -0.5 * LOG2_E, out=table[0]))
    np.multiply(table[0], z, out=table[1])
    done = 2
    while done < terms:  # by doubling, which takes few calls
        more = min(done, terms - done)
        np.multiply(table[:more], factor, out=table[done : done + more])
        factor *= factor
        done += more
    return table.swapaxes(0, -2)


def feature_sums(totals: NDArray) -> NDArray:
    """S, from (rows, 2, terms): the sums of ``powers`` with the score as a weight, and without."""
    return totals.reshape(len(totals), -1) @ _operators(totals.shape[-1])[0]


def witness_coefficients(sums: NDArray) -> NDArray:
    """g = Σ_m S_m φ_m, g′ and g″ as weights on ``powers``: (rows, terms) to (rows, 3, terms)."""
    return (sums @ _operators(sums.shape[-1])[1]).reshape(len(sums), 3, -1)


def stein_gradient(witness: NDArray, score: NDArray, slope: NDArray, own: NDArray) -> NDArray:
    """Half the gradient: s′ g + s g′ + g″ − own s′.

    ``own`` is s where g counts the point itself, and 0 where it does not.
    """
    gradient = witness[0] - own
    gradient *= slope
    gradient += score * witness[1]
    gradient += witness[2]
    return gradient


def series_sum(
    z: NDArray, score: NDArray, slope: NDArray, mass: NDArray, radius: float
) -> tuple[NDArray, NDArray]:
    """Each row's sum over pairs i ≠ j, and half its gradient. Arrays are (rows, n)."""
    table, weights = powers(z, terms_for(radius)), np.empty((2, *z.shape))
    scored, weights[1] = np.multiply(mass, score, out=weights[0]), mass
    sums = feature_sums(np.vecdot(table, weights[:, :, None]).swapaxes(0, 1))
    witness = np.empty((3, *z.shape))  # so that g, g′ and g″ are each contiguous
    np.matmul(witness_coefficients(sums), table, out=witness.swapaxes(0, 1))
    gradient = stein_gradient(witness, score, slope, score)
    return np.vecdot(sums, sums) - np.vecdot(scored, score) - mass.sum(axis=1), gradient
