"""Bounds on the values: given or found at a point mass, and respected by a cast."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dicali.core.samples.grouped_values import ranges
from dicali.core.samples.pool import Pool
from dicali.support.aliases import GivenBounds

Bounds = tuple[float | None, float | None]

#: A sample's extreme counts as a point mass when this share of it, and 3 values, sit there.
POINT_MASS_SHARE = 0.02
#: A value is 0 but for rounding if it is negative by less than this share of the largest values.
#: Packing into 16 bits leaves errors of 1e-5 of the range of a whole file.
ROUNDING = 3e-4
#: No bounds, as a row.
OPEN = np.array([-np.inf, np.inf])


def parse_bounds(bounds: GivenBounds) -> Bounds:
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


def as_row(bounds: Bounds) -> NDArray:
    """The form that bounds have in arrays, where an open side is infinite."""
    low, high = bounds
    return np.array([-np.inf if low is None else low, np.inf if high is None else high])


def from_row(row: NDArray) -> Bounds:
    low, high = row.tolist()
    return (low if low > -math.inf else None), (high if high < math.inf else None)


def finite_limits(rows: NDArray, dtype: DTypeLike = np.float64) -> NDArray:
    """The least and greatest finite numbers of ``dtype`` that lie within each pair of bounds."""
    largest = float(np.finfo(np.float32 if dtype == np.float32 else np.float64).max)
    exact = rows.clip(-largest, largest)
    rounded = exact.astype(dtype)
    if rounded.dtype == np.float64:
        return exact
    outside = (rounded - exact) * [1, -1] < 0
    inward = np.nextafter(rounded, np.array([np.inf, -np.inf], dtype))
    return np.where(outside, inward, rounded).astype(np.float64)


@lru_cache(maxsize=256)
def limits(bounds: Bounds, dtype: DTypeLike = np.float64) -> tuple[float, float]:
    """``finite_limits`` of one pair."""
    low, high = finite_limits(as_row(bounds), dtype).tolist()
    return low, high


def clip_rows(values: NDArray, bounds: NDArray) -> NDArray:
    """Each row of values within its own bounds, and finite."""
    within = finite_limits(bounds)
    return np.minimum(np.maximum(values, within[:, :1]), within[:, 1:])


def pile_size(sizes: NDArray) -> NDArray:
    """How many of so many values must be equal for that to be no accident."""
    return np.ceil(POINT_MASS_SHARE * sizes).astype(np.int64).clip(3)


def never_negative(pool: Pool) -> NDArray:
    """Which groups have no value below 0, except by rounding."""
    least = pool.ends[:, 0]
    if not (least < 0).any():
        return least >= 0
    # The scale is the third largest value, so that an outlier cannot make real values look small.
    return least >= -ROUNDING * pool.select((pool.sizes[:, None] - 3).clip(0))[:, 0].clip(0)


def with_exact_zeros(pool: Pool) -> Pool:
    """Set dry values to 0, in place, where packing has left them a hair to either side of it."""
    least = pool.ends[:, :1]
    noisy = (least[:, 0] < 0) & never_negative(pool)
    if not noisy.any():
        return pool
    starts = pool.local.starts
    stops = pool.search(-2 * least, "right")
    noisy &= pool.weight_before(stops)[:, 0] >= pile_size(pool.sizes)
    pool.local.values[ranges(starts[noisy], stops[noisy, 0])[0]] = 0
    return pool.with_values(pool.local.values)


def point_mass_bounds(pool: Pool) -> NDArray:
    """The extremes of each group at which values pile up, as rain does at zero."""
    sizes = pool.sizes
    enough = pile_size(pool.sizes)
    local = pool.local
    piled = pool.select(np.stack([enough - 1, sizes - enough], axis=1).clip(0)) == pool.ends
    if pool.weighted:  # one heavy value is no pile
        third = pool.at(np.stack([local.starts + 2, local.stops - 3], axis=1))
        piled &= (third == pool.ends) | (sizes != pool.counts)[:, None]
    piled &= ((sizes > enough) & ~pool.constant)[:, None]
    return np.where(piled, pool.ends, OPEN)


def bounds_by_group(pool: Pool, groups_a_cell: int) -> NDArray:
    """Each group's point masses. So many groups in a row are of one cell, and of one quantity.

    A constant group, such as a month with no rain, cannot show whether it is at a bound. It is if
    another group of its cell has that bound, or if it is 0 and the other groups lie above it.
    """
    detected = point_mass_bounds(pool)
    constant = pool.constant & (pool.counts > 0)
    if not constant.any():
        return detected
    value = pool.ends[:, 0]
    cells = np.arange(len(pool)) // groups_a_cell

    def among_cells_bounds(side: int) -> NDArray:  # each pair of a cell and a value as one number
        piled = np.isfinite(detected[:, side])
        return np.isin(cells + 1j * value, cells[piled] + 1j * detected[piled, side])

    varied = ~pool.constant
    above_zero = (np.bincount(cells, varied) > 0) & (np.bincount(cells, varied & (value < 0)) == 0)
    low = constant & (among_cells_bounds(0) | ((value == 0) & above_zero[cells]))
    high = constant & among_cells_bounds(1) & ~low
    return np.where(np.stack([low, high], axis=1), value[:, None], detected)


def bound_holding(pool: Pool, bounds: NDArray) -> NDArray:
    """The bound that each group reaches and never leaves, or NaN if there is none."""
    innermost = pool.ends[:, ::-1]
    with np.errstate(over="ignore"):
        on_bound = np.abs(innermost - bounds) <= 1e-7 * np.abs(innermost)  # as float32 has it
    return np.select([on_bound[:, 0], on_bound[:, 1]], [bounds[:, 0], bounds[:, 1]], np.nan)
