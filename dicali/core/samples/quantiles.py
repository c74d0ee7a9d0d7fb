"""Quantile levels, and the ranks at which a large sample is read."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

#: The paper's levels i/1000, on which the descent measures 2-WD².
LEVELS = np.arange(1, 1000) / 1000


def probit(levels: Any) -> NDArray:
    return ndtri(np.asarray(levels, dtype=np.float64))


def midpoints(size: int) -> NDArray:
    """The level of each of ``size`` sorted values, (rank + ½) / size."""
    return (np.arange(size) + 0.5) / size


def tail_levels(count: int) -> NDArray:
    """Levels from 0 to 1 that lie closest in the tails."""
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def neighbours(levels: NDArray, size: int) -> tuple[NDArray, NDArray]:
    """The ranks below and above each level, (2, levels), and the share of the upper one."""
    positions = levels * (size - 1)
    below = positions.astype(np.int64)
    return np.array([below, np.minimum(below + 1, size - 1)]), positions - below


@lru_cache(maxsize=256)
def spread_ranks(size: int, count: int) -> NDArray:
    """At most ``count`` of the ranks 0 … size − 1, ends included, and closest in the tails."""
    if size <= count:
        return np.arange(size)
    return np.arange(count) + np.rint((size - count) * tail_levels(count)).astype(np.int64)
