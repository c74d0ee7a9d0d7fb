"""Real gloo processes give the single-process answer.

Run as a script, this file is one rank: it goes through every scenario and saves what it got.
"""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch.utils.data import DataLoader, TensorDataset

from dicali import (
    HybridLossCallback,
    KernelSteinDiscrepancy,
    Knowledge,
    KSDCalibrationCallback,
    RegressionModule,
    SquaredWasserstein,
)
from dicali.core.group import Groups
from dicali.core.options import Options
from dicali.core.samples.pool import Pool
from dicali.core.samples.torch_processes import TorchProcesses
from dicali.training.quiet import quiet_trainer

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


def scenarios(rank=0, size=1):
    def trainer(callback=None, **more):
        callback = callback or KSDCalibrationCallback(KNOWLEDGE, strength="auto", max_steps=10)
        spread = (
            {"strategy": "ddp", "devices": size, "plugins": [LightningEnvironment()]}
            if size > 1
            else {}
        )
        return quiet_trainer(callbacks=[callback], accelerator="cpu", **spread | more)

    def loaders(own=False):
        sets = [[shard(t, rank, size) if own else t for t in dataset(n)] for n in (601, 23)]
        return [DataLoader(TensorDataset(*tensors), batch_size=50) for tensors in sets]

    def metrics(runner):
        return {key: value.item() for key, value in runner.callback_metrics.items()}

    found, runner = {}, trainer(max_epochs=1)
    runner.fit(Echo(), loaders()[1], loaders())
    found["fit"] = metrics(runner)
    for name, own in (("padded", False), ("own shards", True)):
        runner = trainer(use_distributed_sampler=not own)
        runner.test(Echo(), loaders(own), verbose=False)
        found[name] = metrics(runner)
        outputs = runner.predict(Echo(), loaders(own))
        found[f"predict {name}"] = [torch.cat([o["preds"] for o in each]) for each in outputs or []]

    # Only the ranks with the most values pass the limit.
    for name, limit in (("held", "1GB"), ("streamed", "70kB" if size == 3 else "10kB")):
        how = {"capture": "forward", "weights": np.linspace(0.1, 1, 10), "refit": "validation"}
        how |= {"target": 1, "groups": 2, "memory_limit": limit, "max_steps": 10}
        runner = trainer(KSDCalibrationCallback(KNOWLEDGE, **how), use_distributed_sampler=size < 3)
        module, batches = Echo(), loaders(own=size == 3)[0]
        runner.validate(module, batches, verbose=False)
        found[name] = metrics(runner)
        outputs = runner.predict(module, batches) or []
        found[f"predict {name}"] = torch.cat([torch.empty(0, 10), *(o["preds"] for o in outputs)])

    # Each rank's batch is the same, so the averaged gradient is that of one process.
    torch.manual_seed(0)
    module, rows = (
        RegressionModule(torch.nn.Linear(1, 1), lr=0.1),
        torch.linspace(0, 1, 20)[:, None],
    )
    batches = DataLoader(TensorDataset(rows, rows), 20)
    callback = HybridLossCallback(KNOWLEDGE[2], capture="model", unlabelled=[[rows + 1]])
    trainer(callback, max_epochs=5, use_distributed_sampler=False).fit(module, batches)
    found["hybrid"] = [each.item() for each in module.parameters()]

    for name, n, limit in (("tuned", 601, "1GB"), ("tuned on a sample", 16_001, "1MB")):
        known = {group: Knowledge.normal(7, 1.5) for group in KNOWLEDGE}
        runner = trainer(KSDCalibrationCallback(known, objective="balanced", memory_limit=limit))
        preds, target, groups = dataset(n)
        module, batches = Echo(), DataLoader(TensorDataset(preds, target, groups % 2), n // 9)
        found[name] = runner.validate(module, batches, verbose=False)[0]
        found[name] |= runner.test(module, batches, verbose=False)[0]

    preds, target, _ = dataset(601)
    preds[3, 3] = 400
    streamed = {
        "ksd": KernelSteinDiscrepancy(KNOWLEDGE[0]),
        "knowledge": SquaredWasserstein(KNOWLEDGE[0]),
        "targets": SquaredWasserstein(),
        "quantiles": SquaredWasserstein(n_quantiles=999),
    }
    for metric in streamed.values():
        if len(shard(preds, rank, size)):
            metric.update(shard(preds, rank, size), shard(target, rank, size)[:, ::2])
    found["metrics"] = {name: metric.compute().item() for name, metric in streamed.items()}

    weights = torch.linspace(0, 2.5, 601)[:, None].expand(601, 10)
    for name, given in (("fractional", weights), ("whole", weights.round())):
        own = [shard(t, rank, size) for t in (preds, target, given)]
        for kind, metric in streamed.items():
            metric.reset()
            if len(own[0]):
                metric.update(*own)
            found["metrics"][f"{name} {kind}"] = metric.compute().item()
        how = {"weights": 3, "strength": "auto", "transport": 0.5}
        callback = KSDCalibrationCallback(RAIN, **how)
        batches = DataLoader(TensorDataset(*dataset(601), given), batch_size=50)
        trainer(callback).test(Echo(), batches, verbose=False)
        mapped = callback.map(np.linspace(0, 20, 50), 1)
        found[name] = [callback.result.strength[1], *mapped.tolist()]
    return found


def traffic(rank, n):
    """The bytes that this rank hands to collectives to calibrate n values of its own."""

    class Counting(TorchProcesses):
        sent = 0

        def sum(self, values):
            self.sent += values.nbytes
            return super().sum(values)

        def exchange(self, parts):
            self.sent += sum(part.nbytes for part in parts)
            return super().exchange(parts)

    ranks, values = Counting(), np.random.default_rng(rank).normal(size=n)
    Groups.of(Pool.of(values, processes=ranks), KNOWLEDGE[0].stack, Options())
    return ranks.sent


@pytest.mark.parametrize("size", [2, 3])
def test_ranks_agree_with_one_process(size):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    ranks = [
        subprocess.Popen(
            [sys.executable, __file__],
            env=os.environ | meeting | {"LOCAL_RANK": str(rank), "WORLD_SIZE": str(size)},
        )
        for rank in range(size)
    ]
    try:
        with pytest.warns(UserWarning, match="fewer than 8 values"):
            expected = scenarios()
        assert [process.wait(timeout=600) for process in ranks] == [0] * size
    finally:
        for process in ranks:
            process.kill()

    for rank in range(size):
        found = torch.load(f"rank{rank}.pt")
        assert len(expected["fit"]) == 18
        assert found["fit"] == pytest.approx(expected["fit"], rel=1e-6)
        assert found["hybrid"] == pytest.approx(expected["hybrid"], rel=1e-5)
        assert found["tuned"] == pytest.approx(expected["tuned"], rel=1e-5)
        for key in ("val/calibrated/mse", "val/calibrated/w2sq", "test/calibrated/mse"):
            ours, alone = found["tuned on a sample"][key], expected["tuned on a sample"][key]
            assert ours == pytest.approx(alone, rel=1e-6 if "val" in key else 1e-3)
        assert found["padded"] == pytest.approx(expected["padded"], rel=1e-6)
        for ours, whole in zip(found["predict padded"], expected["predict padded"], strict=True):
            np.testing.assert_allclose(ours, whole[rank::size], rtol=1e-9)
        if rank < size - 1:
            assert found["own shards"] == pytest.approx(expected["padded"], rel=1e-6)
            whole = expected["predict padded"][0]
            np.testing.assert_allclose(
                found["predict own shards"][0], shard(whole, rank, size), rtol=1e-9
            )
            assert found["held"] == pytest.approx(expected["held"], rel=1e-6)
            assert found["streamed"] == pytest.approx(expected["held"], rel=1e-3)
        whole = expected["predict held"]
        own = shard(whole, rank, size) if size == 3 else whole[rank::size]
        np.testing.assert_allclose(found["predict held"], own, rtol=1e-7)
        np.testing.assert_allclose(found["predict streamed"], own, atol=0.02)
        assert found["metrics"] == pytest.approx(expected["metrics"], rel=1e-9)
        for name in ("fractional", "whole"):
            assert found[name] == pytest.approx(expected[name], rel=1e-7)
        assert 0 < found["traffic"][0] == found["traffic"][1]


if __name__ == "__main__":
    me = int(os.environ["LOCAL_RANK"])
    results = scenarios(me, int(os.environ["WORLD_SIZE"]))
    torch.save(results | {"traffic": [traffic(me, n) for n in (5_000, 500_000)]}, f"rank{me}.pt")
