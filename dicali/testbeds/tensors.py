"""What the testbeds' DataModules share: serving tensors that are already in memory."""

from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset


class Rows(Dataset):
    """A ``TensorDataset`` that fetches a batch by one indexing, not row by row."""

    def __init__(self, *tensors: torch.Tensor) -> None:
        self.tensors = tensors

    def __len__(self) -> int:
        return len(self.tensors[0])

    def __getitem__(self, index: Any) -> tuple[torch.Tensor, ...]:
        return tuple(tensor[index] for tensor in self.tensors)

    def __getitems__(self, indices: list[int]) -> tuple[torch.Tensor, ...]:
        return self[torch.tensor(indices)]


class TensorDataModule(LightningDataModule):
    """Serves the ``Rows`` that a subclass gives as ``splits["train" | "val" | "test"]``."""

    batch_size: int
    evaluation_batch_size = 16_384

    @property
    def splits(self) -> dict[str, Rows]:
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader:
        return DataLoader(
            self.splits["train"], batch_size=self.batch_size, shuffle=True, collate_fn=tuple
        )

    def val_dataloader(self) -> DataLoader:
        return DataLoader(
            self.splits["val"], batch_size=self.evaluation_batch_size, collate_fn=tuple
        )

    def test_dataloader(self) -> DataLoader:
        return DataLoader(
            self.splits["test"], batch_size=self.evaluation_batch_size, collate_fn=tuple
        )

    def predict_dataloader(self) -> DataLoader:
        return self.test_dataloader()
