"""How much each method helps on real tasks: ``python benchmarks/skill.py FOLDER``.

FOLDER has ``forecasts/``, ``iberia/`` and the SOCAT table, which make the twelve tasks that tuning
was designed on, and ``tasks/``, which has the others. docs/studies/tuning.md gives their sources.
Each task has labelled validation predictions, a knowledge, and test predictions. A score is MSE +
2-WD², as a mean over groups, divided by that of the raw predictions. Test labels are only scored.

The two folders of tasks hold ``.csv.gz`` tables, whose columns are ``part`` (validation, knowledge
or test), ``group``, ``pred`` and ``obs``.
"""

import argparse
import logging
import runpy
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import lightning.pytorch as lightning
import numpy as np
import pandas as pd
from sklearn.isotonic import IsotonicRegression

import dicali
from dicali.comparison.baselines import coverage, mean_shift, validation_bias
from dicali.core.discrepancy.scores import errors, total_error
from dicali.core.inputs.groups import split
from dicali.support.warning import collecting_warnings
from dicali.testbeds.pco2.observations import read_observations
from dicali.tuning.doubt import QUESTION

EXAMPLES = Path(__file__).parents[1] / "examples"


class Part(NamedTuple):
    """Flat, and in time order within each group."""

    preds: np.ndarray
    target: np.ndarray
    groups: np.ndarray

    @classmethod
    def of(cls, *columns: Any) -> "Part":
        return cls(*(column.ravel() for column in np.broadcast_arrays(*map(np.asarray, columns))))


class Task(NamedTuple):
    validation: Part
    knowledge: dict[Any, dicali.Knowledge]
    test: Part


def tables(folder: Path, name: str = "forecasts") -> Iterator[tuple[str, Task]]:
    for path in sorted((folder / name).glob("*.csv.gz")):
        rows = dict(list(pd.read_csv(path).groupby("part")))
        validation, test = (
            Part.of(rows[part].pred, rows[part].obs, rows[part].group)
            for part in ("validation", "test")
        )
        knowledge = dicali.Knowledge.by_group(rows["knowledge"].obs, rows["knowledge"].group)
        yield path.name.partition(".")[0], Task(validation, knowledge, test)


@cache
def downscaled(folder: Path) -> tuple[dict[str, Any], Any, list[np.ndarray]]:
    """The tutorial, its data, and its network's predictions for validation and test."""
    tutorial = runpy.run_path(str(EXAMPLES / "downscaling.py"))
    data = tutorial["Iberia"](folder / "iberia")
    spans = (tutorial["VALIDATE"], tutorial["EVALUATE"])
    lightning.seed_everything(0, verbose=False)
    model = tutorial["train"](tutorial["Downscaler"](data.cells.size), data, 200)
    outputs = [
        tutorial["predict"](model, data.loader(span)) * data.std + data.mean for span in spans
    ]
    return tutorial, data, list(map(tutorial["no_negative_rain"], outputs))


def iberia(folder: Path) -> Iterator[tuple[str, Task]]:
    tutorial, data, outputs = downscaled(folder)
    winters = tutorial["winters"]
    spans = (tutorial["VALIDATE"], tutorial["EVALUATE"])
    for channel, name in enumerate(["iberia_rain", "iberia_temperature"]):
        validation, test = (
            Part.of(
                preds[:, channel],
                winters(data.observed, span)[:, channel],
                data.cells,
            )
            for preds, span in zip(outputs, spans, strict=True)
        )
        known = winters(data.observed, tutorial["KNOWN"])[:, channel]
        yield name, Task(validation, dicali.Knowledge.by_group(known, data.cells), test)


def socat(folder: Path) -> Iterator[tuple[str, Task]]:
    """Boosted trees. Validation is the last five training years, held out of a trial model."""
    example = runpy.run_path(str(EXAMPLES / "observations.py"))
    table = read_observations(folder / "socat_1982-2022.csv.gz")
    known = table[table.year.isin([2011, 2013, 2015])]
    test = table[table.year.isin([2010, 2012, 2014, 2016])]

    def part(train: pd.DataFrame, rows: pd.DataFrame) -> Part:
        return Part.of(example["predict"](example["Trees"](train), rows), rows.pco2, rows.month)

    for name, last in (("socat", 2009), ("socat_early", 1995)):
        train = table[table.year.between(1982, last)]
        validation = part(train[train.year <= last - 5], train[train.year > last - 5])
        yield (
            name,
            Task(validation, dicali.Knowledge.by_group(known.pco2, known.month), part(train, test)),
        )


def by_group(task: Task, fit: Callable[[np.ndarray, np.ndarray], Callable[..., Any]]) -> np.ndarray:
    """Fit a function to each group's validation pairs. A knowledge's bound at 0 holds."""
    preds, target, groups = task.validation
    values = task.test.preds.astype(float)
    seen = split(preds + target, groups)
    for label, index in split(values, task.test.groups).items():
        values[index] = fit(preds[seen[label]], target[seen[label]])(values[index])
        if task.knowledge[label].bounds[0] == 0:
            values[index] = values[index].clip(0)
    return values


