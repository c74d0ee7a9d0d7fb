"""Train each model once, and score every method that uses it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from numba.core.event import install_timer
from tqdm.auto import tqdm

from dicali.comparison.methods import FORECASTS, METHODS, Protocol, Training
from dicali.comparison.posthoc import Predicted
from dicali.comparison.recording import TrainingCurves
from dicali.comparison.task import Task
from dicali.comparison.workspace import Workspace
from dicali.core.calibrate import load_compiled_code
from dicali.training.quiet import quietly


def run_trials(
    task_for: Callable[[int], Task], protocol: Protocol, workspace: Workspace, name: str = "model"
) -> list[dict[str, Any]]:
    """A row for each method, seed, weight and channel. The first seed's hold their predictions."""
    trainings: dict[Training, list[str]] = {}
    for label in protocol.methods:
        method = METHODS[label]
        for weight in protocol.hybrid_weights if method.discrepancy else [None]:
            trainings.setdefault(
                Training(method.discrepancy, method.unlabelled, weight), []
            ).append(label)

    rows = []
    with tqdm(
        total=len(trainings) * len(protocol.seeds), desc=f"Training {name}", unit="model"
    ) as bar:
        for seed in protocol.seeds:
            task = task_for(seed)
            for number, (training, names) in enumerate(trainings.items()):
                work = partial(_trial, task, protocol, training, names, seed)
                unit = workspace.unit(f"{name}-seed{seed}-{number}", work)
                rows += [row | {"preds": unit.get(_key(row))} for row in unit["rows"]]
                bar.update()
    return sorted(rows, key=lambda row: (protocol.methods.index(row["method"]), row["weight"] or 0))


def _trial(
    task: Task, protocol: Protocol, training: Training, names: list[str], seed: int
) -> dict[str, Any]:
    unit: dict[str, Any] = {"rows": []}
    with quietly(), torch.random.fork_rng():
        variables, curves = task.variables, TrainingCurves()  # loading them may draw random numbers
        load_compiled_code()
        torch.optim.SGD([torch.zeros(1)])  # the first optimiser takes seconds to import
        torch.manual_seed(seed)
        with _timed() as training_seconds:
            module = task.train(protocol, training, *[curves] * bool(training.discrepancy))
        with _timed() as predict_seconds:
            raw = task.predict(module, "test")
        validated = task.predict(module, "val") if task.has_validation else {}
        diverged = not all(weights.isfinite().all() for weights in module.parameters())

        for channel, variable in variables.items():
            predicted = Predicted(
                variable, raw[channel], validated.get(channel), protocol.options, seed
            )
            for name in names:
                with _timed() as own_seconds:
                    preds, record = predicted.by("raw" if diverged else name)
                setting = "" if training.weight is None else f"weight={training.weight:g}"
                row: dict[str, Any] = {} if channel is None else {"channel": channel}
                row |= {
                    "method": name,
                    "seed": seed,
                    "setting": setting,
                    "mse": np.nan,
                    "w2sq": np.nan,
                }
                if not diverged and not np.isnan(preds).all():
                    row |= variable.score(preds)
                    row |= predicted.forecast_scores if name in FORECASTS else {}
                    if training.discrepancy and validated:
                        row["validation"] = predicted.validation_error(name)
                seconds = sum(predict_seconds + own_seconds)
                row |= {"seconds": sum(training_seconds) + seconds, "predict_seconds": seconds}
                row |= {"weight": training.weight, "curves": curves.epochs} | record
                if seed == protocol.seeds[0]:
                    unit[_key(row)] = preds
                else:
                    row = {key: row[key] for key in row if key not in ("map", "traces")}
                unit["rows"].append(row)
    return unit


def _key(row: dict[str, Any]) -> str:
    return f"{row['method']} {row.get('channel', '')}".strip()


@contextmanager
def _timed() -> Iterator[list[float]]:
    """Yield a list whose sum will be the block's seconds, less any that Numba spent compiling."""
    seconds = [-time.perf_counter()]
    with install_timer("numba:compiler_lock", lambda spent: seconds.append(-spent)):
        yield seconds
    seconds.append(time.perf_counter())
