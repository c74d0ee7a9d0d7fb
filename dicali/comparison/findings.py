"""From a comparison's rows to its tables and figures."""

import warnings
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dicali.comparison.methods import Protocol
from dicali.comparison.posthoc import LEVELS
from dicali.comparison.task import Task
from dicali.comparison.variable import Variable
from dicali.core.inputs.groups import split
from dicali.core.map import CalibrationMap
from dicali.report import figures
from dicali.report.page import Findings, Section
from dicali.report.tables import summarise
from dicali.report.tradeoff import frontier
from dicali.report.verdict import verdict
from dicali.support.warning import CalibrationWarning
from dicali.training.epoch.densities import Densities, knowledge_by_size

_SCORES = ["mse", "w2sq", "w2sq_by_group", "seconds"]
_RECORDS = ["preds", "map", "traces", "forecasts", "curves"]
#: The methods that the pictures of "before and after" show, under these names.
_STAGES = {"raw": "raw", "normalized": "normalized", "ksd": "calibrated"}
_CHOSEN = (
    "Each hybrid is shown at the weight with the lowest MSE + 2-WD² on the validation set, over "
    "all seeds and variables."
)
_FLATTERED = (
    "With no validation set, each hybrid is shown at the weight with the lowest test MSE, which "
    "flatters it: the post-hoc methods had no such choice."
)
_BOUND = (
    "Each at the weight with the lowest test MSE. No user could choose so: this is only a bound."
)


def _best(results: pd.DataFrame, score: str) -> dict[str, str]:
    """Each method's setting of lowest mean score."""
    means = results.fillna({score: np.inf}).groupby(["method", "setting"], sort=False)[score].mean()
    return {method: means[method].idxmin() for method in results.method.unique()}


