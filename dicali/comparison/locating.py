"""Find a module's predictions, labels and groups, by watching the first step of each stage."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from dicali.comparison.own_loss import (
    Difference,
    DifferenceWatch,
    are_compared,
    pushes_apart,
    side_that_differs,
)
from dicali.comparison.unlabelled import entry_equal_to, entry_with_labels, same_values
from dicali.support.aliases import Array, Nested, Selector
from dicali.training.checks import defines
from dicali.training.reading.batches import ARRAYS, pick
from dicali.training.reading.increments import can_watch
from dicali.training.reading.reader import Reader, Unpacked, by_stage
from dicali.training.reading.refusals import STEP_NAMES, likely_network, likely_target
from dicali.training.reading.steps import Call, Capture, Outputs, wrap_next_step

#: The arguments of a callback that say where a module's values are, such as ``capture``.
Where = dict[str, Any]


class Sighting(NamedTuple):
    """One step: its batch as it began, what it returned, and what it called and subtracted."""

    batch: Nested
    returned: Nested
    calls: dict[str, list[Call]]
    differences: list[Difference]
    #: The loss's gradient at each submodule's output. It is filled by the backward pass.
    gradients: dict[str, Tensor]


class Probe(Callback):
    """Keeps a ``Sighting`` of the first step of each stage that it meets."""

    def __init__(self, where: Where) -> None:
        self.sightings: dict[str, Sighting] = {}
        self._named = by_stage(where.get("capture"), "capture")

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for name in self._named.values():
            Capture(name).find(pl_module)  # which refuses a misspelt name before any step

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Nested, *_: object, **__: object
    ) -> None:
        """Watch the first step of each stage that returns anything."""
        stage = "train" if trainer.training else "test" if trainer.testing else "val"
        seen = self.sightings.get(stage)
        was_skipped = stage == "train" and seen is not None and seen.returned is None
        if seen is not None and not was_skipped:
            return
        before = deepcopy(batch)
        names = [self._named[stage]] if stage in self._named else _candidates(pl_module)

        def around(run: Callable[..., Outputs], *arguments: Any) -> Outputs:
            watch = DifferenceWatch(batch)
            with ExitStack() as stack:
                if can_watch(pl_module):
                    stack.enter_context(watch)
                calls = {
                    name: stack.enter_context(Capture(name).watching(pl_module)) for name in names
                }
                returned, outputs = run(*arguments)
            self.sightings[stage] = Sighting(
                batch=before,
                returned=returned,
                calls=calls,
                differences=watch.differences,
                gradients=_coming_gradients(calls) if can_watch(pl_module) else {},
            )
            return returned, outputs

        wrap_next_step(pl_module, STEP_NAMES[stage], around)

    on_validation_batch_start = on_test_batch_start = on_train_batch_start


@dataclass(frozen=True)
class Location:
    """Where a module's values are, as arguments for ``Reader`` and the callbacks.

    Attributes:
        evaluation: The arguments for validation and test.
        training: Those for a hybrid's training, or None if no submodule gives the predictions.
        labels: Picks the part of a test batch that holds its labels, or is None if that is unclear.
    """

    evaluation: Where
    training: Where | None
    labels: Selector


def locate(
    module: LightningModule,
    where: Where,
    sightings: Mapping[str, Sighting],
    *,
    test_stage: str,
    needs_groups: bool,
) -> Location:
    """Fill in what the user's ``where`` leaves open. What a step returns comes before a guess."""
    where = dict(where)
    test = sightings[test_stage]
    evaluated = {stage: seen for stage, seen in sightings.items() if stage != "train"}
    target = where.get("target", likely_target(test.batch))
    is_named = "capture" in where or "extract" in where
    if not is_named:
        where["capture"] = {
            stage: None if _returns_preds(seen, target) else _network_that_ran(module, seen)
            for stage, seen in evaluated.items()
        }

    reader = Reader(**where)
    offered = {stage: _offered(reader, stage, seen) for stage, seen in evaluated.items()}
    if "target" not in where and any(parts.target is None for parts in offered.values()):
        where["target"] = target
    if "target" in where:
        labels = entry_with_labels(test.batch, where["target"])
    else:
        labels = entry_equal_to(test.batch, offered[test_stage].target)

    offered_groups = offered[test_stage].groups
    groups = where.get("groups")
    if groups is None and (needs_groups or offered_groups is not None):
        groups = _groups_entry(test.batch, offered_groups)
        if offered_groups is None:
            where["groups"] = groups

    training = where | {"groups": groups, "target": None}
    if "lead_axis" in where:  # only then does a hybrid need the target, for its shape
        training["target"] = where.get("target", labels)
    if is_named:
        for name in ("capture", "extract"):
            stages = by_stage(where.get(name), name)
            training[name] = stages.get("train", stages.get("val", stages.get("test")))
    elif _has_preds(sightings["train"].returned):
        training["capture"] = None
    else:
        training["capture"] = where["capture"][test_stage] or _network_of_preds(test)
        if training["capture"] is None:
            return Location(_tidied(where), None, labels)
        if not sightings["train"].calls.get(training["capture"]):
            training["capture"] = _network_of_same_output(test, sightings["train"], training)
    return Location(_tidied(where), _tidied(training), labels)


