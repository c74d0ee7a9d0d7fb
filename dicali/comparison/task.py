"""The problem that a comparison poses, and how Lightning trains and evaluates a model of it."""

import tempfile
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from numpy.typing import NDArray
from torch import nn

from dicali.comparison.data import Data, package_of, seeded
from dicali.core.inputs.tensors import stored_values
from dicali.support.aliases import KnowledgeSource, Nested
from dicali.support.storage import PathLike
from dicali.support.warning import warn
from dicali.training.checks import defines, is_named
from dicali.training.modules import Batch, RegressionModule
from dicali.training.quiet import quiet_trainer, quietly
from dicali.training.reading.reader import Reader
from dicali.training.reading.refusals import STEP_NAMES
from dicali.training.reading.steps import do_nothing, run_step, standing_in
from dicali.training.source import is_deferred, knowledge_by_channel, offered_by

#: Those of the user's arguments for the Trainer that also apply to evaluation.
HARDWARE = ("accelerator", "devices", "precision", "inference_mode")


@dataclass
class Task:
    """A model, its data and the knowledge. Making one checks them, and trains nothing.

    Attributes:
        lr: If given, Adam's rate for a plain network or a ``RegressionModule``.
        where: The arguments of ``KSDCalibrationCallback`` that say where a module's values are.
        trainer: The arguments of each training's Trainer.
        scorer: Scores the test predictions, where MSE and 2-WD² by group will not do.
        knowledge: By channel. Where there are no channels, the one key is None.
        is_plain: Whether the factory makes a network that has no training step of its own.
    """

    make_model: Callable[[], nn.Module]
    datamodule: LightningDataModule
    given_knowledge: KnowledgeSource = None
    lr: float | None = None
    where: dict[str, Any] = field(default_factory=dict)
    trainer: dict[str, Any] = field(default_factory=dict)
    scorer: Callable[[NDArray], dict[str, float]] | None = None

    def __post_init__(self) -> None:
        """Look at the data and at two untrained models, to refuse or warn before any training."""
        _require_one_device(self.trainer)
        channels = Reader(**self.where).layout.channels
        with quietly():
            self.data = Data(self.datamodule, self.trainer)
            with self.data.stage("fit"), seeded():
                first = _uncompiled(self.make_model())
                second = _uncompiled(self.make_model())
        if not isinstance(first, nn.Module):
            raise TypeError(
                f"model_factory returned a {type(first).__name__}. Return a torch.nn.Module or a "
                "LightningModule."
            )
        source = self.given_knowledge
        if source is None or is_deferred(source):
            source = self.data.knowledge
        if source is None:
            source = offered_by(self.datamodule)
        self.knowledge = knowledge_by_channel(source, channels)
        self.is_plain = not defines(first, "training_step")
        self._factory_shares_state = _share_state(first, second)
        if first is second:
            warn(
                "model_factory returns the same model each time, so every training starts from a "
                "copy of it, whatever its seed. Return a new model, as in lambda: MyModel()."
            )
        is_regression = self.is_plain or isinstance(first, RegressionModule)
        if self.lr is not None and not is_regression:
            warn("The module has its own optimiser, so lr is not used. Set the rate in the module.")
        batch = self.data.validation_batch
        self.has_validation = batch is not None
        if self.has_validation and is_regression and "target" not in self.where:
            self.has_validation = not _is_inputs_alone(batch)

    def new_module(self) -> LightningModule:
        """An untrained module. The data's stage "fit" must be set up."""
        model: Any = _uncompiled(self.make_model())
        if self._factory_shares_state:
            model = deepcopy(model)
        module = RegressionModule(model) if self.is_plain else model
        if self.lr is not None and isinstance(module, RegressionModule):
            module.lr = module.hparams["lr"] = self.lr
        return module

    def validates(self, module: LightningModule) -> bool:
        """Whether a training of this module has a validation loop."""
        return self.has_validation and defines(module, "validation_step")

    def fit(
        self, module: LightningModule, callbacks: Sequence[Callback], arguments: dict[str, Any]
    ) -> Trainer:
        """Train, with a copy of any callbacks in ``arguments``. The stage "fit" must be set up."""
        package = package_of(module)
        given = deepcopy(arguments.get("callbacks") or [])
        callbacks = [*(given if isinstance(given, list | tuple) else [given]), *callbacks]
        loaders = {}
        if self.validates(module):
            loaders["val"] = self.data.loaders("val")[0]
        else:
            arguments = arguments | {"limit_val_batches": 0}
        with tempfile.TemporaryDirectory() as scratch:
            saves = any(is_named(callback, "Checkpoint") for callback in callbacks)
            folder = arguments.get("default_root_dir") or (Path.cwd() if saves else scratch)
            defaults = {
                "logger": _dummy_logger(package, folder),
                "default_root_dir": folder,
                "enable_checkpointing": saves,
                "enable_progress_bar": any(is_named(other, "ProgressBar") for other in callbacks),
            }
            trainer = quiet_trainer(package, **defaults | arguments | {"callbacks": callbacks})
            with (
                self.data.for_trainer(package, **loaders) as datamodule,
                self.data.noting_changes(),
            ):
                trainer.fit(module, datamodule=datamodule)
        return trainer

    def evaluate(
        self, module: LightningModule, split: str, callback: Callback, limit: int | None = None
    ) -> Trainer:
        """Run a trained module on up to ``limit`` batches of each loader of a split.

        The split's stage must be set up.
        """
        package = package_of(module)
        stage = evaluating_stage(module, split)
        methods: dict[str, Callable] = {}
        if not defines(module, STEP_NAMES[stage]):

            def test_step(batch: Nested, batch_idx: int) -> Nested:
                return run_step(module.training_step, batch, batch_idx)

            methods = {"test_step": test_step, "log": do_nothing, "log_dict": do_nothing}
        # As in the validation of a fit, a step may turn gradients on, as physical losses do.
        hardware = {"inference_mode": False}
        hardware |= {name: self.trainer[name] for name in HARDWARE if name in self.trainer}
        with tempfile.TemporaryDirectory() as scratch, seeded(), standing_in(module, **methods):
            trainer = quiet_trainer(
                package,
                callbacks=[_AfterTraining(module.trainer), callback],
                logger=_dummy_logger(package, scratch),
                default_root_dir=scratch,
                limit_val_batches=limit,
                limit_test_batches=limit,
                **hardware,
            )
            run = trainer.test if stage == "test" else trainer.validate
            for loader in self.data.loaders(split):
                with self.data.for_trainer(package, **{stage: loader}) as datamodule:
                    run(module, datamodule=datamodule, verbose=False)
        return trainer


