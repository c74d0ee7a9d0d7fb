"""Quantile delta mapping (Cannon et al. 2015), which keeps the model's change in each quantile.

A value's rank within its own period picks the correction that was fitted at that rank.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.curves import Curves
from dicali.core.knowledge.bounds import ROUNDING
from dicali.core.samples.grouped_values import Columns, GroupedValues
from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import interpolate_rows, tail_levels
from dicali.support.compiled import compiled, compiled_helper

TRENDS = ("additive", "multiplicative")
#: The levels at which a map keeps the model's quantiles, closest in the tails.
QUANTILE_LEVELS = tail_levels(64)
#: A value is ranked among the years up to this far on each side.
REACH = 15
#: Fewer years than this are weather, not a climate with a trend.
MIN_YEARS = 10
#: A quantile is near zero below this share of the mean of all. There, a ratio is mostly chance.
NEAR_ZERO = 0.1
#: The most that a quantile may be multiplied by, near zero and elsewhere.
CAP_NEAR_ZERO = 5.0
CAP = 100.0


def keep_change(
    x: NDArray, levels: NDArray, codes: NDArray, curves: Curves, quantiles: NDArray, trend: str
) -> NDArray:
    """The calibrated quantile of the fitted period, moved as the model's has moved since."""
    columns = np.interp(levels, QUANTILE_LEVELS, np.arange(QUANTILE_LEVELS.size))
    then = interpolate_rows(quantiles, codes, columns)
    if trend == "additive":
        return curves(then, codes) + (x - then)
    sign = np.where(quantiles.mean(axis=1) < 0, -1.0, 1.0)[codes]
    now = np.maximum(sign * x, 0)
    before = np.maximum(sign * then, 0)
    cap = np.where(before < NEAR_ZERO * np.abs(quantiles).mean(axis=1)[codes], CAP_NEAR_ZERO, CAP)
    with np.errstate(all="ignore"):
        ratio = np.where(now == before, 1, np.minimum(now / before, cap))
    return curves(then, codes) * ratio


def refuse_both_signs(pool: Pool, name: str) -> None:
    """Rounding leaves some rain a hair below zero, which does not count."""
    low, high = pool.ends.T
    has_both = np.minimum(-low, high) > ROUNDING * np.maximum(-low, high)
    if has_both.any():
        row = has_both.argmax()
        raise ValueError(
            f'trend="multiplicative" takes ratios, but {name} has values of both signs, from '
            f'{low[row]:.3g} to {high[row]:.3g}. Use trend="additive", or clip it at 0.'
        )


