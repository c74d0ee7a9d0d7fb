"""From the rollouts of a record's emulator to their table and figures."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dicali.report.figures import canvas, line_of
from dicali.report.page import Findings, Section
from dicali.report.tables import number
from dicali.testbeds.emulator.findings import spectra
from dicali.testbeds.emulator.real.record import Record
from dicali.testbeds.emulator.real.scores import FROZEN, Weather, climate_scores

Row = dict[str, Any]
METHODS = {
    "raw": "trained on the MSE of one step",
    "clipping": "raw, with each value held within the training data's range",
    "noise_alone": "raw, plus one of its own errors from any time, with no guard",
    "guard": "raw, with ClimateGuard and its defaults",
    "guard_with_errors": "raw, with a ClimateGuard that was fitted with groups and preds",
}
#: The MSE is a mean over this many leads.
SHORT_RANGE = 3
_SCORES = ["stable", "w2sq", "movement", "anomalies", "cycle", "spectrum_error"]
_SKILL = ["mse_member", "mse_mean"]


def findings(name: str, record: Record, rows: list[Row]) -> Findings:
    """The study's report, from a row for each method and seed."""
    results = pd.DataFrame(rows)[["method", "seed", "setting", *_SCORES, *_SKILL]]
    summary = results.groupby("method", sort=False)[_SCORES + _SKILL].mean().reset_index()
    seen = climate_scores(record, Weather.of_record(record, slice(record.n_training)))
    summary.loc[len(summary)] = pd.Series(seen | {"method": "the training data"})
    first = {row["method"]: row for row in rows if row["seed"] == rows[0]["seed"]}
    later = Weather.of_record(record, slice(record.n_training, None))
    anomalies = record.anomalies(later.states, later.labels)
    truth = {"picture": anomalies[-200:, 0, 0, anomalies.shape[-2] // 2].numpy()}
    described = pd.DataFrame([(name, METHODS[name]) for name in first], columns=["method", "what"])
    sections = [
        Section("methods", "The methods", table=described),
        Section(
            "rollouts",
            "Rollouts beside the truth",
            "The anomalies along one row of the grid, in the last steps of one member. Grey or a "
            "full colour means that it has blown up.",
            _pictures({"truth": truth} | first),
        ),
        Section("size", "The size of the anomalies", "", _sizes(first, float(anomalies.std()))),
        Section(
            "spectra",
            "The anomalies' energy by scale",
            "The members that stay in range. Each band spans half an octave.",
            spectra(first, climate_scores(record, later)["energies"]),
        ),
        Section("networks", "Each network", table=results.drop(columns="setting")),
    ]
    curves = [
        {
            "method": row["method"],
            "run": f"seed {row['seed']}",
            "axis": "lead",
            "epochs": [{"anomalies": float(size)} for size in row["rms"]],
        }
        for row in rows
    ]
    return Findings(
        title=f"An emulator of {name}",
        notes=_notes(record),
        results=results,
        summary=summary,
        sections=sections,
        answer=_verdict(summary.iloc[:-1]),
        curves=curves,
    )


def _verdict(summary: pd.DataFrame) -> list[str]:
    stable = summary[summary.stable == 1].sort_values("w2sq")
    if stable.empty:
        return ["No method keeps every member in range and moving."]
    ranked = ", ".join(f"{row.method} ({number(row.w2sq)})" for row in stable.itertuples())
    return [f"These keep every member in range and moving, from the lowest 2-WD² up: {ranked}."]


def _notes(record: Record) -> list[str]:
    return [
        "The networks and the guards see the first 70% of the record, and are scored on the rest.",
        "A member is stable if no value is ever twice as far from the mean as the truth's "
        f"furthest, and it moves over {FROZEN:.0%} as much as the truth. The other scores of the "
        "climate are of the members in range, which flatters a method that has few.",
        f"2-WD² is a share of the variance. Anomalies are taken from the {record.cycle} cycle. "
        "Movement is their RMS change in one step, anomalies is their RMS, and cycle is the size "
        "of that cycle, each over the truth's. The spectrum's error is the mean |log| of the ratio "
        f"of energies. The MSE is over the first {SHORT_RANGE} steps, as a share of raw's, for one "
        "member and for the mean of eight.",
    ]


def _pictures(rows: dict[str, Row]) -> Figure:
    figure, axes = canvas(len(rows), 1, size=(9, 0.5 + 0.9 * len(rows)), sharex=True)
    reach = 3 * float(np.std(rows["truth"]["picture"]))
    for (name, row), panel in zip(rows.items(), axes, strict=True):
        panel.imshow(row["picture"].T, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
        panel.set(facecolor="0.75", yticks=[])
        panel.set_ylabel(name, rotation=0, ha="right", va="center")
    axes[-1].set_xlabel("step")
    return figure


def _sizes(rows: dict[str, Row], true_size: float) -> Figure:
    figure, axes = canvas(1, 1, size=(9, 3.4))
    (panel,) = np.atleast_1d(axes)
    for name, row in rows.items():
        panel.plot(row["rms"] / true_size, **line_of(name))
    panel.set(ylim=(0, 4), xlabel="step", ylabel="RMS ÷ the truth's")
    figure.legend(frameon=False, fontsize=8, ncols=5, loc="outside lower center")
    return figure
