"""Calibrate a plain LightningModule, on simulated data that shifts between training and testing."""

import torch
from lightning.pytorch import LightningModule, Trainer, seed_everything
from torch import nn

import dicali


class Model(LightningModule):  # your own, with no edit
    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(6, 64), nn.Tanh(), nn.Linear(64, 1), nn.Flatten(0))

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        return nn.functional.mse_loss(self.network(batch[0]), batch[1])

    validation_step = test_step = training_step

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.02)


seed_everything(0)
data = dicali.LDSDataModule()  # simulated: the test run has another distribution
callback = dicali.KSDCalibrationCallback(
    data.knowledge,  # or samples, or a SciPy or torch distribution
    objective="balanced",  # the validation labels choose how far to calibrate
    trust=1,  # we know that this knowledge describes the test run
    capture="network",
    target=1,
)

model = Model()
trainer = Trainer(max_epochs=40, callbacks=[callback])
trainer.fit(model, data)
trainer.test(model, data)  # logs the raw and the calibrated scores
callback.result.map.save("map.json")  # applies to any later predictions
