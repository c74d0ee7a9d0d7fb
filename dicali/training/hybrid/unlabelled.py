"""An endless stream of evaluation batches, which disturbs no random state of the training."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.seed import isolate_rng

from dicali.fields.bands import without_autocast
from dicali.support.aliases import Nested
from dicali.training.generators import Generator, generators_in, rewinding
from dicali.training.reading.batches import with_replaced

_END = object()


class Unlabelled:
    """Its state is how many passes it has made, and how far it is into the present one."""

    def __init__(self, loader: Iterable[Nested]) -> None:
        is_other_kind = isinstance(loader, torch.Tensor | np.ndarray | Iterator | Mapping | str)
        if is_other_kind or not hasattr(loader, "__iter__"):
            raise TypeError(
                f"unlabelled is a {type(loader).__name__}. Give a DataLoader of evaluation "
                "batches, or a list of them."
            )
        self._loader = loader
        self._batches = None
        #: The training data's own generators, which this loader may share.
        self._shared: list[Generator] = []
        self._n_passes = 0
        self._n_drawn = 0

    @property
    def loader(self) -> Iterable[Nested]:
        return self._loader

    @property
    def state(self) -> list[int]:
        return [self._n_passes, self._n_drawn]

    def restore(self, state: list[int]) -> None:
        self._batches = None
        self._n_passes, self._n_drawn = state

    def next_batch(self, module: LightningModule) -> Nested:
        """As the loader gives it. Each rank starts at another batch, and shuffles by itself."""
        trainer = module.trainer
        rank = module.global_rank
        if self._batches is None:
            self._shared = generators_in([trainer.datamodule, trainer.train_dataloader])  # type: ignore[attr-defined]
        with isolate_rng(include_cuda=False), rewinding(self._shared):
            if self._batches is None:
                self._catch_up(rank)
            return self._draw(rank)

    def transferred(self, batch: Nested, module: LightningModule) -> Nested:
        """A copy of a batch on the module's device, by way of its hooks and its DataModule's."""
        trainer = module.trainer
        batch = with_replaced(batch, torch.Tensor, torch.clone)  # a hook may work in place
        with without_autocast(module.device), rewinding(self._shared):
            batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
            return trainer.strategy.batch_to_device(batch)

    def _catch_up(self, rank: int) -> None:
        """Skip to where a resumed run left off, or else to this rank's first batch."""
        skipped = self._n_drawn if any(self.state) else rank
        self._n_drawn = 0
        for _ in range(skipped):
            self._draw(rank)

    def _draw(self, rank: int) -> Nested:
        """The next batch. Its shuffle depends on the rank and the state alone."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(hash((rank, *self.state)) % 2**32)
            batches: Any = iter(self._loader) if self._batches is None else self._batches
            batch = next(batches, _END)
        if batch is not _END:
            self._batches = batches
            self._n_drawn += 1
            return batch
        if not self._n_drawn:
            raise ValueError("unlabelled has no batches. Give a loader of evaluation batches.")
        self._batches = None
        self._n_passes += 1
        self._n_drawn = 0
        return self._draw(rank)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_batches": None, "_shared": []}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        if "state" in attributes:  # as release 0.3.0 pickled it
            self.restore(vars(self).pop("state"))
