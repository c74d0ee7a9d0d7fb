"""``cells="nearest"``: put the predictions on another grid's cells, or on stations."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dicali.support.warning import warn
from dicali.version import __version__
from dicali.xarray.chunks.blocks import outside
from dicali.xarray.matching.cells import on_shared_dims
from dicali.xarray.matching.conventions import decoded, valid_range
from dicali.xarray.matching.meaning import in_degrees, kind_of
from dicali.xarray.matching.table_places import stations_of

_EARTH_KM = 6371.0
#: A place that is more than this many cell widths from the nearest cell gets no value.
_FURTHEST = 2
#: In an input of more bytes than the second, a cell's values are sought at this many steps only.
_STEPS_TRIED = 5
_SMALL = 32_000_000
#: An input that is still on disk is read in chunks if it has more bytes than this.
_LARGE = 200_000_000


class Nearest(NamedTuple):
    preds: xr.DataArray
    #: What was done, in words.
    note: str


def on_nearest_cells(preds: xr.DataArray, other: object, name: str) -> Nearest:
    """Each of the other input's places gets the nearest cell of ``preds`` that has values."""
    preds = _with_fixed_positions(decoded(preds, "preds"), "preds")
    places = _places(other, name)
    cells = _unit_vectors(preds, "preds")
    wanted = _unit_vectors(places, name)
    dims = cells.dims[:-1]
    if clash := set(places.dims) & set(preds.dims) - set(dims):
        raise ValueError(f"The places of {name} run along {clash}, which is no place in preds.")
    points = cells.values.reshape(-1, 3)
    usable = np.flatnonzero(_has_values(preds, dims).ravel() & np.isfinite(points).all(1))
    if not usable.size:
        raise ValueError("No cell of preds has both values and a position. Check its mask.")
    targets = wanted.values.reshape(-1, 3)
    chords, among_usable = KDTree(points[usable]).query(np.nan_to_num(targets))
    chosen = usable[among_usable]
    is_placed = np.isfinite(targets).all(1)
    is_near = (chords <= _FURTHEST * _widths(cells.values, chosen)) & is_placed
    kilometres = 2 * _EARTH_KM * np.arcsin((chords / 2).clip(max=1))
    _report_unknown_places(is_placed, name)
    _report_far_places(is_near[is_placed], kilometres[is_placed], name)

    def along_places(flat: NDArray) -> xr.Variable:
        return xr.Variable(wanted.dims[:-1], flat.reshape(wanted.shape[:-1]))

    indices = np.unravel_index(chosen, cells.shape[:-1]) if dims else ()
    stale = [
        key
        for key, coordinate in preds.coords.items()
        if set(coordinate.dims) & set(dims) or kind_of(key, coordinate) in ("lat", "lon")
    ]
    bare = preds.drop_vars(stale)
    if bare.nbytes > _LARGE and not (bare.chunks or bare.variable._in_memory):
        bare = bare.chunk({dim: -1 if dim in dims else "auto" for dim in bare.dims})
    picked = bare.isel(dict(zip(dims, map(along_places, indices), strict=True)))
    moved = picked.where(xr.DataArray(along_places(is_near))).assign_coords(places.coords)
    furthest = kilometres[is_near].max()
    note = f"took the nearest cell for {is_near.sum():,} place(s), at most {furthest:.0f} km away"
    earlier = preds.attrs.get("history")
    describes_grid = ("grid_mapping", "cell_measures", "coordinates")
    moved.attrs = {key: value for key, value in preds.attrs.items() if key not in describes_grid}
    moved.attrs["history"] = (f"{earlier}\n" if earlier else "") + f"dicali {__version__}: {note}"
    moved.encoding = {}
    return Nearest(moved.rename(preds.name), note)


def with_positions(dataset: xr.Dataset) -> xr.Dataset:
    """Many files of stations have the latitude and the longitude as ordinary variables."""
    present = {kind_of(key, coordinate) for key, coordinate in dataset.coords.items()}
    lacking = {"lat", "lon"} - present
    names = [key for key, values in dataset.data_vars.items() if kind_of(key, values) in lacking]
    return dataset.set_coords(names)


def _position(data: xr.DataArray | xr.Dataset, name: str) -> list[xr.DataArray]:
    """The latitude and the longitude."""
    kinds = {key: kind_of(key, coordinate) for key, coordinate in data.coords.items()}
    keys_by_kind = [[key for key in kinds if kinds[key] == kind] for kind in ("lat", "lon")]
    if not all(keys_by_kind):
        raise ValueError(
            f'cells="nearest" needs the latitude and the longitude of {name}, but its coordinates '
            f"are {', '.join(map(str, data.coords)) or 'none'}. Give it 'lat' and 'lon'."
        )
    angles = [data.coords[keys[0]] for keys in keys_by_kind]
    for angle in angles:
        _require_numbers(angle, name)
    return angles


def _require_numbers(angle: xr.DataArray, name: str) -> None:
    if angle.dtype.kind in "fiu":
        return
    entries = pd.Series(angle.values.ravel()).dropna()
    words = entries[pd.to_numeric(entries, errors="coerce").isna()]
    if len(words):
        raise ValueError(
            f"The {angle.name} of {name} holds {words.iloc[0]!r}, which is not a number. Give "
            "positions in decimal degrees, with south and west negative."
        )


