"""The figures that every comparison draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import (
    LogLocator,
    MaxNLocator,
    NullFormatter,
    PercentFormatter,
    StrMethodFormatter,
)
from numpy.typing import NDArray

from dicali.core.fit import Trace
from dicali.support.aliases import Array
from dicali.training.epoch.densities import COLOURS

PALETTE = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933"]
#: Methods that share a colour are never in one study.
_METHOD_COLOURS = {
    name: colour
    for names, colour in {
        "raw low_res": COLOURS["raw"],
        "normalized clipping": COLOURS["normalized"],
        "ksd ksd_online": COLOURS["calibrated"],
        "ksd_auto band_ksd": "#56B4E9",
        "ksd_skill fcnn_ksd hybrid_spectrum": "#332288",
        "ksd_balanced fcnn_band": "#44AA99",
        "ksd_transport": "#6699CC",
        "backscatter noise noise_alone": "#DDCC77",
        "quantile_mapping band guard": "#009E73",
        "tuned": "#117733",
        "guard_with_errors": "#0072B2",
        "validation_bias": "#AA4499",
        "mean_shift high_res": "#777777",
        "forecast_mean forecast": "#000000",
        "forecast_draw fcnn unrolled": "#8C510A",
        "hybrid_ksd": "#CC79A7",
        "hybrid_wasserstein": "#882255",
        "hybrid_mmd": "#999933",
    }.items()
    for name in names.split()
}
_MARKERS = {
    "_unlabelled_calibrated": "P",
    "_calibrated": "s",
    "_unlabelled": "^",
    "_output": "x",
    "_tuned": "D",
    "_unstructured": "v",
}


def style_of(method: Any) -> dict[str, Any]:
    """A method's colour and marker, in every figure. Its variants differ by their marker."""
    suffix = next((ending for ending in _MARKERS if method.endswith(ending)), "")
    colour = _METHOD_COLOURS.get(method.removesuffix(suffix), "#777777")
    return {"color": colour, "marker": _MARKERS.get(suffix, "o")}


def line_of(method: str) -> dict[str, Any]:
    """The style of a method's curve, where a variant is dashed."""
    style = style_of(method)
    dashes = "-" if style["marker"] == "o" else "--"
    return {"color": style["color"], "linestyle": dashes, "linewidth": 1.2, "label": method}


def canvas(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (7.5, 4), **shared: Any
) -> tuple[Figure, Any]:
    """A figure that pyplot does not know of, and its axes: one, or a flat array."""
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes[0] if axes.size == 1 else axes


def distance_scale(axes: Axes, values: Array, axis: str = "x") -> None:
    """A logarithmic axis with plain numbers, if the values span enough to need one."""
    if np.isfinite(values).any() and np.nanmax(values) > 8 * np.nanmin(values) > 0:
        axes.set(**{f"{axis}scale": "log"})
        ticks = getattr(axes, f"{axis}axis")
        wide = np.nanmax(values) > 300 * np.nanmin(values)
        ticks.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
        ticks.set_major_formatter(StrMethodFormatter("{x:g}"))
        ticks.set_minor_formatter(NullFormatter())


