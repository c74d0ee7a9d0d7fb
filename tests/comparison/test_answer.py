"""The report's first screen: its words, its intervals, and the lines and files to act on."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import LightningDataModule
from problems import KNOWN, TEST, Data, Module, Validated, X, Y, compare, linear, loader
from torch.utils.data import TensorDataset

import dicali
from dicali.comparison.answer import Answer
from dicali.comparison.choices import Choices
from dicali.comparison.intervals import N_STRETCHES
from dicali.comparison.methods import Protocol
from dicali.support.warning import collecting_warnings
from dicali.training.quiet import quiet_trainer
from dicali.tuning.doubt import QUESTION

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(num_workers|tensorboardX|reference describe|val_dataloader)"
)


SIMULATION = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/intervals.py"))


@pytest.mark.parametrize("bias", [0.2, SIMULATION["RAW_BIAS"]], ids=["better", "identical"])
@pytest.mark.parametrize("test_set", SIMULATION["TEST_SETS"], ids=str)
@pytest.mark.parametrize("seed_spread", SIMULATION["SEED_SPREADS"], ids=str)
def test_the_interval_covers_at_about_its_rate(rng, bias, test_set, seed_spread):
    """Simulated test sets, each scored by three seeds of two methods."""
    setting = SIMULATION["Setting"](bias, n_seeds=3, test_set=test_set, seed_spread=seed_spread)
    coverage = SIMULATION["coverage"](setting, n_trials=300, rng=rng)
    assert 0.88 <= coverage < 1 or (coverage == 1 and bias == SIMULATION["RAW_BIAS"])


def answer_for(test_errors, promises, weights=(0.1, 1, 10)):
    """From each method's test error and its promise, which for a hybrid are lists by weight."""
    protocol = Protocol(methods=list(test_errors), hybrid_weights=list(weights))
    rng = np.random.default_rng(0)
    rows = []
    for method, error in test_errors.items():
        settings = weights if method.startswith("hybrid") else [None]
        for weight, promise in zip(settings, np.ravel(promises[method]), strict=True):
            for seed in protocol.seeds:
                mse = error + 0.01 * rng.normal()
                rows.append(
                    {"method": method, "weight": weight, "seed": seed, "failure": None}
                    | {"mse": mse, "w2sq": 0.0, "left_out": [mse] * N_STRETCHES, "seconds": 60}
                    | {"labelled_mse": 0.0, "gap": promise}
                )
    return Answer(rows, Choices.of(rows, protocol), protocol)


def test_the_answer_says_what_to_use_and_what_is_unclear():
    promises = {"raw": 1, "tuned": 0.3, "hybrid_mmd": [0.9, 0.8, 0.7]}
    answer = answer_for({"raw": 1, "tuned": 0.5, "hybrid_mmd": 0.5}, promises)
    use, between = answer.sentences
    assert use.startswith("Use tuned calibration")
    assert "no clear difference" in between
    assert answer.table.verdict.tolist() == ["", "better", "better"]
    assert answer.table.cost.tolist() == ["1 training, 60 s"] * 2 + ["3 trainings, 3 min"]
    assert "the highest weight" in answer.caveats[0]


def test_the_answer_does_not_follow_the_test_set_but_reports_it():
    promises = {"raw": 1, "tuned": 0.3, "hybrid_mmd": [1.2, 1.1, 1.3]}
    answer = answer_for({"raw": 1, "tuned": 1.5, "hybrid_mmd": 0.8}, promises)
    use, between = answer.sentences
    assert "the choice is tuned calibration" in use
    assert "do not use it" in use
    assert between.startswith("The hybrid loss beat tuned calibration")
    assert "end of the range" not in answer.caveats[0]
    assert answer.caveats[1].startswith("No weight beats raw")


