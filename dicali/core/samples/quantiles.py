"""Quantile levels, and the ranks at which a large sample is summarised."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray

#: The paper's levels i/1000, on which the descent measures 2-WD².
LEVELS = np.arange(1, 1000) / 1000

#: A group of up to ``EXACT_UP_TO`` values descends as it is, and a larger one through ``KNOTS``.
EXACT_UP_TO = 2048
KNOTS = 400


def probit(levels: NDArray) -> NDArray:
    return torch.special.ndtri(torch.tensor(levels, dtype=torch.float64, device="cpu")).numpy()


def normal_cdf(x: NDArray) -> NDArray:
    return torch.special.ndtr(torch.tensor(x, dtype=torch.float64, device="cpu")).numpy()


def neighbours(positions: NDArray, size: int) -> tuple[NDArray, NDArray, NDArray]:
    """The indices below and above fractional ``positions``, and the share of the upper one."""
    below = positions.astype(np.int64)
    return below, np.minimum(below + 1, size - 1), positions - below


def sample_quantiles(ordered: NDArray, levels: NDArray) -> NDArray:
    """``np.quantile`` of a sample that is already sorted."""
    below, above, share = neighbours(levels * (ordered.size - 1), ordered.size)
    lower = ordered[below].astype(np.float64)
    return lower + share * (ordered[above] - lower)


def spread_ranks(size: int, count: int) -> NDArray:
    """At most ``count`` of the ranks 0 … size − 1, ends included, and closest in the tails."""
    if size <= count:
        return np.arange(size)
    ramp = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    return np.arange(count) + np.rint((size - count) * ramp).astype(np.int64)


@dataclass(frozen=True)
class Knots:
    """How a sorted sample of ``size`` values is stood in for by some of them."""

    size: int
    ranks: NDArray
    #: How many values each knot stands for, by the trapezoid rule. They sum to ``size``.
    mass: NDArray
    #: Where each of ``LEVELS`` falls, as a fractional index into the knots.
    level_positions: NDArray

    def quantiles(self, values: NDArray) -> NDArray:
        """The sample's quantiles at ``LEVELS``, from its values at the knots."""
        return np.interp(self.level_positions, np.arange(values.size), values)

    def tie_centres(self, values: NDArray) -> NDArray:
        """For each knot, the knot at the middle rank of those that share its value."""
        if (values[1:] != values[:-1]).all():
            return np.arange(values.size)
        first = self.ranks[np.searchsorted(values, values, side="left")]
        last = self.ranks[np.searchsorted(values, values, side="right") - 1]
        return np.searchsorted(self.ranks, (first + last) // 2)


def knot_count(size: int) -> int:
    return size if size <= EXACT_UP_TO else KNOTS


@lru_cache(maxsize=256)
def knots_for(size: int, count: int) -> Knots:
    ranks = spread_ranks(size, count)
    edges = np.concatenate([[-0.5], (ranks[1:] + ranks[:-1]) / 2, [size - 0.5]])
    positions = np.interp(LEVELS * (size - 1), ranks, np.arange(ranks.size))
    return Knots(size, ranks, np.diff(edges), positions)


@lru_cache(maxsize=256)
def own_probits(size: int, count: int) -> NDArray:
    """The probit of each knot's own level, (rank + ½) / size."""
    return probit((knots_for(size, count).ranks + 0.5) / size)
