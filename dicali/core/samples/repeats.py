"""How a group's weights are read: as numbers of repeats, or as relative.

Repeats say how large the sample is. Relative weights do not, so they are scaled to a mean of 1.
Whole numbers are repeats, unless they are plainly areas or lengths of time.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.support.compiled import compiled
from dicali.support.warning import warn

#: Weights of at least 28 that differ by no more than 15% are lengths of months, seasons or years.
SHORTEST_PERIOD = 28
PERIOD_SPREAD = 1.15
#: Whole weights with a larger mean than the first may not be counts, and than the second are not.
LARGE_COUNT = 50
AREA = 1e6


class WeightSummary(NamedTuple):
    """What decides the reading of each group's positive weights."""

    size: NDArray
    #: How many are not whole numbers.
    fractions: NDArray
    mean: NDArray
    least: NDArray
    most: NDArray

    @classmethod
    def of(cls, weights: NDArray | None, starts: NDArray, stops: NDArray) -> "WeightSummary":
        if weights is not None:
            summary = np.empty((5, starts.size))
            _summarise(weights, starts, stops, summary)
            return cls(*summary)
        count = (stops - starts).astype(np.float64)
        held = (stops > starts).astype(np.float64)
        return cls(count, 0 * count, held, np.where(held, 1, np.inf), held)

    @classmethod
    def merge(cls, parts: Sequence["WeightSummary"]) -> "WeightSummary":
        count, fractions, mean, least, most = np.array(parts).swapaxes(0, 1)
        overall = (count / count.sum(0).clip(1) * mean).sum(0)
        return cls(count.sum(0), fractions.sum(0), overall, least.min(0), most.max(0))

    @property
    def relative(self) -> NDArray:
        periods = (self.least >= SHORTEST_PERIOD) & (self.most / PERIOD_SPREAD <= self.least)
        return (self.size > 0) & ((self.fractions > 0) | periods | (self.mean >= AREA))

    def are_large(self) -> bool:
        """Whether some group's weights are not plainly small counts, or numbers of about 1."""
        return bool((self.pair_units() > 1).any() or (self.mean > LARGE_COUNT).any())

    def warn_if_in_doubt(self) -> None:
        nearly_months = (self.mean > 26) & (self.most <= 31)
        if (~self.relative & ((self.mean > LARGE_COUNT) | nearly_months)).any():
            warn(
                "weights are large whole numbers, and are read as numbers of repeats, so the "
                "sample counts as that much larger. If they are areas or lengths of time, divide "
                "them by their mean."
            )

    def units(self) -> NDArray:
        """The weight of one repeat in each group."""
        return np.where(self.relative, self.mean, 1.0)

    def pair_units(self, where: Callable[..., Any] = np.where) -> NDArray:
        """Likewise for the KSD, where any weight above 1 pairs with itself as repeats do.

        Only weights that are too large to be meant so, or too small to square, are scaled. The
        losses summarise their weights as tensors, and pass ``torch.where``.
        """
        too_large = self.relative & (self.mean >= SHORTEST_PERIOD)
        too_small = self.relative & (self.most < 1e-100)
        return where(too_large, self.mean, where(too_small, self.most, 1.0))


def summary_of(weights: NDArray) -> WeightSummary:
    """That of a single group."""
    return WeightSummary.of(weights, np.array([0]), np.array([weights.size]))


@compiled
def _summarise(weights: NDArray, starts: NDArray, stops: NDArray, summary: NDArray) -> None:
    """Fill in the fields of ``WeightSummary``, one row of ``summary`` for each."""
    for group in range(starts.size):
        group_weights = weights[starts[group] : stops[group]]
        fractions = 0
        least = np.inf
        most = 0.0
        share = 0.0
        for weight in group_weights:
            fractions += weight != np.rint(weight)
            least = min(least, weight)
            most = max(most, weight)
        for weight in group_weights:
            share += weight / most  # a plain sum could overflow
        summary[0, group] = group_weights.size
        summary[1, group] = fractions
        summary[2, group] = most * (share / max(group_weights.size, 1))
        summary[3, group] = least
        summary[4, group] = most
