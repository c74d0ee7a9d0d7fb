"""``compare`` on LightningModules, which train by their own steps."""

from pathlib import Path

import lightning.pytorch as lightning
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, StackDataset

import dicali
from dicali import Knowledge, compare
from dicali.training.quiet import quiet_trainer

KNOWN = {"t": Knowledge.normal(281, 6), "u": Knowledge.normal(0, 2)}
AREAS = np.array([1, 0.5, 0.2])
WHERE = {"channels": ["t", "u"], "channel_axis": -1, "lead_axis": 1, "weights": AREAS}
WHERE |= {"unscale": ([280, 0], [5, 2]), "target": "future", "capture": "net"}


def make(package=lightning, test_offset=0):
    """A factory of modules, and their data. Batches are dicts, of (batch, lead, grid, variable)."""

    class Module(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = nn.Linear(2, 2)

        def roll(self, state):
            return torch.stack([state := self.net(state) for _ in range(2)], 1)

        def training_step(self, batch):
            return {"loss": (self.roll(batch["now"]) - batch["future"]).abs().mean()}

        def validation_step(self, batch):
            self.log("own", self.training_step(batch)["loss"], batch_size=1)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.3)

    class Data(package.LightningDataModule):
        def rows(self, seed, offset=0):
            now, noise = torch.randn(2, 96, 3, 2, generator=torch.Generator().manual_seed(seed))
            future = torch.stack([0.9 * now + 0.4 * noise, 0.8 * now + 0.6 * noise], 1)
            return DataLoader(StackDataset(now=now, future=future + offset), 32)

        def train_dataloader(self):
            return self.rows(0)

        def val_dataloader(self):
            return self.rows(1)

        def test_dataloader(self):
            return self.rows(2, test_offset)

    return Module, Data()


@pytest.mark.filterwarnings("ignore:.*(num_workers|LeafSpec)")
@pytest.mark.parametrize("package", [lightning, pytorch_lightning])
def test_the_scores_are_those_of_the_modules_own_training(package):
    factory, data = make(package)
    arguments = {"max_epochs": 4, "gradient_clip_val": 0.2}
    run = {"methods": ["raw", "ksd", "hybrid_mmd"], "seeds": [3], "hybrid_weights": [2]}
    results = compare(factory, data, KNOWN, trainer=arguments, **run, **WHERE).set_index(
        ["channel", "method"]
    )
    for weight, stages in ((0, {"raw": "raw", "ksd": "calibrated"}), (2, {"hybrid_mmd": "raw"})):
        torch.manual_seed(3)
        module = factory()
        scorer = dicali.KSDCalibrationCallback(KNOWN, **WHERE)
        hybrid = dicali.HybridLossCallback(KNOWN, weight=weight, discrepancy="mmd", **WHERE)
        quiet_trainer(package, callbacks=[hybrid], **arguments).fit(module, data)
        (logged,) = quiet_trainer(package, callbacks=[scorer]).validate(
            module, data.test_dataloader(), verbose=False
        )
        for channel in KNOWN:
            for method, stage in stages.items():
                expected = [logged[f"val/{channel}/{stage}/{name}"] for name in ("mse", "w2sq")]
                assert results.loc[(channel, method), ["mse", "w2sq"]].tolist() == pytest.approx(
                    expected, rel=1e-3
                )


@pytest.mark.filterwarnings("ignore:The predictions show no skill")  # after so few steps
@pytest.mark.usefixtures("no_pictures")
@pytest.mark.usefixtures("no_pictures")
def test_validation_chooses_the_weight_and_test_labels_choose_nothing(offline_runs):
    run = {
        "methods": ["raw", "tuned", "validation_bias", "hybrid_wasserstein_unlabelled"],
        "seeds": [0],
    }
    run["choose_by"] = "validation"
    run |= {"hybrid_weights": [0.01, 3], "max_epochs": 3, "patience": 2, **WHERE}
    results = compare(*make(), KNOWN, output="out", logger="wandb", **run)
    other = compare(*make(test_offset=2), KNOWN, **run)
    pd.testing.assert_frame_equal(
        results[["validation", "chosen"]], other[["validation", "chosen"]]
    )
    hybrids = results.dropna(subset="weight")
    assert set(hybrids.weight[hybrids.chosen]) == {
        hybrids.groupby("weight").validation.mean().idxmin()
    }
    assert pd.read_csv("out/tables/t-bound.csv").method.tolist() == run["methods"][-1:]
    assert "The answer (u)" in Path("out/report.html").read_text()

    runs = offline_runs("out")
    logged = set(runs["hybrid_wasserstein_unlabelled"]["history"])
    assert {
        f"weight=3/seed=0/{name}" for name in ("train/total", "train/hybrid/wasserstein", "own")
    } <= logged
    assert {"t/mse", "u/weight=3/w2sq"} <= logged
    assert [name for name, item in runs.items() if "verdict" in item["history"]] == ["raw"]


@pytest.mark.parametrize("calls_forward", [True, False])
def test_a_module_with_only_a_training_step_needs_no_argument(calls_forward):
    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = nn.Linear(2, 1)

        def forward(self, x):
            return self.net(x)

        def training_step(self, batch, batch_idx):
            network = self if calls_forward else self.net
            loss = (network(batch[0]) - batch[1]).square().mean()
            self.log("loss", loss)
            return loss

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.2)

    training, test = (
        torch.utils.data.TensorDataset(x, x.sum(1, keepdim=True) + 10)
        for x in torch.randn(2, 64, 2)
    )
    data = lightning.LightningDataModule.from_datasets(training, test_dataset=test, batch_size=16)
    results = compare(
        Module, data, Knowledge.normal(10, 2), methods=["raw"], seeds=[0], max_epochs=10
    )
    assert results.mse.item() < 1e-4
    with pytest.raises(ValueError, match="on one device"):
        compare(Module, data, Knowledge.normal(10, 2), trainer={"devices": 2})
