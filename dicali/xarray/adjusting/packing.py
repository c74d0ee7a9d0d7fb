"""The columns in which an ``XarrayMap`` saves each map. Nothing else knows their order."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.quantiles import LEVELS, midpoints
from dicali.support.damage import require

#: A saved map keeps its reference's lowest value, its quantiles at these levels, and its highest.
SAVED_LEVELS = midpoints(30)
REFERENCE_COLUMNS = (SAVED_LEVELS.size + 2) // 2
MOMENT_COLUMNS = 2


class SavedReference(NamedTuple):
    """What each map keeps of its reference. ``table`` is (maps, levels + 2), NaN where unknown."""

    table: NDArray

    @classmethod
    def of(cls, n_maps: int, rows: NDArray, quantiles: NDArray, ends: NDArray) -> "SavedReference":
        """From the ends, and the quantiles at ``LEVELS``, of the maps in ``rows``."""
        lowest, highest = ends.T
        table = np.full((n_maps, 2 * REFERENCE_COLUMNS), np.nan)
        table[rows] = np.c_[lowest, quantiles[:, LEVELS.searchsorted(SAVED_LEVELS)], highest]
        return cls(np.where(np.isfinite(table), table, np.nan))

    @property
    def ends(self) -> NDArray:
        """(maps, 2): the lowest and the highest value. Maps before version 3 have no columns."""
        if not self.table.size:
            return np.full((len(self.table), 2), np.nan)
        return self.table[:, [0, -1]]

    @property
    def quantiles(self) -> NDArray:
        return self.table[:, 1:-1]


class PackedMaps(NamedTuple):
    """Maps as they are saved: padded with NaN, and in numbers that all convert as values do.

    A file has two sides for each map, and these parts in this order along each. A part with no
    side of its own has its first half on side 0.

    Attributes:
        bounds: (maps, 2): the lower and the upper one.
        points: (maps, 2, knots): x and y.
        moments: (maps, 2, 2): the mean, and the mean plus a standard deviation, of the fitted
            period before and after. It is (maps, 2, 0) for a map that remembers no period.
        quantiles: (maps, levels): the model's in that period, for a trend.
        reference: What is kept of the reference.
    """

    bounds: NDArray
    points: NDArray
    moments: NDArray
    quantiles: NDArray
    reference: SavedReference

    @staticmethod
    def width(n_knots: int, n_statistics: int) -> int:
        """The number of columns. The statistics are the moments and the quantiles."""
        return 1 + n_knots + n_statistics + REFERENCE_COLUMNS

    @classmethod
    def split(cls, table: NDArray, n_statistics: int, n_reference: int) -> "PackedMaps":
        """From a table of (maps, 2, columns)."""
        n_maps, _, width = table.shape
        reference_start = width - n_reference
        moments_start = reference_start - n_statistics
        quantiles_start = min(moments_start + MOMENT_COLUMNS, reference_start)
        require(moments_start > 0, "it lacks some curves")

        def unfolded(start: int, stop: int) -> NDArray:
            return table[..., start:stop].reshape(n_maps, 2 * (stop - start))

        return cls(
            bounds=table[..., 0],
            points=table[..., 1:moments_start],
            moments=table[..., moments_start:quantiles_start],
            quantiles=unfolded(quantiles_start, reference_start),
            reference=SavedReference(unfolded(reference_start, width)),
        )

    def joined(self) -> NDArray:
        """The inverse of ``split``."""

        def folded(rows: NDArray) -> NDArray:
            return rows.reshape(len(rows), 2, rows.shape[1] // 2)

        parts = [self.bounds[..., None], self.points, self.moments]
        return np.concatenate(
            [*parts, folded(self.quantiles), folded(self.reference.table)], axis=2
        )

    def check(self) -> None:
        """Refuse numbers that no fit can have given."""
        x, y = self.points.swapaxes(0, 1)
        is_point = ~np.isnan(x)
        has_gap = (is_point == np.isnan(y)).any() or (is_point[:, 1:] > is_point[:, :-1]).any()
        parts = (self.bounds, self.points, self.moments, self.quantiles)
        is_infinite = any(np.isinf(part).any() for part in parts)
        require(not has_gap and not is_infinite, "a curve is not finite numbers")
        require((is_point[:, :2].sum(axis=1) != 1).all(), "a curve has only one point")
        falls = (x[:, 1:] <= x[:, :-1]) | (y[:, 1:] < y[:, :-1])
        require(not falls.any(), "a curve is not monotone")
        lower, upper = self.bounds.T
        require(not (lower >= upper).any(), "a lower bound is above the upper")
        lacking = np.isnan(np.hstack([*self.moments.swapaxes(0, 1), self.quantiles]))
        require((lacking == lacking[:, :1]).all(), "some statistics are missing")
        rounding = 1e-9 * np.abs(self.quantiles[:, 1:])
        require(not (np.diff(self.quantiles) < -rounding).any(), "quantiles fall")
