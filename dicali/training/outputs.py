"""Read what a step returned, and put calibrated values back in the same structure."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from numpy.typing import NDArray

from dicali.core.discrepancy.scores import check_target_shape
from dicali.core.samples.arrays import to_numpy
from dicali.core.samples.groups import label_array

Extract = Callable[[Any, Any], Any]
_ARRAYS = (torch.Tensor, np.ndarray)


@dataclass
class StepOutput:
    """Copies of one step's predictions, and of its targets and groups if it gave them."""

    preds: NDArray
    target: NDArray | None
    groups: NDArray | None


def unpack(outputs: Any, batch: Any, extract: Extract | None, step: str) -> tuple[Any, Any, Any]:
    """The step's ``preds``, ``target`` and ``groups``, as it gave them."""
    found, source = (outputs, step) if extract is None else (extract(outputs, batch), "extract")
    if isinstance(found, _ARRAYS):
        return found, None, None
    if isinstance(found, Mapping) and found.get("preds") is not None:
        return found["preds"], found.get("target"), found.get("groups")
    if extract is not None and isinstance(found, tuple) and 1 <= len(found) <= 3:
        preds, target, groups, *_ = *found, None, None
        return preds, target, groups
    what = "nothing" if found is None else f"a {type(found).__name__}"
    what += f" with keys {list(found)}" if isinstance(found, Mapping) else ""
    raise ValueError(
        f"{source} returned {what}, so KSDCalibrationCallback has no predictions. Return a "
        "tensor of them, or a dict with 'preds' and optionally 'target' and 'groups', or adapt "
        "the step's output with extract=lambda outputs, batch: ..."
    )


def copy_of(preds: Any, target: Any, groups: Any) -> StepOutput:
    """Copy, because a model or a loader may reuse its buffers."""
    values = np.array(to_numpy(preds, "preds"), ndmin=1)
    if target is not None:
        target = to_numpy(target, "target")
        check_target_shape(target.shape, values.shape)
        target = target.reshape(values.shape).copy()
    return StepOutput(
        values, target, None if groups is None else np.array(label_array(groups, preds))
    )


def writer(outputs: Any, preds: Any) -> Callable[[Any, torch.Tensor], Any]:
    """A function that gives a copy of ``outputs`` with new values where ``preds`` came from.

    ``preds`` may be one of the arrays in ``outputs``, or a view of one such as a channel.
    """
    leaves: list[Any] = []
    apply_to_collection(outputs, _ARRAYS, lambda leaf: leaves.append(leaf), allow_frozen=True)
    same = [i for i, leaf in enumerate(leaves) if leaf is preds]
    viewed = [i for i, leaf in enumerate(leaves) if _is_view(preds, leaf)]
    shape = np.shape(preds)
    if not same and not viewed:
        if isinstance(outputs, _ARRAYS):
            return lambda _, values: values.reshape(shape)
        return lambda old, values: {"preds": values.reshape(shape), "outputs": old}
    position, view = (same or viewed)[0], None
    if not same:
        view = shape, preds.stride(), preds.storage_offset() - leaves[position].storage_offset()

    def write(old: Any, values: torch.Tensor) -> Any:
        counter = itertools.count()

        def replace(leaf: Any) -> Any:
            if next(counter) != position:
                return leaf
            if view is None:
                new = values.reshape(shape)
                return new if isinstance(leaf, torch.Tensor) else new.numpy()
            new = leaf.to(values.dtype, copy=True)
            new.as_strided(*view).copy_(values.reshape(shape))
            return new

        return apply_to_collection(old, _ARRAYS, replace, allow_frozen=True)

    return write


def _is_view(preds: Any, leaf: Any) -> bool:
    if not (isinstance(preds, torch.Tensor) and isinstance(leaf, torch.Tensor)):
        return False
    if preds.untyped_storage().data_ptr() != leaf.untyped_storage().data_ptr():
        return False
    first = preds.storage_offset() - leaf.storage_offset()
    last = first + sum((n - 1) * step for n, step in zip(preds.shape, preds.stride(), strict=True))
    return leaf.is_contiguous() and first >= 0 and last < leaf.numel()
