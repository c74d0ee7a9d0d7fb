"""Small Trainers, loaders and modules for the callback's tests."""

import lightning.pytorch as lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def trainer(*callbacks, package=lightning, **more):
    return package.Trainer(callbacks=list(callbacks), **QUIET | {"accelerator": "cpu"} | more)


def loader(*tensors, size=64):
    return DataLoader(TensorDataset(*tensors), batch_size=size)


def module_of(step, package=lightning):
    class Module(package.LightningModule):
        def validation_step(self, batch, batch_idx, dataloader_idx=0):
            return step(*batch)

        test_step = predict_step = validation_step

    return Module()


def first(outputs, batch):
    return outputs


def second(batch):
    return batch[1]


class Plain(lightning.LightningModule):
    """As most modules are: it calls its own ``forward``, and its steps return the loss."""

    def __init__(self, network=None):
        super().__init__()
        self.body = nn.Sequential(network or nn.Identity())
        self.calls = 0

    def forward(self, inputs):
        self.calls += 1
        return self.body(inputs)

    def training_step(self, batch, batch_idx):
        return (self.forward(batch[0]) - batch[1]).square().mean()

    validation_step = test_step = training_step

    def predict_step(self, batch):
        return self.forward(batch[0])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.05)


class Rollout(lightning.LightningModule):
    """As weather models are: (batch, lead, grid, variable), with one call for each lead."""

    def __init__(self, variables=3, leads=4):
        super().__init__()
        self.net = nn.Linear(variables, variables)
        self.leads = leads

    def roll(self, state):
        return torch.stack([state := self.net(state) for _ in range(self.leads)], 1)

    def validation_step(self, batch, batch_idx):
        self.roll(batch[0])

    test_step = validation_step

    def predict_step(self, batch):
        return self.roll(batch[0])
