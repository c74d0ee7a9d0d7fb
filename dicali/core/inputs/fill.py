"""Notice fill values that were left in the data as if they were numbers."""

import numpy as np
from numpy.typing import NDArray

from dicali.support.warning import warn

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_OTHERS = [32767, 32768, 65535, 9.96921e36, 3.4028235e38, *(10.0**n for n in (20, *range(30, 39)))]
#: Sizes that mean "missing" by convention, of either sign. +99 is too often real to count.
_SENTINELS = np.array([*(-n for n in _NINES + _OTHERS), *_NINES[3:], *_OTHERS])


def suspected_fill(values: NDArray) -> float | None:
    """A conventional fill value that sits alone at an extreme of ``values``, if there is one.

    Alone means further from the rest than half their range, so real data that merely passes
    through -99 or 9999 is not suspected.
    """
    if not values.size:
        return None
    for extreme in map(float, (np.fmin.reduce(values, None), np.fmax.reduce(values, None))):
        if not may_be_fill(extreme):
            continue
        conventional = _is_sentinel(extreme)
        rest = np.unique(values[np.isfinite(values)]).astype(np.float64)
        # There may be several kinds of fill value, all of them at the ends.
        ends = [*rest[:3].tolist(), *rest[-3:].tolist()]
        rest = rest[~np.isin(rest, [extreme, *filter(_is_sentinel, ends)])]
        if not rest.size:
            return extreme if conventional else None
        low = float(rest[0])
        high = float(rest[-1])
        if min(abs(low - extreme), abs(high - extreme)) > (high - low) * (
            0.5 if conventional else 1e6
        ):
            return extreme
    return None


def may_be_fill(extremes: NDArray | float) -> NDArray:
    """Whether each is a conventional fill value, or too large to be a measurement."""
    size = np.abs(extremes, dtype=np.float64)
    return (size < np.inf) & (_is_sentinel(extremes) | (size >= 1e15))


def _is_sentinel(values: NDArray | float) -> NDArray:
    return (np.abs(np.subtract.outer(values, _SENTINELS)) <= 1e-6 * np.abs(_SENTINELS)).any(-1)


def warn_of_fill(values: NDArray, name: str) -> None:
    fill = suspected_fill(values)
    if fill is not None:
        warn(
            f"{name} holds {fill:g}, far from its other values, which looks like a fill value. "
            "It is used as a real value. If it means missing, replace it with NaN or mask it."
        )


def refuse_fill(values: NDArray, name: str) -> None:
    fill = suspected_fill(values)
    if fill is not None:
        raise ValueError(
            f"{name} holds {fill:g}, far from its other values, which looks like an undeclared "
            f"fill value. Mask it (--fill-value={fill:g}), or if it is real, turn this check "
            "off (--no-fill-check, or check_fill=False)."
        )
