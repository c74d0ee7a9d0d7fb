"""The problem that a comparison poses: a model, its data, and the knowledge."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from itertools import islice
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng
from numpy.typing import NDArray
from torch import nn
from torch.utils.data import DataLoader

from dicali.comparison import fingerprint
from dicali.comparison.methods import Protocol, Training
from dicali.comparison.variable import Labels, Variable
from dicali.core.inputs.arrays import as_array
from dicali.core.knowledge.sources import as_knowledge_table
from dicali.support.aliases import Nested
from dicali.training.checks import is_named
from dicali.training.hybrid.term import by_sample
from dicali.training.modules import Batch, HybridLossModule, RegressionModule
from dicali.training.quiet import KeepBest, quiet_trainer
from dicali.training.source import offered_knowledge


class EvaluationSet:
    """A loader's batches, read once so that every method sees the same rows in the same order."""

    def __init__(self, loader: Any) -> None:
        batches = [Batch.of(batch) for batch in loader]
        if not batches or batches[0].target is None:
            raise ValueError("The evaluation loader has no targets. Yield (inputs, target).")
        self.target = torch.cat([batch.target for batch in batches]).numpy()
        self._unlabelled: list[dict[str, Any]] = [
            {"inputs": b.inputs, "groups": self._labels(b)} for b in batches
        ]
        self.groups: NDArray | None = None
        if batches[0].groups is not None:
            self.groups = np.concatenate([batch["groups"] for batch in self._unlabelled])

    def unlabelled(self) -> tuple[torch.Tensor, NDArray | None]:
        return torch.cat([batch["inputs"] for batch in self._unlabelled]), self.groups

    def predict(self, module: RegressionModule, **how: Any) -> NDArray:
        """Predictions in the target's shape. The targets are not in the batches."""
        batches: Any = self._unlabelled
        loader: DataLoader = DataLoader(batches, batch_size=None, collate_fn=lambda batch: batch)
        outputs: Nested = quiet_trainer(**how).predict(module, loader)
        preds = [output["preds"] if isinstance(output, dict) else output for output in outputs]
        return as_array(torch.cat([batch.reshape(-1) for batch in preds]), "preds").reshape(
            self.target.shape
        )

    @staticmethod
    def _labels(batch: Batch) -> NDArray | None:
        if batch.groups is None:
            return None
        labels = as_array(by_sample(batch.groups, batch.target), "groups")
        return np.broadcast_to(labels, batch.target.shape).copy()


