"""Take two Datasets variable by variable, and put the results back."""

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from dicali.labelled.arguments import BY_VARIABLE, FitArguments
from dicali.labelled.inputs import MatchedInputs
from dicali.labelled.matching.conventions import area_name, variable_of
from dicali.labelled.matching.labels import as_list, pooled_dims
from dicali.support.aliases import Array
from dicali.support.arguments import require_known
from dicali.support.warning import warn


def match_variables(
    preds: Array, reference: Any, settings: FitArguments
) -> dict[Any, MatchedInputs]:
    """The inputs for each variable, by name. A DataArray's one key is None."""
    wanted = [*as_list(settings.by), settings.weights]
    if settings.joint and not all(isinstance(each, xr.Dataset) for each in (preds, reference)):
        raise ValueError("joint=True calibrates several variables together. Give two Datasets.")
    if not isinstance(preds, xr.Dataset) or not isinstance(reference, Mapping):
        name = getattr(preds, "name", None)
        if isinstance(reference, xr.Dataset) and name in reference.data_vars:
            reference = variable_of(reference, name, wanted)
        return {None: MatchedInputs.of(preds, reference, settings.for_variable(name))}

    if settings.joint and isinstance(reference, xr.Dataset):
        own, offered = (fields_of(each, settings.dim, wanted) for each in (preds, reference))
        require_same(own, offered, "reference")
    names = shared_variables(preds, reference, settings.dim, wanted, "reference")
    for key in BY_VARIABLE:
        if isinstance(given := getattr(settings, key), Mapping):
            require_known(
                given, [str(name) for name in names], f"a variable of both inputs, for {key}"
            )
    matched = {}
    for name in names:
        other = (
            variable_of(reference, name, wanted)
            if isinstance(reference, xr.Dataset)
            else reference[name]
        )
        try:
            matched[name] = MatchedInputs.of(
                variable_of(preds, name, wanted), other, settings.for_variable(name)
            )
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from error
    return matched


def require_same(own: list[Any], other: list[Any], name: str) -> None:
    if alone := [each for each in (*own, *other) if not (each in own and each in other)]:
        side = name if alone[0] in own else "preds"
        raise ValueError(
            f"A joint calibration needs the same variables on both sides, but {side} has no "
            f"{alone[0]}. Select the same ones from each, as in dataset[['tas', 'pr']]."
        )


def shared_variables(
    preds: xr.Dataset, other: Mapping[Any, Any], dim: Any, helpers: list[Any], name: str
) -> list[Hashable]:
    """The fields of ``preds`` that the other input has too. Any other field gets a warning."""
    fields = fields_of(preds, dim, helpers)
    shared = [each for each in fields if each in other]
    if not shared:
        raise ValueError(
            f"preds has the variables {fields}, and {name} has {list(other)}, so they share none. "
            "Give them the same names, or select one from each."
        )
    if left := [each for each in fields if each not in other]:
        warn(
            f"{name} has no {', '.join(map(str, left))}, so that is left uncalibrated. Give it "
            "the same name in both, or drop it from preds."
        )
    return shared


def fields_of(dataset: xr.Dataset, dim: Any, helpers: list[Any]) -> list[Hashable]:
    """The variables that hold data to be pooled, as opposed to bounds, areas, labels or weights."""
    describing = {each for each in helpers if isinstance(each, str)}
    for name in dataset.variables:
        notes = dataset[name].encoding | dataset[name].attrs
        keys = "bounds", "climatology", "grid_mapping", "ancillary_variables"
        describing |= {word for key in keys for word in str(notes.get(key, "")).split()}
        if {"cf_role", "sample_dimension", "instance_dimension"} & set(notes):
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


def with_results(preds: Array, results: Mapping[Any, xr.DataArray]) -> Any:
    """``preds`` with new values."""
    if not isinstance(preds, xr.Dataset):
        return next(iter(results.values()))
    return preds.assign({name: result.variable for name, result in results.items()})
