"""How much each method helps on twelve real tasks: ``python benchmarks/skill.py FOLDER``.

FOLDER has ``forecasts/``, ``iberia/`` and the SOCAT table.
docs/studies/tuning.md says where they are from.
Each task has labelled validation predictions, a knowledge, and test predictions. A score is MSE +
2-WD², as a mean over groups, divided by that of the raw predictions. Test labels are only scored.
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
from dicali.comparison.baselines import mean_shift, validation_bias
from dicali.core.discrepancy.scores import errors
from dicali.core.inputs.groups import split
from dicali.testbeds.pco2.observations import read_observations

EXAMPLES = Path(__file__).parents[1] / "examples"


class Part(NamedTuple):
    """Flat, and in time order within each group."""

    preds: np.ndarray
    target: np.ndarray
    groups: np.ndarray

    @classmethod
    def of(cls, *columns: Any) -> "Part":
        return cls(*(each.ravel() for each in np.broadcast_arrays(*map(np.asarray, columns))))


class Task(NamedTuple):
    validation: Part
    knowledge: dict[Any, dicali.Knowledge]
    test: Part


def tables(folder: Path) -> Iterator[tuple[str, Task]]:
    for path in sorted((folder / "forecasts").glob("*.csv.gz")):
        rows = dict(list(pd.read_csv(path).groupby("part")))
        validation, known, test = (rows[name] for name in ("validation", "knowledge", "test"))
        parts = [Part.of(each.pred, each.obs, each.group) for each in (validation, test)]
        knowledge = dicali.Knowledge.by_group(known.obs, known.group)
        yield path.name.partition(".")[0], Task(parts[0], knowledge, parts[1])


@cache
def downscaled(folder: Path) -> tuple[dict[str, Any], Any, list[np.ndarray]]:
    """The tutorial, its data, and its network's predictions for validation and test."""
    tutorial = runpy.run_path(str(EXAMPLES / "downscaling.py"))
    data, spans = (
        tutorial["Iberia"](folder / "iberia"),
        (tutorial["VALIDATE"], tutorial["EVALUATE"]),
    )
    lightning.seed_everything(0, verbose=False)
    model = tutorial["train"](tutorial["Downscaler"](data.cells.size), data, 200)
    outputs = [
        tutorial["predict"](model, data.loader(span)) * data.std + data.mean for span in spans
    ]
    return tutorial, data, list(map(tutorial["no_negative_rain"], outputs))


def iberia(folder: Path) -> Iterator[tuple[str, Task]]:
    tutorial, data, outputs = downscaled(folder)
    winters, spans = tutorial["winters"], (tutorial["VALIDATE"], tutorial["EVALUATE"])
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
    known, test = (
        table[table.year.isin(years)] for years in ([2011, 2013, 2015], [2010, 2012, 2014, 2016])
    )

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
    (preds, target, groups), values = task.validation, task.test.preds.astype(float)
    seen = split(preds + target, groups)
    for label, index in split(values, task.test.groups).items():
        values[index] = fit(preds[seen[label]], target[seen[label]])(values[index])
        if task.knowledge[label].bounds[0] == 0:
            values[index] = values[index].clip(0)
    return values


def methods(task: Task) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], float]:
    """Twelve fixed methods, the tuned ones, and the trust."""
    (preds, target, groups), knowledge, test = task

    def calibrated(**options: Any) -> np.ndarray:
        return dicali.calibrate(test.preds, knowledge, groups=test.groups, **options).values

    def tuned(**options: Any) -> Any:
        return dicali.tune(preds, target, knowledge, groups=groups, **options)

    rho = dicali.estimate_skill(preds, target, groups=groups)
    fixed = {
        "raw": test.preds,
        "defaults": calibrated(),
        "fixed map": dicali.calibrate(preds, knowledge, groups=groups).map(test.preds, test.groups),
        "normalized": calibrated(max_steps=0),
        "auto": calibrated(strength="auto"),
        "skill": calibrated(skill=rho),
        "half skill": calibrated(skill=(1 + rho) / 2),
        "transport": calibrated(transport=1),
        "mean shift": mean_shift(test.preds, knowledge, test.groups),
        "bias": validation_bias(task.validation, test.preds, knowledge, test.groups),
        "line": by_group(task, lambda x, y: np.poly1d(np.polyfit(x, y, 1))),
        "isotonic": by_group(
            task, lambda x, y: IsotonicRegression(out_of_bounds="clip").fit(x, y).predict
        ),
    }
    balanced, least_squares = tuned(), tuned(objective="mse")
    period = balanced(test.preds, test.groups)
    ours = {
        "tune": period.values,
        "its map": balanced.map(test.preds, test.groups),
        "trust=1": tuned(trust=1)(test.preds, test.groups).values,
        "mse": least_squares(test.preds, test.groups).values,
        "mse map": least_squares.map(test.preds, test.groups),
    }
    return fixed, ours, period.trust


def scores(task: Task) -> dict[str, float]:
    """The two columns for ``objective="mse"`` are of the MSE alone."""
    fixed, ours, trust = methods(task)
    found = {
        name: errors(values, task.test.target, task.test.groups, weighted=False)
        for name, values in (fixed | ours).items()
    }
    raw = found["raw"]
    ratios = {
        name: each["mse"] / raw["mse"]
        if name.startswith("mse")
        else sum(each.values()) / sum(raw.values())
        for name, each in found.items()
    }
    shown = {name: ratios[name] for name in ("defaults", "fixed map", "bias", "line", "isotonic")}
    best = min(ratios[name] for name in fixed)
    return shown | {"best": best} | {name: ratios[name] for name in ours} | {"trust": trust}


def frankfurt(folder: Path) -> Iterator[str]:
    validation, knowledge, test = dict(tables(folder))["frankfurt_rain"]
    model, (known,) = dicali.ErrorModel.fit(*validation[:2]), knowledge.values()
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
        seen, past, truth = (
            tutorial["winters"](data.observed, tutorial[span])[:, channel]
            for span in ("VALIDATE", "KNOWN", "EVALUATE")
        )
        model = dicali.ErrorModel.fit(validation[:, channel], seen, groups=data.cells)
        knowledge = dicali.Knowledge.by_group(past, data.cells)
        forecast, mean = (
            model.predict(preds[:, channel], knowledge, groups=data.cells),
            np.nanmean(truth, 1),
        )
        for how, like in (("independent", None), ("like observed fields", past)):
            draws = np.nanmean(forecast.sample(50, like=like) + 0 * truth, 2)
            crps = np.abs(draws - mean).mean() - np.abs(draws - draws[:, None]).mean() / 2
            low, high = np.quantile(draws, [0.05, 0.95], axis=0)
            within = np.mean((low <= mean) & (mean <= high))
            yield f"Iberian {name}, {how}: CRPS {crps:.3f}, {within:.0%} in the 90% interval"


def main(folder: Path) -> pd.DataFrame:
    tasks = (each for source in (tables, iberia, socat) for each in source(Path(folder)))
    with warnings.catch_warnings(action="ignore"):
        return pd.DataFrame({name: scores(task) for name, task in tasks}).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    table = main(folder := parser.parse_args().folder)
    print(table.round(3).to_string())
    for name in ("tune", "its map"):
        print(f"Median gap from the best to {name}: {(table[name] / table.best).median() - 1:.1%}")
    with warnings.catch_warnings(action="ignore"):
        print(*frankfurt(folder), *area_means(folder), sep="\n")