def asks_about_trust(messages: list[str]) -> bool:
    return any(QUESTION in message for message in messages)


def scores(task: Task) -> dict[str, float]:
    """Each method's score, the trust, and whether ``tune`` asked about the reference.

    The two columns for ``objective="mse"`` are of the MSE alone.
    """
    (preds, target, groups), knowledge, test = task

    def tuned(**options: Any) -> Any:
        return dicali.tune(preds, target, knowledge, groups=groups, **options)

    balanced = tuned()
    least_squares = tuned(objective="mse")
    with collecting_warnings() as messages:
        period = balanced(test.preds, test.groups)
    outputs = {
        "defaults": dicali.calibrate(test.preds, knowledge, groups=test.groups).values,
        "mean shift": mean_shift(test.preds, knowledge, test.groups),
        "bias": validation_bias(task.validation, test.preds, knowledge, test.groups),
        "line": by_group(task, lambda x, y: np.poly1d(np.polyfit(x, y, 1))),
        "isotonic": by_group(
            task, lambda x, y: IsotonicRegression(out_of_bounds="clip").fit(x, y).predict
        ),
        "tune": period.values,
        "its map": balanced.map(test.preds, test.groups),
        "trust=1": tuned(trust=1)(test.preds, test.groups).values,
        "mse": least_squares(test.preds, test.groups).values,
        "mse map": least_squares.map(test.preds, test.groups),
    }

    def score(values: np.ndarray, method: str) -> float:
        both = errors(values, test.target, test.groups, weighted=False)
        return both["mse"] if method.startswith("mse") else total_error(both)

    ratios = {
        method: score(values, method) / score(test.preds, method)
        for method, values in outputs.items()
    }
    return ratios | {"trust": period.trust, "asks": asks_about_trust(messages)}


def coverage_of(task: Task) -> dict[str, float]:
    """How often the error model's 90% intervals hold, and whether it asked about the reference."""
    (preds, target, groups), knowledge, test = task
    model = dicali.ErrorModel.fit(preds, target, groups=groups)
    with collecting_warnings() as messages:
        forecast = model.predict(test.preds, knowledge, groups=test.groups)
    return {
        "coverage": coverage(forecast, test.target, 0.9),
        "forecast asks": asks_about_trust(messages),
    }


def frankfurt(folder: Path) -> Iterator[str]:
    validation, knowledge, test = dict(tables(folder))["frankfurt_rain"]
    model = dicali.ErrorModel.fit(*validation[:2])
    (known,) = knowledge.values()
    ways = {
        "fitted ranks, the validation labels": model.predict,
        "fitted ranks, the knowledge": lambda x: model.predict(x, known, ranks="fitted"),
        "batch ranks, the knowledge": lambda x: model.predict(x, known),
    }
    for name, predict in ways.items():
        daily = [
            predict(x).crps(y)
            for x, y in zip(test.preds[:, None], test.target[:, None], strict=True)
        ]
        whole = predict(test.preds).crps(test.target).mean()
        yield f"Frankfurt, {name}: CRPS {np.mean(daily):.3f} day by day, {whole:.3f} at once"


def area_means(folder: Path) -> Iterator[str]:
    """The mean over Iberia of 50 drawn fields a day."""
    tutorial, data, (validation, preds) = downscaled(folder)
    for channel, name in enumerate(["rain", "temperature"]):
        seen = tutorial["winters"](data.observed, tutorial["VALIDATE"])[:, channel]
        past = tutorial["winters"](data.observed, tutorial["KNOWN"])[:, channel]
        truth = tutorial["winters"](data.observed, tutorial["EVALUATE"])[:, channel]
        model = dicali.ErrorModel.fit(validation[:, channel], seen, groups=data.cells)
        knowledge = dicali.Knowledge.by_group(past, data.cells)
        forecast = model.predict(preds[:, channel], knowledge, groups=data.cells)
        mean = np.nanmean(truth, 1)
        for variant, like in (("independent", None), ("like observed fields", past)):
            draws = np.nanmean(forecast.sample(50, like=like) + 0 * truth, 2)
            crps = np.abs(draws - mean).mean() - np.abs(draws - draws[:, None]).mean() / 2
            low, high = np.quantile(draws, [0.05, 0.95], axis=0)
            within = np.mean((low <= mean) & (mean <= high))
            yield f"Iberian {name}, {variant}: CRPS {crps:.3f}, {within:.0%} in the 90% interval"


def print_scores(title: str, tasks: list[tuple[str, Task]]) -> None:
    rows = {name: scores(task) | coverage_of(task) for name, task in tasks}
    table = pd.DataFrame(rows, dtype=float).T
    overall = table.agg(["median", "mean", "max"])
    print(title, pd.concat([table, overall]).round(3).to_string(), sep="\n")


def main(folder: Path) -> None:
    sets = {
        "The tasks that tuning was designed on": [*tables(folder), *iberia(folder), *socat(folder)],
        "The other tasks": list(tables(folder, "tasks")),
    }
    for title, tasks in sets.items():
        print_scores(title, tasks)
    print(*frankfurt(folder), *area_means(folder), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        main(parser.parse_args().folder)
