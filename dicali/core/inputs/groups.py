"""Group labels: which knowledge, and which map, each value belongs to."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.alignment import aligned, broadcast
from dicali.core.inputs.arrays import refuse_infinite

#: None is the label of values that have no groups.
Label = int | float | str | None
Index = slice | NDArray
T = TypeVar("T")
#: Stands for NaN, None and masked labels. It compares equal to itself, also after pickling.
_MISSING = Ellipsis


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
    if not valid.all():
        refuse_infinite(values, name)
    names, codes = encode(labels)
    if codes is not None:
        codes = broadcast(codes, values.shape, "groups", name).reshape(-1)
    members = members_by_code(codes, valid)
    return {require_label(names[code], name): index for code, index in members.items()}


def require_label(label: Any, name: str = "preds") -> Label:
    """A label that some value has, which must therefore not be missing."""
    if label is _MISSING:
        raise ValueError(
            "groups is missing (NaN or masked) for some values. Give them a label, or set them "
            f"to NaN in {name}."
        )
    return label if label is None else as_label(label)


def members_by_code(codes: NDArray | None, valid: NDArray) -> dict[int, Index]:
    """Where the ``valid`` values of each group number are, in order. With no codes it is 0."""
    complete = valid.all()
    if codes is None:
        return {0: slice(None) if complete else valid} if valid.any() else {}
    order = np.argsort(codes, kind="stable")
    if not complete:
        order, codes = order[valid[order]], codes[valid]
    counts = np.bincount(codes)
    present = np.flatnonzero(counts)
    return dict(zip(present.tolist(), np.split(order, counts[present].cumsum()), strict=False))


def parts(values: NDArray, members: Mapping[Label, Index]) -> list[NDArray]:
    """Each group's values, flat and in their order."""
    flat = values.reshape(-1)
    return [flat[index] for index in members.values()]


def encode(labels: NDArray | None) -> tuple[list[Any], NDArray | None]:
    """The distinct labels, and each one's number in a type small enough to radix sort."""
    if labels is None:
        return [None], None
    flat = labels.reshape(-1)
    if flat.dtype.kind == "O":
        numbers: dict[Any, int] = {}
        codes = np.array([numbers.setdefault(label, len(numbers)) for label in flat])
        names = list(numbers)
    else:
        distinct = np.unique(flat)
        names, codes = distinct.tolist(), distinct.searchsorted(flat)
    names = [_MISSING if name is None or name != name else name for name in names]
    return names, codes.astype(code_type(len(names))).reshape(labels.shape)


def code_type(count: int) -> type[np.integer]:
    return np.uint16 if count < 2**16 else np.int64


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
