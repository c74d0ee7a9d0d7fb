"""Means and standard deviations of weighted values, and of several samples together."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def combined_moments(means: NDArray, stds: ArrayLike, weights: NDArray) -> tuple[NDArray, NDArray]:
    """The mean and standard deviation of the samples along the last axis, from each one's own.

    For single values, ``stds`` is 0. A sample of no weight must still have finite moments.
    """
    total = weights.sum(axis=-1, keepdims=True)
    shares = weights / np.where(total > 0, total, 1)
    # About one of the means, so that equal means give exactly that mean.
    centre = np.take_along_axis(means, shares.argmax(axis=-1, keepdims=True), -1)
    mean = centre + (shares * (means - centre)).sum(axis=-1, keepdims=True)
    spreads = np.sqrt(shares) * np.hypot(stds, means - mean)
    return mean[..., 0], np.hypot.reduce(spreads, axis=-1)


def moments_by_group(
    values: NDArray, codes: NDArray, n_groups: int, weights: NDArray | None = None
) -> NDArray:
    """Each group's mean and standard deviation, (groups, 2), from flat values in any order."""
    total = np.bincount(codes, weights, n_groups)

    def average(terms: NDArray) -> NDArray:
        sums = np.bincount(codes, terms if weights is None else terms * weights, n_groups)
        return sums / np.where(total > 0, total, 1)

    mean = average(values)
    return np.stack([mean, np.sqrt(average(np.square(values - mean[codes])))], axis=1)
