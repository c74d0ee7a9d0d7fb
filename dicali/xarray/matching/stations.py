"""Stations as CF's discrete sampling geometries store them."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dicali.xarray.matching.meaning import SPATIAL, kind_of

#: The coordinate that numbers the stations of a ragged array that has no names for them.
_NUMBER = "station_number"


def with_stations(data: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """With the variables that say where its values are as coordinates.

    A ragged array becomes a long table, in which each value has its station's name and position.
    """
    index: dict[Hashable, NDArray] = {}
    if data.ndim == 1:
        index = _instances(dataset, data.dims[0], np.arange(data.size))
    for name, variable in dataset.variables.items():
        is_ragged = variable.ndim == 1 and variable.dims[0] in index
        if name == data.name or not (is_ragged or name in dataset.data_vars):
            continue
        kind = kind_of(name, variable) if variable.ndim == 1 else None
        if is_ragged and kind in (*SPATIAL, "time"):
            along = xr.Variable(data.dims, variable.values[index[variable.dims[0]]], variable.attrs)
            data = data.assign_coords({f"{name}_id" if name in dataset.dims else name: along})
        elif set(variable.dims) <= set(data.dims) and (
            "cf_role" in variable.attrs or ("featureType" in dataset.attrs and kind in SPATIAL)
        ):
            data = data.assign_coords({name: variable})
    if index and station_of(data) is None:
        named = [
            name
            for name, coordinate in data.coords.items()
            if kind_of(name, coordinate) == "station"
        ]
        ids = data[named[0]].values if named else list(index.values())[-1]
        role = {"cf_role": "timeseries_id"}
        data = data.assign_coords({named[0] if named else _NUMBER: (data.dims, ids, role)})
    return data


def station_of(data: xr.DataArray) -> Hashable | None:
    """The coordinate that names each value's station, if this is a long table of stations."""
    roles = ("timeseries_id", "trajectory_id")
    names = [
        name
        for name, coordinate in data.coords.items()
        if coordinate.ndim and coordinate.attrs.get("cf_role") in roles
    ]
    return names[0] if names and data.ndim == 1 else None


def _instances(dataset: xr.Dataset, dim: Hashable, rows: NDArray) -> dict[Hashable, NDArray]:
    """For each dimension that ``dim`` is nested in, the entry that each of the rows belongs to."""
    for name, link in dataset.variables.items():
        if link.ndim == 1 and link.attrs.get("sample_dimension") == dim:
            counts = np.nan_to_num(link.values).astype(np.int64)
            outer = link.dims[0]
            owners = np.repeat(np.arange(link.size), counts.clip(0))
        elif link.dims == (dim,) and link.attrs.get("instance_dimension") in dataset.dims:
            outer = link.attrs["instance_dimension"]
            owners = link.values
        else:
            continue
        known = (owners >= 0) & (owners < dataset.sizes[outer])
        if owners.size != dataset.sizes[dim] or not known.all():
            raise ValueError(
                f"This is a ragged array, but {name} does not give each "
                f"entry of {dim} its {outer}. Correct it, or drop the entries that are unused."
            )
        owners = owners.astype(np.int64)[rows]
        return {outer: owners} | (_instances(dataset, outer, owners) if outer != dim else {})
    return {}
