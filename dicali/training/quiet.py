"""Training many models in a row: no banners, no files, and the best weights kept in memory."""

import logging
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
    names = "lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric"
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", ".*LeafSpec.*")
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def quiet_trainer(package: Any = lightning, **arguments: Any) -> Trainer:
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
    """Stops after ``patience`` epochs with no better loss, and restores the best."""

    def __init__(self, patience: int, loss: Callable[[], float] | None = None) -> None:
        """By default, the loss is ``val/loss``."""
        self._loss = loss
        self.patience, self.waited, self.best = patience, 0, float("inf")
        self.weights: dict[str, Any] | None = None

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        loss = self._loss() if self._loss else float(trainer.callback_metrics["val/loss"])
        self.waited += 1
        if loss < self.best:
            self.best, self.waited, self.weights = loss, 0, deepcopy(pl_module.state_dict())
        trainer.should_stop |= self.waited >= self.patience

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.weights is not None:
            pl_module.load_state_dict(self.weights)
