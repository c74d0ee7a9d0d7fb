"""A block of cells, as dask hands it over, and each cell's values by group."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.arrays import refuse_infinite
from dicali.core.samples.fill import refuse_fill
from dicali.core.samples.groups import Index, split

#: The group number of values that have no label.
UNLABELLED = -1


class Series(NamedTuple):
    """The valid values of one group of one cell, and where in the cell's row they are."""

    where: Index
    values: NDArray


@dataclass
class Block:
    """One input's values, with the cell axes first and then ``n_pooled`` pooled ones."""

    name: str
    values: NDArray
    #: The terms of ``Grouping.encode``, whose sum is each value's group number.
    terms: Sequence[NDArray]
    n_pooled: int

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
        found = {group: Series(where, row[where]) for group, where in members.items()}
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
