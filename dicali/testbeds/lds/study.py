"""``dicali compare lds``: a small network on the toy system, by every method."""

from functools import cache
from typing import Any, Literal

import pydantic

from dicali.comparison.findings import Outcome
from dicali.comparison.methods import Protocol
from dicali.comparison.settings import build
from dicali.comparison.task import Task
from dicali.comparison.trials import run_trials
from dicali.comparison.workspace import Workspace
from dicali.testbeds.lds.data import LDSDataModule
from dicali.testbeds.networks import MLP


class NetworkStudy(Protocol):
    study: Literal["network"] = "network"
    #: A file of matrices. None draws them from ``matrix_seed``.
    data: str | None = None
    matrix_seed: pydantic.NonNegativeInt = 0
    n_train: pydantic.PositiveInt = 1000
    n_test: pydantic.PositiveInt = 1000
    shift: bool = True
    batch_size: pydantic.PositiveInt = 128
    width: pydantic.PositiveInt = 64
    depth: pydantic.PositiveInt = 2
    lr: pydantic.PositiveFloat = 5e-3


def run(given: dict[str, Any], source: str, **destination: Any) -> None:
    if given.get("study") == "paper":
        from dicali.testbeds.lds import paper

        return paper.run(given, source, **destination)
    config = build(NetworkStudy, given, source)

    @cache
    def task_for(seed: int) -> Task:
        shared = config.model_dump(
            include={"n_train", "n_test", "shift", "matrix_seed", "batch_size"}
        )
        data = LDSDataModule(matrices=config.data, seed=seed, **shared)
        inputs, target = data.splits["train"].tensors
        scale = target.mean().item(), target.std().item()
        return Task(lambda: MLP(inputs.shape[1], config.width, config.depth, *scale), data)

    first = task_for(config.seeds[0])
    workspace = Workspace(
        configuration=config.model_dump(mode="json"), fingerprint=first.fingerprint(), **destination
    )
    outcome = Outcome(run_trials(task_for, config, workspace), first, config)
    shift = "a shift" if config.shift else "no shift"
    note = f"Simulated data, with {shift} between training and testing. Each seed has new data."
    workspace.publish(outcome.findings("A simulated linear dynamical system", [note]))
