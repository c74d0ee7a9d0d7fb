"""Scores against labels: MSE and 2-WD² by group, and the skill that minimises MSE."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict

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


class Errors(TypedDict):
    """The mean squared error, and the mean squared gap between the quantiles (2-WD²)."""

    mse: float
    w2sq: float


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
            values = np.where(lacking, np.nan, values)
            truth = np.where(lacking, np.nan, truth)
        return cls(values, truth, *number_groups(values, label_array(groups, preds)))

    def flat(self) -> tuple[NDArray, NDArray, NDArray]:
        """The complete pairs in float64, and each one's group number."""
        known = ~np.isnan(self.preds)
        codes = np.broadcast_to(0 if self.codes is None else self.codes, known.shape)
        return self.preds[known].astype(float), self.target[known].astype(float), codes[known]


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
    weights: NDArray | None = None,
    n_quantiles: int | None = None,
    weighted: bool = True,
) -> Errors:
    """MSE and 2-WD² within groups, averaged by their weight, or equally if not ``weighted``.

    Two other forms exist for speed. An epoch's ``Scoring`` never holds its pairs in one place, and
    tuning's ``MatchedPairs`` knows its ranks already. A test holds all three to the same values.

    Args:
        preds: With ``target`` and ``groups``, as for ``tune``.
        target: A pair with a NaN is left out.
        groups: See ``calibrate``.
        weights: One for each prediction.
        n_quantiles: Take 2-WD² at so many even levels, and not exactly.
        weighted: Whether a larger group counts for more.
    """
    if weights is not None:
        preds = np.where(weights > 0, preds, np.nan)
    pairs = Pairs.of(preds, target, groups)
    n_groups = len(pairs.labels)
    require_values(n_groups, "The pairing of preds and target")
    values, truth, codes = pairs.flat()
    squares = np.square(values - truth)
    if weights is not None:
        weights = weights[~np.isnan(pairs.preds)].astype(np.float64)
        squares *= weights
    sizes = np.bincount(codes, weights)
    distances = pooled_wasserstein(
        Pool.of(values, codes, n_groups, weights),
        Pool.of(truth, codes, n_groups, weights),
        n_quantiles,
    )
    shares = sizes if weighted else None
    return Errors(
        mse=float(np.average(np.bincount(codes, squares) / sizes, weights=shares)),
        w2sq=float(np.average(distances, weights=shares)),
    )


def total_error(scores: Mapping[str, Any]) -> float:
    """MSE + 2-WD², which is what tuning and the comparisons mean by the error."""
    return scores["mse"] + scores["w2sq"]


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
