"""Whether two inputs cover the same months and hours, and agree on which is which."""

import calendar
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.xarray.checking.samples import Sample, SampledInput
from dicali.xarray.matching.forecasts import DAY, ForecastTimes, seconds_of
from dicali.xarray.matching.times import find_time

Part = Literal["month", "hour"]
#: The months that share a distribution, by the part of the date that ``by`` names.
POOLED_MONTHS = {
    "season": [[12, 1, 2], [3, 4, 5], [6, 7, 8], [9, 10, 11]],
    "quarter": [[1, 2, 3], [4, 5, 6], [7, 8, 9], [10, 11, 12]],
}
ALL_MONTHS = [range(1, 13)]
_N_LABELS = 24
#: Coverage differs if this share of one input would have to move to match the other.
_OTHER_COVERAGE = 0.15
#: That matters if, beyond chance, it moves a mean or a spread by this many standard deviations.
_NOTABLE = 0.1
#: Chance may explain so many standard errors.
_BEYOND_CHANCE = 3.5
#: Where that cannot be measured, the two inputs' means must differ by this many.
_FAR_APART = 0.25
#: One input needs the first of these to measure a cycle, and the other the second to have a mix.
_FEWEST_TO_MEASURE = 24
_FEWEST_VALUES = 6
#: A model's own daily cycle may be an hour or two off.
_FEWEST_HOURS_APART = 3


class Cycle(NamedTuple):
    """One cell's values by month or by hour. Each array has an entry for each label."""

    n_present: NDArray
    #: Of the values that were read: how many, their mean, and the mean of their squares.
    n_read: NDArray
    means: NDArray
    squares: NDArray
    #: Their mean fourth power, in standard deviations from the mean of all labels.
    fourths: NDArray

    @classmethod
    def of(cls, sample: Sample, cell: int, part: Part) -> "Cycle":
        labels = sample.dates[part][cell]
        is_read = np.isfinite(sample.values[cell]) & (labels >= 0)
        is_present = sample.is_present[cell] & (labels >= 0)
        values = sample.values[cell][is_read]
        n_read = np.bincount(labels[is_read], minlength=_N_LABELS)
        standard = (values - values.mean()) / (values.std() or 1) if values.size else values

        def mean_by_label(terms: NDArray) -> NDArray:
            return np.bincount(labels[is_read], terms, _N_LABELS) / n_read.clip(1)

        return cls(
            n_present=np.bincount(labels[is_present], minlength=_N_LABELS),
            n_read=n_read,
            means=mean_by_label(values),
            squares=mean_by_label(values**2),
            fourths=mean_by_label(np.square(standard**2)),  # NumPy has no fast path for **4
        )

    @classmethod
    def of_months(cls, sample: Sample, cell: int) -> "Cycle":
        """With twelve entries, from January."""
        return cls(*(array[1:13] for array in cls.of(sample, cell, "month")))

    def only(self, labels: Sequence[int]) -> "Cycle":
        is_kept = np.zeros(_N_LABELS, bool)
        is_kept[list(labels)] = True
        return self._replace(n_present=self.n_present * is_kept, n_read=self.n_read * is_kept)

    @property
    def shares(self) -> NDArray:
        return self.n_present / self.n_present.sum()

    def mean_and_std(self, shares: NDArray) -> NDArray:
        """Those that the values would have with this mix of labels."""
        mean = shares @ self.means
        return np.array([mean, np.sqrt(max(shares @ self.squares - mean**2, 0))])

    def error_variance(self, labels: NDArray) -> float:
        """How far chance moves these labels' means, as a variance."""
        return float(np.mean((self.squares - self.means**2)[labels] / self.n_read[labels]))


def other_months(
    preds: SampledInput, reference: SampledInput, pooled: Sequence[Sequence[int]]
) -> str | None:
    """``pooled`` lists the months of each distribution. One gauge alone may close in winter."""
    if max(preds.step, reference.step) >= 32 * DAY:
        return None
    return _other_coverage(preds.converted, reference.converted, "month", pooled)


def other_hours(preds: SampledInput, reference: SampledInput) -> str | None:
    if not (_has_times_of_day(preds) and _has_times_of_day(reference)):
        return None
    modelled, observed = _without_seasons(preds.converted, reference.converted)
    return _other_coverage(modelled, observed, "hour", [range(24)])


def _without_seasons(preds: Sample, reference: Sample) -> list[Sample]:
    """Both less their common mean in each month, since large seasons would hide a daily cycle."""
    samples = (preds, reference)
    anomalies = [sample.values.copy() for sample in samples]
    for cell in range(len(preds.values)):
        cycles = [Cycle.of(sample, cell, "month") for sample in samples]
        totals = np.sum([cycle.means * cycle.n_read for cycle in cycles], axis=0)
        means = totals / np.sum([cycle.n_read for cycle in cycles], axis=0).clip(1)
        for values, sample in zip(anomalies, samples, strict=True):
            values[cell] -= means[sample.dates["month"][cell]]
    return [replace(preds, values=anomalies[0]), replace(reference, values=anomalies[1])]


