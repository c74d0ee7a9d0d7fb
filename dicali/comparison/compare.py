"""``compare``: hybrid losses against post-hoc calibration, on any model and DataModule."""

import inspect
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

import pandas as pd
from lightning.pytorch import LightningDataModule
from torch import nn

from dicali.comparison.findings import Comparison
from dicali.comparison.methods import VALIDATED, Protocol
from dicali.comparison.rehearsal import rehearse
from dicali.comparison.settings import build
from dicali.comparison.task import Task
from dicali.comparison.trials import run_trials
from dicali.comparison.workers import require_portable
from dicali.comparison.workspace import Workspace, check_destination, print_findings
from dicali.support.aliases import KnowledgeSource
from dicali.support.storage import PathLike
from dicali.training.reading.reader import Reader

_WHERE = list(inspect.signature(Reader).parameters)


def compare(
    model_factory: Callable[[], nn.Module],
    datamodule: LightningDataModule,
    knowledge: KnowledgeSource = None,
    *,
    methods: Sequence[str] | None = None,
    seeds: Sequence[int] = (0, 1, 2),
    hybrid_weights: Sequence[float] = (0.01, 0.1, 1.0),
    choose_by: Literal["reference", "validation"] = "reference",
    trust: float | Literal["auto"] = "auto",
    max_epochs: int = 30,
    patience: int | None = None,
    lr: float | None = None,
    output: PathLike | None = None,
    logger: str = "csv",
    overwrite: bool = False,
    title: str = "Hybrid loss or calibration?",
    trainer: dict[str, Any] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Train and score every method with the same architecture, budget and seeds.

    It prints which method to use, and returns one row for each method, seed, setting and channel,
    with ``mse``, ``w2sq`` and ``seconds``. ``chosen`` marks each hybrid's weight, and
    ``attrs["recommended"]`` names the method. Test labels are used for scoring alone.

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
        choose_by: "reference" takes the weight with the least sum of the validation MSE and the
            2-WD² from the test predictions to the knowledge; with no validation set, the training
            MSE stands in. "validation" takes the least MSE + 2-WD² on the validation set.
        trust: As for ``tune``, for the method "tuned".
        max_epochs: The training budget.
        patience: Stop after this many epochs with no better validation MSE, and keep the best.
        lr: Adam's rate for a plain network, by default 0.001. It replaces a ``RegressionModule``'s.
        output: A folder for the report, the results and the chosen models. An interrupted run
            resumes from it.
        logger: "wandb" logs a run for each method as well, and needs ``output``.
        overwrite: Replace results that ``output`` already holds.
        title: The report's heading.
        trainer: Arguments for each training's Trainer, on one device.
        executor: Runs each training as a task, such as a ``ProcessPoolExecutor`` or a Dask
            client's ``get_executor()``. The threads of one process take turns.
        **options: Those of ``Options``, and ``capture`` and the other arguments of
            ``KSDCalibrationCallback`` that say where a module's values are.

    >>> from dicali import LDSDataModule
    >>> budget = {"methods": ["raw", "ksd"], "seeds": [0], "max_epochs": 1}
    >>> results = compare(lambda: nn.Linear(6, 1), LDSDataModule(), **budget)  # doctest: +ELLIPSIS
    Hybrid loss or calibration?...
    >>> list(results.method)
    ['raw', 'ksd']
    """
    if isinstance(model_factory, nn.Module) or not callable(model_factory):
        raise TypeError("model_factory is no function. Pass one that makes a new model.")
    check_destination(output, logger)
    where = {name: options.pop(name) for name in _WHERE if name in options}
    settings = {
        "methods": Protocol().methods if methods is None else methods,
        "seeds": seeds,
        "hybrid_weights": hybrid_weights,
        "choose_by": choose_by,
        "trust": trust,
        "max_epochs": max_epochs,
        "patience": patience,
        "lr": lr,
        "options": options,
    }
    protocol = build(Protocol, settings, "compare")
    task = Task(
        make_model=model_factory,
        datamodule=datamodule,
        given_knowledge=knowledge,
        lr=protocol.lr,
        where={name: value for name, value in where.items() if value is not None},
        trainer={"max_epochs": protocol.max_epochs} | dict(trainer or {}),
    )
    if methods is None and not task.has_validation:
        protocol.methods = [name for name in protocol.methods if name not in VALIDATED]
    require_portable(task, executor)
    rehearsal = rehearse(task, protocol)

    with tempfile.TemporaryDirectory() as scratch:
        workspace = Workspace(
            scratch if output is None else output,
            protocol.model_dump(mode="json") | {"data": type(datamodule).__name__},
            depends_on=None if output is None else rehearsal.descriptions | task.data.fingerprint(),
            behaviour=rehearsal.behaviour,
            logger=logger,
            overwrite=overwrite,
        )
        trials = run_trials(lambda _: task, rehearsal.plan, protocol, workspace, executor=executor)
        comparison = Comparison(trials, rehearsal.plan, protocol)
        if output is None:
            print_findings(comparison.first_screen(title), report=None)
        else:
            workspace.publish(comparison.findings(title, folder=workspace.folder))
    return comparison.results