def doubt_about(location: Location, given: Where, sightings: Mapping[str, Sighting]) -> str | None:
    """A warning, if the module's own loss contradicts a guess. What was ``given`` is no guess."""
    name = location.evaluation.get("capture")
    target = location.evaluation.get("target")
    if not isinstance(name, str) or target is None or "extract" in given:
        return None
    pairs = {stage: _pair_in(seen, name, target) for stage, seen in sightings.items()}
    trained = pairs["train"]
    if trained is None or any(
        pair and are_compared(sightings[stage].differences, *pair) for stage, pair in pairs.items()
    ):
        return None
    side = side_that_differs(sightings["train"].differences, *trained)
    gradient = sightings["train"].gradients.get(name)
    is_pushed_apart = gradient is not None and pushes_apart(gradient, *trained)
    guessed = [
        f"{argument}={location.evaluation[argument]!r}"
        for argument in ("capture", "target")
        if argument not in given
    ]
    if side is None and is_pushed_apart and guessed:
        guess = f"The output of {name!r} was taken to predict the labels as they are"
        remedy = f"If that is what you want scored, give {' and '.join(guessed)}."
    elif side == "preds" and "capture" not in given:
        guess = f"The predictions were taken to be the output of {name!r}"
        remedy = f"If that output is what you want scored, give capture={name!r}."
    elif side == "target" and "target" not in given:
        guess = f"The labels were taken to be entry {target!r} of a batch"
        remedy = "Or give target, as an entry or as a function of the batch."
    else:
        return None
    return (
        f"{guess}, but the module's own loss has other values in their place, so every score may "
        'be wrong. Return {"loss": ..., "preds": ..., "target": ...} from its steps. ' + remedy
    )


def _coming_gradients(calls: Mapping[str, list[Call]]) -> dict[str, Tensor]:
    """A dictionary into which the backward pass will put the gradient at each single output."""
    gradients: dict[str, Tensor] = {}

    def keep(name: str, gradient: Tensor) -> None:
        gradients[name] = gradient.detach().clone()

    for name, calls_of_name in calls.items():
        output = calls_of_name[0].live if len(calls_of_name) == 1 else None
        if isinstance(output, Tensor) and output.requires_grad:
            output.register_hook(partial(keep, name))
    return gradients


def _pair_in(seen: Sighting, name: str, target: Selector) -> tuple[Tensor, Tensor] | None:
    """The submodule's output and the labels, if the step has one tensor of each."""
    calls = seen.calls.get(name, [])
    with suppress(ValueError, LookupError):  # a training batch may have another form
        labels = pick(target, seen.batch, "target")
        if len(calls) == 1 and isinstance(calls[0].copy, Tensor) and isinstance(labels, Tensor):
            return calls[0].copy, labels
    return None