@pytest.mark.parametrize(("error", "is_named"), [(0.3, True), (0.5, False), (0.7, False)])
def test_a_simple_shift_is_named_if_it_clearly_beats_the_choice(error, is_named):
    promises = {"raw": 1, "tuned": 0.3, "mean_shift": 0}
    answer = answer_for({"raw": 1, "tuned": 0.5, "mean_shift": error}, promises)
    assert answer.choices.recommended.method == "tuned"
    assert len(answer.caveats) == is_named
    assert all("a shift of the mean" in note and "−70%" in note for note in answer.caveats)


class Warmer(Validated):
    def test_dataloader(self):
        return loader(TEST, X, Y + 2)


WARMER = dicali.Knowledge.normal(2, 2.2)


def used(folder, factory, data, **names):
    names |= {"model_factory": factory, "datamodule": data, "knowledge": WARMER}
    return runpy.run_path(f"{folder}/chosen/use.py", names)


def test_the_reports_lines_train_the_reported_hybrid_with_the_users_trainer():
    trainer = {"gradient_clip_val": 0.1, "precision": "64-true"}
    methods = ["hybrid_wasserstein_calibrated"]
    results = compare(
        linear, Data(), WARMER, methods=methods, seeds=[3], lr=0.2, trainer=trainer, output="out"
    )
    scores = used("out", linear, Data())["trainer"].callback_metrics
    assert scores["test/calibrated/mse"] == pytest.approx(results.mse[0], rel=1e-4)


def test_the_reports_lines_give_the_reported_score_of_a_rollout():
    """The callback tunes each lead alone, so the comparison must too."""

    class Rollout(dicali.RegressionModule):
        def forward(self, states):
            return torch.stack([states := self.model(states) for _ in range(3)], 1)

    def factory():
        return Rollout(torch.nn.Linear(4, 4))

    noise = torch.randn(256, 3, 4) * torch.tensor([0.1, 1, 2])[:, None]
    later = X[:, None] + noise + 2 * (torch.arange(256) >= 128)[:, None, None]
    splits = [
        TensorDataset(X[rows], later[rows]) for rows in torch.arange(256).split([64, 64, 128])
    ]
    data = LightningDataModule.from_datasets(*splits, batch_size=32)
    settings = {"methods": ["raw", "tuned"], "lr": 0.1, "max_epochs": 10, "trust": 0.9}
    results = compare(factory, data, WARMER, output="out", lead_axis=1, **settings)
    scores = used("out", factory, data)["trainer"].callback_metrics
    assert scores["test/calibrated/mse"] == pytest.approx(results.mse[1], rel=1e-4)


@pytest.mark.parametrize("method", ["ksd", "tuned"])
def test_the_reports_lines_give_the_reported_score(method, capsys):
    settings = {"methods": ["raw", method], "lr": 0.2, "max_epochs": 5, "trust": 0.9}
    results = compare(linear, Warmer(), WARMER, output="out", **settings)
    assert results.attrs["recommended"] == method
    last_line = capsys.readouterr().out.splitlines()[-1]
    assert last_line.startswith("Use ")
    assert last_line.replace("'", "&#39;") in Path("out/report.html").read_text()
    names = used("out", linear, Warmer())
    scores = names["trainer"].callback_metrics
    assert scores["test/calibrated/mse"] == pytest.approx(results.mse[1], rel=1e-4)
    fitted = dicali.CalibrationMap.load(f"out/maps/{method}.json")
    calibrated = fitted(names["model"](X[TEST]).detach())
    assert (calibrated - Y[TEST] - 2).square().mean() == pytest.approx(results.mse[1], rel=1e-4)


def test_a_recommended_hybrid_has_its_lines_and_its_checkpoint():
    settings = {"methods": ["raw", "hybrid_wasserstein"], "hybrid_weights": [0.01, 1]}
    results = compare(Module, Warmer(), WARMER, output="out", max_epochs=6, **settings)
    assert results.attrs["recommended"] == "hybrid_wasserstein"
    assert used("out", Module, Warmer())["hybrid"].weight == 1
    (path,) = Path("out/chosen").glob("hybrid*.ckpt")
    preds = Module.load_from_checkpoint(path).net(X[TEST])
    assert (preds - Y[TEST] - 2).square().mean().item() == pytest.approx(results.mse[2], rel=1e-5)
    assert len(list(Path("out/.progress").rglob("*.model.npz"))) == 2


