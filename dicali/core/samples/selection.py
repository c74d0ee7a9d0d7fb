"""Find order statistics of values that are spread over processes, without moving the values."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_SIGN = np.uint64(1 << 63)
#: The keys of −inf and inf. Those beyond them are NaN.
_LOWEST = np.uint64(2**52 - 1)
_HIGHEST = np.uint64(2**64 - 2**52)
#: About the most counts that one round should send.
_COUNTS_PER_ROUND = 32_768


def select_across_processes(
    weight_below: Callable[[NDArray], NDArray], positions: NDArray
) -> NDArray:
    """The greatest numbers that have no more weight below them than ``positions``.

    This is radix selection. Floats are ordered as their bits are, once the sign is dealt with, so
    an answer's bits can be fixed from the top by weighing the values below each candidate.
    """
    bits = next(b for b in (8, 4, 2, 1) if b == 1 or positions.size << b <= _COUNTS_PER_ROUND)
    digits = np.arange(1, 1 << bits, dtype=np.uint64)
    keys = np.zeros(positions.shape, dtype=np.uint64)
    if not positions.size:
        return _as_floats(keys)
    for shift in np.arange(64 - bits, -1, -bits).astype(np.uint64):
        trials = _as_floats(keys[..., None] + (digits << shift))
        below = weight_below(trials.reshape(len(trials), -1)).reshape(trials.shape)
        keys += (below <= positions[..., None]).sum(axis=-1).astype(np.uint64) << shift
    return _as_floats(keys)


def _as_floats(keys: NDArray) -> NDArray:
    keys = keys.clip(_LOWEST, _HIGHEST)
    return np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(np.float64)
