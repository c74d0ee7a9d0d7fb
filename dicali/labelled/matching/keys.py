"""Look one input's names or positions up among another's, however each file wrote them."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

#: Latitudes and longitudes may differ by this many degrees, as rounding to two decimals does,
#: and other numbers by this share of their size.
_DEGREES, _RELATIVE = 0.01, 1e-5
#: The match must also be this many times nearer than the next candidate.
_CLEARLY = 10


def is_text(values: Any) -> bool:
    """Numbers are told by their type, so lazy ones stay lazy."""
    if values.dtype.kind not in "OSUT":
        return False
    sample = next((each for each in np.ravel(values) if each is not None and each == each), None)
    return isinstance(sample, str | bytes)


def as_text(label: Any) -> str:
    """Without padding, and the same for 7, 7.0 and "7"."""
    if isinstance(label, bytes):
        try:
            label = label.decode()
        except UnicodeError:
            label = label.decode("cp1252", "replace")
    if isinstance(label, float | np.floating) and float(label).is_integer():
        label = int(label)
    return unicodedata.normalize("NFC", str(label).strip(" \t\0"))


def find(
    wanted: Sequence[NDArray],
    offered: Sequence[NDArray],
    kinds: Sequence[Any],
    ignore_case: bool = True,
) -> NDArray:
    """Where each wanted entry is among those offered, or −1.

    An entry is one element from each of several flat arrays, such as a latitude and a longitude.
    """
    if all(each.dtype.kind in "fiu" for each in (*wanted, *offered)):
        return _find_points(wanted, offered, kinds)
    (own,), (other,) = wanted, offered
    if not (is_text(own) or is_text(other)):
        return _find_unique(pd.Index(own), pd.Index(other))
    names = [pd.Index([as_text(label) for label in each], dtype=object) for each in (own, other)]
    found = _find_unique(*names)
    names = [each.str.casefold() if ignore_case else each for each in names]
    loosely = _find_unique(*(each.str.lstrip("0") for each in names))
    return np.where(found >= 0, found, loosely)


def _find_unique(wanted: pd.Index, offered: pd.Index) -> NDArray:
    if wanted.equals(offered):
        return np.arange(len(wanted))
    alone = np.flatnonzero(~offered.duplicated(keep=False))
    return np.append(alone, -1)[offered[alone].get_indexer(wanted)]


def _find_points(
    wanted: Sequence[NDArray], offered: Sequence[NDArray], kinds: Sequence[Any]
) -> NDArray:
    pairs = [_in_tolerances(*each) for each in zip(wanted, offered, kinds, strict=True)]
    own, other = (np.hstack(side) for side in zip(*pairs, strict=True))
    if own.shape == other.shape and (own == other).all():
        return np.arange(len(own))
    from scipy.spatial import KDTree  # slow to import, and most grids are simply equal

    # A place that is offered twice, as in an ocean grid's halo, is the same place.
    places, first, counts = np.unique(other, axis=0, return_index=True, return_counts=True)
    (nearest, second), (index, _) = (a.T for a in KDTree(places).query(own, k=2, p=np.inf))
    plain = (
        (nearest <= 1) & (nearest * _CLEARLY <= second) & ((counts[index] == 1) | (len(kinds) > 1))
    )
    return np.where(plain, first[index], -1)


def _in_tolerances(wanted: NDArray, offered: NDArray, kind: Any) -> list[NDArray]:
    """Both as columns, in which the greatest allowed difference is 1."""
    both = [each.astype(np.float64)[:, None] for each in (wanted, offered)]
    joined = np.concatenate(both)
    tolerance = _RELATIVE * np.abs(joined[np.isfinite(joined)]).max(initial=1e-300)
    if kind in ("lat", "lon"):
        tolerance = _DEGREES
    elif (joined == np.rint(joined)).all():
        tolerance = 0.5
    if kind == "lon":  # on a circle, where either convention is the same
        both = [np.hstack([np.cos(a), np.sin(a)]) * 180 / np.pi for a in map(np.radians, both)]
    return [np.nan_to_num(each / tolerance, nan=1e15, posinf=1e15, neginf=1e15) for each in both]