def _with_fixed_positions(data: xr.DataArray, name: str) -> xr.DataArray:
    """WRF's files, and any that were joined carelessly, repeat each position at every time."""
    if data.ndim == 1:  # a long table
        return data
    for angle in _position(data, name):
        for dim in angle.dims:
            if kind_of(dim, data.coords.get(dim)) not in ("time", "lead", "member"):
                continue
            first = data[angle.name].variable[{dim: 0}]
            if not first.broadcast_equals(data[angle.name].variable):
                raise ValueError(
                    f"The {angle.name} of {name} changes along {dim}, as that of a ship or of a "
                    'moving nest does, but cells="nearest" needs places that stay. Select the '
                    "model's values along the track yourself, and leave cells out."
                )
            data = data.assign_coords({angle.name: first})
    return data


def _places(other: object, name: str) -> xr.Dataset:
    """The coordinates of the other input's cells. A long table has a cell for each station."""
    if not isinstance(other, xr.DataArray):
        raise ValueError(f'cells="nearest" needs {name} to have places. Give it as a DataArray.')
    other = _with_fixed_positions(other, name)
    latitude, longitude = _position(other, name)
    dims = {*latitude.dims, *longitude.dims}
    coords = {
        key: coordinate.variable
        for key, coordinate in other.coords.items()
        if (coordinate.dims and set(coordinate.dims) <= dims)
        or key in (latitude.name, longitude.name)
    }
    if other.ndim > 1 or not dims:
        for key, variable in coords.items():  # the bounds stay behind
            coords[key] = variable.copy(deep=False)
            coords[key].attrs.pop("bounds", None)
        return xr.Dataset(coords=coords)
    return stations_of(other, latitude, longitude, name)


def _unit_vectors(data: xr.DataArray | xr.Dataset, name: str) -> xr.Variable:
    """(*places, 3): points on the sphere, between which no date line or pole comes."""
    angles = on_shared_dims([in_degrees(coordinate) for coordinate in _position(data, name)])
    latitude, longitude = (np.radians(angle.values.astype(np.float64)) for angle in angles)
    if (abs(latitude) > np.pi / 2 + 1e-6).any():
        raise ValueError(
            f"{name} has a latitude beyond 90°, of {np.degrees(np.nanmax(abs(latitude))):g}. Check "
            "which coordinate is which, and leave out any row or code that is no place."
        )
    radius = np.cos(latitude)
    parts = [radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)]
    return xr.Variable((*angles[0].dims, "axis of space"), np.stack(parts, -1))


def _has_values(preds: xr.DataArray, dims: tuple[Hashable, ...]) -> NDArray:
    """For each cell. Of a large or a lazy input, only a few steps are read."""
    others = {dim: size for dim, size in preds.sizes.items() if dim not in dims}
    parts = [preds.variable]
    if preds.chunks or preds.nbytes > _SMALL:
        parts = [
            preds.variable[{dim: round(share * (size - 1)) for dim, size in others.items()}]
            for share in np.linspace(0, 1, _STEPS_TRIED)
        ]
    has_values = np.zeros([preds.sizes[dim] for dim in dims], bool)
    limits = valid_range(preds)
    for part in parts:
        values = part.compute().transpose(..., *dims).values.reshape(-1, *has_values.shape)
        is_valid = np.isfinite(values) & ~(outside(values, limits) if limits else np.False_)
        has_values |= is_valid.any(0)
    return has_values


def _widths(cells: NDArray, chosen: NDArray) -> NDArray:
    """Of the chosen cells: the longer side on a grid, and else the distance to the neighbours."""
    points = cells.reshape(-1, 3)
    if cells.ndim > 2 and min(cells.shape[:-1]) > 1:
        steps = [np.gradient(cells, axis=axis) for axis in range(cells.ndim - 1)]
        return np.fmax.reduce(np.linalg.norm(steps, axis=-1)).ravel()[chosen]
    points = points[np.isfinite(points).all(1)]
    if len(points) < 2:
        return np.full(chosen.size, np.inf)
    neighbour = min(4, len(points))
    return KDTree(points).query(cells.reshape(-1, 3)[chosen], [neighbour])[0][:, 0]


def _report_unknown_places(is_placed: NDArray, name: str) -> None:
    if not is_placed.any():
        raise ValueError(f"No place of {name} has both a latitude and a longitude. Give them.")
    if not is_placed.all():
        warn(
            f"{np.count_nonzero(~is_placed)} of {is_placed.size} place(s) of {name} lack a "
            "latitude or a longitude, so they are NaN. Give their positions, or leave them out."
        )


def _report_far_places(is_near: NDArray, kilometres: NDArray, name: str) -> None:
    if not is_near.any():
        raise ValueError(
            f"The nearest cell of preds is {kilometres.min():.0f} km from any place of {name}, so "
            "they cover different regions. Check both inputs' latitudes and longitudes."
        )
    if not is_near.all():
        warn(
            f"{np.count_nonzero(~is_near)} of {is_near.size} place(s) of {name} are over "
            f"{_FURTHEST} cell widths from any cell of preds that has values, up to "
            f"{kilometres.max():.0f} km, so they are NaN. Leave them out, or give a wider domain."
        )
