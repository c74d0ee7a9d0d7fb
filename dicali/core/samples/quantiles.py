"""Quantile levels, and the ranks at which a large sample is read."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

#: The paper's levels i/1000, on which the descent measures 2-WD².
LEVELS = np.arange(1, 1000) / 1000


def probit(levels: ArrayLike) -> NDArray:
    return ndtri(np.asarray(levels, dtype=np.float64))


def midpoints(size: int) -> NDArray:
    """The level of each of ``size`` sorted values, (rank + ½) / size."""
    return (np.arange(size) + 0.5) / size


@lru_cache(maxsize=16)
def tail_levels(count: int) -> NDArray:
    """Levels from 0 to 1 that lie closest in the tails."""
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def neighbours(levels: NDArray, size: int | NDArray) -> tuple[NDArray, NDArray]:
    """The ranks below and above each level, along a new first axis, and the upper one's share."""
    positions = levels * (size - 1)
    below = positions.astype(np.int64)
    return np.array([below, np.minimum(below + 1, size - 1)]), positions - below


def spread_ranks(sizes: NDArray, count: int) -> NDArray:
    """For each size, ``count`` of the ranks 0 … size − 1, ends included and closest in the tails.

    A smaller group has all its ranks, and then repeats the last.
    """
    skipped = np.rint((sizes[:, None] - count).clip(0) * tail_levels(count)).astype(np.int64)
    return np.minimum(np.arange(count) + skipped, sizes[:, None] - 1).clip(0)


def interpolate_rows(tables: NDArray, rows: NDArray, positions: NDArray) -> NDArray:
    """Read rows of ``tables`` at fractional column numbers. ``rows`` broadcasts against those."""
    flat = tables.reshape(-1)
    width = tables.shape[1]
    index = positions.astype(np.int64)
    share = positions - index
    index = index + rows * width
    lower = flat.take(index)
    return lower + share * (flat.take(index + (share > 0)) - lower)
