"""The kernelized Stein discrepancy of an array and its gradient, exactly and in linear time."""

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy import boxes
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.mixture import score
from dicali.core.samples.arrays import chunks
from dicali.core.samples.sample import Sample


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
