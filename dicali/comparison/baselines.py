"""The simplest baselines: two shifts of the mean, and a forecast from the validation residuals."""

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy.scores import paired
from dicali.core.inputs.groups import Index, label_array, look_up, split
from dicali.core.knowledge.bounds import limits
from dicali.core.knowledge.sources import as_knowledge_table
from dicali.core.samples.quantiles import midpoints
from dicali.forecast.distributions import Forecast
from dicali.support.aliases import Array, KnowledgeSource

#: A group with fewer residuals than this takes those of all groups.
MIN_RESIDUALS = 30


def mean_shift(
    preds: NDArray, knowledge: KnowledgeSource, groups: Array = None, weights: Array = None
) -> NDArray:
    """Move each group to the knowledge's mean, within its bounds."""
    members = split(preds, label_array(groups, preds))
    flat = preds.flatten()
    known = look_up(as_knowledge_table(knowledge), members, "knowledge")
    for index, group_knowledge in zip(members.values(), known, strict=True):
        moved = flat[index] + (group_knowledge.clipped_mean - _mean(flat, weights, index))
        flat[index] = moved.clip(*limits(group_knowledge.bounds, flat.dtype))
    return flat.reshape(preds.shape)


def validation_bias(
    validation: tuple[Array, Array, Array],
    preds: NDArray,
    knowledge: KnowledgeSource,
    groups: Array = None,
    validation_weights: Array = None,
) -> NDArray:
    """Subtract each group's mean error on the validation set, or that of all if it has none."""
    values, truth, seen = paired(*validation)
    errors = (values - truth).reshape(-1).astype(np.float64)
    members = split(preds, label_array(groups, preds))
    flat = preds.flatten()
    known = look_up(as_knowledge_table(knowledge), members, "knowledge")
    for (label, index), group_knowledge in zip(members.items(), known, strict=True):
        moved = flat[index] - _mean(errors, validation_weights, seen.get(label, slice(None)))
        # A few equal values at the end of a sample are no reason to clip a forecast.
        low, high = (
            end if end == 0 or group_knowledge.bounds_given else None
            for end in group_knowledge.bounds
        )
        flat[index] = moved.clip(*limits((low, high), flat.dtype))
    return flat.reshape(preds.shape)


def _mean(flat: NDArray, weights: Array, index: Index) -> float:
    """Of some values, without NaN. ``weights`` has one for each value."""
    values = flat[index].astype(np.float64)
    counted = np.where(np.isnan(values), 0.0, 1.0 if weights is None else np.ravel(weights)[index])
    if not counted.any():
        return float(np.nanmean(values))
    return np.nansum(values * counted) / counted.sum()


class ResidualForecast:
    """Each prediction plus the quantiles of its group's validation residuals, within bounds.

    ``validation`` is the predictions, the targets and the groups of labelled data.
    """

    def __init__(
        self,
        validation: tuple[Array, Array, Array],
        preds: NDArray,
        knowledge: KnowledgeSource,
        groups: Array = None,
    ) -> None:
        values, truth, seen = paired(*validation)
        every = (truth - values).reshape(-1)
        residuals_by_group = {label: every[index] for label, index in seen.items()}
        residuals_by_group = {
            label: residuals
            for label, residuals in residuals_by_group.items()
            if residuals.size >= MIN_RESIDUALS
        }
        every = every[~np.isnan(every)]
        members = split(preds, label_array(groups, preds))
        known = look_up(as_knowledge_table(knowledge), members, "knowledge")
        self._preds = preds
        self._groups = [
            (index, residuals_by_group.get(label, every), limits(group_knowledge.bounds))
            for (label, index), group_knowledge in zip(members.items(), known, strict=True)
        ]

    def quantile(self, q: Array) -> NDArray:
        result = np.full((*np.shape(q), self._preds.size), np.nan)
        for index, residuals, bounds in self._groups:
            moved = self._preds.reshape(-1)[index] + np.quantile(residuals, q)[..., None]
            result[..., index] = moved.clip(*bounds)
        return result.reshape(np.shape(q) + self._preds.shape)

    def crps(self, target: NDArray) -> NDArray:
        """That of an ensemble of 100 quantiles."""
        total = np.zeros(self._preds.shape)
        for levels in np.split(midpoints(100), 10):
            for level, quantile in zip(levels, self.quantile(levels), strict=True):
                total += ((quantile > target) - level) * (quantile - target) / 50
        return total


def coverage(forecast: Forecast | ResidualForecast, target: NDArray, level: float) -> float:
    """The share of targets within the central interval, ends included."""
    low, high = forecast.quantile([0.5 - level / 2, 0.5 + level / 2])
    return float(((low <= target) & (target <= high))[~np.isnan(low + target)].mean())
