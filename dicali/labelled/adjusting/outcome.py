"""How a calibration came out, gathered a slab at a time for the commands to report."""

import threading

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import LEVELS, midpoints
from dicali.labelled.adjusting.members import Members

#: A saved map keeps its reference's lowest value, its quantiles at these levels, and its highest.
SAVED_LEVELS = midpoints(30)
REFERENCE_COLUMNS = (SAVED_LEVELS.size + 2) // 2


def reference_columns(n_maps: int, rows: NDArray, quantiles: NDArray, ends: NDArray) -> NDArray:
    """The last columns of packed maps, from some maps' ends and quantiles at ``LEVELS``."""
    table = np.full((n_maps, 2 * REFERENCE_COLUMNS), np.nan)
    table[rows] = np.c_[ends[:, 0], quantiles[:, LEVELS.searchsorted(SAVED_LEVELS)], ends[:, 1]]
    return np.where(np.isfinite(table), table, np.nan).reshape(n_maps, 2, -1)


class Outcome:
    """Sums over cells and groups. Each pair of numbers is of the raw and the calibrated values."""

    def __init__(self) -> None:
        #: 2-WD² to the reference, and the change in the mean since a map's fitted period, each
        #: summed over values, and the numbers of those values.
        self.squares, self.compared = np.zeros(2), 0
        self.changes, self.changed = np.zeros(2), 0.0
        #: Of all values: those beyond their cell's reference, and those that had no map.
        self.values, self.beyond, self.lost = 0, np.zeros(2, int), 0
        #: The quantiles of some groups: raw, calibrated and the reference's.
        self.sample: list[NDArray] = []
        self._seen, self._stride, self._lock = 0, 1, threading.Lock()

    def add_values(self, raw: NDArray, mapped: NDArray, ends: NDArray) -> None:
        """Each has a row for each cell. ``ends`` has those of all of the cell's references."""
        low, high = (
            reduce(ends, axis=1, keepdims=True).astype(raw.dtype)
            for reduce in (np.fmin.reduce, np.fmax.reduce)
        )
        beyond = [np.count_nonzero((each < low) | (each > high)) for each in (raw, mapped)]
        before, after = (int(np.count_nonzero(~np.isnan(each))) for each in (raw, mapped))
        with self._lock:
            self.values, self.lost = self.values + before, self.lost + before - after
            self.beyond += beyond

    def add_groups(
        self, members: Members, mapped: NDArray, rows: NDArray, known: NDArray, levels: NDArray
    ) -> None:
        """``known`` has the reference's quantiles at ``levels``, for the maps in ``rows``."""
        after = mapped if members.places is None else mapped.take(members.places)
        pools: list[Pool] = [
            each.pool(weighted=False).take(rows)
            for each in (members, members._replace(values=after))
        ]
        held = np.flatnonzero(pools[1].counts > 0)
        if not held.size:
            return
        quantiles = np.array([*(pool.take(held).quantiles(levels) for pool in pools), known[held]])
        squares, counts = (
            np.square(quantiles[:2] - quantiles[2]).mean(axis=2),
            pools[1].counts[held],
        )
        with self._lock:
            self.squares += squares @ counts
            self.compared += int(counts.sum())
            kept = quantiles[:, -self._seen % self._stride :: self._stride]
            self.sample += list(kept.swapaxes(0, 1).copy())
            while len(self.sample) > 500:  # thin out, so that memory does not grow with the grid
                self.sample = [each.copy() for each in self.sample[::2]]
                self._stride *= 2
            self._seen += held.size

    def add_changes(self, changes: NDArray, sizes: NDArray) -> None:
        """``changes`` is (groups, 2), and ``sizes`` is 0 for a group that has none."""
        with self._lock:
            self.changes += sizes @ np.nan_to_num(changes)
            self.changed += float(sizes.sum())
