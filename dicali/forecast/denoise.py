"""Take normal noise of a known size out of predictions, by the paper's Proposition 1 or exactly."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from dicali.core.discrepancy.stein import ksd_and_gradient, ksd_laplacian
from dicali.core.inputs.arrays import chunks, like, to_numpy, valid_values
from dicali.core.inputs.fill import warn_of_fill
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import limits
from dicali.core.knowledge.sources import as_knowledge
from dicali.support.aliases import Array, KnowledgeSource
from dicali.support.arguments import number, positive, require_known
from dicali.support.warning import warn

#: A step is reported if it is expected to raise the MSE by this share.
NOTABLE_HARM = 0.1


def denoise(
    preds: Array,
    knowledge: KnowledgeSource,
    noise: float,
    *,
    method: str = "stein",
    bandwidth: float = 3.0,
) -> Array:
    """Lower the error of predictions that are the truth plus independent normal noise.

    A model trained on MSE is no such thing: it varies less than the truth, not more.

    Args:
        preds: A tensor or an array of any shape. NaN is ignored and stays NaN.
        knowledge: The distribution of the truth.
        noise: The noise's standard deviation σ, in the units of ``preds``.
        method: "stein" takes one step down the KSD U, of the size σ² ΔU / ‖∇U‖² that Stein's lemma
            shows to be best. "posterior" is the mean of the truth given each value, under the
            knowledge's mixture, which no method beats where that mixture is right.
        bandwidth: As for ``ksd``.

    >>> denoise([-2.0, 1.0, 4.0], Knowledge.normal(0, 1), noise=1, method="posterior")
    array([-1. ,  0.5,  2. ])
    """
    require_known([method], ("stein", "posterior"), "a method")
    known = as_knowledge(knowledge)
    noise = number("noise", noise, 0)
    bandwidth = positive("bandwidth", bandwidth)
    values = to_numpy(preds, "preds")
    warn_of_fill(values, "preds")
    x = valid_values(values, "preds", at_least=2 if method == "stein" else 1).astype(np.float64)
    if not known.std:
        x[:] = known.mean
    elif noise:
        noisy = x
        posterior = _posterior_mean(x, known, noise)
        x = _stein_step(noisy, known, noise, bandwidth) if method == "stein" else posterior
        x = x.clip(*limits(known.bounds))
        if doubt := _mismatch(noisy, known, noise) or _overshoot(noisy, x, posterior, noise):
            warn(doubt)
    result = np.full(values.shape, np.nan, values.dtype)
    result[~np.isnan(values)] = x.clip(*limits(known.bounds, values.dtype))
    return like(result, preds)


def _stein_step(x: NDArray, known: Knowledge, noise: float, bandwidth: float) -> NDArray:
    z = known.standardise(x)
    _, gradient = ksd_and_gradient(z, None, known, bandwidth)
    if not (length := gradient @ gradient):
        return x
    size = (noise / known.std) ** 2 * ksd_laplacian(z, known, bandwidth) / length
    return x - known.std * size * gradient


def _posterior_mean(x: NDArray, known: Knowledge, noise: float) -> NDArray:
    """Each component pulls a value toward its own mean, as far as the noise outweighs its width."""
    rest = known.continuous
    weights, means, stds = known.continuous.standard_mixture
    rows = [
        (weight * (1 - sum(known.point_masses)), rest.mean + rest.std * mean, rest.std * std)
        for weight, mean, std in zip(weights, means, stds, strict=True)
    ]
    rows += [
        (*mass_and_bound, 0.0)
        for mass_and_bound in zip(known.point_masses, limits(known.bounds), strict=True)
    ]
    weights, means, stds = np.array([row for row in rows if row[0] > 0]).T
    widths = np.hypot(stds, noise)
    result = np.empty(x.size)
    for part in chunks(x.size):
        offsets = x[part, None] - means
        shares = softmax(np.log(weights / widths) - (offsets / widths) ** 2 / 2, axis=1)
        result[part] = (shares * (means + offsets * (stds / widths) ** 2)).sum(axis=1)
    return result


def _mismatch(noisy: NDArray, known: Knowledge, noise: float) -> str | None:
    """The truth plus noise has the knowledge's mean, and the sum of the two variances."""
    mean, std = known.clipped_moments
    expected = math.hypot(std, noise)
    chance = 4 / math.sqrt(noisy.size)
    narrow = noisy.var() < std**2 + noise**2 / 2 - 2 * chance * expected**2
    if not narrow and abs(noisy.mean() - mean) <= noise + chance * expected:
        return None
    return (
        f"preds is {noisy.mean():.4g} ± {noisy.std():.3g}, but the truth plus this noise would be "
        f"{mean:.4g} ± {expected:.3g}, so denoising may add error. For a biased or a smooth "
        "model, use calibrate or ErrorModel."
    )


def _overshoot(noisy: NDArray, denoised: NDArray, posterior: NDArray, noise: float) -> str | None:
    """An estimate's expected MSE is the posterior mean's, plus its squared distance from that."""
    harm = np.mean((denoised - posterior) ** 2 - (noisy - posterior) ** 2) / noise**2
    if harm <= NOTABLE_HARM:
        return None
    return (
        f"The step is expected to multiply the MSE by {1 + harm:.3g}. It overshoots where the "
        "knowledge has a peak that is narrower than the noise, as dry days are, or where there "
        'are few values. Use method="posterior".'
    )
