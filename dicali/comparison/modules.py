"""A comparison's task for a user's own LightningModule, which trains by its own steps."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback
from numpy.typing import NDArray
from torch.utils.data import DataLoader

from dicali.comparison.methods import Protocol, Training
from dicali.comparison.recording import Recorder
from dicali.comparison.task import Task, package_of, seeded
from dicali.comparison.variable import Labels, Variable
from dicali.core.inputs.groups import encode, look_up
from dicali.support.aliases import Nested
from dicali.training.checks import defines, is_named
from dicali.training.hybrid.callback import HybridLossCallback
from dicali.training.modules import RegressionModule
from dicali.training.quiet import KeepBest, quiet_trainer, quietly
from dicali.training.reading.reader import Reader, by_stage
from dicali.training.reading.refusals import likely_network, likely_target
from dicali.training.reading.steps import do_nothing, standing_in
from dicali.training.source import knowledge_by_channel, offered_by


@dataclass
class ModuleTask(Task):
    #: The arguments of ``KSDCalibrationCallback`` that say where the module's values are.
    where: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def knowledge(self) -> Any:
        """By channel."""
        source = offered_by(self.data) if self.given_knowledge is None else self.given_knowledge
        return knowledge_by_channel(source, self.where.get("channels"))

    @cached_property
    def variables(self) -> dict[str | None, Variable]:
        """With leads, each lead of each group counts as a group."""
        recorded = {
            split: self._record(self._first_module, split, self._located) for split in self.splits
        }
        keys: dict[tuple[int, Any], int] = {}
        groups = {split: _groups(each, keys) for split, each in recorded.items()}
        found = {}
        for name, table in self.knowledge.items():
            labels = {
                split: Labels(each.column("target", name), groups[split], each.column("weights"))  # type: ignore[arg-type]
                for split, each in recorded.items()
            }
            if keys:
                table = dict(enumerate(look_up(table, [label for _, label in keys], "knowledge")))
            found[name] = Variable(
                table, labels["test"], labels.get("val"), has_own_groups=not keys
            )
        return found

    def has_target(self, batch: Nested) -> bool:
        return True  # or else reading it says what is wrong

    def predict(self, module: Any, split: str) -> dict[str | None, NDArray]:
        recorded = self._record(module, split, self._located)
        return {name: recorded.column("preds", name) for name in self.knowledge}  # type: ignore[misc]

    def train(self, protocol: Protocol, training: Training, *callbacks: Callback) -> Any:
        module, own = _as_module(self.make_model()), list(callbacks)
        if isinstance(module, RegressionModule):
            module.lr = protocol.lr
        if training.discrepancy and training.weight:
            how: dict[str, Any] = {"weight": training.weight, "discrepancy": training.discrepancy}
            how["unlabelled"] = self._unlabelled if training.unlabelled else None
            own.append(
                HybridLossCallback(
                    self.knowledge.get(None, self.knowledge), **how, **self._for_training
                )
            )
        validates = self.has_validation and defines(module, "validation_step")
        if protocol.patience:
            if not validates:
                raise ValueError("patience needs the module to have a validation_step. Add one.")
            recorder = Recorder(Reader(**self._located), [*self.knowledge])
            own += [recorder, KeepBest(protocol.patience, partial(self._relative_error, recorder))]
        trainer = quiet_trainer(
            package_of(module), **self.training_arguments(protocol, own, validates)
        )
        self._run(
            trainer.fit,
            module,
            train=self.data.train_dataloader,
            **({"val": self.data.val_dataloader} if validates else {}),
        )
        return module

    @cached_property
    def _first_module(self) -> Any:
        return _as_module(deepcopy(self.first_model))

    @cached_property
    def _batches(self) -> dict[str, list[Nested]]:
        """Read once, so that every method sees the same rows in the same order."""
        with seeded():
            batches = {split: list(self.loader(split)) for split in self.splits}
        if not all(batches.values()):
            raise ValueError("An evaluation loader has no batches. Give it some.")
        return batches

    @cached_property
    def _located(self) -> dict[str, Any]:
        """``where``, with what is plain from the module and its batches filled in."""
        where, batch, module = dict(self.where), self._batches["test"][0], self._first_module
        if "extract" not in where:
            where.setdefault("target", likely_target(batch))
        if any(None not in table for table in self.knowledge.values()) and "groups" not in where:
            third = isinstance(batch, list | tuple) and len(batch) == 3
            where["groups"] = (
                2
                if third
                else "groups"
                if isinstance(batch, Mapping) and "groups" in batch
                else None
            )
        if "capture" in where or "extract" in where:
            return where
        networks = [name for name, child in module.named_children() if [*child.parameters()]]
        if defines(module, "forward") and len(networks) == 1:
            try:
                self._record(
                    module,
                    "test",
                    where | {"capture": "forward"},
                    limit_test_batches=1,
                    limit_val_batches=1,
                )
            except ValueError as error:
                if "ran 0 times" not in str(error):
                    raise
                return where | {"capture": networks[0]}
        if len(networks) != 1 and not defines(module, "forward"):
            raise ValueError(
                f"It is not plain which of {networks} gives the predictions. Name it, as in "
                f'capture="{likely_network(module)}".'
            )
        return where | {"capture": likely_network(module)}

    @property
    def _for_training(self) -> dict[str, Any]:
        """Where there is no word on training, it is read as validation or test is."""
        where = dict(self._located)
        for name in ("capture", "extract"):
            each = by_stage(where.get(name), name)
            where[name] = each.get("train", each.get("val", each.get("test")))
        return where

    @cached_property
    def _unlabelled(self) -> DataLoader:
        """The test batches with zeros for their targets, and their samples shuffled if possible."""
        target = self._located.get("target")
        batches: Any = [_without_target(batch, target) for batch in self._batches["test"]]
        try:
            samples: Any = [each for batch in batches for each in _samples(batch)]
        except TypeError:
            return DataLoader(batches, batch_size=None, shuffle=True, collate_fn=deepcopy)
        return DataLoader(samples, _size(batches[0]), shuffle=True, drop_last=True)

    def _record(self, module: Any, split: str, where: dict[str, Any], **limits: int) -> Recorder:
        """By the split's own step, or else by the other's, or else by the training step."""
        steps = {"test": "test_step", "val": "validation_step"}
        stage = next((each for each in (split, *steps) if defines(module, steps[each])), None)
        methods: dict[str, Any] = {"log": do_nothing, "log_dict": do_nothing}
        if stage is None:
            takes = len(inspect.signature(module.training_step).parameters)
            stage, methods["test_step"] = (
                "test",
                lambda batch, batch_idx: module.training_step(*(batch, batch_idx)[:takes]),
            )
        recorder = Recorder(Reader(**where), [*self.knowledge])
        batches: Any = self._batches[split]
        with quietly(), standing_in(module, **methods):
            trainer = quiet_trainer(
                package_of(module), callbacks=[recorder], **self.hardware, **limits
            )
            run = partial(trainer.test if stage == "test" else trainer.validate, verbose=False)
            self._run(
                run,
                module,
                **{stage: lambda: DataLoader(batches, batch_size=None, collate_fn=deepcopy)},
            )
        return recorder

    def _run(self, run: Any, module: Any, **loaders: Any) -> None:
        """With the DataModule's own hooks, but without setting it up again."""
        if not is_named(self.data, "LightningDataModule"):
            return run(module, *(make() for make in loaders.values()))
        methods = dict.fromkeys(("prepare_data", "setup", "teardown"), do_nothing)
        methods |= {f"{split}_dataloader": make for split, make in loaders.items()}
        with standing_in(self.data, **methods):
            return run(module, datamodule=self.data)

    def _relative_error(self, recorder: Recorder) -> float:
        """The sum over channels of the validation MSE, each as a share of its variance."""
        total, weights = 0.0, recorder.column("weights")
        for name in self.knowledge:
            columns: Any = (recorder.column(each, name) for each in ("preds", "target"))
            preds, target = map(np.ma.masked_invalid, columns)
            total += np.ma.average((preds - target) ** 2, weights=weights) / (target.var() or 1)
        return float(total)


