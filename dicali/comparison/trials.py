"""Train each model once, and score every method that uses it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from dicali.comparison.methods import FORECASTS, METHODS, Protocol
from dicali.comparison.posthoc import Trained
from dicali.comparison.task import Task
from dicali.comparison.workspace import Workspace
from dicali.training.modules import HybridLossModule, RegressionModule
from dicali.training.quiet import KeepBest, quiet_trainer, quietly


@dataclass(frozen=True)
class Training:
    """One way to train. Several methods can share its model."""

    discrepancy: str | None
    unlabelled: bool
    weight: float | None


def run_trials(
    task_for: Callable[[int], Task], protocol: Protocol, workspace: Workspace, name: str = "model"
) -> list[dict[str, Any]]:
    """One row for each method, seed and weight. The first seed's also hold their predictions."""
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
                rows += [row | {"preds": unit.get(row["method"])} for row in unit["rows"]]
                bar.update()
    return sorted(rows, key=lambda row: (protocol.methods.index(row["method"]), row["weight"] or 0))


def _trial(
    task: Task, protocol: Protocol, training: Training, names: list[str], seed: int
) -> dict[str, Any]:
    unit: dict[str, Any] = {"rows": []}
    with quietly(), torch.random.fork_rng():
        task.test, task.knowledge  # noqa: B018 - loading them may draw random numbers
        torch.manual_seed(seed)
        start = time.perf_counter()
        trained = Trained(task, _train(task, protocol, training), protocol.options, seed)
        training_seconds = time.perf_counter() - start
        diverged = not all(weights.isfinite().all() for weights in trained.module.parameters())
        for name in names:
            start = time.perf_counter()
            preds, record = trained.predict("raw" if diverged else name)
            seconds = time.perf_counter() - start
            setting = "" if training.weight is None else f"weight={training.weight:g}"
            row: dict[str, Any] = {"method": name, "seed": seed, "setting": setting}
            row |= {"mse": np.nan, "w2sq": np.nan}
            if not diverged and not np.isnan(preds).all():
                row |= task.score(preds) | (trained.forecast_scores if name in FORECASTS else {})
            row |= {"seconds": training_seconds + seconds, "predict_seconds": seconds}
            row |= {"weight": training.weight} | record
            if seed == protocol.seeds[0]:
                unit[name] = preds
            else:
                row = {key: row[key] for key in row if key not in ("map", "traces")}
            unit["rows"].append(row)
    return unit


def _train(task: Task, protocol: Protocol, training: Training) -> RegressionModule:
    made = task.make_model()
    module = made if isinstance(made, RegressionModule) else RegressionModule(made)
    module.lr = protocol.lr
    if training.discrepancy and training.weight:
        module = HybridLossModule(
            module.model,
            task.knowledge,
            weight=training.weight,
            discrepancy=training.discrepancy,
            lr=protocol.lr,
            unlabelled=task.test.unlabelled() if training.unlabelled else None,
        )
    quiet_trainer(
        max_epochs=protocol.max_epochs,
        callbacks=[KeepBest(protocol.patience)] if protocol.patience else [],
        limit_val_batches=1.0 if protocol.patience else 0,
    ).fit(
        module,
        task.datamodule.train_dataloader(),
        task.datamodule.val_dataloader() if protocol.patience else None,
    )
    return module
