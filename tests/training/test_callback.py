from collections import namedtuple

import lightning.pytorch as lightning
import numpy as np
import pytest
import pytorch_lightning
import torch
from helpers import loader, module_of, trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import dicali
from dicali import Knowledge, KSDCalibrationCallback, RegressionModule, calibrate

KNOWLEDGE = Knowledge.normal(285, 5)
BY_GROUP = {0: KNOWLEDGE, 1: Knowledge.normal(0, 1)}


@pytest.fixture
def data(rng):
    preds = torch.tensor(rng.gamma(2, size=(150, 2, 3)), dtype=torch.float32)
    target = 280 + 3 * preds + torch.tensor(rng.normal(size=preds.shape)).float()
    preds[::7, 0, 1] = target[::7, 0, 1] = np.nan
    return preds, target


@pytest.mark.parametrize("size", [1, 64, 150])
def test_equals_calibrate_on_the_pooled_epoch(data, size):
    preds, target = data
    callback = KSDCalibrationCallback(KNOWLEDGE)
    expected = calibrate(preds, KNOWLEDGE)
    module = RegressionModule(nn.Identity())
    runner = trainer(callback)
    (logged,) = runner.test(module, loader(*data, size=size), verbose=False)
    np.testing.assert_array_equal(callback.result.values, expected.values)
    for stage, values in {
        "raw": preds,
        "normalized": expected.normalized,
        "calibrated": expected.values,
    }.items():
        assert logged[f"test/{stage}/mse"] == pytest.approx(
            (values - target).square().nanmean().item(), rel=1e-5
        )
        assert logged[f"test/{stage}/w2sq"] == pytest.approx(
            dicali.squared_wasserstein(values, target).item()
        )
        assert logged[f"test/{stage}/ksd"] == pytest.approx(dicali.ksd(values, KNOWLEDGE).item())
    np.testing.assert_array_equal(
        torch.cat(runner.predict(module, loader(preds, size=size))), expected.values
    )


@pytest.mark.parametrize("package", [lightning, pytorch_lightning])
def test_several_loaders_without_targets_under_both_packages(data, package):
    preds = data[0]
    callback = KSDCalibrationCallback(KNOWLEDGE, name="sst")
    runner = trainer(callback, package=package)
    module = module_of(lambda x: x, package)
    loaders = [loader(preds), loader(-preds[:70])]
    expected = calibrate(-preds[:70], KNOWLEDGE).values
    runner.validate(module, loaders, verbose=False)
    logged = runner.callback_metrics
    assert len(logged) == 12
    assert logged["sst/val/calibrated/w2sq/dataloader_idx_1"] == dicali.squared_wasserstein(
        expected, KNOWLEDGE
    )
    np.testing.assert_array_equal(torch.cat(runner.predict(module, loaders)[1]), expected)
    assert runner.predict(module, loaders, return_predictions=False) is None


@pytest.mark.parametrize("size", [1, 3, 64])
def test_a_label_for_each_sample_or_for_each_channel(data, size):
    preds = data[0][:40]
    labels = torch.arange(40) % 2
    for step, groups in (
        (lambda x, g: {"preds": x, "groups": g}, labels[:, None, None]),
        (lambda x, g: {"preds": x, "groups": torch.tensor([[[0, 1, 1]]])}, torch.tensor([0, 1, 1])),
    ):
        callback = KSDCalibrationCallback(BY_GROUP, max_steps=3)
        trainer(callback).test(module_of(step), loader(preds, labels, size=size), verbose=False)
        np.testing.assert_array_equal(
            callback.result.values, calibrate(preds, BY_GROUP, groups=groups, max_steps=3).values
        )


Pair = namedtuple("Pair", "ids y")


@pytest.mark.parametrize(
    ("step", "extract", "read"),
    [
        (lambda x: {"preds": x, "ids": x + 1}, None, lambda out: (out["preds"], out["ids"])),
        (lambda x: Pair(x + 1, x), lambda out, _: out.y, lambda out: (out.y, out.ids)),
        (
            lambda x: torch.stack([x + 1, x], 1),
            lambda out, _: out[:, 1],
            lambda out: (out[:, 1], out[:, 0]),
        ),
        (
            lambda x: [x + 1, -x],
            lambda out, _: -out[1],
            lambda out: (out["preds"], out["outputs"][0]),
        ),
    ],
)
def test_predict_keeps_the_steps_structure(data, step, extract, read):
    outputs = trainer(KSDCalibrationCallback(KNOWLEDGE, extract=extract)).predict(
        module_of(step), loader(data[0])
    )
    values, untouched = (torch.cat(side) for side in zip(*map(read, outputs), strict=True))
    np.testing.assert_array_equal(values, calibrate(data[0], KNOWLEDGE).values)
    np.testing.assert_array_equal(untouched, data[0] + 1)


