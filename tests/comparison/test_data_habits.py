"""``compare`` takes DataModules that keep state or lean on their Trainer, as real ones do."""

import random

import lightning.pytorch as lightning
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import dicali

GLOBAL_GENERATOR = torch.Generator()
DRAWS = {
    "torch": (lambda: torch.Generator().manual_seed(0), lambda rng: torch.rand(1, generator=rng)),
    "numpy": (lambda: np.random.default_rng(0), lambda rng: rng.random()),
    "legacy": (lambda: np.random.RandomState(0), lambda rng: rng.rand()),
    "python": (lambda: random.Random(0), lambda rng: rng.random()),
}


class Data(lightning.LightningDataModule):
    """Simulated."""

    batch_size = 16
    generator = None

    def __init__(self):
        super().__init__()
        inputs = torch.randn(2, 96, 2, generator=torch.Generator().manual_seed(1))
        self.train, self.test = (TensorDataset(rows, rows.sum(1, keepdim=True)) for rows in inputs)

    def train_dataloader(self):
        return DataLoader(self.train, self.batch_size, shuffle=True, generator=self.generator)

    def test_dataloader(self):
        return DataLoader(self.test, 32, generator=self.generator)


class OwnShuffle(Data):
    def __init__(self):
        super().__init__()
        self.generator = torch.Generator().manual_seed(3)


class GlobalShuffle(Data):
    generator = GLOBAL_GENERATOR

    def __init__(self):
        super().__init__()
        GLOBAL_GENERATOR.manual_seed(3)


class Augmented(Data):
    def __init__(self, library):
        super().__init__()
        make, self.draw = DRAWS[library]
        self.transforms = {"noise": [make()]}

    def on_after_batch_transfer(self, batch, dataloader_idx):
        inputs, target = batch
        if self.trainer.training:
            inputs = inputs + self.draw(self.transforms["noise"][0])
        return inputs, target


class ReadsItsTrainer(Data):
    def setup(self, *, stage):
        assert self.trainer.state.fn == stage.value
        self.batch_size = 8 * self.trainer.max_epochs // self.trainer.accumulate_grad_batches


def new_module():
    return dicali.RegressionModule(nn.Linear(2, 1), lr=0.1)


def compare(data, model_factory=new_module, **changes):
    settings = {"seeds": [0], "max_epochs": 3, "hybrid_weights": [1e-9]} | changes
    methods = ["raw", "hybrid_wasserstein_unlabelled"]
    knowledge = dicali.Knowledge.normal(0, 2**0.5)
    return dicali.compare(model_factory, data, knowledge, methods=methods, **settings)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [(OwnShuffle, []), (GlobalShuffle, []), (ReadsItsTrainer, [])]
    + [(Augmented, [library]) for library in DRAWS],
)
def test_every_training_has_the_data_of_lightnings_own_fit(kind, arguments):
    results = compare(kind(*arguments), trainer={"accumulate_grad_batches": 2})
    data = kind(*arguments)
    lightning.seed_everything(0)
    module = new_module()
    trainer = lightning.Trainer(
        max_epochs=3, accumulate_grad_batches=2, logger=False, enable_checkpointing=False
    )
    trainer.fit(module, data)
    inputs, target = data.test.tensors
    expected = nn.functional.mse_loss(module(inputs), target).item()
    assert results.mse.tolist() == pytest.approx([expected] * 2, rel=1e-4)


def test_a_datamodule_with_its_own_generator_resumes(capsys):
    data = OwnShuffle()
    first = compare(data, output="out")
    assert compare(data, output="out").mse.equals(first.mse)
    assert "2 of 2 trainings were reused" in capsys.readouterr().out


def test_a_curriculum_that_outlasts_its_training_is_named():
    class Growing(dicali.RegressionModule):
        def on_train_epoch_end(self):
            self.trainer.datamodule.batch_size += 1

    class Resetting(Data):
        def setup(self, stage):
            self.batch_size = 16

    data = Data()
    with pytest.warns(dicali.CalibrationWarning, match="changes the DataModule's 'batch_size'"):
        compare(data, lambda: Growing(nn.Linear(2, 1)))
    raw, hybrid = compare(Resetting(), lambda: Growing(nn.Linear(2, 1))).mse
    assert hybrid == pytest.approx(raw, rel=1e-4)
