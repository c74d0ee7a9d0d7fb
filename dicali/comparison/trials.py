"""Train each model once, and score every method that uses it."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm.auto import tqdm

from dicali.comparison.methods import CALIBRATED, METHODS, Protocol, Regime
from dicali.comparison.posthoc import Corrected, NotFittedError, PostHoc
from dicali.comparison.recording import Recording
from dicali.comparison.task import Task
from dicali.comparison.training import Plan, Trained, timed
from dicali.comparison.variable import variables_of
from dicali.comparison.workers import LostWorker, run_all
from dicali.comparison.workspace import Unit, Workspace
from dicali.core.calibrate import load_compiled_code
from dicali.core.discrepancy.scores import total_error
from dicali.support.warning import collecting_warnings, warn, warning_kind
from dicali.training.quiet import quietly

#: One method's result for one seed, weight and channel. Beside the columns that ``compare``
#: returns it has those of ``PRIVATE_COLUMNS``, which serve the choices and the report.
Row = dict[str, Any]
PRIVATE_COLUMNS = [
    "failure",  # why the row has no score, in words
    "labelled_mse",  # this and the next two are shares of the labels' variance
    "gap",  # the 2-WD² from the test predictions to the knowledge
    "validated",  # MSE + 2-WD² on the validation set
    "left_out",  # the test error without each stretch
    "forecasts",
    "curves",
]
DIVERGED = "diverged"
#: The failure of a method whose model is sound.
NOT_FITTED = "had too little validation data"


class Trial(NamedTuple):
    """One training, under the name that its result has in a workspace."""

    name: str
    regime: Regime
    seed: int


@dataclass
class Trials:
    """The results of all the trainings of one task.

    Attributes:
        rows: In the order of the protocol's methods.
        warnings: What dicali warned of after the rehearsal, once for each kind.
        notes: How many trainings were reused, if any were.
        model_of: Gives the recordings and the checkpoint of a training that has a score.
    """

    rows: list[Row]
    warnings: list[str]
    notes: list[str]
    task_for: Callable[[int], Task]
    model_of: Callable[[Regime, int], Trained]


def run_trials(
    task_for: Callable[[int], Task],
    plan: Plan,
    protocol: Protocol,
    workspace: Workspace,
    *,
    executor: Executor | None = None,
    name: str = "model",
) -> Trials:
    """Run the trainings that the workspace does not hold yet. ``task_for`` gives a seed's task."""
    methods_by_regime = protocol.methods_by_regime()
    trials = [
        Trial(f"{name}-seed{seed}-{number}", regime, seed)
        for seed in protocol.seeds
        for number, regime in enumerate(methods_by_regime)
    ]
    units = {trial: workspace.reuse(trial.name) for trial in trials if workspace.has(trial.name)}
    n_reused = len(units)
    jobs = {
        trial: partial(_run_trial, task_for(trial.seed), plan, protocol, trial)
        for trial in trials
        if trial not in units
    }
    warnings: list[str] = []
    kinds_given = set(map(warning_kind, plan.warnings))

    def repeat_warnings(unit: Unit) -> None:
        for message in unit["warnings"]:
            if warning_kind(message) not in kinds_given:
                kinds_given.add(warning_kind(message))
                warnings.append(message)
                warn(message)

    for unit in units.values():
        repeat_warnings(unit)
    finished = run_all(jobs, executor)
    for trial, result in tqdm(finished, f"Training {name}", len(jobs), unit="model", disable=None):
        if isinstance(result, LostWorker):
            workspace.is_complete = False
            failure = f"lost their worker ({result.cause}), and are tried again when you resume"
            rows = _unscored_rows(task_for(trial.seed), protocol, trial, failure)
            units[trial] = {"rows": rows}
            continue
        units[trial], model = result
        if model:
            workspace.store(f"{trial.name}.model", model, is_temporary=True)
        workspace.store(trial.name, units[trial])
        repeat_warnings(units[trial])

    def model_of(regime: Regime, seed: int) -> Trained:
        (trial,) = (trial for trial in trials if (trial.regime, trial.seed) == (regime, seed))
        return _unpacked(workspace.retain(f"{trial.name}.model"))

    for failure in dict.fromkeys(unit["rows"][0]["failure"] for unit in units.values()):
        if failure not in (None, NOT_FITTED, DIVERGED):
            warn(f"Some of the comparison's trainings {failure}. They have no score.")
    order = list(dict.fromkeys([*protocol.methods, *METHODS]))
    rows = [row for trial in trials for row in units[trial]["rows"]]
    rows.sort(key=lambda row: (order.index(row["method"]), row["weight"] or 0))
    notes = []
    if n_reused:
        notes.append(f"{n_reused} of {len(trials)} trainings were reused from an earlier run.")
    return Trials(rows, warnings, notes, task_for, model_of)


