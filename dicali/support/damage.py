"""Checks of the numbers in a saved file. The caller's error says which file it is."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def require(sound: object, fault: str) -> None:
    if not sound:
        raise ValueError(fault)


def finite_numbers(saved: ArrayLike, name: str) -> NDArray:
    """A flat list of finite numbers, as an array."""
    numbers = np.array(saved, dtype=np.float64)
    require(numbers.ndim == 1 and np.isfinite(numbers).all(), f"{name} is not finite numbers")
    return numbers
