"""LightningModules that train any regression model, with or without a distribution term."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import nn

from dicali.core.discrepancy.scores import check_target_shape
from dicali.losses import DistributionLoss
from dicali.support.aliases import Array, KnowledgeSource, Nested
from dicali.support.arguments import number, positive
from dicali.training.hybrid.term import loss_named
from dicali.training.hybrid.traces import leaving_no_trace, refusing_recomputed_statistics
from dicali.training.reading.axes import Axes
from dicali.training.source import given_knowledge, offered_knowledge

_MOST_RANKS = 4096


class Batch(NamedTuple):
    inputs: Nested
    target: Array = None
    groups: Array = None

    @classmethod
    def of(cls, batch: Nested) -> "Batch":
        """From a tuple, a dict with these keys, or the inputs alone."""
        if isinstance(batch, Mapping) and "inputs" in batch:
            return cls(*(batch.get(name) for name in cls._fields))
        if isinstance(batch, torch.Tensor):
            return cls(batch)
        if isinstance(batch, list | tuple) and 1 <= len(batch) <= 3:
            return cls(*batch)
        raise ValueError(
            f"A batch is a {type(batch).__name__} that cannot be read. Yield (inputs, target) or "
            "(inputs, target, groups), or a dict with those keys."
        )


class RegressionModule(LightningModule):
    """Trains ``model`` on MSE with Adam, and returns what ``KSDCalibrationCallback`` needs.

    A batch is ``(inputs, target)`` or ``(inputs, target, groups)``, or a dict with those keys;
    in predict it can be the inputs alone. NaN targets are left out of the loss. It logs
    ``train/loss``, ``val/loss`` and ``test/loss``, each of its own process. Predict returns
    tensors, or dicts of ``preds`` and ``groups`` where there are groups.

    Args:
        model: Maps a batch of inputs to predictions in the target's shape.
        lr: Adam's learning rate.

    >>> RegressionModule(nn.Linear(6, 1))(torch.zeros(4, 6)).shape
    torch.Size([4, 1])
    """

    def __init__(self, model: nn.Module, *, lr: float = 1e-3) -> None:
        super().__init__()
        self.model = model
        self.lr = positive("lr", lr)
        self.save_hyperparameters(ignore=["model", "knowledge", "unlabelled"])
        self._remember(lr=self.lr)

    def forward(self, inputs: Nested) -> torch.Tensor:
        return self.model(inputs)

    def loss(self, preds: torch.Tensor, batch: Batch) -> torch.Tensor:
        if batch.target is None:
            raise ValueError("A training batch has no target. Yield (inputs, target).")
        check_target_shape(batch.target.shape, preds.shape)
        target = batch.target.reshape(preds.shape)
        known = ~target.isnan()
        preds = preds.to(torch.promote_types(preds.dtype, torch.float32))
        return torch.where(known, preds - target, 0).square().sum() / known.sum().clamp(min=1)

    def training_step(self, batch: Nested, batch_idx: int) -> torch.Tensor:
        batch = Batch.of(batch)
        loss = self.loss(self(batch.inputs), batch)
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch.target))
        return loss

    def validation_step(self, batch: Nested, batch_idx: int, dataloader_idx: int = 0) -> Nested:
        return self._evaluate(Batch.of(batch), "val")

    def test_step(self, batch: Nested, batch_idx: int, dataloader_idx: int = 0) -> Nested:
        return self._evaluate(Batch.of(batch), "test")

    def predict_step(self, batch: Nested, batch_idx: int, dataloader_idx: int = 0) -> Nested:
        inputs, _, groups = Batch.of(batch)
        return self(inputs) if groups is None else {"preds": self(inputs), "groups": groups}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.lr)

    def _evaluate(self, batch: Batch, stage: str) -> dict[str, Array]:
        preds = self(batch.inputs)
        if batch.target is not None and len(preds):
            loss = self.loss(preds, batch)
            # Not synchronised, since a rank with no batches would leave the others waiting.
            local: dict[str, Any] = {"sync_dist": True, "rank_zero_only": True}
            self.log(f"{stage}/loss", loss, batch_size=len(preds), **local)
        return {"preds": preds, "target": batch.target, "groups": batch.groups}

    def _remember(self, **plain: Any) -> None:
        """Keep plain hyperparameters only, so that checkpoints load with ``weights_only=True``."""
        self.hparams.update(plain)
        for name, value in list(self.hparams.items()):
            if type(value) not in (bool, int, float, str, list, dict, type(None)):
                del self.hparams[name]


class HybridLossModule(RegressionModule):
    """Trains on MSE + weight × σ² × D, where D compares each batch with the knowledge.

    D has no units and σ² is the knowledge's variance, so ``weight`` means the same in any units.
    ``HybridLossCallback`` adds the same term to a module of your own.
    The term is left out of ``val/loss`` and ``test/loss`` when it is taken on unlabelled inputs.

    Args:
        model: As for ``RegressionModule``.
        knowledge: As for ``calibrate``, or "datamodule" for the DataModule's ``knowledge``.
        weight: The distribution term's weight.
        discrepancy: D: "ksd", "wasserstein" or "mmd".
        lr: Adam's learning rate.
        unlabelled: Evaluation inputs, or ``(inputs, groups)``. If given, D is taken on the
            predictions for a random batch of these, which is where the knowledge holds.

    >>> from dicali import Knowledge
    >>> HybridLossModule(nn.Linear(6, 1), Knowledge.normal(0, 1), discrepancy="mmd").term
    MMDLoss()
    """

    def __init__(
        self,
        model: nn.Module,
        knowledge: KnowledgeSource,
        *,
        weight: float = 1.0,
        discrepancy: str = "ksd",
        lr: float = 1e-3,
        unlabelled: Array = None,
    ) -> None:
        super().__init__(model, lr=lr)
        kind = loss_named(discrepancy)
        self.weight = number("weight", weight, 0)
        self.discrepancy = discrepancy
        self._remember(weight=self.weight, discrepancy=discrepancy)
        table = given_knowledge(knowledge)
        self.term: DistributionLoss | None = table and kind(table)  # type: ignore[assignment]
        self._unlabelled = None if unlabelled is None else _as_unlabelled(unlabelled)

    def loss(self, preds: torch.Tensor, batch: Batch) -> torch.Tensor:
        """The MSE, plus the term on this batch or on some of the unlabelled inputs."""
        mse = super().loss(preds, batch)
        groups = batch.groups
        if not self.weight or (self._unlabelled is not None and not self.training):
            return mse
        if self._unlabelled is not None:
            inputs, groups = self._draw_unlabelled(len(preds))
            if self._trainer is not None:
                inputs = self.trainer.precision_plugin.convert_input(inputs)
            check = nullcontext() if self.global_step else refusing_recomputed_statistics(self)
            with check, leaving_no_trace(self):
                preds = self(inputs)
        if self.term is None:
            offered = offered_knowledge(getattr(self.trainer, "datamodule", None))
            self.term = loss_named(self.discrepancy)(offered)
        if isinstance(groups, torch.Tensor | np.ndarray):
            axes = Axes("groups", per_batch=True)
            groups = axes.at_once(groups, tuple(preds.shape), follows_samples=lambda: True)  # type: ignore[type-var]
        return mse + self.weight * self.term.variance * self.term(preds, groups)

    def _draw_unlabelled(self, count: int) -> tuple[torch.Tensor, torch.Tensor | None]:
        """Seeded by the step, so that a resumed run repeats and no global state is touched."""
        assert self._unlabelled is not None
        inputs, groups = self._unlabelled
        seed = self.global_step * _MOST_RANKS + self.global_rank
        rows = torch.randint(len(inputs), (count,), generator=torch.Generator().manual_seed(seed))
        drawn_groups = None if groups is None else groups[rows].to(self.device)
        return inputs[rows].to(self.device), drawn_groups


def _as_unlabelled(given: object) -> tuple[torch.Tensor, torch.Tensor | None]:
    inputs, groups = given if isinstance(given, tuple | list) else (given, None)
    if len(inputs) < 2 or (groups is not None and len(groups) != len(inputs)):
        raise ValueError(
            f"unlabelled has {len(inputs)} inputs. Give at least 2, and as many groups if any."
        )
    return torch.as_tensor(inputs), None if groups is None else torch.as_tensor(groups)
