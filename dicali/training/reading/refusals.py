"""Refuse step outputs that cannot be a batch's predictions, with the line to write instead."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

from lightning_utilities import apply_to_collection
from torch import nn

from dicali.support.aliases import Array, Nested
from dicali.support.warning import warn
from dicali.training.reading.outputs import ARRAYS

_TARGET_KEYS = ("target", "targets", "y", "label", "labels", "mask")


class Step(NamedTuple):
    """One call of a module's step."""

    name: str
    module: nn.Module
    batch: Nested
    loader: Any
    #: What gave the outputs: the step, the captured submodule, or ``extract``.
    source: str


def refuse_outputs(what: str, step: Step) -> NoReturn:
    start = f"{step.source} returned {what}, so KSDCalibrationCallback has no predictions."
    if step.source != step.name:
        raise ValueError(
            f"{start} Pick a tensor of them with extract=lambda outputs, batch: ..., which may "
            "also return a dict with 'preds' and optionally 'target' and 'groups'."
        )
    raise ValueError(
        f"{start} Take them from the model: KSDCalibrationCallback(knowledge, {_suggestion(step)})."
        " Or return a tensor of them, or a dict with 'preds' and optionally 'target' and "
        "'groups', or adapt the step's output with extract=lambda outputs, batch: ..."
    )


def refuse_a_loss(preds: Array, step: Step) -> None:
    """A single number is a prediction only for a single sample with a single target."""
    if math.prod(preds.shape) != 1:
        return
    arrays: list[Any] = []
    apply_to_collection(step.batch, ARRAYS, arrays.append, allow_frozen=True)
    unbatched = getattr(step.loader, "batch_sampler", True) is None
    lengths = [len(array) for array in arrays if array.ndim]
    several = not unbatched and bool(lengths) and min(lengths) > 1
    scalars = [math.prod(array.shape) == 1 for array in arrays]
    scored = step.name != "predict_step" and not preds.ndim and step.source == step.name
    if several or (scored and len(arrays) > 1 and not any(scalars)):
        refuse_outputs("one number for the whole batch, such as its loss", step)
    if scored:
        warn(
            f"{step.name} returned one number for a batch of one sample, which is taken as its "
            f"prediction. If it is the loss, write KSDCalibrationCallback(knowledge, "
            f"{_suggestion(step)}). If not, return it as {{'preds': ...}}."
        )


def _suggestion(step: Step) -> str:
    owner = next(kind for kind in type(step.module).__mro__ if "forward" in vars(kind))
    networks = [name for name, child in step.module.named_children() if [*child.parameters()]]
    inherited = owner.__name__ in ("LightningModule", "Module")
    capture = f'capture="{networks[0] if inherited and networks else "forward"}"'
    if step.name == "predict_step":
        return capture
    if isinstance(step.batch, Mapping) and step.batch:
        key = next((key for key in _TARGET_KEYS if key in step.batch), [*step.batch][-1])
        return f'{capture}, target="{key}"' if isinstance(key, str) else f"{capture}, target={key}"
    paired = isinstance(step.batch, list | tuple) and len(step.batch) > 1
    return f"{capture}, target=1" if paired else capture
