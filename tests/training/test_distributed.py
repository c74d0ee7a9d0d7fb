"""Real gloo processes give the single-process answer.

Each scenario takes a rank and the number of ranks, and returns what that rank got. It runs once
alone, and once on two or three ranks.
"""

import os

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.plugins.environments import LightningEnvironment
from processes import run_ranks
from torch.utils.data import DataLoader, TensorDataset

from dicali import (
    HybridLossCallback,
    KernelSteinDiscrepancy,
    Knowledge,
    KSDCalibrationCallback,
    RegressionModule,
    SquaredWasserstein,
)
from dicali.core.options import Options
from dicali.core.prepared import PreparedGroups
from dicali.core.samples.pool import Pool
from dicali.core.samples.torch_processes import TorchProcesses
from dicali.training.quiet import quiet_trainer

pytestmark = pytest.mark.filterwarnings("ignore:.*fewer than 8 values")  # as group 2 has

KNOWLEDGE = {
    0: Knowledge.normal(5, 2, bounds=(1, None)),
    1: Knowledge.normal(0, 1),
    2: Knowledge.normal(9, 1),
}
RAIN = Knowledge.normal(3, 8, bounds=(0, None))


def dataset(n):
    """Correlated, with ties and gaps. Group 2 is one sample, so only one rank holds it."""
    rng = np.random.default_rng(n)
    preds = (
        np.convolve(rng.gamma(2, size=10 * n + 29), np.ones(30) / 9, "valid")
        .round(2)
        .reshape(n, 10)
    )
    preds[::5, 1] = np.nan
    groups = np.append(2, np.arange(n - 1) // 7 % 2)
    return [torch.tensor(a) for a in (preds, preds + rng.normal(size=preds.shape), groups)]


class Echo(LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(1))
        self.allow_zero_length_dataloader_with_multiple_devices = True

    def forward(self, inputs):
        return inputs

    def training_step(self, batch, batch_idx):
        return self.weight.sum()

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        return {"preds": self(batch[0]), "target": batch[1], "groups": batch[2]}

    test_step = predict_step = validation_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0)


def shard(tensor, rank, size):
    """Uneven, in order, and empty on the last of several ranks."""
    cuts = {1: [], 2: [len(tensor)], 3: [17, len(tensor)]}[size]
    return tensor.tensor_split(cuts)[rank]


def loader(n, rank=0, size=1):
    """A rank's own shard of the data, which by default is all of it."""
    tensors = [shard(tensor, rank, size) for tensor in dataset(n)]
    return DataLoader(TensorDataset(*tensors), batch_size=50)


def trainer(size, callback=None, **settings):
    callback = callback or KSDCalibrationCallback(KNOWLEDGE, strength="auto", max_steps=10)
    if size > 1:
        settings |= {"strategy": "ddp", "devices": size, "plugins": [LightningEnvironment()]}
    return quiet_trainer(callbacks=[callback], accelerator="cpu", **settings)


def logged(runner):
    return {key: value.item() for key, value in runner.callback_metrics.items()}


def joined(outputs):
    return torch.cat([torch.empty(0, 10), *(output["preds"] for output in outputs or [])])


def on_ranks(scenario, size):
    """What one process gets, and a list of what each of several ranks gets."""

    def be_one_rank():
        rank = int(os.environ["LOCAL_RANK"])
        torch.save(scenario(rank, size), f"rank{rank}.pt")

    alone = scenario(0, 1)
    run_ranks(be_one_rank, size)
    return alone, [torch.load(f"rank{rank}.pt") for rank in range(size)]


def test_validation_during_a_fit():
    def scenario(rank, size):
        runner = trainer(size, max_epochs=1)
        runner.fit(Echo(), loader(23), [loader(601), loader(23)])
        return logged(runner)

    alone, ranks = on_ranks(scenario, size=2)
    assert len(alone) == 18
    assert ranks == [pytest.approx(alone, rel=1e-6)] * 2


