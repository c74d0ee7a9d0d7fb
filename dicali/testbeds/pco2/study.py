"""``dicali compare pco2``: SOM-FFN, calibrated by province and month."""

from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pydantic
import xarray as xr
from numpy.typing import NDArray

from dicali.comparison.findings import ChannelView, Comparison
from dicali.comparison.methods import Protocol
from dicali.comparison.rehearsal import rehearse
from dicali.comparison.settings import Distinct, build
from dicali.comparison.task import Task
from dicali.comparison.trials import run_trials
from dicali.comparison.workspace import Workspace
from dicali.core.discrepancy.scores import errors
from dicali.testbeds.pco2 import views
from dicali.testbeds.pco2.data import PCO2DataModule
from dicali.testbeds.pco2.somffn import SOMFFN


class PCO2Study(Protocol):
    #: A table of observations or a testbed folder. None simulates an ocean.
    data: str | None = None
    member: str = "CESM001"
    knowledge_member: str = "CESM002"
    resolution: pydantic.PositiveFloat = 4.0
    decimal: Literal[".", ","] | None = None
    batch_size: pydantic.PositiveInt = 2048
    seeds: Distinct[pydantic.NonNegativeInt] = [0]
    hybrid_weights: Distinct[pydantic.PositiveFloat] = [0.01, 0.1, 1.0, 10.0]
    patience: pydantic.PositiveInt | None = 4
    lr: pydantic.PositiveFloat = 1e-2


def run(
    given: dict[str, Any], source: str, *, executor: Executor | None = None, **destination: Any
) -> None:
    """Compare the methods, and add the paper's own tables and maps to the report."""
    config = build(PCO2Study, given, source)
    shared = {"member", "knowledge_member", "resolution", "decimal", "batch_size"}
    data = PCO2DataModule(config.data, **config.model_dump(include=shared))
    cells = data.source.evaluated
    groups = data.groups(cells)

    def score(preds: NDArray) -> dict[str, float]:
        by_group = errors(preds, cells.pco2, groups)["w2sq"]
        by_month = errors(preds, cells.pco2, cells.month, weighted=False)
        return {"mse": by_month["mse"], "w2sq": by_month["w2sq"], "w2sq_by_group": by_group}

    data.sparse_provinces  # noqa: B018 - says now which provinces fall back
    task = Task(lambda: SOMFFN().adapt(data), data, lr=config.lr, scorer=score)
    rehearsal = rehearse(task, config)
    workspace = Workspace(
        configuration=config.model_dump(mode="json"),
        depends_on=rehearsal.descriptions | task.data.fingerprint(),
        behaviour=rehearsal.behaviour,
        **destination,
    )
    trials = run_trials(
        lambda _: task, rehearsal.plan, config, workspace, executor=executor, name="SOM-FFN"
    )
    comparison = Comparison(trials, rehearsal.plan, config)
    scoring = (
        "MSE and 2-WD² are in µatm², as means over the twelve months. 2-WD² by group is taken "
        "within each province and month."
    )
    findings = comparison.findings(
        f"pCO2. {data.source.description}", [*data.source.notes, scoring], folder=workspace.folder
    )
    view = ChannelView(comparison)
    if view.corrected:
        findings.sections += views.sections(data, view)
    if data.source.grid is not None and view.stages:
        workspace.write("calibrated.nc", lambda path: _write_fields(data, view.stages, path))
    workspace.publish(findings)


def _write_fields(data: PCO2DataModule, stages: dict[str, NDArray], path: Path) -> None:
    """Write each stage's predictions, and the provinces, back on their grid."""
    cells = data.source.evaluated
    lat, lon = data.source.grid or ((), ())
    first = int(cells.year.min())
    years = int(np.ptp(cells.year)) + 1

    def gridded(values: NDArray, **attrs: str) -> tuple[Any, ...]:
        field = np.full((years, 12 * len(lat) * len(lon)), np.nan, dtype=np.float32)
        field[cells.year - first, cells.climate] = values
        return ("time", "lat", "lon"), field.reshape(-1, len(lat), len(lon)), attrs

    variables = {f"pco2_{stage}": gridded(preds, units="uatm") for stage, preds in stages.items()}
    variables["province"] = gridded(data.provinces(cells))
    coords = {
        "time": xr.date_range(f"{first}-01-01", periods=12 * years, freq="MS"),
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    dataset = xr.Dataset(variables, coords, {"source": data.source.description})
    dataset.to_netcdf(path, encoding={name: {"zlib": True, "complevel": 1} for name in variables})
