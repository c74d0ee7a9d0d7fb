"""Whether two inputs hold the same quantity: of one sign and scale, summed over one period."""

import numpy as np
from numpy.typing import NDArray

from dicali.xarray.adjusting.caveats import FAR_MEANS, FAR_SPREADS
from dicali.xarray.checking.cycles import seasonal_correlation
from dicali.xarray.checking.samples import SampledInput
from dicali.xarray.matching.forecasts import DAY
from dicali.xarray.matching.times import STARTS, in_words

_HOUR = 3600
_FEWEST_VALUES = 50
_FLUXES = ("W m-2", "J m-2", "kg m-2 s-1")
#: A total, or a flux that dies down, has a mean of at most so many standard deviations.
_REACHES_ZERO = 2.5
#: A model is rarely off by this factor in both mean and spread. Tenths of a unit are off by 10.
_OTHER_SCALE = 6
#: No climate has a larger standard deviation, in kelvin or in degrees Fahrenheit.
_WIDEST_TEMPERATURES = 45
#: A temperature is rarely off by more kelvins than this.
_LARGEST_BIAS = 15
#: Totals that go on for even two steps have 1.5 times the mean of single ones.
_ACCUMULATED = 1.25


def other_quantity(preds: SampledInput, reference: SampledInput) -> str | None:
    """The likeliest cause alone, since an accumulation or a short total also changes the scale."""
    if min(preds.converted.finite.size, reference.converted.finite.size) < _FEWEST_VALUES:
        return None
    sides = (preds, reference)
    smaller, larger = sorted(sides, key=lambda side: abs(side.converted.finite.mean()))
    return (
        _accumulation(larger, smaller)
        or _opposite_sign(preds, reference)
        or _shorter_totals(smaller, larger)
        or _fahrenheit(reference, preds)
        or _fahrenheit(preds, reference)
        or _other_scale(preds, reference)
    )


