"""One training of a comparison, and the evaluation of its model."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from numba.core.event import install_timer

from dicali.comparison.data import package_of, seeded
from dicali.comparison.locating import Location
from dicali.comparison.methods import Protocol, Regime
from dicali.comparison.recording import Recorder, Recording, TrainingCurves
from dicali.comparison.task import Task
from dicali.comparison.unlabelled import UnlabelledTestSet
from dicali.training.hybrid.callback import HybridLossCallback
from dicali.training.quiet import KeepBest, quiet_trainer

#: With no validation set, the training error is taken on this many batches of each loader.
_TRAINING_BATCHES = 100
#: Predictions that are this many times the size of their labels are those of a diverged model.
_BLOWN_UP = 1e6


@dataclass
class Trained:
    """What is left of a training. One that diverged has no recordings."""

    #: Of the split "test" and, if there is one, "labelled".
    recordings: dict[str, Recording] = field(default_factory=dict)
    checkpoint: bytes = b""
    curves: list[dict[str, float]] = field(default_factory=list)
    training_seconds: float = 0.0
    predict_seconds: float = 0.0


@dataclass(frozen=True)
class Plan:
    """What the rehearsal found out about a task, and how its models are therefore trained.

    Attributes:
        batch_size: That of training.
        labelled_split: "val" or "train", whose labels may guide a choice, or None.
        warnings: What the rehearsal warned of. The report opens with it, and no trial repeats it.
    """

    location: Location
    batch_size: int | None = None
    labelled_split: str | None = None
    has_test_step: bool = True
    warnings: tuple[str, ...] = ()

    def obstacle_to(self, regime: Regime) -> str | None:
        """Why this training cannot be run safely, if it cannot."""
        if regime.unlabelled and self.location.labels is None:
            return (
                "were left out, since an unlabelled hybrid must know which part of a test batch "
                "holds the labels: give target as the key or the index of that part"
            )
        return None

    def train(self, task: Task, protocol: Protocol, regime: Regime, seed: int) -> Trained:
        """Train one model and evaluate it. An error that divergence caused is not raised."""
        callbacks: list[Callback] = []
        curves = TrainingCurves()
        if regime.discrepancy:
            callbacks += [self.hybrid_callback(task, regime), curves]
        if protocol.patience:
            recorder = Recorder(self.location.evaluation, list(task.knowledge))
            callbacks += [recorder, KeepBest(protocol.patience, recorder.relative_error)]
        trained = Trained(curves=curves.epochs)
        module = None
        try:
            with task.data.stage("fit"):
                with seeded(seed), timed() as stopwatch:
                    module = task.new_module()
                    task.fit(module, callbacks, {"max_epochs": protocol.max_epochs} | task.trainer)
                trained.training_seconds = stopwatch.seconds
                recordings = self._record_labelled(task, module)
            with task.data.stage("test"), timed() as stopwatch:
                recordings["test"] = self.record_split(task, module, "test")
            trained.predict_seconds = stopwatch.seconds
        except Exception as error:
            if isinstance(error, FloatingPointError) or has_diverged(module):
                return trained
            raise
        if not has_diverged(module, recordings):
            trained.recordings = recordings
            trained.checkpoint = _checkpoint(module)
        return trained

    def hybrid_callback(self, task: Task, regime: Regime) -> HybridLossCallback:
        """The callback that adds a hybrid's term. No stage of the data may be set up."""
        assert regime.discrepancy and regime.weight and self.location.training is not None
        unlabelled = None
        if regime.unlabelled:
            with task.data.stage("test"), seeded():
                (loader,) = task.data.loaders("test")
                unlabelled = UnlabelledTestSet(loader, self.location.labels, self.batch_size)
        return HybridLossCallback(
            task.knowledge.get(None, task.knowledge),
            weight=regime.weight,
            discrepancy=regime.discrepancy,
            unlabelled=unlabelled,  # type: ignore[arg-type]
            **self.location.training,
        )

    def record(self, task: Task, module: LightningModule) -> dict[str, Recording]:
        """The recordings of a module that has been trained."""
        with task.data.stage("fit"):
            recordings = self._record_labelled(task, module)
        with task.data.stage("test"):
            return recordings | {"test": self.record_split(task, module, "test")}

    def record_split(
        self, task: Task, module: LightningModule, split: str, limit: int | None = None
    ) -> Recording:
        recorder = Recorder(self.location.evaluation, list(task.knowledge))
        task.evaluate(module, split, recorder, limit)
        return recorder.recording

    def _record_labelled(self, task: Task, module: LightningModule) -> dict[str, Recording]:
        if self.labelled_split is None:
            return {}
        limit = _TRAINING_BATCHES if self.labelled_split == "train" else None
        return {"labelled": self.record_split(task, module, self.labelled_split, limit)}


def has_diverged(
    module: LightningModule | None, recordings: dict[str, Recording] | None = None
) -> bool:
    """Whether its weights or its predictions have blown up. No test label decides that."""
    if module is None:
        return False
    weights = [tensor for tensor in module.parameters() if not torch.nn.parameter.is_lazy(tensor)]
    if not all(tensor.isfinite().all() for tensor in weights):
        return True
    for split, recording in (recordings or {}).items():
        for name in (name for name in recording if name.startswith("preds")):
            preds = np.abs(recording[name])
            if np.isinf(preds).any() or np.isnan(preds).all():
                return True
            if split == "labelled":
                largest = np.nanmax(np.abs(recording[name.replace("preds", "target")]), initial=0)
                if largest and np.nanmax(preds) / _BLOWN_UP > largest:
                    return True
    return False


def _checkpoint(module: LightningModule) -> bytes:
    """Lightning's own, with the weights and the hyperparameters alone."""
    trainer = quiet_trainer(package_of(module), accelerator="cpu")
    trainer.strategy.connect(module)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.ckpt"
        try:
            trainer.save_checkpoint(path, weights_only=True)
        except Exception:  # a hyperparameter that cannot be pickled is no reason to lose a model
            torch.save({"state_dict": module.state_dict()}, path)
        return path.read_bytes()


@dataclass
class Stopwatch:
    seconds: float = 0.0


@contextmanager
def timed() -> Iterator[Stopwatch]:
    """Measure a block's seconds, less any that Numba spent compiling."""
    stopwatch = Stopwatch()
    compiling: list[float] = []
    start = time.perf_counter()
    with install_timer("numba:compiler_lock", compiling.append):
        yield stopwatch
    stopwatch.seconds = time.perf_counter() - start - sum(compiling)
