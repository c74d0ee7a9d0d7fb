"""A user's DataModule, set up in the same way for every training."""

import inspect
import random
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import chain, islice
from types import ModuleType
from typing import Any

import numpy as np
import torch
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng
from numpy.typing import NDArray
from torch.utils._pytree import tree_leaves
from torch.utils.data import RandomSampler

from dicali.support.aliases import KnowledgeSource, Loader, Nested
from dicali.support.warning import warn
from dicali.training.checks import TRANSFER_HOOKS, is_named
from dicali.training.describing import describe_data_settings, row_hashes
from dicali.training.generators import Generators
from dicali.training.quiet import quiet_trainer
from dicali.training.reading.steps import do_nothing, standing_in

#: Every ``setup`` and evaluation has this seed, so that all trainings have the same split.
DATA_SEED = 0
#: A training stream that has no length is known by this many of its batches.
_STREAM_BATCHES = 1000
#: A test set has leaked if it has at least so many rows, and this share of them is in another set.
_FEWEST_ROWS = 10
_NOTABLE_LEAK = 0.25
#: The arguments of a Trainer that hold a training's state, or that write files.
_OF_ONE_TRAINING = ("callbacks", "logger", "profiler", "plugins", "strategy")
_SPLIT_NAMES = {"train": "training", "val": "validation", "test": "test"}


@contextmanager
def seeded(seed: int = DATA_SEED) -> Iterator[None]:
    """Seed Python, NumPy and torch for a block, and leave their states as they were."""
    with isolate_rng():
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.manual_seed(seed)
        yield


def package_of(instance: object) -> ModuleType:
    """``lightning.pytorch``, unless this is of a class of ``pytorch_lightning``."""
    older = any(kind.__module__.startswith("pytorch_lightning.") for kind in type(instance).__mro__)
    return import_module("pytorch_lightning" if older else "lightning.pytorch")


