import copy

import numpy as np
import pytest
import pytorch_lightning
import torch
from helpers import Plain, Rollout, loader, trainer
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from dicali import (
    HybridLossCallback,
    HybridLossModule,
    Knowledge,
    KSDCalibrationCallback,
    MMDLoss,
    RegressionModule,
    WassersteinLoss,
)
from dicali.losses import DISCREPANCIES

KNOWN = Knowledge.normal(3, 2)
X = torch.randn(96, 2, generator=torch.Generator().manual_seed(0))
Y = X.sum(1, keepdim=True)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Dropout(0.1), nn.Linear(8, 1))


def fitted(module, *callbacks, batches=None, **more):
    runner = trainer(*callbacks, **{"max_epochs": 3} | more)
    runner.fit(module, batches or DataLoader(TensorDataset(X, Y), 32, shuffle=True))
    assert "training_step" not in vars(module)
    return nn.utils.parameters_to_vector(module.parameters())


def hybrid(knowledge=KNOWN, **arguments):
    return HybridLossCallback(knowledge, **{"capture": "forward"} | arguments)


@pytest.mark.parametrize("discrepancy", DISCREPANCIES)
@pytest.mark.parametrize("accumulate", [1, 2])
def test_it_trains_what_the_hybrid_module_does(discrepancy, accumulate):
    known = {0: KNOWN, 1: Knowledge.normal(0, 1)}
    arguments = {"weight": 0.7, "discrepancy": discrepancy}
    run = {
        "batches": loader(X, Y, torch.arange(96) % 2, size=32),
        "accumulate_grad_batches": accumulate,
    }
    expected = fitted(HybridLossModule(network(), known, lr=0.05, **arguments), **run)
    actual = fitted(Plain(network()), hybrid(known, groups=2, **arguments), **run)
    torch.testing.assert_close(actual, expected, atol=1e-5, rtol=0)
    assert (actual - fitted(Plain(network()), **run)).abs().max() > 0.01


def test_a_weight_of_zero_changes_nothing_and_there_is_one_forward_pass():
    idle = hybrid(weight=0, unlabelled=loader(X))
    assert torch.equal(fitted(Plain(network()), idle), fitted(Plain(network())))
    fitted(module := Plain(network()), hybrid())
    assert module.calls == 9


class WithDict(Plain):
    def training_step(self, batch, batch_idx):
        preds = self(batch[0])
        self.log("own", loss := (preds - batch[1]).square().mean())
        return {"loss": loss, "preds": preds}


def test_a_dict_serves_and_the_term_is_logged_apart():
    module = WithDict(nn.Linear(2, 1))
    runner = trainer(hybrid(capture=None, weight=2), max_steps=1)
    preds = module(X).detach()
    runner.fit(module, loader(X, Y, size=96))
    logged = runner.callback_metrics
    torch.testing.assert_close(logged["own"], (preds - Y).square().mean())
    torch.testing.assert_close(
        logged["train/hybrid/wasserstein"], 8 * WassersteinLoss(KNOWN)(preds)
    )


@pytest.mark.parametrize("unscale", [(280, 5), lambda x: 280 + 5 * x])
def test_the_weight_means_the_same_in_the_models_own_units(unscale):
    actual = fitted(Plain(network()), hybrid(Knowledge.normal(295, 10), unscale=unscale))
    torch.testing.assert_close(actual, fitted(Plain(network()), hybrid()), atol=1e-3, rtol=0)


class TrainedRollout(Rollout):
    def training_step(self, batch, batch_idx):
        return self.roll(batch[0]).square().mean()

    configure_optimizers = Plain.configure_optimizers


def test_channels_leads_groups_and_weights():
    module = TrainedRollout()
    state = torch.randn(20, 5, 3)
    cells = np.arange(5) % 2
    areas = np.linspace(0.2, 1, 5)
    knowledge = {"a": KNOWN, "c": Knowledge.normal(0, 3)}
    preds = module.roll(state).detach() * torch.tensor([2, 1, 3]) + 1
    expected = [
        (known.std / std) ** 2 * WassersteinLoss(known)(preds[:, lead, :, place], cells, areas)
        for known, place, std in ((KNOWN, 0, 2), (knowledge["c"], 2, 3))
        for lead in range(4)
    ]
    where = {"channels": list("abc"), "channel_axis": -1, "lead_axis": 1, "groups": cells}
    callback = hybrid(knowledge, capture="net", weights=areas, unscale=(1, [2, 1, 3]), **where)
    (runner := trainer(callback, max_steps=1)).fit(module, loader(state))
    torch.testing.assert_close(
        runner.callback_metrics["train/hybrid/wasserstein"], sum(expected) / 8
    )


def test_loss_modules_serve_and_two_callbacks_add_up():
    class Mean(nn.Module):
        def forward(self, preds):
            return (preds.mean() - 3) ** 2

    class ByHand(Plain):
        def training_step(self, batch, batch_idx):
            preds = self(batch[0])
            return (preds - batch[1]).square().mean() + Mean()(preds) + 4 * MMDLoss(KNOWN)(preds)

    both = (hybrid(None, discrepancy=Mean()), hybrid(None, discrepancy=MMDLoss(KNOWN)))
    torch.testing.assert_close(fitted(Plain(network()), *both), fitted(ByHand(network())))


def test_every_call_of_a_closure_has_the_term():
    class Exact(Plain):
        def configure_optimizers(self):
            return torch.optim.LBFGS(self.parameters())

    fitted(module := Exact(nn.Linear(2, 1)), hybrid(), batches=loader(X, Y, size=96))
    assert module(X).mean().item() == pytest.approx((3 + Y.mean().item()) / 2, abs=0.02)