def test_mixed_precision_returns_float32():
    torch.manual_seed(0)
    runner = trainer(KSDCalibrationCallback(KNOWLEDGE), precision="bf16-mixed")
    values = torch.cat(
        runner.predict(RegressionModule(nn.Linear(3, 1)), loader(torch.randn(300, 3)))
    )
    assert values.dtype == torch.float32 and values.unique().numel() > 100


@pytest.mark.filterwarnings("ignore:Checkpoint directory .* is not empty")
def test_fit_monitors_checkpoints_and_resumes():
    data = dicali.LDSDataModule(n_train=200, n_test=20)

    def fit(epochs, **resume):
        ours = [
            KSDCalibrationCallback(data.knowledge),
            KSDCalibrationCallback("datamodule", name="b", skill=np.float64(0.5)),
        ]
        saver = ModelCheckpoint(
            ".",
            monitor="val/calibrated/mse",
            save_top_k=-1,
            save_last=True,
            enable_version_counter=False,
        )
        runner = trainer(
            *ours,
            saver,
            EarlyStopping("b/val/raw/w2sq"),
            max_epochs=epochs,
            enable_checkpointing=True,
        )
        runner.fit(
            dicali.HybridLossModule(nn.Linear(6, 1), data.knowledge, weight=np.float32(2)),
            data,
            **resume,
        )
        return ours, saver

    before, saver = fit(2)
    assert saver.best_model_score > 0
    runner_path = saver.last_model_path
    assert torch.load(runner_path, weights_only=True)["hyper_parameters"]["weight"] == 2
    loaded = dicali.HybridLossModule.load_from_checkpoint(
        runner_path, model=nn.Linear(6, 1), knowledge=data.knowledge
    )
    assert loaded.weight == 2
    after, _ = fit(2, ckpt_path=runner_path)
    for old, new in zip(before, after, strict=True):
        assert new.map([0.1]) == old.map([0.1])
    assert fit(3, ckpt_path=runner_path)[0][0].result.values.shape == (40, 1)


def test_constant_predictions_do_not_stop_training():
    model = nn.Linear(1, 1)
    batches = loader(torch.zeros(30, 1), torch.linspace(275, 295, 30))
    runner = trainer(KSDCalibrationCallback(KNOWLEDGE), max_epochs=1)
    with pytest.warns(dicali.CalibrationWarning, match="constant"):
        runner.fit(RegressionModule(model), batches, batches)
    assert all(value.isfinite() for value in runner.callback_metrics.values())


def test_the_figure_reaches_tensorboard(data):
    logger = TensorBoardLogger(".")
    trainer(KSDCalibrationCallback(KNOWLEDGE), logger=logger).test(
        RegressionModule(nn.Identity()), loader(*data), verbose=False
    )
    tags = EventAccumulator(logger.log_dir).Reload().Tags()
    assert tags["images"] == ["test/distributions"] and "test/calibrated/w2sq" in tags["scalars"]


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x: None, "test_step returned nothing.*extract="),
        (lambda x: {"y_hat": x}, "keys \\['y_hat'\\]"),
        (lambda x: {"preds": x, "target": x[:, :2]}, "one target for each"),
        (lambda x: {"preds": x, "groups": torch.arange(3)}, "first or the last axes"),
        (lambda x: {"preds": x, "groups": torch.arange(5)}, "does not broadcast"),
        (lambda x: x / 0, "infinite"),
    ],
)
def test_bad_steps(step, message):
    with pytest.raises(ValueError, match=message):
        trainer(KSDCalibrationCallback(KNOWLEDGE)).test(
            module_of(step), loader(torch.ones(9, 3), size=3)
        )


def test_the_callback_says_when_clipping_has_raised_the_mean(rng):
    rain = rng.gamma(0.2, 5, 4000) * (rng.random(4000) < 0.5)
    preds = rng.normal(size=1000)
    runner = trainer(KSDCalibrationCallback(rain))
    with pytest.warns(dicali.CalibrationWarning, match="too far from the bound 0"):
        batches = runner.predict(RegressionModule(nn.Identity()), loader(torch.tensor(preds)))
    assert torch.cat(batches).mean() > 1.1 * rain.mean()
