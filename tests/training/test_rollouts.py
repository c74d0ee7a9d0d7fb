"""Autoregressive models: leads, variables on any axis, and what predict gives back."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import Plain, Rollout, loader, module_of, trainer
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import dicali
from dicali import CalibrationMap, CalibrationWarning, Knowledge, KSDCalibrationCallback, calibrate

NORMAL = Knowledge.normal(0, 1)
KNOWLEDGE = {"t": Knowledge.normal(280, 5), "v": NORMAL}
LEADS = np.arange(4)[:, None]
WHERE = {"capture": "net", "target": 1, "channels": ["t", "u", "v"], "channel_axis": -1}
WHERE |= {"lead_axis": 1, "unscale": ([280, 0, 0], [5, 2, 1])}


def unscaled(values):
    return values * torch.tensor([5, 2, 1]) + torch.tensor([280, 0, 0])


@pytest.fixture
def data():
    return torch.randn(20, 10, 3), torch.randn(20, 4, 10, 3)


def by_calibrate(preds, **more):
    expected = unscaled(preds.detach())
    for place, name in ((0, "t"), (2, "v")):
        expected[..., place] = calibrate(
            expected[..., place], KNOWLEDGE[name], groups=LEADS, **more
        ).values
    return expected


@pytest.mark.parametrize("refit", ["always", "validation"])
@pytest.mark.parametrize("area", [np.linspace(0.2, 1, 10), np.linspace(0.2, 1, 10)[:, None]])
def test_each_variable_and_lead_has_its_own_map(data, refit, area):
    module = Rollout()
    batches = loader(*data, size=8)
    callback = KSDCalibrationCallback(KNOWLEDGE, refit=refit, weights=area, **WHERE)
    (logged,) = trainer(callback).validate(module, batches, verbose=False)
    raw = module.roll(data[0]).detach()
    weights = area.ravel()
    expected = by_calibrate(raw, weights=weights)
    errors = np.average((expected - unscaled(data[1])).square().mean(0), axis=1, weights=weights)
    np.testing.assert_allclose(callback.scores.loc["t", "calibrated/mse"], errors[:, 0], rtol=1e-4)
    assert logged["val/v/calibrated/mse"] == pytest.approx(errors[:, 2].mean(), rel=1e-5)
    assert len(logged) == 18 and list(callback.result["v"].history) == [0, 1, 2, 3]
    assert callback.scores.loc[("v", 3), "raw/ksd"] == pytest.approx(
        dicali.ksd(raw[:, 3, :, 2], NORMAL, weights=weights).item(), rel=1e-5
    )

    callback.map.save("map.json")
    torch.testing.assert_close(callback.result["t"].values, expected[..., 0])
    torch.testing.assert_close(CalibrationMap.load("map.json")(unscaled(raw)), expected)
    torch.testing.assert_close(torch.cat(trainer(callback).predict(module, batches)), expected)
    torch.testing.assert_close(callback.to_layer()(raw), expected)
    with pytest.raises(ValueError, match="Pass the whole rollout"):
        callback.to_layer()(raw[:, 0])


@given(st.permutations(range(4)), st.booleans(), st.sampled_from(["2GB", 0]))
def test_the_axes_may_be_in_any_order(order, negative, memory_limit):
    order = (
        [0, *(axis for axis in order if axis)]
        if order[0] != 1
        else [1, 0, *(a for a in order if a > 1)]
    )
    x, y = torch.randn(2, 12, 4, 10, 3, generator=torch.Generator().manual_seed(0))
    module = module_of(lambda x, y: {"preds": x.permute(order), "target": y.permute(order)})
    axes = {
        "lead_axis": order.index(1) - 4 * negative,
        "channel_axis": order.index(3) - 4 * negative,
    }
    arguments = WHERE | axes | {"capture": None, "target": None, "max_steps": 0}
    callback = KSDCalibrationCallback(
        KNOWLEDGE, refit="validation", memory_limit=memory_limit, **arguments
    )
    trainer(callback).validate(module, loader(x, y, size=5), verbose=False)
    expected = by_calibrate(x, max_steps=0)
    errors = (expected - unscaled(y)).square().mean((0, 2))[:, 2]
    np.testing.assert_allclose(callback.scores.loc["v", "calibrated/mse"], errors, rtol=1e-4)
    (actual,) = trainer(callback).predict(module, loader(x, y))
    torch.testing.assert_close(actual["preds"], expected.permute(order))
    torch.testing.assert_close(callback.to_layer()(x.permute(order)), expected.permute(order))


def test_groups_within_leads(data):
    module = Rollout()
    zones = np.array(["land", "sea"] * 5)
    knowledge = {"land": NORMAL, "sea": Knowledge.normal(0.5, 1)}
    callback = KSDCalibrationCallback({"v": knowledge}, groups=zones, **WHERE)
    actual = torch.cat(trainer(callback).predict(module, loader(*data, size=8)))
    raw = module.roll(data[0]).detach()
    for lead in range(4):
        torch.testing.assert_close(
            actual[:, lead, :, 2], calibrate(raw[:, lead, :, 2], knowledge, groups=zones).values
        )
    torch.testing.assert_close(callback.to_layer()(raw), actual)


@pytest.mark.parametrize("leads", [1, 7])
def test_a_rollout_of_another_length_from_a_checkpoint(data, leads):
    module = Rollout()
    callback = KSDCalibrationCallback(KNOWLEDGE, refit="validation", **WHERE)
    runner = trainer(callback)
    runner.validate(module, loader(*data), verbose=False)
    runner.save_checkpoint("a.ckpt")
    runner = trainer(KSDCalibrationCallback(KNOWLEDGE, refit="validation", **WHERE))
    other = Rollout(leads=leads)
    with warnings.catch_warnings(
        record=True, action="always", category=CalibrationWarning
    ) as caught:
        actual = torch.cat(runner.predict(other, loader(data[0], size=5), ckpt_path="a.ckpt"))
    assert ["7 leads, but the map was fitted to 4" in str(w.message) for w in caught] == [True] * (
        leads > 4
    )
    last = callback.map["v"][min(leads - 1, 3)]
    torch.testing.assert_close(actual[:, -1, :, 2], last(other.roll(data[0])[:, -1, :, 2]))


def test_the_scores_against_lead_reach_tensorboard(data):
    logger = TensorBoardLogger("logs")
    callback = KSDCalibrationCallback(KNOWLEDGE, **WHERE)
    trainer(callback, logger=logger).validate(Rollout(), loader(*data), verbose=False)
    assert "val/t/leads" in EventAccumulator(logger.log_dir).Reload().Tags()["images"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lead_axis": None}, "ran 4 times.*add lead_axis=1"),
        ({"lead_axis": 4}, "lead_axis=4 is out of range.*lead_axis=1"),
        ({"channel_axis": -5}, "channel_axis=-5 is out of range.*channel_axis=-1"),
        ({"channel_axis": None}, "both on axis 1"),
        ({"channel_axis": 2}, "give channel_axis=3"),
        ({"channel_axis": "last"}, "an axis's number"),
        ({"target": lambda batch: batch[1][:, :3]}, r"4 lead\(s\) but target has 3.*\[:, :4\]"),
        ({"target": lambda batch: batch[1][:, :1]}, r"4 lead\(s\) but target has 1"),
        ({"capture": {"test": "net"}}, 'for the stage .val.*"val": "net"'),
        ({"capture": {"tst": "net"}}, "Did you mean 'test'"),
    ],
)
def test_bad_arguments(data, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trainer(KSDCalibrationCallback(KNOWLEDGE, **WHERE | change)).validate(
            Rollout(), loader(*data)
        )


def test_leads_are_not_taken_for_variables_in_silence():
    callback = KSDCalibrationCallback({"t": NORMAL}, channels=["t", "u", "v"])
    with pytest.warns(CalibrationWarning, match="axis 3 has the same length.*channel_axis=3"):
        trainer(callback).predict(module_of(lambda x: x), loader(torch.randn(9, 3, 7, 3)))


class Returning(Plain):
    def __init__(self, result, network=None):
        super().__init__(network)
        self.result = result

    def predict_step(self, batch):
        return self.result(self(batch[0].clone()))


@pytest.mark.parametrize("refit", ["always", "never"])
@pytest.mark.parametrize(
    "result",
    [
        lambda y: (y.double(), "station", 7),
        lambda y: {"a": [y.numpy().copy()]},
        lambda y: y.flatten(),
        lambda y: y.permute(2, 0, 1),
        lambda y: (y[:, -1], y[:, 0]),
    ],
)
def test_a_view_or_an_equal_copy_keeps_its_place_and_its_type(result, refit):
    x = torch.randn(30, 4, 5)
    expected = calibrate(x, NORMAL)
    arguments = {"refit": refit, "map": expected.map if refit == "never" else None}
    (actual,) = trainer(KSDCalibrationCallback(NORMAL, capture="body", **arguments)).predict(
        Returning(result), loader(x)
    )
    np.testing.assert_equal(*(repr(values) for values in (actual, result(expected.values))))


@pytest.mark.parametrize(
    "result",
    [lambda y: 3 * y + 280, lambda y: y.mul_(3), lambda y: y.flip(0), lambda y: y.mT.contiguous()],
)
def test_a_rescaled_or_rearranged_output_is_never_replaced(result):
    x = torch.randn(30, 4, 4)
    with pytest.warns(CalibrationWarning, match="rescaled or rearranged") as caught:
        (actual,) = trainer(KSDCalibrationCallback(NORMAL, capture="body")).predict(
            Returning(result), loader(x)
        )
    torch.testing.assert_close(actual["outputs"], result(x.clone()))
    remedy = eval(re.search(r"capture=(\{.*?\})", str(caught.pop(CalibrationWarning).message))[1])
    (actual,) = trainer(KSDCalibrationCallback(NORMAL, capture=remedy)).predict(
        Returning(result), loader(x)
    )
    torch.testing.assert_close(actual, calibrate(result(x.clone()), NORMAL).values)


@pytest.mark.parametrize("collect", [list, lambda states: torch.stack(states, 1)])
def test_one_variable_of_each_call_goes_back_among_the_others(data, collect):
    class Module(Rollout):
        def predict_step(self, batch):
            state = batch[0]
            return collect([state := self.net(state) for _ in range(4)])

    module = Module()
    arguments = {"capture": "net", "lead_axis": 1, "extract": lambda out, _: out[..., 2]}
    callback = KSDCalibrationCallback(NORMAL, **arguments)
    (actual,) = trainer(callback).predict(module, loader(*data))
    expected = module.roll(data[0]).detach()
    expected[..., 2] = calibrate(expected[..., 2], NORMAL, groups=LEADS).values
    torch.testing.assert_close(actual, collect(expected.unbind(1)))
    with pytest.raises(ValueError, match="A layer cannot run extract"):
        callback.to_layer()


def test_a_layer_may_follow_an_extract_that_picks_a_whole_tensor():
    x = torch.randn(99)
    callback = KSDCalibrationCallback(NORMAL, extract=lambda out, _: out["mean"])
    (actual,) = trainer(callback).predict(module_of(lambda x: {"mean": x}), loader(x, size=99))
    torch.testing.assert_close(callback.to_layer()(x), actual["mean"])


class Network(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.head = head

    def forward(self, state):
        return self.head(state)


@pytest.mark.parametrize("capture", ["net", "net.head"])
def test_a_rollout_of_a_network_that_is_one_compiled_graph(data, capture):
    torch.compiler.reset()
    module = Rollout(leads=12)
    module.net = Network(module.net)
    expected = calibrate(
        module.roll(data[0]).detach(), NORMAL, groups=np.arange(12)[:, None, None]
    ).values
    module.net.compile(backend="eager", fullgraph=True)
    callback = KSDCalibrationCallback(NORMAL, capture=capture, lead_axis=1)
    trainer(callback).validate(module, loader(*data), verbose=False)
    torch.testing.assert_close(callback.result.values, expected)


def test_the_arguments_in_yaml(cli):
    Knowledge.normal(80, 40).save("k.json")
    Path("c.yaml").write_text("""
model:
  class_path: dicali.RegressionModule
  init_args: {model: {class_path: torch.nn.Linear, init_args: {in_features: 6, out_features: 1}}}
data: {class_path: dicali.LDSDataModule}
trainer:
  logger: false
  callbacks:
    - class_path: dicali.KSDCalibrationCallback
      init_args: {knowledge: {norm: k.json}, capture: {val: model, predict: null}, target: 1,
        extract: {val: helpers.first}, channels: [norm], channel_axis: -1}
    - class_path: dicali.KSDCalibrationCallback
      init_args: {knowledge: k.json, name: b, capture: model, extract: helpers.first, lead_axis: 1}
""")
    code, printed, error = cli("validate", "--config", "c.yaml")
    assert code == 0, error
    assert "val/norm/calibrated/mse" in printed and "b/val/calibrated/w2sq" in printed