class Data:
    """Runs a DataModule's stages as a Trainer does, and checks that they repeat.

    Args:
        datamodule: The user's.
        trainer: The arguments of each training's Trainer.

    Attributes:
        knowledge: What the DataModule offers under that name, if anything.
        validation_batch: The first one, or None if there is no validation loader.
        test_is_shuffled: Whether the test loader hides the order of its samples.
    """

    def __init__(self, datamodule: LightningDataModule, trainer: dict[str, Any]) -> None:
        self.datamodule = datamodule
        self.knowledge: KnowledgeSource = None
        self.validation_batch: Nested = None
        self.test_is_shuffled = False
        self._trainer = trainer
        self._prepared_on: str | None = None
        self._is_frozen = False
        self._generators = Generators()
        #: The DataModule's numbers that the last training changed, as it left them.
        self._changed: dict[str, float] = {}
        for split in ("train", "test"):
            if not self._defines(f"{split}_dataloader"):
                raise ValueError(
                    f"{type(datamodule).__name__} has no {split}_dataloader. Pass a DataModule "
                    "that has a training and a test loader."
                )
        before_setup = dict(vars(datamodule))
        #: The hashes of each split's rows.
        self._rows = self._survey()
        if _digests(self._survey()) != _digests(self._rows):
            self._freeze(before_setup)
        with self.stage("fit"), seeded():
            self._rows["train"] = self._training_rows()
        if self._is_frozen:
            self._judge_frozen()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Set up "fit" or "test" for a block. A Trainer that runs there finds that done.

        It comes before the Trainer does, since the model's factory may need the data. Afterwards,
        the DataModule's own random generators are as they were.
        """
        datamodule = self.datamodule
        earlier_trainer = getattr(datamodule, "trainer", None)
        if is_named(datamodule, "LightningDataModule"):
            datamodule.trainer = self._stand_in_trainer(name)
        try:
            self._generators.note(datamodule)
            if self._prepared_on != socket.gethostname():
                self._call("prepare_data")
                self._prepared_on = socket.gethostname()
            if not self._is_frozen:
                self._call("setup", name)
            self._generators.note(datamodule)
            if name == "fit":
                self._warn_of_lasting_changes()
            yield
            if not self._is_frozen:
                self._call("teardown", name)
        finally:
            self._generators.rewind()
            if is_named(datamodule, "LightningDataModule"):
                datamodule.trainer = earlier_trainer

    @contextmanager
    def for_trainer(self, package: ModuleType, **loaders: Loader) -> Iterator[LightningDataModule]:
        """The DataModule for a Trainer of ``package``, with a loader in place of any split's."""
        datamodule = self.datamodule
        methods: dict[str, Any] = dict.fromkeys(("prepare_data", "setup", "teardown"), do_nothing)
        if not isinstance(datamodule, package.LightningDataModule):
            hooks = [*TRANSFER_HOOKS, *(f"{split}_dataloader" for split in _SPLIT_NAMES)]
            methods |= {name: getattr(datamodule, name) for name in hooks if self._defines(name)}
            datamodule = package.LightningDataModule()
        for split, loader in loaders.items():
            methods[f"{split}_dataloader"] = lambda loader=loader: loader
        make_training_loader = self.datamodule.train_dataloader
        methods["train_dataloader"] = lambda: self._generators.note(make_training_loader())
        with standing_in(datamodule, **methods):
            yield datamodule

    @contextmanager
    def noting_changes(self) -> Iterator[None]:
        """For a training, in which a curriculum may change the DataModule's settings."""
        before = _numbers_of(self.datamodule)
        yield
        after = _numbers_of(self.datamodule)
        self._changed = {
            name: value for name, value in after.items() if before.get(name, value) != value
        }

    def loaders(self, split: str) -> list[Loader]:
        """Those of "train", "val" or "test", whose stage must be set up."""
        if not self._defines(f"{split}_dataloader"):
            return []
        given = self._generators.note(getattr(self.datamodule, f"{split}_dataloader")())
        if is_named(given, "CombinedLoader"):
            given = given.iterables
        loaders = [loader for loader in tree_leaves(given) if loader is not None]
        if any(isinstance(loader, torch.Tensor | np.ndarray) for loader in loaders):
            return [given]  # a plain list of batches
        if len(loaders) > 1 and split != "train":
            raise ValueError(
                f"{split}_dataloader returns {len(loaders)} loaders, but a comparison has one "
                f"{_SPLIT_NAMES[split]} set. Return one loader, such as one of a ConcatDataset, or "
                "run a comparison for each."
            )
        return loaders

    def fingerprint(self) -> dict[str, str]:
        """A digest of the rows of each split, whatever their order."""
        digests = _digests(self._rows)
        return {f"the {_SPLIT_NAMES[split]} data": str(digests[split]) for split in digests}

    def describe_settings(self) -> str:
        return describe_data_settings(self.datamodule, TRANSFER_HOOKS)

    def leaks(self) -> list[str]:
        """A warning for each other split that holds much of the test set."""
        effects = {
            "train": "so the scores say little of new data",
            "val": "so test labels guide the tuning and the choices, which flatters them",
        }
        return [
            f"{share:.0%} of the test rows are also in the {_SPLIT_NAMES[split]} set, {effect}. "
            "Give test_dataloader rows of its own."
            for split, effect in effects.items()
            if (share := self._share_of_test_in(split)) > _NOTABLE_LEAK
        ]

    def _stand_in_trainer(self, stage: str) -> Trainer:
        """What the DataModule sees as its Trainer until the real one comes."""
        arguments = {
            name: value for name, value in self._trainer.items() if name not in _OF_ONE_TRAINING
        }
        trainer = quiet_trainer(package_of(self.datamodule), **arguments)
        trainer.state.fn = TrainerFn(stage)
        return trainer

    def _warn_of_lasting_changes(self) -> None:
        numbers = _numbers_of(self.datamodule)
        lasting = [name for name, value in self._changed.items() if numbers.get(name) == value]
        if lasting:
            warn(
                f"Training changes the DataModule's {lasting[0]!r}, and its setup does not set it "
                "back, so each training starts where the last one ended. If that affects the data, "
                'the comparison is unfair: give it its first value in setup("fit").'
            )

    def _share_of_test_in(self, split: str) -> float:
        """Only rows that each split has once count. Others are static fields, or common values."""
        test_rows = _once(self._rows["test"])
        if test_rows.size < _FEWEST_ROWS or split not in self._rows:
            return 0.0
        return np.isin(test_rows, _once(self._rows[split])).mean()

    def _survey(self) -> dict[str, NDArray]:
        """Go through both stages once, and return the hashes of the validation and test rows."""
        rows = {}
        with self.stage("fit"), seeded():
            self.knowledge = getattr(self.datamodule, "knowledge", None)
            for loader in self.loaders("val"):
                self.validation_batch = next(iter(loader), None)
                rows["val"] = row_hashes(loader)
        with self.stage("test"), seeded():
            if self.knowledge is None:
                self.knowledge = getattr(self.datamodule, "knowledge", None)
            loaders = self.loaders("test")
            if not loaders or next(iter(loaders[0]), None) is None:
                raise ValueError("The test loader has no batches. Give it some.")
            self.test_is_shuffled = isinstance(getattr(loaders[0], "sampler", None), RandomSampler)
            rows["test"] = row_hashes(loaders[0])
        return rows

    def _freeze(self, before_setup: dict[str, Any]) -> None:
        """Set up both stages one last time, for a DataModule whose ``setup`` does not repeat."""
        vars(self.datamodule).clear()
        vars(self.datamodule).update(before_setup)
        self._call("prepare_data")
        self._call("setup", "fit")
        self._call("setup", "test")
        self._is_frozen = True
        self._rows = self._survey()

    def _judge_frozen(self) -> None:
        """Refuse a DataModule whose last ``setup`` replaced its training data, and else warn."""
        cause = (
            "The DataModule gives other validation or test data each time that its setup runs, "
            "although Python, NumPy and torch are seeded"
        )
        remedy = (
            "Give the generator that it draws from a fixed seed, inside setup, and let setup "
            "change no data in place."
        )
        is_shared = np.isin(self._rows["test"], self._rows["train"])
        if is_shared.size and is_shared.mean() > 0.5:
            raise ValueError(f"{cause}. Set up only once, it trains on its test rows. {remedy}")
        warn(f"{cause}. So it is set up only once, and the comparison cannot resume. {remedy}")

    def _training_rows(self) -> NDArray:
        """The hashes of all the training loaders' rows, as far as a training can reach."""
        limit = self._trainer.get("limit_train_batches")
        streams = []
        for loader in self.loaders("train"):
            if isinstance(limit, int):
                loader = islice(loader, max(limit, 100))
            elif sized_len(loader) is None:
                loader = islice(loader, _STREAM_BATCHES)
            streams.append(loader)
        return row_hashes(chain.from_iterable(streams))

    def _defines(self, hook: str) -> bool:
        base = package_of(self.datamodule).LightningDataModule
        return is_overridden(hook, self.datamodule, base)

    def _call(self, hook: str, stage: str | None = None) -> None:
        """Call a hook as Lightning does, with the stage as a keyword and as its own enum."""
        method = getattr(self.datamodule, hook, do_nothing)
        with seeded():
            if stage is None:
                method()
            elif "stage" in inspect.signature(method).parameters:
                method(stage=TrainerFn(stage))
            else:
                method(TrainerFn(stage))


def _numbers_of(datamodule: LightningDataModule) -> dict[str, float]:
    """Its attributes and hyperparameters that are plain numbers, its class's included."""
    attributes = {name: inspect.getattr_static(datamodule, name, None) for name in dir(datamodule)}
    attributes |= getattr(datamodule, "hparams", {})
    return {name: value for name, value in attributes.items() if type(value) in (int, float)}


def _digests(rows: dict[str, NDArray]) -> dict[str, int]:
    return {split: int(hashes.sum()) for split, hashes in rows.items()}


def _once(hashes: NDArray) -> NDArray:
    distinct, counts = np.unique(hashes, return_counts=True)
    return distinct[counts == 1]
