"""From a comparison's trials to its results, tables, figures and files."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from types import EllipsisType

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dicali.comparison.advice import lines_to_use
from dicali.comparison.answer import Answer
from dicali.comparison.choices import CALIBRATION_MARGIN, HYBRID_MARGIN, Candidate, Choices
from dicali.comparison.intervals import LEVEL, N_STRETCHES
from dicali.comparison.methods import METHODS, Protocol, Regime
from dicali.comparison.posthoc import LEVELS, Corrected, PostHoc
from dicali.comparison.task import Task
from dicali.comparison.training import Plan
from dicali.comparison.trials import PRIVATE_COLUMNS, Row, Trials
from dicali.comparison.variable import Variable, variables_of
from dicali.core.inputs.groups import split
from dicali.core.map import CalibrationMap
from dicali.report import figures
from dicali.report.page import Findings, Section, file_name, titled
from dicali.report.tables import summarise
from dicali.report.tradeoff import frontier
from dicali.support.warning import collecting_warnings
from dicali.training.epoch.densities import Densities, knowledge_by_size

_SCORES = ["mse", "w2sq", "w2sq_by_group", "seconds"]
#: The methods that the pictures of "before and after" show, under these names.
_STAGES = {"raw": "raw", "normalized": "normalized", "ksd": "calibrated"}
_SPLIT_WORDS = {"val": "the validation MSE plus ", "train": "the training MSE plus ", None: ""}


@dataclass
class Comparison:
    """The finished trials of one task, and the choices that follow from them."""

    trials: Trials
    plan: Plan
    protocol: Protocol

    @property
    def task(self) -> Task:
        """That of the first seed."""
        return self.trials.task_for(self.protocol.seeds[0])

    @cached_property
    def choices(self) -> Choices:
        return Choices.of(self.trials.rows, self.protocol)

    @cached_property
    def answer(self) -> Answer:
        return Answer(self.trials.rows, self.choices, self.protocol)

    @cached_property
    def results(self) -> pd.DataFrame:
        """What ``compare`` returns."""
        table = pd.DataFrame(
            row for row in self.trials.rows if row["method"] in self.protocol.methods
        )
        table = table.astype({"weight": float})
        is_hybrid = table.weight.notna()
        if is_hybrid.any():
            if self.plan.labelled_split == "val":
                table["validation"] = table.get("validated", pd.Series()).where(is_hybrid)
            weights = {method: chosen.weight for method, chosen in self.choices.by_method.items()}
            table["chosen"] = ~is_hybrid | (table.weight == table.method.map(weights))
        table = table.drop(columns=PRIVATE_COLUMNS, errors="ignore")
        recommended = self.choices.recommended
        table.attrs["recommended"] = recommended and recommended.method
        return table

    def first_screen(self, title: str, notes: Sequence[str] = ()) -> Findings:
        """The answer, its five rows and its notes, with no figure drawn and no model read."""
        return Findings(
            title=title,
            notes=[
                *notes,
                *self.plan.warnings,
                *self.answer.caveats,
                *self._notes_on_the_intervals(),
                *self.trials.notes,
            ],
            results=self.results,
            summary=self.answer.table,
            answer=self.answer.sentences,
            changes={"": self.answer.changes},
            method=self._method(),
            warnings=self.trials.warnings,
            headline={
                method: chosen.regime.setting for method, chosen in self.choices.by_method.items()
            },
        )

    def findings(
        self, title: str, notes: Sequence[str] = (), *, folder: Path, label: str = ""
    ) -> Findings:
        """The report. ``label`` keeps its files apart from another comparison's in ``folder``."""
        findings = self.first_screen(title, notes)
        channels = [ChannelView(self, channel) for channel in self.task.knowledge]
        findings.curves = [
            {
                "method": row["method"],
                "run": f"{row['setting']}/seed={row['seed']}",
                "epochs": row["curves"],
            }
            for row in channels[0].rows
            if row.get("curves")
        ]
        for chosen in self.choices.by_method.values():
            self._keep_checkpoint(chosen, findings, label)
        if self.choices.recommended is not None:
            chosen = self.choices.recommended
            path = folder / self._keep_checkpoint(chosen, findings, label)
            findings.code = lines_to_use(
                chosen,
                self.task,
                self.plan,
                self.protocol,
                checkpoint=path,
                seed=self.shown_seed(chosen),
            )
        for view in channels:
            view.add_to(findings, label)
        return findings

    def shown_seed(self, chosen: Candidate) -> int:
        """The first seed with which a method has a model."""
        rows = [row for row in self.trials.rows if (row["method"], row["weight"]) == chosen]
        failed = {row["seed"] for row in rows if row["failure"]}
        scored = [row["seed"] for row in rows if not row["failure"]]
        return next((seed for seed in scored if seed not in failed), scored[0])

    def _keep_checkpoint(self, chosen: Candidate, findings: Findings, label: str) -> str:
        """Add a chosen model to the files, under a name that says which it is."""
        regime = chosen.regime
        seed = self.shown_seed(chosen)
        name = f"chosen/{file_name(regime.method, regime.setting, f'seed={seed}', label)}.ckpt"

        def save(path: Path) -> None:
            path.write_bytes(self.trials.model_of(regime, seed).checkpoint)

        findings.files[name] = save
        return name

    def _notes_on_the_intervals(self) -> list[str]:
        """What the intervals could not allow for."""
        notes = []
        if len(self.protocol.seeds) == 1:
            notes.append(
                "With one seed, the intervals leave out the chance of training. Use three."
            )
        if self.task.data.test_is_shuffled:
            notes.append(
                "The test loader shuffles, so the intervals cannot allow for dependence in time, "
                "and may be too narrow. Give it shuffle=False."
            )
        return notes

    def _method(self) -> list[str]:
        """How the first screen was arrived at."""
        labelled = _SPLIT_WORDS[self.plan.labelled_split]
        gap = "the 2-WD² from the test predictions to the reference"
        rule = labelled + gap
        if self.protocol.choose_by == "validation":
            rule = "MSE + 2-WD² on the validation set"
        over = ", as a mean over the channels" if len(self.task.knowledge) > 1 else ""
        return [
            "The error is the mean squared error (MSE) plus the mean squared gap between the "
            f"quantiles of the predictions and of the labels (2-WD²). A change is a share of raw's "
            f"error{over}.",
            f"Each {LEVEL:.0%} interval is paired by seed, of which there are "
            f"{len(self.protocol.seeds)}. It also allows for the test set's size and its "
            f"dependence in time, by leaving out each of {N_STRETCHES} consecutive stretches.",
            f"No choice used a test label. The hybrid and its weight are chosen by {rule}. "
            f"A method's expected error is {labelled}twice {gap}. Calibration is recommended if it "
            f"lowers that by {CALIBRATION_MARGIN:.0%} of raw's, and a hybrid if it lowers it by "
            f"{HYBRID_MARGIN:.0%} more.",
            "A cost is that of one seed: training, prediction and calibration. A hybrid's counts "
            "every training that it was chosen from.",
        ]


