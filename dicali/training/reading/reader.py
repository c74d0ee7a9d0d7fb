"""Read a step's predictions, targets, groups and weights, wherever the user says they are."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import nn

from dicali.core.inputs.arrays import as_array
from dicali.core.inputs.tensors import to_tensor
from dicali.support.aliases import Array, Extract, Loader, Nested, Selector, Unscaling
from dicali.support.arguments import require_known
from dicali.training.reading.batches import ARRAYS, BatchParts, is_selector
from dicali.training.reading.layout import Layout, Shape
from dicali.training.reading.refusals import Step, refuse_a_loss, refuse_calls, refuse_outputs
from dicali.training.reading.steps import Call, Capture
from dicali.training.reading.units import Unscale, imported
from dicali.training.source import parse_channels

#: The names that a stage may go by in a mapping, and the one that it has here.
STAGES = {"train": "train", "fit": "train", "training": "train", "test": "test"}
STAGES |= {"val": "val", "validate": "val", "validation": "val", "predict": "predict"}


class Unpacked(NamedTuple):
    """What a step's or a submodule's outputs hold."""

    preds: Array
    target: Array | None = None
    groups: Array | None = None


class StepValues(NamedTuple):
    """What one step gave for one batch. The tensors are on the model's device."""

    #: In the knowledge's units, in at least float32, and with the leads joined.
    preds: torch.Tensor
    #: Likewise, and in the same shape.
    target: torch.Tensor | None
    #: These are still in their own shapes.
    groups: Array | None
    weights: Array | None
    #: The predictions as the model gave them, and whether its calls were stacked to make them.
    raw: torch.Tensor
    stacked: bool
    parts: BatchParts