@dataclass
class Task:
    """One seed's problem, for a plain network, which dicali trains on MSE with Adam."""

    make_model: Callable[[], nn.Module]
    datamodule: Any
    given_knowledge: Any = None
    #: Scores predictions, where the default of ``errors`` by group will not do.
    scorer: Callable[[NDArray], dict[str, float]] | None = None
    #: The user's arguments for the Trainer.
    trainer: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def data(self) -> Any:
        """The DataModule, set up once, so that all methods have the same split."""
        self.datamodule.prepare_data()
        self.datamodule.setup("fit")
        self.datamodule.setup("test")
        return self.datamodule

    @cached_property
    def knowledge(self) -> Any:
        if self.given_knowledge is None:
            return offered_knowledge(self.data)
        return as_knowledge_table(self.given_knowledge)

    @cached_property
    def variables(self) -> dict[str | None, Variable]:
        """By channel. Where there are no channels, the one key is None."""
        labels = {split: Labels(each.target, each.groups) for split, each in self._sets.items()}
        return {None: Variable(self.knowledge, labels["test"], labels.get("val"), self.scorer)}

    def predict(self, module: Any, split: str) -> dict[str | None, NDArray]:
        """Each variable's predictions for "test" or "val", in its labels' shape."""
        return {None: self._sets[split].predict(module, **self.hardware)}

    def train(self, protocol: Protocol, training: Training, *callbacks: Callback) -> Any:
        made = self.make_model()
        module = made if isinstance(made, RegressionModule) else RegressionModule(made)
        module.lr = protocol.lr
        if training.discrepancy and training.weight:
            module = HybridLossModule(
                module.model,
                self.knowledge,
                weight=training.weight,
                discrepancy=training.discrepancy,
                lr=protocol.lr,
                unlabelled=self._sets["test"].unlabelled() if training.unlabelled else None,
            )
        stopping = [KeepBest(protocol.patience)] if protocol.patience else []
        validates = self.has_validation and bool(stopping or self.trainer)
        how = self.training_arguments(protocol, [*callbacks, *stopping], validates)
        quiet_trainer(**how).fit(
            module, self.data.train_dataloader(), self.data.val_dataloader() if validates else None
        )
        return module

    def training_arguments(
        self, protocol: Protocol, callbacks: list[Any], validates: bool
    ) -> dict[str, Any]:
        """Each training gets its own copy of the user's callbacks."""
        given = deepcopy(self.trainer.get("callbacks") or [])
        callbacks = [*(given if isinstance(given, list | tuple) else [given]), *callbacks]
        own = {"max_epochs": protocol.max_epochs, "limit_val_batches": 1.0 if validates else 0}
        own["enable_checkpointing"] = any(is_named(each, "Checkpoint") for each in callbacks)
        return own | self.trainer | {"callbacks": callbacks}

    @property
    def hardware(self) -> dict[str, Any]:
        """Those of the user's arguments that also apply to prediction."""
        kept = "accelerator", "devices", "precision", "inference_mode"
        return {name: value for name, value in self.trainer.items() if name in kept}

    @property
    def splits(self) -> list[str]:
        return ["test", "val"] if self.has_validation else ["test"]

    def loader(self, split: str) -> Any:
        loader = getattr(self.data, f"{split}_dataloader")()
        if isinstance(loader, list | tuple | dict):
            raise ValueError("A comparison scores one dataloader. Return one, not several.")
        return loader

    @cached_property
    def _sets(self) -> dict[str, EvaluationSet]:
        return {split: EvaluationSet(self.loader(split)) for split in self.splits}

    @cached_property
    def has_validation(self) -> bool:
        """Whether there is a single validation loader that has labels."""
        base = package_of(self.datamodule).LightningDataModule
        if not is_overridden("val_dataloader", self.datamodule, base):
            return False
        with seeded():
            loader = self.data.val_dataloader()
            single = loader is not None and not isinstance(loader, list | tuple | dict)
            return single and any(map(self.has_target, islice(loader, 1)))

    def has_target(self, batch: Nested) -> bool:
        return Batch.of(batch).target is not None

    @cached_property
    def first_model(self) -> nn.Module:
        """An untrained model from a fixed seed, to describe."""
        self.data  # noqa: B018 - a model may need the DataModule to be set up
        with seeded():
            return self.make_model()

    def fingerprint(self) -> str:
        """Changes if the model, any of the data or the knowledge does."""
        parts = [fingerprint.of_model(self.first_model)]
        parts += [f"{label} {known}" for label, known in self.knowledge.items()]
        for split in ("train", "val", "test") if self.has_validation else ("train", "test"):
            with seeded():
                parts.append(fingerprint.of_rows(getattr(self.data, f"{split}_dataloader")()))
        return " ".join(parts)


@contextmanager
def seeded() -> Iterator[None]:
    """The same shuffles and augmentations each time, with no trace on what follows."""
    with isolate_rng():
        for seed in (random.seed, np.random.seed, torch.manual_seed):
            seed(0)
        yield


def package_of(instance: object) -> Any:
    """``lightning.pytorch``, unless this is of a class of ``pytorch_lightning``."""
    older = any(kind.__module__.startswith("pytorch_lightning.") for kind in type(instance).__mro__)
    return import_module("pytorch_lightning" if older else "lightning.pytorch")