def _has_times_of_day(side: SampledInput) -> bool:
    """A daily mean's stamp has an hour too, which says nothing."""
    if "time: point" in str(side.data.attrs.get("cell_methods")):
        return True
    if side.step:
        return side.step < DAY
    return np.unique(side.sample.dates["hour"]).size > 1


def _other_coverage(
    preds: Sample, reference: Sample, part: Part, pooled: Sequence[Sequence[int]]
) -> str | None:
    for cell in range(len(preds.values)):
        modelled = Cycle.of(preds, cell, part)
        observed = Cycle.of(reference, cell, part)
        for labels in pooled:
            if _matters(modelled.only(labels), observed.only(labels), part):
                return _coverage_warning(modelled.only(labels), observed.only(labels), part)
    return None


def _matters(modelled: Cycle, observed: Cycle, part: Part) -> bool:
    fewer, more = sorted(cycle.n_present.sum() for cycle in (modelled, observed))
    if fewer < _FEWEST_VALUES or more < _FEWEST_TO_MEASURE:
        return False
    to_move = np.abs(modelled.shares - observed.shares).sum() / 2
    if to_move < _OTHER_COVERAGE:
        return False
    effects = [_effect(cycle, modelled.shares, observed.shares) for cycle in (modelled, observed)]
    if measured := [effect for effect in effects if effect is not None]:
        return max(measured) > _NOTABLE
    if part == "month":
        return to_move > 0.5 and fewer >= _FEWEST_TO_MEASURE
    return _are_night_and_day(modelled, observed)


def _effect(cycle: Cycle, first: NDArray, second: NDArray) -> float | None:
    """How far one input's mean or spread moves between two mixes of labels, if it has them all."""
    is_lacking = cycle.n_read == 0
    if max(first @ is_lacking, second @ is_lacking) > 0.02:
        return None
    means, stds = np.transpose([cycle.mean_and_std(first), cycle.mean_and_std(second)])
    std = stds.max() or 1
    mean_error = np.sqrt(np.square(first - second) @ (1 / cycle.n_read.clip(1)))
    # The longer the tails, the more a spread varies by chance, as that of rain does.
    kurtosis = np.maximum(first @ cycle.fourths, second @ cycle.fourths)
    std_error = mean_error * np.sqrt(max(kurtosis, 3) - 1) / 2
    return max(
        np.ptp(means) / std - _BEYOND_CHANCE * mean_error,
        np.ptp(stds) / std - _BEYOND_CHANCE * std_error,
    )


def _are_night_and_day(modelled: Cycle, observed: Cycle) -> bool:
    """Whether the hours lean to other sides of the clock, and the values differ too.

    00 and 12 h balance each other, as 06 and 18 h do, so those two sets have the same mean.
    """
    directions = np.exp(2j * np.pi * np.arange(24) / 24)
    if abs((modelled.shares - observed.shares) @ directions) < 0.7:
        return False
    moments = [
        cycle.mean_and_std(cycle.n_read / cycle.n_read.sum().clip(1))
        for cycle in (modelled, observed)
    ]
    means, stds = np.transpose(moments)
    return np.ptp(means) > _FAR_APART * stds.max()


def _coverage_warning(modelled: Cycle, observed: Cycle, part: Part) -> str:
    """Names the months or the hours that each input lacks."""

    def lack(name: str, shares: NDArray, wanted: NDArray) -> str | None:
        is_scarce = shares < np.minimum(wanted, shares.max()) / 2
        labels = np.flatnonzero(is_scarce & (wanted > 0.01)).tolist()
        words = [calendar.month_abbr[n] if part == "month" else f"{n:02}" for n in labels]
        return f"{name} has few or no values in the {part}(s) {', '.join(words)}" if words else None

    lacks = [
        lack("the reference", observed.shares, modelled.shares),
        lack("preds", modelled.shares, observed.shares),
    ]
    finding = ", and ".join(filter(None, lacks)) or "their shares differ"
    cycle = "seasonal" if part == "month" else "daily"
    return (
        f"The inputs cover different {part}s, in one place at least: {finding}. The {cycle} cycle "
        f"is then taken for bias. Select the {part}s that both have, or keep them apart with --by "
        f'time.{part} (by="time.{part}").'
    )


