"""Train on simulated data that shifts, and calibrate the test predictions with the callback."""

from lightning.pytorch import Trainer, seed_everything
from torch import nn

import dicali

seed_everything(0)
data = dicali.LDSDataModule()  # simulated: the test run has another distribution
network = nn.Sequential(nn.Linear(6, 64), nn.Tanh(), nn.Linear(64, 1))
model = dicali.RegressionModule(network, lr=0.02)
callback = dicali.KSDCalibrationCallback(data.knowledge)  # or samples, or a distribution

trainer = Trainer(max_epochs=40, limit_val_batches=0, callbacks=[callback])
trainer.fit(model, data)
trainer.test(model, data)  # raw, normalized and calibrated MSE, 2-WD² and KSD
callback.result.map.save("map.json")  # applies to any later predictions
