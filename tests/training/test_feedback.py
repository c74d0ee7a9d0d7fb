import dataclasses
from collections import namedtuple

import lightning.pytorch as lightning
import pandas as pd
import pytest
import pytorch_lightning
import torch
from device import DEVICE, stand_in_device, trainer_arguments
from helpers import loader, trainer
from lightning.pytorch.loggers import CSVLogger
from processes import launching
from torch import nn

from dicali import (
    CalibrationWarning,
    ClimateGuard,
    FeedbackCallback,
    HybridLossCallback,
    Knowledge,
    KSDCalibrationCallback,
    KSDLayer,
    SpectrumLoss,
)

pytestmark = pytest.mark.filterwarnings("ignore:The correction acted on")
Pair = namedtuple("Pair", "other state")
Result = dataclasses.make_dataclass("Result", ["state"], frozen=True)


class Step(nn.Module):
    def __init__(self, pack):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(2.0))
        self.pack = pack

    def forward(self, state):
        return self.pack(self.gain * state)


def emulator(pack=lambda x: x, advance=lambda state, output: output, leads=6, package=lightning):
    class Module(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Step(pack)

        def predict_step(self, batch):
            state = batch[0]
            return torch.stack([state := advance(state, self.net(state)) for _ in range(leads)], 1)

        def training_step(self, batch):
            self.trained_on = self.predict_step(batch)
            return 0 * self.trained_on.sum()

        def validation_step(self, batch):
            self.validated_on = self.predict_step(batch)

        test_step = validation_step

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=0.05)

    return Module()


def wrap(state):
    """Unlike clipping, this gives another rollout if it is applied afterwards."""
    return state.where(state < 5, state - 5)


ONES = loader(torch.ones(4, 3), size=2)
WRAPPED = [2, 4, 3, 1, 2, 4]


def predicted(module, *callbacks, **more):
    return trainer(*callbacks, **more).predict(module, ONES)[1][0, :, 0].tolist()


@pytest.mark.parametrize("package", [lightning, pytorch_lightning])
def test_it_feeds_back_in_every_stage_but_training(package):
    module = emulator(package=package)
    callback = FeedbackCallback(wrap, capture="net")
    run = trainer(callback, package=package, max_epochs=1)
    run.fit(module, ONES, ONES)
    assert module.trained_on[0, -1, 0] == 64 and module.validated_on[0, :, 0].tolist() == WRAPPED
    assert run.callback_metrics["val/feedback/acted"] == pytest.approx(2 / 6)
    (scores,) = run.test(module, ONES, verbose=False)
    assert scores["test/feedback/change"] == pytest.approx(5 * (2 / 6) ** 0.5)
    assert scores["test/feedback/acted/lead_5"] == 0
    assert callback.scores.to_dict("list") == {
        "acted": [0, 0, 1, 1, 0, 0],
        "change": [0, 0, 5, 5, 0, 0],
    }
    assert run.predict(module, ONES)[0][0, :, 0].tolist() == WRAPPED
    assert "forward" not in vars(module.net)


@pytest.mark.parametrize(
    ("pack", "pick", "key"),
    [
        (lambda x: (0, x), lambda out: out[1], 1),
        (lambda x: [x, 0], lambda out: out[0], 0),
        (lambda x: {"next": x, "loss": 0}, lambda out: out["next"], "next"),
        (lambda x: Pair(0, x), lambda out: out.state, "state"),
        (Result, lambda out: out.state, "state"),
    ],
)
def test_key_picks_the_state(pack, pick, key):
    module = emulator(pack, lambda state, output: pick(output))
    assert predicted(module, FeedbackCallback(wrap, capture="net", key=key)) == WRAPPED
    for wrong in (None, "absent", 7):
        with pytest.raises(ValueError, match="picks no tensor"):
            predicted(module, FeedbackCallback(wrap, capture="net", key=wrong))
    assert "forward" not in vars(module.net)


def test_increments_every_and_two_callbacks():
    module = emulator(lambda x: x / 2, lambda state, output: state + output)
    assert predicted(module, FeedbackCallback(wrap, capture="net", increment=True)) == WRAPPED
    module = emulator()
    each_third = FeedbackCallback(torch.Tensor.neg_, capture="net", every=3)
    assert predicted(module, each_third) == [2, 4, -8, -16, -32, 64]
    assert predicted(module, FeedbackCallback(wrap, capture="net"), each_third)[:4] == [
        2,
        4,
        -3,
        -6,
    ]
    assert "forward" not in vars(module.net)


@pytest.mark.parametrize("what", ["module", "submodule", "in place"])
def test_compiled_modules(what):
    torch.compiler.reset()
    module = emulator()
    if what == "module":
        module = torch.compile(module, backend="eager")
    elif what == "submodule":
        module.net = torch.compile(module.net, backend="eager")
    else:
        module.net.compile(backend="eager")
    assert predicted(module)[-1] == 64
    assert predicted(module, FeedbackCallback(wrap, capture="net")) == WRAPPED
    assert predicted(module)[-1] == 64