@pytest.mark.parametrize("labels", [(), (Y,)])
def test_unlabelled_batches_teach_what_the_labels_cannot(labels):
    """The second input is 0 in training, and 1 where the knowledge holds."""
    x = X * torch.tensor([1, 0])
    new = X * torch.tensor([1, 0]) + torch.tensor([0, 1])
    run = {"batches": loader(x, 2 * x[:, :1], size=48), "max_epochs": 110}
    actual = []
    for factor in (1, 100) if labels else (1,):
        torch.manual_seed(1)
        callback = hybrid(unlabelled=loader(new, *(factor * label for label in labels), size=48))
        actual.append(fitted(Plain(nn.Linear(2, 1)), callback, **run))
    assert actual[0].tolist() == pytest.approx([2, 3, 0], abs=0.35)
    if labels:
        assert torch.equal(*actual)


@pytest.mark.filterwarnings("ignore:.*ckpt_path")
def test_a_resumed_run_repeats_beside_the_calibration_callback(monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_WEIGHTS_ONLY_LOAD", "1")

    def run(epochs, path=None):
        torch.manual_seed(0)
        unlabelled = DataLoader(TensorDataset(X + 1), 20, shuffle=True)
        calibration = KSDCalibrationCallback(KNOWN, capture="forward", target=1)
        module = Plain(nn.Linear(2, 1))
        runner = trainer(hybrid(unlabelled=unlabelled), calibration, max_epochs=epochs)
        runner.fit(module, loader(X, Y), loader(X, Y), ckpt_path=path)
        runner.save_checkpoint(f"{epochs}.ckpt")
        return module(X), runner.callback_metrics["val/calibrated/mse"]

    run(3)
    torch.testing.assert_close(run(7, "3.ckpt"), run(7))


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed", "bf16-true"])
def test_every_precision(precision):
    fitted(module := Plain(nn.Linear(2, 1)), hybrid(weight=9), precision=precision, max_epochs=30)
    assert module.float()(X).mean() > 2


def test_a_compiled_module_and_the_other_package():
    class Other(pytorch_lightning.LightningModule):
        forward = Plain.forward
        training_step = Plain.training_step
        configure_optimizers = Plain.configure_optimizers

    torch.compiler.reset()
    module = Plain(nn.Linear(2, 1))
    other = Other()
    run = {"batches": loader(X, Y, size=48)}
    other.body = copy.deepcopy(module.body)
    other.calls = 0
    compiled = copy.deepcopy(module)
    expected = fitted(module, hybrid(), **run)
    torch.testing.assert_close(fitted(other, hybrid(), package=pytorch_lightning, **run), expected)
    compiled.body.compile(backend="eager")
    torch.testing.assert_close(fitted(compiled, hybrid(capture="body"), **run), expected)


@pytest.mark.filterwarnings("ignore:`training_step` returned `None`")
def test_refusals_say_what_to_write():
    manual, silent, frozen = (Plain(network()) for _ in range(3))
    manual.automatic_optimization = False
    silent.training_step = lambda batch, batch_idx: silent(batch[0]).sum().backward()
    frozen.body[0][0].requires_grad_(False)
    for module, capture, message in (
        (manual, "forward", "optimises manually.*WassersteinLoss"),
        (silent, "forward", "returned no loss.*Return the loss"),
        (frozen, "body.0.0", 'no gradient.*capture="forward"'),
        (RegressionModule(network()), None, r'HybridLossCallback\(knowledge, capture="forward"\)'),
    ):
        with pytest.raises(ValueError, match=message):
            fitted(module, hybrid(capture=capture))
    with pytest.raises(TypeError, match="Give a DataLoader"):
        hybrid(unlabelled=X)
    with pytest.raises(ValueError, match="does not rise"):
        fitted(Plain(network()), hybrid(unscale=torch.tanh))


@pytest.mark.parametrize("name", ["weights", "groups"])
@pytest.mark.parametrize("size", [8, 3])
@pytest.mark.parametrize("along", ["stations", "samples"])
def test_labels_keep_their_axis_when_a_batch_has_as_many_samples_as_stations(name, size, along):
    """Of 8 stations, in batches of 8, 8 and 3, or in batches that only ever fit one way."""
    values = torch.randn(19, 8) + torch.arange(8.0)
    of_stations = torch.tensor([1.0, 1, 1, 1, 2, 2, 2, 2])
    of_samples = 1.0 + torch.arange(19) % 2

    def terms(selector):
        seen = []
        watch = LambdaCallback(on_train_batch_end=lambda t, m, out, *_: seen.append(out["loss"]))
        batches = loader(values, values, of_samples, size=size)
        fitted(Plain(nn.Linear(8, 8)), hybrid(**{name: selector}), watch, batches=batches)
        return torch.stack(seen)

    def unclear(batch):
        return of_stations if along == "stations" else 1 * batch[2]

    def plain(batch):
        return of_stations[None] if along == "stations" else batch[2][:, None]

    torch.manual_seed(0)
    expected = terms(plain)
    torch.manual_seed(0)
    torch.testing.assert_close(terms(unclear), expected)


@pytest.mark.parametrize(
    "step",
    [
        lambda self, batch: Plain.training_step(self, batch, 0),
        lambda self, batch, **extras: Plain.training_step(self, batch, 0),
        lambda self, *arguments: Plain.training_step(self, *arguments),
    ],
    ids=["batch alone", "keywords", "starred"],
)
def test_unlabelled_batches_reach_a_step_of_any_signature_that_lightning_takes(step):
    def weights_of(kind):
        unlabelled = loader(X + 1, Y)
        return fitted(kind(network()), hybrid(unlabelled=unlabelled), max_epochs=1)

    other = type("Other", (Plain,), {"training_step": step})
    assert torch.equal(weights_of(other), weights_of(Plain))
