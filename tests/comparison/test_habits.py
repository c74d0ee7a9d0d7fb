"""``compare`` takes modules that lean on their Trainer, as real ones do."""

from pathlib import Path

import lightning.pytorch as lightning
import pytest
import torch
from lightning.pytorch.callbacks import (
    EarlyStopping,
    LearningRateMonitor,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.data import TensorDataset

from dicali import Knowledge, compare


class Plain(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = nn.Linear(2, 1)

    def forward(self, inputs):
        return self.network(inputs)

    def training_step(self, batch):
        inputs, target = batch
        return nn.functional.mse_loss(self(inputs), target)

    def validation_step(self, batch):
        self.log("val_loss", Plain.training_step(self, batch))

    def schedule(self, optimizer):
        return {"scheduler": lr_scheduler.ConstantLR(optimizer, 1)}

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.5)
        return {"optimizer": optimizer, "lr_scheduler": self.schedule(optimizer)}


class Plateau(Plain):
    def schedule(self, optimizer):
        return {"scheduler": lr_scheduler.ReduceLROnPlateau(optimizer), "monitor": "val_loss"}


class OneCycle(Plain):
    def schedule(self, optimizer):
        steps = self.trainer.estimated_stepping_batches
        cycle = lr_scheduler.OneCycleLR(optimizer, 0.2, total_steps=steps, pct_start=0.25)
        return {"scheduler": cycle, "interval": "step"}


class AfterOneEpochOfWarmUp(Plain):
    def schedule(self, optimizer):
        epochs = self.trainer.max_epochs - 1
        return {"scheduler": lr_scheduler.LambdaLR(optimizer, lambda epoch: 1 - epoch / epochs / 2)}


class OwnCallbacks(Plain):
    def configure_callbacks(self):
        return [
            EarlyStopping("val_loss"),
            LearningRateMonitor(),
            ModelCheckpoint(monitor="val_loss"),
        ]


class Averaged(Plain):
    def configure_callbacks(self):
        return StochasticWeightAveraging(swa_lrs=0.05, swa_epoch_start=2)


class ReadsItsMetrics(Plain):
    def on_validation_epoch_end(self):
        metrics = self.trainer.callback_metrics
        self.gap = metrics["val_loss"] - metrics["train_loss"]

    def training_step(self, batch):
        loss = super().training_step(batch)
        self.log("train_loss", loss)
        return loss


class FadesIn(Plain):
    """Its output depends on how far the training has come."""

    def forward(self, inputs):
        by_epoch = (self.current_epoch + 1) / self.trainer.max_epochs
        return self.network(inputs) * min(by_epoch, (self.global_step + 1) / 20, 1)


class LogsItsRate(Plain):
    def on_validation_epoch_end(self):
        self.log("lr", self.optimizers().param_groups[0]["lr"])


class WritesPictures(Plain):
    def on_validation_epoch_end(self):
        for folder in (self.logger.log_dir, self.logger.save_dir, self.trainer.log_dir):
            Path(folder).mkdir(parents=True, exist_ok=True)
            (Path(folder) / "picture.txt").write_text("a map")


class Physical(Plain):
    def validation_step(self, batch):
        with torch.enable_grad():
            inputs = batch[0].clone().requires_grad_()
            (slopes,) = torch.autograd.grad(self(inputs).sum(), inputs)
        self.log("slope", slopes.mean() / len(self.trainer.train_dataloader.dataset))


class SkipsItsFirstBatch(Plain):
    def training_step(self, batch, batch_idx):
        return super().training_step(batch) if batch_idx else None


def simulated_data():
    torch.manual_seed(0)
    inputs = torch.randn(3, 96, 2)
    splits = [TensorDataset(rows, rows.sum(1, keepdim=True)) for rows in inputs]
    return lightning.LightningDataModule.from_datasets(*splits, batch_size=16)


@pytest.mark.parametrize(
    "kind",
    [
        Plateau,
        OneCycle,
        AfterOneEpochOfWarmUp,
        OwnCallbacks,
        Averaged,
        ReadsItsMetrics,
        FadesIn,
        LogsItsRate,
        WritesPictures,
        Physical,
        SkipsItsFirstBatch,
    ],
)
@pytest.mark.filterwarnings(
    "ignore:.*(num_workers|LeafSpec|logging interval|exists and is not|returned `None`)"
)
def test_the_score_is_that_of_lightnings_own_fit(kind):
    data = simulated_data()
    results = compare(
        kind,
        data,
        Knowledge.normal(0, 2**0.5),
        methods=["raw", "hybrid_wasserstein_unlabelled"],
        hybrid_weights=[1e-9],
        seeds=[0],
        max_epochs=4,
    )
    assert not list(Path().rglob("picture.txt"))
    lightning.seed_everything(0)
    module = kind()
    trainer = lightning.Trainer(max_epochs=4, num_sanity_val_steps=0, enable_progress_bar=False)
    trainer.fit(module, data)
    inputs, target = data.test_dataloader().dataset.tensors
    expected = nn.functional.mse_loss(module(inputs), target).item()
    assert results.mse.tolist() == pytest.approx([expected] * 2, rel=1e-3)
