"""Weights: how much each value counts."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.alignment import aligned, broadcast, has_axes, labelled_like
from dicali.core.inputs.arrays import as_array, refuse_infinite, same_when_squeezed, to_numpy
from dicali.core.inputs.fill import warn_of_fill
from dicali.support.aliases import Array


def as_weights(
    weights: Array, given: object, values: NDArray, against: str = "preds", *, partial: bool = False
) -> NDArray | None:
    """Checked weights in the shape of ``values``, which is ``given`` as an array.

    ``partial`` says that these are only some of the values, whose weights may all be zero.
    """
    if weights is None:
        return None
    given_weights = to_numpy(aligned(weights, given, "weights", against), "weights").astype(
        np.float64
    )
    spread = broadcast(given_weights, values.shape, "weights", against)
    present = ~np.isnan(values)
    check_weights(given_weights, spread, present)
    if not partial and present.any() and not spread.any(where=present):
        raise ValueError(
            f"weights is zero for every value of {against}, so nothing counts. Give some a "
            "positive weight."
        )
    return spread


def check_weights(as_given: NDArray, spread: NDArray, present: NDArray) -> None:
    """``spread`` is ``as_given`` in the values' shape, and may be NaN where none is present."""
    if np.isinf(as_given).any():
        raise ValueError(
            f"weights has {np.isinf(as_given).sum()} infinite value(s). Use finite weights."
        )
    if (as_given < 0).any():
        raise ValueError(
            f"weights has {np.count_nonzero(as_given < 0)} negative value(s), down to "
            f"{np.nanmin(as_given):g}. Use weights of 0 or more; cos(latitude) needs radians, and "
            "can round below 0 at a pole, so clip it."
        )
    if np.isnan(as_given).any() and (lacking := np.count_nonzero(np.isnan(spread) & present)):
        raise ValueError(
            f"weights is missing (NaN or masked) for {lacking} value(s). Give them a weight, "
            "which may be 0."
        )


def weights_of_target(weights: Array, preds: Array, target: Array) -> Array:
    """The weights of ``preds``, for samples that lie on the same points, and otherwise None."""
    if weights is None:
        return None
    shape = as_array(preds, "preds").shape
    target_shape = as_array(target, "target").shape
    named = all(map(has_axes, (preds, target)))
    if not (
        sorted(target_shape) == sorted(shape) if named else same_when_squeezed(target_shape, shape)
    ):
        return None
    spread = broadcast(to_numpy(aligned(weights, preds, "weights"), "weights"), shape, "weights")
    if named:  # its axes or its labels may be in another order
        return aligned(labelled_like(spread, preds), target, "preds", "target")
    return spread.reshape(target_shape)


class ValidValues(NamedTuple):
    """The values that count, flat: those that are not NaN, and have some weight."""

    values: NDArray
    weights: NDArray | None
    #: Where they are among all the values.
    where: slice | NDArray

    @classmethod
    def of(
        cls, given: Any, weights: Array, name: str = "preds", partial: bool = False
    ) -> "ValidValues":
        """The finite values that have some weight, flat, and where they were."""
        values = to_numpy(given, name)
        warn_of_fill(values, name)
        weights = as_weights(weights, given, values, name, partial=partial)
        counts = np.isfinite(values)
        if not counts.all():
            refuse_infinite(values, name)
        if weights is not None:
            counts &= weights > 0
        where = slice(None) if counts.all() else counts.reshape(-1)
        flat = None if weights is None else weights.reshape(-1)[where].copy()
        return cls(values.reshape(-1)[where], flat, where)
