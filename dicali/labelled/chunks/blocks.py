"""A block of cells, as dask hands it over, and each cell's values by group."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import refuse_infinite
from dicali.core.inputs.fill import refuse_fill
from dicali.core.inputs.groups import Index, split
from dicali.core.inputs.weights import check_weights
from dicali.support.warning import warn

#: The group number of values that have no label.
UNLABELLED = -1


class Series(NamedTuple):
    """The valid values of one group of one cell, and where in the cell's row they are."""

    where: Index
    values: NDArray
    #: The block's ``extras`` for these values.
    extras: dict[str, NDArray]

    def take(self, index: Index) -> "Series":
        """Some of the values, and where they are among these."""
        return Series(index, self.values[index], {k: v[index] for k, v in self.extras.items()})


@dataclass
class Block:
    """One input's values, with the cell axes first and then ``n_pooled`` pooled ones."""

    name: str
    values: NDArray
    #: The terms of ``Grouping.encode``, whose sum is each value's group number.
    terms: Sequence[NDArray]
    #: More that is known of each value, by name, such as its weight.
    extras: Mapping[str, NDArray]
    n_pooled: int
    #: Values outside this range are missing.
    valid_range: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.valid_range is not None:
            invalid = outside(self.values, self.valid_range)
            count, total = np.count_nonzero(invalid), np.count_nonzero(~np.isnan(self.values))
            if count > total / 2:
                low, high = self.valid_range
                warn(
                    f"{count} of {total} values of {self.name} lie outside its valid range, "
                    f"{low:g} to {high:g}, and count as missing. If its units have changed since, "
                    "drop the attributes valid_range, valid_min and valid_max."
                )
            self.values = np.where(invalid, np.nan, self.values)

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return self.values.shape[: self.values.ndim - self.n_pooled]

    @property
    def pooled_shape(self) -> tuple[int, ...]:
        return self.values.shape[self.values.ndim - self.n_pooled :]

    @property
    def cells(self) -> list[tuple[int, ...]]:
        return list(np.ndindex(self.cell_shape))

    def at(self, cell: tuple[int, ...]) -> NDArray:
        return self._at(self.values, cell)

    def extra_at(self, name: str, cell: tuple[int, ...]) -> NDArray:
        return np.broadcast_to(self._at(self.extras[name], cell), self.pooled_shape).reshape(-1)

    def by_group(self, cell: tuple[int, ...], check_fill: bool) -> dict[int, Series]:
        row = np.ascontiguousarray(self.at(cell)).reshape(-1)
        if check_fill:
            refuse_fill(row, self.name)
        members = self._shared_members or self._members(cell)
        valid = np.isfinite(row)
        if not valid.all():
            refuse_infinite(row, self.name)
            places = np.arange(row.size)
            members = {group: places[where][valid[where]] for group, where in members.items()}
        extras = {name: self.extra_at(name, cell) for name in self.extras}
        if "weights" in extras:
            check_weights(extras["weights"], extras["weights"], valid)
        whole = Series(slice(None), row, extras)
        found = {group: whole.take(where) for group, where in members.items()}
        return {group: series for group, series in found.items() if series.values.size}

    def blank(self) -> tuple[NDArray, NDArray]:
        """A copy of the values to write results into, and a view of it with one row a cell."""
        result = self.values.copy(order="C")
        return result, result.reshape(*self.cell_shape, math.prod(self.pooled_shape))

    @cached_property
    def _shared_members(self) -> dict[int, Index] | None:
        """Labels such as the month are the same in every cell, so they are sorted only once."""
        varies = any(math.prod(term.shape[: term.ndim - self.n_pooled]) > 1 for term in self.terms)
        return None if varies else self._members((0,) * max(map(np.ndim, self.terms), default=0))

    def _members(self, cell: tuple[int, ...]) -> dict[int, Index]:
        if not self.terms:
            return {0: slice(None)}
        numbers = np.clip(sum(self._at(term, cell) for term in self.terms), UNLABELLED, None)
        members = split(np.zeros(self.pooled_shape), np.broadcast_to(numbers, self.pooled_shape))
        return {int(group or 0): where for group, where in members.items()}

    def _at(self, array: NDArray, cell: tuple[int, ...]) -> NDArray:
        """An array's part for a cell. Its own cell axes broadcast against the predictions'."""
        own = array.shape[: array.ndim - self.n_pooled]
        place = zip(cell[len(cell) - len(own) :], own, strict=True)
        return array[tuple(index if size > 1 else 0 for index, size in place)]


def outside(values: Any, valid_range: tuple[float, float]) -> Any:
    low, high = np.array(valid_range)  # as float64, which a Python float would not be taken for
    return (values < low) | (values > high)
