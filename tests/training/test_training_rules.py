"""Two rules: a negligible term leaves no trace, and a stored map is checked when it is loaded."""

import copy

import numpy as np
import pytest
import torch
from helpers import Plain, loader, trainer
from lightning.pytorch import LightningDataModule
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.checkpoint import checkpoint as checkpointed
from torchmetrics import MeanMetric

from dicali import (
    CalibrationWarning,
    HybridLossCallback,
    HybridLossModule,
    Knowledge,
    KSDCalibrationCallback,
    RegressionModule,
)

KNOWN = Knowledge.normal(3, 2)
X = torch.randn(96, 2, generator=torch.Generator().manual_seed(0))
Y = X.sum(1, keepdim=True)
PRECISIONS = ["32-true", "64-true", "bf16-mixed", "bf16-true"]


def random_network(rng):
    extras = [nn.BatchNorm1d(8), nn.Dropout(0.3), nn.RReLU(), nn.LayerNorm(8)]
    chosen = [extras[0], *(extras[i] for i in rng.choice([1, 2, 3], 2, replace=False))]
    return nn.Sequential(nn.Linear(2, 8), *chosen, nn.Linear(8, 1))


def with_sgd(module):
    """Adam would blow a negligible gradient up, where a BatchNorm leaves no other."""
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), lr=0.05)
    return module


@pytest.mark.parametrize("kind", ["callback", "unlabelled callback", "unlabelled module"])
@pytest.mark.parametrize("seed", range(4))
def test_a_negligible_term_leaves_every_parameter_and_buffer(seed, kind):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    network = random_network(rng)
    settings = {
        "precision": PRECISIONS[seed],
        "accumulate_grad_batches": int(rng.integers(1, 4)),
        "max_epochs": 2,
    }
    term = {"weight": 1e-12, "discrepancy": str(rng.choice(["ksd", "wasserstein", "mmd"]))}

    def trained(module, *callbacks):
        torch.manual_seed(seed)
        trainer(*callbacks, **settings).fit(with_sgd(module), loader(X, Y, size=16))
        return module.model.state_dict(), torch.get_rng_state()

    plain = trained(RegressionModule(copy.deepcopy(network)))
    if kind == "unlabelled module":
        hybrid = trained(HybridLossModule(network, KNOWN, unlabelled=X + 9, **term))
    else:
        unlabelled = loader(X + 9, Y, size=16) if "unlabelled" in kind else None
        callback = HybridLossCallback(KNOWN, capture="model", unlabelled=unlabelled, **term)
        hybrid = trained(RegressionModule(network), callback)
    torch.testing.assert_close(hybrid, plain, rtol=0, atol=1e-6)


class Remembering(nn.Module):
    """Keeps a trace of its inputs in each place where real layers and modules do."""

    def __init__(self):
        super().__init__()
        self.frozen = nn.Parameter(torch.zeros(2), requires_grad=False)
        self.total = torch.zeros(2)
        self.history = []
        self.metric = MeanMetric()
        self.generator = torch.Generator().manual_seed(0)
        self.rng = np.random.default_rng(0)
        self.scripted = torch.jit.script(nn.BatchNorm1d(2))
        self.register_buffer("edges", torch.eye(2).to_sparse_csr())

    def forward(self, inputs):
        mean = inputs.mean(0)
        self.frozen.lerp_(mean, 0.1)
        self.total += mean / 10
        self.history.append(mean)
        self.metric.update(mean)
        noise = torch.randn(2, generator=self.generator) * self.rng.normal()
        return self.scripted(inputs) - self.frozen - self.total + sum(self.history) / 10 + noise


@pytest.mark.filterwarnings("ignore:(Sparse|.*torch.jit.script)")
def test_unlabelled_inputs_leave_no_trace_wherever_a_layer_keeps_its_state():
    def trained(*callbacks):
        torch.manual_seed(0)
        network = nn.Sequential(Remembering(), nn.Linear(2, 1))
        module = with_sgd(RegressionModule(network))
        trainer(*callbacks, max_epochs=2).fit(module, loader(X, Y, size=16))
        return network.state_dict(), network[0].metric.compute()

    term = HybridLossCallback(KNOWN, weight=1e-12, capture="model", unlabelled=loader(X + 9, Y))
    calibration = KSDCalibrationCallback(KNOWN)
    torch.testing.assert_close(trained(term, calibration), trained(), rtol=0, atol=1e-6)


