"""What a distributed sampler did to a loader's samples: its repeats, and its order."""

import math
from collections.abc import Sized
from typing import Any

import numpy as np
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from numpy.typing import NDArray
from torch.utils.data import DistributedSampler

from dicali.core.samples.processes import Processes
from dicali.support.aliases import Loader

_LONGEST_SHARD = 2**36


def streams_of(trainer: Trainer, stage: str) -> list[Loader]:
    """A loader for each stream of batches in a stage, with the sampler that Lightning put in it.

    A ``CombinedLoader`` that draws from all its loaders at once is one stream, and the loader that
    sets its length stands for it.
    """
    given = getattr(trainer, f"{stage}_dataloaders")
    loaders = [] if given is None else CombinedLoader(given).flattened
    mode = _mode_of(trainer, stage) if len(loaders) > 1 else "sequential"
    if mode == "sequential":
        return loaders
    choose = min if mode == "min_size" else max
    return [choose(loaders, key=lambda loader: sized_len(loader) or math.inf)]


def _mode_of(trainer: Trainer, stage: str) -> str:
    """Lightning has no public way to say how it combines several loaders."""
    fitting = trainer.state.fn == "fit"
    validation = trainer.fit_loop.epoch_loop.val_loop if fitting else trainer.validate_loop
    loop = {"val": validation, "test": trainer.test_loop, "predict": trainer.predict_loop}[stage]
    mode = getattr(getattr(loop, "_combined_loader", None), "_mode", None)
    if mode not in ("sequential", "min_size", "max_size", "max_size_cycle"):
        raise RuntimeError(
            f"dicali cannot tell how this version of Lightning combines the {stage} loaders. Run "
            "them one at a time, or install the version of Lightning in dicali's constraints.txt."
        )
    return str(mode)


class Sampling:
    """Follows one loader through an epoch."""

    def __init__(self, loader: Loader, processes: Processes) -> None:
        batches = getattr(loader, "batch_sampler", None)
        self._source = getattr(batches, "sampler", None)
        self._sampler: Any = None
        for sampler in (getattr(loader, "sampler", None), self._source):
            if isinstance(sampler, DistributedSampler):
                self._sampler = sampler
        self._batch_size = 1 if batches is None else getattr(batches, "batch_size", None)
        self._drops_last = getattr(batches, "drop_last", False)
        self._processes = processes
        self._before = 0
        self._samples = 0

    @property
    def is_even(self) -> bool:
        """Whether every batch is known to have the same size."""
        if self._batch_size is None or not isinstance(self._source, Sized):
            return False
        return self._drops_last or len(self._source) % self._batch_size == 0

    def advance(self, rows: int) -> int:
        """Move on to a batch of predictions with so many rows, and say how many are no repeats.

        A distributed sampler repeats at most one sample on each rank, and puts it last.
        """
        self._before += self._samples
        self._samples = rows
        rank = self._processes.rank
        size = self._processes.size
        if self._sampler is None or size == 1:
            return rows
        if self._batch_size is not None:  # a step may return any number of rows
            self._samples = min(self._batch_size, len(self._sampler) - self._before)
        if (self._before + self._samples - 1) * size + rank < len(self._sampler.dataset):
            return rows
        if not rows:
            return 0
        if rows % self._samples:
            raise ValueError(
                f"The last batch has {self._samples} samples, one a repeat added for distributed "
                f"evaluation, but preds has {rows} rows, so the repeat cannot be found. "
                "Keep the batch as the first axis of preds, and mask with NaN."
            )
        return rows // self._samples * (self._samples - 1)

    def positions(self, shape: tuple[int, ...]) -> NDArray:
        """The place of each of this batch's values in the order that one process would see.

        A distributed sampler deals samples in turn; other shards are taken to follow each other.
        """
        count = max(int(np.prod(shape)), 1)
        rank = self._processes.rank
        size = self._processes.size
        sample, within = np.divmod(np.arange(np.prod(shape)) * self._samples, count)
        sample += self._before
        place = sample + rank * _LONGEST_SHARD if self._sampler is None else sample * size + rank
        return (place + within / count).reshape(shape)
