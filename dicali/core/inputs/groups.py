"""Group labels: which knowledge, and which map, each value belongs to."""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.alignment import aligned, broadcast, compact
from dicali.core.inputs.arrays import refuse_infinite
from dicali.support.aliases import Array

#: None is the label of values that have no groups.
Label = int | float | str | None
Index = slice | NDArray
T = TypeVar("T")
#: Stands for NaN, None and masked labels. It compares equal to itself, also after pickling.
_MISSING = Ellipsis


def as_label(value: object) -> Label:
    """A plain Python label, the same for 7, 7.0, ``np.int64(7)`` and ``tensor(7)``."""
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer()):
        return int(value)
    if not isinstance(value, int | float | str):
        raise TypeError(
            f"The group label {value!r} is a {type(value).__name__}. Use numbers or strings; "
            "combine two labels into one, as in 100 * province + month."
        )
    return value


def label_array(groups: Array, preds: Array, against: str = "preds") -> NDArray | None:
    """The labels, laid out as the axes of ``preds`` are. A masked label becomes NaN."""
    if groups is None:
        return None
    labels = aligned(groups, preds, "groups", against)
    if np.ma.is_masked(labels):
        return np.ma.filled(labels.astype(float if labels.dtype.kind == "f" else object), np.nan)
    return np.asarray(labels)


def number_groups(
    values: NDArray, labels: NDArray | None, name: str = "preds"
) -> tuple[list[Label], NDArray | None]:
    """The labels that have a value which is not NaN, and each label's place in that list.

    The places broadcast against the values, and are −1 for any other label.
    """
    valid = np.isfinite(values)
    complete = valid.all()
    if not complete:
        refuse_infinite(values, name)
    names, codes = encode(labels)
    if codes is None:
        return names if valid.any() else [], None
    codes = compact(broadcast(codes, values.shape, "groups", name))
    if not (complete and values.size):
        spread_along = tuple(axis for axis, size in enumerate(codes.shape) if size == 1)
        present = np.bincount(codes[valid.any(spread_along, keepdims=True)], None, len(names)) > 0
        names = list(itertools.compress(names, present))
        codes = np.asarray(np.where(present, present.cumsum() - 1, -1).astype(np.int32)[codes])
    return [require_label(label, name) for label in names], codes


def split(values: NDArray, labels: NDArray | None, name: str = "preds") -> dict[Label, Index]:
    """Where in ``values.ravel()`` each group's values are, in order. NaN is in no group."""
    names, codes = number_groups(values, labels, name)
    valid = ~np.isnan(values).reshape(-1)
    if codes is None:
        return dict.fromkeys(names, slice(None) if valid.all() else valid)
    index = np.flatnonzero(valid)
    # NumPy sorts 16-bit numbers by radix, in linear time.
    narrow = codes.astype(np.uint16) if len(names) < 2**16 else codes
    valid_codes = np.broadcast_to(narrow, values.shape).reshape(-1)[index]
    pieces = np.split(
        index[np.argsort(valid_codes, kind="stable")], np.bincount(valid_codes).cumsum()
    )
    return dict(zip(names, pieces, strict=False))


def require_label(label: Any, name: str = "preds") -> Label:
    """A label that some value has, which must therefore not be missing."""
    if label is _MISSING:
        raise ValueError(
            "groups is missing (NaN or masked) for some values. Give them a label, or set them "
            f"to NaN in {name}."
        )
    return label if label is None or type(label) in (int, str) else as_label(label)


def parts(values: NDArray, members: Mapping[Label, Index]) -> list[NDArray]:
    """Each group's values, flat and in their order."""
    flat = values.reshape(-1)
    return [flat[index] for index in members.values()]


def encode(labels: NDArray | None) -> tuple[list[Any], NDArray | None]:
    """The distinct labels, and each one's place among them."""
    if labels is None:
        return [None], None
    flat = labels.reshape(-1)
    if flat.dtype.kind == "O":
        numbers: dict[Hashable, int] = {}
        codes = np.array([numbers.setdefault(label, len(numbers)) for label in flat])
        names = list(numbers)
    else:
        distinct = np.unique(flat)
        names = distinct.tolist()
        codes = distinct.searchsorted(flat)
    names = [_MISSING if name is None or name != name else name for name in names]
    return names, codes.astype(np.int32).reshape(labels.shape)


def in_order(labels: Iterable[Label]) -> list[Label]:
    return sorted(labels, key=lambda label: (isinstance(label, str), 0 if label is None else label))


def look_up(table: Mapping[Label, T], labels: Iterable[Label], what: str) -> list[T]:
    """Each label's entry. A table whose only key is None serves every label."""
    labels = list(labels)
    if None in table:
        return [table[None]] * len(labels)
    if None in labels:
        raise ValueError(
            f"The {what} is by group ({_listed(table)}), but no groups were given. Pass groups."
        )
    missing = [label for label in labels if label not in table]
    if missing:
        raise ValueError(
            f"groups has {_listed(missing)}, but the {what} covers only {_listed(table)}. "
            f"Add a {what} for {_listed(missing)}, or drop those values."
        )
    return [table[label] for label in labels]


@contextmanager
def naming_group(label: Label) -> Iterator[None]:
    """Say which group an error is about."""
    try:
        yield
    except ValueError as error:
        if label is None:
            raise
        raise ValueError(f"Group {label!r}: {error}") from error


def _listed(labels: Iterable[Label]) -> str:
    names = [repr(label) for label in in_order(labels)]
    return ", ".join(names if len(names) <= 12 else [*names[:8], "…", *names[-2:]])
