"""Match the cells of one input to those of the predictions, by what they are."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from dicali.support.warning import warn
from dicali.xarray.matching.forecasts import seconds_of
from dicali.xarray.matching.keys import as_text, find, is_text
from dicali.xarray.matching.meaning import SPATIAL, in_degrees, kind_of
from dicali.xarray.matching.units import plain_conversion

#: Two single places whose latitudes or longitudes differ by more than this are not the same.
_FAR_DEGREES = 3
_NEAREST = ' For another grid, or for stations, give --cells nearest (cells="nearest").'
_STAND_INS = {"lat": "y", "lon": "x", "y": "lat", "x": "lon"}


class Pair(NamedTuple):
    """A coordinate of the predictions, and the other input's coordinate of the same meaning."""

    of_preds: xr.DataArray
    other: xr.DataArray
    kind: str | None

    def comparable(self) -> "Pair":
        """With angles in degrees and leads in hours, whatever units each was given in."""
        if self.kind in ("lat", "lon"):
            return Pair(in_degrees(self.of_preds), in_degrees(self.other), self.kind)
        if self.kind == "lead":
            of_preds = _in_hours(self.of_preds)
            other = _in_hours(self.other)
            if of_preds is not None and other is not None:
                return Pair(of_preds, other, self.kind)
        return self


def _in_hours(lead: xr.DataArray) -> xr.DataArray | None:
    seconds = seconds_of(lead)
    if seconds is None:
        return None
    return xr.DataArray(seconds / 3600, dims=lead.dims, name=lead.name, attrs={"units": "hours"})


class Failure(NamedTuple):
    """Coordinates that left some cell without a match."""

    keys: Sequence[Pair]
    #: As from ``locate``.
    positions: xr.Variable


@dataclass
class Match:
    """For some of another input's dimensions, the entry that each of the cells of preds gets."""

    indexers: dict[Hashable, xr.Variable] = field(default_factory=dict)
    #: What the cells were matched by, in words.
    basis: list[str] = field(default_factory=list)

    @property
    def dims(self) -> set[Hashable]:
        """The predictions' dimensions that are matched."""
        return {dim for indexer in self.indexers.values() for dim in indexer.dims}

    def describe(self, preds: xr.DataArray) -> str:
        count = math.prod(preds.sizes[dim] for dim in self.dims)
        return f"matched {count:,} cell(s) by {', '.join(self.basis)}"

    def select(self, other: xr.DataArray, preds: xr.DataArray) -> xr.DataArray:
        """``other`` on the predictions' cells, with their names and coordinates."""
        cells = {
            name: coordinate
            for name, coordinate in preds.coords.items()
            if coordinate.dims and set(coordinate.dims) <= self.dims
        }
        stale = {name for name in other.indexes if set(other[name].dims) <= set(self.indexers)}
        clashing = (cells.keys() | self.dims) & other.coords.keys()
        other = other.drop_vars(stale | clashing)
        owners = [indexer.dims for indexer in self.indexers.values() if indexer.ndim]
        if any(len(dims) > 1 for dims in owners) or len(set(owners)) < len(owners):
            return other.isel(self.indexers).assign_coords(_plain(cells))
        moved = {
            dim: indexer.values[()]
            for dim, indexer in self.indexers.items()
            if not np.array_equal(indexer, np.arange(other.sizes[dim]))
        }
        names = {dim: indexer.dims[0] for dim, indexer in self.indexers.items() if indexer.ndim}
        selected = other.isel(moved)
        coords = {
            name: _renamed(coordinate.variable, names)
            for name, coordinate in selected.coords.items()
        }
        return xr.DataArray(
            _renamed(selected.variable, names), coords | _plain(cells), name=other.name
        )


