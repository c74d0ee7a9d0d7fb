"""The callback, the layer and the metrics on a stand-in for a GPU."""

import numpy as np
import pytest
import torch
from device import DEVICE, DeviceTensor, stand_in_device, trainer_arguments
from helpers import Rollout, loader, trainer
from torch import nn

from dicali import (
    KernelSteinDiscrepancy,
    Knowledge,
    KSDCalibrationCallback,
    KSDLayer,
    SquaredWasserstein,
)
from dicali.losses import DISCREPANCIES
from dicali.training.provenance import BitSums

NORMAL = Knowledge.normal(0, 1)


def test_the_stand_in_is_strict_and_counts():
    with stand_in_device() as copies:
        x = torch.arange(5.0).to(DEVICE)
        with pytest.raises(RuntimeError, match="two devices"):
            x + torch.ones(5)
        with pytest.raises((RuntimeError, TypeError)):
            x.numpy()
        assert (2 * x).cpu().tolist() == [0, 2, 4, 6, 8] and x.sum().item() == 10
    assert copies == [5, 1]


@pytest.mark.parametrize("refit", ["always", "validation"])
@pytest.mark.parametrize("function", [True, False])
def test_the_callback_gives_the_hosts_results_and_copies_only_its_channels(refit, function):
    x = torch.randn(24, 50, 5)
    y = torch.randn(24, 4, 50, 5)
    module = Rollout(5)
    batches = loader(x, y, size=8)
    std = torch.linspace(0.8, 1.2, 5)

    def run(device, copies=(), **more):
        on_device = std.to(device)
        callback = KSDCalibrationCallback(
            {"b": NORMAL},
            capture="net",
            target=1,
            channels=list("abcde"),
            channel_axis=-1,
            lead_axis=1,
            unscale=(lambda values: values * on_device) if function else (0, on_device),
            weights=torch.linspace(0.5, 1, 50).to(device),
            refit=refit,
        )
        trainer(callback, **more).validate(module, batches, verbose=False)
        seen = list(copies)
        more = more and trainer_arguments()
        outputs = torch.cat(trainer(callback, **more).predict(module, batches))
        return callback.scores, outputs, callback.to_layer().to(device), seen

    scores, outputs, _, _ = run("cpu")
    with stand_in_device() as copies:
        actual, predicted, layer, seen = run(DEVICE, copies, **trainer_arguments())
        exported = layer(module.roll(x).detach().to(DEVICE))
        assert isinstance(exported, DeviceTensor)
        torch.testing.assert_close(exported.cpu(), outputs)
    np.testing.assert_allclose(actual, scores, rtol=1e-5)
    torch.testing.assert_close(predicted, outputs)
    assert [size for size in seen if size > 50] == [8 * 4 * 50] * 6  # predictions and targets


def test_the_checksum_waits_for_the_device_once():
    module = nn.Sequential(*(nn.BatchNorm1d(4) for _ in range(9)))
    expected = BitSums.of(module)
    with stand_in_device() as copies:
        assert BitSums.of(module.to(DEVICE)) == expected
    assert copies == [36]


@pytest.mark.parametrize("fitted", [True, False])
def test_the_layer(fitted):
    x = torch.randn(40, 30)
    groups = torch.arange(30) % 2
    layer = KSDLayer(NORMAL).eval()
    expected = (layer.fit(x, groups) if fitted else layer)(x, groups)
    with stand_in_device() as copies:
        layer = layer.to(DEVICE)
        values = x.to(DEVICE)
        copies.clear()
        actual = layer(values, groups.to(DEVICE))
        assert not fitted or copies == [30]
        torch.testing.assert_close(actual.cpu(), expected)


@pytest.mark.parametrize("kind", [KernelSteinDiscrepancy, SquaredWasserstein])
def test_the_metrics(kind):
    x = torch.randn(2, 300)
    weights = torch.rand(300)
    expected = kind(NORMAL)(x, weights=weights)
    with stand_in_device():
        metric = kind(NORMAL).to(DEVICE)
        for batch in x:
            metric(batch.to(DEVICE), weights=weights.to(DEVICE))
        assert isinstance(metric.compute(), DeviceTensor)
        torch.testing.assert_close(metric.compute().cpu(), expected)


@pytest.mark.parametrize("kind", DISCREPANCIES.values())
@pytest.mark.parametrize("grouped", [False, True])
def test_a_loss_copies_only_a_few_numbers(kind, grouped):
    x = torch.randn(500, 4, requires_grad=True)
    loss = kind(Knowledge.normal(1, 2))
    x.data[0] = torch.tensor([torch.nan, 1e5, 0, 0])
    more = (torch.arange(4), torch.rand(500, 1)) if grouped else ()
    expected = loss(x, *more)
    with stand_in_device() as copies:
        there = x.detach().to(DEVICE).requires_grad_()
        value = loss(there, *(batch.to(DEVICE) for batch in more))
        value.backward()
    assert sum(copies) <= 8
    torch.testing.assert_close(value.numbers, expected)
    torch.testing.assert_close(there.grad.numbers, torch.autograd.grad(expected, x)[0])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["ksd", "knowledge", "target"])
def test_a_metric_copies_nothing_to_the_host_before_compute(kind, weighted):
    known = Knowledge.normal(0, 1)
    make = {
        "ksd": lambda: KernelSteinDiscrepancy(known),
        "knowledge": lambda: SquaredWasserstein(known),
        "target": SquaredWasserstein,
    }[kind]
    batches = torch.randn(3, 2, 20, 4, generator=torch.Generator().manual_seed(0))
    batches[0, :, 0] = torch.nan
    weights = torch.tensor([[0.0, 0.5, 1, 1.5]]) if weighted else None
    on_host = make()
    for preds, target in batches:
        on_host.update(preds, target, weights)
    with stand_in_device() as copies:
        metric = make()
        for preds, target in batches.to(DEVICE):
            metric.update(preds, target, weights.to(DEVICE) if weighted else None)
        assert not copies
        assert metric.compute().item() == pytest.approx(on_host.compute().item(), rel=1e-9)
