"""The scale of each wave on a grid."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def wavenumbers(shape: Sequence[int], periodic: Sequence[bool]) -> NDArray:
    """For each coefficient of a full transform, its number of waves across the longest side.

    Periodic axes hold Fourier modes, and bounded ones hold cosines, which come in half waves.
    Cells are taken to be square.

    >>> wavenumbers([4], [True]), wavenumbers([4], [False])
    (array([0., 1., 2., 1.]), array([0. , 0.5, 1. , 1.5]))
    """
    along = [
        np.fft.fftfreq(size) if wraps else np.arange(size) / (2 * size)
        for size, wraps in zip(shape, periodic, strict=True)
    ]
    squares = sum(wavenumber**2 for wavenumber in np.meshgrid(*along, indexing="ij", sparse=True))
    return (max(shape) * np.sqrt(squares)).round(9)
