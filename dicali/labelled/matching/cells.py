"""Match the cells of one input to those of the predictions, by what they are."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dicali.labelled.matching.forecasts import seconds_of
from dicali.labelled.matching.keys import as_text, find, is_text
from dicali.labelled.matching.meaning import SPATIAL, in_degrees, kind_of
from dicali.labelled.matching.units import plain_conversion
from dicali.support.warning import warn

#: Two single places whose latitudes or longitudes differ by more than this are not the same.
_FAR_DEGREES = 3
_STAND_INS = {"lat": "y", "lon": "x", "y": "lat", "x": "lon"}


class Pair(NamedTuple):
    """A coordinate of the predictions, and the other input's coordinate of the same meaning."""

    own: xr.DataArray
    other: xr.DataArray
    kind: str | None

    def comparable(self) -> "Pair":
        """With angles in degrees and leads in hours, whatever units each was given in."""
        both = self.own, self.other
        if self.kind in ("lat", "lon"):
            return Pair(in_degrees(self.own), in_degrees(self.other), self.kind)
        lengths: Any = [seconds_of(each) if self.kind == "lead" else None for each in both]
        if any(each is None for each in lengths):
            return self
        own, other = (
            xr.DataArray(seconds / 3600, dims=each.dims, name=each.name, attrs={"units": "hours"})
            for each, seconds in zip(both, lengths, strict=True)
        )
        return Pair(own, other, self.kind)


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
        cells = {n: c for n, c in preds.coords.items() if c.dims and set(c.dims) <= self.dims}
        stale = [name for name in other.indexes if set(other[name].dims) <= set(self.indexers)]
        other = other.drop_vars(
            [*stale, *(cells.keys() | self.dims) & other.coords.keys() - {*stale}]
        )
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
        coords = {name: _renamed(each.variable, names) for name, each in selected.coords.items()}
        return xr.DataArray(
            _renamed(selected.variable, names), coords | _plain(cells), name=other.name
        )


def match_cells(
    preds: xr.DataArray, cells: Sequence[Hashable], other: xr.DataArray, name: str
) -> Match:
    """Match the dimensions ``cells`` of ``preds``, and any place that a selection left it at.

    Names come first, then latitude and longitude, then other coordinates, and last position.
    """
    match, failures = Match(), []
    pairs = list(paired_coordinates(preds, cells, other))
    for keys in _candidates(pairs):
        own_dims, other_dims = _dims(k.own for k in keys), _dims(k.other for k in keys)
        if not other_dims or set(other_dims) & set(match.indexers) or set(own_dims) & match.dims:
            continue
        found = locate(keys)
        if keys[0].kind == "lead":
            _check_leads(keys[0], found, name)
        if (found.values < 0).any():
            failures.append((keys, found))
            continue
        places = np.unravel_index(found.values, [other.sizes[dim] for dim in other_dims])
        match.indexers |= _indexers(other_dims, [xr.Variable(found.dims, each) for each in places])
        match.basis.append(" and ".join(_named(key) for key in keys))
        if keys[0].kind in ("x", "y") or (
            keys[0].kind not in ("lat", "lon") and _is_a_count(keys[0])
        ):
            _doubt(failures, own_dims, name, match.basis[-1])

    for dim in [dim for dim in cells if dim not in match.dims]:
        partner = _partner(preds, dim, other, match)
        failed = next((each for each in failures if dim in each[1].dims), None)
        if failed and (partner != dim or not _position_may_hold(*failed)):
            raise _no_entry(*failed, name)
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
    kinds = {name: kind_of(name, each) for name, each in other.coords.items()}
    own_kinds = {name: kind_of(name, each) for name, each in preds.coords.items()}
    for name, own in preds.coords.items():
        kind = own_kinds[name]
        if not set(own.dims) <= set(cells) or (not own.dims and kind in ("time", "member")):
            continue
        if kind == "time" and name not in cells and "lead" in map(own_kinds.get, own.dims):
            continue  # a single forecast's valid times, which say nothing of its cells
        partners = [name] if name in other.coords else []
        if kind in (*SPATIAL, "lead") or (kind == "time" and name in cells and not partners):
            stand_in = _STAND_INS.get(kind)
            unclaimed = kind not in kinds.values() and stand_in not in own_kinds.values()
            wanted = stand_in if unclaimed and stand_in else kind
            partners += [n for n, found in kinds.items() if found == wanted and n != name]
        for partner in partners:
            pair = Pair(own, other.coords[partner], kind or kinds[partner])
            is_index = name in own.dims or partner in pair.other.dims
            if (
                kind in (*SPATIAL, "lead")
                or is_index
                or (own.dtype.kind in "OSU" and _are_unique_names(own.values))
            ):
                yield pair.comparable()