def _as_module(model: Any) -> Any:
    return model if defines(model, "training_step") else RegressionModule(model)


def _groups(recorded: Recorder, keys: dict[tuple[int, Any], int]) -> NDArray | None:
    """The user's groups, or with leads a number for each lead and group, which ``keys`` gets."""
    leads, groups = recorded.column("leads"), recorded.column("groups")
    if leads is None:
        return groups
    names, codes = encode(groups)
    seen, index = np.unique(
        leads * len(names) + (0 if codes is None else codes), return_inverse=True
    )
    pairs = ((lead, names[code]) for lead, code in zip(*np.divmod(seen, len(names)), strict=True))
    return np.array([keys.setdefault(pair, len(keys)) for pair in pairs])[index]


def _without_target(batch: Nested, target: Any) -> Nested:
    batch = list(batch) if type(batch) is tuple else copy(batch)
    if isinstance(target, int | str) and isinstance(batch, list | dict):
        with suppress(KeyError, TypeError):
            batch[target] = torch.zeros_like(batch[target])  # type: ignore[index]
    return batch


def _size(batch: Nested) -> int:
    """How many samples a batch has, if it is a plain list or dict of tensors of one length."""
    parts = batch.values() if type(batch) is dict else batch if type(batch) is list else [None]
    sizes = {len(each) if isinstance(each, torch.Tensor) else None for each in parts}
    if len(sizes) > 1 or None in sizes:
        raise TypeError("The batch cannot be taken apart.")
    return sizes.pop() or 0


def _samples(batch: Nested) -> list[Nested]:
    if isinstance(batch, dict):
        return [{key: part[row] for key, part in batch.items()} for row in range(_size(batch))]
    return [[part[row] for part in batch] for row in range(_size(batch))]
