"""The Stein sum about many centres, as in the fast Gauss transform.

One series cannot span a far outlier or a narrow bandwidth. Here the line is cut into fixed boxes
two bandwidths wide, each occupied box has its own short series, and a box interacts with its near
neighbours through a translation matrix. The boxes' sums add, so they also serve as the
constant-size state of a streamed or distributed KSD.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy.series import (
    feature_sums,
    powers,
    stein_gradient,
    witness_coefficients,
)
from dicali.core.knowledge.mixture import Mixture
from dicali.core.samples.arrays import chunks

#: With |z| ≤ 1 in a box, the first feature left out is below 1e-18.
TERMS = 34
#: Boxes further apart than this are 10 bandwidths apart, where the kernel is below 1e-21.
REACH = 5
_CHUNK = 8192


@dataclass(frozen=True)
class BoxSums:
    """One row for each occupied box: its number, its count, Σ (s² + 1), and then S."""

    table: NDArray

    @classmethod
    def of(
        cls, x: NDArray, mixture: Mixture, bandwidth: float, mass: NDArray | None = None
    ) -> "BoxSums":
        """Summarise flat, standardised values, each counted ``mass`` times."""
        order = np.argsort(x) if mass is not None else None
        x = np.sort(x) if order is None else x[order]
        mass = np.ones_like(x) if mass is None else mass[order]
        parts = []
        for part in chunks(x.size, _CHUNK):
            box, z = _locate(x[part], bandwidth)
            score, weight = bandwidth * mixture.score(x[part])[0], mass[part]
            starts = np.flatnonzero(np.append(True, box[1:] != box[:-1]))
            features = powers(z, TERMS)
            features *= weight
            plain = np.add.reduceat(features, starts, axis=1).T
            features *= score
            sums = feature_sums(np.stack([np.add.reduceat(features, starts, axis=1).T, plain], 1))
            counts = np.add.reduceat([weight, weight * (score**2 + 1)], starts, axis=1)
            parts.append(np.column_stack([box[starts], counts.T, sums]))
        return cls.merge(parts)

    @classmethod
    def merge(cls, tables: Sequence[NDArray]) -> "BoxSums":
        """The sums of several samples together."""
        rows = np.concatenate([np.empty(0), *(t.ravel() for t in tables)]).reshape(-1, TERMS + 3)
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        boxes, starts = np.unique(rows[:, 0], return_index=True)
        return cls(np.column_stack([boxes, np.add.reduceat(rows[:, 1:], starts)]))

    @property
    def boxes(self) -> NDArray:
        return self.table[:, 0]

    @property
    def count(self) -> float:
        return float(self.table[:, 1].sum())

    @property
    def sums(self) -> NDArray:
        return self.table[:, 3:]

    def pair_sum(self) -> float:
        """The sum of the Stein kernel over pairs i ≠ j, in units of the bandwidth."""
        return float((self.sums * self._field()).sum() - self.table[self._shared(), 2].sum())

    def statistic(self, bandwidth: float) -> float:
        """The U-statistic."""
        return self.pair_sum() / (self.count * (self.count - 1) * bandwidth**2)

    def half_gradient(self, x: NDArray, mixture: Mixture) -> NDArray:
        """Half the gradient of ``pair_sum`` at its own values, for a bandwidth of 1."""
        coefficients, shared = witness_coefficients(self._field()), self._shared()
        gradient = np.empty_like(x)
        for part in chunks(x.size, _CHUNK):
            box, z = _locate(x[part], 1.0)
            row = self.boxes.searchsorted(box)
            score, slope = mixture.score(x[part])
            witness = np.einsum("nkm,mn->kn", coefficients[row], powers(z, TERMS))
            gradient[part] = stein_gradient(witness, score, slope, score * shared[row])
        return gradient

    def _shared(self) -> NDArray:
        return self.table[:, 1] > 1

    def _field(self) -> NDArray:
        # A value alone in its box is left out, not added and then subtracted: a far outlier's
        # term with itself is so large that the subtraction would lose all the others.
        own = np.where(self._shared()[:, None], self.sums, 0.0)
        return own + from_neighbours(self.boxes, self.sums)


def from_neighbours(boxes: NDArray, sums: NDArray) -> NDArray:
    """What the other boxes add to each box's S, in its own features. Sums are (..., box, m)."""
    field = np.zeros_like(sums)
    for gap in range(1, REACH + 1):
        found = boxes.searchsorted(boxes + gap).clip(max=boxes.size - 1)
        left = np.flatnonzero(boxes[found] - boxes == gap)
        right, shift = found[left], _translation(2.0 * gap)
        field[..., left, :] += sums[..., right, :] @ shift.T
        field[..., right, :] += sums[..., left, :] @ shift
    return field


def _locate(x: NDArray, bandwidth: float) -> tuple[NDArray, NDArray]:
    """Each value's box, and its offset from the box's centre in bandwidths."""
    z = x / bandwidth
    box = np.rint(z / 2) + 0.0
    return box, z - 2 * box


@cache
def _translation(distance: float) -> NDArray:
    """T with φ(z + distance) = T φ(z), built column by column from φ(distance)."""
    roots = np.sqrt(np.arange(1, TERMS))
    shift = np.empty((TERMS, TERMS))
    shift[:, 0] = np.exp(-(distance**2) / 2) * np.cumprod(np.append(1, distance / roots))
    for column, root in enumerate(roots):
        raised = np.append(0, roots * shift[:-1, column])
        shift[:, column + 1] = (raised - distance * shift[:, column]) / root
    return shift
