"""``dicali compare lds``: small networks on the toy system, by every method."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import cache, partial
from typing import Any, Literal

import pandas as pd
import pydantic
from threadpoolctl import threadpool_limits

from dicali.comparison.findings import Comparison
from dicali.comparison.methods import Protocol
from dicali.comparison.rehearsal import rehearse
from dicali.comparison.settings import Distinct, build
from dicali.comparison.task import Task
from dicali.comparison.trials import run_trials
from dicali.comparison.workspace import Workspace
from dicali.report.page import Findings, titled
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
    width: pydantic.PositiveInt = 64
    depth: pydantic.PositiveInt = 2
    lr: pydantic.PositiveFloat = 5e-3


def run(
    given: dict[str, Any], source: str, *, executor: Executor | None = None, **destination: Any
) -> None:
    """Compare the methods on each network, and publish one report of them all."""
    if given.get("study") == "paper":
        from dicali.testbeds.lds import paper

        return paper.run(given, source, executor=executor, **destination)
    config = build(NetworkStudy, given, source)
    task_for = cache(partial(_task, config))
    with threadpool_limits(1):  # the networks are too small to share, and idle threads spin
        first_task = task_for(config.networks[0], config.seeds[0])
        rehearsal = rehearse(first_task, config)
        workspace = Workspace(
            configuration=config.model_dump(mode="json"),
            depends_on=rehearsal.descriptions | first_task.data.fingerprint(),
            behaviour=rehearsal.behaviour,
            **destination,
        )
        shift = "a shift" if config.shift else "no shift"
        by_network: dict[str, Findings] = {}
        for network in config.networks:
            trials = run_trials(
                partial(task_for, network),
                rehearsal.plan,
                config,
                workspace,
                executor=executor,
                name=network,
            )
            by_network[network] = Comparison(trials, rehearsal.plan, config).findings(
                f"Hybrid loss or calibration, on a simulated system with {shift}?",
                folder=workspace.folder,
                label=network,
            )
    findings = _side_by_side(by_network)
    findings.notes.append(
        f"The data is simulated, with {shift} between training and testing, and is new for each "
        f"seed. Networks: {' and '.join(config.networks)}."
    )
    workspace.publish(findings)


def _task(config: NetworkStudy, network: Literal["tanh", "relu"], seed: int) -> Task:
    """One network on one seed's data."""
    shared = config.model_dump(include={"n_train", "n_test", "shift", "matrix_seed", "batch_size"})
    data = LDSDataModule(matrices=config.data, seed=seed, **shared)
    inputs, target = data.splits["train"].tensors
    make_model = partial(
        MLP,
        n_inputs=inputs.shape[1],
        width=config.width,
        depth=config.depth,
        mean=target.mean().item(),
        std=target.std().item(),
        activation=network,
    )
    return Task(make_model, data, lr=config.lr)


def _side_by_side(by_network: dict[str, Findings]) -> Findings:
    """One report of all the networks. The maps and the code are the first network's."""
    first_network, first = next(iter(by_network.items()))
    results = pd.concat(
        [findings.results.assign(network=name) for name, findings in by_network.items()],
        ignore_index=True,
    )
    joined = replace(
        first,
        results=results.assign(setting=(results.network + " " + results.setting).str.strip()),
        headline={
            method: f"{first_network} {setting}".strip()
            for method, setting in first.headline.items()
        },
        sections=[],
        curves=[],
    )
    for name, findings in by_network.items():
        joined.sections += [titled(section, name) for section in findings.sections]
        joined.curves += [curve | {"run": f"{name} {curve['run']}"} for curve in findings.curves]
        joined.files = joined.files | findings.files
    if len(by_network) == 1:
        return joined
    summaries = {name: findings.summary for name, findings in by_network.items()}
    return replace(
        joined,
        summary=pd.concat(summaries, names=["network"]).reset_index("network"),
        answer=[
            f"With {name}: {' '.join(findings.answer)}" for name, findings in by_network.items()
        ],
        changes={name: findings.changes[""] for name, findings in by_network.items()},
        notes=[
            f"With {name}: {note}"
            for name, findings in by_network.items()
            for note in findings.notes
        ],
        warnings=[warning for findings in by_network.values() for warning in findings.warnings],
    )
