"""A moving window over the day of the year.

Maps are fitted at a few *anchor* days, each to the values within half a window of it. A value
takes a blend of the maps of the two anchors that it lies between, so nothing steps at any date.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dicali.xarray.matching.times import year_of

YEAR = 365


def share_of_year(dates: xr.DataArray) -> xr.Variable:
    """The middle of each date's day, from 0 to 1, so that all calendars agree."""
    return (dates.dt.dayofyear.variable - 0.5) / _year_lengths(dates)


def _year_lengths(dates: xr.DataArray) -> NDArray:
    """cftime takes long to say whether a year is a leap year, so each year is asked about once."""
    years = year_of(dates).values
    _, first_of_year, year_of_date = np.unique(years, return_index=True, return_inverse=True)
    one_a_year = xr.DataArray(dates.values.ravel()[first_of_year])
    return one_a_year.dt.days_in_year.values[year_of_date].reshape(dates.shape)


def _distance(a: NDArray | float, b: NDArray | float) -> NDArray:
    """In days, around the year's end."""
    gap = np.abs(np.subtract(a, b))
    return YEAR * np.minimum(gap, 1 - gap)


class Neighbours(NamedTuple):
    """For each day, some anchors, whether it is within their windows, and their shares in it."""

    anchors: NDArray
    within: NDArray
    shares: NDArray


@dataclass(frozen=True)
class Window:
    days: int

    @cached_property
    def anchors(self) -> NDArray:
        """Three to a window, since windows that overlap more have all but the same values."""
        count = math.ceil(YEAR / max(1, self.days // 3))
        return (np.arange(count) * YEAR // count + 0.5) / YEAR

    def around(self, days: NDArray) -> Neighbours:
        """The anchors near each day, along a new last axis."""
        count = self.anchors.size
        ring = np.concatenate([self.anchors[-1:] - 1, self.anchors, self.anchors[:1] + 1])
        before = (ring.searchsorted(days, "right") - 1).clip(max=count)
        later = ((days - ring[before]) / (ring[before + 1] - ring[before]))[..., None]
        reach = self.days // 2 // (YEAR // count)
        steps = np.arange(-reach, reach + 2) if 2 * reach + 2 <= count else np.arange(count)
        anchors = (before[..., None] - 1 + steps) % count
        shares = (steps == 0) * (1 - later) + (steps == 1) * later
        within = _distance(days[..., None], self.anchors[anchors]) <= self.days / 2
        return Neighbours(anchors.astype(np.int32), within, np.where(shares > 1e-9, shares, 0))

    def require_near(self, wanted: NDArray, offered: NDArray, name: str) -> None:
        lacking = wanted[_distance(wanted[:, None], offered).min(axis=1) > max(self.days / 2, 1)]
        if lacking.size:
            raise ValueError(
                f"preds has day {lacking[0] * YEAR + 0.5:.0f} of the year, but {name} has nothing "
                f"within a window of {self.days} days. Drop that season, or cover it too."
            )

    def reference_days(self, of_preds: xr.Variable, other: xr.Variable, step: float) -> xr.Variable:
        """The reference's days, but NaN in any season that the predictions do not have.

        A window at the edge of their season would otherwise reach further on one side only.
        """
        wanted = np.unique(of_preds)
        offered = np.unique(other)
        self.require_near(wanted, offered, "the reference")
        shared = offered[_distance(offered[:, None], wanted).min(axis=1) <= max(step / 2, 0.9)]
        return other.where(xr.Variable(other.dims, np.isin(other, shared)))
