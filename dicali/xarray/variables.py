"""Take two Datasets variable by variable: match, adjust each and then all jointly, and put back."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from dicali.support.aliases import Array, Dims, Reference
from dicali.support.arguments import require_known
from dicali.support.warning import warn
from dicali.xarray.adjusting.caveats import Observer
from dicali.xarray.adjusting.dependence import fit_steps, reordered, with_crossings_checked
from dicali.xarray.arguments import BY_VARIABLE, FitArguments
from dicali.xarray.chunks.operands import ChunkSettings, over_cells
from dicali.xarray.inputs import MatchedInputs
from dicali.xarray.matching.conventions import area_name, finished, variable_of
from dicali.xarray.matching.labels import as_list, pooled_dims
from dicali.xarray.matching.nearest import on_nearest_cells, with_positions
from dicali.xarray.matching.times import ENDS, STARTS
from dicali.xarray.variable_map import MatchedMap, VariableMap

#: Without one for a variable, each of its blocks warns for itself.
Observers = Mapping[Hashable, Observer]
#: The attributes that name a variable's helpers, and those that only a helper has.
_NAMING_HELPERS = ("bounds", "climatology", "grid_mapping", "ancillary_variables")
_OF_HELPERS = {"cf_role", "sample_dimension", "instance_dimension"}


def match_variables(
    preds: Array, reference: Reference, settings: FitArguments
) -> dict[Hashable, MatchedInputs]:
    """The inputs for each variable, by name. A DataArray's one key is None."""
    wanted = [*as_list(settings.by), settings.weights]
    if settings.joint and not all(isinstance(side, xr.Dataset) for side in (preds, reference)):
        raise ValueError("joint=True calibrates several variables together. Give two Datasets.")
    if not isinstance(preds, xr.Dataset) or not isinstance(reference, Mapping):
        name = getattr(preds, "name", None)
        if isinstance(reference, xr.Dataset) and name in reference.data_vars:
            reference = variable_of(reference, name, wanted)
        for key in BY_VARIABLE:
            if isinstance(given := getattr(settings, key), Mapping) and given and name not in given:
                warn(
                    f"{key} is given for {', '.join(map(str, given))}, but preds is named "
                    f"{name!r}, so it gets none. Give the value itself, or use that name."
                )
        return {None: MatchedInputs.of(preds, reference, settings.for_variable(name))}

    if settings.joint and isinstance(reference, xr.Dataset):
        in_preds = fields_of(preds, settings.dim, wanted)
        offered = fields_of(reference, settings.dim, wanted)
        require_same(in_preds, offered, "reference")
    names = shared_variables(preds, reference, settings.dim, wanted, "reference")
    for key in BY_VARIABLE:
        if isinstance(given := getattr(settings, key), Mapping):
            require_known(
                given, [str(name) for name in names], f"a variable of both inputs, for {key}"
            )
    matched = {}
    for name in names:
        other = _variable_or_entry(reference, name, wanted)
        try:
            matched[name] = MatchedInputs.of(
                variable_of(preds, name, wanted), other, settings.for_variable(name)
            )
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from error
    return matched


def on_chosen_cells(preds: Array, reference: Reference, settings: FitArguments) -> Array:
    """``preds`` on its own cells, or with ``cells="nearest"`` on the reference's."""
    if settings.cells == "same":
        return preds
    return on_cells_of(preds, reference, "reference", [*as_list(settings.by), settings.weights])


def on_cells_of(preds: Array, other: Reference, name: str, helpers: Sequence[Any] = ()) -> Array:
    """``preds`` at the nearest cells to the other input's, which may be one for each variable.

    A Dataset's variables that the other input lacks are left out, as they are on the old grid.
    """
    if isinstance(other, xr.Dataset):
        other = with_positions(other)
    if not isinstance(preds, xr.Dataset):
        if isinstance(other, xr.Dataset) and getattr(preds, "name", None) in other.data_vars:
            other = variable_of(other, preds.name)
        return on_nearest_cells(preds, other, name).preds
    if not isinstance(other, Mapping):
        raise TypeError(f"preds is a Dataset, and {name} is not. Select a variable of preds.")
    preds = with_positions(preds)
    moved = {}
    for key in [key for key in fields_of(preds, None, list(helpers)) if key in other]:
        places = _variable_or_entry(other, key)
        moved[key] = on_nearest_cells(variable_of(preds, key, helpers), places, name).preds
    return xr.Dataset(moved, attrs=preds.attrs) if moved else preds


def _variable_or_entry(source: Mapping, name: Hashable, helpers: Sequence[Any] = ()) -> Reference:
    return variable_of(source, name, helpers) if isinstance(source, xr.Dataset) else source[name]


def calibrate_all(
    matched: Mapping[Hashable, MatchedInputs], chunking: ChunkSettings, observers: Observers
) -> dict[Hashable, xr.DataArray]:
    """Calibrate each variable, and then their dependence if that was asked for."""
    results = {
        name: _calibrated(inputs, chunking, observers.get(name)) for name, inputs in matched.items()
    }
    if _is_joint(matched):
        steps, rotations = fit_steps(matched, results, chunking).values()
        raw = {name: inputs.operands["preds"] for name, inputs in matched.items()}
        results = reordered(
            raw,
            results=results,
            steps=steps,
            rotations=rotations.values,
            scales=[1.0] * len(raw),
            chunking=chunking,
        )
    return with_crossings_checked(results)