def seasonal_correlation(preds: Sample, reference: Sample) -> float:
    """Of the two inputs' seasonal cycles, over the cells where both stand out from chance."""
    if not (preds.dates and reference.dates):
        return 0.0
    products = np.zeros((2, 2))
    for cell in range(len(preds.values)):
        cycles = [Cycle.of_months(sample, cell) for sample in (preds, reference)]
        shared = np.all([cycle.n_read > 2 for cycle in cycles], axis=0)
        if shared.sum() < 10:
            continue
        if all(cycle.means[shared].var() > 4 * cycle.error_variance(shared) for cycle in cycles):
            products += np.cov([cycle.means[shared] for cycle in cycles])
    return float(products[0, 1] / np.sqrt(np.diag(products).prod())) if products.any() else 0.0


def opposite_seasons(preds: SampledInput, reference: SampledInput) -> str | None:
    """A model may well put the rains in the wrong season, but not the summer."""
    if not preds.has_units("K"):
        return None
    if seasonal_correlation(preds.converted, reference.converted) > -0.6:
        return None
    return (
        "One input is warmest in the months in which the other is coldest. Check that no latitude "
        "has the wrong sign or order, and that days and months were not swapped in the dates."
    )


def other_time_zone(preds: SampledInput, reference: SampledInput) -> str | None:
    """Whether the daily cycles fit far better some hours apart. That of rain often does."""
    follows_the_sun = preds.has_units("K", "W m-2")
    if not (follows_the_sun and _has_times_of_day(preds) and _has_times_of_day(reference)):
        return None
    # For each number of hours by which the reference may be ahead.
    misfits = np.zeros(24)
    chance = 0.0
    for cell in range(len(preds.sample.values)):
        modelled = Cycle.of(preds.converted, cell, "hour")
        observed = Cycle.of(reference.converted, cell, "hour")
        hours = np.flatnonzero(modelled.n_read > 2)
        if hours.size < 4 or not (observed.n_read[hours] > 2).all():
            continue
        later = (hours + np.arange(24)[:, None]) % 24
        differences = observed.means[later] - modelled.means[hours]
        misfits += np.where((observed.n_read[later] > 2).all(1), differences.var(1), np.inf)
        chance += modelled.error_variance(hours)
    ahead = (int(misfits.argmin()) + 12) % 24 - 12
    if abs(ahead) < _FEWEST_HOURS_APART or misfits[0] <= 6 * max(misfits.min(), chance):
        return None
    return (
        f"The daily cycle of the reference comes {abs(ahead)} hours "
        f"{'later' if ahead > 0 else 'earlier'} than that of preds, so one of the two may be in "
        "local time, and each hour would meet the wrong one. Put both in UTC, as with cdo "
        f"shifttime,{-ahead}hour on the reference."
    )


def stamped_a_month_late(side: SampledInput, other: SampledInput) -> str | None:
    time = find_time(side.data)
    # Time bounds settle the month, or have had a warning of their own.
    if time is None or "bounds" in time.attrs | time.encoding:
        return None
    if not 27 * DAY < side.step < 32 * DAY or not (side.sample.dates["day"] == 1).all():
        return None
    is_cfgribs = _has_whole_months_as_leads(side) and ForecastTimes.of(other.data) is None
    if not is_cfgribs and not _fits_a_month_earlier(side.converted, other.converted):
        return None
    return (
        f"The monthly means of {side.name} seem to be stamped with the end of their month, which "
        "is the first of the next, so each meets the wrong month of the other input. Move their "
        "dates back by a day, as in cdo shifttime,-1day, or give the file its time bounds."
    )


def _has_whole_months_as_leads(side: SampledInput) -> bool:
    """So cfgrib gives a forecast's monthly means: the first one's lead is a whole month."""
    forecast = ForecastTimes.of(side.data)
    if forecast is None or forecast.lead.dtype.kind != "m":
        return False
    lengths = seconds_of(forecast.lead)
    assert lengths is not None
    return bool(lengths.min() > 27 * DAY)


def _fits_a_month_earlier(late: Sample, other: Sample) -> bool:
    """Whether monthly means fit the other input's cycle far better a month before their stamps."""
    misfit = misfit_if_moved = chance = 0.0
    for cell in range(len(late.values)):
        stamped = Cycle.of_months(late, cell)
        wanted = Cycle.of_months(other, cell)
        shared = (stamped.n_read > 2) & (wanted.n_read > 2) & (np.roll(wanted.n_read, 1) > 2)
        if shared.sum() >= 6:
            misfit += np.var((stamped.means - wanted.means)[shared])
            misfit_if_moved += np.var((stamped.means - np.roll(wanted.means, 1))[shared])
            chance += stamped.error_variance(shared)
    return misfit > 6 * max(misfit_if_moved, 2 * chance)