def locate(keys: Sequence[Pair]) -> xr.Variable:
    """For each of the predictions' cells, its flat index among the other's, or −1."""
    own, other = _broadcast([key.own for key in keys]), _broadcast([key.other for key in keys])
    offered = [each.values.ravel() for each in other]
    for place, key in enumerate(keys):
        if key.kind in ("x", "y", "z") and offered[place].dtype.kind in "fiu":  # as hPa against Pa
            found = plain_conversion(key.other.attrs.get("units"), key.own.attrs.get("units"))
            offered[place] = offered[place] * (found[0] if found else 1)
    found_at = find([each.values.ravel() for each in own], offered, [key.kind for key in keys])
    return xr.Variable(own[0].dims, found_at.reshape(own[0].shape))


def _check_leads(pair: Pair, found: xr.Variable, name: str) -> None:
    """Leads are matched by their length alone, and never by their position."""
    own, other = (seconds_of(each) is not None for each in pair[:2])
    if (found.values < 0).any() and (own or other):
        lacking = pair.own.values[found.values < 0].flat[0]
        raise ValueError(
            f"{name} has no lead of {lacking} {pair.own.attrs.get('units', '')}".rstrip()
            + f", as {pair.own.name} of preds has. Select the leads that both have, and check that "
            "both give their units."
        )
    if own != other:
        warn(
            f"Only one of preds and {name} gives the units of its leads, so they are matched by "
            "their numbers. Give both a 'units' attribute, such as 'days'."
        )


def _candidates(pairs: list[Pair]) -> list[list[Pair]]:
    """The sets of coordinates that could each tell cells apart, the most trustworthy first."""
    found, used = [], set()
    for kinds in (("lat", "lon"), ("y", "x")):
        numeric = [p for p in pairs if not (is_text(p.own) or is_text(p.other))]
        first, second = (next((p for p in numeric if p.kind == kind), None) for kind in kinds)
        if first and second and _share_dims(first, second):
            found.append([first, second])
            used |= set(kinds)
    for pair in pairs:
        if pair.kind not in used:
            found.append([pair])

    def rank(keys: list[Pair]) -> int:
        if _are_names(keys[0].own, keys[0].other):
            return 0
        if keys[0].kind in ("lat", "lon"):
            return 1
        if keys[0].kind == "z" and keys[0].own.name not in keys[0].own.dims:
            return 4  # as a station's elevation, which hardly tells it from the others
        return 3 if _is_a_count(keys[0]) else 2

    return sorted(found, key=rank)


def _share_dims(a: Pair, b: Pair) -> bool:
    return bool(set(a.own.dims) & set(b.own.dims) or set(a.other.dims) & set(b.other.dims))


def _partner(
    preds: xr.DataArray, dim: Hashable, other: xr.DataArray, match: Match
) -> Hashable | None:
    free = [each for each in other.dims if each not in match.indexers]
    if dim in free:
        return dim
    kind = kind_of(dim, preds.coords.get(dim))
    alike = [each for each in free if kind in SPATIAL and kind_of(each) == kind]
    return alike[0] if len(alike) == 1 else None


