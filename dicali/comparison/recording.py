"""Callbacks that keep what a module predicts in an epoch, and its training curves."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from numpy.typing import NDArray

from dicali.core.inputs.alignment import broadcast
from dicali.core.inputs.arrays import as_array
from dicali.support.aliases import Nested
from dicali.support.axes import along_axis
from dicali.training.reading.channels import GroupsAndWeights, by_channel
from dicali.training.reading.first_look import FirstLook
from dicali.training.reading.reader import Reader, StepValues
from dicali.training.reading.watching import WatchedStep, watch_next_step

#: Flat arrays of one length, in the knowledge's units. "preds 0" and "target 0" are those of the
#: first channel that has a knowledge, and there may be "groups", "weights" and "leads". With leads,
#: the short array "lead axes" has the number of their axis, and how many axes a channel has.
Recording = dict[str, NDArray]


class Recorder(Callback):
    """Keeps all that it is shown, or during a training the last validation epoch."""

    def __init__(self, where: dict[str, Any], channels: list[str | None]) -> None:
        self._reader = Reader(**where)
        self._groups_and_weights = GroupsAndWeights(self._reader)
        self._first_look = FirstLook(self._reader)
        self._channels = channels
        self._columns: dict[str, list[NDArray]] = defaultdict(list)

    @property
    def recording(self) -> Recording:
        return {name: np.concatenate(parts) for name, parts in self._columns.items()}

    def relative_error(self) -> float:
        """The sum over channels of the MSE, each as a share of its labels' variance."""
        recording = self.recording
        total = 0.0
        for number in range(len(self._channels)):
            preds = recording[f"preds {number}"].astype(float)
            target = np.ma.masked_invalid(recording[f"target {number}"])
            if np.isinf(preds).any() or np.isnan(preds).all():
                return np.inf
            squares = (np.ma.masked_invalid(preds) - target) ** 2
            total += np.ma.average(squares, weights=recording.get("weights")) / (target.var() or 1)
        return float(total)

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit":
            self._columns.clear()

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Nested, *_: object, **__: object
    ) -> None:
        reader = self._reader
        stage = "test" if trainer.testing else "val"

        def keep(watched: WatchedStep) -> Nested:
            parts = watched.batches[-1].parts
            step = reader.step(stage, pl_module, parts.batch, is_first=not self._columns)
            values = reader.read([call.copy for call in watched.calls], parts, step)
            self._keep(values)
            self._first_look.check(values, step.source)
            return watched.outputs

        watch_next_step(pl_module, reader, stage=stage, batch=batch, handle=keep)

    on_test_batch_start = on_validation_batch_start

    def _keep(self, values: StepValues) -> None:
        """Add one batch to the columns."""
        reader = self._reader
        if values.target is None:
            raise ValueError(
                "The evaluation batches have no targets. Yield (inputs, target), or say where "
                "they are with target=."
            )
        if not self._columns:
            reader.layout.warn_if_ambiguous(tuple(values.preds.shape))
        preds, lead_axis = by_channel(reader.layout, values.preds)
        target, _ = by_channel(reader.layout, values.target)
        one_channel = preds[self._channels[0]]
        columns = self._groups_and_weights.against(values, one_channel)
        if lead_axis is not None:
            leads = np.arange(one_channel.shape[lead_axis])
            columns["leads"] = along_axis(leads, lead_axis, one_channel.dim())
            self._columns["lead axes"] = [np.array([lead_axis, one_channel.dim()])]
        for number, channel in enumerate(self._channels):
            columns[f"preds {number}"] = preds[channel]
            columns[f"target {number}"] = target[channel]
        for name, column in columns.items():
            array = as_array(column, name)
            if array.dtype == object:  # which could not be saved without pickle
                array = np.array(array.tolist())
            self._columns[name].append(broadcast(array, tuple(one_channel.shape), name).flatten())


class TrainingCurves(Callback):
    """For each epoch, the mean loss and hybrid term, and the last of all that the module logs."""

    def __init__(self) -> None:
        self.epochs: list[dict[str, float]] = []
        self._sums: dict[str, Any] = defaultdict(float)
        self._n_batches = 0

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Nested, *_: object
    ) -> None:
        if not (isinstance(outputs, Mapping) and "loss" in outputs):
            return
        self._n_batches += 1
        loss = outputs["loss"].detach().float() * trainer.accumulate_grad_batches
        self._sums["train/total"] += loss
        for name, value in trainer.callback_metrics.items():
            if name.startswith("train/hybrid"):
                self._sums[name] += value

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        means = {name: total / self._n_batches for name, total in self._sums.items()}
        logged = trainer.callback_metrics | means
        self.epochs.append(
            {name: float(value) for name, value in logged.items() if torch.numel(value) == 1}
        )
        self._sums.clear()
        self._n_batches = 0