def _run_trial(task: Task, plan: Plan, protocol: Protocol, trial: Trial) -> tuple[Unit, Unit]:
    """The rows and the warnings of one training, and its model. This may run in a worker."""
    if obstacle := plan.obstacle_to(trial.regime):
        return {"rows": _unscored_rows(task, protocol, trial, obstacle), "warnings": []}, {}
    with _ready_to_time(), collecting_warnings() as warnings:
        trained = plan.train(task, protocol, trial.regime, trial.seed)
        rows = _unscored_rows(task, protocol, trial, DIVERGED)
        variables = {}
        if trained.recordings:
            variables = variables_of(trained.recordings, task.knowledge, task.scorer)
        corrections = {
            channel: PostHoc(variable, protocol.options, protocol.trust, trial.seed)
            for channel, variable in variables.items()
        }
        for row in rows:
            own_seconds = 0.0
            if corrections:
                own_seconds = _score(row, corrections[row.get("channel")], plan)
            row["predict_seconds"] = trained.predict_seconds + own_seconds
            row["seconds"] = trained.training_seconds + row["predict_seconds"]
            row["curves"] = trained.curves
    return {"rows": rows, "warnings": warnings}, _packed(trained)


@contextmanager
def _ready_to_time() -> Iterator[None]:
    with quietly():
        load_compiled_code()
        torch.optim.SGD([torch.zeros(1)])  # the first optimiser takes seconds to import
        yield


def _unscored_rows(task: Task, protocol: Protocol, trial: Trial, failure: str) -> list[Row]:
    """A training's rows as they stand until they have a score."""
    return [
        ({} if channel is None else {"channel": channel})
        | {
            "method": method,
            "seed": trial.seed,
            "setting": trial.regime.setting,
            "mse": np.nan,
            "w2sq": np.nan,
            "seconds": np.nan,
            "predict_seconds": np.nan,
            "weight": trial.regime.weight,
            "failure": failure,
        }
        for channel in task.knowledge
        for method in protocol.methods_by_regime()[trial.regime]
    ]


def _score(row: Row, post_hoc: PostHoc, plan: Plan) -> float:
    """Fill in a row, and return the seconds that its correction took."""
    method = METHODS[row["method"]]
    variable = post_hoc.variable
    try:
        with timed() as stopwatch:
            corrected = method.correct(post_hoc)
    except NotFittedError as error:
        warn(str(error))
        row["failure"] = NOT_FITTED
        return 0.0
    test = variable.test
    is_scored = ~np.isnan(test.target) & (test.weights is None or test.weights > 0)
    unpredicted = np.count_nonzero(np.isnan(test.preds) & is_scored)
    if unpredicted:
        warn(
            f"{unpredicted} of {np.count_nonzero(is_scored)} test predictions are NaN where there "
            "is a label. They are left out of the scores, which flatters the model. If they are "
            "masked on purpose, set those labels to NaN too."
        )
    row |= _scores_without_test_labels(row["method"], corrected, post_hoc, plan)
    row |= corrected.columns
    row["failure"] = None
    if unpredicted == np.count_nonzero(is_scored):
        return stopwatch.seconds
    row |= variable.score(corrected.preds)
    row["left_out"] = variable.errors_without_each_stretch(corrected.preds)
    if method.is_forecast:
        row["forecasts"] = post_hoc.forecast_scores
        row["crps"] = post_hoc.forecast_scores["forecast"]["crps"]
    return stopwatch.seconds


def _scores_without_test_labels(
    name: str, corrected: Corrected, post_hoc: PostHoc, plan: Plan
) -> dict[str, float]:
    """What a choice may rest on, for the methods among which the report chooses."""
    method = METHODS[name]
    if name not in ("raw", "ksd", "tuned") and not method.discrepancy:
        return {}
    variable = post_hoc.variable
    labelled = variable.labelled
    scores = {"gap": variable.gap_to_knowledge(corrected.preds), "labelled_mse": 0.0}
    if labelled is not None:
        preds = labelled.preds
        if corrected.map is not None:  # the very function that gave the test predictions
            mappable = labelled.within(corrected.map.labels)
            preds = labelled.or_raw(corrected.map(mappable.preds, mappable.groups))
        scores["labelled_mse"] = labelled.errors(preds)["mse"]
    if labelled is not None and plan.labelled_split == "val" and name not in ("ksd", "tuned"):
        preds = labelled.preds
        if name.endswith(CALIBRATED):
            preds = _calibrated_to_itself(post_hoc)
        scores["validated"] = total_error(labelled.errors(preds))
    return {score: value / variable.variance for score, value in scores.items()}


def _calibrated_to_itself(post_hoc: PostHoc) -> np.ndarray:
    """The validation predictions, calibrated as a period. A group with no knowledge stays raw."""
    labelled = post_hoc.variable.labelled
    assert labelled is not None
    known = labelled.within(post_hoc.variable.knowledge)
    if np.isnan(known.preds).all():
        return labelled.preds
    with collecting_warnings():  # which would be of a calibration that nobody is given
        return labelled.or_raw(post_hoc.calibrate(known, {}).preds)


def _packed(trained: Trained) -> Unit:
    if not trained.recordings:
        return {}
    arrays = {
        f"{split}/{name}": column
        for split, recording in trained.recordings.items()
        for name, column in recording.items()
    }
    return arrays | {"checkpoint": np.frombuffer(trained.checkpoint, np.uint8)}


def _unpacked(unit: Unit) -> Trained:
    checkpoint = unit.pop("checkpoint").tobytes()
    recordings: dict[str, Recording] = {}
    for key, column in unit.items():
        split, _, name = key.partition("/")
        recordings.setdefault(split, {})[name] = column
    return Trained(recordings, checkpoint)
