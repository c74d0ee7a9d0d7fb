"""From the emulator study's rollouts to its tables and figures."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dicali.report.figures import canvas, line_of, style_of
from dicali.report.page import Findings, Section
from dicali.report.tables import number
from dicali.support.aliases import Array
from dicali.testbeds.emulator.config import METHODS, EmulatorStudy
from dicali.testbeds.emulator.rollouts import SHORT_RANGE, USEFUL, band_energies, pictures
from dicali.testbeds.emulator.systems import TITLES, Truth

Row = dict[str, Any]
_SCORES = ["stable", "w2sq", "spectrum_error", "movement", "skill", "mse", "acted"]
#: A method holds the climate only if its states move at the truth's rate, within this share.
_MOVEMENT = 0.25


def findings(
    config: EmulatorStudy,
    truth: Truth,
    rows: list[Row],
    validations: list[Row],
    true_changes: dict[str, float],
) -> Findings:
    """The study's report, from a row for each method and seed."""
    results = pd.DataFrame(rows)[
        ["method", "seed", "setting", "weight", *_SCORES, "seconds", "step_ms"]
    ]
    means = results.drop(columns=["seed", "weight"]).groupby(["method", "setting"], sort=False)
    summary = means.mean().reset_index()
    first = {row["method"]: row for row in rows if row["seed"] == config.seeds[0]}
    true = pictures(truth.test[: config.steps + 1, None]) | {"energies": band_energies(truth.test)}
    described = pd.DataFrame([(name, METHODS[name]) for name in first], columns=["method", "what"])
    sections = [
        Section("methods", "The methods", table=described),
        Section(
            "rollouts",
            "Rollouts",
            "The first member of the first network, along one line of the grid. Grey means that it "
            "has blown up.",
            _rollouts({"truth": true} | first),
        ),
        Section(
            "size", "The size of the states", "Each member of the first network.", _sizes(first)
        ),
        Section(
            "spectra",
            "Energy by scale",
            "The stable members of the first network. Each band spans half an octave.",
            spectra(first, true["energies"]),
        ),
        Section("networks", "Each network", table=results.drop(columns="weight")),
    ]
    if validations:
        table = pd.DataFrame(validations)[
            ["method", "setting", "survival", "stable", "w2sq", "mse"]
        ]
        text = (
            f"Rollouts of {config.validation_steps:,} steps from validation states, with the first "
            "network. The setting that survives longest is chosen, and then the lowest MSE + 2-WD²."
        )
        sections.append(Section("settings", "Choosing the settings", text, table=table))
    return Findings(
        f"Emulators of simulated {TITLES[config.system]}",
        _notes(config, true_changes),
        results,
        summary,
        sections,
        answer=verdict(summary),
    )


def verdict(summary: pd.DataFrame) -> list[str]:
    """Whether raw is stable, and which stable method that still moves has the best climate."""
    rows = summary.set_index("method")
    sentences = []
    if "raw" in rows.index:
        share = rows.stable["raw"]
        sentences.append(
            "raw is already stable: every member stays in range."
            if share == 1
            else f"Of raw's members, {share:.0%} stay in range."
        )
    sound = rows[(rows.stable == 1) & ((rows.movement - 1).abs() <= _MOVEMENT)].sort_values("w2sq")
    if sound.empty:
        return [*sentences, "No method keeps every member in range and moving as the truth does."]
    ranked = ", ".join(f"{name} ({number(w2sq)})" for name, w2sq in sound.w2sq.items())
    return [
        *sentences,
        f"These keep every member in range and moving within {_MOVEMENT:.0%} of the truth's rate, "
        f"from the lowest 2-WD² to the highest: {ranked}.",
    ]


def _notes(config: EmulatorStudy, true_changes: dict[str, float]) -> list[str]:
    """What the scores mean, and what flatters them."""
    notes = [
        f"Simulated data. Each score is a mean over {len(config.seeds)} network(s), with "
        f"{config.members} members and {config.steps:,} steps each, against a run that was not "
        "trained on.",
        "A member is stable if no value is ever twice as far from the mean as the truth's "
        "furthest. 2-WD², the spectrum's error and movement are of the stable members alone, which "
        "flatters a method that has few.",
        f"2-WD² and the MSE at {SHORT_RANGE} steps are shares of the variance. The spectrum's "
        "error is the mean |log| of the ratio of energies, in bands with over 0.1% of the total. "
        "Movement is the RMS change in one step, over the truth's. Skill is the number of steps "
        f"with a correlation above {USEFUL}. acted is the share of states that were corrected, "
        "seconds is the training time, and step_ms is the time of one step of the ensemble.",
    ]
    return notes + [
        f"{name} moves the test run's own states by {change:.2g} standard deviations RMS."
        for name, change in true_changes.items()
    ]


def _rollouts(rows: dict[str, Row]) -> Figure:
    figure, axes = canvas(len(rows), 2, size=(9, 0.5 + 0.75 * len(rows)), sharex=True, sharey=True)
    for (name, row), pair in zip(rows.items(), axes.reshape(-1, 2), strict=True):
        for panel, key in zip(pair, ("first_steps", "last_steps"), strict=True):
            panel.imshow(row[key].T, cmap="RdBu_r", vmin=-3, vmax=3, aspect="auto")
            panel.set(facecolor="0.75", yticks=[])
        pair[0].set_ylabel(name, rotation=0, ha="right", va="center")
    axes[0].set_title("the first steps")
    axes[1].set_title("the last steps")
    return figure


def _sizes(rows: dict[str, Row]) -> Figure:
    """The size of each method's rollouts against lead, over the truth's."""
    lines = -(-len(rows) // 4)
    figure, axes = canvas(lines, 4, size=(9, 0.6 + 1.8 * lines), sharex=True, sharey=True)
    for panel, (name, row) in zip(axes, rows.items(), strict=False):
        panel.plot(
            row["leads"], row["rms"], color=style_of(name)["color"], alpha=0.4, linewidth=0.6
        )
        panel.set(xscale="log", ylim=(0, 3))
        panel.set_title(name, fontsize=10)
    for panel in axes[len(rows) :]:
        panel.set_visible(False)
    figure.supxlabel("step", fontsize=10)
    figure.supylabel("RMS ÷ the truth's", fontsize=10)
    return figure


def spectra(rows: dict[str, Row], true: Array) -> Figure:
    """Each method's energy in each band, beside the truth's."""
    figure, axes = canvas(1, len(true), size=(9, 4.6))
    for channel, panel in enumerate(np.atleast_1d(axes)):
        panel.plot(true[channel], color="0.8", linewidth=5, label="truth")
        for name, row in rows.items():
            if "energies" in row:
                panel.plot(row["energies"][channel], **line_of(name))
        panel.set(
            yscale="log",
            ylim=(1e-7, None),
            ylabel="energy",
            xlabel="band, from large scales to small",
        )
        panel.set_title(f"layer {channel + 1}" if len(true) > 1 else "")
    handles = panel.get_legend_handles_labels()
    figure.legend(*handles, frameon=False, fontsize=8, ncols=4, loc="outside lower center")
    return figure
