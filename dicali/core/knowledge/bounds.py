"""Bounds on the values: given or found at a point mass, and respected by a cast."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dicali.core.samples.sample import Sample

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


def pile_size(size: int) -> int:
    """How many of ``size`` values must be equal for that to be no accident."""
    return max(3, math.ceil(POINT_MASS_SHARE * size))


def point_mass_bounds(sample: Sample) -> Bounds:
    """The extremes of a sample at which values pile up, as rain does at zero."""
    values, enough = sample.values, pile_size(sample.size)
    if sample.size <= enough or sample.constant:
        return None, None
    low = sample.select(enough - 1) == values[0]
    high = sample.select(sample.size - enough) == values[-1]
    if sample.weights is not None and sample.size == values.size:  # one heavy value is no pile
        low, high = low and values[2] == values[0], high and values[-3] == values[-1]
    return float(values[0]) if low else None, float(values[-1]) if high else None


def bounds_by_group(samples: Sequence[Sample], given: Any) -> list[Bounds]:
    """The bounds that were given, or else each group's point masses.

    A constant group, such as a month with no rain, cannot show whether it is at a bound. It is if
    another group has that bound, or if it is 0 and the other groups lie above it.
    """
    if given is not None:
        return [parse_bounds(given)] * len(samples)
    found = [point_mass_bounds(sample) for sample in samples]
    lows, highs = {low for low, _ in found}, {high for _, high in found}
    others = [sample.values[0] for sample in samples if not sample.constant]
    if others and min(others) >= 0:
        lows.add(0.0)
    for group, sample in enumerate(samples):
        if sample.constant:
            value = float(sample.values[0])
            if value in lows or value in highs:
                found[group] = (value, None) if value in lows else (None, value)
    return found


def bound_holding(sample: Sample, bounds: Bounds) -> float | None:
    """The bound that a sample reaches and never leaves, if there is one."""
    for bound, innermost in zip(bounds, (sample.values[-1], sample.values[0]), strict=True):
        if bound is not None and math.isclose(innermost, bound, rel_tol=1e-7):  # as float32 has it
            return bound
    return None


@lru_cache(maxsize=256)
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
