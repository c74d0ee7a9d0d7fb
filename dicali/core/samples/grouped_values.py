"""Bring each group's values together in one flat array, and sort them there.

Groups of about the same size are padded to one width and laid side by side. NumPy then sorts them
as the rows of a matrix, in one call.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import chunks
from dicali.support.compiled import compiled
from dicali.support.threads import in_parallel, thread_count

#: Rows are sorted about this many values at a time.
_VALUES_A_SORT = 250_000


class Columns(NamedTuple):
    """Values of any shape. The other arrays broadcast against them."""

    values: NDArray
    #: Each value's group number, or a negative number for none. By default all are in group 0.
    codes: NDArray | None = None
    weights: NDArray | None = None
    #: A number that stays with each value when it is sorted, such as its target.
    companions: NDArray | None = None
    #: Which values to take. NaN and values of no weight are left out in any case.
    where: NDArray | None = None

    def counted(self) -> NDArray | None:
        """Which values count, or None if all of them do."""
        conditions = [
            ~np.isnan(self.values),
            None if self.codes is None else self.codes >= 0,
            None if self.weights is None else self.weights > 0,
            self.where,
        ]
        is_counted = None
        for condition in conditions:
            if condition is not None and not condition.all():
                is_counted = condition if is_counted is None else is_counted & condition
        return None if is_counted is None else _flat(is_counted, self.values.shape, np.bool_)


def as_runs(codes: NDArray | None, shape: tuple[int, ...]) -> tuple[NDArray, int]:
    """Group numbers in a short form: one cycle of them, and how many values in a row share each."""
    if codes is None or codes.size == 1:
        return np.full(1, 0 if codes is None else codes.item(), np.int32), max(math.prod(shape), 1)
    codes = codes.reshape((1,) * (len(shape) - codes.ndim) + codes.shape)
    varying = [axis for axis, size in enumerate(codes.shape) if size != 1] or [0]
    axes = slice(varying[0], varying[-1] + 1)
    cycle = _flat(codes.reshape(codes.shape[axes]), shape[axes], np.int32)
    return cycle, max(math.prod(shape[axes.stop :]), 1)


def ranges(starts: NDArray, stops: NDArray) -> tuple[NDArray, NDArray]:
    """Every index from each start to its stop, and the number of the range that it is in."""
    counts = stops - starts
    owners = np.repeat(np.arange(counts.size), counts)
    return np.arange(owners.size) + (stops - counts.cumsum())[owners], owners


@dataclass(frozen=True)
class GroupedValues:
    """Group g has ``values[starts[g]:stops[g]]``, and likewise its weights and companions."""

    values: NDArray
    starts: NDArray
    stops: NDArray
    weights: NDArray | None = None
    companions: NDArray | None = None

    @classmethod
    def gather(cls, parts: Sequence[Columns], n_groups: int) -> "GroupedValues":
        """Copies of the values that count, in their order within each group."""
        counts = np.zeros(n_groups, np.int64)
        for part in parts:
            _count(counts, part)
        starts = np.zeros(n_groups, np.int64)
        size = 0
        for rows, width in _similar_sizes(counts):
            starts[rows] = size + width * np.arange(rows.size)
            size += width * rows.size

        def blank(name: str, padding: float) -> NDArray | None:
            given = [getattr(part, name) for part in parts]
            types = {array.dtype for array in given if array is not None}
            if not types and name != "values":
                return None
            kind = np.float64 if name == "weights" else np.result_type(np.float32, *types)
            return np.empty(size, kind) if size == counts.sum() else np.full(size, padding, kind)

        columns = {"values": blank("values", np.inf), "weights": blank("weights", 0)}
        columns["companions"] = blank("companions", np.inf)
        stops = starts
        for part in parts:
            kept = part.counted()
            before = stops
            for name, column in columns.items():
                if column is not None:
                    given = getattr(part, name)
                    stops = before.copy()
                    flat = _flat(1.0 if given is None else given, part.values.shape, column.dtype)
                    _scatter(flat, part, kept, stops, column)
        return cls(starts=starts, stops=stops, **columns)  # type: ignore[arg-type]

    @property
    def counts(self) -> NDArray:
        return self.stops - self.starts

    def of_companions(self) -> "GroupedValues":
        """A copy with the companions as its values."""
        assert self.companions is not None
        weights = None if self.weights is None else self.weights.copy()
        return GroupedValues(self.companions.copy(), self.starts, self.stops, weights)

    def sort(self) -> "GroupedValues":
        """Sort, in place, each group of what ``gather`` gave."""
        matrices = [
            (self.starts[rows[part][0]], rows[part].size, width)
            for rows, width in _similar_sizes(self.counts)
            for part in chunks(rows.size, max(_VALUES_A_SORT // max(width, 1), 1))
            if width > 1
        ]

        def sort_matrix(matrix: tuple[int, int, int]) -> None:
            start, height, width = matrix
            columns = (self.values, self.companions, self.weights)
            part = slice(start, start + height * width)
            _sort_rows(
                *(column[part].reshape(height, width) for column in columns if column is not None)
            )

        in_parallel(sort_matrix, matrices, at_most=self.values.size // _VALUES_A_SORT)
        return self

    def take(self, groups: slice | NDArray) -> "GroupedValues":
        """Some of the groups, in arrays that hold little else. They may be views."""
        starts = self.starts[groups]
        stops = self.stops[groups]
        counts = stops - starts
        held = stops > starts
        last = stops[held].max(initial=0)
        first = starts[held].min(initial=last)
        index: slice | NDArray = slice(first, last)
        if last - first > 1.25 * counts.sum():
            index = ranges(starts, stops)[0]
            starts = counts.cumsum() - counts
        else:
            starts = np.where(held, starts - first, 0)
        weights = None if self.weights is None else self.weights[index]
        companions = None if self.companions is None else self.companions[index]
        return GroupedValues(self.values[index], starts, starts + counts, weights, companions)

    def narrowed(self, starts: NDArray, stops: NDArray) -> "GroupedValues":
        return replace(self, starts=starts, stops=np.maximum(stops, starts))


def sort_order(values: NDArray) -> NDArray:
    """``np.argsort`` along the last axis, by way of ``_sort_pairs`` where that is quicker."""
    if values.dtype != np.float32 or values.shape[-1] >= 2**31:
        return np.argsort(values)
    order = np.empty(values.shape, np.int32)
    order[...] = np.arange(values.shape[-1], dtype=np.int32)
    _sort_pairs(values.copy(), order)
    return order


def _similar_sizes(counts: NDArray) -> Iterator[tuple[NDArray, int]]:
    """Sets of groups whose sizes are within an eighth of each other, and the largest size."""
    if counts.size == 1:
        yield np.zeros(1, np.int64), int(counts[0])
        return
    classes = np.ceil(np.log(counts + 0.5) / math.log(1.125))
    order = np.argsort(classes, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(classes[order])) + 1):
        yield rows, int(counts[rows].max(initial=0))


def _flat(array: NDArray | float, shape: tuple[int, ...], dtype: type | np.dtype) -> NDArray:
    """A flat, contiguous and writable array, which is the one kind that is compiled for."""
    spread = array if np.shape(array) == shape else np.broadcast_to(array, shape)
    return np.require(spread, dtype, ["C", "W"]).reshape(-1)


def _count(counts: NDArray, part: Columns) -> None:
    """Add how many values of ``part`` each group has to ``counts``."""
    cycle, run = as_runs(part.codes, part.values.shape)
    kept = part.counted()
    if not part.values.size:
        return
    if kept is None:
        by_code = np.full(1, part.values.size // cycle.size)
    elif cycle.size == 1:
        by_code = np.array([np.count_nonzero(kept)])
    else:
        by_code = np.count_nonzero(kept.reshape(-1, cycle.size, run), axis=(0, 2))
    if cycle.size == 1:
        counts[cycle[0]] += by_code[0]
    else:
        _add_counts(cycle, by_code, counts)


@compiled
def _add_counts(cycle: NDArray, by_code: NDArray, counts: NDArray) -> None:
    """``by_code`` has how many values go with each entry of the cycle, or one for all."""
    for turn in range(cycle.size):
        if cycle[turn] >= 0:
            counts[cycle[turn]] += by_code[turn if by_code.size > 1 else 0]


def _scatter(
    flat: NDArray, part: Columns, kept: NDArray | None, cursors: NDArray, out: NDArray
) -> None:
    """Write each kept value at its group's cursor, and move the cursor on."""
    if part.codes is None:
        chosen = flat if kept is None else flat[kept]
        out[cursors[0] : cursors[0] + chosen.size] = chosen
        cursors[0] += chosen.size
    else:
        kept = np.empty(0, np.bool_) if kept is None else kept
        _scatter_runs(flat, *as_runs(part.codes, part.values.shape), kept, cursors, out)


