"""Speed and memory beside the peers, as ratios from one run on simulated data: ``make bench``.

Name some benchmarks to run only those: ``python benchmarks/speed.py step grid``.
"""

import subprocess
import sys
import tracemalloc
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import cmethods
import numpy as np
import torch
import xarray as xr
import xsdba
from timing import fastest
from torch.utils.data import DataLoader

import dicali
from dicali.core.descent import Batch, Problem, Rows
from dicali.core.samples.quantiles import knot_count, knots_for
from dicali.testbeds.networks import MLP
from dicali.testbeds.tensors import Rows as TensorRows
from dicali.training.quiet import quiet_trainer, quietly


class Ratio(NamedTuple):
    work: str
    value: float
    basis: str
    low: float = 0.0
    high: float = np.inf


def biased_pair(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal predictions and a skewed reference, so that the descent has work to do."""
    rng = np.random.default_rng(0)
    return rng.normal(280, 3, shape), 270 + rng.gamma(6, 2, shape)


def labelled(values: np.ndarray) -> xr.DataArray:
    time = xr.date_range("1950", periods=values.shape[-1], freq="h")
    dims = ("cell", "time")[-values.ndim :]
    return xr.DataArray(values, {"time": time}, dims, "tas", {"units": "K"})


def by_xsdba(preds: xr.DataArray, reference: xr.DataArray) -> Any:
    return xsdba.EmpiricalQuantileMapping.train(reference, preds).adjust(preds).values


def pairwise_gradient(x: torch.Tensor, knowledge: dicali.Knowledge) -> torch.Tensor:
    """By autograd over all pairs, in small blocks of rows, which run faster than large ones."""
    x, h2 = x.clone().requires_grad_(), (3 * knowledge.std) ** 2
    score = knowledge.score(x)
    s = score.detach().requires_grad_()
    for rows in torch.arange(len(x)).split(2**18 // len(x)):
        r, own = x[rows, None] - x, s[rows, None]
        u = torch.exp(-(r**2) / (2 * h2)) * (own * s + (own - s) * r / h2 + 1 / h2 - r**2 / h2**2)
        (u.sum() - u[torch.arange(len(rows)), rows].sum()).backward()
    score.backward(s.grad)
    return x.grad


def step() -> Iterator[Ratio]:
    for n, target in ((4096, 300), (15_000, 3000)):
        preds, reference = biased_pair(n)
        knowledge, preds = dicali.Knowledge.fit(reference), np.sort(preds)

        def one_step(count: int, preds: Any = preds, knowledge: Any = knowledge) -> float:
            knots = knots_for(preds.size, count)
            rows = Rows.of([Problem(preds[knots.ranks], knots, np.arange(count), knowledge)], 3.0)
            batch = Batch(rows, rows.start)
            return fastest(
                lambda: (batch.step(batch.pair_sums()[1], 0.01), batch.misfit()), repeats=50
            )[0]

        (slow,) = fastest(partial(pairwise_gradient, torch.tensor(preds), knowledge), repeats=2)
        for how, count in (("every value", n), ("knots, as calibrate does", knot_count(n))):
            fast = one_step(count)
            basis = f"{fast * 1e3:.2f} ms, {slow:.2f} s"
            yield Ratio(f"Pairwise step / step on {how}, n = {n:,}", slow / fast, basis, low=target)


def million() -> Iterator[Ratio]:
    preds, reference = biased_pair(10**6)
    a, b = labelled(preds), labelled(reference)
    ours, *others = fastest(
        lambda: dicali.calibrate(preds, reference),
        lambda: by_xsdba(a, b),
        lambda: cmethods.adjust(
            "quantile_mapping", obs=b, simh=a, simp=a, n_quantiles=250, kind="+"
        ),
        lambda: np.sort(preds),
        repeats=5,
    )
    for name, theirs in zip(("xsdba", "python-cmethods", "one sort"), others, strict=True):
        basis, high = f"{ours:.3f} s, {theirs:.3f} s", 1 if name == "xsdba" else np.inf
        yield Ratio(f"Fit and calibrate 10⁶ values / {name}", ours / theirs, basis, high=high)


def ten_million() -> Iterator[Ratio]:
    small, large = biased_pair(10**6), biased_pair(10**7)
    times = fastest(lambda: dicali.calibrate(*large), lambda: dicali.calibrate(*small))
    yield Ratio(
        "10⁷ values / 10⁶", times[0] / times[1], "{:.2f} s, {:.3f} s".format(*times), high=13
    )
    for dtype in ("float64", "float32"):
        pair = [values.astype(dtype) for values in large]
        tracemalloc.start()
        dicali.calibrate(*pair)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield Ratio(
            f"Extra memory / input, 10⁷ {dtype}",
            peak / pair[0].nbytes,
            f"{peak / 1e6:.0f} MB",
            high=6,
        )


def grid() -> Iterator[Ratio]:
    preds, reference = map(labelled, biased_pair(500, 10_950))
    by_cell = partial(dicali.calibrate_xarray, preds, reference, dim="time")
    theirs, default, mapping = fastest(
        lambda: by_xsdba(preds, reference), by_cell, lambda: by_cell(max_steps=0, transport=1)
    )
    for name, ours, high in (("defaults", default, 5), ("max_steps=0, transport=1", mapping, 1)):
        basis = f"{ours:.2f} s, {theirs:.2f} s"
        yield Ratio(f"500 cells × 10,950 days, {name} / xsdba", ours / theirs, basis, high=high)


def callback() -> Iterator[Ratio]:
    torch.manual_seed(0)
    target = biased_pair(10**5)[1]
    rows = TensorRows(torch.randn(10**5, 6), torch.tensor(target).float())
    loader, module = (
        DataLoader(rows, batch_size=256, collate_fn=tuple),
        dicali.RegressionModule(MLP(6)),
    )
    with quietly():
        trainers = quiet_trainer(callbacks=[dicali.KSDCalibrationCallback(target)]), quiet_trainer()
        times = fastest(*(partial(t.validate, module, loader, verbose=False) for t in trainers))
    basis = "{:.2f} s, {:.2f} s".format(*times)
    yield Ratio(
        "Seconds that the callback adds to 10⁵ samples", times[0] - times[1], basis, high=0.5
    )


def start_up() -> Iterator[Ratio]:
    ours = (
        "import dicali, numpy; rng = numpy.random.default_rng(0); "
        "dicali.calibrate(rng.random(1000), rng.gamma(6, size=1000))"
    )
    runs = (
        partial(subprocess.run, [sys.executable, "-c", code], check=True)
        for code in (ours, "import torch")
    )
    times = fastest(*runs, repeats=5)
    basis = "{:.2f} s, {:.2f} s".format(*times)
    yield Ratio("Import and one calibrate / import torch", times[0] / times[1], basis, high=1.3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    every = {f.__name__: f for f in (step, million, ten_million, grid, callback, start_up)}
    print("| Work | Result | Target | Met | Basis |\n| --- | --- | --- | --- | --- |")
    for name in sys.argv[1:] or every:
        for work, value, basis, low, high in every[name]():
            goal = f"≥ {low:,}" if low else f"≤ {high}" if high < np.inf else ""
            met = goal and ("yes" if low <= value <= high else "NO")
            print(
                f"| {work} | {value:,.{0 if value >= 100 else 2}f} | {goal} | {met} | {basis} |",
                flush=True,
            )
