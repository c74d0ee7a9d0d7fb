"""``compare``: hybrid losses against post-hoc calibration, on any model and DataModule."""

import tempfile
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
import torch
from torch import nn

from dicali.comparison.findings import Outcome
from dicali.comparison.methods import VALIDATED, Protocol
from dicali.comparison.settings import build
from dicali.comparison.task import Task
from dicali.comparison.trials import run_trials
from dicali.comparison.workspace import Workspace
from dicali.support.aliases import KnowledgeSource
from dicali.support.storage import PathLike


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
    **options: Any,
) -> pd.DataFrame:
    """Train and score every method with the same architecture, budget and seeds.

    Returns one row for each method, seed and setting, with ``mse``, ``w2sq`` and ``seconds``.
    Test targets are used for scoring alone.

    Args:
        model_factory: Makes a new, untrained model. It is called after seeding.
        datamodule: Its loaders yield what ``RegressionModule`` takes. The validation loader is
            needed only for ``patience``, the forecasts, ``ksd_skill`` and ``ksd_balanced``.
        knowledge: As for ``calibrate``. By default, the DataModule's ``knowledge``.
        methods: Names from docs/comparison.md. By default, those of ``dicali compare lds``.
        seeds: Each method is run with each.
        hybrid_weights: Each hybrid method is run with each.
        max_epochs: The training budget.
        patience: Stop after this many epochs with no better validation loss, and keep the best.
        lr: Adam's learning rate.
        output: A folder for the report and the results. An interrupted run resumes from it.
        logger: "wandb" logs a run for each method as well, and needs ``output``.
        overwrite: Replace results that ``output`` already holds.
        title: The report's heading.
        **options: See ``Options``.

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
    task = Task(model_factory, datamodule, knowledge)
    if methods is None:
        methods = [m for m in Protocol().methods if task.has_validation or m not in VALIDATED]
    if not task.has_validation and (patience or set(VALIDATED) & set(methods)):
        raise ValueError(
            f"patience and the methods {', '.join(VALIDATED)} need labelled validation data. "
            "Add a val_dataloader."
        )
    given = {"methods": methods, "seeds": seeds, "hybrid_weights": hybrid_weights}
    given |= {"max_epochs": max_epochs, "patience": patience, "lr": lr, "options": options}  # type: ignore[dict-item]
    protocol = build(Protocol, given, "compare")
    with torch.random.fork_rng():
        described = {"model": repr(task.first_model), "data": type(datamodule).__name__}
        fingerprint = "" if output is None else task.fingerprint()
    with tempfile.TemporaryDirectory() as scratch:
        workspace = Workspace(
            scratch if output is None else output,
            protocol.model_dump(mode="json") | described,
            fingerprint=fingerprint,
            logger=logger,
            overwrite=overwrite,
        )
        outcome = Outcome(run_trials(lambda _: task, protocol, workspace), task, protocol)
        if output is not None:
            workspace.publish(outcome.findings(title, []))
    return outcome.results