def test_an_unfitted_layer_is_the_papers_online_method():
    layer = KSDLayer(Knowledge.normal(0, 1))
    states = torch.randn(20, 10)
    callback = FeedbackCallback(layer, capture="net")
    (actual,) = trainer(callback).predict(emulator(leads=2), loader(states))
    assert layer.training and not layer.fitted
    torch.testing.assert_close(actual[:, 1], layer.eval()(2 * layer(2 * states)))


@pytest.mark.parametrize("order", [1, -1])
def test_it_works_beside_the_other_callbacks(order):
    snapshots = torch.randn(200, 1, 32)
    module = emulator(leads=3)
    guard = ClimateGuard.fit(snapshots)
    where = {"capture": "net", "lead_axis": 1}
    callbacks = [
        FeedbackCallback(guard, capture="net"),
        KSDCalibrationCallback(Knowledge.normal(0, 1), target=1, **where),
        HybridLossCallback(None, discrepancy=SpectrumLoss(snapshots), **where),
    ]
    batches = loader(snapshots, torch.zeros(200, 3, 1, 32), size=20)
    run = trainer(*callbacks[::order], max_epochs=1)
    run.fit(module, batches, batches)
    assert 1.4 < module.net.gain < 1.6  # the spectrum's term alone has lowered it
    whole = torch.stack([snapshots := guard(module.net(snapshots)) for _ in range(3)])
    assert run.callback_metrics["val/raw/mse"] == pytest.approx(whole.square().mean().item(), 1e-4)


def test_predict_logs_too():
    logger = CSVLogger(".")
    predicted(emulator(), FeedbackCallback(wrap, capture="net"), logger=logger)
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert logged["predict/feedback/acted"].item() == pytest.approx(2 / 6)


@pytest.mark.parametrize(
    ("module", "arguments", "message"),
    [
        (emulator(), {"correction": lambda x: x / 2}, "acted on 100% .* own climate is wrong"),
        (emulator(), {"every": 7}, "nothing was corrected"),
        (emulator(leads=1), {}, "no correction was fed back"),
        (emulator(lambda x: x / 0), {"correction": lambda x: x.clamp(0, 1)}, "already broken"),
    ],
)
def test_warnings(module, arguments, message):
    with pytest.warns(CalibrationWarning) as caught:
        predicted(module, FeedbackCallback(**{"correction": wrap, "capture": "net"} | arguments))
    assert pd.Series([str(warning.message) for warning in caught]).str.contains(message).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"capture": "nets"}, "Did you mean 'net'"),
        ({"capture": "forward"}, "never called"),
        ({"key": 0}, "one tensor"),
        ({"every": 0}, "whole number"),
        ({"correction": ClimateGuard}, "ClimateGuard.fit"),
        ({"correction": lambda x: x[0]}, "of that shape"),
        ({"increment": True}, "first argument"),
    ],
)
def test_mistakes_are_refused(arguments, message):
    module = emulator(lambda x: x[:, :1])
    with pytest.raises((ValueError, TypeError), match=message):
        predicted(module, FeedbackCallback(**{"correction": wrap, "capture": "net"} | arguments))


def test_ranks_add_up_their_counts_and_send_them_home():
    with launching():
        callback = FeedbackCallback(wrap, capture="net")
        run = trainer(callback, strategy="ddp_notebook", devices=2)
        (scores,) = run.test(emulator(), loader(torch.tensor([[1.0], [0.0]])), verbose=False)
        assert scores["test/feedback/acted"] == pytest.approx(1 / 6)
        assert callback.scores.acted.tolist() == [0, 0, 0.5, 0.5, 0, 0]


def test_the_guard_and_the_counts_stay_on_the_device():
    snapshots = torch.randn(40, 1, 32)
    guard = ClimateGuard.fit(snapshots)
    module = emulator()
    with stand_in_device() as copies:
        guarded = guard.to(DEVICE)(3 * snapshots.to(DEVICE))
        assert sum(copies) <= 2
        actual = guarded.cpu()
        run = trainer(FeedbackCallback(guard, capture="net"), **trainer_arguments())
        copies.clear()
        run.test(module, loader(snapshots), verbose=False)
    assert max(copies) <= 6 * 4
    torch.testing.assert_close(actual, ClimateGuard.fit(snapshots)(3 * snapshots))


@pytest.mark.parametrize("hook", ["on_validation_epoch_end", "on_train_epoch_end"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_rollout_in_another_callback_is_warned_of_once(hook, order):
    def draw(self, trainer, module):
        module.predict_step([torch.ones(2, 1)])

    plots = type("Plots", (lightning.Callback,), {hook: draw})()
    callbacks = [plots, FeedbackCallback(torch.tanh, capture="net")][::order]
    batches = loader(torch.ones(2, 1))
    with pytest.warns(CalibrationWarning, match="net was called 6 times between") as caught:
        trainer(*callbacks, max_epochs=2).fit(emulator(), batches, batches)
    assert sum("between" in str(warning.message) for warning in caught) == 1
    assert not torch.nn.modules.module._global_forward_hooks
