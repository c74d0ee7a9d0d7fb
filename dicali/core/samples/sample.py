"""One group's values in one process, sorted and perhaps weighted."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import chunks
from dicali.core.samples.quantiles import neighbours
from dicali.support.compiled import compiled
from dicali.support.threads import in_parallel, thread_count

#: A group with fewer values has no distribution to speak of.
MIN_VALUES = 8
#: A rank's value is the one that covers this point of the rank's unit of weight. It is a little
#: off the middle, where sums of weights such as ½ would leave the choice to rounding.
WITHIN_RANK = 0.5 - 1e-6


@dataclass
class Sample:
    """Sorted, finite values. With weights, each takes up as many ranks as it has weight."""

    values: NDArray
    weights: NDArray | None = None

    def __post_init__(self) -> None:
        #: The weight before each value, and last the total.
        self.running: NDArray | None = None
        if self.weights is not None:
            self.running = np.zeros(self.weights.size + 1)
            np.cumsum(self.weights, out=self.running[1:])
        self.weight = float(self.weight_before(self.values.size))
        #: How many ranks there are.
        self.size = round(self.weight)

    @classmethod
    def of(cls, values: NDArray, weights: NDArray | None = None) -> "Sample":
        if weights is None:
            return cls(_sorted(values))
        order = sort_order(values)
        return cls(values[order], weights[order])

    @property
    def ends(self) -> NDArray:
        """The least and the greatest value, or as many as there are."""
        return self.values[:: max(self.values.size - 1, 1)]

    @property
    def constant(self) -> bool:
        return bool(self.values[0] == self.values[-1])

    def weight_before(self, index: Any) -> Any:
        return index if self.running is None else self.running[index]

    def weight_below(self, x: Any) -> Any:
        return self.weight_before(self._search(x, "left"))

    def weight_through(self, x: Any) -> Any:
        """The weight of the values up to and including ``x``."""
        return self.weight_before(self._search(x, "right"))

    def index_of(self, ranks: Any) -> Any:
        if self.running is None:
            return ranks
        return self.running[1:-1].searchsorted(ranks + WITHIN_RANK, side="right")

    def select(self, ranks: Any) -> NDArray:
        """The order statistics at ``ranks``, counted from 0."""
        return self.values[self.index_of(ranks)]

    def quantiles(self, levels: NDArray) -> NDArray:
        """As ``np.quantile`` gives them."""
        return self.interpolate(*neighbours(levels, self.size))

    def interpolate(self, ranks: NDArray, share: NDArray) -> NDArray:
        lower, upper = self.select(ranks).astype(np.float64, copy=False)
        return lower + share * (upper - lower)

    def between(self, low: float, high: float) -> "Sample":
        """The values strictly between two."""
        kept = slice(self._search(low, "right"), self._search(high, "left"))
        return Sample(self.values[kept], None if self.weights is None else self.weights[kept])

    def mapped(self, function: Callable[[NDArray], NDArray]) -> "Sample":
        result = copy.copy(self)
        result.values = function(self.values)
        return result

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation, safe from overflow and underflow."""
        if not self.values.size or self.constant:
            return float(self.values[:1].sum()), 0.0
        largest = max(-float(self.values[0]), float(self.values[-1]))
        scale = math.ldexp(0.5, max(math.frexp(largest)[1], -1000))
        centre, offset, square = float(self.select(self.size // 2)) / scale, 0.0, 0.0
        for part in chunks(self.values.size):
            weights = _NO_WEIGHTS if self.weights is None else self.weights[part]
            sums = _power_sums(self.values[part].astype(np.float64), weights, 1 / scale, centre)
            offset, square = offset + sums[0] / self.weight, square + sums[1] / self.weight
        # The median is within a standard deviation of the mean, so little cancels here.
        return (centre + offset) * scale, math.sqrt(max(square - offset**2, 0)) * scale

    def _search(self, x: Any, side: Literal["left", "right"]) -> Any:
        # In the values' own type, or NumPy would convert them all.
        own = np.asarray(x, self.values.dtype) if self.values.size else x
        return self.values.searchsorted(own, side)


_NO_WEIGHTS = np.empty(0)


def sort_order(values: NDArray) -> NDArray:
    """``np.argsort``. For float32 it is quicker to sort each value's bits joined to its index."""
    if values.dtype != np.float32 or not 4096 < values.size < 2**31:
        return np.argsort(values)
    return sort_pairs(values, np.arange(values.size, dtype=np.int32))[1].astype(np.intp)


def sort_pairs(values: NDArray, companions: NDArray) -> tuple[NDArray, NDArray]:
    """Sort float32 values with their 32-bit companions, each pair as one 64-bit integer."""

    def flip(bits: NDArray) -> NDArray:  # negative floats count down; twice, it undoes itself
        return bits ^ ((bits >> 31) & 0x7FFFFFFF)

    pairs = np.empty((values.size, 2), "<i4")
    for part in chunks(values.size):
        pairs[part, 0], pairs[part, 1] = (
            companions[part].view(np.int32),
            flip(values[part].view(np.int32)),
        )
    pairs.reshape(-1).view("<i8").sort()
    for part in chunks(values.size):
        pairs[part, 1] = flip(pairs[part, 1])
    return pairs[:, 1].view("<f4"), pairs[:, 0].view(companions.dtype.newbyteorder("<"))


def _sorted(values: NDArray) -> NDArray:
    """A long array is parted at its median, and its halves are sorted on two threads."""
    if values.size < 4_000_000 or thread_count() == 1:
        return np.sort(values)
    parted = np.partition(values, values.size // 2)
    in_parallel(np.ndarray.sort, np.split(parted, [values.size // 2]))
    return parted


@compiled
def _power_sums(
    values: NDArray, weights: NDArray, gain: float, centre: float
) -> tuple[float, float]:
    first = second = 0.0
    for i in range(values.size):
        offset = values[i] * gain - centre
        weighted = offset * weights[i] if weights.size else offset
        first += weighted
        second += weighted * offset
    return first, second
