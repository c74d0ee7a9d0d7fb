"""A validation sample in a few hundred numbers, against which new values are ranked."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from dicali.core.samples.quantiles import probit
from dicali.forecast.copula import Scores
from dicali.support.damage import finite_numbers, require

#: A sample with more distinct values keeps this many, at even steps of their normal scores.
_KNOTS = 400


class Ranks(NamedTuple):
    """Rising values, and how many of the sample lie below each, and up to and including it."""

    values: NDArray
    below: NDArray
    through: NDArray

    @classmethod
    def of(cls, sample: NDArray) -> "Ranks":
        values, counts = np.unique(sample, return_counts=True)
        through = counts.cumsum()
        kept = np.arange(values.size)
        if values.size > _KNOTS:
            reach = probit(np.array(0.5 / sample.size))
            kept = np.unique(
                through.searchsorted(sample.size * ndtr(np.linspace(reach, -reach, _KNOTS)))
            )
        return cls(values[kept].astype(np.float64), (through - counts)[kept], through[kept])

    @property
    def size(self) -> int:
        return int(self.through[-1])

    def scores(self, x: NDArray) -> Scores:
        """Each value is ranked as if it alone had joined the sample."""
        # Rounding to single precision must not part a value from its tie.
        single = self.values.astype(np.float32)
        at = single.searchsorted(x.astype(np.float32)).clip(max=single.size - 1)
        x = np.where(single[at] == x.astype(np.float32), self.values[at], x).clip(
            *self.values[[0, -1]]
        )
        at = self.values.searchsorted(x, "right") - 1
        after = np.minimum(at + 1, self.values.size - 1)
        gap = self.values[after] - self.values[at]
        share = (x - self.values[at]) / np.where(gap > 0, gap, 1)
        between = (1 - share) * (self.through[at] - 0.5) + share * (self.below[after] + 0.5)
        low = np.where(share > 0, between, self.below[at] + 0.5)
        high = between + 1
        low = np.where(low > 0.5, low, 0)
        high = np.where(high < self.size + 0.5, high, self.size + 1)
        return Scores.between(low, high, self.size + 1)

    def count_beyond(self, x: NDArray) -> int:
        return int(((x < self.values[0]) | (x > self.values[-1])).sum())

    def sample(self) -> NDArray:
        """The sample, with the values that were not kept put back by interpolation."""
        places = np.c_[self.below + 0.25, self.through - 0.25].ravel()
        wanted = np.linspace(0, self.size, 2 * min(self.size, 100_000) + 1)[1::2]
        nearest = self.through.searchsorted(wanted)
        between = np.interp(wanted, places, self.values.repeat(2))
        return np.where(wanted >= self.below[nearest], self.values[nearest], between)

    def to_list(self) -> list[list[float]]:
        return [column.tolist() for column in self]

    @classmethod
    def from_list(cls, saved: Any) -> "Ranks":
        values, below, through = (finite_numbers(column, "a sample") for column in saved)
        require(0 < values.size == below.size == through.size, "a sample lacks some ranks")
        rising = (
            (np.diff(values) > 0).all()
            and (below < through).all()
            and (through[:-1] <= below[1:]).all()
        )
        require(rising and below[0] == 0, "a sample's ranks fall")
        return cls(values, below, through)