def _position_may_hold(keys: Sequence[Pair], found: xr.Variable) -> bool:
    """Coordinates that differ, as a station's do from its grid cell's, and show no other order."""
    indexes = all(k.own.name in k.own.dims and k.other.name in k.other.dims for k in keys)
    places = found.values.ravel()
    return not indexes and bool(((places < 0) | (places == np.arange(places.size))).all())


def _doubt(failures: list, dims: Sequence[Hashable], name: str, basis: str) -> None:
    """Weak evidence has matched these dimensions. Say so if stronger evidence could not."""
    against = [(keys, found) for keys, found in failures if set(found.dims) & set(dims)]
    for keys, found in against:
        if not _position_may_hold(keys, found):
            raise _no_entry(keys, found, name)
    if against:
        warn(
            f"{name} has other values of {' and '.join(map(_named, against[0][0]))} than preds, "
            f"so cells were matched by {basis}. If they are the same cells, give both the same "
            "coordinates."
        )


def _no_entry(keys: Sequence[Pair], found: xr.Variable, name: str) -> ValueError:
    own = _broadcast([key.own for key in keys])
    missing = found.values < 0
    first = [each.values[missing].tolist()[0] for each in own]
    where = ", ".join(f"{key.own.name}={value!r}" for key, value in zip(keys, first, strict=True))
    more = f", nor for {missing.sum() - 1} more" if missing.sum() > 1 else ""
    return ValueError(
        f"{name} has no single entry for {where}{more}. Select or "
        f"regrid so that it covers every cell, or pool {' and '.join(map(str, found.dims))}."
    )


def _warn_of_another_place(pairs: list[Pair], match: Match, name: str) -> None:
    """The other input was selected at one place, which is not where all the predictions are."""
    for own, other, kind in pairs:
        if other.ndim or kind not in (*SPATIAL, "lead", None) or set(own.dims) & match.dims:
            continue
        if kind == "lead" and not other.values.any():  # an analysis, which serves every lead
            continue
        if kind in ("lat", "lon") and own.size == 1 and own.dtype.kind in "fiu":
            same = abs((own.item() - other.item() + 180) % 360 - 180) <= _FAR_DEGREES
        else:
            same = bool((locate([Pair(own, other, kind)]).values >= 0).all())
        if not same and (own.size > 1 or kind in ("lat", "lon", "lead") or _are_names(own, other)):
            there = (
                f"has {own.size} values of it" if own.size > 1 else f"is at {as_text(own.item())}"
            )
            return warn(
                f"{name} is at {other.name}={as_text(other.item())} alone, but preds {there}. It "
                f"is used all the same. If that is meant, drop the coordinate {other.name!r}."
            )


def _are_names(own: xr.DataArray, other: xr.DataArray) -> bool:
    return is_text(own) and is_text(other)


def _is_a_count(pair: Pair) -> bool:
    """Consecutive whole numbers, which may say no more than position does."""
    is_index = pair.own.name in pair.own.dims
    return (
        is_index
        and pair.own.dtype.kind in "iu"
        and bool((np.diff(np.sort(pair.own.values, None)) == 1).all())
    )


def _are_unique_names(values: NDArray) -> bool:
    return is_text(values) and len(set(values.ravel().tolist())) == values.size


def _named(pair: Pair) -> str:
    own, other = pair.own.name, pair.other.name
    return str(own) if own == other else f"{own} = {other}"


def _dims(coordinates: Iterator[xr.DataArray]) -> list[Hashable]:
    return list(dict.fromkeys(dim for each in coordinates for dim in each.dims))


def _broadcast(coordinates: Sequence[xr.DataArray]) -> list[xr.Variable]:
    sizes = {dim: size for each in coordinates for dim, size in each.sizes.items()}
    return [each.variable.to_base_variable().set_dims(sizes) for each in coordinates]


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
    return {name: each.variable.to_base_variable() for name, each in coords.items()}