def fit_all(
    matched: Mapping[Hashable, MatchedInputs], chunking: ChunkSettings, observers: Observers
) -> dict[Hashable, VariableMap]:
    """Each variable's maps. The first one's also get the steps of a joint calibration."""
    maps = {
        name: VariableMap.fit(inputs, chunking, observers.get(name))
        for name, inputs in matched.items()
    }
    if _is_joint(matched):
        # The fitted period has been warned of already, so its caveats go to no one.
        results = {}
        for name, inputs in matched.items():
            check_fill = inputs.calibration.check_fill
            on_preds = maps[name].match(inputs.preds, by=None, check_fill=check_fill, joint=True)
            results[name] = on_preds.run(chunking, Observer())
        first = next(iter(maps.values()))
        first.dataset.update(fit_steps(matched, results, chunking))
    return maps


def apply_all(
    maps: Mapping[Hashable, VariableMap],
    matched: Mapping[Hashable, MatchedMap],
    chunking: ChunkSettings,
    observers: Observers,
) -> dict[Hashable, xr.DataArray]:
    """Each variable through its maps, and then all reordered if the map is a joint one."""
    results = {
        name: matched_map.run(chunking, observers.get(name))
        for name, matched_map in matched.items()
    }
    first, fitted = next(iter(maps.items()))
    if "steps" in fitted.dataset:
        raw = {name: matched[name].operands["preds"] for name in maps}
        steps = matched[first].steps
        assert steps is not None
        scales = [matched[name].mapping.conversion[0] for name in maps]
        ordered = {name: results[name] for name in maps}
        results = reordered(
            raw,
            results=ordered,
            steps=steps,
            rotations=fitted.dataset.rotations.values,
            scales=scales,
            chunking=chunking,
        )
    return with_crossings_checked(results)


def _is_joint(matched: Mapping[Hashable, MatchedInputs]) -> bool:
    joint = next(iter(matched.values())).settings.joint
    if joint and len(matched) < 2:
        raise ValueError("A joint calibration is of several variables. Give at least two.")
    return joint


def _calibrated(
    inputs: MatchedInputs, chunking: ChunkSettings, observer: Observer | None
) -> xr.DataArray:
    pooled = inputs.operands["preds"].pooled
    calibration = replace(inputs.calibration, observer=observer)
    result = over_cells(
        calibration.calibrate,
        operands=inputs.operands,
        pooled=pooled,
        new_dims={},
        dtype=inputs.preds.dtype,
        chunking=chunking,
    )
    action = f"calibrated over {', '.join(map(str, pooled))}, with {inputs.settings.describe()}"
    return finished(inputs.checked(result), inputs.preds, action)


def require_same(in_preds: list[Hashable], other: list[Hashable], name: str) -> None:
    """Refuse two inputs of a joint calibration that have different variables."""
    alone = [
        variable for variable in in_preds + other if (variable in in_preds) != (variable in other)
    ]
    if alone:
        side = name if alone[0] in in_preds else "preds"
        raise ValueError(
            f"A joint calibration needs the same variables on both sides, but {side} has no "
            f"{alone[0]}. Select the same ones from each, as in dataset[['tas', 'pr']]."
        )


def shared_variables(
    preds: xr.Dataset, other: Mapping[Hashable, Any], dim: Dims, helpers: list[Any], name: str
) -> list[Hashable]:
    """The fields of ``preds`` that the other input has too. Any other field gets a warning."""
    fields = fields_of(preds, dim, helpers)
    shared = [field for field in fields if field in other]
    if not shared:
        raise ValueError(
            f"preds has the variables {fields}, and {name} has {list(other)}, so they share none. "
            "Give them the same names, or select one from each."
        )
    if left := [field for field in fields if field not in other]:
        warn(
            f"{name} has no {', '.join(map(str, left))}, so that is left uncalibrated. Give it "
            "the same name in both, or drop it from preds."
        )
    return shared


def fields_of(dataset: xr.Dataset, dim: Dims, helpers: list[Any]) -> list[Hashable]:
    """The variables that hold data to be pooled, as opposed to bounds, areas, labels or weights."""
    describing = {helper for helper in helpers if isinstance(helper, str)}
    for name in dataset.variables:
        notes = dataset[name].encoding | dataset[name].attrs
        for key in _NAMING_HELPERS:
            describing.update(str(notes.get(key, "")).split())
        if _OF_HELPERS & set(notes):
            describing.add(str(name))
        describing.add(area_name(dataset[name]) or "")

    def is_field(data: xr.DataArray) -> bool:
        try:
            return data.dtype.kind in "fiu" and bool(pooled_dims(data, dim))
        except ValueError:
            return False

    return [
        name
        for name, data in dataset.data_vars.items()
        if name not in describing and is_field(data)
    ]


def with_results(preds: Array, results: Mapping[Hashable, xr.DataArray]) -> Array:
    """``preds`` with new values."""
    if not isinstance(preds, xr.Dataset):
        return next(iter(results.values()))
    preds = preds.drop_vars([STARTS, ENDS], errors="ignore")
    return preds.assign({name: result.variable for name, result in results.items()})
