"""An endless stream of evaluation batches, which leaves the training's random numbers alone."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule

from dicali.support.aliases import Nested

_END = object()


class Unlabelled:
    """Its state is how many passes it has made, and how far it is into the present one."""

    def __init__(self, loader: Iterable[Nested]) -> None:
        if isinstance(loader, torch.Tensor | np.ndarray | Iterator | Mapping | str) or not hasattr(
            loader, "__iter__"
        ):
            raise TypeError(
                f"unlabelled is a {type(loader).__name__}. Give a DataLoader of evaluation "
                "batches, or a list of them."
            )
        self._loader, self._batches, self.state = loader, None, [0, 0]

    def restore(self, state: list[int]) -> None:
        self._batches, self.state = None, list(state)

    def next_batch(self, module: LightningModule) -> Nested:
        """On the module's device. Each rank starts at another batch, and shuffles by itself."""
        trainer, rank = module.trainer, module.global_rank
        if self._batches is None:
            skipped, self.state[1] = self.state[1] if any(self.state) else rank, 0
            for _ in range(skipped):
                self._draw(rank)
        batch = trainer.precision_plugin.convert_input(self._draw(rank))
        return trainer.strategy.batch_to_device(module._on_before_batch_transfer(batch))

    def _draw(self, rank: int) -> Nested:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(hash((rank, *self.state)) % 2**32)
            batches: Any = iter(self._loader) if self._batches is None else self._batches
            batch = next(batches, _END)
        if batch is not _END:
            self._batches, self.state[1] = batches, self.state[1] + 1
            return batch
        if not self.state[1]:
            raise ValueError("unlabelled has no batches. Give a loader of evaluation batches.")
        self._batches, self.state = None, [self.state[0] + 1, 0]
        return self._draw(rank)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_batches": None}
