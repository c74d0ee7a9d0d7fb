"""Fit once and apply, and a map that belongs to its weights."""

import copy
import subprocess
import sys
from pathlib import Path

import lightning.pytorch as lightning
import numpy as np
import onnxruntime
import pytest
import torch
from helpers import Plain, loader, module_of, trainer
from lightning.pytorch.callbacks import (
    BasePredictionWriter,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from torch import nn

from dicali import (
    CalibrationMap,
    CalibrationWarning,
    KernelSteinDiscrepancy,
    Knowledge,
    KSDCalibrationCallback,
    KSDLayer,
    SquaredWasserstein,
    calibrate,
)

KNOWLEDGE = Knowledge.normal(1, 3)


def moving_average(**arguments):
    pytest.importorskip("lightning", minversion="2.6")
    return lightning.callbacks.EMAWeightAveraging(**arguments)


def callback_of(**arguments):
    defaults = {"capture": "forward", "target": 1, "refit": "validation"}
    return KSDCalibrationCallback(KNOWLEDGE, **defaults | arguments)


def network():
    return Plain(nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1)))


@pytest.fixture
def batches():
    x = torch.randn(128, 3)
    return loader(x, 1 + 1.7 * x.sum(1, keepdim=True), size=32)


def belongs(fitted, module, batches):
    with torch.no_grad():
        preds = module(batches.dataset.tensors[0])
    return torch.allclose(fitted(preds), calibrate(preds, KNOWLEDGE).values, atol=0.02)


class Writer(BasePredictionWriter):
    def __init__(self, interval):
        super().__init__(interval)
        self.seen = []

    def write_on_batch_end(self, trainer, module, prediction, *rest):
        self.seen.append(prediction.clone())

    def write_on_epoch_end(self, trainer, module, predictions, *rest):
        self.seen += [batch.clone() for batch in predictions]


class Collector(lightning.Callback):
    def __init__(self):
        self.seen = []

    def on_predict_batch_end(self, trainer, module, outputs, *rest):
        self.seen.append(outputs.clone())


READERS = [lambda: Writer("batch"), lambda: Writer("epoch"), Collector]