def test_the_samplers_repeats_are_dropped():
    def scenario(rank, size):
        runner = trainer(size)
        loaders = [loader(601), loader(23)]
        runner.test(Echo(), loaders, verbose=False)
        return logged(runner), [joined(outputs) for outputs in runner.predict(Echo(), loaders)]

    (expected, wholes), ranks = on_ranks(scenario, size=3)
    for rank, (scores, preds) in enumerate(ranks):
        assert scores == pytest.approx(expected, rel=1e-6)
        for ours, whole in zip(preds, wholes, strict=True):
            np.testing.assert_allclose(ours, whole[rank::3], rtol=1e-9)


def test_uneven_shards_and_an_empty_one():
    def scenario(rank, size):
        runner = trainer(size, use_distributed_sampler=False)
        runner.test(Echo(), loader(601, rank, size), verbose=False)
        return logged(runner), joined(runner.predict(Echo(), loader(601, rank, size)))

    (expected, whole), ranks = on_ranks(scenario, size=3)
    for rank, (scores, preds) in enumerate(ranks):
        np.testing.assert_allclose(preds, shard(whole, rank, 3), rtol=1e-9)
        if len(preds):
            assert scores == pytest.approx(expected, rel=1e-6)


def validated_and_predicted(size, batches, memory_limit, **settings):
    callback = KSDCalibrationCallback(
        KNOWLEDGE,
        capture="forward",
        target=1,
        groups=2,
        weights=np.linspace(0.1, 1, 10),
        refit="validation",
        memory_limit=memory_limit,
        max_steps=10,
    )
    runner = trainer(size, callback, **settings)
    module = Echo()
    runner.validate(module, batches, verbose=False)
    return logged(runner), joined(runner.predict(module, batches))


@pytest.mark.parametrize(
    ("memory_limit", "score_tolerance", "value_tolerance"),
    [("1GB", 1e-6, 1e-7), ("10kB", 1e-3, 0.02)],
)
def test_a_fixed_map_with_weights(memory_limit, score_tolerance, value_tolerance):
    def scenario(rank, size):
        return validated_and_predicted(size, loader(601), memory_limit if size > 1 else "1GB")

    (expected, whole), ranks = on_ranks(scenario, size=2)
    for rank, (scores, preds) in enumerate(ranks):
        assert scores == pytest.approx(expected, rel=score_tolerance)
        np.testing.assert_allclose(preds, whole[rank::2], atol=value_tolerance)


def test_only_the_rank_with_the_most_values_passes_the_memory_limit():
    def scenario(rank, size):
        memory_limit = "70kB" if size > 1 else "1GB"
        batches = loader(601, rank, size)
        return validated_and_predicted(size, batches, memory_limit, use_distributed_sampler=False)

    (expected, whole), ranks = on_ranks(scenario, size=3)
    for rank, (scores, preds) in enumerate(ranks):
        np.testing.assert_allclose(preds, shard(whole, rank, 3), atol=0.02)
        if len(preds):
            assert scores == pytest.approx(expected, rel=1e-3)


def test_a_hybrid_loss():
    """Each rank's batch is the same, so the averaged gradient is that of one process."""

    def scenario(rank, size):
        torch.manual_seed(0)
        module = RegressionModule(torch.nn.Linear(1, 1), lr=0.1)
        rows = torch.linspace(0, 1, 20)[:, None]
        callback = HybridLossCallback(KNOWLEDGE[2], capture="model", unlabelled=[[rows + 1]])
        runner = trainer(size, callback, max_epochs=5, use_distributed_sampler=False)
        runner.fit(module, DataLoader(TensorDataset(rows, rows), 20))
        return [parameter.item() for parameter in module.parameters()]

    alone, ranks = on_ranks(scenario, size=2)
    assert ranks == [pytest.approx(alone, rel=1e-5)] * 2


