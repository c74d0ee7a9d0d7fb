"""Callbacks that keep what a module predicts in an epoch, and its training curves."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from numpy.typing import NDArray

from dicali.core.inputs.alignment import broadcast
from dicali.core.inputs.arrays import as_array
from dicali.support.aliases import Nested
from dicali.training.hybrid.term import by_channel, for_one_channel
from dicali.training.reading.reader import Reader, StepValues
from dicali.training.reading.refusals import STEP_NAMES, Step
from dicali.training.reading.steps import Outputs, wrap_next_step


class Recorder(Callback):
    """Keeps the last validation or test epoch, flat, in the knowledge's units."""

    def __init__(self, reader: Reader, channels: list[Any]) -> None:
        self._reader, self._channels = reader, channels
        self._columns: dict[Any, list[NDArray]] = defaultdict(list)

    def column(self, *key: Any) -> NDArray | None:
        """("preds", channel) or ("target", channel), or "groups", "weights" or "leads"."""
        return np.concatenate(self._columns[key]) if key in self._columns else None

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._columns.clear()

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Nested, *_: Any, **__: Any
    ) -> None:
        reader, stage = self._reader, "test" if trainer.testing else "val"
        capture = reader.captures.get(stage)

        def around(run: Callable[..., Outputs], *args: Any) -> Outputs:
            parts = reader.before_step(batch, stage)
            with reader.watching(pl_module, stage) as calls:
                raw, outputs = run(*args)
            step = Step(
                stage,
                pl_module,
                batch,
                None,
                reader.source(stage),
                not self._columns,
                reader.capture_by_stage,
            )
            self._keep(
                reader.read([call.copy for call in calls] if capture else [raw], parts, step)
            )
            return raw, outputs

        wrap_next_step(pl_module, STEP_NAMES[stage], around)

    on_test_batch_start = on_validation_batch_start

    def _keep(self, values: StepValues) -> None:
        if values.target is None:
            raise ValueError(
                "The evaluation batches have no targets. Say where they are, with target=."
            )
        if not self._columns:
            self._reader.layout.warn_if_ambiguous(tuple(values.preds.shape))
        (preds, lead), (target, _) = (
            by_channel(self._reader, each) for each in (values.preds, values.target)
        )
        one = preds[self._channels[0]]
        found: dict[Any, Any] = {
            (name,): for_one_channel(self._reader, values, name, one)
            for name in ("groups", "weights")
        }
        if lead is not None:
            found["leads",] = np.arange(one.shape[lead]).reshape(-1, *[1] * (one.dim() - 1 - lead))
        for name in self._channels:
            found |= {("preds", name): preds[name], ("target", name): target[name]}
        for key, column in found.items():
            if column is not None:
                self._columns[key].append(
                    broadcast(as_array(column, key[0]), tuple(one.shape), key[0]).flatten()
                )


class TrainingCurves(Callback):
    """For each epoch, the mean loss and hybrid term, and the last of all that the module logs."""

    def __init__(self) -> None:
        self.epochs: list[dict[str, float]] = []
        self._sums: dict[str, Any] = defaultdict(float)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Nested, *_: Any
    ) -> None:
        if isinstance(outputs, Mapping) and "loss" in outputs:
            self._sums["batches"] += 1
            self._sums["train/total"] += (
                outputs["loss"].detach().float() * trainer.accumulate_grad_batches
            )
            for name, value in trainer.callback_metrics.items():
                if name.startswith("train/hybrid"):
                    self._sums[name] += value

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        count = self._sums.pop("batches", 1)
        found = trainer.callback_metrics | {
            name: total / count for name, total in self._sums.items()
        }
        self.epochs.append(
            {name: float(value) for name, value in found.items() if torch.numel(value) == 1}
        )
        self._sums.clear()