def match_cells(
    preds: xr.DataArray, cells: Sequence[Hashable], other: xr.DataArray, name: str
) -> Match:
    """Match the dimensions ``cells`` of ``preds``, and any place that a selection left it at.

    Names come first, then latitude and longitude, then other coordinates, and last position.
    """
    match = Match()
    failures: list[Failure] = []
    pairs = list(paired_coordinates(preds, cells, other))
    for keys in _candidates(pairs):
        preds_dims = _dims(key.of_preds for key in keys)
        other_dims = _dims(key.other for key in keys)
        if not other_dims or set(other_dims) & set(match.indexers) or set(preds_dims) & match.dims:
            continue
        positions = locate(keys)
        kind = keys[0].kind
        if kind == "lead":
            _check_leads(keys[0], positions, name)
        if (positions.values < 0).any():
            failures.append(Failure(keys, positions))
            continue
        places = np.unravel_index(positions.values, [other.sizes[dim] for dim in other_dims])
        match.indexers |= _indexers(
            other_dims, [xr.Variable(positions.dims, index) for index in places]
        )
        match.basis.append(" and ".join(_named(key) for key in keys))
        if kind in ("x", "y") or (kind not in ("lat", "lon") and _is_a_count(keys[0])):
            _doubt(failures, preds_dims, name, match.basis[-1])

    for dim in [dim for dim in cells if dim not in match.dims]:
        partner = _partner(preds, dim, other, match)
        failed = next((failure for failure in failures if dim in failure.positions.dims), None)
        if failed and (partner != dim or not _position_may_hold(failed)):
            raise _no_entry(failed, name)
        if partner is None:
            continue
        if other.sizes[partner] != preds.sizes[dim]:
            raise ValueError(
                f"{name} has {other.sizes[partner]} entries along {partner}, where "
                f"{preds.sizes[dim]} are needed. Give both the same, or give both a coordinate."
            )
        _doubt(failures, [dim], name, "position")
        match.indexers[partner] = xr.Variable(dim, np.arange(preds.sizes[dim]))
        match.basis.append(f"position along {dim}")
    _warn_of_another_place(pairs, match, name)
    return match


def paired_coordinates(
    preds: xr.DataArray, cells: Sequence[Hashable], other: xr.DataArray
) -> Iterator[Pair]:
    """The coordinates of the cells that both inputs have, side by side."""
    kinds = {name: kind_of(name, candidate) for name, candidate in other.coords.items()}
    preds_kinds = {name: kind_of(name, candidate) for name, candidate in preds.coords.items()}
    for name, coordinate in preds.coords.items():
        kind = preds_kinds[name]
        if not set(coordinate.dims) <= set(cells):
            continue
        if not coordinate.dims and kind in ("time", "member"):
            continue
        if kind == "time" and name not in cells and "lead" in map(preds_kinds.get, coordinate.dims):
            continue  # a single forecast's valid times, which say nothing of its cells
        partners = [name] if name in other.coords else []
        if kind in (*SPATIAL, "lead") or (kind == "time" and name in cells and not partners):
            stand_in = _STAND_INS.get(kind)
            unclaimed = kind not in kinds.values() and stand_in not in preds_kinds.values()
            wanted = stand_in if unclaimed and stand_in else kind
            partners += [
                partner for partner in kinds if kinds[partner] == wanted and partner != name
            ]
        for partner in partners:
            pair = Pair(coordinate, other.coords[partner], kind or kinds[partner])
            is_index = name in coordinate.dims or partner in pair.other.dims
            if kind in (*SPATIAL, "lead") or is_index or _are_unique_names(coordinate):
                yield pair.comparable()


def locate(keys: Sequence[Pair]) -> xr.Variable:
    """For each of the predictions' cells, its flat index among the other's, or −1."""
    of_preds = on_shared_dims([key.of_preds for key in keys])
    other = on_shared_dims([key.other for key in keys])
    offered = [coordinate.values.ravel() for coordinate in other]
    for place, key in enumerate(keys):
        if key.kind in ("x", "y", "z") and offered[place].dtype.kind in "fiu":  # as hPa against Pa
            conversion = plain_conversion(
                key.other.attrs.get("units"), key.of_preds.attrs.get("units")
            )
            offered[place] = offered[place] * (conversion[0] if conversion else 1)
    found_at = find(
        [coordinate.values.ravel() for coordinate in of_preds], offered, [key.kind for key in keys]
    )
    return xr.Variable(of_preds[0].dims, found_at.reshape(of_preds[0].shape))