@pytest.mark.parametrize(
    ("n_samples", "memory_limit", "tolerance"),
    [(601, "1GB", 1e-5), (16_001, "1MB", 1e-3)],
    ids=["on all pairs", "on a sample"],
)
def test_tuning(n_samples, memory_limit, tolerance):
    def scenario(rank, size):
        known = {group: Knowledge.normal(7, 1.5) for group in KNOWLEDGE}
        callback = KSDCalibrationCallback(known, objective="balanced", memory_limit=memory_limit)
        runner = trainer(size, callback)
        preds, target, groups = dataset(n_samples)
        batches = DataLoader(TensorDataset(preds, target, groups % 2), n_samples // 9)
        module = Echo()
        (validated,) = runner.validate(module, batches, verbose=False)
        (tested,) = runner.test(module, batches, verbose=False)
        return validated | tested

    alone, ranks = on_ranks(scenario, size=2)
    for scores in ranks:
        assert scores == pytest.approx(alone, rel=tolerance)
        for key in ("val/calibrated/mse", "val/calibrated/w2sq"):
            assert scores[key] == pytest.approx(alone[key], rel=1e-6)


FRACTIONS = torch.linspace(0, 2.5, 601)[:, None].expand(601, 10)


@pytest.mark.parametrize("weights", [FRACTIONS, FRACTIONS.round()], ids=["relative", "repeats"])
def test_weighted_rain(weights):
    def scenario(rank, size):
        callback = KSDCalibrationCallback(RAIN, weights=3, strength="auto", transport=0.5)
        batches = DataLoader(TensorDataset(*dataset(601), weights), batch_size=50)
        trainer(size, callback).test(Echo(), batches, verbose=False)
        return [callback.result.strength[1], *callback.map(np.linspace(0, 20, 50), 1).tolist()]

    alone, ranks = on_ranks(scenario, size=2)
    assert ranks == [pytest.approx(alone, rel=1e-7)] * 2


def join_the_other_ranks(rank, size):
    if size > 1:
        torch.distributed.init_process_group("gloo", rank=rank, world_size=size)


def test_the_metrics():
    preds, target, _ = dataset(601)
    preds[3, 3] = 400
    updates = [
        (preds, target[:, ::2]),
        (preds, target, FRACTIONS),
        (preds, target, FRACTIONS.round()),
    ]

    def scenario(rank, size):
        join_the_other_ranks(rank, size)
        scores = []
        for tensors in updates:
            local = [shard(tensor, rank, size) for tensor in tensors]
            for metric in (
                KernelSteinDiscrepancy(KNOWLEDGE[0]),
                SquaredWasserstein(KNOWLEDGE[0]),
                SquaredWasserstein(),
                SquaredWasserstein(n_quantiles=999),
            ):
                if len(local[0]):
                    metric.update(*local)
                scores.append(metric.compute().item())
        return scores

    alone, ranks = on_ranks(scenario, size=3)
    assert ranks == [pytest.approx(alone, rel=1e-9)] * 3


class Counting(TorchProcesses):
    """Counts the bytes that this rank hands to collectives."""

    sent = 0

    def sum(self, values):
        self.sent += values.nbytes
        return super().sum(values)

    def exchange(self, parts):
        self.sent += sum(part.nbytes for part in parts)
        return super().exchange(parts)


def test_what_a_calibration_sends_does_not_grow_with_the_data():
    def be_one_rank():
        rank = int(os.environ["LOCAL_RANK"])
        join_the_other_ranks(rank, size=2)
        few = Counting()
        many = Counting()
        for processes, n_values in ((few, 5_000), (many, 500_000)):
            values = np.random.default_rng(rank).normal(size=n_values)
            PreparedGroups.of(Pool.of(values, processes=processes), KNOWLEDGE[0].stack, Options())
        assert 0 < few.sent == many.sent

    run_ranks(be_one_rank, size=2)
