"""What ``dicali calibrate`` reports of its result."""

import threading

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import LEVELS
from dicali.support.storage import atomic_path


class Distances:
    """2-WD² before and after, averaged over cells and groups, and a sample for the figure."""

    def __init__(self) -> None:
        self.squares, self.count = np.zeros(2), 0
        self._kept: list[NDArray] = []
        self._seen, self._stride, self._lock = 0, 1, threading.Lock()

    def add(self, before: Pool, after: Pool, known: NDArray) -> None:
        """``known`` has each group's quantiles at ``LEVELS``."""
        quantiles = np.array([before.quantiles(LEVELS), after.quantiles(LEVELS), known])
        squares = np.square(quantiles[:2] - known).mean(axis=2)
        with self._lock:
            self.squares += squares @ before.counts
            self.count += int(before.counts.sum())
            self._kept += [
                *quantiles[:, -self._seen % self._stride :: self._stride].swapaxes(0, 1).copy()
            ]
            while len(self._kept) > 500:  # thin out, so that memory does not grow with the grid
                self._kept, self._stride = (
                    [each.copy() for each in self._kept[::2]],
                    2 * self._stride,
                )
            self._seen += len(known)

    def save_figure(self, path: str, label: str) -> None:
        from dicali.training.epoch.densities import Densities

        samples = np.hstack(self._kept)
        densities = Densities.of(
            dict(zip(("raw", "calibrated", "knowledge"), samples, strict=True))
        )
        with atomic_path(path) as draft:
            densities.figure(label=label).savefig(draft, dpi=130)
