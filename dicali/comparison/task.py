"""The problem that a comparison poses: a model, its data, and the knowledge."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningDataModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng
from numpy.typing import NDArray
from torch import nn
from torch.utils.data import DataLoader

from dicali.comparison import fingerprint
from dicali.core.discrepancy.scores import errors
from dicali.core.inputs.arrays import as_array
from dicali.core.knowledge.sources import as_knowledge_table
from dicali.support.aliases import Nested
from dicali.training.modules import Batch, RegressionModule, by_sample
from dicali.training.quiet import quiet_trainer
from dicali.training.source import offered_knowledge


class EvaluationSet:
    """A loader's batches, read once so that every method sees the same rows in the same order."""

    def __init__(self, loader: Any) -> None:
        if isinstance(loader, list | tuple | dict):
            raise ValueError("A comparison scores one dataloader. Return one, not several.")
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

    def predict(self, module: RegressionModule, *callbacks: Callback) -> NDArray:
        """Predictions in the target's shape. The targets are not in the batches."""
        batches: Any = self._unlabelled
        loader: DataLoader = DataLoader(batches, batch_size=None, collate_fn=lambda batch: batch)
        outputs: Nested = quiet_trainer(callbacks=list(callbacks)).predict(module, loader)
        preds = [output["preds"] if isinstance(output, dict) else output for output in outputs]
        return torch.cat([batch.reshape(-1) for batch in preds]).numpy().reshape(self.target.shape)

    @staticmethod
    def _labels(batch: Batch) -> NDArray | None:
        if batch.groups is None:
            return None
        labels = as_array(by_sample(batch.groups, batch.target), "groups")
        return np.broadcast_to(labels, batch.target.shape).copy()


@dataclass
class Task:
    """One seed's problem."""

    make_model: Callable[[], nn.Module]
    datamodule: Any
    given_knowledge: Any = None
    #: Scores predictions, where the default of ``errors`` by group will not do.
    scorer: Callable[[NDArray], dict[str, float]] | None = None

    @cached_property
    def test(self) -> EvaluationSet:
        self.datamodule.prepare_data()
        self.datamodule.setup("fit")
        self.datamodule.setup("test")
        return EvaluationSet(self.datamodule.test_dataloader())

    @cached_property
    def knowledge(self) -> Any:
        if self.given_knowledge is None:
            self.test  # noqa: B018 - a DataModule may make its knowledge in setup
            return offered_knowledge(self.datamodule)
        return as_knowledge_table(self.given_knowledge)

    @property
    def has_validation(self) -> bool:
        return is_overridden("val_dataloader", self.datamodule, LightningDataModule)

    @cached_property
    def first_model(self) -> nn.Module:
        """An untrained model from a fixed seed, to describe."""
        self.test  # noqa: B018 - a model may need the DataModule to be set up
        with _seeded():
            return self.make_model()

    def fingerprint(self) -> str:
        """Changes if the model, any of the data or the knowledge does."""
        parts = [fingerprint.of_model(self.first_model)]
        parts += [f"{label} {known}" for label, known in self.knowledge.items()]
        for split in ("train", "val", "test") if self.has_validation else ("train", "test"):
            with _seeded():
                parts.append(fingerprint.of_rows(getattr(self.datamodule, f"{split}_dataloader")()))
        return " ".join(parts)

    def score(self, preds: NDArray) -> dict[str, float]:
        return (
            self.scorer(preds) if self.scorer else errors(preds, self.test.target, self.test.groups)
        )


@contextmanager
def _seeded() -> Iterator[None]:
    """The same shuffles and augmentations each time, with no trace on what follows."""
    with isolate_rng():
        for seed in (random.seed, np.random.seed, torch.manual_seed):
            seed(0)
        yield
