"""Calibrate, fit or apply all of a Dataset's variables: one by one, and then jointly if asked."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from dicali.labelled.adjusting.caveats import Observer
from dicali.labelled.adjusting.dependence import fit_steps, reordered, with_crossings_checked
from dicali.labelled.chunks.operands import ChunkSettings, over_cells
from dicali.labelled.inputs import MatchedInputs
from dicali.labelled.matching.conventions import finished
from dicali.labelled.variable_map import MatchedMap, VariableMap

#: Without one for a variable, each of its blocks warns for itself.
Observers = Mapping[Any, Observer]


def calibrate_all(
    matched: Mapping[Any, MatchedInputs], chunking: ChunkSettings, observers: Observers
) -> dict[Any, xr.DataArray]:
    results = {
        name: _calibrated(each, chunking, observers.get(name)) for name, each in matched.items()
    }
    if _is_joint(matched):
        steps, rotations = fit_steps(matched, results, chunking).values()
        raw = {name: each.operands["preds"] for name, each in matched.items()}
        results = reordered(raw, results, steps, rotations.values, [1.0] * len(raw), chunking)
    return with_crossings_checked(results)


def fit_all(
    matched: Mapping[Any, MatchedInputs], chunking: ChunkSettings, observers: Observers
) -> dict[Any, VariableMap]:
    maps = {
        name: VariableMap.fit(each, chunking, observers.get(name)) for name, each in matched.items()
    }
    if _is_joint(matched):
        # The fitted period has been warned of already, so its caveats go to no one.
        results = {
            name: maps[name]
            .match(each.preds, None, each.how.check_fill, True)
            .run(chunking, Observer())
            for name, each in matched.items()
        }
        next(iter(maps.values())).dataset.update(fit_steps(matched, results, chunking))
    return maps


def apply_all(
    maps: Mapping[Any, VariableMap],
    matched: Mapping[Any, MatchedMap],
    chunking: ChunkSettings,
    observers: Observers,
) -> dict[Any, xr.DataArray]:
    results = {name: each.run(chunking, observers.get(name)) for name, each in matched.items()}
    first, fitted = next(iter(maps.items()))
    if "steps" in fitted.dataset:
        raw, steps = {name: matched[name].operands["preds"] for name in maps}, matched[first].steps
        scales, ordered = (
            [matched[name].mapping.conversion[0] for name in maps],
            {name: results[name] for name in maps},
        )
        results = reordered(raw, ordered, steps, fitted.dataset.rotations.values, scales, chunking)  # type: ignore[arg-type]
    return with_crossings_checked(results)


def _is_joint(matched: Mapping[Any, MatchedInputs]) -> bool:
    joint = next(iter(matched.values())).settings.joint
    if joint and len(matched) < 2:
        raise ValueError("A joint calibration is of several variables. Give at least two.")
    return joint


def _calibrated(
    inputs: MatchedInputs, chunking: ChunkSettings, observer: Observer | None
) -> xr.DataArray:
    pooled, how = inputs.operands["preds"].pooled, replace(inputs.how, observer=observer)
    result = over_cells(how.calibrate, inputs.operands, pooled, {}, inputs.preds.dtype, chunking)
    action = f"calibrated over {', '.join(map(str, pooled))}, with {inputs.settings.describe()}"
    return finished(result, inputs.preds, action)
