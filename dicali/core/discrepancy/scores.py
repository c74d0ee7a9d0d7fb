"""Scores against labels: MSE and 2-WD² by group, and the skill that minimises MSE."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy.wasserstein import pooled_wasserstein
from dicali.core.inputs.alignment import aligned
from dicali.core.inputs.arrays import refuse_infinite, require_values, same_when_squeezed, to_numpy
from dicali.core.inputs.groups import Index, Label, label_array, parts, split
from dicali.core.samples.pool import Pool


def check_target_shape(target_shape: tuple[int, ...], shape: tuple[int, ...]) -> None:
    """Axes of length 1 may differ. Nothing is broadcast: (n, 1) − (n,) would be n × n."""
    if not same_when_squeezed(target_shape, shape):
        raise ValueError(
            f"preds has shape {tuple(shape)} but target has shape {tuple(target_shape)}. "
            "Give one target for each prediction, with NaN where it is unknown."
        )


def paired(preds: Any, target: Any, groups: Any) -> tuple[NDArray, NDArray, dict[Label, Index]]:
    """Both as arrays of one shape, and the groups of the pairs in which neither is NaN."""
    values, truth = to_numpy(preds, "preds"), to_numpy(aligned(target, preds, "target"), "target")
    check_target_shape(truth.shape, values.shape)
    refuse_infinite(truth, "target")
    truth = truth.reshape(values.shape)
    return (
        values,
        truth,
        split(np.where(np.isnan(truth), np.nan, values), label_array(groups, preds)),
    )


def group_errors(
    preds: list[NDArray], target: list[NDArray], n_quantiles: int | None = None
) -> tuple[dict[str, NDArray], list[int]]:
    """Each group's MSE and 2-WD², from its paired values, and its size."""
    pairs = zip(preds, target, strict=True)
    squares = [np.square(np.subtract(a, b, dtype=np.float64)).sum() for a, b in pairs]
    pools = Pool.of(preds), Pool.of(target)
    mse = np.array(squares) / pools[0].counts
    return {"mse": mse, "w2sq": pooled_wasserstein(*pools, n_quantiles)}, pools[0].counts


def errors(
    preds: Any,
    target: Any,
    groups: Any = None,
    *,
    n_quantiles: int | None = None,
    weighted: bool = True,
) -> dict[str, float]:
    """MSE and 2-WD², averaged over groups by their sizes, or equally if not ``weighted``."""
    values, truth, members = paired(preds, target, groups)
    require_values(len(members), "The pairing of preds and target")
    each, sizes = group_errors(parts(values, members), parts(truth, members), n_quantiles)
    weights = sizes if weighted else None
    return {name: float(np.average(score, weights=weights)) for name, score in each.items()}


def estimate_skill(preds: Any, target: Any, *, groups: Any = None) -> float:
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