def against_truth(target: NDArray, predictions: Mapping[str, NDArray]) -> Figure:
    """A scatter of each stage's predictions against the labels."""
    figure, axes = canvas(1, len(predictions), size=(7.5, 3.6), sharex=True, sharey=True)
    shown = slice(None, None, max(1, target.size // 4000))
    for panel, (name, values) in zip(np.atleast_1d(axes), predictions.items(), strict=True):
        colour = COLOURS.get(name, COLOURS["calibrated"])
        panel.scatter(target[shown], values[shown], s=5, alpha=0.35, color=colour, linewidths=0)
        centre = float(np.nanmean(target))
        panel.axline((centre, centre), slope=1, color="black", linewidth=0.8)
        panel.set(title=name, xlabel="truth")
    figure.axes[0].set_ylabel("prediction")
    return figure


def changes(panels: Mapping[str, Mapping[str, tuple[float, float, float]]]) -> Figure:
    """Each method's change in error, as an estimate and its interval. The first is the baseline."""
    n_rows = max(map(len, panels.values()))
    figure, grid = canvas(1, len(panels), size=(7.5, 0.9 + 0.32 * n_rows), sharey=True)
    for axes, (title, by_method) in zip(np.atleast_1d(grid), panels.items(), strict=True):
        axes.axvline(0, color="black", linewidth=0.8)
        for words, (estimate, low, high) in by_method.items():
            colour = PALETTE[0] if high < 0 else PALETTE[1] if low > 0 else "#777777"
            axes.plot([low, high], [words, words], color=colour, linewidth=3, alpha=0.45)
            axes.plot([estimate], [words], "o", color=colour)
        left, right = axes.get_xlim()
        axes.set(title=title, xlim=(max(left, -1.05), right), ylim=(n_rows - 0.5, -0.5))
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.spines["left"].set_visible(False)
        axes.tick_params(left=False)
    figure.supxlabel("Change in the test error, with its interval. Left is better.", fontsize=10)
    return figure


def descent_history(traces: Sequence[Trace]) -> Figure:
    """The KSD and the 2-WD² at each step, with a line for each group."""
    figure, axes = canvas(1, 2, size=(7.5, 3))
    titles = {"ksd": "KSD", "w2sq": "2-WD² to the knowledge"}
    for panel, (score, title) in zip(axes, titles.items(), strict=True):
        for trace in traces:
            by_step = getattr(trace, score)
            panel.plot(by_step, color=PALETTE[0], linewidth=1, alpha=max(0.3, 1 / len(traces)))
            if len(by_step):
                kept = trace.best_step
                panel.plot(kept, by_step[kept], "o", color=PALETTE[1], markersize=4)
        panel.set(xlabel="step", title=title)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def coverage(levels: Sequence[float], observed: Mapping[Any, NDArray]) -> Figure:
    figure, axes = canvas(size=(4.6, 4.2))
    axes.plot([0, 1], [0, 1], color="black", linewidth=0.8)
    for name, shares in observed.items():
        axes.plot(levels, shares, markersize=4, label=name, **style_of(name))
    axes.set(xlabel="central interval", ylabel="share of the truth within it", aspect=1)
    axes.legend(frameon=False)
    return figure


def error_plane(results: pd.DataFrame) -> Figure:
    """Each method's mean scores. A line joins a method's settings, and a bar shows one sd."""
    figure, axes = canvas(size=(8, 4.6))
    means = []
    for method, rows in results.groupby("method", sort=False):
        by_setting = rows.groupby("setting", sort=False)[["w2sq", "mse"]]
        mean = by_setting.mean()
        spread = by_setting.std().fillna(0)
        style = style_of(method)
        axes.plot(mean.w2sq, mean.mse, linewidth=0.8, markersize=6, label=method, **style)
        axes.errorbar(mean.w2sq, mean.mse, spread.mse, fmt="none", ecolor=style["color"], alpha=0.3)
        means.append(mean)
    shown = pd.concat(means)
    distance_scale(axes, shown.w2sq)
    distance_scale(axes, shown.mse, "y")
    axes.set(xlabel="2-WD²", ylabel="MSE")
    axes.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def weight_sweep(results: pd.DataFrame, raw: str = "raw", calibrated: str = "ksd") -> Figure:
    """The hybrid methods' scores against their weight, beside raw and post-hoc calibration."""
    figure, axes = canvas(1, 2, size=(8, 4.2))
    swept = results.dropna(subset="weight")
    for panel, score, label in zip(axes, ("mse", "w2sq"), ("MSE", "2-WD²"), strict=True):
        for method, rows in swept.groupby("method", sort=False):
            mean = rows.groupby("weight")[score].mean()
            panel.plot(mean, markersize=4, label=method, **style_of(method))
        for method, dashes in ((raw, ":"), (calibrated, "--")):
            if (results.method == method).any():
                level = results[score][results.method == method].mean()
                colour = style_of(method)["color"]
                panel.axhline(level, color=colour, linestyle=dashes, linewidth=1, label=method)
        distance_scale(panel, results[score], "y")
        panel.set(xscale="log", xlabel="weight", title=label)
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, frameon=False, fontsize=8, ncols=3, loc="outside lower center")
    return figure
