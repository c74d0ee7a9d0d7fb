"""The Schaake shuffle: draws that vary together in space, as observed fields do."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from dicali.core.inputs.alignment import aligned
from dicali.core.inputs.arrays import refuse_infinite, to_numpy
from dicali.core.inputs.fill import warn_of_fill
from dicali.core.samples.quantiles import midpoints, probit
from dicali.support.aliases import Array
from dicali.support.warning import warn

#: With fewer draws or fields than this, an ensemble is plainly too narrow or too coherent.
_FEW = 10


def deviates_like(
    like: Array, preds: Array, shape: tuple[int, ...], n: int, rng: np.random.Generator
) -> NDArray:
    """The standard normal's n quantiles for each value, in the fields' order: (n, values)."""
    fields = _checked(like, preds, shape)
    if min(n, len(fields)) < _FEW:
        warn(
            f"{n} draws like {len(fields)} fields are too few: the draws are each cell's n "
            f"quantiles, in the fields' order. Use at least {_FEW} of both."
        )
    levels = _levels(fields)
    deviates = np.empty((n, math.prod(shape) // levels.shape[1], levels.shape[1]))
    quantiles = probit(midpoints(n))[:, None]
    for of_one_value in deviates.swapaxes(0, 1):
        chosen = np.resize(rng.permutation(len(levels)), n)
        chosen = np.sort(chosen) if deviates.shape[1] == 1 else chosen
        np.put_along_axis(of_one_value, levels[chosen].argsort(0, kind="stable"), quantiles, 0)
    return deviates.reshape(n, -1)


def _checked(like: Array, preds: Array, shape: tuple[int, ...]) -> NDArray:
    """The observed fields, one flat row for each, in the layout of the predictions."""
    if hasattr(like, "dims") and hasattr(preds, "dims") and 1 < like.ndim <= preds.ndim + 1:
        one = preds[(0,) * (preds.ndim + 1 - like.ndim)].reset_coords(drop=True)
        if set(one.dims) < set(like.dims):  # cells are matched by name and coordinate
            like = np.stack(
                [aligned(field, one, "like") for field in like.transpose(..., *one.dims)]
            )
    fields = to_numpy(like, "like")
    if fields.ndim < 2 or fields.shape[1:] != shape[1 - fields.ndim :] or len(fields) < 2:
        raise ValueError(
            f"like has the shape {fields.shape}, and preds {shape}. Give two or more observed "
            "fields along its first axis, with the last axes of preds after that."
        )
    refuse_infinite(fields, "like")
    warn_of_fill(fields, "like")
    fields = fields.reshape(len(fields), -1)
    fields = fields[~np.isnan(fields).all(1)]
    if len(fields) < 2:
        raise ValueError("like has fewer than two fields that are not all NaN. Give observed ones.")
    return fields


def _levels(fields: NDArray) -> NDArray:
    """Each field's level in each cell. Its mean level settles ties, such as dry days, and gaps."""
    counts = np.count_nonzero(~np.isnan(fields), axis=0)
    levels = (rankdata(fields, axis=0, nan_policy="omit") - 0.5) / counts.clip(1)
    overall = np.nanmean(levels, axis=1, keepdims=True)
    return np.where(np.isnan(levels), overall, levels) + overall / (4 * len(fields))
