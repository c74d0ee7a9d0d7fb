"""The paper's tables and figures of the pCO2 study."""

import calendar
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from dicali.comparison.findings import ChannelView
from dicali.core.discrepancy.scores import errors
from dicali.report.figures import PALETTE, canvas
from dicali.report.page import Section
from dicali.report.tables import HEADINGS, summarise
from dicali.testbeds.pco2.data import PCO2DataModule
from dicali.testbeds.pco2.records import Records, Source


def sections(data: PCO2DataModule, view: ChannelView) -> list[Section]:
    """All are of the first seed."""
    source = data.source
    stages = view.stages
    cells = source.evaluated
    observed = source.observed
    provinces = data.provinces(cells)
    largest = int(np.bincount(provinces).argmax())
    counts = "Locations are those scored, and observations are those of 1982–2009."
    by_month = _table("month", cells.month, observed.month, source, stages)
    by_province = _table("province", provinces, data.provinces(observed), source, stages)
    methods = {method: corrected.preds for method, corrected in view.corrected.items()}
    known = source.known[data.provinces(source.known) == largest]
    return [
        Section("months", "By month", counts, table=by_month),
        Section("provinces", "By province", "Means over months.", table=by_province),
        Section(
            "leave-one-year-out",
            "Leaving one year out",
            "Mean ± standard deviation of the scores with each year left out in turn.",
            table=_leave_one_year_out(cells, methods),
        ),
        Section("monthly-densities", "Monthly densities", "In µatm.", _densities(cells, view)),
        Section(
            "ridges",
            "The knowledge, year by year",
            f"For province {largest}, the one with most cells scored. In µatm.",
            _ridges(known if len(known) else source.known),
        ),
        Section("maps", "Coverage and error", "Grey has no data.", _maps(source, stages)),
    ]


def _table(
    name: str, scored: NDArray, trained: NDArray, source: Source, stages: Mapping[str, NDArray]
) -> pd.DataFrame:
    """The scores of each stage for each month or each province."""
    rows = []
    for label in np.unique(scored).tolist():
        where = scored == label
        cells = source.evaluated
        latitudes = np.rint(1e3 * cells.lat[where])  # in thousandths of a degree
        longitudes = np.rint(1e3 * cells.lon[where])
        places = np.unique(latitudes + 1j * longitudes)
        row = {name: label, "locations": places.size, "observations": int((trained == label).sum())}
        scores = {
            stage: errors(preds[where], cells.pco2[where], cells.month[where], weighted=False)
            for stage, preds in stages.items()
        }
        for score in ("mse", "w2sq"):
            row |= {f"{stage} {HEADINGS[score]}": scores[stage][score] for stage in stages}
        rows.append(row)
    return pd.DataFrame(rows)


def _leave_one_year_out(cells: Records, methods: Mapping[str, NDArray]) -> pd.DataFrame:
    years = np.unique(cells.year)
    rows = []
    for method, preds in methods.items():
        for kept in (cells.year != year for year in years if years.size > 1):
            scores = errors(preds[kept], cells.pco2[kept], cells.month[kept], weighted=False)
            rows.append({"method": method} | scores)
    return summarise(
        pd.DataFrame(rows, columns=["method", "mse", "w2sq"]), ["method"], ["mse", "w2sq"]
    )


def _densities(cells: Records, view: ChannelView) -> Figure:
    figure, axes = canvas(3, 4, size=(10, 6), sharex=True)
    for month in np.unique(cells.month):
        view.densities(cells.month == month).draw(axes[month - 1])
        axes[month - 1].set_title(calendar.month_abbr[month], fontsize=10)
    handles = axes[cells.month[0] - 1].get_legend_handles_labels()
    figure.legend(*handles, frameon=False, ncols=5, loc="outside lower center")
    return figure


def _ridges(known: Records) -> Figure:
    """The knowledge's density for each month, with a ridge for each year."""
    figure, axes = canvas(3, 4, size=(10, 6.5), sharex=True, sharey=True)
    years = np.unique(known.year)
    edges = np.histogram_bin_edges(np.quantile(known.pco2, [0.002, 0.998]), 120)
    for month, panel in enumerate(axes, start=1):
        rows = known[known.month == month]
        counts = np.array([np.histogram(rows.pco2[rows.year == year], edges)[0] for year in years])
        ridges = gaussian_filter1d(counts / counts.sum(axis=1, keepdims=True).clip(1), 2, axis=1)
        for level, ridge in reversed(list(enumerate(1.8 * ridges / (ridges.max() or 1)))):
            style = {"facecolor": PALETTE[0], "edgecolor": "white", "alpha": 0.8}
            panel.fill_between((edges[1:] + edges[:-1]) / 2, level, level + ridge, **style)
        panel.set_title(calendar.month_abbr[month], fontsize=10)
        panel.set_yticks(range(years.size), years)
    return figure


def _maps(source: Source, stages: Mapping[str, NDArray]) -> Figure:
    """Where there are observations, and the error before and after calibration."""
    step = 2.0 if source.grid is None else float(np.abs(np.diff(source.grid[0])).max())
    bins = (np.arange(-90, 90 + step / 2, step), np.arange(0, 360 + step / 2, step))

    def binned(records: Records, weights: NDArray | None = None) -> NDArray:
        return np.histogram2d(records.lat, records.lon, bins, weights=weights)[0]

    cells = source.evaluated
    shown = [stage for stage in ("raw", "calibrated") if stage in stages]
    scored = binned(cells)
    coverage = binned(source.observed)
    scored[scored == 0] = np.nan
    rmse = {
        stage: np.sqrt(binned(cells, (stages[stage] - cells.pco2) ** 2) / scored) for stage in shown
    }
    figure, axes = canvas(2, 2, size=(10, 5.4), sharex=True, sharey=True)

    def draw(panel: int, field: NDArray, title: str, **style: object) -> None:
        image = axes[panel].imshow(
            field, origin="lower", extent=(0, 360, -90, 90), interpolation="nearest", **style
        )
        figure.colorbar(image, shrink=0.75)
        axes[panel].set_title(title, fontsize=10)
        axes[panel].set_facecolor("#d0d0d0")

    ocean = np.where(np.isnan(scored), np.nan, 0)
    axes[0].imshow(ocean, origin="lower", extent=(0, 360, -90, 90), cmap="Greys", vmin=0, vmax=1)
    draw(0, np.where(coverage > 0, coverage, np.nan), "Observations, 1982–2009", norm=LogNorm())
    top = float(np.nanquantile(list(rmse.values()), 0.98)) if rmse else 1.0
    for panel, (stage, field) in enumerate(rmse.items(), start=2):
        draw(panel, field, f"RMSE, {stage} (µatm)", cmap="magma_r", vmin=0, vmax=top)
    if len(rmse) == 2:
        change = rmse["calibrated"] - rmse["raw"]
        draw(
            1, change, "Change in RMSE (blue is better)", cmap="RdBu_r", vmin=-top / 2, vmax=top / 2
        )
    return figure
