"""A small regression problem, and the modules and DataModules that the tests vary."""

import lightning.pytorch as lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import dicali

_generator = torch.Generator().manual_seed(0)
X = torch.randn(256, 4, generator=_generator)
Y = X.sum(1, keepdim=True) + torch.randn(256, 1, generator=_generator)
TRAIN = slice(0, 96)
VALIDATION = slice(96, 160)
TEST = slice(160, 256)
KNOWN = dicali.Knowledge.normal(0, 2.2)
BRIEF = {"methods": ["raw"], "seeds": [0], "hybrid_weights": [1], "max_epochs": 2}


def loader(rows, *columns, batch_size=32, **options):
    columns = columns or (X, Y)
    return DataLoader(TensorDataset(*(column[rows] for column in columns)), batch_size, **options)


class Module(lightning.LightningModule):
    def __init__(self, lr=0.05):
        super().__init__()
        self.lr = lr
        self.net = nn.Linear(4, 1)

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=self.lr)


class Data(lightning.LightningDataModule):
    def train_dataloader(self):
        return loader(TRAIN, shuffle=True)

    def test_dataloader(self):
        return loader(TEST)


class Validated(Data):
    def val_dataloader(self):
        return loader(VALIDATION)


def linear():
    return nn.Linear(4, 1)


def compare(factory=Module, data=None, knowledge=KNOWN, **changes):
    """``dicali.compare`` on a small budget."""
    return dicali.compare(factory, data or Data(), knowledge, **BRIEF | changes)


def mse_on_test(model, target=Y):
    with torch.no_grad():
        return (model(X[TEST]) - target[TEST]).square().mean().item()