def test_a_rollouts_maps_are_kept_by_lead():
    class Rollout(Module):
        def test_step(self, batch, batch_idx):
            return torch.cat([self.net(batch[0]), 0.5 * self.net(batch[0])], 1)

        def training_step(self, batch, batch_idx):
            return (self.test_step(batch, batch_idx) - batch[1]).square().mean()

    class Leads(Data):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0], batch[1].expand(-1, 2)]

    results = compare(Rollout, Leads(), methods=["ksd"], lead_axis=1, output="out")
    callback = dicali.KSDCalibrationCallback(
        KNOWN, target=1, lead_axis=1, refit="never", map="out/maps/ksd.json"
    )
    module = Rollout.load_from_checkpoint("out/chosen/raw-seed=0.ckpt")
    (scores,) = quiet_trainer(callbacks=[callback]).test(module, Leads(), verbose=False)
    assert scores["test/calibrated/mse"] == pytest.approx(results.mse[0], rel=1e-4)


class Fragile(Module):
    """Its seed 1 goes wrong after a while, in one of three ways."""

    def __init__(self, fault):
        super().__init__()
        self.fault = fault if torch.initial_seed() == 1 else None

    def forward(self, inputs):
        overflows = self.fault == "overflow" and not self.training
        return self.net(inputs) * (torch.inf if overflows else 1)

    def training_step(self, batch, batch_idx):
        preds = self(batch[0])
        if self.fault == "error":
            torch.distributions.Normal(preds, 1)  # which refuses NaN
        loss = (preds - batch[1]).square().mean()
        return loss * torch.nan if self.fault in ("nan", "error") else loss


@pytest.mark.parametrize("fault", ["nan", "overflow", "error"])
def test_a_seed_that_diverges_costs_only_its_own_rows(fault, capsys):
    output = "out" if fault == "nan" else None
    results = compare(lambda: Fragile(fault), methods=["raw", "ksd"], seeds=[1, 2], output=output)
    assert results.mse.isna().tolist() == (results.seed == 1).tolist()
    printed = capsys.readouterr().out
    assert "1 run(s) diverged" in printed
    assert "The paper's calibration" in printed
    assert output is None or Path("out/chosen/raw-seed=2.ckpt").exists()


def test_a_comparison_in_which_all_diverge_says_so():
    compare(lambda: Module(lr=1e6), methods=["raw", "hybrid_mmd"], max_epochs=4, output="out")
    assert pd.read_csv("out/results.csv").mse.isna().all()
    assert "2 run(s) diverged" in Path("out/report.html").read_text()


@pytest.mark.parametrize(("shift", "limit"), [(True, 0.6), (False, 1.05)])
def test_the_reference_chooses_a_weight_that_suits_the_toy_system(cli, shift, limit):
    changes = [f"shift={shift}", "networks=[tanh]", "methods=[raw, hybrid_wasserstein_unlabelled]"]
    changes += ["seeds=[0]"]
    code, _, error = cli(
        "compare", "lds", "--output", "out", *(f"--set={change}" for change in changes)
    )
    assert (code, error) == (0, "")
    results = pd.read_csv("out/results.csv")
    raw, hybrid = (
        results[results.chosen].groupby("method", sort=False)[["mse", "w2sq"]].mean().sum(axis=1)
    )
    assert hybrid < limit * raw


def test_the_question_about_the_reference_is_asked_once_and_trust_answers_it():
    wrong = dicali.Knowledge.normal(30, 1)
    brief = {"methods": ["raw", "tuned", "forecast_mean"], "seeds": [0, 1], "knowledge": wrong}
    for trust, expected in (("auto", 1), (0, 0)):
        with collecting_warnings() as messages:
            compare(data=Validated(), trust=trust, **brief)
        assert sum(QUESTION in message for message in messages) == expected