@dataclass
class Outcome:
    """The rows of ``run_trials``, and the task of the first seed."""

    rows: list[dict[str, Any]]
    task: Task
    protocol: Protocol
    #: The one channel that this is the outcome for, if there are channels.
    channel: str | None = None

    @cached_property
    def all_results(self) -> pd.DataFrame:
        """Of all channels. With a validation set, ``chosen`` marks each hybrid's weight there."""
        table = pd.DataFrame(self.rows).drop(columns=_RECORDS, errors="ignore")
        if "validation" in table:
            table["chosen"] = table.setting == table.method.map(_best(table, "validation"))
        return table.astype({"weight": float})

    @cached_property
    def results(self) -> pd.DataFrame:
        table = self.all_results
        return table if self.channel is None else table[table.channel == self.channel]

    @property
    def variable(self) -> Variable:
        return self.task.variables[self.channel]

    @cached_property
    def headline(self) -> dict[str, dict[str, Any]]:
        """Each method's first-seed row, at the setting that validation chose, or else the test."""
        validated = "validation" in self.results
        best = _best(self.all_results, "validation") if validated else _best(self.results, "mse")
        return {
            row["method"]: row
            for row in self._own_rows
            if row["preds"] is not None
            and row["setting"] == best[row["method"]]
            and np.isfinite(row["mse"])
        }

    @property
    def _own_rows(self) -> list[dict[str, Any]]:
        return [row for row in self.rows if row.get("channel") == self.channel]

    @property
    def stages(self) -> dict[str, NDArray]:
        shown = {stage: name for name, stage in _STAGES.items() if name in self.headline}
        return {stage: self.headline[name]["preds"] for stage, name in shown.items()}

    def densities(self, where: Any = ...) -> Densities:
        test = self.variable.test
        target = test.target[where]
        members = split(target, None if test.groups is None else test.groups[where])
        known = knowledge_by_size(self.variable.knowledge, target, members)
        samples = {stage: preds[where] for stage, preds in self.stages.items()}
        return Densities.of(samples | {"target": target}, known)

    def findings(self, title: str, notes: list[str], prefix: str = "") -> Findings:
        results = self.results
        scores = [score for score in _SCORES if score in results]
        everything = summarise(results, ["method", "setting"], scores)
        settings = {method: row["setting"] for method, row in self.headline.items()}
        summary = everything[everything.setting == everything.method.map(settings)]
        seeds = len(self.protocol.seeds)
        notes = [
            *notes,
            (f"Mean ± standard deviation over {seeds} seeds. " if seeds > 1 else "One seed. ")
            + "Seconds cover training, prediction and calibration.",
        ]
        text = "Lower left is better. A line joins a hybrid's weights."
        sections = [Section("plane", "Error and distribution", text, figures.error_plane(results))]
        if results.weight.notna().any():
            notes.append(_CHOSEN if "validation" in results else _FLATTERED)
            if "validation" in results:
                bound = results.weight.notna() & (
                    results.setting == results.method.map(_best(results, "mse"))
                )
                table = summarise(results[bound], ["method", "setting"], scores)
                sections.append(Section("bound", "The hybrids in hindsight", _BOUND, table=table))
            text = "Means over seeds, for every weight that was tried."
            sweep = figures.weight_sweep(results)
            sections.append(Section("sweep", "The hybrid weight", text, sweep, everything))
        if results.mse.isna().any():
            notes.append(
                f"{results.mse.isna().sum()} run(s) diverged or failed, and have no score."
            )
        maps = {
            m: CalibrationMap.from_dict(r["map"]) for m, r in self.headline.items() if "map" in r
        }
        sections += self._forecasts() + self._first_seed()
        answer = verdict(results[results.setting == results.method.map(settings)], prefix=prefix)
        curves = [
            {
                "method": row["method"],
                "run": f"{row['setting']}/seed={row['seed']}",
                "epochs": row["curves"],
            }
            for row in self._own_rows
            if row.get("curves")
        ]
        return Findings(title, notes, results, summary, sections, maps, settings, answer, curves)

    def _forecasts(self) -> list[Section]:
        by_seed = {row["seed"]: row["forecasts"] for row in self._own_rows if "forecasts" in row}
        scores = pd.DataFrame(
            {"method": name, **each} for found in by_seed.values() for name, each in found.items()
        )
        if scores.empty:
            return []
        curves = {
            name: np.mean([*rows.coverage], axis=0) for name, rows in scores.groupby("method")
        }
        scores["90% coverage"] = [each[LEVELS.index(0.9)] for each in scores.coverage]
        text = (
            "The forecast, beside the raw prediction plus the quantiles of its validation "
            "residuals. A lower CRPS is better. Below the diagonal, intervals are too narrow. A "
            "point mass, such as dry days, lifts a right forecast above it."
        )
        table = summarise(scores, ["method"], ["crps", "90% coverage"])
        return [Section("forecast", "The forecast", text, figures.coverage(LEVELS, curves), table)]

    def _first_seed(self) -> list[Section]:
        test, stages, sections = self.variable.test, self.stages, []
        if stages:
            text = "For the first seed, with all groups together."
            flat = {stage: preds.ravel() for stage, preds in stages.items()}
            scatter = figures.against_truth(test.target.ravel(), flat)
            sections += [
                Section("densities", "Before and after", text, self.densities().figure()),
                Section("truth", "Predictions against truth", text, scatter),
            ]
        if "ksd" in self.headline:
            text = "One line for each group. A dot marks the step that was kept."
            history = figures.descent_history(self.headline["ksd"]["traces"])
            sections.append(Section("descent", "The descent", text, history))
        if "raw" in stages and test.weights is None:
            options = asdict(self.protocol.options)
            # Its many calibrations would only repeat the warnings of the methods themselves.
            with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
                found = frontier(
                    stages["raw"],
                    test.target,
                    self.variable.knowledge,
                    groups=test.groups,
                    **options,
                )
            text = (
                "The first seed's scores, by group, as each option varies. The floor is the "
                "isotonic regression on the test labels: no monotone map has a lower MSE."
            )
            sections.append(Section("frontier", "The frontier", text, found.figure(), found.table))
        return sections
