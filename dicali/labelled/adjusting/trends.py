"""Quantile delta mapping (Cannon et al. 2015), which keeps the model's change in each quantile.

A value's rank within its own period picks the correction that was fitted at that rank.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dicali.core.curves import Curves
from dicali.core.knowledge.bounds import ROUNDING
from dicali.core.samples.grouped import Columns, Grouped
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
CAP_NEAR_ZERO, CAP = 5.0, 100.0


def keep_change(
    x: NDArray, levels: NDArray, codes: NDArray, curves: Curves, quantiles: NDArray, trend: str
) -> NDArray:
    """The calibrated quantile of the fitted period, moved as the model's has moved since."""
    columns = np.interp(levels, QUANTILE_LEVELS, np.arange(QUANTILE_LEVELS.size))
    then = interpolate_rows(quantiles, codes, columns)
    if trend == "additive":
        return curves(then, codes) + (x - then)
    sign = np.where(quantiles.mean(axis=1) < 0, -1.0, 1.0)[codes]
    now, before = np.maximum(sign * x, 0), np.maximum(sign * then, 0)
    cap = np.where(before < NEAR_ZERO * np.abs(quantiles).mean(axis=1)[codes], CAP_NEAR_ZERO, CAP)
    with np.errstate(all="ignore"):
        ratio = np.where(now == before, 1, np.minimum(now / before, cap))
    return curves(then, codes) * ratio


def refuse_both_signs(pool: Pool, name: str) -> None:
    """Rounding leaves some rain a hair below zero, which does not count."""
    low, high = pool.ends.T
    for row in np.flatnonzero(np.minimum(-low, high) > ROUNDING * np.maximum(-low, high)):
        raise ValueError(
            f'trend="multiplicative" takes ratios, but {name} has values of both signs, from '
            f'{low[row]:.3g} to {high[row]:.3g}. Use trend="additive", or clip it at 0.'
        )


def levels_in_period(
    x: NDArray, years: NDArray | None, codes: NDArray, detrend: NDArray
) -> NDArray:
    """Each value's level among its group's in the 31 years around it. Equal values share one.

    Near an end of the series, or of a stretch of it, the period is the first or last 31 years.
    The last of them would then all rank high in a warming climate, so the groups that are marked
    in ``detrend`` have their warming taken out first.
    """
    if not x.size:
        return x
    years = np.zeros(x.size, np.int64) if years is None else (years - years.min()).astype(np.int64)
    shape = detrend.size, int(years.max()) + 1
    slots = codes.astype(np.int64) * shape[1] + years
    counts = np.bincount(slots, minlength=math.prod(shape)).reshape(shape)
    starts, stops = _periods(counts > 0)
    detrend = detrend & (np.count_nonzero(counts, axis=1) >= MIN_YEARS)
    if detrend.any():
        sums = np.bincount(slots, x, counts.size).reshape(shape)
        x = x - np.where(detrend[:, None], _smooth_mean(counts, sums, starts, stops), 0).take(slots)
    columns = Columns(x, codes, companions=np.arange(x.size, dtype=np.float64))
    groups = Grouped.gather([columns], shape[0]).sort()
    levels, periods = np.zeros(x.size), (years, starts, stops, np.empty(shape[1]))
    _levels(groups.values, groups.companions, groups.starts, groups.stops, *periods, levels)
    return levels


def _periods(held: NDArray) -> tuple[NDArray, NDArray]:
    """For each group and year, the first year of its period and the one after its last."""

    def first_of_stretch(held: NDArray) -> NDArray:
        latest = np.maximum.accumulate(np.where(held, year, -2 * REACH), axis=1)
        gaps = year - np.pad(latest[:, :-1], [(0, 0), (1, 0)], constant_values=-2 * REACH)
        return np.maximum.accumulate(np.where(held & (gaps > REACH), year, 0), axis=1)

    year = np.arange(held.shape[1])
    firsts, lasts = first_of_stretch(held), year[-1] - first_of_stretch(held[:, ::-1])[:, ::-1]
    starts = np.maximum(np.minimum(year - REACH, lasts - 2 * REACH), firsts)
    return starts, np.ascontiguousarray(np.minimum(starts + 2 * REACH, lasts) + 1)


@np.errstate(all="ignore")
def _smooth_mean(counts: NDArray, sums: NDArray, starts: NDArray, stops: NDArray) -> NDArray:
    """For each year, the anomaly there of the straight line through its period."""
    year = np.arange(counts.shape[1])
    sums = sums - counts * (sums.sum(axis=1) / counts.sum(axis=1))[:, None]
    terms = [counts, counts * year, counts * year**2, sums, sums * year]
    running = np.cumsum(np.pad(terms, [(0, 0), (0, 0), (1, 0)]), axis=2)
    n, t, tt, s, st = np.subtract(
        *(np.take_along_axis(running, e[None], 2) for e in (stops, starts))
    )
    slope = np.nan_to_num((n * st - t * s) / (n * tt - t * t), posinf=0, neginf=0)
    return s / n + slope * (year - t / n)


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
        first, start, stop = firsts[group], starts[group], stops[group]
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
