"""``dicali compare qg``: calibrate a coarse pyqg model, offline and as it runs."""

import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from dicali.comparison.settings import build
from dicali.comparison.workspace import Workspace
from dicali.core.discrepancy.scores import errors
from dicali.fields import FieldCalibrator
from dicali.report.figures import error_plane
from dicali.report.page import Findings, Section
from dicali.report.verdict import verdict
from dicali.testbeds.qg import spectra
from dicali.testbeds.qg.config import NetworkSettings, QGStudy
from dicali.testbeds.qg.data import QGDataModule
from dicali.testbeds.qg.driver import SPECTRA, Run, require_pyqg
from dicali.testbeds.qg.ensemble import Member, run_members
from dicali.testbeds.qg.fcnn import FCNN, Closure
from dicali.testbeds.qg.offline import offline_scores
from dicali.testbeds.qg.physics import FILTER_CUTOFF, Grid
from dicali.training.modules import HybridLossModule, RegressionModule
from dicali.training.quiet import KeepBest, quiet_trainer, quietly


def run(given: dict[str, Any], source: str, **destination: Any) -> None:
    config = build(QGStudy, given, source)
    require_pyqg()
    pool = {"cache": config.cache, "processes": config.processes}
    shared = {
        "regime",
        "nx",
        "coarse_nx",
        "operator",
        "spinup_hours",
        "n_snapshots",
        "snapshot_hours",
    }
    data = QGDataModule(
        seeds=range(1 + config.references),
        **config.model_dump(include=shared),
        **config.network.model_dump(include={"inputs", "target", "batch_size"}),
        **pool,  # type: ignore[arg-type]
    )
    workspace = Workspace(configuration=config.model_dump(mode="json"), **destination)
    known, scored = data.snapshots(0), data.snapshots(1)
    calibrators = _calibrators(config, data, known)
    closure, notes = None, []
    if any(method.startswith("fcnn") for method in config.methods):
        trained = workspace.unit("fcnn", lambda: _train(config.network, data))
        network = FCNN(data.inputs, data.target, config.network.width)
        network.load_state_dict(
            {name: torch.tensor(trained[name]) for name in network.state_dict()}
        )
        closure = Closure(network, config.network.every)
        notes.append(
            f"The FCNN has {config.network.width:g} times the paper's width, and is evaluated "
            f"every {config.network.every} step(s). It trained for {trained['seconds']:.0f} s, "
            f"to a validation MSE of {trained['loss']:.2f} of its target's variance."
        )

    coarse = Run(config.coarse_nx, config.regime, 0, 0, config.n_snapshots, config.snapshot_hours)
    starts = known[:: len(known) // config.members][: config.members]
    members = [
        Member(
            replace(coarse, seed=seed),
            start,
            closure if method.startswith("fcnn") else None,
            calibrators.get(method.removeprefix("fcnn_")),
            config.calibrate_every,
        )
        for method in config.methods
        for seed, start in enumerate(starts)
    ]
    runs = iter(run_members(members, **pool))  # type: ignore[arg-type]
    online = {str(method): [next(runs) for _ in starts] for method in config.methods}
    offline = workspace.unit(
        "offline", lambda: {"rows": offline_scores(scored, coarse, calibrators, **pool)}
    )
    workspace.publish(_findings(config, data, scored, online, pd.DataFrame(offline["rows"]), notes))


def _calibrators(config: QGStudy, data: QGDataModule, known: Any) -> dict[str, FieldCalibrator]:
    band, options = config.band, asdict(config.options)
    cutoff = FILTER_CUTOFF * config.coarse_nx / (2 * np.pi)
    finest = band.max_wavenumber or band.width * np.ceil(cutoff / band.width)
    rings = {"band_width": band.width, "max_wavenumber": finest}
    sharp = data.snapshots(0, band.operator)
    every = {
        "normalized": FieldCalibrator.fit(known, **options | {"max_steps": 0}),
        "ksd": FieldCalibrator.fit(known, **options),
        "band": FieldCalibrator.fit(sharp, **rings | options | {"max_steps": 0}),
        "band_ksd": FieldCalibrator.fit(sharp, **rings | options),
    }
    used = {method.removeprefix("fcnn_") for method in config.methods}
    return {name: calibrator for name, calibrator in every.items() if name in used}


def _train(settings: NetworkSettings, data: QGDataModule) -> dict[str, Any]:
    with quietly(), torch.random.fork_rng():
        torch.manual_seed(0)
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


def _findings(
    config: QGStudy,
    data: QGDataModule,
    reference: np.ndarray,
    online: dict[str, list[xr.Dataset]],
    offline: pd.DataFrame,
    notes: list[str],
) -> Findings:
    yardstick = spectra.Yardstick.of(data.runs[1:], Grid(config.coarse_nx))
    scale, levels = reference.std(axis=(0, 2, 3), keepdims=True), np.arange(2)[:, None, None]
    rows = []
    for method, runs in online.items():
        for seed, each in enumerate(runs):
            stable = "blew_up" not in each.attrs
            w2sq = (
                errors(each.q.values / scale, reference / scale, levels)["w2sq"]
                if stable
                else np.nan
            )
            row = {"method": method, "seed": seed, "setting": ""}
            row |= {"mse": yardstick.relative_error(each), "w2sq": w2sq, "seconds": each.seconds}
            row |= {"calibration_seconds": each.calibration_seconds}
            rows.append(
                row
                | dict(zip(SPECTRA, yardstick.improvement([each], online["low_res"]), strict=True))
            )
            notes += [] if stable else [f"{method}, member {seed}: {each.blew_up}"]
    results = pd.DataFrame(rows)

    methods = online | {"high_res": data.runs[:1]}
    scores = [yardstick.improvement(runs, online["low_res"]) for runs in methods.values()]
    summary = pd.DataFrame(scores, pd.Index(methods, name="method"), SPECTRA)
    summary["mean"] = summary.mean(axis=1)
    cost = results.groupby("method")[["seconds", "calibration_seconds"]].mean()
    summary["seconds"] = cost.seconds
    summary["calibration adds (%)"] = (
        100 * cost.calibration_seconds / (cost.seconds - cost.calibration_seconds)
    )

    last = {method: runs[0].q.values[-1] for method, runs in online.items()}
    states = {"reference, coarsened": reference[-1]} | last
    matrices = spectra.improvement_matrices(yardstick, methods)
    sections = [
        Section("offline", "Offline", f"q after {config.snapshot_hours:,} hours.", table=offline),
        Section(
            "spectra", "Spectra", "Means over members.", spectra.spectra_figure(yardstick, methods)
        ),
        Section("improvement", "Pairwise improvement", "Each row over each column.", *matrices),
        Section(
            "snapshots",
            "Snapshots",
            "The upper layer, at the end.",
            spectra.snapshots_figure(states),
        ),
        Section(
            "plane",
            "Error and distribution",
            "Here MSE is that of the spectra and 2-WD² that of q, each relative to the reference.",
            error_plane(results),
        ),
    ]
    notes = [
        f"Simulated data. The scores are the improvement over low_res of the mean spectra of "
        f"{config.members} member(s), against {config.references} high-resolution run(s): 1 is "
        "perfect. high_res is the run that gave the knowledge, and shows the ceiling.",
        *notes,
    ]
    title = f"Simulated {config.regime} turbulence, {config.nx}² to {config.coarse_nx}²"
    answer = verdict(results, "low_res", "With MSE that of the spectra, and members as seeds")
    return Findings(title, notes, results, summary.reset_index(), sections, answer=answer)
