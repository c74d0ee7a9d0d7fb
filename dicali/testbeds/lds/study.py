"""``dicali compare lds``: small networks on the toy system, by every method."""

from dataclasses import replace
from functools import cache, partial
from typing import Any, Literal

import pydantic
from threadpoolctl import threadpool_limits

from dicali.comparison.findings import Outcome
from dicali.comparison.methods import Protocol
from dicali.comparison.settings import Distinct, build
from dicali.comparison.task import Task
from dicali.comparison.trials import run_trials
from dicali.comparison.workspace import Workspace
from dicali.report.page import Findings, side_by_side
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
    #: The target grows linearly with the state. ReLU follows it past the training range and tanh
    #: cannot, so the pair shows one case in which calibration is needed and one in which it is not.
    networks: Distinct[Literal["tanh", "relu"]] = ["tanh", "relu"]
    seeds: Distinct[pydantic.NonNegativeInt] = [0, 1]
    width: pydantic.PositiveInt = 64
    depth: pydantic.PositiveInt = 2
    lr: pydantic.PositiveFloat = 5e-3


def run(given: dict[str, Any], source: str, **destination: Any) -> None:
    if given.get("study") == "paper":
        from dicali.testbeds.lds import paper

        return paper.run(given, source, **destination)
    config = build(NetworkStudy, given, source)

    @cache
    def task_for(network: Any, seed: int) -> Task:
        shared = config.model_dump(
            include={"n_train", "n_test", "shift", "matrix_seed", "batch_size"}
        )
        data = LDSDataModule(matrices=config.data, seed=seed, **shared)
        inputs, target = data.splits["train"].tensors
        shape = inputs.shape[1], config.width, config.depth
        return Task(lambda: MLP(*shape, target.mean().item(), target.std().item(), network), data)

    fingerprint = task_for(config.networks[0], config.seeds[0]).fingerprint()
    workspace = Workspace(
        configuration=config.model_dump(mode="json"), fingerprint=fingerprint, **destination
    )
    shift = "a shift" if config.shift else "no shift"
    note = f"Simulated data, with {shift} between training and testing. Each seed has new data."
    each: dict[str, Findings] = {}
    for network in config.networks:
        with threadpool_limits(1):  # the networks are too small to share, and idle threads spin
            rows = run_trials(partial(task_for, network), config, workspace, network)
        outcome = Outcome(rows, task_for(network, config.seeds[0]), config)
        title = "A simulated linear dynamical system"
        each[network] = outcome.findings(title, [note], f"With {network}")
    workspace.publish(_side_by_side(each))


def _side_by_side(each: dict[str, Findings]) -> Findings:
    """One report of all the networks. The maps are the first network's."""
    both, (network, first) = side_by_side(each, "network"), next(iter(each.items()))
    return replace(
        both,
        results=both.results.assign(
            setting=(both.results.network + " " + both.results.setting).str.strip()
        ),
        maps=first.maps,
        headline={method: f"{network} {best}".strip() for method, best in first.headline.items()},
        curves=[
            run | {"run": f"{name} {run['run']}"}
            for name, found in each.items()
            for run in found.curves
        ],
    )
