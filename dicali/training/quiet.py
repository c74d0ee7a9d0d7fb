"""Training many models in a row: no banners, no files, and the best weights kept in memory."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from importlib import import_module
from typing import Any

import lightning.pytorch as lightning
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.warnings import PossibleUserWarning


@contextmanager
def quietly() -> Iterator[None]:
    """Hide Lightning's tips and device banners."""
    names = ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric")
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", ".*LeafSpec.*")
            warnings.filterwarnings("ignore", "You passed in a `val_dataloader` but have no")
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def quiet_trainer(package: Any = lightning, **arguments: Any) -> Trainer:
    """A Trainer of one device that prints nothing and writes no files."""
    defaults: dict[str, Any] = {
        "devices": 1,
        # Otherwise Lightning takes the tasks of a Slurm job for the ranks of this training.
        "plugins": [
            import_module(f"{package.__name__}.plugins.environments").LightningEnvironment()
        ],
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    return package.Trainer(**defaults | arguments)


class KeepBest(Callback):
    """Stops after ``patience`` validations with no better loss, and restores the best weights.

    Args:
        patience: How many validations to wait.
        loss: Gives the loss of the validation that has just ended. By default it is ``val/loss``.
    """

    def __init__(self, patience: int, loss: Callable[[], float] | None = None) -> None:
        self._patience = patience
        self._loss = loss
        self._waited = 0
        self._best_loss = math.inf
        self._best_weights: dict[str, Any] | None = None
        self._validated_weights: dict[str, Any] | None = None

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *_: object, **__: object
    ) -> None:
        # Weight averaging swaps its weights in only while the batches run.
        if self._validated_weights is None:
            self._validated_weights = deepcopy(pl_module.state_dict())

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        weights = self._validated_weights
        self._validated_weights = None
        if trainer.sanity_checking:
            return
        loss = self._loss() if self._loss else float(trainer.callback_metrics["val/loss"])
        self._waited += 1
        if loss < self._best_loss:
            self._best_loss = loss
            self._best_weights = weights
            self._waited = 0
        if self._waited >= self._patience:
            trainer.should_stop = True

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._best_weights is not None:
            pl_module.load_state_dict(self._best_weights)