class Scaler:
    """A helper that is no layer."""

    def __init__(self):
        self.mean = np.zeros(2, np.float32)
        self.seen = {"batches": []}
        self.rng = np.random.default_rng(0)

    def __call__(self, inputs):
        self.mean += inputs.mean(0).numpy() / 10
        self.seen["batches"].append(inputs)
        return inputs - torch.tensor(self.mean) + self.rng.normal() / len(self.seen["batches"])


class ScalesInItsStep(RegressionModule):
    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self.model(self.scaler(batch[0])), batch[1])


class ScalesInAHook(RegressionModule):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return self.norm(self.scaler(batch[0])), batch[1]


class KeepsItsScale(RegressionModule):
    def on_before_batch_transfer(self, batch, dataloader_idx):
        self.scale = batch[0].abs().mean()
        batch[0].div_(self.scale)
        return batch

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self.model(batch[0]) * self.scale, batch[1])


class ScalingData(LightningDataModule):
    def __init__(self):
        super().__init__()
        self.scaler = Scaler()
        self.norm = nn.BatchNorm1d(2, affine=False)

    def train_dataloader(self):
        return loader(X, Y, size=16)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return self.norm(self.scaler(batch[0])) + self.norm.running_mean, batch[1]


@pytest.mark.parametrize("kind", [ScalesInItsStep, ScalesInAHook, KeepsItsScale, RegressionModule])
def test_unlabelled_inputs_leave_no_trace_in_hooks_or_helpers(kind):
    def trained(*callbacks):
        torch.manual_seed(0)
        module = with_sgd(kind(nn.Linear(2, 1)))
        module.scaler = Scaler()
        module.norm = nn.BatchNorm1d(2)
        data = ScalingData() if kind is RegressionModule else loader(X, Y, size=16)
        trainer(*callbacks, max_epochs=2).fit(module, data)
        return module.state_dict()

    unlabelled = [[X + 9, Y]]
    term = HybridLossCallback(KNOWN, weight=1e-12, capture="model", unlabelled=unlabelled)
    torch.testing.assert_close(trained(term), trained(), rtol=0, atol=1e-6)
    assert torch.equal(unlabelled[0][0], X + 9)


@pytest.mark.parametrize("reentrant", [False, True])
def test_running_statistics_under_activation_checkpointing_are_refused(reentrant):
    class Checkpointed(nn.Sequential):
        def forward(self, inputs):
            return checkpointed(self[1], self[0](inputs), use_reentrant=reentrant)

    module = RegressionModule(Checkpointed(nn.Linear(2, 1), nn.BatchNorm1d(1)))
    term = HybridLossCallback(KNOWN, capture="model", unlabelled=loader(X + 9, Y))
    with pytest.raises(ValueError, match="model.1 keeps running statistics.*GroupNorm"):
        trainer(term, max_epochs=1).fit(module, loader(X, Y, size=16))


def test_several_optimisers_are_refused_before_the_first_step():
    module = Plain(nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 1)))
    module.automatic_optimization = False
    layers = module.body[0]
    module.configure_optimizers = lambda: [torch.optim.SGD(part.parameters()) for part in layers]
    with pytest.raises(ValueError, match="optimises manually.*add weight"):
        trainer(HybridLossCallback(KNOWN, capture="body"), max_epochs=1).fit(module, loader(X, Y))
    assert module.calls == 0


class TwoHeads(Plain):
    def __init__(self):
        super().__init__(nn.Linear(2, 1))
        self.other = nn.Linear(2, 1)

    def forward(self, inputs):
        return self.body(inputs) * self.other(inputs)


@pytest.mark.parametrize(
    ("captures", "suffixes"), [(["body", "other"], ["body", "other"]), (["body"] * 2, ["0", "1"])]
)
def test_two_terms_log_and_resume_apart(captures, suffixes):
    def terms():
        return [
            HybridLossCallback(KNOWN, capture=capture, unlabelled=loader(X, Y, size=size))
            for capture, size in zip(captures, (48, 16), strict=True)
        ]

    first = terms()
    runner = trainer(*first, max_epochs=1)
    runner.fit(TwoHeads(), loader(X, Y, size=32))
    assert set(runner.callback_metrics) == {f"train/hybrid/wasserstein/{s}" for s in suffixes}
    runner.save_checkpoint("two.ckpt")
    again = terms()
    trainer(*again, max_epochs=1).fit(TwoHeads(), loader(X, Y, size=32), ckpt_path="two.ckpt")
    assert [term.state_dict() for term in again] == [term.state_dict() for term in first]
    assert again[0].state_dict() != again[1].state_dict()


