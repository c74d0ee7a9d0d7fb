"""From the turbulence study's runs to its tables and figures.

In ``results.csv`` each member is scored alone. ``seed`` is the member, ``mse`` is the spectra's
relative squared error, and ``w2sq`` is that of q in units of its variance. ``maps/`` has what
``normalized`` and ``ksd`` make of all of ``low_res``'s q, with the level as the group. Online they
are fitted again to each state. Bands are no map of single values, and have none.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import stats

from dicali.core.discrepancy.differentiable import squared_wasserstein
from dicali.core.map import CalibrationMap
from dicali.fields.calibrator import FieldCalibrator
from dicali.report.figures import canvas, error_plane, line_of, weight_sweep
from dicali.report.page import Findings, Section
from dicali.report.verdict import winner
from dicali.testbeds.qg import spectra
from dicali.testbeds.qg.config import QGStudy
from dicali.testbeds.qg.data import QGDataModule
from dicali.testbeds.qg.driver import SPECTRA
from dicali.testbeds.qg.physics import Grid
from dicali.training.epoch.densities import COLOURS, Densities

CEILING = "high_res"


@dataclass
class Ensemble:
    """The members of one method, at one hybrid weight if it has one."""

    method: str
    weight: float | None
    runs: list[xr.Dataset]

    @property
    def setting(self) -> str:
        return "" if self.weight is None else f"weight={self.weight:g}"


@dataclass
class QGResults:
    """A study's runs. In ``data``, the first gave the knowledge and the rest are references."""

    config: QGStudy
    data: QGDataModule
    ceiling: QGDataModule
    ensembles: list[Ensemble]
    calibrators: dict[str, FieldCalibrator]

    @cached_property
    def yardstick(self) -> spectra.Yardstick:
        return spectra.Yardstick.of(self.data.runs[1:], Grid(self.config.coarse_nx))

    @cached_property
    def reference(self) -> NDArray:
        """The references' coarsened q."""
        return np.concatenate([self.data.snapshots(i) for i in range(1, len(self.data.runs))])

    @cached_property
    def everything(self) -> list[Ensemble]:
        """The ensembles and the ceiling, whose q is coarsened as the references' is."""
        runs = [
            run.drop_vars("q").assign(q=(run.q.dims, self.ceiling.snapshots(i)))
            for i, run in enumerate(self.ceiling.runs)
        ]
        return [*self.ensembles, Ensemble(CEILING, None, runs)]

    @cached_property
    def low_res(self) -> list[xr.Dataset]:
        return next(ensemble.runs for ensemble in self.ensembles if ensemble.method == "low_res")

    @cached_property
    def results(self) -> pd.DataFrame:
        """A row for each member, scored on its own."""
        rows = []
        for ensemble in self.everything:
            for seed, run in enumerate(ensemble.runs):
                labels = {"method": ensemble.method, "seed": seed, "setting": ensemble.setting}
                rows.append(labels | {"weight": ensemble.weight} | self._scores(run))
        return pd.DataFrame(rows).astype({"weight": float})

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each of ``everything``, scored on its members' mean spectra."""
        rows = []
        averaged = ["w2sq", "seconds", "calibration_seconds"]
        by_ensemble = self.results.groupby(["method", "setting"])[averaged]
        for ensemble in self.everything:
            scores = self.yardstick.improvement(ensemble.runs, self.low_res)
            members = by_ensemble.get_group((ensemble.method, ensemble.setting))
            w2sq, seconds, calibrating = members.mean(skipna=False)
            cost = 100 * calibrating / (seconds - calibrating) if calibrating else 0.0
            row = {
                "method": ensemble.method,
                "setting": ensemble.setting,
                **dict(zip(SPECTRA, scores, strict=True)),
                "mean": scores.mean(),
                "±": self.yardstick.standard_error(ensemble.runs, self.low_res),
                "w2sq": w2sq,
                "seconds": seconds,
                "cost, %": cost,
            }
            rows.append(row)
        return pd.DataFrame(rows)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Each method's row of the highest score."""
        score = self.table["mean"].fillna(-np.inf)
        return self.table.loc[score.groupby(self.table.method, sort=False).idxmax()]

    @property
    def headline(self) -> dict[str, list[xr.Dataset]]:
        return {self.everything[i].method: self.everything[i].runs for i in self.summary.index}

    def findings(self, offline: pd.DataFrame, trainings: list[dict[str, Any]]) -> Findings:
        """The study's report."""
        config = self.config
        results = self.results
        settings = dict(zip(self.summary.method, self.summary.setting, strict=True))
        shown = results[results.setting == results.method.map(settings)]
        distribution = winner(shown[shown.method != CEILING], "w2sq", "low_res")
        sentences = [best_score(self.summary, config.members), distribution]
        return Findings(
            title=f"Simulated {config.regime} turbulence, {config.nx}² to {config.coarse_nx}²",
            notes=self._notes(trained=bool(trainings)),
            results=results,
            summary=self.summary,
            sections=self._sections(offline, pd.DataFrame(trainings)),
            maps=self._maps(),
            headline=settings,
            answer=[sentence for sentence in sentences if sentence],
        )

    def _scores(self, run: xr.Dataset) -> dict[str, Any]:
        improvement = self.yardstick.improvement([run], self.low_res)
        return {
            "mse": self.yardstick.relative_error(run),
            "w2sq": self._w2sq(run),
            "seconds": run.seconds,
            "calibration_seconds": run.calibration_seconds,
            **dict(zip(SPECTRA, improvement, strict=True)),
        }

    def _w2sq(self, run: xr.Dataset) -> float:
        """Of q against the references', in units of each level's variance."""
        if "blew_up" in run.attrs:
            return np.nan
        levels = zip(_states([run]).swapaxes(0, 1), self.reference.swapaxes(0, 1), strict=True)
        return float(np.mean([squared_wasserstein(q, true) / true.var() for q, true in levels]))

    def _notes(self, trained: bool) -> list[str]:
        """What the scores mean, and which runs blew up."""
        config = self.config
        notes = [
            f"Simulated data. The scores are the improvement over low_res of the mean spectra of "
            f"{config.members} member(s), against {config.references} high-resolution run(s): 1 is "
            "perfect. ± is the standard error of their mean, by the jackknife over members. "
            "Cost is the time that calibrating adds.",
            f"{CEILING} is the ceiling: as many high-resolution runs, none of them a reference. "
            "An _output method calibrates what low_res puts out, and feeds nothing back. "
            "Snapshots are taken half-way between calibrations.",
        ]
        if self.results.weight.notna().any():
            notes.append(
                "Each hybrid is shown at the weight with the highest score, which flatters it."
            )
        if trained:
            notes.append(
                "Each network was trained once, and ± leaves out that chance. Try others with "
                "--set network.seed=1."
            )
        if config.band.operator not in (None, config.operator):
            notes.append(
                f"Bands take their knowledge through the {config.band.operator} filter and the "
                f"others through {config.operator}, so the two are not like for like."
            )
        return notes + [
            f"{ensemble.method} {ensemble.setting}".strip() + f", member {seed}: {run.blew_up}"
            for ensemble in self.ensembles
            for seed, run in enumerate(ensemble.runs)
            if "blew_up" in run.attrs
        ]

    def _sections(self, offline: pd.DataFrame, trainings: pd.DataFrame) -> list[Section]:
        """The report's figures and tables."""
        config = self.config
        methods = self.headline
        last = {method: runs[0].q.values[-1] for method, runs in methods.items()}
        sections = [
            Section(
                "spectra",
                "Spectra",
                "Means over members.",
                spectra.spectra_figure(self.yardstick, methods),
            ),
            Section("densities", "Densities of q", "All members together.", self._densities()),
            Section(
                "plane",
                "Error and distribution",
                "Here MSE is that of the spectra and 2-WD² that of q, each relative to the "
                "reference. A line joins a hybrid's weights.",
                error_plane(self.results),
            ),
            Section(
                "improvement",
                "Pairwise improvement",
                "Each row over each column.",
                *spectra.improvement_matrices(self.yardstick, methods),
            ),
            Section(
                "snapshots",
                "Snapshots",
                "The upper layer, at the end.",
                spectra.snapshots_figure({"reference, coarsened": self.reference[-1]} | last),
            ),
            Section(
                "offline", "Offline", f"q after {config.snapshot_hours:,} hours.", table=offline
            ),
        ]
        if self.results.weight.notna().any():
            text = "The hybrid's term is on the distribution of the subgrid target, not of q."
            figure = weight_sweep(self.results, "fcnn", "fcnn_ksd")
            hybrids = self.table[self.table.setting != ""]
            sections.append(Section("sweep", "The hybrid weight", text, figure, hybrids))
        if not trainings.empty:
            text = (
                f"Each has {config.network.width:g} times the paper's width, and is evaluated "
                f"every {config.network.every} step(s). MSE is a share of the target's variance."
            )
            sections.append(Section("networks", "The networks", text, table=trainings))
        return sections

    def _densities(self) -> Figure:
        """The density of q in each layer, and each method's difference from the reference."""
        figure, axes = canvas(2, 2, size=(9, 7), sharex="col")
        states = {method: _states(runs) for method, runs in self.headline.items()}
        states = {"reference": self.reference} | states
        for level, (above, below) in enumerate(zip(axes[:2], axes[2:], strict=True)):
            densities = Densities.of({name: q[:, level].ravel() for name, q in states.items()})
            centres = (densities.edges[1:] + densities.edges[:-1]) / 2
            heights = dict(densities.heights)
            known = heights.pop("reference")
            above.fill_between(centres, known, color=COLOURS["knowledge"], label="reference")
            for name, height in heights.items():
                above.plot(centres, height, **line_of(name))
                below.plot(centres, 100 * (height - known) / known.max(), **line_of(name))
            above.set(title=f"level {level + 1}", ylim=(0, None), yticks=[])
            below.set(xlabel="q (1/s)", ylabel="difference, % of the peak")
        handles = axes[0].get_legend_handles_labels()
        figure.legend(*handles, frameon=False, ncols=5, loc="outside lower center")
        return figure

    def _maps(self) -> dict[str, CalibrationMap]:
        """What each pointwise calibrator makes of the plain coarse model's q."""
        states = _states(self.low_res)
        if not len(states):
            return {}
        names = {"normalized", "ksd"} & set(self.config.methods)
        return {name: self.calibrators[name].map_of(states) for name in sorted(names)}


def best_score(summary: pd.DataFrame, members: int) -> str:
    """A sentence on the method of the highest score, or nothing if there is no rival."""
    rows = summary.set_index("method")
    ranked = rows.drop(CEILING)["mean"].dropna().sort_values(ascending=False, kind="stable")
    if len(ranked) < 2:
        return ""
    best, second = ranked.index[:2]
    lead = ranked[best] - ranked[second]
    text = (
        f"{best} has the best spectra, with a score of {ranked[best]:.2f} where the ceiling is "
        f"{rows['mean'][CEILING]:.2f}; its lead over {second}, {lead:.2f}, "
    )
    margin = stats.t.ppf(0.975, members - 1) * np.hypot(rows["±"][best], rows["±"][second])
    if np.isnan(margin):
        return text + "is from one member, and may be chance."
    relation = "exceeds" if lead > margin else "is within"
    return text + f"{relation} the 95% margin of chance over members, {margin:.2f}."


def _states(runs: list[xr.Dataset]) -> NDArray:
    """The snapshots without each run's first, which is the knowledge run's own."""
    return np.concatenate([run.q.values[1:] for run in runs], dtype=np.float64)
