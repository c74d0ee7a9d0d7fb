"""Calibrate a block of cells. These functions run wherever dask sends them."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.algorithm import MIN_VALUES, draft_pool, warn_skipped
from dicali.core.knowledge.bounds import Bounds, parse_bounds
from dicali.core.knowledge.distribution import Knowledge, fit_each
from dicali.core.map import Curve
from dicali.core.options import Options
from dicali.core.samples.fill import refuse_fill
from dicali.core.samples.groups import Index, split
from dicali.core.samples.pool import Pool

#: Cells are fitted together until they hold this many values.
_VALUES_AT_ONCE = 1_000_000


class Piece(NamedTuple):
    """One group of one cell."""

    cell: int
    group: int
    where: Index
    values: NDArray


@dataclass
class Tally:
    """Counts what a calibration did. ``watch`` sees each calibrated group, before and after."""

    watch: Callable[[NDArray, NDArray, Knowledge], None] | None = None
    skipped: int = 0
    total: int = 0
    lock: threading.Lock = field(default_factory=threading.Lock)

    def warn(self) -> None:
        warn_skipped(self.skipped, self.total, "cell groups, or their references,")


class Cells:
    """A block as one flat row for each cell, with the group number of each value."""

    def __init__(
        self,
        arrays: Sequence[NDArray],
        n_pooled: int,
        name: str,
        check_fill: bool,
        shape: Any = None,
    ) -> None:
        """``arrays`` is the values, then the terms of ``Grouping.encode``. Pooled axes are last."""
        values = arrays[0]
        pooled = values.shape[values.ndim - n_pooled :]
        self.shape = values.shape[: values.ndim - n_pooled] if shape is None else shape
        self.size, self.pool = int(np.prod(self.shape)), int(np.prod(pooled))
        self._values, *self._terms = (np.broadcast_to(a, self.shape + pooled) for a in arrays)
        self._name, self._check_fill = name, check_fill

    def pieces(self, cell: int) -> dict[int, Piece]:
        """The cell's valid values by group. Those with no label are under −1."""
        at = np.unravel_index(cell, self.shape)
        row = np.ascontiguousarray(self._values[at]).reshape(-1)
        if self._check_fill:
            refuse_fill(row, self._name)
        numbers = sum(term[at] for term in self._terms).clip(-1).ravel() if self._terms else None  # type: ignore[union-attr]
        members = split(row, numbers, self._name).items()
        return {int(g or 0): Piece(cell, int(g or 0), where, row[where]) for g, where in members}

    def batches(self) -> Iterator[range]:
        step = max(1, min(512, _VALUES_AT_ONCE // max(self.pool, 1)))
        return (range(i, min(i + step, self.size)) for i in range(0, self.size, step))


@dataclass(frozen=True)
class Job:
    """What to do to every block. A block's arguments are the predictions' arrays, as for
    ``Cells``, followed by the reference's if it is a sample."""

    options: Options
    n_pooled: int
    n_labels: int
    check_fill: bool
    #: The knowledge of each group number, or None to fit it from the reference.
    knowledge: Sequence[Knowledge | None] | None
    n_pooled_reference: int = 0
    #: ``(scale, offset)`` from the reference's units to the predictions'.
    conversion: tuple[float, float] = (1.0, 0.0)
    bounds: Bounds | None = None
    n_components: int = 5
    trim: int = 0
    #: Shared between threads by the command line. Without one, each block warns for itself.
    tally: Tally | None = None

    def calibrate(self, *arrays: NDArray) -> NDArray:
        cells, result = self._cells(arrays), arrays[0].copy(order="C")
        rows = result.reshape(cells.size, cells.pool)
        for piece, curve, known in self._curves(cells, arrays):
            mapped = np.nan if curve is None else curve(piece.values)
            rows[piece.cell][piece.where] = mapped
            if self.tally and self.tally.watch and known is not None:
                with self.tally.lock:
                    self.tally.watch(piece.values, np.asarray(mapped), known)
        return result

    def fit(self, *arrays: NDArray, n_groups: int, n_knots: int) -> NDArray:
        """The packed curve of each cell and group. It is all NaN where there is none."""
        cells = self._cells(arrays)
        packed = np.full((cells.size, n_groups, 2, 1 + n_knots), np.nan)
        for piece, curve, _ in self._curves(cells, arrays):
            if curve is not None and piece.group >= 0:
                packed[piece.cell, piece.group] = pack(curve, n_knots)
        return packed.reshape(*cells.shape, *packed.shape[1:])

    def _cells(self, arrays: Sequence[NDArray]) -> Cells:
        return Cells(arrays[: 1 + self.n_labels], self.n_pooled, "preds", self.check_fill)

    def _curves(
        self, cells: Cells, arrays: Sequence[NDArray]
    ) -> Iterator[tuple[Piece, Curve | None, Knowledge | None]]:
        """Each piece's curve, which is None where the reference has no values at all."""
        tally, rest = self.tally or Tally(), arrays[1 + self.n_labels :]
        reference = None
        if rest:
            reference = Cells(
                rest, self.n_pooled_reference, "reference", self.check_fill, cells.shape
            )
        for batch in cells.batches():
            pieces = [piece for cell in batch for piece in cells.pieces(cell).values()]
            known, absent = self._knowledge(pieces, reference)
            pool = Pool([pieces[index].values for index in known])
            drafts = (
                draft_pool(pool, [*known.values()], self.options, record=False) if known else []
            )
            fitted = [draft.finish(self.options, self.trim) for draft in drafts]
            fits = dict(zip(known, fitted, strict=True))
            with tally.lock:
                tally.total += len(pieces)
                tally.skipped += len(pieces) - len(absent) - sum(not fit.skipped for fit in fitted)
            for index, piece in enumerate(pieces):
                if index in fits:
                    yield piece, fits[index].curve, known[index]
                else:
                    yield (
                        piece,
                        None if index in absent else Curve.identity(parse_bounds(self.bounds)),
                        None,
                    )
        if self.tally is None:
            tally.warn()

    def _knowledge(
        self, pieces: list[Piece], reference: Cells | None
    ) -> tuple[dict[int, Knowledge], set[int]]:
        """The knowledge of each piece that can have one, and the pieces with no reference."""
        labelled = [(index, piece) for index, piece in enumerate(pieces) if piece.group >= 0]
        if reference is None:
            given = {index: (self.knowledge or [])[piece.group] for index, piece in labelled}
            return {index: known for index, known in given.items() if known}, set()
        held = {cell: reference.pieces(cell) for cell in {piece.cell for piece in pieces}}
        samples, absent = {}, set()
        for index, piece in labelled:
            theirs = held[piece.cell].get(piece.group)
            if theirs is None:
                absent.add(index)
            elif theirs.values.size >= MIN_VALUES and theirs.values.min() < theirs.values.max():
                samples[index] = theirs.values
                if self.conversion != (1, 0):
                    scale, offset = self.conversion
                    samples[index] = theirs.values.astype(np.float64) * scale + offset
        if not samples:
            return {}, absent
        # Only the descent uses the mixture, so without one there is no need to fit it.
        n_components = self.n_components if self.options.max_steps else 1
        fitted = fit_each(
            Pool(list(samples.values())), n_components=n_components, bounds=self.bounds
        )
        return dict(zip(samples, fitted, strict=True)), absent


def pack(curve: Curve, n_knots: int) -> NDArray:
    """Two rows, padded with NaN: the lower bound and then x, the upper bound and then y."""
    table = np.full((2, 1 + n_knots), np.nan)
    table[:, 0] = np.array(curve.bounds, dtype=np.float64)
    table[:, 1 : 1 + curve.x.size] = curve.x, curve.y
    return table


def apply_curves(
    *arrays: NDArray, n_pooled: int, check_fill: bool, conversion: tuple[float, float]
) -> NDArray:
    """Map a block by the curves that ``Job.fit`` packed, which are the last array.

    A value with no curve becomes NaN, and one with no label is left as it is.
    """
    (scale, offset), packed, arrays = conversion, arrays[-1], arrays[:-1]
    cells, result = Cells(arrays, n_pooled, "preds", check_fill), arrays[0].copy(order="C")
    rows = result.reshape(cells.size, cells.pool)
    packed = np.broadcast_to(packed, cells.shape + packed.shape[-3:])
    for cell in range(cells.size):
        for piece in cells.pieces(cell).values():
            if piece.group < 0:
                continue
            table = packed[np.unravel_index(cell, cells.shape)][piece.group] * scale + offset
            x, y = table[:, 1:][:, ~np.isnan(table[0, 1:])]
            low, high = (None if np.isnan(bound) else float(bound) for bound in table[:, 0])
            rows[cell][piece.where] = Curve(x, y, (low, high))(piece.values) if x.size else np.nan
    return result