@dataclass
class ChannelView:
    """One channel of a comparison. Its pictures show each method's first seed that has a model."""

    comparison: Comparison
    channel: str | None = None
    _by_model: dict[tuple[Regime, int], PostHoc] = field(default_factory=dict, init=False)

    @cached_property
    def rows(self) -> list[Row]:
        return [row for row in self.comparison.trials.rows if row.get("channel") == self.channel]

    @cached_property
    def results(self) -> pd.DataFrame:
        results = self.comparison.results
        return results if self.channel is None else results[results.channel == self.channel]

    @cached_property
    def corrected(self) -> dict[str, Corrected]:
        """Each method's test predictions at its chosen weight, worked out again from its model."""
        scored = {
            (row["method"], row["weight"], row["seed"]) for row in self.rows if "left_out" in row
        }
        with collecting_warnings():  # the trials have given them already
            return {
                method: METHODS[method].correct(self._post_hoc_of(method))
                for method, chosen in self._candidates.items()
                if (*chosen, self.comparison.shown_seed(chosen)) in scored
            }

    @cached_property
    def stages(self) -> dict[str, NDArray]:
        return {
            stage: self.corrected[method].preds
            for method, stage in _STAGES.items()
            if method in self.corrected
        }

    def densities(self, where: NDArray | EllipsisType = ...) -> Densities:
        variable = self._variable
        target = variable.test.target[where]
        groups = None if variable.test.groups is None else variable.test.groups[where]
        known = knowledge_by_size(variable.knowledge, target, split(target, groups))
        samples = {stage: preds[where] for stage, preds in self.stages.items()}
        return Densities.of(samples | {"target": target}, known)

    def add_to(self, findings: Findings, label: str) -> None:
        """Add this channel's sections, maps and tuning."""
        sections = [*self._scores(), *self._forecasts(), *self._pictures()]
        findings.sections += [titled(section, self.channel) for section in sections]
        for method, corrected in self.corrected.items():
            if corrected.map is not None:
                findings.maps[file_name(method, self.channel)] = self._for_callback(method)
            if corrected.tuning is not None:
                name = f"chosen/{file_name('tuning', self.channel, label)}.json"
                findings.files[name] = corrected.tuning.save

    @cached_property
    def _candidates(self) -> dict[str, Candidate]:
        """One of the five rows comes before the same method at another weight."""
        choices = self.comparison.choices
        return choices.by_method | {chosen.method: chosen for chosen in choices.rows}

    def _post_hoc_of(self, method: str) -> PostHoc:
        """The corrections of the model that stands for a method, which is read only once."""
        comparison = self.comparison
        regime = self._candidates[method].regime
        seed = comparison.shown_seed(self._candidates[method])
        if (regime, seed) not in self._by_model:
            recordings = comparison.trials.model_of(regime, seed).recordings
            variables = variables_of(recordings, comparison.trials.task_for(seed).knowledge)
            protocol = comparison.protocol
            post_hoc = PostHoc(variables[self.channel], protocol.options, protocol.trust, seed)
            self._by_model[regime, seed] = post_hoc
        return self._by_model[regime, seed]

    @property
    def _variable(self) -> Variable:
        """That of the model which the pictures of before and after show."""
        method = next(name for name in (*_STAGES, *self.corrected) if name in self.corrected)
        return self._post_hoc_of(method).variable

    def _for_callback(self, method: str) -> CalibrationMap:
        fitted = self.corrected[method].map
        leads = self._post_hoc_of(method).variable.leads
        assert fitted is not None
        return fitted if leads is None else leads.map_by_lead(fitted)

    def _scores(self) -> list[Section]:
        """The full table, and the pictures of the scores and of the hybrids' weights."""
        comparison = self.comparison
        results = self.results
        scores = [score for score in _SCORES if score in results]
        sections = []
        if self.channel is not None and comparison.choices.rows:
            table = Answer(self.rows, comparison.choices, comparison.protocol).table
            text = "The same choices, on this channel alone."
            sections.append(Section("answer", "The answer", text, table=table.drop(columns="cost")))
        chosen = results[results.chosen] if "chosen" in results else results
        text = "Mean ± standard deviation over seeds. Each hybrid is at its chosen weight."
        table = summarise(chosen, ["method", "setting"], scores)
        sections.append(Section("methods", "Every method", text, table=table))
        if results.mse.isna().all():
            return sections
        text = "Lower left is better. A line joins a hybrid's weights."
        plane = figures.error_plane(results)
        sections.append(Section("plane", "Error and distribution", text, plane))
        hybrids = results.dropna(subset=["weight", "mse"])
        if hybrids.empty:
            return sections
        text = "Means over seeds, for every weight that was tried."
        table = summarise(results, ["method", "setting"], scores)
        sections.append(
            Section("sweep", "The hybrid weight", text, figures.weight_sweep(results), table)
        )
        means = hybrids.groupby(["method", "setting"], sort=False).mse.transform("mean")
        in_hindsight = hybrids[means == means.groupby(hybrids.method).transform("min")]
        text = "Each at the weight with the lowest test MSE, which no user could know."
        table = summarise(in_hindsight, ["method", "setting"], scores)
        return [*sections, Section("bound", "The hybrids in hindsight", text, table=table)]

    def _forecasts(self) -> list[Section]:
        """The forecast's CRPS and coverage, if a forecast was scored."""
        by_seed = {row["seed"]: row["forecasts"] for row in self.rows if "forecasts" in row}
        scores = pd.DataFrame(
            {"method": name, **scores}
            for forecasts in by_seed.values()
            for name, scores in forecasts.items()
        )
        if scores.empty:
            return []
        curves = {
            name: np.mean([*rows.coverage], axis=0) for name, rows in scores.groupby("method")
        }
        scores["90% coverage"] = [shares[LEVELS.index(0.9)] for shares in scores.coverage]
        text = (
            "The forecast, beside the raw prediction plus the quantiles of its validation "
            "residuals. A lower CRPS is better. Below the diagonal, intervals are too narrow. A "
            "point mass, such as dry days, lifts a right forecast above it."
        )
        table = summarise(scores, ["method"], ["crps", "90% coverage"])
        return [Section("forecast", "The forecast", text, figures.coverage(LEVELS, curves), table)]

    def _pictures(self) -> list[Section]:
        """The pictures of one seed's predictions before and after calibration."""
        if not self.stages:
            return []
        test = self._variable.test
        text = "For one seed, with all groups together."
        scatter = figures.against_truth(test.target, self.stages)
        sections = [
            Section("densities", "Before and after", text, self.densities().figure()),
            Section("truth", "Predictions against truth", text, scatter),
        ]
        if "ksd" in self.corrected:
            text = "One line for each group. A dot marks the step that was kept."
            history = figures.descent_history(self.corrected["ksd"].traces)
            sections.append(Section("descent", "The descent", text, history))
        if "raw" in self.stages and test.weights is None:
            with collecting_warnings():  # its many calibrations would repeat the methods' own
                trade_off = frontier(
                    test.preds,
                    test.target,
                    self._variable.knowledge,
                    groups=test.groups,
                    **asdict(self.comparison.protocol.options),
                )
            text = (
                "One seed's scores, by group, as each option varies. The floor is the isotonic "
                "regression on the test labels: no monotone map has a lower MSE."
            )
            sections.append(
                Section("frontier", "The frontier", text, trade_off.figure(), trade_off.table)
            )
        return sections
