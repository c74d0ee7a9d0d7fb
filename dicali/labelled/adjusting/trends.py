"""Quantile delta mapping (Cannon et al. 2015), which keeps the model's change in each quantile.

A value's rank within its own period picks the correction that was fitted at that rank.
"""

import numpy as np
from numpy.typing import NDArray

from dicali.core.map import Curve
from dicali.core.samples.quantiles import tail_levels
from dicali.core.samples.sample import sort_order
from dicali.support.compiled import compiled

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
    x: NDArray, levels: NDArray, curve: Curve, quantiles: NDArray, trend: str
) -> NDArray:
    """The calibrated quantile of the fitted period, moved as the model's has moved since."""
    then = np.interp(levels, QUANTILE_LEVELS, quantiles)
    if trend == "additive":
        return curve(then) + (x - then)
    sign = -1.0 if quantiles.mean() < 0 else 1.0
    now, before = np.maximum(sign * x, 0), np.maximum(sign * then, 0)
    cap = np.where(before < NEAR_ZERO * np.abs(quantiles).mean(), CAP_NEAR_ZERO, CAP)
    with np.errstate(all="ignore"):
        ratio = np.where(now == before, 1, np.minimum(now / before, cap))
    return curve(then) * ratio


def refuse_both_signs(values: NDArray, name: str) -> None:
    """Rounding leaves some rain a hair below zero, which does not count."""
    low, high = float(values.min()), float(values.max())
    if min(-low, high) > 1e-4 * max(-low, high):
        raise ValueError(
            f'trend="multiplicative" takes ratios, but {name} has values of both signs, from '
            f'{low:.3g} to {high:.3g}. Use trend="additive", or clip it at 0.'
        )


def levels_in_period(x: NDArray, years: NDArray | None, detrend: bool) -> NDArray:
    """Each value's level among those of the 31 years around it. Equal values share one.

    Near an end of the series, or of a stretch of it, the period is the first or last 31 years.
    The last of them would then all rank high in a warming climate, unless ``detrend`` takes the
    warming out first.
    """
    years = np.zeros(x.size, np.int64) if years is None else (years - years.min()).astype(np.int64)
    every, held = np.arange(years.max() + 1), np.flatnonzero(np.bincount(years))
    breaks = np.flatnonzero(np.diff(held) > REACH)
    firsts, lasts = held[np.append(0, breaks + 1)], held[np.append(breaks, -1)]
    stretch = firsts.searchsorted(every, "right") - 1
    starts = np.maximum(np.minimum(every - REACH, lasts[stretch] - 2 * REACH), firsts[stretch])
    stops = np.minimum(starts + 2 * REACH, lasts[stretch]) + 1
    if detrend and held.size >= MIN_YEARS:
        x = x - _smooth_mean(x, years, starts, stops)[years]
    order, levels = sort_order(x), np.empty(x.size)
    levels[order] = _levels(x[order].astype(np.float64), years[order], starts, stops)
    return levels


def _smooth_mean(x: NDArray, years: NDArray, starts: NDArray, stops: NDArray) -> NDArray:
    """For each year, the value there of the straight line through its period."""
    counts, sums, year = (
        np.bincount(years),
        np.bincount(years, x - x.mean()),
        np.arange(starts.size),
    )
    terms = [counts, counts * year, counts * year**2, sums, sums * year]
    running = np.cumsum(np.pad(terms, ((0, 0), (1, 0))), axis=1)
    n, t, tt, s, st = running[:, stops] - running[:, starts]
    with np.errstate(all="ignore"):
        slope = np.nan_to_num((n * st - t * s) / (n * tt - t * t), posinf=0, neginf=0)
        return s / n + slope * (year - t / n)


@compiled
def _levels(x: NDArray, years: NDArray, starts: NDArray, stops: NDArray) -> NDArray:
    """Walk up the sorted values, and count in each year those that have been passed."""
    passed, levels, first = np.zeros(starts.size), np.zeros(x.size), 0
    while first < x.size:
        last = first + 1
        while last < x.size and x[last] == x[first]:
            last += 1
        for half in range(2):  # a tie's level is midway between before it and after
            for i in range(first, last):
                levels[i] += passed[starts[years[i]] : stops[years[i]]].sum() / 2
            for i in range(first, last if half == 0 else first):
                passed[years[i]] += 1
        first = last
    for i in range(x.size):
        levels[i] /= passed[starts[years[i]] : stops[years[i]]].sum()
    return levels
