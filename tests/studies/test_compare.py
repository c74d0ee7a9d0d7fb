import os
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
import torch
import wandb
import yaml
from lightning.pytorch import LightningDataModule
from lightning.pytorch.loggers import WandbLogger
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from dicali import (
    CalibrationMap,
    CalibrationWarning,
    Knowledge,
    KSDCalibrationCallback,
    LDSDataModule,
    RegressionModule,
    calibrate,
    compare,
)
from dicali.comparison.baselines import ResidualForecast, mean_shift
from dicali.comparison.methods import METHODS, VALIDATED
from dicali.report.figures import style_of
from dicali.report.tracking import stay_offline_without_login
from dicali.report.verdict import verdict
from dicali.testbeds.lds import paper
from dicali.training.quiet import quiet_trainer

BRIEF = {"seeds": [0], "hybrid_weights": [0.1], "max_epochs": 2}


class OwnData(LightningDataModule):
    """A user's DataModule: groups, a column of targets, a shuffled test set, and no validation."""

    def __init__(self, test_offset=0.0):
        super().__init__()
        self.test_offset = test_offset

    def setup(self, stage):
        x, later = torch.randn(2, 200, 2, generator=torch.Generator().manual_seed(0))
        self.rows = x, x.sum(1, keepdim=True), torch.arange(200) % 2
        self.test_rows = later, later.sum(1, keepdim=True), torch.arange(200) % 2

    def train_dataloader(self):
        return DataLoader(TensorDataset(*self.rows), 50, shuffle=True)

    def test_dataloader(self):
        x, y, groups = self.test_rows
        return DataLoader(TensorDataset(x, y + self.test_offset, groups), 64, shuffle=True)


KNOWLEDGE = {0: Knowledge.normal(0, 1.4), 1: Knowledge.normal(0, 1.5)}


def linear():
    return nn.Linear(2, 1)


class WithValidation(OwnData):
    """Noisy labels, which the knowledge describes."""

    def __init__(self, size=600, test_offset=0.0):
        super().__init__(test_offset)
        self.size = size

    def setup(self, stage):
        x, noise = torch.randn(2, 1800, 2, generator=torch.Generator().manual_seed(0))
        rows = (x, x.sum(1, keepdim=True) + noise[:, :1], torch.arange(1800) % 2)
        self.rows = [column[:600] for column in rows]
        self.held_out = [column[600:][: self.size] for column in rows]
        self.test_rows = [column[1200:] for column in rows]

    def val_dataloader(self):
        return DataLoader(TensorDataset(*self.held_out), 64)


def test_validation_labels_give_a_forecast_and_the_simple_rivals():
    known = Knowledge.normal(0, 3**0.5)
    methods = ["raw", "mean_shift", *VALIDATED]
    arguments = {"methods": methods, "seeds": [0], "max_epochs": 10, "lr": 0.1}
    results = compare(linear, WithValidation(), known, output="out", **arguments).set_index(
        "method"
    )
    assert results.skill["ksd_skill"] == pytest.approx((2 / 3) ** 0.5, abs=0.04)
    assert results.skill["ksd_balanced"] == pytest.approx((1 + results.skill["ksd_skill"]) / 2)
    assert results.mse[["forecast_mean", "forecast_draw"]].tolist() == pytest.approx(
        [1, 2], rel=0.2
    )
    table = pd.read_csv("out/tables/forecast.csv", index_col="method")
    assert table.crps.tolist() == pytest.approx([np.pi**-0.5] * 2, rel=0.1)
    assert table["90% coverage"].tolist() == pytest.approx([0.9] * 2, abs=0.04)
    assert Path("out/figures/forecast.png").exists()

    other = compare(linear, WithValidation(test_offset=9.0), known, **arguments).set_index("method")
    pd.testing.assert_series_equal(other.skill, results.skill)
    with pytest.warns(CalibrationWarning, match="no (forecast|tuned row). Too few"):
        few = compare(linear, WithValidation(size=8), known, **arguments)
    assert few.method[few.mse.isna()].tolist() == ["tuned", "forecast_mean", "forecast_draw"]


