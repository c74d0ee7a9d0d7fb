"""Group labels: which knowledge, and which map, each value belongs to."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.alignment import aligned, broadcast
from dicali.core.samples.arrays import refuse_infinite

#: None is the label of values that have no groups.
Label = int | float | str | None
Index = slice | NDArray
T = TypeVar("T")


def as_label(value: Any) -> Label:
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


def label_array(groups: Any, preds: Any, against: str = "preds") -> NDArray | None:
    """The labels, laid out as the axes of ``preds`` are. A masked label becomes NaN."""
    if groups is None:
        return None
    labels = aligned(groups, preds, "groups", against)
    if np.ma.is_masked(labels):
        return np.ma.filled(labels.astype(float if labels.dtype.kind == "f" else object), np.nan)
    return np.asarray(labels)


def split(values: NDArray, labels: NDArray | None, name: str = "preds") -> dict[Label, Index]:
    """Where in ``values.ravel()`` each group's values are, in order. NaN is in no group."""
    valid = np.isfinite(values).reshape(-1)
    complete = valid.all()
    if not complete:
        refuse_infinite(values, name)
    if labels is None:
        return {None: slice(None) if complete else valid} if valid.any() else {}

    names, codes = _encode(labels.reshape(-1))
    codes = broadcast(codes.reshape(labels.shape), values.shape, "groups", name).reshape(-1)
    if not complete:
        codes = np.where(valid, codes, codes.dtype.type(len(names)))
    counts = np.bincount(codes, minlength=len(names) + 1)[:-1]
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts))
    found: dict[Label, Index] = {}
    for label, index in zip(names, members, strict=False):
        if index.size and (label is None or label != label):
            raise ValueError(
                f"groups is missing (NaN or masked) for {index.size} value(s). Give them a label, "
                f"or set them to NaN in {name}."
            )
        if index.size:
            found[as_label(label)] = index
    return found


def parts(values: NDArray, members: Mapping[Label, Index]) -> list[NDArray]:
    """Each group's values, flat and in their order."""
    flat = values.reshape(-1)
    return [flat[index] for index in members.values()]


def _encode(labels: NDArray) -> tuple[list[Any], NDArray]:
    """The distinct labels, and each one's number in a type small enough to radix sort."""
    if labels.dtype.kind == "O":
        numbers: dict[Any, int] = {}
        codes = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
        names = list(numbers)
    else:
        distinct = np.unique(labels)
        names, codes = distinct.tolist(), distinct.searchsorted(labels)
    return names, codes.astype(np.uint16 if len(names) < 2**16 else np.int64)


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
