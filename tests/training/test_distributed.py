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

from dicali import KernelSteinDiscrepancy, Knowledge, KSDCalibrationCallback, SquaredWasserstein
from dicali.core.calibrate import calibrate_members
from dicali.core.options import Options
from dicali.core.samples.groups import split
from dicali.core.samples.torch_ranks import TorchRanks, current_ranks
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

    def training_step(self, batch, batch_idx):
        return self.weight.sum()

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        return dict(zip(("preds", "target", "groups"), batch, strict=True))

    test_step = predict_step = validation_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0)


def shard(tensor, rank, size):
    """Uneven, in order, and empty on the last of several ranks."""
    cuts = {1: [], 2: [len(tensor)], 3: [17, len(tensor)]}[size]
    return tensor.tensor_split(cuts)[rank]


def scenarios(rank=0, size=1):
    def trainer(**more):
        callback = KSDCalibrationCallback(KNOWLEDGE, strength="auto", max_steps=10)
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
        values = own[0].numpy()
        result = calibrate_members(
            values,
            split(values, None),
            {None: RAIN},
            Options(strength="auto", transport=0.5),
            own[2].double().numpy(),
            current_ranks(),
            shard(torch.arange(6010.0).reshape(601, 10), rank, size).double().numpy(),
        )
        found[name] = [result.strength, *result.map(np.linspace(0, 20, 50)).tolist()]
    return found


def traffic(rank, n):
    """The bytes that this rank hands to collectives to calibrate n values of its own."""

    class Counting(TorchRanks):
        sent = 0

        def sum(self, values):
            self.sent += values.nbytes
            return super().sum(values)

        def exchange(self, parts):
            self.sent += sum(part.nbytes for part in parts)
            return super().exchange(parts)

    ranks, values = Counting(), np.random.default_rng(rank).normal(size=n)
    calibrate_members(
        values, {None: slice(None)}, {None: KNOWLEDGE[0]}, Options(max_steps=1), None, ranks
    )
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
        expected = scenarios()
        assert [process.wait(timeout=150) for process in ranks] == [0] * size
    finally:
        for process in ranks:
            process.kill()

    for rank in range(size):
        found = torch.load(f"rank{rank}.pt")
        assert len(expected["fit"]) == 18
        assert found["fit"] == pytest.approx(expected["fit"], rel=1e-6)
        assert found["padded"] == pytest.approx(expected["padded"], rel=1e-6)
        for ours, whole in zip(found["predict padded"], expected["predict padded"], strict=True):
            np.testing.assert_allclose(ours, whole[rank::size], rtol=1e-9)
        if rank < size - 1:
            assert found["own shards"] == pytest.approx(expected["padded"], rel=1e-6)
            whole = expected["predict padded"][0]
            np.testing.assert_allclose(
                found["predict own shards"][0], shard(whole, rank, size), rtol=1e-9
            )
        assert found["metrics"] == pytest.approx(expected["metrics"], rel=1e-9)
        for name in ("fractional", "whole"):
            assert found[name] == pytest.approx(expected[name], rel=1e-7)
        assert 0 < found["traffic"][0] == found["traffic"][1]


if __name__ == "__main__":
    me = int(os.environ["LOCAL_RANK"])
    results = scenarios(me, int(os.environ["WORLD_SIZE"]))
    torch.save(results | {"traffic": [traffic(me, n) for n in (5_000, 500_000)]}, f"rank{me}.pt")
