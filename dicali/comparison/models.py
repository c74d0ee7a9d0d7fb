"""``compare``: hybrid losses against post-hoc calibration, on any model and DataModule."""

import inspect
import tempfile
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from dicali.comparison.findings import Outcome
from dicali.comparison.fingerprint import of_code, of_rows
from dicali.comparison.methods import VALIDATED, Protocol
from dicali.comparison.modules import ModuleTask
from dicali.comparison.settings import build
from dicali.comparison.task import Task
from dicali.comparison.trials import run_trials
from dicali.comparison.workspace import Workspace
from dicali.report.page import side_by_side
from dicali.support.aliases import KnowledgeSource
from dicali.support.storage import PathLike
from dicali.support.warning import warn
from dicali.training.checks import defines
from dicali.training.modules import RegressionModule
from dicali.training.reading.reader import Reader

_WHERE = list(inspect.signature(Reader).parameters)


def compare(
    model_factory: Callable[[], nn.Module],
    datamodule: Any,
    knowledge: KnowledgeSource = None,
    *,
    methods: Sequence[str] | None = None,
    seeds: Sequence[int] = (0, 1, 2),
    hybrid_weights: Sequence[float] = (0.01, 0.1, 1.0),
    max_epochs: int = 30,
    patience: int | None = None,
    lr: float = 1e-3,
    output: PathLike | None = None,
    logger: str = "csv",
    overwrite: bool = False,
    title: str = "Hybrid loss or calibration?",
    trainer: dict[str, Any] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Train and score every method with the same architecture, budget and seeds.

    Returns one row for each method, seed, setting and channel, with ``mse``, ``w2sq`` and
    ``seconds``. With a validation set, ``chosen`` marks the weight that each hybrid takes there.
    Test targets are used for scoring alone.

    Args:
        model_factory: Makes a new, untrained model. It is called after seeding. A LightningModule
            trains by its own steps and optimiser, and any other network on MSE with Adam.
        datamodule: For a plain network, its loaders yield what ``RegressionModule`` takes. Without
            a validation loader, the methods that need labels are left out.
        knowledge: As for ``calibrate``. By default, the DataModule's ``knowledge``.
        methods: Names from the reference's page on comparisons. By default, those of
            ``dicali compare lds``.
        seeds: Each method is run with each.
        hybrid_weights: Each hybrid method is run with each.
        max_epochs: The training budget.
        patience: Stop after this many epochs with no better validation loss, and keep the best.
        lr: Adam's learning rate, for a plain network.
        output: A folder for the report and the results. An interrupted run resumes from it.
        logger: "wandb" logs a run for each method as well, and needs ``output``.
        overwrite: Replace results that ``output`` already holds.
        title: The report's heading.
        trainer: Arguments for each training's Trainer, on one device.
        **options: Those of ``Options``, and ``capture`` and the other arguments of
            ``KSDCalibrationCallback`` that say where a module's values are.

    >>> from dicali import LDSDataModule
    >>> budget = {"methods": ["raw", "ksd"], "seeds": [0], "max_epochs": 1}
    >>> results = compare(lambda: nn.Linear(6, 1), LDSDataModule(), **budget)
    >>> list(results.method)
    ['raw', 'ksd']
    """
    if isinstance(model_factory, nn.Module):
        raise TypeError("model_factory is a model. Pass a function that makes a new one.")
    if output is None and logger != "csv":
        raise ValueError(f"logger={logger!r} needs a folder for its files. Pass output.")
    where = {name: options.pop(name) for name in _WHERE if name in options}
    task = _task(
        model_factory,
        datamodule,
        knowledge,
        dict(trainer or {}),
        {k: v for k, v in where.items() if v is not None},
    )
    if (
        lr != 1e-3
        and defines(task.first_model, "training_step")
        and not isinstance(task.first_model, RegressionModule)
    ):
        warn("The module has its own optimiser, so lr is not used. Set the rate in the module.")
    if methods is None:
        methods = [m for m in Protocol().methods if task.has_validation or m not in VALIDATED]
    if not task.has_validation and (patience or set(VALIDATED) & set(methods)):
        raise ValueError(
            f"patience and the methods {', '.join(VALIDATED)} need labelled validation data. "
            "Add one val_dataloader, with targets."
        )
    given = {"methods": methods, "seeds": seeds, "hybrid_weights": hybrid_weights}
    given |= {"max_epochs": max_epochs, "patience": patience, "lr": lr, "options": options}  # type: ignore[dict-item]
    protocol = build(Protocol, given, "compare")
    with torch.random.fork_rng():
        described = {"model": repr(task.first_model), "data": type(datamodule).__name__}
        described |= {"trainer": _plain(trainer)} if trainer else {}
        fingerprint = "" if output is None else task.fingerprint() + _plain(where)
    with tempfile.TemporaryDirectory() as scratch:
        workspace = Workspace(
            scratch if output is None else output,
            protocol.model_dump(mode="json") | described,
            fingerprint=fingerprint,
            logger=logger,
            overwrite=overwrite,
        )
        rows = run_trials(lambda _: task, protocol, workspace)
        outcomes = {name: Outcome(rows, task, protocol, name) for name in task.variables}
        if output is not None:
            each: dict[Any, Any] = {
                name: own.findings(title, [], f"For {name}" if name else "")
                for name, own in outcomes.items()
            }
            workspace.publish(each[None] if None in each else side_by_side(each, "channel"))
    return next(iter(outcomes.values())).all_results


def _task(
    factory: Any, data: Any, knowledge: Any, trainer: dict[str, Any], where: dict[str, Any]
) -> Task:
    devices = trainer.get("devices", 1)
    if trainer.get("num_nodes", 1) > 1 or not (
        len(devices) == 1 if isinstance(devices, list) else str(devices) == "1"
    ):
        raise ValueError(
            "A comparison trains on one device. Pass devices=1, or one device's number in a list."
        )
    task = Task(factory, data, knowledge, trainer=trainer)
    with torch.random.fork_rng():
        model = task.first_model
    if not where and (type(model) is RegressionModule or not defines(model, "training_step")):
        return task
    own = ModuleTask(factory, data, knowledge, trainer=trainer, where=where)
    own.data, own.first_model = task.data, model
    return own


def _plain(value: Any) -> str:
    """Arguments in words, which are the same in every run."""
    if isinstance(value, dict | list | tuple):
        return str([_plain(each) for each in (value.items() if isinstance(value, dict) else value)])
    if isinstance(value, np.ndarray | torch.Tensor):
        return of_rows([value])
    if hasattr(value, "__code__"):
        return of_code(value.__code__)
    if isinstance(value, str | int | float | None):
        return str(value)
    plain = {
        k: v for k, v in getattr(value, "__dict__", {}).items() if isinstance(v, str | int | float)
    }
    return f"{type(value).__name__}({plain})"
