"""Bounds on the values, and casting that respects them."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Bounds = tuple[float | None, float | None]

#: A sample's extreme counts as a point mass when this share of it, and 3 values, sit there.
POINT_MASS_SHARE = 0.02


def parse_bounds(bounds: Any) -> Bounds:
    """``(low, high)`` as floats, with None for an open side."""
    if bounds is None:
        return None, None
    try:
        low, high = bounds
        low = -np.inf if low is None else float(low)
        high = np.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ValueError(
            f"bounds is {bounds!r}. Use (low, high) with low below high; either may be None."
        )
    return (low if low > -np.inf else None), (high if high < np.inf else None)


def point_mass_bounds(ordered: NDArray) -> Bounds:
    """The extremes of a sorted sample at which values pile up, as rain does at zero."""
    enough = max(3, int(np.ceil(POINT_MASS_SHARE * ordered.size)))
    if ordered.size <= enough:
        return None, None
    low = float(ordered[0]) if ordered[enough - 1] == ordered[0] else None
    high = float(ordered[-1]) if ordered[-enough] == ordered[-1] else None
    return low, high


def limits(bounds: Bounds, dtype: DTypeLike = np.float64) -> tuple[float, float]:
    """The least and greatest finite numbers of ``dtype`` that lie within the bounds."""
    kind: Any = np.dtype(dtype).type
    largest = float(np.finfo(kind).max)
    low = -largest if bounds[0] is None else min(max(bounds[0], -largest), largest)
    high = largest if bounds[1] is None else min(max(bounds[1], -largest), largest)
    if float(kind(low)) < low:
        low = float(np.nextafter(kind(low), kind(np.inf)))
    if float(kind(high)) > high:
        high = float(np.nextafter(kind(high), kind(-np.inf)))
    return low, high
