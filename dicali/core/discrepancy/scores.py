"""Scores against labels: MSE and 2-WD² by group, and the skill that minimises MSE."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy.wasserstein import pooled_wasserstein
from dicali.core.inputs.alignment import aligned
from dicali.core.inputs.arrays import refuse_infinite, require_values, same_when_squeezed, to_numpy
from dicali.core.inputs.groups import Index, Label, label_array, number_groups, parts, split
from dicali.core.samples.pool import Pool
from dicali.support.aliases import Array


def check_target_shape(target_shape: tuple[int, ...], shape: tuple[int, ...]) -> None:
    """Axes of length 1 may differ. Nothing is broadcast: (n, 1) − (n,) would be n × n."""
    if not same_when_squeezed(target_shape, shape):
        raise ValueError(
            f"preds has shape {tuple(shape)} but target has shape {tuple(target_shape)}. "
            "Give one target for each prediction, with NaN where it is unknown."
        )


class Pairs(NamedTuple):
    """Predictions and targets of one shape, with NaN in both wherever either had it."""

    preds: NDArray
    target: NDArray
    #: As ``number_groups`` gives them.
    labels: list[Label]
    codes: NDArray | None

    @classmethod
    def of(cls, preds: Array, target: Array, groups: Array) -> "Pairs":
        values = to_numpy(preds, "preds")
        truth = to_numpy(aligned(target, preds, "target"), "target")
        check_target_shape(truth.shape, values.shape)
        refuse_infinite(truth, "target")
        truth = truth.reshape(values.shape)
        if (lacking := np.isnan(values) | np.isnan(truth)).any():
            values, truth = np.where(lacking, np.nan, values), np.where(lacking, np.nan, truth)
        return cls(values, truth, *number_groups(values, label_array(groups, preds)))

    def flat(self) -> tuple[NDArray, NDArray, NDArray]:
        """The complete pairs in float64, and each one's group number."""
        known = ~np.isnan(self.preds)
        codes = np.broadcast_to(0 if self.codes is None else self.codes, known.shape)
        return self.preds[known].astype(float), self.target[known].astype(float), codes[known]

    def errors(self, n_quantiles: int | None = None) -> tuple[dict[str, NDArray], NDArray]:
        """Each group's MSE and 2-WD², and its size."""
        require_values(len(self.labels), "The pairing of preds and target")
        preds, target, codes = self.flat()
        own, other = (Pool.of(each, codes, len(self.labels)) for each in (preds, target))
        mse = np.bincount(codes, np.square(preds - target)) / own.counts
        return {"mse": mse, "w2sq": pooled_wasserstein(own, other, n_quantiles)}, own.counts


def paired(
    preds: Array, target: Array, groups: Array
) -> tuple[NDArray, NDArray, dict[Label, Index]]:
    """Both as arrays of one shape, and where each group's complete pairs are."""
    pairs = Pairs.of(preds, target, groups)
    return pairs.preds, pairs.target, split(pairs.preds, label_array(groups, preds))


def errors(
    preds: Array,
    target: Array,
    groups: Array = None,
    *,
    n_quantiles: int | None = None,
    weighted: bool = True,
) -> dict[str, float]:
    """MSE and 2-WD², averaged over groups by their sizes, or equally if not ``weighted``."""
    each, sizes = Pairs.of(preds, target, groups).errors(n_quantiles)
    weights = sizes if weighted else None
    return {name: float(np.average(score, weights=weights)) for name, score in each.items()}


def estimate_skill(preds: Array, target: Array, *, groups: Array = None) -> float:
    """The ``skill`` that minimises MSE: the correlation of predictions and truth, floored at 0.

    Use labelled data that the model was not trained on, and that is as hard for it as the data
    to be calibrated: hold out whole years or regions, not random rows. With ``groups``, the
    correlation is taken within each group and averaged by size, as that is where skill acts.

    >>> round(estimate_skill([1.0, 2.0, 3.0, 4.0], [1.0, 3.0, 2.0, 4.0]), 2)
    0.8
    """
    values, truth, members = paired(preds, target, groups)
    total = count = 0.0
    for a, b in zip(parts(values, members), parts(truth, members), strict=True):
        if a.size >= 3 and np.ptp(b) > 0:
            count += a.size
            total += a.size * np.corrcoef(a, b)[0, 1] if np.ptp(a) > 0 else 0.0
    if not count:
        raise ValueError(
            "No group has 3 or more labelled values whose targets vary, so there is no "
            "correlation to measure. Pass more labelled data, or fewer groups."
        )
    return float(np.clip(total / count, 0, 1))