class _AfterTraining(Callback):
    """Shows a module in a new Trainer what it would see in the one that trained it.

    It may read its rate or its last loss there, or set the length of its rollout by the epoch.
    """

    def __init__(self, trained: Trainer) -> None:
        self._progress = trained.fit_loop.state_dict()
        self._max_epochs = trained.max_epochs
        self._n_batches = trained.num_training_batches
        self._loaders = trained.fit_loop._combined_loader
        self._optimizers = trained.optimizers
        self._schedulers = trained.lr_scheduler_configs
        self._metrics = dict(trained.callback_metrics)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        trainer.fit_loop.load_state_dict(self._progress)
        trainer.fit_loop.max_epochs = self._max_epochs
        trainer.fit_loop.max_batches = self._n_batches
        trainer.fit_loop._combined_loader = self._loaders
        trainer.optimizers = self._optimizers
        trainer.strategy.lr_scheduler_configs = self._schedulers

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.callback_metrics.update(self._metrics)

    on_test_start = on_validation_start


def evaluating_stage(module: LightningModule, split: str) -> str:
    """The loop that evaluates a split: its own, or else the other one that the module has.

    A module that has neither is tested by its training step.
    """
    in_order = ("test", "val") if split == "test" else ("val", "test")
    return next((stage for stage in in_order if defines(module, STEP_NAMES[stage])), "test")


def _dummy_logger(package: ModuleType, folder: PathLike) -> object:
    """A module may need a logger, or its folder to write into. This one keeps nothing."""
    dummy = import_module(f"{package.__name__}.loggers.logger").DummyLogger
    folders = {"save_dir": str(folder), "log_dir": str(folder)}
    return type("DummyLogger", (dummy,), folders)()


def _require_one_device(trainer: dict[str, Any]) -> None:
    devices = trainer.get("devices", 1)
    is_one = len(devices) == 1 if isinstance(devices, list) else str(devices) == "1"
    if trainer.get("num_nodes", 1) > 1 or not is_one:
        raise ValueError(
            "A comparison trains on one device. Pass devices=1, or one device's number in a list."
        )


def _uncompiled(model: nn.Module) -> nn.Module:
    """A LightningModule without the wrapper of ``torch.compile``, which would hide its steps."""
    inner = getattr(model, "_orig_mod", model)
    return inner if defines(inner, "training_step") else model


def _share_state(first: nn.Module, second: nn.Module) -> bool:
    """Whether training one of these models could change the other."""

    def changeable(model: nn.Module) -> set[int]:
        trained = [weights for weights in model.parameters() if weights.requires_grad]
        tensors = [
            stored_values(tensor.detach())
            for tensor in (*trained, *model.buffers())
            if not nn.parameter.is_lazy(tensor)
        ]
        return {tensor.data_ptr() for tensor in tensors if tensor.numel()}

    return first is second or bool(changeable(first) & changeable(second))


def _is_inputs_alone(batch: Nested) -> bool:
    try:
        return Batch.of(batch).target is None
    except ValueError:  # the DataModule's hooks may yet make it readable
        return False
