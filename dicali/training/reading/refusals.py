"""Refuse step outputs that cannot be a batch's predictions, with the line to write instead."""

import math
from collections.abc import Mapping
from typing import NamedTuple, NoReturn

from torch import nn

from dicali.support.aliases import Array, Loader, Nested
from dicali.support.warning import warn
from dicali.training.checks import defines
from dicali.training.reading.batches import arrays_in

_TARGET_KEYS = ("target", "targets", "y", "label", "labels", "mask")


#: The method of a LightningModule for each stage.
STEP_NAMES = {
    "train": "training_step",
    "val": "validation_step",
    "test": "test_step",
    "predict": "predict_step",
}


class Step(NamedTuple):
    """One call of a module's step."""

    stage: str
    module: nn.Module
    batch: Nested
    loader: Loader
    #: What gave the outputs: the captured submodule, ``extract``, or None for the step itself.
    source: str | None
    #: Whether no batch of this loader has been read yet, and whether ``capture`` is by stage.
    is_first: bool = True
    by_stage: bool = False

    @property
    def name(self) -> str:
        return STEP_NAMES[self.stage]


def refuse_outputs(what: str, step: Step) -> NoReturn:
    """Say that a step gave ``what`` in place of predictions, and what to write."""
    source = step.source or step.name
    callback = "HybridLossCallback" if step.stage == "train" else "KSDCalibrationCallback"
    start = f"{source} returned {what}, so {callback} has no predictions."
    if step.source or (step.stage == "predict" and what != "nothing"):
        raise ValueError(
            f"{start} Pick a tensor of them with extract=lambda outputs, batch: ..., which may "
            "also return a dict with 'preds' and optionally 'target' and 'groups'."
        )
    if step.by_stage:
        raise ValueError(
            f"{start} capture names no submodule for the stage {step.stage!r}. Add one, as in "
            f'capture={{..., "{step.stage}": "{likely_network(step.module)}"}}.'
        )
    raise ValueError(
        f"{start} Take them from the model: {callback}(knowledge, {_suggestion(step)})."
        " Or return a tensor of them, or a dict with 'preds' and optionally 'target' and "
        "'groups', or adapt the step's output with extract=lambda outputs, batch: ..."
    )


def refuse_calls(count: int, step: Step) -> NoReturn:
    """Say that the captured submodule ran never, or too often, and what to write."""
    start = f"The submodule that capture names ran {count} times in one {step.name}"
    if count:
        raise ValueError(
            f"{start}. If each call is a lead of a rollout, add lead_axis=1 to stack them along "
            "that axis. If not, capture a submodule that runs once."
        )
    raise ValueError(
        f"{start}, so the stage {step.stage!r} has no predictions. Capture one that the step "
        "calls, for each stage if they differ, where None is the step's own output: "
        f'capture={{..., "{step.stage}": "{likely_network(step.module)}"}}.'
    )


def refuse_a_loss(preds: Array, step: Step) -> None:
    """A single number is a prediction only for a single sample with a single target."""
    if math.prod(preds.shape) != 1:
        return
    arrays = arrays_in(step.batch)
    unbatched = getattr(step.loader, "batch_sampler", True) is None
    lengths = [len(array) for array in arrays if array.ndim]
    several = not unbatched and bool(lengths) and min(lengths) > 1
    scalars = [math.prod(array.shape) == 1 for array in arrays]
    scored = step.name != "predict_step" and not preds.ndim and not step.source
    if several or (scored and len(arrays) > 1 and not any(scalars)):
        refuse_outputs("one number for the whole batch, such as its loss", step)
    if scored:
        warn(
            f"{step.name} returned one number for a batch of one sample, which is taken as its "
            f"prediction. If it is the loss, write KSDCalibrationCallback(knowledge, "
            f"{_suggestion(step)}). If not, return it as {{'preds': ...}}."
        )


def likely_network(module: nn.Module) -> str:
    networks = [name for name, child in module.named_children() if [*child.parameters()]]
    return networks[0] if networks and not defines(module, "forward") else "forward"


def likely_target(batch: Nested) -> str | int | None:
    """The key or index of a batch's targets, if that is plain."""
    if isinstance(batch, Mapping):
        return next((key for key in _TARGET_KEYS[:-1] if key in batch), None)
    return 1 if isinstance(batch, list | tuple) and len(batch) in (2, 3) else None


def _suggestion(step: Step) -> str:
    capture = f'capture="{likely_network(step.module)}"'
    if step.stage in ("predict", "train"):
        return capture
    if isinstance(step.batch, Mapping) and step.batch:
        key = next((key for key in _TARGET_KEYS if key in step.batch), [*step.batch][-1])
        return f'{capture}, target="{key}"' if isinstance(key, str) else f"{capture}, target={key}"
    paired = isinstance(step.batch, list | tuple) and len(step.batch) > 1
    return f"{capture}, target=1" if paired else capture