class Reader:
    """The arguments that say where a module's values are. See ``KSDCalibrationCallback``."""

    def __init__(
        self,
        *,
        capture: str | Mapping[str, str | None] | None = None,
        extract: Extract | Mapping[str, Extract | None] | None = None,
        target: Selector = None,
        groups: Selector = None,
        weights: Selector = None,
        channels: Sequence[str] | None = None,
        unscale: Unscaling = None,
        channel_axis: int | None = None,
        lead_axis: int | None = None,
    ) -> None:
        if target is not None and not is_selector(target):
            raise TypeError(
                f"target is a {type(target).__name__}. Give a key or an index into the batch, or "
                "a function of the batch."
            )
        self.layout = Layout(parse_channels(channels), channel_axis, lead_axis)
        self.captures = {
            stage: Capture(name) for stage, name in by_stage(capture, "capture").items()
        }
        self.capture_by_stage = isinstance(capture, Mapping)
        self.set_extract(extract)
        self.target = target
        self.groups = _fixed(groups)
        self.weights = _fixed(weights)
        self.unscale = None if unscale is None else Unscale(unscale, self.layout)

    def arguments(self) -> dict[str, Any]:
        """Those that would make this reader again."""
        captures = {stage: capture.name for stage, capture in self.captures.items()}
        return {
            "capture": captures if self.capture_by_stage else captures.get("predict"),
            "extract": dict(self.extracts),
            "target": self.target,
            "groups": self.groups,
            "weights": self.weights,
            "channels": self.layout.channels,
            "unscale": self.unscale and self.unscale.argument,
            "channel_axis": self.layout.channel_axis,
            "lead_axis": self.layout.lead_axis,
        }

    def set_extract(self, extract: Extract | Mapping[str, Extract | None] | None) -> None:
        self.extracts: dict[str, Extract] = {
            stage: function if callable(function) else imported(str(function), "extract")
            for stage, function in by_stage(extract, "extract").items()
        }

    def before_step(self, batch: Nested, stage: str) -> BatchParts:
        """Call this before the step, which may change the batch."""
        given = {"groups": self.groups, "weights": self.weights}
        given["target"] = None if stage == "predict" else self.target
        return BatchParts(
            batch, {name: selector for name, selector in given.items() if selector is not None}
        )

    def watching(
        self, module: nn.Module, stage: str, stop_after: int = 0
    ) -> AbstractContextManager[list[Call]]:
        """As ``Capture.watching``. A stage that captures nothing has no calls."""
        capture = self.captures.get(stage)
        return capture.watching(module, stop_after) if capture else nullcontext([])

    def step(
        self, stage: str, module: nn.Module, batch: Nested, *, is_first: bool, loader: Loader = None
    ) -> Step:
        """What ``read`` must know of a step in order to explain a refusal."""
        return Step(
            stage=stage,
            module=module,
            batch=batch,
            loader=loader,
            source=self.source(stage),
            is_first=is_first,
            by_stage=self.capture_by_stage,
        )

    def read(
        self,
        sources: Sequence[Nested],
        parts: BatchParts,
        step: Step,
        hints: Sequence[Shape] = (),
        ndim: int | None = None,
    ) -> StepValues:
        """``sources`` are the captured submodule's outputs, or else the step's own.

        What the arguments take from the batch comes before what the step gave. ``hints`` and
        ``ndim`` are for ``Layout.stacks``.
        """
        if not sources or (len(sources) > 1 and self.layout.lead_axis is None):
            refuse_calls(len(sources), step)
        calls, targets, groups = zip(
            *(self.unpack(source, step) for source in sources), strict=True
        )
        named = isinstance(sources[0], Mapping) and step.stage not in self.extracts
        if step.is_first and not named and targets[0] is None:
            refuse_a_loss(calls[0], step)
        calls = tuple(torch.atleast_1d(_as_tensor(output, "preds")) for output in calls)

        target = None if step.stage == "predict" else _either(parts.get("target"), targets[0])
        target = None if target is None else to_tensor(target, "target").to(calls[0].device)
        each_has_one = (
            len(calls) > 1
            and self.target is None
            and target is not None
            and target.shape == calls[0].shape
        )
        hints = hints if target is None or each_has_one else [tuple(target.shape)]
        stacked = step.stage in self.captures and self.layout.stacks(
            tuple(calls[0].shape), len(calls), hints, ndim
        )
        raw = self.layout.join(calls, stacked)
        if each_has_one:
            target = self.layout.join(
                [to_tensor(lead_target, "target") for lead_target in targets], stacked
            )

        self.layout.axes(tuple(raw.shape))
        if target is not None:
            target = self.unscaled(self.layout.spread_target(target, tuple(raw.shape)))
        labels = _either(parts.get("groups"), groups[0])
        return StepValues(
            preds=self.unscaled(raw),
            target=target,
            groups=labels,
            weights=parts.get("weights"),
            raw=raw,
            stacked=stacked,
            parts=parts,
        )

    def unpack(self, outputs: Nested, step: Step) -> Unpacked:
        """From a step's or a submodule's outputs, through any ``extract``."""
        extract = self.extracts.get(step.stage)
        picked = outputs if extract is None else extract(outputs, step.batch)
        if isinstance(picked, ARRAYS):
            return Unpacked(picked)
        if isinstance(picked, Mapping) and picked.get("preds") is not None:
            return Unpacked(picked["preds"], picked.get("target"), picked.get("groups"))
        if extract is not None and isinstance(picked, tuple) and 1 <= len(picked) <= 3:
            return Unpacked(*picked)
        what = "nothing" if picked is None else f"a {type(picked).__name__}"
        what += f" with keys {list(picked)}" if isinstance(picked, Mapping) else ""
        refuse_outputs(what, step)

    def source(self, stage: str) -> str | None:
        """What gives a stage's predictions, in words, or None if the step itself does."""
        if stage in self.extracts:
            return "extract"
        return f"capture={self.captures[stage].name!r}" if stage in self.captures else None

    def unscaled(self, values: torch.Tensor) -> torch.Tensor:
        """In the knowledge's units, and in at least float32."""
        values = to_tensor(values, "preds")
        return values if self.unscale is None else self.unscale(values)


def by_stage(given: object, name: str) -> dict[str, Any]:
    """An argument for each stage that has one."""
    if not isinstance(given, Mapping):
        given = dict.fromkeys(STAGES, given)
    require_known(given, STAGES, f"a stage, for {name}")
    return {STAGES[stage]: argument for stage, argument in given.items() if argument is not None}


def _either(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first


def _as_tensor(values: Array, name: str) -> torch.Tensor:
    """A plain tensor keeps its type, by which it can be recognised among the step's outputs."""
    plain = isinstance(values, torch.Tensor) and not hasattr(values, "get_mask")
    return values if plain else to_tensor(values, name)


def _fixed(given: Selector) -> Selector:
    """One array for every batch is brought to the host once."""
    return as_array(given, "groups or weights") if isinstance(given, list | torch.Tensor) else given
