"""Speed and memory beside the peers, as ratios from one run on simulated data: ``make bench``.

Name some benchmarks to run only those: ``python benchmarks/speed.py step grid``.
"""

import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import cmethods
import numba
import numpy as np
import torch
import xarray as xr
import xsdba
from epochs import globe, large_epoch, streamed_accuracy, weather_model
from guard import guard
from losses import losses
from threadpoolctl import threadpool_limits
from timing import Ratio, fastest, run_dicali
from torch.utils.data import DataLoader

import dicali
from dicali.core.descent import descend
from dicali.core.options import Options
from dicali.core.prepared import KNOTS
from dicali.core.samples.knots import knots_of
from dicali.core.samples.pool import Pool
from dicali.testbeds.networks import MLP
from dicali.testbeds.tensors import Rows as TensorRows
from dicali.training.quiet import quiet_trainer, quietly
from dicali.xarray.arguments import FitArguments
from dicali.xarray.checking.check import Check


def biased_pair(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal predictions and a skewed reference, so that the descent has work to do."""
    rng = np.random.default_rng(0)
    return rng.normal(280, 3, shape), 270 + rng.gamma(6, 2, shape)


def labelled(values: np.ndarray) -> xr.DataArray:
    """Days for a grid, and hours for one long series, which days could not hold."""
    time = xr.date_range("1950", periods=values.shape[-1], freq="D" if values.ndim > 1 else "h")
    dims = ("cell", "time")[-values.ndim :]
    return xr.DataArray(values, {"time": time}, dims, "tas", {"units": "K"})


def by_xsdba(preds: xr.DataArray, reference: xr.DataArray, by: str | None = None) -> xr.DataArray:
    fitted = xsdba.EmpiricalQuantileMapping.train(reference, preds, group=by or "time")
    return fitted.adjust(preds).compute()


def by_cmethods(preds: xr.DataArray, reference: xr.DataArray, by: str | None = None) -> Any:
    """Its quantile mapping takes no groups, so each month is a call of its own."""
    if by:
        return [by_cmethods(a, reference.sel(time=a.time)) for _, a in preds.groupby(by)]
    return cmethods.adjust(
        "quantile_mapping", obs=reference, simh=preds, simp=preds, n_quantiles=250, kind="+"
    )


@contextmanager
def threads(count: int) -> Iterator[None]:
    """For dicali and its peers alike."""
    before = numba.get_num_threads()
    numba.set_num_threads(min(count, before))
    with threadpool_limits(count):
        yield
    numba.set_num_threads(before)


def pairwise_gradient(x: torch.Tensor, knowledge: dicali.Knowledge) -> torch.Tensor:
    """By autograd over all pairs, in small blocks of rows, which run faster than large ones."""
    x = x.clone().requires_grad_()
    h2 = (3 * knowledge.std) ** 2
    score = knowledge.score(x)
    s = score.detach().requires_grad_()
    for rows in torch.arange(len(x)).split(2**18 // len(x)):
        r = x[rows, None] - x
        row_scores = s[rows, None]
        u = torch.exp(-(r**2) / (2 * h2)) * (
            row_scores * s + (row_scores - s) * r / h2 + 1 / h2 - r**2 / h2**2
        )
        (u.sum() - u[torch.arange(len(rows)), rows].sum()).backward()
    score.backward(s.grad)
    return x.grad


def step() -> Iterator[Ratio]:
    for n, target in ((4096, 300), (15_000, 3000)):
        preds, reference = biased_pair(n)
        knowledge = dicali.Knowledge.fit(reference)
        preds = np.sort(preds)

        def one_step(count: int, preds: Any = preds, knowledge: Any = knowledge) -> float:
            """The mean over a descent's first 50 steps, with all its set-up."""
            knots = knots_of(Pool.of(preds), np.array([count]))
            start = (knots.x - knots.mean) / knots.std * knowledge.std + knowledge.mean
            options = dicali.Options(max_steps=50, patience=50)
            work = partial(descend, start, knots, knowledge.stack, options, np.array([True]))
            (seconds,) = fastest(work)
            return seconds / 50

        (slow,) = fastest(partial(pairwise_gradient, torch.tensor(preds), knowledge), repeats=2)
        for variant, count in (("every value", n), ("knots, as calibrate does", KNOTS)):
            fast = one_step(count)
            basis = f"{fast * 1e3:.3f} ms, {slow:.2f} s"
            yield Ratio(
                f"Pairwise step / step on {variant}, n = {n:,}", slow / fast, basis, low=target
            )


def million() -> Iterator[Ratio]:
    preds, reference = biased_pair(10**6)
    a = labelled(preds)
    b = labelled(reference)
    ours, *others = fastest(
        lambda: dicali.calibrate(preds, reference),
        lambda: by_xsdba(a, b),
        lambda: by_cmethods(a, b),
        lambda: np.sort(preds),
        repeats=5,
    )
    for name, theirs in zip(("xsdba", "python-cmethods", "one sort"), others, strict=True):
        basis = f"{ours:.3f} s, {theirs:.3f} s"
        high = 1 if name == "xsdba" else np.inf
        yield Ratio(f"Fit and calibrate 10⁶ values / {name}", ours / theirs, basis, high=high)


def tuning() -> Iterator[Ratio]:
    preds, noise = biased_pair(10**6)
    target = (preds + noise) / 2
    knowledge = dicali.Knowledge.fit(target)
    times = fastest(
        partial(dicali.tune, preds, target, knowledge), partial(dicali.calibrate, preds, knowledge)
    )
    basis = "{:.2f} s, {:.3f} s".format(*times)
    yield Ratio("Tune on 10⁶ pairs / calibrate them", times[0] / times[1], basis, high=10)


def ten_million() -> Iterator[Ratio]:
    small = biased_pair(10**6)
    large = biased_pair(10**7)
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

    def on_threads(count: int, work: Callable[..., object], **options: Any) -> Callable[[], None]:
        def run() -> None:
            with threads(count):
                work(**options)

        return run

    peers = {"xsdba": by_xsdba, "python-cmethods": by_cmethods}
    for by, grouping, target in (("time.month", "by month", 0.6), (None, "no groups", 0.5)):
        works = [by_cell, *(partial(peer, preds, reference) for peer in peers.values())]
        times = fastest(*(on_threads(count, work, by=by) for count in (2, 1) for work in works))
        for count, (ours, *others) in ((2, times[:3]), (1, times[3:])):
            for name, theirs in zip(peers, others, strict=True):
                work = f"500 cells × 10,950 days, {grouping}, {count} thread(s) / {name}"
                high = target if (name, count) == ("xsdba", 2) else np.inf
                yield Ratio(work, ours / theirs, f"{ours:.2f} s, {theirs:.2f} s", high=high)
        work = f"500 cells × 10,950 days, {grouping}, 1 thread / 2 threads"
        basis = f"{times[3]:.2f} s, {times[0]:.2f} s"
        yield Ratio(work, times[3] / times[0], basis, low=1.5)
    with threads(2):
        ours, theirs = fastest(
            partial(by_cell, by="time.month", transport=1),
            partial(by_cmethods, preds, reference, "time.month"),
        )
    work = "500 cells × 10,950 days, by month, transport=1, 2 threads / python-cmethods"
    yield Ratio(work, ours / theirs, f"{ours:.2f} s, {theirs:.2f} s", high=0.6)
    ours, theirs = fastest(
        partial(by_cell, max_steps=0, transport=1), partial(by_xsdba, preds, reference)
    )
    work = "500 cells × 10,950 days, no groups, max_steps=0, transport=1 / xsdba"
    yield Ratio(work, ours / theirs, f"{ours:.2f} s, {theirs:.2f} s", high=1)


def projection() -> Iterator[Ratio]:
    preds, reference = (
        labelled(side).convert_calendar("noleap") for side in biased_pair(50, 10_950)
    )
    days = xsdba.Grouper("time.dayofyear", window=31)
    arguments = {"by": "time.dayofyear", "window": 31}
    fit = partial(dicali.XarrayMap.fit, preds, reference, dim="time", trend="additive", **arguments)
    theirs, *times = fastest(
        lambda: xsdba.QuantileDeltaMapping.train(reference, preds, group=days).adjust(preds).values,
        lambda: fit()(preds),
        lambda: fit(transport=1)(preds),
        repeats=2,
    )
    for name, ours in zip(("defaults", "transport=1"), times, strict=True):
        work = f"50 cells, window and trend, {name} / xsdba's quantile delta mapping"
        yield Ratio(work, ours / theirs, f"{ours:.2f} s, {theirs:.2f} s", high=0.5)


def joint() -> Iterator[Ratio]:
    mixing = np.random.default_rng(1).random((2, 8, 8))
    preds, reference = (
        labelled(mix @ side).convert_calendar("noleap").assign_coords(cell=list("abcdefgh"))
        for mix, side in zip(mixing, biased_pair(8, 4380), strict=True)
    )
    sets = [
        xr.Dataset({str(a.cell.item()): a.drop_vars("cell") for a in side})
        for side in (preds, reference)
    ]
    hist, ref = map(xsdba.stack_variables, sets)
    arguments = {"base_kws": {"nquantiles": 50, "group": "time"}, "n_iter": 20}
    theirs, *times = fastest(
        lambda: xsdba.MBCn.train(ref, hist, **arguments).adjust(hist, ref, hist).values,
        lambda: dicali.calibrate_joint(preds.values.T, reference.values.T, transport=1),
        lambda: dicali.XarrayMap.fit(*sets, joint=True, trend="additive", transport=1)(sets[0]),
        repeats=5,
    )
    for name, ours in zip(("calibrate_joint", "a Dataset's map with a trend"), times, strict=True):
        work = f"8 variables × 4,380 days, {name} / xsdba's MBCn"
        yield Ratio(work, ours / theirs, f"{ours:.3f} s, {theirs:.2f} s", high=0.2)


def command() -> Iterator[Ratio]:
    """The README's command, beside a script that does the same with xsdba, file to file."""
    script = (
        "import sys, xarray as xr, xsdba; a, b = map(xr.load_dataarray, sys.argv[1:3]); "
        "xsdba.EmpiricalQuantileMapping.train(b, a, group='time.month').adjust(a)"
        ".to_netcdf(sys.argv[3])"
    )
    with tempfile.TemporaryDirectory() as scratch:
        files = preds, reference, output = [Path(scratch) / f"{name}.nc" for name in "pro"]
        for values, path in zip(biased_pair(500, 10_950), files, strict=False):
            labelled(values).to_netcdf(path)
        flags = ["--var", "tas", "--dim", "time", "--by", "time.month", "--overwrite"]
        times = fastest(
            partial(
                run_dicali,
                ["calibrate", preds, "--reference", reference, "--output", output, *flags],
            ),
            partial(
                subprocess.run, [sys.executable, "-W", "ignore", "-c", script, *files], check=True
            ),
            repeats=2,
        )
    work = "`dicali calibrate` by month on that grid, start to finish / an xsdba script"
    yield Ratio(work, times[0] / times[1], "{:.2f} s, {:.2f} s".format(*times))


def callback() -> Iterator[Ratio]:
    torch.manual_seed(0)
    target = biased_pair(10**5)[1]
    rows = TensorRows(torch.randn(10**5, 6), torch.tensor(target).float())
    loader = DataLoader(rows, batch_size=256, collate_fn=tuple)
    module = dicali.RegressionModule(MLP(6))
    with quietly():
        trainers = (
            quiet_trainer(callbacks=[dicali.KSDCalibrationCallback(target)]),
            quiet_trainer(),
        )
        times = fastest(*(partial(t.validate, module, loader, verbose=False) for t in trainers))
    basis = "{:.2f} s, {:.2f} s".format(*times)
    yield Ratio(
        "Seconds that the callback adds to 10⁵ samples", times[0] - times[1], basis, high=0.5
    )


def first_hybrid_step() -> Iterator[Ratio]:
    def train(n_channels: int) -> None:
        names = [f"channel {number}" for number in range(n_channels)]
        knowledge = dict.fromkeys(names, dicali.Knowledge.normal(280, 10))
        term = dicali.HybridLossCallback(
            knowledge, capture="model", channels=names, unscale=(280.0, 10.0)
        )
        states = torch.randn(4, n_channels, 32, 32)
        network = torch.nn.Conv2d(n_channels, n_channels, 1, groups=n_channels)
        batches = DataLoader([(states, states)], batch_size=None)
        quiet_trainer(callbacks=[term], max_steps=1).fit(dicali.RegressionModule(network), batches)

    with quietly():
        times = fastest(partial(train, 100), partial(train, 10))
    basis = "{:.2f} s, {:.3f} s".format(*times)
    yield Ratio("A hybrid's first step, 100 channels / 10", times[0] / times[1], basis, high=12)


def files() -> Iterator[Ratio]:
    """On simulated daily grids."""

    def grid_of(n_rows: int, n_days: int, seed: int, spacing: float = 1.0) -> xr.DataArray:
        coords = {
            "time": xr.date_range("2001", periods=n_days),
            "lat": spacing * np.arange(n_rows) / 2,
            "lon": spacing * np.arange(20.0),
        }
        shared = np.random.default_rng(0).normal(size=(n_days, n_rows, 20))
        return xr.DataArray(shared + np.random.default_rng(seed).normal(size=shared.shape), coords)

    def paired(n_rows: int) -> Callable[[], object]:
        pair = (grid_of(n_rows, 365, 1), grid_of(n_rows, 365, 2))
        return partial(dicali.XarrayMap.fit, *pair, paired=True)

    def nearest(n_rows: int) -> Callable[[], object]:
        pair = (grid_of(n_rows, 365, 1), grid_of(n_rows, 365, 2, spacing=0.7))
        return partial(dicali.calibrate_xarray, *pair, dim="time", cells="nearest")

    for name, work in (("A paired fit", paired), ('cells="nearest"', nearest)):
        times = fastest(work(150), work(15), repeats=2)
        basis = "{:.2f} s, {:.3f} s".format(*times)
        yield Ratio(f"{name}, 3,000 cells / 300", times[0] / times[1], basis, high=12)

    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{name}.nc" for name in ("model", "reference", "out")]
        for seed, path in enumerate(paths[:2], start=1):
            grid_of(20, 10_950, seed).to_dataset(name="tas").to_netcdf(path)
        words = [
            "calibrate",
            paths[0],
            "--reference",
            paths[1],
            "--output",
            paths[2],
            "--overwrite",
        ]
        words += ["--var", "tas", "--dim", "time", "--by", "time.month"]
        command = partial(subprocess.run, [sys.executable, "-m", "dicali", *words], check=True)

        def check() -> None:
            with xr.open_dataarray(paths[0]) as preds, xr.open_dataarray(paths[1]) as reference:
                settings = FitArguments(options=Options(), by="time.month")
                axes = {"pooled": ["time"], "sampled": ["time"]}
                Check(preds, reference, conversion=(1, 0), settings=settings, **axes).run()

        times = fastest(check, partial(command, capture_output=True), repeats=2)
    basis = "{:.3f} s, {:.2f} s".format(*times)
    yield Ratio("Comparing two files / `dicali calibrate`", times[0] / times[1], basis, high=0.05)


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

    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        run = partial(subprocess.run, [sys.executable, "-c", ours], check=True, env=environment)
        first, later = fastest(run, run, repeats=1)
    basis = f"{first:.2f} s, {later:.2f} s"
    yield Ratio("Seconds that the first run ever spends compiling", first - later, basis, high=10)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    every = {
        f.__name__: f
        for f in (
            step,
            million,
            tuning,
            ten_million,
            grid,
            projection,
            joint,
            command,
            files,
            losses,
            guard,
            callback,
            first_hybrid_step,
            globe,
            weather_model,
            large_epoch,
            streamed_accuracy,
            start_up,
        )
    }
    print("| Work | Result | Target | Met | Basis |\n| --- | --- | --- | --- | --- |")
    for name in sys.argv[1:] or every:
        for work, value, basis, low, high in every[name]():
            goal = f"≥ {low:,}" if low else f"≤ {high}" if high < np.inf else ""
            met = goal and ("yes" if low <= value <= high else "NO")
            shown = f"{value:,.0f}" if value >= 100 else f"{value:.{2 if value >= 0.01 else 5}f}"
            print(
                f"| {work} | {shown} | {goal} | {met} | {basis} |",
                flush=True,
            )
