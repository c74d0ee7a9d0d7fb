"""The toy study of Hou et al. 2025: tuned LightGBM, in Tables 1 and 2 and Figure 2."""

import itertools
import json
import time
from concurrent.futures import Executor
from dataclasses import asdict
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pydantic
from matplotlib.figure import Figure
from scipy.stats import spearmanr
from tqdm.auto import tqdm

from dicali.comparison.methods import METHODS
from dicali.comparison.settings import CalibrationOptions, Distinct, Settings, build
from dicali.comparison.workers import LostWorker, run_all
from dicali.comparison.workspace import Workspace
from dicali.core.calibrate import calibrate
from dicali.core.discrepancy.scores import errors
from dicali.core.knowledge import Knowledge
from dicali.core.map import CalibrationMap
from dicali.core.options import Options
from dicali.report.figures import PALETTE, canvas
from dicali.report.page import Findings, Section
from dicali.report.tables import mean_and_spread
from dicali.report.verdict import verdict
from dicali.testbeds.lds.data import LDSDataModule
from dicali.testbeds.lds.trees import require_trees, tuned_trees
from dicali.training.epoch.densities import COLOURS, Densities

_METHODS = ("raw", "normalized", "ksd", "ksd_auto", "ksd_transport", "quantile_mapping")
_CELL = ["shift", "n_train", "n_test"]


class Published(NamedTuple):
    """The paper's means of 1,000 runs."""

    raw_mse: float = np.nan
    raw_w2sq: float = np.nan
    mse: float = np.nan
    w2sq: float = np.nan


#: By ``_CELL``.
PUBLISHED = {
    (True, 100, 100): Published(2191.3, 1832.3, 1207.2, 292.8),
    (True, 100, 1000): Published(2257.8, 1916.9, 1160.2, 177.6),
    (True, 1000, 100): Published(1035.3, 811.0, 614.2, 259.6),
    (True, 1000, 1000): Published(1070.8, 861.2, 534.3, 158.5),
    (False, 100, 100): Published(82.11, 30.13, 101.54, 33.07),
    (False, 100, 1000): Published(83.83, 26.93, 83.59, 9.64),
    (False, 1000, 100): Published(16.26, 3.50, 42.46, 27.83),
    (False, 1000, 1000): Published(17.08, 2.00, 20.17, 4.34),
}


class PaperStudy(Settings):
    study: Literal["paper"] = "paper"
    #: A file of matrices. None draws them from ``matrix_seed``.
    data: str | None = None
    matrix_seed: pydantic.NonNegativeInt = 0
    sizes: Distinct[pydantic.PositiveInt] = [100, 1000]
    repeats: pydantic.PositiveInt = 200
    first_seed: pydantic.NonNegativeInt = 0
    #: Optuna's trials for each model.
    trials: pydantic.PositiveInt = 15
    options: CalibrationOptions = Options()

    def datamodule(self, seed: int, **cell: Any) -> LDSDataModule:
        return LDSDataModule(matrices=self.data, matrix_seed=self.matrix_seed, seed=seed, **cell)


def run(
    given: dict[str, Any], source: str, *, executor: Executor | None = None, **destination: Any
) -> None:
    """Run each repeat that the folder lacks, and publish the paper's tables and figure."""
    config = build(PaperStudy, given, source)
    require_trees()
    largest = dict.fromkeys(["n_train", "n_test"], max(config.sizes))
    shown = config.datamodule(config.first_seed, **largest)
    workspace = Workspace(
        configuration=config.model_dump(mode="json"),
        depends_on={"the knowledge": json.dumps(shown.knowledge.to_dict())},
        **destination,
    )
    seeds = range(config.first_seed, config.first_seed + config.repeats)
    units = {seed: workspace.reuse(f"seed{seed}") for seed in seeds if workspace.has(f"seed{seed}")}
    jobs = {seed: partial(_repeat, config, seed) for seed in seeds if seed not in units}
    for seed, unit in tqdm(run_all(jobs, executor), "Repeats", len(jobs), disable=None):
        if not isinstance(unit, LostWorker):
            workspace.store(f"seed{seed}", unit)
            units[seed] = unit
    if len(units) < len(seeds):
        raise OSError(
            f"{len(seeds) - len(units)} repeat(s) lost their worker. Run again to resume."
        )
    repeats = [units[seed] for seed in seeds]
    results = pd.DataFrame([row for repeat in repeats for row in repeat["rows"]])
    by_method = results.groupby([*_CELL, "method"], sort=False)[["mse", "w2sq"]]
    means = by_method.mean().unstack(sort=False)
    shifted = _beside_the_paper(means, shift=True)
    unshifted = _beside_the_paper(means, shift=False)
    notes = [
        f"Simulated data: {config.repeats} repeats a cell, {config.trials} Optuna trials a model, "
        "and 2-WD² on 999 quantiles. An arrow goes from raw to calibrated.",
        "ksd is the paper's algorithm. dicali's defaults follow the quantiles instead where that "
        "would reach zero or lose the mean.",
        "The paper's figures are its own, and are comparable only with its matrices"
        + (f" (given here: {config.data})." if config.data else ", which this run did not use."),
    ]
    every = by_method.agg(mean_and_spread).reset_index()
    sections = [
        Section("table1", "Table 1: under a shift", "Means over repeats.", table=shifted),
        Section("table2", "Table 2: with no shift", "A ratio above 1 is a loss.", table=unshifted),
        Section("figure2", "Figure 2", "Under the shift.", _figure(repeats[0], shown, results)),
        Section("methods", "Every method", "Mean ± standard deviation.", table=every),
    ]
    summary = pd.concat([shifted, unshifted])
    maps = {"ksd": CalibrationMap.from_dict(repeats[0]["map"])}
    title = "The toy study of Hou et al. 2025, on simulated data"
    cell = results[results["shift"] & (results[[*largest]] == max(config.sizes)).all(axis=1)]
    answer = verdict(cell, prefix=f"Under the shift, with {max(config.sizes):,} values a side")
    workspace.publish(
        Findings(
            title=title,
            notes=notes,
            results=results,
            summary=summary,
            sections=sections,
            maps=maps,
            answer=answer,
        )
    )


