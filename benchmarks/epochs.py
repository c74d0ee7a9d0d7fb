"""The callback on large simulated epochs: its time, its memory, and the error of streaming."""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import psutil
import torch
from lightning.pytorch import LightningModule
from timing import Ratio, fastest
from torch.utils.data import DataLoader, TensorDataset

import dicali
from dicali.training.quiet import quiet_trainer, quietly

BATCH = 10**6


class Replay(LightningModule):
    """Serves a few batches over and over, so that the time is the callback's."""

    def __init__(self, drift: float = 0.0, size: int = BATCH) -> None:
        super().__init__()
        rng = np.random.default_rng(0)
        self.drift = drift
        truth = rng.gamma(6, 2, (8, 1, size // 1000, 1000)).astype(np.float32)
        noise = rng.standard_normal(truth.shape, dtype=np.float32)
        self.target = torch.tensor(270 + truth)
        self.preds = torch.tensor(274 + 0.7 * truth + noise)

    def validation_step(self, batch: Any, index: int) -> dict[str, torch.Tensor]:
        preds = self.preds[index % 8]
        target = self.target[index % 8]
        if self.drift:
            preds = preds + self.drift * index
            target = target + self.drift * index
        return {"preds": preds, "target": target}


def validate(module: Replay, batches: int, knowledge: Any = None, **arguments: Any) -> dict:
    knowledge = knowledge or dicali.Knowledge.fit(module.target[0])
    callback = dicali.KSDCalibrationCallback(knowledge, **arguments)
    with quietly(), warnings.catch_warnings(action="ignore"):
        trainer = quiet_trainer(callbacks=[callback])
        return trainer.validate(module, DataLoader(range(batches)), verbose=False)[0]


def measure(batches: int, arguments: dict[str, Any]) -> tuple[float, float, float]:
    """The epoch's seconds, those of sorting each batch, and the bytes added to the peak."""
    module = Replay()
    unit = 1 if sys.platform == "darwin" else 1024
    validate(Replay(size=1000), 2, memory_limit=0)  # loads the compiled code
    before = resident()
    start = time.perf_counter()
    validate(module, batches, **arguments)
    seconds = time.perf_counter() - start
    extra = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit - before
    (sort,) = fastest(lambda: [np.sort(preds, axis=None) for preds in module.preds.numpy()])
    return seconds, sort / 8 * batches, extra


def resident() -> int:
    return psutil.Process().memory_info().rss


def large_epoch() -> Iterator[Ratio]:
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        # In a pool's process dicali starts no threads, so these times are for one.
        seconds, sort, extra = pool.apply(measure, (1000, {"memory_limit": "200MB"}))
        work = "An epoch of 10⁹ values under 200MB"
        basis = f"{seconds:.1f} s, {sort:.2f} s"
        yield Ratio(f"{work}, 1 thread / sorting each batch", seconds / sort, basis, high=8)
        yield Ratio(f"{work}: extra GB", extra / 1e9, f"{extra / 1e6:.0f} MB", high=1)
        for variant, arguments, high in (
            ("", {}, 32),
            (", in 250 groups", {"groups": np.arange(1000)[:, None] // 4}, 32),
            (", weighted", {"weights": np.linspace(0.1, 1, 1000)[:, None]}, np.inf),
        ):
            seconds, _, extra = pool.apply(measure, (50, arguments))
            work = f"Extra bytes a value, 5 × 10⁷ values held{variant}"
            yield Ratio(
                work, extra / 50 / BATCH, f"{extra / 1e6:.0f} MB, {seconds:.1f} s", high=high
            )


def globe() -> Iterator[Ratio]:
    """A year of days with one group for each cell, on 1,000 cells and on a 1° globe."""

    def epoch(cells: int, options: dict[str, Any]) -> Callable[[], object]:
        truth = torch.randn(365, cells, generator=torch.Generator().manual_seed(0))
        batches = DataLoader(TensorDataset(truth + torch.randn_like(truth), truth), batch_size=16)
        module = dicali.RegressionModule(torch.nn.Identity())
        groups = np.arange(cells)[None]
        callback = dicali.KSDCalibrationCallback(
            dicali.Knowledge.normal(0, 1), groups=groups, **options
        )
        return partial(quiet_trainer(callbacks=[callback]).test, module, batches, verbose=False)

    for variant, options in (("defaults", {}), ("max_steps=0", {"max_steps": 0})):
        with quietly():
            small, large = fastest(epoch(1000, options), epoch(64_800, options), repeats=2)
        work = f"The callback's time for a cell, 64,800 cells / 1,000 cells, {variant}"
        yield Ratio(work, large / 64.8 / small, f"{large:.1f} s, {small:.2f} s", high=1.3)


class Rollouts(LightningModule):
    """Serves (batch, lead, grid, variable) as it is, so that the time is the callback's."""

    def validation_step(self, batch: list[torch.Tensor], index: int) -> dict[str, torch.Tensor]:
        return {"preds": batch[0], "target": batch[1]}


def weather_model() -> Iterator[Ratio]:
    rng = np.random.default_rng(0)
    names = [f"v{number}" for number in range(70)]
    truth = rng.standard_gamma(6, (8, 4, 10, 64 * 32, 70), dtype=np.float32)
    preds = 1 + 0.7 * truth + rng.standard_normal(truth.shape, dtype=np.float32)
    knowledge = {name: dicali.Knowledge.fit(truth[0, ..., n]) for n, name in enumerate(names)}
    callback = dicali.KSDCalibrationCallback(
        knowledge, channels=names, channel_axis=-1, lead_axis=1
    )
    batches = DataLoader(TensorDataset(torch.tensor(preds), torch.tensor(truth)), batch_size=None)
    with quietly():
        ours, sort = fastest(
            partial(
                quiet_trainer(callbacks=[callback]).validate, Rollouts(), batches, verbose=False
            ),
            partial(np.sort, preds, axis=None),
        )
    work = "Validating 32 forecasts of 70 variables × 10 leads × 64 × 32 / sorting the predictions"
    yield Ratio(work, ours / sort, f"{ours:.1f} s, {sort:.2f} s", high=15)


def streamed_accuracy() -> Iterator[Ratio]:
    gaps = []
    groups = np.arange(300)[:, None]
    weights = np.linspace(0.1, 1, 1000)[None]
    for drift, arguments in (
        (0.0, {}),
        (0.0, {"transport": 1}),
        (0.2, {}),
        (0.0, {"groups": groups}),
        (0.2, {"groups": groups, "weights": weights}),
    ):
        module = Replay(drift, 300_000)
        knowledge = dicali.Knowledge.fit([module.target[i % 8] + drift * i for i in range(80)])
        exact = validate(module, 80, knowledge, memory_limit="2GB", **arguments)
        streamed = validate(module, 80, knowledge, memory_limit="10MB", **arguments)
        mse = max(abs(streamed[key] / exact[key] - 1) for key in exact if key.endswith("mse"))
        w2sq = max(abs(streamed[key] - exact[key]) for key in exact if key.endswith("w2sq"))
        gaps.append((mse, w2sq / knowledge.std**2))
    mse, w2sq = np.max(gaps, axis=0)
    basis = "worst of 5 epochs, with drift, 300 groups and weights"
    yield Ratio("Streamed MSE's error / the exact MSE", mse, basis, high=0.005)
    yield Ratio("Streamed 2-WD²'s error / the reference's variance", w2sq, basis, high=0.001)