class _Offered(NamedTuple):
    """What a step, or ``extract``, gives beside the predictions."""

    target: Array = None
    groups: Array = None


def _offered(reader: Reader, stage: str, seen: Sighting) -> _Offered:
    """The target and the groups that come with a stage's predictions, if any do."""
    outputs = seen.returned
    if stage in reader.captures:
        calls = seen.calls.get(reader.captures[stage].name)
        if not calls:
            return _Offered()
        outputs = calls[0].copy
    if stage in reader.extracts:
        outputs = reader.extracts[stage](outputs, seen.batch)
        if isinstance(outputs, tuple):
            parts = Unpacked(*outputs[:3])
            return _Offered(parts.target, parts.groups)
    if _has_preds(outputs):
        return _Offered(outputs.get("target"), outputs.get("groups"))
    return _Offered()


def _candidates(module: LightningModule) -> list[str]:
    """The submodules that could give the predictions, with the likeliest first."""
    networks = [name for name, child in module.named_children() if [*child.parameters()]]
    candidates = ["forward"] if defines(module, "forward") else []
    return candidates + networks if len(networks) == 1 else candidates


def _has_preds(returned: Nested) -> bool:
    return isinstance(returned, Mapping) and returned.get("preds") is not None


def _returns_preds(seen: Sighting, target: Selector) -> bool:
    """Whether a step returned its predictions: under that name, or in the shape of the labels."""
    if _has_preds(seen.returned):
        return True
    if not isinstance(seen.returned, torch.Tensor) or not seen.returned.dim() or target is None:
        return False
    labels = pick(target, seen.batch, "target")
    return isinstance(labels, ARRAYS) and tuple(labels.shape) == tuple(seen.returned.shape)


def _network_that_ran(module: LightningModule, seen: Sighting) -> str:
    for name, calls in seen.calls.items():
        if calls:
            return name
    submodules = [name for name, _ in module.named_children()]
    raise ValueError(
        f"The module's step returns no predictions, and it is not plain which of {submodules} "
        f'gives them. Name it, as in capture="{likely_network(module)}", or return '
        '{"preds": ..., "target": ...} from the step.'
    )


def _network_of_preds(seen: Sighting) -> str | None:
    """The submodule whose output is what the step returned as its predictions, if any is."""
    preds = seen.returned["preds"] if _has_preds(seen.returned) else seen.returned
    for name, calls in seen.calls.items():
        outputs = [call.copy for call in calls if isinstance(call.copy, torch.Tensor)]
        # Several calls are the leads of a rollout, which may be stacked along any axis.
        if outputs and same_values(_sorted(outputs), _sorted([torch.as_tensor(preds)])):
            return name
    return None


def _network_of_same_output(test: Sighting, training: Sighting, where: Where) -> str:
    """For a training step that passes ``forward`` by, the network that ``forward`` only calls."""
    wanted = test.calls[where["capture"]]
    for name, calls in test.calls.items():
        if training.calls.get(name) and calls and same_values(calls[-1].copy, wanted[-1].copy):
            return name
    return where["capture"]  # which the callback will refuse, with the remedy


def _sorted(tensors: list[torch.Tensor]) -> torch.Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors]).sort().values


def _groups_entry(batch: Nested, offered: Array) -> Selector:
    """The third entry of a batch or its "groups", or else the entry that the step offered."""
    entry: Selector = None
    if isinstance(batch, Mapping) and "groups" in batch:
        entry = "groups"
    elif isinstance(batch, list | tuple) and len(batch) == 3:
        entry = 2
    if offered is None or (entry is not None and same_values(batch[entry], offered)):
        return entry
    return entry_equal_to(batch, offered)


def _tidied(where: Where) -> Where:
    """Without what is None, and with one name for a capture that is the same in every stage."""
    capture = where.get("capture")
    if isinstance(capture, Mapping) and len(set(capture.values())) == 1:
        where = where | {"capture": next(iter(capture.values()))}
    return {name: value for name, value in where.items() if value is not None}