@compiled
def _scatter_runs(
    values: NDArray, cycle: NDArray, run: int, kept: NDArray, cursors: NDArray, out: NDArray
) -> None:
    """Copy each run of values to its group's next free places in ``out``."""
    turn = 0
    for start in range(0, values.size, run):
        group = cycle[turn]
        turn = turn + 1 if turn + 1 < cycle.size else 0
        if group >= 0:
            place = np.uint64(cursors[group])
            for i in range(np.uint64(start), np.uint64(start + run)):
                if not kept.size or kept[i]:
                    out[place] = values[i]
                    place += np.uint64(1)
            cursors[group] = place


def _sort_rows(values: NDArray, *others: NDArray) -> None:
    """Sort each row of ``values`` in place, and put the same row of the others in that order."""
    if len(others) == 1 and values.dtype == others[0].dtype == np.float32:
        _sort_pairs(values, others[0])
    elif others:
        order = sort_order(values)
        for column in (values, *others):
            column[...] = np.take_along_axis(column, order, axis=1)
    elif values.size >= 4_000_000 and thread_count() > 1:  # one long row, on two threads
        values[0].partition(values.size // 2)
        in_parallel(np.ndarray.sort, np.split(values[0], [values.size // 2]))
    else:
        values.sort()


def _sort_pairs(values: NDArray, companions: NDArray) -> None:
    """Sort float32 values with their 32-bit companions in place, each pair as one 64-bit integer.

    On a million values this takes about half the time of ``np.argsort`` and two lookups.
    """
    bits = values.reshape(-1).view(np.int32)
    others = companions.reshape(-1).view(np.int32)
    pairs = np.empty(values.size, np.int64)
    _pack(bits, others, pairs)
    pairs.reshape(values.shape).sort()
    _unpack(pairs, bits, others)


@compiled
def _pack(bits: NDArray, others: NDArray, pairs: NDArray) -> None:
    for i in range(pairs.size):  # the bits of negative floats count down, so they are flipped
        key = bits[i] ^ ((bits[i] >> 31) & 0x7FFFFFFF)
        pairs[i] = (key << 32) | (others[i] & 0xFFFFFFFF)


@compiled
def _unpack(pairs: NDArray, bits: NDArray, others: NDArray) -> None:
    for i in range(pairs.size):
        key = pairs[i] >> 32
        bits[i] = key ^ ((key >> 31) & 0x7FFFFFFF)
        others[i] = np.int32(pairs[i])