def _check_leads(pair: Pair, positions: xr.Variable, name: str) -> None:
    """Leads are matched by their length alone, and never by their position."""
    preds_has_length = seconds_of(pair.of_preds) is not None
    other_has_length = seconds_of(pair.other) is not None
    if (positions.values < 0).any() and (preds_has_length or other_has_length):
        lacking = pair.of_preds.values[positions.values < 0].flat[0]
        lead = f"{lacking} {pair.of_preds.attrs.get('units', '')}".rstrip()
        raise ValueError(
            f"{name} has no lead of {lead}, as {pair.of_preds.name} of preds has. Select the leads "
            "that both have, and check that both give their units."
        )
    if preds_has_length != other_has_length:
        warn(
            f"Only one of preds and {name} gives the units of its leads, so they are matched by "
            "their numbers. Give both a 'units' attribute, such as 'days'."
        )


def _candidates(pairs: list[Pair]) -> list[list[Pair]]:
    """The sets of coordinates that could each tell cells apart, the most trustworthy first."""
    candidates = []
    used = set()
    numeric = [pair for pair in pairs if not (is_text(pair.of_preds) or is_text(pair.other))]
    for kinds in (("lat", "lon"), ("y", "x")):
        first, second = (
            next((pair for pair in numeric if pair.kind == kind), None) for kind in kinds
        )
        if first and second and _share_dims(first, second):
            candidates.append([first, second])
            used |= set(kinds)
    for pair in pairs:
        if pair.kind not in used:
            candidates.append([pair])

    def rank(keys: list[Pair]) -> int:
        key = keys[0]
        if _are_names(key.of_preds, key.other):
            return 0
        if key.kind in ("lat", "lon"):
            return 1
        if key.kind == "z" and not _is_index(key.of_preds):
            return 4  # as a station's elevation, which hardly tells it from the others
        return 3 if _is_a_count(key) else 2

    return sorted(candidates, key=rank)


def _share_dims(a: Pair, b: Pair) -> bool:
    return bool(
        set(a.of_preds.dims) & set(b.of_preds.dims) or set(a.other.dims) & set(b.other.dims)
    )


def _partner(
    preds: xr.DataArray, dim: Hashable, other: xr.DataArray, match: Match
) -> Hashable | None:
    """The other input's unmatched dimension of the same name, or else of the same kind."""
    free = [other_dim for other_dim in other.dims if other_dim not in match.indexers]
    if dim in free:
        return dim
    kind = kind_of(dim, preds.coords.get(dim))
    alike = [other_dim for other_dim in free if kind in SPATIAL and kind_of(other_dim) == kind]
    return alike[0] if len(alike) == 1 else None


def _position_may_hold(failure: Failure) -> bool:
    """Coordinates that differ, as a station's do from its grid cell's, and show no other order."""
    are_indexes = all(_is_index(key.of_preds) and _is_index(key.other) for key in failure.keys)
    places = failure.positions.values.ravel()
    return not are_indexes and bool(((places < 0) | (places == np.arange(places.size))).all())


def _doubt(failures: list[Failure], dims: Sequence[Hashable], name: str, basis: str) -> None:
    """Weak evidence has matched these dimensions. Say so if stronger evidence could not."""
    against = [failure for failure in failures if set(failure.positions.dims) & set(dims)]
    for failure in against:
        if not _position_may_hold(failure):
            raise _no_entry(failure, name)
    if against:
        warn(
            f"{name} has other values of {' and '.join(map(_named, against[0].keys))} than preds, "
            f"so cells were matched by {basis}. If they are the same cells, give both the same "
            "coordinates."
        )


def _no_entry(failure: Failure, name: str) -> ValueError:
    keys, positions = failure
    of_preds = on_shared_dims([key.of_preds for key in keys])
    missing = positions.values < 0
    first = [coordinate.values[missing].tolist()[0] for coordinate in of_preds]
    where = ", ".join(
        f"{key.of_preds.name}={value!r}" for key, value in zip(keys, first, strict=True)
    )
    more = f", nor for {missing.sum() - 1} more" if missing.sum() > 1 else ""
    return ValueError(
        f"{name} has no single entry for {where}{more}. Select or "
        f"regrid so that it covers every cell, or pool {' and '.join(map(str, positions.dims))}."
        + (_NEAREST if name == "reference" and keys[0].kind in SPATIAL else "")
    )