def test_the_simple_rivals_are_what_they_say(rng):
    known = {"a": Knowledge.normal(5, 1), "b": Knowledge.normal(1, 1, bounds=(0, None))}
    shifted = mean_shift(np.array([[0.0, 0], [2, 4], [np.nan, 8]]), known, ["a", "b"])
    mean = known["b"].clipped_mean
    assert mean == pytest.approx(stats.norm(1, 1).expect(lambda x: max(x, 0)), abs=1e-4)
    np.testing.assert_allclose(shifted, [[4, 0], [6, mean], [np.nan, mean + 4]])
    residuals = rng.normal([0, 3], [1, 2], (20_000, 2))
    preds = np.full((1, 2), 50.0)
    forecast = ResidualForecast((0 * residuals, residuals, ["a", "b"]), preds, known, ["a", "b"])
    at_the_mean = (2**0.5 - 1) / np.pi**0.5
    np.testing.assert_allclose(
        forecast.crps(np.array([[50, 53]])) / at_the_mean, [[1, 2]], rtol=0.03
    )


def test_it_runs_in_one_task_of_a_slurm_job(monkeypatch):
    for name, value in {"NTASKS": "4", "JOB_NAME": "job", "PROCID": "0", "JOB_ID": "1"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert compare(linear, OwnData(), KNOWLEDGE, methods=["raw"], **BRIEF).mse.notna().all()


def test_the_answer_names_the_winner_and_weighs_its_lead():
    scores = {"raw": ([10, 10], [9, 9]), "a": ([4, 6], [1, 1.2]), "b": ([5, 7], [3, 3])}
    scores["diverged once"] = [0, np.nan], [0, np.nan]
    results = pd.DataFrame(
        {"method": name, "mse": float(mse), "w2sq": float(w2sq)}
        for name, by_method in scores.items()
        for mse, w2sq in zip(*by_method, strict=True)
    )
    error, distance = verdict(results)
    assert (
        "a has the lowest MSE, 5.00, which is 50% below raw; its lead over b, 1.00, is within"
        in error
    )
    assert "88% below raw; its lead over b, 1.90, exceeds" in distance
    assert "one seed" in verdict(results[:6:2])[0]
    assert len({tuple(style_of(name).values()) for name in METHODS}) == len(METHODS)


def test_a_login_that_wandb_would_find_keeps_runs_online(monkeypatch, tmp_path):
    """Only the made-up home is read. No run starts, and nothing connects."""
    for name in ("WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "WANDB_BASE_URL", "NETRC"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("WANDB_MODE", "online")
    host = urlsplit(wandb.Settings().base_url).netloc
    (tmp_path / ".netrc").write_text(f"machine {host}\n  login user\n  password {'a' * 40}\n")
    (tmp_path / ".netrc").chmod(0o600)
    stay_offline_without_login()
    assert os.environ["WANDB_MODE"] == "online"
    (tmp_path / ".netrc").unlink()
    stay_offline_without_login()
    assert os.environ["WANDB_MODE"] == "offline"


def test_a_probe_that_crashes_is_no_login(monkeypatch):
    monkeypatch.delenv("WANDB_API_KEY", raising=False)
    monkeypatch.setenv("WANDB_MODE", "online")
    monkeypatch.setattr("dicali.report.tracking._QUESTION", "raise AttributeError('api_key')")
    with pytest.warns(CalibrationWarning, match="could not say .*AttributeError: api_key"):
        stay_offline_without_login()
    assert os.environ["WANDB_MODE"] == "offline"


def test_the_callback_sends_its_figure_to_wandb(tmp_path, offline_runs):
    data = LDSDataModule(n_test=50)
    logger = WandbLogger(save_dir=tmp_path, offline=True)
    trainer = quiet_trainer(logger=logger, callbacks=[KSDCalibrationCallback(data.knowledge)])
    (scores,) = trainer.test(RegressionModule(nn.Linear(6, 1)), data, verbose=False)
    logger.experiment.finish()
    (history,) = [run["history"] for run in offline_runs(".").values()]
    assert history["test/calibrated/mse"] == pytest.approx(scores["test/calibrated/mse"])
    assert any(key.startswith("test/distributions") for key in history)


@pytest.mark.usefixtures("no_pictures")
def test_the_command_logs_to_wandb_without_a_login(cli, monkeypatch, tmp_path, offline_runs):
    for name in ("WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "NETRC"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
    monkeypatch.setenv("WANDB_MODE", "online")
    Path("c.yaml").write_text(
        yaml.safe_dump(BRIEF | {"methods": ["raw", "ksd"], "networks": ["tanh"]})
    )
    code, printed, error = cli(
        "compare", "lds", "--config", "c.yaml", "--output", "out", "--logger", "wandb"
    )
    assert code == 0 and "2-WD²" in printed and "offline" in error
    runs = offline_runs("out")
    assert (
        set(runs) == {"raw", "ksd"} and len({r["run"][0]["run_group"] for r in runs.values()}) == 1
    )
    history = runs["ksd"]["history"]
    results = pd.read_csv("out/results.csv", index_col="method")
    assert history["mse"] == pytest.approx(results.mse["ksd"])
    assert {"results", "tanh-densities", "tanh-frontier"} <= {key.split(".")[0] for key in history}
    assert runs["ksd"]["config"][0]["update"]["max_epochs"] == 2
    assert "map-ksd" in [artifact["name"] for artifact in runs["ksd"]["artifact"]]
    assert CalibrationMap.load("out/maps/ksd.json")([1.0]).shape == (1,)
    # The resolved configuration is itself a configuration, of the same comparison.
    assert cli("compare", "lds", "--config", "out/config.yaml", "--output", "out")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["lds", "--set", "max_epoch=1"], "Did you mean 'max_epochs'"),
        (["lds", "--set", "options.stepsize=1"], "Did you mean 'step_size'"),
        (["lds", "--set", "options.transport=3"], "transport is 3"),
        (["lds", "--set", "methods=[raw, hybrid]"], "'hybrid' is not a method"),
        (["lds", "--set", "seeds=[1, 1]"], "repeat"),
        (["lds", "--set", "seeds=[1"], "not valid YAML"),
        (["lds", "--config", "absent.yaml"], "no configuration file"),
        (["lds", "--data", "absent.npz"], "no matrices file"),
        (["pco2", "--data", "absent.csv"], "no table or testbed folder"),
        (["qg", "--set", "network.widht=1"], "at network: 'widht'"),
        (["qg", "--set", "coarse_nx=50"], "cannot be coarsened"),
    ],
)
def test_a_bad_configuration_stops_before_anything_runs(refused, arguments, message):
    assert message in refused("compare", *arguments)
    assert not list(Path().iterdir())


def test_the_papers_study_runs_the_papers_algorithm():
    data = LDSDataModule(n_test=1000)
    saturated = np.tanh(data.splits["test"].tensors[1].numpy() / data.knowledge.mean)
    methods = paper._methods(data.knowledge)
    ours = calibrate(saturated, methods["defaults"][1])
    theirs = calibrate(saturated, methods["ksd"][1])
    assert ours.history[None].stop_reason == "overshoot" != theirs.history[None].stop_reason


def test_the_toy_system_shifts_as_the_papers_does():
    shifted = LDSDataModule(shift=True, n_train=3000, n_test=3000)
    same = LDSDataModule(shift=False, n_train=3000, n_test=3000)
    train = shifted.splits["train"].tensors[1]
    for data, factor in ((shifted, 2.4), (same, 1.0)):
        test = data.splits["test"].tensors[1]
        assert (test.square().mean() / train.square().mean()).sqrt() == pytest.approx(
            factor, rel=0.12
        )
        assert data.knowledge.mean == pytest.approx(test.mean().item(), rel=0.08)