@pytest.mark.filterwarnings("ignore:.*(weights_only|LR finder|suggestion)")
def test_the_learning_rate_finder_sees_the_term_and_leaves_the_module_whole():
    def first_loss(*callbacks):
        torch.manual_seed(0)
        module = RegressionModule(nn.Linear(2, 1))
        runner = trainer(*callbacks, max_epochs=5)
        finder = Tuner(runner).lr_find(module, loader(X, Y, size=8), num_training=20, max_lr=1e-3)
        assert not {"training_step", "on_train_batch_start"} & set(vars(module))
        return finder.results["loss"][1]

    term = HybridLossCallback(KNOWN, weight=10, capture="model", unlabelled=loader(X, Y))
    assert first_loss(term) > 5 * first_loss()
    assert term.state_dict() == {"unlabelled": [0, 0]}


FITTED_WITH = {"knowledge": KNOWN, "refit": "validation", "unscale": (3.0, 2.0), "target": 1}


@pytest.fixture
def checkpoint():
    runner = trainer(KSDCalibrationCallback(capture="body", **FITTED_WITH))
    runner.validate(Plain(), loader(X[:, :1], X[:, :1]), verbose=False)
    runner.save_checkpoint("fitted.ckpt")
    return "fitted.ckpt"


def predicted(checkpoint, **changes):
    callback = KSDCalibrationCallback(**{"capture": "body"} | FITTED_WITH | changes)
    return torch.cat(trainer(callback).predict(Plain(), loader(X[:, :1]), ckpt_path=checkpoint))


@pytest.mark.parametrize(
    "change",
    [
        {"knowledge": Knowledge.normal(3.1, 2)},
        {"knowledge": Knowledge.mixture([0.5, 0.5], [1.4, 4.6], [1.2, 1.2])},
        {"knowledge": Knowledge.normal(3, 2, bounds=(-3, None))},
        {"strength": 0.5},
        {"unscale": (3.0, 2.2)},
        {"unscale": lambda values: 3 + 2 * values.tanh()},
        {"unscale": lambda values: (3 + 2 * values).clamp(min=0)},
        {"unscale": None},
        {"capture": "forward"},
    ],
)
def test_a_map_of_other_settings_is_refused_by_their_name(checkpoint, change):
    with pytest.raises(
        ValueError, match=f"fitted with another {next(iter(change))}.*trainer.validate"
    ):
        predicted(checkpoint, **change)


def test_a_change_in_a_small_channels_scale_is_not_hidden_by_a_large_channel():
    def run(humidity_std):
        knowledge = {
            "pressure": Knowledge.normal(1e5, 1e3),
            "humidity": Knowledge.normal(0.01, 0.002),
        }
        callback = KSDCalibrationCallback(
            knowledge,
            capture="body",
            channels=list(knowledge),
            unscale=([1e5, 0.01], [1e3, humidity_std]),
            refit="validation",
        )
        return trainer(callback)

    runner = run(0.002)
    runner.validate(Plain(), loader(X, X), verbose=False)
    runner.save_checkpoint("fitted.ckpt")
    with pytest.raises(ValueError, match="fitted with another unscale"):
        run(0.003).predict(Plain(), loader(X), ckpt_path="fitted.ckpt")


def test_the_same_settings_in_another_form_keep_the_map(checkpoint):
    same = {"knowledge": Knowledge.normal(3 + 1e-9, 2), "unscale": lambda values: 3 + 2 * values}
    torch.testing.assert_close(predicted(checkpoint, **same), predicted(checkpoint))


def test_a_map_that_is_asked_for_is_applied_with_a_warning(checkpoint):
    with pytest.warns(CalibrationWarning, match="another knowledge. It is applied as it is"):
        values = predicted(checkpoint, knowledge=Knowledge.normal(9, 2), refit="never")
    torch.testing.assert_close(values, predicted(checkpoint))


def test_a_map_of_another_extract_is_applied_with_a_warning():
    def callback(extract):
        return KSDCalibrationCallback(capture="body", extract=extract, **FITTED_WITH)

    runner = trainer(callback(lambda output, batch: output.exp()))
    runner.validate(Plain(), loader(X[:, :1], X[:, :1]), verbose=False)
    runner.save_checkpoint("fitted.ckpt")

    def score(extract):
        batches = loader(X[:, :1], X[:, :1])
        trainer(callback(extract)).test(Plain(), batches, ckpt_path="fitted.ckpt", verbose=False)

    score(lambda output, batch: output.exp())
    with pytest.warns(CalibrationWarning, match="another extract. It is applied as it is"):
        score(lambda output, batch: output.tanh())
