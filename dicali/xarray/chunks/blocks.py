"""A block of cells, as dask hands it over, and the slabs of it that are worked on at a time."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import chunks, refuse_infinite
from dicali.core.inputs.fill import may_be_fill, refuse_fill
from dicali.core.inputs.weights import check_weights
from dicali.support.aliases import Array
from dicali.support.threads import in_parallel
from dicali.support.warning import warn

T = TypeVar("T")
#: The group number of values that have no label.
UNLABELLED = -1
#: A slab has about this many values at most, unless one cell has more.
_VALUES_A_SLAB = 400_000


class Cells(NamedTuple):
    """Some cells in a row: their flat positions in the block, and their index along each axis."""

    part: slice
    indices: tuple[NDArray, ...]

    @property
    def size(self) -> int:
        return self.part.stop - self.part.start


class Slab(NamedTuple):
    """Some cells, with one row of pooled values for each. The other arrays broadcast against it."""

    values: NDArray
    #: Each value's group number within its cell.
    numbers: NDArray
    #: More that is known of each value, by name, such as its weight.
    extras: dict[str, NDArray]

    def codes(self, n_groups: int) -> NDArray:
        """Group numbers that run on from one cell to the next."""
        offsets = n_groups * np.arange(len(self.values), dtype=np.int32)[:, None]
        codes = self.numbers + offsets
        return codes if self.numbers.min() >= 0 else np.where(self.numbers < 0, UNLABELLED, codes)


@dataclass
class Block:
    """One input's values, with the cell axes first and then ``n_pooled`` pooled ones."""

    name: str
    values: NDArray
    #: The terms of ``LabelNumbering.encode``, whose sum is each value's group number.
    terms: Sequence[NDArray]
    #: More that is known of each value, by name, such as its weight.
    extras: Mapping[str, NDArray]
    n_pooled: int
    #: Values outside this range are missing.
    valid_range: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.valid_range is not None:
            invalid = outside(self.values, self.valid_range)
            count = np.count_nonzero(invalid)
            total = np.count_nonzero(~np.isnan(self.values))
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

    def each_slab(self, function: Callable[[Cells], T], at_most: int, threads: int) -> list[T]:
        """Call ``function`` for slabs of ``at_most`` so many cells, on several threads."""
        count = math.prod(self.cell_shape)
        size = math.prod(self.pooled_shape)
        step = max(min(at_most, _VALUES_A_SLAB // max(size, 1)), 1)

        def work(part: slice) -> T:
            flat = np.arange(*part.indices(count))
            index = np.unravel_index(flat, self.cell_shape) if self.cell_shape else ()
            return function(Cells(slice(part.start, part.start + flat.size), index))

        return in_parallel(work, list(chunks(count, step)), at_most=threads)

    def rows(self, cells: Cells) -> NDArray:
        """The cells' values, with a first axis of cells in the place of all the cell axes."""
        values = self._rows(self.values, cells)
        return np.broadcast_to(values, (cells.size, *values.shape[1:]))

    def slab(self, cells: Cells, check_fill: bool) -> Slab:
        """Some cells' values, one row for each, with their group numbers and extras."""

        def flat(array: NDArray) -> NDArray:
            if math.prod(array.shape[1:]) > 1:
                array = np.broadcast_to(array, (len(array), *self.pooled_shape))
            return array.reshape(len(array), -1)

        values = np.require(flat(self.rows(cells)), None, ["C", "W"])
        ends = np.array([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
        if check_fill:
            for row in np.flatnonzero(may_be_fill(ends).any(axis=0)):
                refuse_fill(values[row], self.name)
        if np.isinf(ends).any():
            refuse_infinite(values, self.name)
        terms = [self._rows(term, cells) for term in self.terms] or [np.zeros((1, 1), np.int32)]
        extras = {name: flat(self._rows(extra, cells)) for name, extra in self.extras.items()}
        if "weights" in extras:
            check_weights(extras["weights"], extras["weights"], ~np.isnan(values))
        return Slab(values, flat(sum(terms[1:], terms[0]).clip(UNLABELLED)), extras)

    def blank(self) -> tuple[NDArray, NDArray]:
        """An array to write results into, and a view of it with one row for each cell."""
        result = np.empty(self.values.shape, self.values.dtype)
        return result, result.reshape(math.prod(self.cell_shape), math.prod(self.pooled_shape))

    def _rows(self, array: NDArray, cells: Cells) -> NDArray:
        """An array's part for some cells. It has a single row if it is the same in all of them."""
        cell_shape = array.shape[: array.ndim - self.n_pooled]
        if math.prod(cell_shape) == 1:
            return array[(0,) * len(cell_shape)][None]
        axes = list(
            zip(cells.indices[len(cells.indices) - len(cell_shape) :], cell_shape, strict=True)
        )
        if cells.size == 1:  # which may be large, and needs no copy
            return array[tuple(index[0] if size > 1 else 0 for index, size in axes)][None]
        return array[tuple(index if size > 1 else 0 for index, size in axes)]


def outside(values: Array, valid_range: tuple[float, float]) -> Array:
    low, high = np.array(valid_range)  # as float64, which a Python float would not be taken for
    return (values < low) | (values > high)
