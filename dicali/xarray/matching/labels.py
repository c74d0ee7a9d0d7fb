"""How a labelled array divides into cells, and each cell into groups."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dicali.core.inputs.groups import Label, as_label
from dicali.support.aliases import Dims
from dicali.xarray.matching.cells import match_cells
from dicali.xarray.matching.keys import find
from dicali.xarray.matching.meaning import kind_of, namesake
from dicali.xarray.matching.times import ENDS, STARTS, dates_of, day_of_year, find_time

By = str | xr.DataArray | Sequence[str | xr.DataArray] | None


def as_list(given: Any) -> list[Any]:
    if given is None:
        return []
    return [given] if isinstance(given, str | xr.DataArray) else list(given)


def pooled_dims(preds: xr.DataArray, dim: Dims) -> list[Hashable]:
    """A name that is no dimension stands for those of the coordinate that it means."""
    wanted = list(preds.dims) if dim is None else []
    for name in as_list(dim):
        wanted += _dims_meant(preds, name) or [name]
    if not wanted or not set(wanted) <= set(preds.dims):
        raise ValueError(
            f"dim is {dim!r}, but preds has the dimensions {preds.dims}. Name one or more of them."
        )
    return [name for name in preds.dims if name in wanted]


def _dims_meant(preds: xr.DataArray, name: Hashable) -> Sequence[Hashable]:
    if kind_of(name) == "time":
        time = find_time(preds, name)
        return () if name in preds.dims or time is None else time.dims[-1:]
    coordinate = preds.coords.get(namesake(preds, name))
    if coordinate is None and kind_of(name) == "member":  # which often have no coordinate
        return [dim for dim in preds.dims if kind_of(dim) == "member"]
    return () if name in preds.dims or coordinate is None else coordinate.dims


def laid_on(array: xr.DataArray, data: xr.DataArray, name: str) -> xr.DataArray:
    """Labels or weights, with each of their dimensions matched to those of ``data``."""
    array = array.drop_vars(
        [key for key, coordinate in array.coords.items() if not coordinate.ndim]
    )
    match = match_cells(data, data.dims, array, name)
    if loose := [dim for dim in array.dims if dim not in match.indexers]:
        raise ValueError(f"{name} runs along {loose}, but the values have only {data.dims}.")
    return match.select(array, data)


class DatePart(NamedTuple):
    axis: str
    part: str


def date_part(key: object) -> DatePart | None:
    """From a key such as "time.month"."""
    if not isinstance(key, str) or "." not in key:
        return None
    axis, _, part = key.rpartition(".")
    return DatePart(axis, part)


def is_day_of_year(key: str | xr.DataArray) -> bool:
    name = key if isinstance(key, str) else str(key.name)
    return name.endswith(".dayofyear") or (name == "dayofyear" and not isinstance(key, str))


def labels_of(
    data: xr.DataArray, key: str | xr.DataArray, name: str, year_length: int | None = None
) -> xr.Variable:
    """One item of ``by``, as labels along some of the dimensions of ``data``."""
    if isinstance(key, xr.DataArray):
        try:
            return laid_on(key, data, "by").variable.compute()
        except ValueError as error:
            if key.name not in data.coords and not date_part(key.name):
                raise ValueError(
                    f"{error} Or give {name} its own labels, as a coordinate of the same name."
                ) from None
            key = str(key.name)
    coordinate_name = key if key in data.dims else namesake(data, key)
    if coordinate_name is not None:
        return data[coordinate_name].variable.to_base_variable().compute()
    if dated := date_part(key):
        axis, part = dated
        if part in ("hour", "minute", "second"):  # an interval is known by its stamp
            data = data.drop_vars([STARTS, ENDS], errors="ignore")
        dates = dates_of(data, f"by={key!r}", name, axis)
        if part == "dayofyear":
            return day_of_year(dates, year_length)
        if isinstance(date_labels := getattr(dates.dt, part, None), xr.DataArray):
            return date_labels.variable
    raise ValueError(
        f"by is {key!r}, but {name} has no such labels; its coordinates are "
        f"{', '.join(map(str, data.coords)) or 'none'}. Use one of them, or a part of a "
        "decoded date such as 'time.month'."
    )


def label_names(keys: Sequence[str | xr.DataArray]) -> list[str]:
    return [key if isinstance(key, str) else str(key.name or "labels") for key in keys]


@dataclass(frozen=True)
class LabelNumbering:
    """Numbers every combination of labels, the same way for every array."""

    #: The distinct labels of each item of ``by``.
    levels: list[list[Label]]
    #: Each item's name.
    names: list[str]

    @classmethod
    def of(cls, labels: Sequence[xr.Variable], names: list[str]) -> "LabelNumbering":
        seen = [pd.factorize(array.values.ravel(), sort=True)[1] for array in labels]
        return cls([[as_label(label) for label in distinct] for distinct in seen], names)

    @property
    def keys(self) -> list[tuple[Label, ...]]:
        return list(itertools.product(*self.levels))

    def encode(self, labels: Sequence[xr.Variable]) -> list[xr.Variable]:
        """Terms whose sum is a value's group number, and is negative if it has none."""
        terms = []
        stride = count = len(self.keys)
        for array, level, name in zip(labels, self.levels, self.names, strict=True):
            stride //= len(level) or 1
            codes, distinct = pd.factorize(array.values.ravel())
            numbers = np.append(_find_labels([*map(as_label, distinct)], level, name), -1)
            term = np.where(numbers >= 0, numbers * stride, -count).astype(np.int32)[codes]
            terms.append(xr.Variable(array.dims, term.reshape(array.shape)))
        return terms

    def require_within(self, other: "LabelNumbering", what: str) -> None:
        for name, needed, covered in zip(self.names, self.levels, other.levels, strict=True):
            missing = list(itertools.compress(needed, _find_labels(needed, covered, name) < 0))
            if missing:
                raise ValueError(
                    f"preds has {name} {missing[:8]}, but {what} covers only {covered[:24]}. "
                    "Cover those too, or drop them from preds."
                )


def _find_labels(wanted: list[Label], offered: list[Label], name: str) -> NDArray:
    """Where each label is, or −1. Names and positions may be written in other ways."""
    if not wanted or not offered:
        return np.full(len(wanted), -1)

    def as_array(labels: list[Label]) -> NDArray:
        has_text = any(isinstance(label, str) for label in labels)
        return np.array(labels, object if has_text else None)

    return find([as_array(wanted)], [as_array(offered)], [kind_of(name)], ignore_case=False)
