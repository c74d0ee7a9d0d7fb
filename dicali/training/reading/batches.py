"""Find a batch's predictions, targets, groups and weights, wherever the user says they are."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from dicali.core.inputs.arrays import to_numpy
from dicali.core.inputs.groups import label_array
from dicali.core.inputs.tensors import to_tensor
from dicali.core.map import check_channels
from dicali.support.aliases import Array, Nested
from dicali.training.reading.axes import spread_target
from dicali.training.reading.outputs import ARRAYS
from dicali.training.reading.refusals import Step, refuse_outputs
from dicali.training.reading.units import Unscale, imported


@dataclass
class Reading:
    """Copies of one batch's values, in the knowledge's units. A model may reuse its buffers."""

    preds: NDArray
    #: In the predictions' shape. Groups and weights are still in their own.
    target: NDArray | None
    groups: NDArray | None
    weights: NDArray | None


@dataclass(frozen=True)
class Reader:
    """The callback's arguments of these names."""

    extract: Callable[[Any, Any], Any] | None
    target: Any
    groups: Any
    weights: Any
    channels: Sequence[str] | None
    unscale: Unscale | None

    def unpack(self, outputs: Nested, step: Step) -> tuple[Any, Any, Any]:
        """The ``preds``, ``target`` and ``groups`` among a step's or a submodule's outputs."""
        found = outputs if self.extract is None else self.extract(outputs, step.batch)
        if isinstance(found, ARRAYS):
            return found, None, None
        if isinstance(found, Mapping) and found.get("preds") is not None:
            return found["preds"], found.get("target"), found.get("groups")
        if self.extract is not None and isinstance(found, tuple) and 1 <= len(found) <= 3:
            preds, target, groups, *_ = *found, None, None
            return preds, target, groups
        what = "nothing" if found is None else f"a {type(found).__name__}"
        what += f" with keys {list(found)}" if isinstance(found, Mapping) else ""
        refuse_outputs(what, step)

    def read(self, preds: Array, target: Any, groups: Any, step: Step) -> Reading:
        """What the callback was told to take from the batch comes before what the step gave."""
        values = np.atleast_1d(self._unscaled(preds, "preds"))
        if self.channels:
            check_channels(self.channels, values.shape)
        if step.name == "predict_step":
            target = None
        elif self.target is not None:
            target = pick(self.target, step.batch, "target")
        if target is not None:
            target = self._target(to_numpy(target, "target"), values.shape)
        if self.groups is not None:
            groups = pick(self.groups, step.batch, "groups")
        if groups is not None:
            groups = np.array(label_array(groups, preds))
        weights = None if self.weights is None else pick(self.weights, step.batch, "weights")
        if weights is not None:
            weights = to_numpy(weights, "weights").astype(np.float64)
        return Reading(values, target, groups, weights)

    def _target(self, target: NDArray, shape: tuple[int, ...]) -> NDArray:
        if self.unscale is None:
            return spread_target(target.copy(), shape, bool(self.channels))
        return self._unscaled(spread_target(target, shape, bool(self.channels)), "target")

    def _unscaled(self, values: Any, name: str) -> NDArray:
        if self.unscale is None:
            return np.array(to_numpy(values, name), order="C")
        with torch.no_grad():
            return to_numpy(self.unscale(to_tensor(values, name)).contiguous(), name)


def is_selector(given: Any) -> bool:
    """Whether ``given`` says where in a batch to look, as opposed to being an array itself."""
    return isinstance(given, str | Integral) or callable(given)


def pick(given: Any, batch: Nested, name: str) -> Any:
    """By a key, an index, a function, or a dotted path of keys or to a function."""
    if not is_selector(given):
        return given
    if callable(given):
        return given(batch)
    found = _entry(batch, given)
    if found is _ABSENT and isinstance(given, str) and "." in given:
        first, *rest = given.split(".")
        found = _entry(batch, first)
        if found is _ABSENT:
            return imported(given, name)(batch)
        for key in rest:
            found = _entry(found, key)
    if found is _ABSENT:
        holds = f"a {type(batch).__name__}"
        if isinstance(batch, Mapping | list | tuple):
            holds += (
                f" with keys {list(batch)}" if isinstance(batch, Mapping) else f" of {len(batch)}"
            )
        raise ValueError(
            f"{name}={given!r} is not in the batch, which is {holds}. Give one of its keys or "
            "indices, or a function of the batch."
        )
    return found


_ABSENT = object()


def _entry(container: Any, key: Any) -> Any:
    if isinstance(container, ARRAYS):  # an index would give one sample
        return _ABSENT
    if isinstance(container, list | tuple) and str(key).lstrip("-").isdigit():
        return container[int(key)] if -len(container) <= int(key) < len(container) else _ABSENT
    if isinstance(container, Mapping):
        return container.get(key, _ABSENT)
    return getattr(container, key, _ABSENT) if isinstance(key, str) else _ABSENT
