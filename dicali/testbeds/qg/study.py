"""``dicali compare qg``: calibrate a coarse pyqg model, offline and as it runs."""

import time
from dataclasses import asdict, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import torch

from dicali.comparison.settings import build
from dicali.comparison.workspace import Workspace
from dicali.fields.calibrator import FieldCalibrator
from dicali.testbeds.qg.config import NetworkSettings, QGStudy
from dicali.testbeds.qg.data import QGDataModule
from dicali.testbeds.qg.driver import Run, require_pyqg
from dicali.testbeds.qg.ensemble import Member, run_members
from dicali.testbeds.qg.fcnn import FCNN, Closure
from dicali.testbeds.qg.findings import Ensemble, QGResults
from dicali.testbeds.qg.methods import METHODS, TUNED_BACKSCATTER, Backscatter
from dicali.testbeds.qg.offline import offline_scores
from dicali.testbeds.qg.physics import FILTER_CUTOFF
from dicali.training.modules import HybridLossModule, RegressionModule
from dicali.training.quiet import KeepBest, quiet_trainer, quietly


def run(given: dict[str, Any], source: str, **destination: Any) -> None:
    """Simulate the reference and each method's members, score them, and publish the report."""
    config = build(QGStudy, given, source)
    require_pyqg()
    pool: dict[str, Any] = {"cache": config.cache, "processes": config.processes}
    # Seed 0 gives the knowledge. The ceiling has as many runs as a method, and none is a reference.
    others = range(1, config.references + config.members)
    data = _fine_runs(config, [0, *others[: config.references]])
    ceiling = _fine_runs(config, [0, *others[config.references :]])
    workspace = Workspace(configuration=config.model_dump(mode="json"), **destination)
    run_members(data.members + ceiling.members, **pool)  # at once, to fill the cores

    calibrators = _calibrators(config, data)
    closures = _Closures(config, data, workspace)
    coarse = Run(
        config.coarse_nx,
        config.regime,
        spinup_hours=0,
        n_snapshots=config.n_snapshots,
        snapshot_hours=config.snapshot_hours,
    )
    starts = data.snapshots(0)[:: config.n_snapshots // config.members][: config.members]
    trials = [
        (name, weight)
        for name in config.methods
        for weight in (config.hybrid_weights if METHODS[name].is_hybrid else [None])
    ]
    members = [
        Member(
            run=replace(coarse, seed=seed),
            initial=start,
            closure=closures.get(METHODS[name].closure, weight),
            calibrator=calibrators.get(METHODS[name].calibrator or ""),
            calibrate_every=config.calibrate_every,
            mid_cycle=True,
            feedback=METHODS[name].feedback,
        )
        for name, weight in trials
        for seed, start in enumerate(starts)
    ]
    runs = iter(run_members(members, **pool))
    ensembles = [Ensemble(name, weight, [next(runs) for _ in starts]) for name, weight in trials]
    offline = workspace.unit(
        "offline", lambda: {"rows": offline_scores(data.snapshots(1), coarse, calibrators, **pool)}
    )
    outcome = QGResults(config, data, ceiling, ensembles, calibrators)
    workspace.publish(outcome.findings(pd.DataFrame(offline["rows"]), closures.trainings))


def _fine_runs(config: QGStudy, seeds: list[int]) -> QGDataModule:
    grids = {"regime", "nx", "coarse_nx", "operator"}
    return QGDataModule(
        seeds=seeds,
        **config.model_dump(include=grids | {"spinup_hours", "n_snapshots", "snapshot_hours"}),
        **config.network.model_dump(include={"inputs", "target", "batch_size"}),
        cache=config.cache,
        processes=config.processes,
    )


def _calibrators(config: QGStudy, data: QGDataModule) -> dict[str, FieldCalibrator]:
    """By name, the calibrators that the chosen methods use."""
    band = config.band
    options = asdict(config.options)
    cutoff = FILTER_CUTOFF * config.coarse_nx / (2 * np.pi)
    finest = band.max_wavenumber or band.width * np.ceil(cutoff / band.width)
    rings = {"band_width": band.width, "max_wavenumber": finest}
    known = data.snapshots(0)
    for_bands = data.snapshots(0, band.operator) if band.operator else known
    every = {
        "normalized": FieldCalibrator.fit(known, **options | {"max_steps": 0}),
        "ksd": FieldCalibrator.fit(known, **options),
        "band": FieldCalibrator.fit(for_bands, **rings | options | {"max_steps": 0}),
        "band_ksd": FieldCalibrator.fit(for_bands, **rings | options),
    }
    used = {METHODS[name].calibrator for name in config.methods}
    return {name: calibrator for name, calibrator in every.items() if name in used}


class _Closures:
    """Makes each closure once, and keeps a row on each network that it trains."""

    def __init__(self, config: QGStudy, data: QGDataModule, workspace: Workspace) -> None:
        self.config = config
        self.data = data
        self.workspace = workspace
        self.trainings: list[dict[str, Any]] = []
        self.get = cache(self._make)

    def _make(self, kind: str | None, weight: float | None) -> Backscatter | Closure | None:
        """The closure of this kind, whose network is trained only if the folder lacks it."""
        if kind is None:
            return None
        if kind == "backscatter":
            return Backscatter()
        if kind == "backscatter_tuned":
            return Backscatter(TUNED_BACKSCATTER[self.config.regime])
        name = kind
        settings = self.config.network
        if kind != "fcnn":
            name = f"hybrid_{kind} {weight:g}"
            settings = settings.model_copy(update={"discrepancy": kind, "weight": weight})
        trained = self.workspace.unit(name, lambda: _train(settings, self.data))
        self.trainings.append(
            {"network": name, "validation MSE": trained["loss"], "seconds": trained["seconds"]}
        )
        network = FCNN(settings.inputs, settings.target, settings.width)
        network.load_state_dict({key: torch.tensor(trained[key]) for key in network.state_dict()})
        return Closure(network, settings.every)


def _train(settings: NetworkSettings, data: QGDataModule) -> dict[str, Any]:
    """A trained closure network's weights, with its seconds and its validation loss."""
    with quietly(), torch.random.fork_rng():
        torch.manual_seed(settings.seed)
        network = FCNN(settings.inputs, settings.target, settings.width).take_scales(data)
        module = RegressionModule(network, lr=settings.lr)
        if settings.discrepancy:
            hybrid = settings.model_dump(include={"weight", "discrepancy", "lr"})
            module = HybridLossModule(network, data.knowledge, **hybrid)
        start = time.perf_counter()
        trainer = quiet_trainer(max_epochs=settings.epochs, callbacks=[KeepBest(settings.epochs)])
        trainer.fit(module, data)
        seconds = time.perf_counter() - start
        (scores,) = trainer.validate(RegressionModule(network), data, verbose=False)
    weights = {name: tensor.cpu().numpy() for name, tensor in network.state_dict().items()}
    return weights | {"seconds": seconds, "loss": scores["val/loss"]}
