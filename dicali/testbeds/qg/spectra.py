"""Score a coarse model's energy spectra against high-resolution runs (Ross et al. 2023)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dicali.report.figures import canvas, line_of
from dicali.testbeds.qg.driver import SPECTRA
from dicali.testbeds.qg.physics import FILTER_CUTOFF, Grid


@dataclass(frozen=True)
class Yardstick:
    """The reference runs' mean spectra, below the coarse model's filter cut-off."""

    k: NDArray
    reference: NDArray

    @classmethod
    def of(cls, references: Sequence[xr.Dataset], coarse: Grid) -> "Yardstick":
        k = references[0].k.values  # bins depend on the domain alone, so all grids share them
        k = k[k < FILTER_CUTOFF * coarse.n / coarse.length]
        return cls(k, mean_spectra(references, k.size))

    def spectra(self, runs: Sequence[xr.Dataset]) -> NDArray:
        return mean_spectra(runs, self.k.size)

    def difference(self, runs: Sequence[xr.Dataset]) -> NDArray:
        """The RMS difference of the runs' mean from the reference, for each of ``SPECTRA``."""
        return np.sqrt(np.square(self.spectra(runs) - self.reference).mean(axis=1))

    def improvement(self, runs: Sequence[xr.Dataset], baseline: Sequence[xr.Dataset]) -> NDArray:
        """1 for a perfect match, 0 for no better than the baseline, and negative for worse."""
        return 1 - self.difference(runs) / self.difference(baseline)

    def standard_error(self, runs: Sequence[xr.Dataset], baseline: Sequence[xr.Dataset]) -> float:
        """Of the mean ``improvement``, by leaving out one member of each in turn."""
        n = len(runs)
        if n < 2:
            return np.nan
        scores = [
            self.improvement([*runs[:i], *runs[i + 1 :]], [*baseline[:i], *baseline[i + 1 :]])
            for i in range(n)
        ]
        return float(np.mean(scores, axis=1).std() * np.sqrt(n - 1))

    def relative_error(self, run: xr.Dataset) -> float:
        """The squared difference over the reference's mean square, averaged over the spectra."""
        return float((self.difference([run]) ** 2 / np.square(self.reference).mean(axis=1)).mean())


def mean_spectra(runs: Sequence[xr.Dataset], bins: int) -> NDArray:
    """(spectrum, k). It is NaN if any run blew up: the survivors alone would flatter a method."""
    if any("blew_up" in run.attrs for run in runs):
        return np.full((len(SPECTRA), bins), np.nan)
    return np.mean([[run[name].values[:bins] for name in SPECTRA] for run in runs], axis=0)


def spectra_figure(yardstick: Yardstick, methods: Mapping[str, Sequence[xr.Dataset]]) -> Figure:
    """Each method's spectra beside the reference's."""
    figure, axes = canvas(2, 2, size=(9, 6.5), sharex=True)
    waves = yardstick.k * Grid.length / (2 * np.pi)
    for row, (panel, name) in enumerate(zip(axes, SPECTRA, strict=True)):
        panel.plot(waves, yardstick.reference[row], color="black", linewidth=2.5, label="reference")
        for method, runs in methods.items():
            panel.plot(waves, yardstick.spectra(runs)[row], **line_of(method))
        panel.set(title=name, xlabel="waves across the domain" if row > 1 else "")
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, frameon=False, ncols=5, loc="outside lower center")
    return figure


def improvement_matrices(
    yardstick: Yardstick, methods: Mapping[str, Sequence[xr.Dataset]]
) -> tuple[Figure, pd.DataFrame]:
    """For each spectrum, how much each method improves on each other one."""
    names = list(methods)
    differences = np.array([yardstick.difference(runs) for runs in methods.values()]).T
    matrices = 1 - differences[:, :, None] / differences[:, None, :]
    side = max(9, len(names))
    figure, axes = canvas(2, 2, size=(side, side - 0.5), sharex=True, sharey=True)
    for panel, name, matrix in zip(axes, SPECTRA, matrices, strict=True):
        panel.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
        for (row, column), score in np.ndenumerate(matrix):
            colour = "white" if abs(score) > 0.6 else "black"
            panel.text(column, row, f"{score:.2f}", ha="center", va="center", size=8, color=colour)
        panel.set_title(name)
        panel.set_xticks(range(len(names)), names, rotation=40, ha="right")
        panel.set_yticks(range(len(names)), names)
    index = pd.MultiIndex.from_product([SPECTRA, names], names=["spectrum", "method"])
    return figure, pd.DataFrame(matrices.reshape(-1, len(names)), index, names).reset_index()


def snapshots_figure(states: Mapping[str, NDArray]) -> Figure:
    """The upper layer of each method's last state."""
    columns = min(4, len(states))
    rows = -(-len(states) // columns)
    figure, axes = canvas(rows, columns, size=(9, 2.4 * rows))
    limit = 3 * next(iter(states.values()))[0].std()
    for panel, (name, q) in zip(axes, states.items(), strict=False):
        image = panel.imshow(q[0], origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
        panel.set_title(name, fontsize=10)
    for panel in axes:
        panel.set_axis_off()
    figure.colorbar(image, ax=list(axes), shrink=0.7, label="q (1/s)")
    return figure
