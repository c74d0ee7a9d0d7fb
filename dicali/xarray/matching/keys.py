"""Look one input's names or positions up among another's, however each file wrote them."""

import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

#: Latitudes and longitudes may differ by this many degrees, as rounding to two decimals does,
#: and other numbers by this share of their size.
_DEGREES = 0.01
_RELATIVE = 1e-5
#: The match must also be this many times nearer than the next candidate.
_CLEARLY = 10


def is_text(values: NDArray | xr.DataArray) -> bool:
    """Numbers are told by their type, so lazy ones stay lazy."""
    if values.dtype.kind not in "OSUT":
        return False
    sample = next(
        (value for value in np.ravel(values) if value is not None and value == value), None
    )
    return isinstance(sample, str | bytes)


def as_text(label: object) -> str:
    """Without padding, and the same for 7, 7.0 and "7"."""
    if isinstance(label, bytes):
        encoded = label
        try:
            label = encoded.decode()
        except UnicodeError:
            label = encoded.decode("cp1252", "replace")
    if isinstance(label, float | np.floating) and float(label).is_integer():
        label = int(label)
    return unicodedata.normalize("NFC", str(label).strip(" \t\0"))


def find(
    wanted: Sequence[NDArray],
    offered: Sequence[NDArray],
    kinds: Sequence[str | None],
    ignore_case: bool = True,
) -> NDArray:
    """Where each wanted entry is among those offered, or −1.

    An entry is one element from each of several flat arrays, such as a latitude and a longitude.
    """
    if all(array.dtype.kind in "fiu" for array in (*wanted, *offered)):
        return _find_points(wanted, offered, kinds)
    (wanted_labels,) = wanted
    (offered_labels,) = offered
    if not (is_text(wanted_labels) or is_text(offered_labels)):
        return _find_unique(pd.Index(wanted_labels), pd.Index(offered_labels))
    wanted_names = pd.Index(map(as_text, wanted_labels), dtype=object)
    offered_names = pd.Index(map(as_text, offered_labels), dtype=object)

    def loosened(names: pd.Index) -> pd.Index:
        return (names.str.casefold() if ignore_case else names).str.lstrip("0")

    exactly = _find_unique(wanted_names, offered_names)
    loosely = _find_unique(loosened(wanted_names), loosened(offered_names))
    return np.where(exactly >= 0, exactly, loosely)


def _find_unique(wanted: pd.Index, offered: pd.Index) -> NDArray:
    """As ``find``. A label that is offered twice matches nothing, unless both lists are equal."""
    if wanted.equals(offered):
        return np.arange(len(wanted))
    alone = np.flatnonzero(~offered.duplicated(keep=False))
    return np.append(alone, -1)[offered[alone].get_indexer(wanted)]


def _find_points(
    wanted: Sequence[NDArray], offered: Sequence[NDArray], kinds: Sequence[str | None]
) -> NDArray:
    """The place of each wanted point among those offered, or −1 if none is plainly nearest."""
    pairs = [_in_tolerances(*coordinate) for coordinate in zip(wanted, offered, kinds, strict=True)]
    wanted_points, other = (np.hstack(side) for side in zip(*pairs, strict=True))
    if wanted_points.shape == other.shape and (wanted_points == other).all():
        return np.arange(len(wanted_points))
    from scipy.spatial import KDTree  # slow to import, and most grids are simply equal

    # A place that is offered twice, as in an ocean grid's halo, is the same place.
    places, first, counts = np.unique(other, axis=0, return_index=True, return_counts=True)
    distances, neighbours = KDTree(places).query(wanted_points, k=2, p=np.inf)
    nearest, second = distances.T
    index = neighbours[:, 0]
    is_plain = (nearest <= 1) & (nearest * _CLEARLY <= second)
    if len(kinds) == 1:  # one coordinate alone cannot tell its repeats apart
        is_plain &= counts[index] == 1
    return np.where(is_plain, first[index], -1)


def _in_tolerances(wanted: NDArray, offered: NDArray, kind: str | None) -> list[NDArray]:
    """Both as columns, in which the greatest allowed difference is 1."""
    both = [side.astype(np.float64)[:, None] for side in (wanted, offered)]
    joined = np.concatenate(both)
    tolerance = _RELATIVE * np.abs(joined[np.isfinite(joined)]).max(initial=1e-300)
    if kind in ("lat", "lon"):
        tolerance = _DEGREES
    elif (joined == np.rint(joined)).all():
        tolerance = 0.5
    if kind == "lon":  # on a circle, where either convention is the same
        both = [np.hstack([np.cos(a), np.sin(a)]) * 180 / np.pi for a in map(np.radians, both)]
    return [np.nan_to_num(side / tolerance, nan=1e15, posinf=1e15, neginf=1e15) for side in both]
