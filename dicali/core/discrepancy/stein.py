"""The kernelized Stein discrepancy of an array and its gradient, exactly and in linear time."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy import boxes
from dicali.core.discrepancy.series import MAX_RADIUS, witness_derivatives
from dicali.core.inputs.arrays import chunks
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.mixture import score, score_curvature
from dicali.core.samples.sample import Sample
from dicali.support.warning import warn

#: A component of a mixture that is narrower than this, in standard deviations, fits tied values.
SPIKE_WIDTH = 0.1


def warn_of_spikes(knowledge: Iterable[Knowledge]) -> None:
    if any(k.standard_mixture.stds.min() < SPIKE_WIDTH and k.has_ties for k in knowledge):
        warn(
            "The knowledge has tied values, such as dry days or counts, which no density "
            "describes. Its mixture has a spike there that swamps the KSD, so a worse sample can "
            "score better, and training on it can ruin a model. Use the Wasserstein distance or "
            "loss instead."
        )


def box_table(
    values: NDArray, weights: NDArray | None, knowledge: Knowledge, bandwidth: float
) -> NDArray:
    """The additive summary from which the KSD of flat, finite values follows."""
    mixture, tables = knowledge.standard_mixture.in_units(bandwidth), []
    for part in chunks(values.size):
        sample = Sample.of(values[part], None if weights is None else weights[part])
        x = knowledge.standardise(sample.values) / bandwidth
        weight = np.ones_like(x) if sample.weights is None else sample.weights
        tables.append(boxes.sum_boxes(x, weight, score(x, mixture)[0], 0.0)[0])
    return boxes.merge(tables)


def statistic(table: NDArray, bandwidth: float) -> float:
    """The KSD from a table, or NaN if there is no pair of values."""
    if table[:, boxes.WEIGHT].sum() ** 2 <= table[:, boxes.SELF_PAIRS].sum():
        return np.nan
    return boxes.mean_over_pairs(table)[0] / bandwidth**2


def ksd_and_gradient(
    z: NDArray, weights: NDArray | None, knowledge: Knowledge, bandwidth: float
) -> tuple[float, NDArray]:
    """U and ∂U/∂z, for flat values that the knowledge has standardised."""
    order = np.argsort(z)
    weights = np.ones(z.size) if weights is None else weights[order]
    mixture = knowledge.standard_mixture.in_units(bandwidth)
    value, direction = boxes.ksd_and_direction(z[order] / bandwidth, weights, mixture)
    pairs = weights.sum() ** 2 - (weights * np.minimum(weights, 1)).sum()
    gradient = np.empty(z.size)
    gradient[order] = direction * weights * (2 / (pairs * bandwidth**3))
    return value / bandwidth**2, gradient


def ksd_laplacian(z: NDArray, knowledge: Knowledge, bandwidth: float) -> float:
    """Σ ∂²U/∂z_i², for flat values that the knowledge has standardised.

    A value's sum of the Stein kernel over all values is s g + g′, with g the witness function.
    This differentiates that twice, and takes out the value's pair with itself.
    """
    x, mixture = np.sort(z) / bandwidth, knowledge.standard_mixture.in_units(bandwidth)
    scores, total = score(x, mixture), 0.0
    table, starts = boxes.sum_boxes(x, np.ones(x.size), scores[0], MAX_RADIUS)
    for box, field in enumerate(boxes.mean_over_pairs(table)[1]):
        own, (s, slope) = (each[..., starts[box] : starts[box + 1]] for each in (x, scores))
        curvature = score_curvature(own, mixture)
        g, dg, ddg, dddg = witness_derivatives(own - table[box, boxes.CENTRE], field, 4)
        total += (curvature * g + 2 * slope * dg + s * ddg + dddg).sum()
        if own.size > 1:  # a value alone in its box is not in its own field
            total -= (s * curvature + 2 * slope - s * s - 3).sum()
    return 2 * total / (x.size * (x.size - 1) * bandwidth**4)
