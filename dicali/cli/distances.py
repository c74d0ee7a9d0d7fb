"""What ``dicali calibrate`` reports of its result."""

import threading

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge import Knowledge
from dicali.core.samples.quantiles import LEVELS
from dicali.core.samples.sample import Sample
from dicali.support.storage import atomic_path


class Distances:
    """2-WD² before and after, averaged over cells and groups, and a sample for the figure."""

    def __init__(self) -> None:
        self.squares, self.count = np.zeros(2), 0
        self._kept: list[NDArray] = []
        self._seen, self._stride, self._lock = 0, 1, threading.Lock()

    def add(self, before: NDArray, after: NDArray, knowledge: Knowledge) -> None:
        quantiles = [Sample.of(values).quantiles(LEVELS) for values in (before, after)]
        squares = np.square(quantiles - knowledge.level_quantiles).mean(axis=1)
        with self._lock:
            self.squares += before.size * squares
            self.count += before.size
            if self._seen % self._stride == 0:
                self._kept.append(np.array([*quantiles, knowledge.level_quantiles]))
            if len(self._kept) > 500:  # thin out, so that memory does not grow with the grid
                self._kept, self._stride = self._kept[::2], 2 * self._stride
            self._seen += 1

    def save_figure(self, path: str, label: str) -> None:
        from dicali.training.epoch.densities import Densities

        samples = np.hstack(self._kept)
        densities = Densities.of(
            dict(zip(("raw", "calibrated", "knowledge"), samples, strict=True))
        )
        with atomic_path(path) as draft:
            densities.figure(label=label).savefig(draft, dpi=130)
