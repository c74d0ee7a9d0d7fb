"""How a calibration came out, gathered a slab at a time for the commands to report."""

import threading

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.pool import Pool
from dicali.xarray.adjusting.members import Members


class Outcome:
    """Sums over cells and groups. Each pair of numbers is of the raw and the calibrated values."""

    def __init__(self) -> None:
        #: 2-WD² to the reference, and the change in the mean since a map's fitted period, each
        #: summed over values, and the numbers of those values.
        self.squares = np.zeros(2)
        self.compared = 0
        self.changes = np.zeros(2)
        self.changed = 0.0
        #: Of all values: those beyond their cell's reference, and those that had no map.
        self.values = 0
        self.beyond = np.zeros(2, int)
        self.lost = 0
        #: The quantiles of some groups: raw, calibrated and the reference's.
        self.sample: list[NDArray] = []
        self._seen = 0
        self._stride = 1
        self._lock = threading.Lock()

    def add_values(self, raw: NDArray, mapped: NDArray, ends: NDArray) -> None:
        """Each has a row for each cell. ``ends`` has those of all of the cell's references."""
        low = np.fmin.reduce(ends, axis=1, keepdims=True).astype(raw.dtype)
        high = np.fmax.reduce(ends, axis=1, keepdims=True).astype(raw.dtype)
        beyond = [np.count_nonzero((values < low) | (values > high)) for values in (raw, mapped)]
        before = int(np.count_nonzero(~np.isnan(raw)))
        after = int(np.count_nonzero(~np.isnan(mapped)))
        with self._lock:
            self.values = self.values + before
            self.lost = self.lost + before - after
            self.beyond += beyond

    def add_groups(
        self, members: Members, mapped: NDArray, rows: NDArray, known: NDArray, levels: NDArray
    ) -> None:
        """``known`` has the reference's quantiles at ``levels``, for the maps in ``rows``."""
        after = mapped if members.places is None else mapped.take(members.places)
        pools: list[Pool] = [
            side.pool(weighted=False).take(rows)
            for side in (members, members._replace(values=after))
        ]
        held = np.flatnonzero(pools[1].counts > 0)
        if not held.size:
            return
        quantiles = np.array([*(pool.take(held).quantiles(levels) for pool in pools), known[held]])
        squares = np.square(quantiles[:2] - quantiles[2]).mean(axis=2)
        counts = pools[1].counts[held]
        with self._lock:
            self.squares += squares @ counts
            self.compared += int(counts.sum())
            kept = quantiles[:, -self._seen % self._stride :: self._stride]
            self.sample += list(kept.swapaxes(0, 1).copy())
            while len(self.sample) > 500:  # thin out, so that memory does not grow with the grid
                self.sample = [curves.copy() for curves in self.sample[::2]]
                self._stride *= 2
            self._seen += held.size

    def add_changes(self, changes: NDArray, sizes: NDArray) -> None:
        """``changes`` is (groups, 2), and ``sizes`` is 0 for a group that has none."""
        with self._lock:
            self.changes += sizes @ np.nan_to_num(changes)
            self.changed += float(sizes.sum())