def _methods(knowledge: Knowledge) -> dict[str, tuple[Any, Knowledge]]:
    """Each method's options and reference distribution.

    The target is never negative, so dicali's defaults would often follow the quantiles in place
    of the paper's algorithm. Bounds that count as the user's turn that rule off.
    """
    clipping = knowledge.within(knowledge.bounds)
    methods = {name: (METHODS[name].options, clipping) for name in _METHODS}
    return methods | {"defaults": (METHODS["ksd"].options, knowledge)}


def _repeat(config: PaperStudy, seed: int) -> dict[str, Any]:
    """One seed's rows, for every size, with and without the shift."""
    unit: dict[str, Any] = {"rows": []}
    for n_train in sorted(config.sizes):
        start = time.perf_counter()
        model = tuned_trees(config.datamodule(seed, n_train=n_train).splits, config.trials, seed)
        training_seconds = time.perf_counter() - start
        for shift, n_test in itertools.product((True, False), sorted(config.sizes)):
            data = config.datamodule(seed, n_train=n_train, n_test=n_test, shift=shift)
            inputs, target = (tensor.numpy() for tensor in data.splits["test"].tensors)
            raw = model.predict(inputs, num_threads=1)
            knowledge = data.knowledge
            cell = dict(zip(_CELL, (shift, n_train, n_test), strict=True))
            setting = ",".join(f"{key}={value}" for key, value in cell.items())
            rank = spearmanr(raw, target).statistic if np.ptp(raw) else 0.0
            for name, (options, reference) in _methods(knowledge).items():
                start = time.perf_counter()
                preds = raw
                if options is not None:
                    result = calibrate(raw, reference, **asdict(config.options) | options)
                    preds = result.values
                seconds = training_seconds + time.perf_counter() - start
                row = {"method": name, "seed": seed, "setting": setting}
                row |= errors(preds, target, n_quantiles=999) | {"seconds": seconds}
                unit["rows"].append(row | cell | {"rank_correlation": rank})
                if name == "ksd" and shift and seed == config.first_seed:  # the largest stays
                    unit |= {"raw": raw, "calibrated": preds, "target": target}
                    unit["map"] = result.map.to_dict()
    return unit


def _beside_the_paper(means: pd.DataFrame, shift: bool) -> pd.DataFrame:
    """Our means beside the published ones, for one of the paper's two tables."""
    rows = []
    for cell, ours in means.iterrows():
        is_shifted, _, _ = cell
        if is_shifted != shift:
            continue
        mse = ours["mse"]
        w2sq = ours["w2sq"]
        paper = PUBLISHED.get(cell, Published())
        rows.append(
            dict(zip(_CELL, cell, strict=True))
            | {
                "MSE": f"{mse['raw']:.4g} → {mse['ksd']:.4g}",
                "ratio": mse["ksd"] / mse["raw"],
                "paper's MSE": f"{paper.raw_mse:.4g} → {paper.mse:.4g}",
                "paper's ratio": paper.mse / paper.raw_mse,
                "2-WD²": f"{w2sq['raw']:.4g} → {w2sq['ksd']:.4g}",
                "paper's 2-WD²": f"{paper.raw_w2sq:.4g} → {paper.w2sq:.4g}",
                "ratio, auto": mse["ksd_auto"] / mse["raw"],
            }
        )
    return pd.DataFrame(rows)


def _figure(example: dict[str, Any], data: LDSDataModule, results: pd.DataFrame) -> Figure:
    """The paper's Figure 2."""
    figure, (bias, densities, runs) = canvas(1, 3, size=(11, 3.8))
    bias.scatter(example["target"], example["raw"], s=5, alpha=0.4, color=COLOURS["raw"])
    bias.axline((0, 0), slope=1, color="black", linewidth=0.8)
    bias.set(title="(A) Biased predictions", xlabel="truth", ylabel="raw prediction")
    samples = {name: example[name] for name in ("raw", "calibrated", "target")}
    Densities.of(samples, [(data.knowledge, 1)]).draw(densities)
    densities.set(title="(B) Distributions", xlabel="value")
    densities.legend(frameon=False, fontsize=8)

    shown = results[results["shift"] & (results.n_test == data.n_test)]
    for colour, (size, rows) in zip(
        PALETTE[1::-1] + PALETTE[2:], shown.groupby("n_train"), strict=False
    ):
        for method, fill in (("raw", "none"), ("ksd", colour)):
            points = rows[rows.method == method]
            style = {"s": 10, "facecolors": fill, "edgecolors": colour, "linewidths": 0.6}
            runs.scatter(points.mse, points.rank_correlation, label=f"{method}, {size}", **style)
    calibrated = shown[shown.method == "ksd"]
    if calibrated.rank_correlation.nunique() > 1:
        line = np.polynomial.Polynomial.fit(calibrated.rank_correlation, calibrated.mse, 1)
        runs.plot(*line.linspace(2)[::-1], color="black", linewidth=1)
    runs.set(title="(C) Each run, by training size", xlabel="MSE", ylabel="rank correlation")
    runs.legend(frameon=False, fontsize=8)
    return figure