def _warn_of_another_place(pairs: list[Pair], match: Match, name: str) -> None:
    """The other input was selected at one place, which is not where all the predictions are."""
    for of_preds, other, kind in pairs:
        if other.ndim or kind not in (*SPATIAL, "lead", None) or set(of_preds.dims) & match.dims:
            continue
        if kind == "lead" and not other.values.any():  # an analysis, which serves every lead
            continue
        if kind in ("lat", "lon") and of_preds.size == 1 and of_preds.dtype.kind in "fiu":
            same = abs((of_preds.item() - other.item() + 180) % 360 - 180) <= _FAR_DEGREES
        else:
            same = bool((locate([Pair(of_preds, other, kind)]).values >= 0).all())
        matters = of_preds.size > 1 or kind in ("lat", "lon", "lead") or _are_names(of_preds, other)
        if matters and not same:
            if of_preds.size > 1:
                there = f"has {of_preds.size} values of it"
            else:
                there = f"is at {as_text(of_preds.item())}"
            return warn(
                f"{name} is at {other.name}={as_text(other.item())} alone, but preds {there}. It "
                f"is used all the same. If that is meant, drop the coordinate {other.name!r}."
            )


def _are_names(of_preds: xr.DataArray, other: xr.DataArray) -> bool:
    return is_text(of_preds) and is_text(other)


def _is_a_count(pair: Pair) -> bool:
    """Consecutive whole numbers, which may say no more than position does."""
    if not _is_index(pair.of_preds) or pair.of_preds.dtype.kind not in "iu":
        return False
    return bool((np.diff(np.sort(pair.of_preds.values, None)) == 1).all())


def _is_index(coordinate: xr.DataArray) -> bool:
    return coordinate.name in coordinate.dims


def _are_unique_names(coordinate: xr.DataArray) -> bool:
    if coordinate.dtype.kind not in "OSU":
        return False
    values = coordinate.values
    return is_text(values) and len(set(values.ravel().tolist())) == values.size


def _named(pair: Pair) -> str:
    name_in_preds = pair.of_preds.name
    other = pair.other.name
    return str(name_in_preds) if name_in_preds == other else f"{name_in_preds} = {other}"


def _dims(coordinates: Iterator[xr.DataArray]) -> list[Hashable]:
    return list(dict.fromkeys(dim for coordinate in coordinates for dim in coordinate.dims))


def on_shared_dims(coordinates: Sequence[xr.DataArray]) -> list[xr.Variable]:
    """Each coordinate, repeated along the dimensions that only the others have."""
    sizes = {dim: size for coordinate in coordinates for dim, size in coordinate.sizes.items()}
    return [coordinate.variable.to_base_variable().set_dims(sizes) for coordinate in coordinates]


def _indexers(dims: Sequence[Hashable], places: list[xr.Variable]) -> dict[Hashable, xr.Variable]:
    """On a grid that is only flipped, cut or transposed, each axis is indexed on its own."""
    if len(places) == 2 and places[0].ndim == 2:
        for order in (places[0].dims, places[0].dims[::-1]):
            lines = [place.isel({dim: 0}) for place, dim in zip(places, order, strict=True)]
            if all((line == place).all() for line, place in zip(lines, places, strict=True)):
                places = lines
                break
    return dict(zip(dims, places, strict=True))


def _renamed(variable: xr.Variable, names: dict[Hashable, Hashable]) -> xr.Variable:
    renamed = variable.to_base_variable().copy(deep=False)
    renamed.dims = tuple(names.get(dim, dim) for dim in variable.dims)
    return renamed


def _plain(coords: dict[Hashable, xr.DataArray]) -> dict[Hashable, xr.Variable]:
    return {name: coordinate.variable.to_base_variable() for name, coordinate in coords.items()}