@pytest.mark.parametrize("refit", ["validation", "never"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_heatwave_stays_one_for_every_reader_in_any_order(refit, order):
    usual = torch.randn(500)
    hot = 3 + torch.rand(5)
    fitted = calibrate(usual, KNOWLEDGE).map
    fitted.save("map.json")
    callback = callback_of(refit=refit, map="map.json" if refit == "never" else None)
    module = Plain()
    trainer(callback).validate(module, loader(usual, 1 + 3 * usual), verbose=False)
    readers = [make() for make in READERS]
    runner = trainer(*[callback, *readers][::order])
    for seen in (runner.predict(module, loader(hot, size=1)), *(reader.seen for reader in readers)):
        torch.testing.assert_close(torch.cat(seen), fitted(hot))
    (logged,) = runner.test(module, loader(hot, hot), verbose=False)
    assert logged["test/calibrated/mse"] == pytest.approx(
        (fitted(hot) - hot).square().mean().item()
    )
    assert callback.map(hot).min() > 9


@pytest.mark.parametrize("make", READERS)
def test_a_reader_that_will_see_raw_values_is_warned_of(make):
    with pytest.warns(CalibrationWarning, match='will see raw.*refit="validation"'):
        trainer(make(), callback_of(refit="always")).predict(Plain(), loader(torch.randn(20)))


def test_an_epoch_writer_after_the_callback_sees_calibrated_values():
    writer = Writer("epoch")
    preds = torch.randn(200)
    runner = trainer(callback_of(refit="always"), writer, enable_progress_bar=True)
    runner.predict(Plain(), loader(preds), return_predictions=False)
    torch.testing.assert_close(torch.cat(writer.seen), calibrate(preds, KNOWLEDGE).values)


def test_two_callbacks_each_read_the_raw_outputs():
    preds = torch.randn(50, 2)
    fitted = calibrate(preds, KNOWLEDGE).map
    callbacks = [
        KSDCalibrationCallback(KNOWLEDGE, name=name, extract=extract, refit="never", map=fitted)
        for name, extract in (("a", None), ("b", lambda out, _: out[:, 1]))
    ]
    actual = trainer(*callbacks).predict(module_of(lambda x: x), loader(preds))
    torch.testing.assert_close(torch.cat(actual), fitted(preds))


@pytest.mark.parametrize("averaging", [None, "before", "after"])
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_checkpoints_map_belongs_to_its_weights_or_is_absent(batches, averaging):
    callback = callback_of()
    module = network()
    savers = [
        ModelCheckpoint("steps", every_n_train_steps=3, save_top_k=-1),
        ModelCheckpoint("epochs", monitor="val/raw/mse", save_top_k=-1),
    ]
    ours = [callback, *([moving_average(decay=0.7)] if averaging else [])]
    ours = ours[:: -1 if averaging == "before" else 1]
    trainer(*ours, *savers, max_epochs=3, enable_checkpointing=True).fit(module, batches, batches)
    assert belongs(callback.map, module, batches)
    for path in Path().glob("*/*.ckpt"):
        fresh = callback_of()
        other = network()
        if path.parent.name == "steps":
            with pytest.raises(ValueError, match="no map of the present weights"):
                trainer(fresh).predict(other, batches, ckpt_path=path)
        else:
            trainer(fresh).predict(other, batches, ckpt_path=path)
            assert belongs(fresh.map, other, batches)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda: {"max_steps": 6, "val_check_interval": 3},
        lambda: {"max_epochs": 4, "callbacks": [StochasticWeightAveraging(0.05, 1, device="cpu")]},
    ],
)
def test_the_callback_drops_a_map_whose_weights_moved_on(batches, arguments):
    callback = callback_of()
    module = network()
    arguments = arguments()
    trainer(callback, *arguments.pop("callbacks", []), **arguments).fit(module, batches, batches)
    assert callback.map is None
    trainer(callback).validate(module, batches, verbose=False)
    assert belongs(callback.map, module, batches)
    module.load_state_dict(network().state_dict())
    assert callback.map is None


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")  # older exporters trace
def test_the_map_of_channels_is_saved_and_exported():
    preds = torch.randn(40, 2, 3)
    names = np.array(["north", "south", "north"])
    arguments = {
        "channels": ["a", "b"],
        "groups": names,
        "unscale": ([1, 2], [3, 4]),
        "capture": "body",
    }
    callback = KSDCalibrationCallback({"b": KNOWLEDGE}, **arguments)
    expected = torch.cat(trainer(callback).predict(Plain(), loader(preds)))
    callback.map.save("map.json")
    assert list(CalibrationMap.load("map.json")["b"].curves) == ["north", "south"]
    again = KSDCalibrationCallback({"b": KNOWLEDGE}, refit="never", map="map.json", **arguments)
    torch.testing.assert_close(
        torch.cat(trainer(again).predict(Plain(), loader(preds, size=1))), expected
    )

    torch.onnx.export(nn.Sequential(callback.to_layer()).eval(), (preds,), "m.onnx", verbose=False)
    session = onnxruntime.InferenceSession("m.onnx")
    (values,) = session.run(None, {session.get_inputs()[0].name: preds.numpy()})
    np.testing.assert_allclose(values, expected, atol=1e-5)
    with pytest.raises(ValueError, match="The map has the channels"):
        KSDCalibrationCallback(KNOWLEDGE, refit="never", map="map.json")


def test_a_plain_map_is_a_layer():
    preds = torch.randn(99)
    callback = callback_of(refit="always")
    expected = torch.cat(trainer(callback).predict(Plain(), loader(preds)))
    assert isinstance(callback.to_layer(), KSDLayer)
    torch.testing.assert_close(callback.to_layer()(preds), expected)


@pytest.mark.parametrize("when", ["before", "during", "last"])
@pytest.mark.parametrize("use_buffers", [True, False])
def test_a_layer_survives_weight_averaging(batches, when, use_buffers):
    values = torch.randn(300)
    groups = np.array(["a", "b", "c"] * 100)

    class Fits(Plain):
        def on_train_epoch_end(self):
            if self.current_epoch == {"during": 0, "last": 1}.get(when):
                self.layer.fit(values, groups)

    module = Fits(nn.Linear(3, 1))
    module.layer = KSDLayer(KNOWLEDGE)
    if when == "before":
        module.layer.fit(values, groups)
    runner = trainer(moving_average(decay=0.9, use_buffers=use_buffers), max_epochs=2)
    runner.fit(module, batches, batches)
    runner.save_checkpoint("a.ckpt")
    loaded = Fits(nn.Linear(3, 1))
    loaded.layer = KSDLayer(KNOWLEDGE)
    loaded.load_state_dict(torch.load("a.ckpt")["state_dict"])
    for layer in (module.layer, loaded.layer):
        assert layer.fitted
        expected = calibrate(values, KNOWLEDGE, groups=groups).values
        torch.testing.assert_close(layer.eval()(values, groups), expected)


