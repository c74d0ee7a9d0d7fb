"""Lay groups, weights or targets out against the values: by name and index where both have them."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import as_array, is_a, same_when_squeezed
from dicali.support.aliases import Array
from dicali.support.axes import broadcasts_to
from dicali.support.warning import warn


class Axis(NamedTuple):
    name: Hashable
    size: int
    #: A pandas index, or None.
    labels: Any


def aligned(other: Array, values: Array, name: str, against: str = "preds") -> NDArray:
    """``other`` as an array whose axes and order are those of ``values``, both as the user gave.

    Where only one of them has names, position is all that there is to go by.
    """
    given_axes = _axes(other)
    wanted = _axes(values)
    if is_a(other, "pandas", "Series", "Index") and other.hasnans:  # pd.NA compares with nothing
        kind = float if other.dtype.kind in "fiub" else object
        other = other.to_numpy(kind, na_value=np.nan)
    array = as_array(other, name)
    if given_axes is None:
        return array
    if wanted is None:
        _warn_if_ambiguous(given_axes, values, name, against)
        return array

    by_index = not (_has_dims(other) and _has_dims(values))
    shape = [1] * len(wanted)
    places = []
    for number, axis in enumerate(given_axes):
        free = [place for place in range(len(wanted)) if place not in places]
        place = _place_of(axis, wanted, free, by_index)
        if place is None and by_index and len(given_axes) == len(wanted) and not _has_dims(values):
            place = number if number in free else None  # rows go with rows
        if place is None and axis.size > 1:
            raise ValueError(
                f"{name} runs along {axis.name or 'an index with no name'!r}, which is not "
                f"plainly one of the axes of {against}, {tuple(a.name for a in wanted)}. Name it "
                f"as {against} does, or pass {name}.values to match by position."
            )
        if place is not None:
            array = _in_order(
                array, number=number, axis=axis, wanted=wanted[place], name=name, against=against
            )
            shape[place] = array.shape[number]
        places.append(-1 if place is None else place)
    return array.transpose(np.argsort(places)).reshape(shape)


def has_axes(array: Array) -> bool:
    return _axes(array) is not None


def labelled_like(array: NDArray, original: Array) -> Array:
    """``array`` with the axes of an xarray or pandas object."""
    return (
        original.copy(data=array) if _has_dims(original) else type(original)(array, *original.axes)
    )


def find_labels(labels: Any, wanted: Any) -> NDArray:
    """Where each of ``wanted`` is in a pandas index, or −1 if it is absent or not alone."""
    if labels.dtype.kind == wanted.dtype.kind == "f":  # float32 against float64
        labels = labels.astype(np.float32)
        wanted = wanted.astype(np.float32)
    if labels.equals(wanted):
        return np.arange(len(wanted))
    return labels.get_indexer(wanted) if labels.is_unique else np.full(len(wanted), -1)


def fit_shape(given_shape: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """The shape in which an array broadcasts to ``shape``, or None. (n,) also fits (n, 1)."""
    if same_when_squeezed(given_shape, shape):
        return shape
    return given_shape if broadcasts_to(given_shape, shape) else None


def broadcast(array: NDArray, shape: tuple[int, ...], name: str, against: str = "preds") -> NDArray:
    """A view of ``array`` in the values' shape."""
    fitting = fit_shape(array.shape, shape)
    if fitting is None:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to the shape {shape} of "
            f"{against}. Give one for each value, or add axes of length 1, as in {name}[:, None]."
        )
    return np.broadcast_to(array.reshape(fitting), shape)


def compact(spread: NDArray) -> NDArray:
    """Undo ``broadcast``, but keep every axis: one that was spread gets a length of 1."""
    return spread[(*(slice(None if stride else 1) for stride in spread.strides), ...)]


def _has_dims(array: Array) -> bool:
    return is_a(array, "xarray", "DataArray", "Variable")


def _axes(array: Array) -> list[Axis] | None:
    if _has_dims(array):
        indexes = getattr(array, "indexes", {})
        return [Axis(dim, size, indexes.get(dim)) for dim, size in array.sizes.items()]
    if is_a(array, "pandas", "Series", "DataFrame"):
        return [Axis(index.name, len(index), index) for index in array.axes]
    return None


def _place_of(axis: Axis, wanted: list[Axis], free: list[int], by_index: bool) -> int | None:
    """The axis of that name, or else the only one that there is or whose labels it covers."""
    places = [place for place in free if axis.name is not None and wanted[place].name == axis.name]
    if not places and by_index:
        places = [place for place in free if len(wanted) == 1 or _covers(axis, wanted[place])]
        if len(places) > 1:
            places = [place for place in places if wanted[place].size == axis.size]
    return places[0] if len(places) == 1 else None


def _covers(axis: Axis, wanted: Axis) -> bool:
    if axis.labels is None or wanted.labels is None:
        return False
    return bool((find_labels(axis.labels, wanted.labels) >= 0).all())


def _in_order(
    array: NDArray, number: int, axis: Axis, wanted: Axis, name: str, against: str
) -> NDArray:
    """``array`` with one axis in the order of the labels of ``wanted``."""
    along = "its index" if wanted.name is None else repr(wanted.name)
    if axis.labels is None or wanted.labels is None:
        if axis.size not in (1, wanted.size):
            raise ValueError(
                f"{name} has {axis.size} entries along {along}, but {against} has {wanted.size}. "
                "Give both the same, or give both a coordinate."
            )
        return array
    positions = find_labels(axis.labels, wanted.labels)
    if (positions < 0).any():
        raise ValueError(
            f"{against} has {wanted.labels[positions < 0].tolist()[0]!r} along {along}, for which "
            f"{name} has no single entry. Give both the same labels, or pass {name}.values to "
            "match by position."
        )
    return array.take(positions, axis=number)


def _warn_if_ambiguous(given_axes: list[Axis], values: Array, name: str, against: str) -> None:
    shape = tuple(values.shape) if hasattr(values, "shape") else as_array(values, against).shape
    if any(axis.size > 1 and shape.count(axis.size) > 1 for axis in given_axes):
        warn(
            f"{name} has named axes but {against}, of shape {shape}, has none and could take them "
            f"in more than one way. They are matched by position, from the last axis. Pass "
            f"{against} with its labels, or {name}.values if that is right."
        )