def _times_larger(larger: SampledInput, smaller: SampledInput) -> float:
    """The ratio of the sizes of their means."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return abs(larger.converted.finite.mean() / smaller.converted.finite.mean())


def _accumulation(larger: SampledInput, smaller: SampledInput) -> str | None:
    hours = _hours_of_restart(larger)
    if not hours or _hours_of_restart(smaller) or _times_larger(larger, smaller) < _ACCUMULATED:
        return None
    is_first = f"== {hours[0]}" if len(hours) == 1 else f"% {24 // len(hours)} == {hours[0]}"
    return (
        f"The values of {larger.name} grow until they start again at "
        f"{', '.join(f'{hour:02}:00' for hour in hours)}, so they seem to accumulate, as "
        "ERA5-Land's do, and those of the other input do not. Take their differences first: "
        f"x.where(x.time.dt.hour {is_first}, x - x.shift(time=1))."
    )


def _hours_of_restart(side: SampledInput) -> list[int]:
    """The evenly spaced hours at which values fall, if they all but never do at the others."""
    sample = side.sample
    if not sample.dates or not 0 < side.step <= DAY / 2 or side.has_units("K"):
        return []
    sizes = np.abs(sample.values)
    changes = np.where(sample.follows[:, 1:], np.diff(sizes), np.nan)
    hours = sample.dates["hour"][:, 1:]
    rounding = 1e-3 * np.nanmax(sizes, initial=0)
    falls = np.bincount(hours[(changes < -rounding) & (hours >= 0)], minlength=24)
    rises = np.bincount(hours[(changes > rounding) & (hours >= 0)], minlength=24)
    for period in (24, 12, 6, 3):
        is_restart = np.arange(24) % period == falls.argmax() % period
        is_enough = falls[is_restart].sum() >= 5 and rises[~is_restart].sum() >= 20
        if is_enough and falls[~is_restart].sum() < 0.05 * falls.sum():
            return np.flatnonzero(is_restart).tolist()
    return []


def _opposite_sign(preds: SampledInput, reference: SampledInput) -> str | None:
    has_one_direction = "welling" in str(preds.data.attrs.get("standard_name"))
    if has_one_direction or preds.has_units("K") or not _is_mirrored(preds, reference):
        return None
    return (
        f"preds has a mean of {preds.converted.finite.mean():.3g} and the reference of "
        f"{reference.converted.finite.mean():.3g}, and each is about the mirror image of the "
        "other, so they seem to have opposite signs, as an upward and a downward flux do. Negate "
        "the reference, or give both the attribute 'positive' as 'up' or 'down'."
    )


def _is_mirrored(preds: SampledInput, reference: SampledInput) -> bool:
    """A bias can mirror a symmetric distribution too, so each rule asks for one more sign."""
    first = preds.converted.quantiles
    second = reference.converted.quantiles
    misfit = np.square(first - second).sum()
    misfit_if_negated = np.square(first + second[::-1]).sum()
    if misfit_if_negated >= misfit:
        return False
    is_close = misfit_if_negated < 0.1 * misfit
    if is_close and (preds.has_units(*_FLUXES) or (_is_lopsided(first) and _is_lopsided(second))):
        return True
    # Evaporation has one sign, and values near 0. Heights above two datums have not.
    are_opposite = bool(preds.units) and first.mean() * second.mean() < 0
    if are_opposite and _starts_from_zero(first) and _starts_from_zero(second):
        return True
    return seasonal_correlation(preds.converted, reference.converted) < -0.8


def _is_lopsided(quantiles: NDArray) -> bool:
    return abs(quantiles.mean() - np.median(quantiles)) > 0.1 * quantiles.std()


def _starts_from_zero(quantiles: NDArray) -> bool:
    """Whether the values come near 0, hardly cross it, and have their tail away from it."""
    sizes = quantiles * np.sign(quantiles.mean())
    hardly_crosses = sizes.min() > -0.25 * sizes.std()
    has_tail = sizes.max() - sizes.mean() > 1.2 * (sizes.mean() - sizes.min())
    return hardly_crosses and has_tail and sizes.mean() < _REACHES_ZERO * sizes.std()


def _shorter_totals(smaller: SampledInput, larger: SampledInput) -> str | None:
    """Totals over less than their time step, as when only every sixth hour was downloaded."""
    values = smaller.sample.finite
    # Metres may as well be a depth or a height, which varies far less than a total of water.
    reaches_zero = abs(values.mean()) < _REACHES_ZERO * values.std()
    is_total = smaller.has_units("J m-2") or (smaller.has_units("m", "kg m-2") and reaches_zero)
    if not is_total or STARTS in smaller.data.coords:
        return None
    ratio = _times_larger(larger, smaller)
    # Against a daily step, 3 or 6 hours would give ratios that a dry model can have too.
    for hours in (1, 3, 6) if smaller.step < DAY else (1,):
        expected = smaller.step / (hours * _HOUR)
        if expected >= 3 and 0.7 < ratio / expected < 1.4:
            return (
                f"The mean of {smaller.name} is {ratio:.1f} times too small, as if each of its "
                f"totals covered {in_words(hours * _HOUR)} and not its time step of "
                f'{in_words(smaller.step)}. If so, say that with {smaller.units_flag} "'
                f"{smaller.units}/{hours}h\", or in its 'units' attribute."
            )
    return None


def _fahrenheit(side: SampledInput, other: SampledInput) -> str | None:
    """Temperatures that are both too high and too varied, by just what that scale would give."""
    if not side.has_units("K"):
        return None
    stated = side.sample.quantiles
    wanted = side.in_own_units(other.converted.quantiles)
    misfit = np.square(stated - wanted).mean()
    misfit_if_converted = np.square((stated - 32) / 1.8 - wanted).mean()
    # That scale is 1.8 times as wide, and one of tenths 10 times.
    is_wider = 1.3 * wanted.std() < stated.std() < 4 * wanted.std()
    if misfit < _LARGEST_BIAS**2 or misfit_if_converted > 0.2 * misfit or not is_wider:
        return None
    return (
        f"The values of {side.name} have a mean of {stated.mean():.0f} {side.units}, where the "
        f"other input has {wanted.mean():.0f}, but they fit as degrees Fahrenheit. If they are, "
        f"say so with {side.units_flag} degF, or in its 'units' attribute."
    )


def _other_scale(preds: SampledInput, reference: SampledInput) -> str | None:
    """A model with little skill has too small a spread, but not too small a mean as well."""
    narrower, wider = sorted((preds, reference), key=lambda side: side.converted.finite.std())
    # In the units of the wider one, since tenths of a degree count from the degree's own zero.
    large = wider.sample.finite
    small = wider.in_own_units(narrower.converted.finite)
    if not small.std():
        return None
    by_spread = large.std() / small.std()
    has_a_mean = abs(large.mean()) > 0.2 * large.std() and large.mean() * small.mean() > 0
    has_larger_mean = has_a_mean and abs(large.mean()) > _OTHER_SCALE * abs(small.mean())
    is_no_temperature = wider.has_units("K") and large.std() > _WIDEST_TEMPERATURES
    if by_spread < _OTHER_SCALE or not (has_larger_mean or is_no_temperature):
        return None
    if by_spread > FAR_SPREADS or abs(large.mean() - small.mean()) > FAR_MEANS * large.std():
        return None  # the fit itself warns of that, for every cell
    return (
        f"The values of {wider.name} are about {by_spread:.0f} times as large as those of "
        f"{narrower.name}, so one of the two may have other units than it states. If "
        f'{wider.name} is in tenths, say so with {wider.units_flag} "0.1 {wider.units or "1"}", '
        "or in its 'units' attribute."
    )