def test_a_plain_copy_of_a_layer_is_its_own():
    layer = KSDLayer(KNOWLEDGE)
    twin = copy.deepcopy(layer)
    layer.fit(torch.randn(20))
    assert not twin.fitted


@pytest.mark.parametrize("fault", [torch.inf, -torch.inf, "nan", "target"])
def test_a_broken_validation_epoch_logs_nan_and_training_goes_on(batches, fault):
    history = []

    class Breaks(Plain):
        def validation_step(self, batch, batch_idx):
            preds = self(batch[0])
            target = batch[1].clone()
            if self.current_epoch == 1 and fault == "nan":
                preds[:] = torch.nan
            elif self.current_epoch == 1:
                (target if fault == "target" else preds)[0] = (
                    torch.inf if fault == "target" else fault
                )
            return {"preds": preds, "target": target}

        def on_train_epoch_end(self):
            history.append(
                (self.trainer.callback_metrics["val/calibrated/mse"].item(), callback.map)
            )

    callback = KSDCalibrationCallback(KNOWLEDGE)
    with pytest.warns(CalibrationWarning, match="scores are NaN"):
        trainer(callback, max_epochs=3).fit(Breaks(nn.Linear(3, 1)), batches, batches)
    assert [(np.isnan(mse), fitted is None) for mse, fitted in history] == [
        (b, b) for b in (False, True, False)
    ]


def test_missing_predictions_are_counted():
    target = 1 + 3 * torch.randn(100)
    preds = target.clone()
    preds[:30] = target[:10] = torch.nan
    with pytest.warns(CalibrationWarning, match="20 predictions are NaN"):
        (logged,) = trainer(callback_of()).validate(Plain(), loader(preds, target), verbose=False)
    assert logged["val/nan_preds"] == 20


@pytest.mark.parametrize("imports", ["dicali, torch", "torch, dicali"])
def test_a_knowledge_among_the_hyperparameters_loads_with_weights_only(imports):
    rain = Knowledge.fit([0, 0, 0, 0, 1, 2, 5])
    torch.save({"knowledge": {1: rain}, "map": calibrate(np.arange(70), rain).map}, "a.pt")
    code = (
        f"import {imports}; saved = torch.load('a.pt', weights_only=True); "
        "print(saved['knowledge'][1].continuous.bounds, saved['map']([39.0]))"
    )
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert printed.stdout.strip() == "(1.0, None) [0.]"


@pytest.mark.parametrize("kind", [KernelSteinDiscrepancy, SquaredWasserstein])
def test_the_metrics_run_in_a_compiled_step(kind):
    metric = kind(KNOWLEDGE)
    plain = kind(KNOWLEDGE)
    values = torch.randn(3, 20)

    @torch.compile(backend="aot_eager")
    def step(x):
        metric.update(2 * x)
        return metric(x + 1)

    for batch in values:
        torch.testing.assert_close(step(batch), plain.clone()(batch + 1))
    torch.testing.assert_close(metric.compute(), plain(torch.cat([2 * values, values + 1])))


@pytest.mark.parametrize("persistent", [True, False])
def test_buffers_that_a_step_fills_do_not_lose_the_map(batches, persistent):
    class Fills(Plain):
        def __init__(self):
            super().__init__(nn.Sequential(nn.Linear(3, 1), nn.BatchNorm1d(1)))
            self.register_buffer("seen", torch.zeros(()), persistent=persistent)
            self.register_buffer("cache", None, persistent=False)

        def forward(self, inputs):
            self.seen += 1
            self.cache = torch.ones(3) if self.cache is None else self.cache
            return super().forward(inputs * self.cache)

    runner = trainer(callback_of(), max_epochs=1)
    callback = callback_of()
    module = Fills()
    runner.fit(Fills(), batches, batches)
    runner.save_checkpoint("a.ckpt")
    trainer(callback).test(module, batches, ckpt_path="a.ckpt", verbose=False)
    assert belongs(callback.map, module.eval(), batches)
    module.body[0][1].running_mean += 1
    assert callback.map is None