class Periods(NamedTuple):
    """The 31 years around each value, or the first or last 31 near an end of a stretch."""

    #: For each value: its group, and its year from the first.
    codes: NDArray
    years: NDArray
    #: For each group and year: the number of values, its period's first year, and the one after.
    counts: NDArray
    starts: NDArray
    stops: NDArray

    @classmethod
    def of(cls, years: NDArray | None, codes: NDArray, n_groups: int) -> "Periods":
        years = np.zeros(codes.size) if years is None or not codes.size else years - years.min()
        years = years.astype(np.int64)
        span = int(years.max(initial=0)) + 1
        counts = np.bincount(codes.astype(np.int64) * span + years, minlength=n_groups * span)
        counts = counts.reshape(n_groups, span)
        return cls(codes, years, counts, *_periods(counts > 0))

    def levels(self, x: NDArray) -> NDArray:
        """Each value's level among its group's in its period. Equal values share one."""
        levels = np.zeros(x.size)
        if x.size:
            columns = Columns(x, self.codes, companions=np.arange(x.size, dtype=np.float64))
            groups = GroupedValues.gather([columns], len(self.counts)).sort()
            _levels(
                x=groups.values,
                places=groups.companions,
                firsts=groups.starts,
                ends=groups.stops,
                years=self.years,
                starts=self.starts,
                stops=self.stops,
                passed=np.empty(self.counts.shape[1]),
                levels=levels,
            )
        return levels

    @np.errstate(all="ignore")
    def without_warming(
        self, x: NDArray, marked: NDArray, widening: NDArray
    ) -> tuple[NDArray, ...]:
        """The values to rank, and what must be added to the result if they are ranked so.

        In a warming climate, the last years of a period would all rank high, and their warming
        would be rescaled. So the ``marked`` groups are ranked about the straight line through each
        period. The correction then widens the weather alone, and not the warming, which leaves the
        period's spread short of the model's plus the group's ``widening``. Stretching the weather
        makes that up.
        """
        counts = self.counts
        year = np.arange(self.counts.shape[1])
        marked = marked & (np.count_nonzero(counts, axis=1) >= MIN_YEARS)
        if not marked.any():
            return x, np.zeros(x.size)
        slots = self.codes.astype(np.int64) * year.size + self.years
        x = x - (marked * np.bincount(self.codes, x, len(counts)) / counts.sum(axis=1))[self.codes]
        sums = np.bincount(slots, x, counts.size).reshape(counts.shape)
        squares = np.bincount(slots, x**2, counts.size).reshape(counts.shape)
        terms = [counts, counts * year, counts * year**2, sums, sums * year, squares]
        running = np.cumsum(np.pad(terms, [(0, 0), (0, 0), (1, 0)]), axis=2)
        at_stops = np.take_along_axis(running, self.stops[None], 2)
        at_starts = np.take_along_axis(running, self.starts[None], 2)
        # Over each period: the count, and the sums of the years t, the values x and their products.
        n, sum_t, sum_tt, sum_x, sum_xt, sum_xx = at_stops - at_starts
        slope = (n * sum_xt - sum_t * sum_x) / (n * sum_tt - sum_t * sum_t)
        slope = np.nan_to_num(slope, posinf=0, neginf=0)
        line = sum_x / n + slope * (year - sum_t / n)
        variance = sum_xx / n - (sum_x / n) ** 2
        of_warming = slope**2 * (sum_tt / n - (sum_t / n) ** 2)
        weather = np.sqrt(variance - of_warming)
        wanted = np.sqrt(variance) + widening[:, None]
        wanted_weather = np.sqrt((wanted.clip(0) ** 2 - of_warming).clip(0))
        lacking = wanted_weather - (weather + widening[:, None])
        # Where there is hardly any weather, stretching it would only amplify rounding.
        stretch = np.where(
            marked[:, None] & (weather > 0.05 * np.sqrt(variance)), lacking / weather, 0
        )
        x = x - np.where(marked[:, None], line, 0).take(slots)
        return x, np.nan_to_num(stretch).take(slots) * x


def _periods(held: NDArray) -> tuple[NDArray, NDArray]:
    """For each group and year, the first year of its period and the one after its last."""

    def first_of_stretch(held: NDArray) -> NDArray:
        latest = np.maximum.accumulate(np.where(held, year, -2 * REACH), axis=1)
        gaps = year - np.pad(latest[:, :-1], [(0, 0), (1, 0)], constant_values=-2 * REACH)
        return np.maximum.accumulate(np.where(held & (gaps > REACH), year, 0), axis=1)

    year = np.arange(held.shape[1])
    firsts = first_of_stretch(held)
    lasts = year[-1] - first_of_stretch(held[:, ::-1])[:, ::-1]
    starts = np.maximum(np.minimum(year - REACH, lasts - 2 * REACH), firsts)
    return starts, np.ascontiguousarray(np.minimum(starts + 2 * REACH, lasts) + 1)


@compiled
def _levels(
    x: NDArray,
    places: NDArray,
    firsts: NDArray,
    ends: NDArray,
    years: NDArray,
    starts: NDArray,
    stops: NDArray,
    passed: NDArray,
    levels: NDArray,
) -> None:
    """Walk up each group's sorted values, and count in each year those that have been passed."""
    for group in range(firsts.size):
        first = firsts[group]
        start = starts[group]
        stop = stops[group]
        for year in range(passed.size):
            passed[year] = 0
        while first < ends[group]:
            last = first + 1
            while last < ends[group] and x[last] == x[first]:
                last += 1
            for half in range(2):  # a tie's level is midway between before it and after
                for i in range(first, last):
                    place = int(places[i])
                    levels[place] += _total(passed, start[years[place]], stop[years[place]]) / 2
                for i in range(first, last if half == 0 else first):
                    passed[years[int(places[i])]] += 1
            first = last
        for i in range(firsts[group], ends[group]):
            place = int(places[i])
            levels[place] /= _total(passed, start[years[place]], stop[years[place]])


@compiled_helper
def _total(counts: NDArray, start: int, stop: int) -> float:
    total = 0.0
    for year in range(np.uint64(start), np.uint64(stop)):
        total += counts[year]
    return total
