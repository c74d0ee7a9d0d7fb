"""How far an ordinary state may go, judged from snapshots that do not show every such state."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

#: Zero is where amounts end, and the others are where fractions and percentages do.
_NATURAL_BOUNDS = (0.0, 1.0, 100.0)
#: Where the truth has exactly no departure, as in a conserved mean, a model may have this many
#: standard deviations in its mean, and a tenth of that in a band.
_NEGLIGIBLE = 0.01


def ordinary_range(series: NDArray, level: float) -> NDArray:
    """The ``level`` and 1 − ``level`` quantiles along the first axis, with a margin for chance.

    The margin has two parts, both in standard deviations of the series. One extends a record that
    is too short to reach that level, as a normal distribution would. The other is about two
    standard errors of the quantile, and so is wide where the snapshots resemble each other.
    """
    reached = ndtri(1 - max(level, 1 / (len(series) + 1)))
    margin = (ndtri(1 - level) - reached + 4 / np.sqrt(n_independent(series))) * series.std(0)
    low, high = np.quantile(series, [level, 1 - level], axis=0)
    return np.array([low - margin, high + margin])


def energy_range(energies: NDArray, is_new: NDArray, level: float) -> NDArray:
    """As ``ordinary_range``, in the cube root of the energy, which is nearly normal.

    Principal components fit their own snapshots better than any new state, so the range comes
    from the other snapshots. It is then widened to hold those too, which are no less true.
    """
    new = energies[is_new]
    low, high = ordinary_range(np.cbrt(new), level).clip(0) ** 3
    # The snapshots are nearer to their own mean than new states will be.
    count = n_independent(new)
    high *= (count + 1) / (count - 1)
    high += (_NEGLIGIBLE / 10) ** 2 * new.sum(-1, keepdims=True).mean(0)
    least, most = np.quantile(energies, [level, 1 - level], axis=0)
    return np.array([np.minimum(low, least), np.maximum(high, most)])


def offset_range(offsets: NDArray, stds: NDArray, level: float) -> NDArray:
    """As ``ordinary_range``, and wide enough for a record a little beyond the snapshots'."""
    low, high = ordinary_range(offsets, level)
    room = np.maximum(np.ptp(offsets, axis=0) / 5, _NEGLIGIBLE * stds)
    return np.array(
        [np.minimum(low, offsets.min(0) - room), np.maximum(high, offsets.max(0) + room)]
    )


def value_range(lowest: NDArray, highest: NDArray) -> NDArray:
    """From each snapshot's extremes, (time, channel): room for a new record, except at a bound."""
    low = lowest.min(0)
    high = highest.max(0)
    least = -_highest_allowed(-lowest, high - low)
    most = _highest_allowed(highest, high - low)
    least = np.where(low >= 0, least.clip(0), least)
    for bound in _NATURAL_BOUNDS:
        most = np.where((high <= bound) & ((low >= 0) | (bound == 0)), most.clip(max=bound), most)
    return np.array([least, most])


def _highest_allowed(highest: NDArray, width: NDArray) -> NDArray:
    record = highest.max(0)
    gap = record - np.median(highest, axis=0)
    # Many snapshots reach a physical bound, or most come very near it. That holds in any units.
    reached = (highest == record).sum(0) >= max(3, len(highest) / 20)
    return np.where(reached | (gap <= width / 500), record, record + np.maximum(gap, width / 10))


def n_independent(series: NDArray) -> NDArray:
    """How many independent snapshots the series is worth.

    The autocorrelation is summed up to the lag at which that sum is greatest, so that a daily
    cycle cannot hide a longer memory. The first lag alone would say little, since it is nearly 1
    in any smooth series.
    """
    count = len(series)
    power = np.abs(np.fft.rfft(series - series.mean(0), 2 * count, axis=0)) ** 2
    covariance = np.fft.irfft(power, axis=0)[:count]
    correlation = covariance / np.where(covariance[0] > 0, covariance[0], 1)
    memory = 2 * correlation.cumsum(0).max(0) - 1
    return (count / memory.clip(1)).clip(4)
