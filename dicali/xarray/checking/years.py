"""Whether two inputs cover the same years, as far as that changes their values."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.xarray.checking.samples import Sample, SampledInput, Years

#: Other years matter if they move a mean by this many standard deviations, and by this many
#: standard errors.
_NOTABLE = 0.15
_BEYOND_CHANCE = 4
#: Where that cannot be measured, periods differ if they are this many years apart.
_FAR_YEARS = 25
#: A shorter run may be a forecast, which is often set against a climate of some decades before.
_FEWEST_YEARS = 10
_FAR_FOR_A_FORECAST = 50
#: Earlier years are a model's own count, and no dates.
_FIRST_REAL_YEAR = 1700
_FEWEST_VALUES = 24


class Anomalies(NamedTuple):
    """Each value less the mean of its cell and month, and its year."""

    values: NDArray
    years: NDArray

    @classmethod
    def of(cls, sample: Sample) -> "Anomalies":
        is_known = np.isfinite(sample.values) & (sample.dates["year"] >= 0)
        cells, _ = np.nonzero(is_known)
        keys = cells * 12 + sample.dates["month"][is_known] - 1
        values = sample.values[is_known]
        return cls(values - _means(values, keys)[keys], sample.dates["year"][is_known])

    def by_year(self) -> tuple[NDArray, NDArray]:
        """The years that have values, and the mean of each."""
        years, keys = np.unique(self.years, return_inverse=True)
        return years, _means(self.values, keys)


def other_years(preds: SampledInput, reference: SampledInput) -> str | None:
    """The warning, if the inputs cover different years, and a change of climate could show."""
    modelled = preds.sample.period
    observed = reference.sample.period
    if not modelled or not observed or min(modelled.first, observed.first) < _FIRST_REAL_YEAR:
        return None
    shared = Years(max(modelled.first, observed.first), min(modelled.last, observed.last))
    covered = f"preds covers {modelled}, and the reference {observed}."
    years_apart = modelled.middle - observed.middle
    are_far = abs(years_apart) >= _FAR_YEARS

    if shared.first > shared.last:
        remedy = "Fit on the model's run of the reference's years with fit-map --trend additive"
        is_long = modelled.last - modelled.first + 1 >= _FEWEST_YEARS
        if (are_far and is_long) or shared.first - shared.last >= _FAR_FOR_A_FORECAST:
            return _warning(covered, remedy)
        shift = _shift_by_trend([preds.converted, reference.converted], years_apart)
        effect = f"Their trend puts them {_amount(shift, preds.units)} apart."
        return _warning(f"{covered} {effect}", remedy) if shift else None

    remedy = (
        f"Fit on the shared years, with fit-map --years {shared.first} {shared.last} "
        "--trend additive"
    )
    for side in (preds, reference):
        if side.sample.period == shared:
            continue
        moved = _shift_beyond(side.converted, shared)
        if moved is None and are_far:
            return _warning(covered, remedy)
        if moved:
            effect = f"The other years move the mean of {side.name} by"
            return _warning(f"{covered} {effect} {_amount(moved, preds.units)}.", remedy)
    return None


def _amount(shift: float, units: str) -> str:
    return f"{shift:+.2g} {units}".rstrip()


def _warning(finding: str, remedy: str) -> str:
    return (
        f"{finding} A change of the climate is then taken for bias, and removed from every year. "
        f"{remedy} (XarrayMap.fit in Python), and apply that map to the whole run."
    )


def _shift_beyond(sample: Sample, shared: Years) -> float | None:
    """The mean of all years less that of some: 0 unless it is notable, and None if unknown."""
    anomalies = Anomalies.of(sample)
    inside = (shared.first <= anomalies.years) & (anomalies.years <= shared.last)
    if min(inside.sum(), (~inside).sum()) < _FEWEST_VALUES:
        return None
    years, means = anomalies.by_year()
    n_inside = np.unique(anomalies.years[inside]).size
    error = np.sqrt(_variance_of_a_year(means) * (1 / n_inside - 1 / years.size))
    return _if_notable(-anomalies.values[inside].mean(), anomalies.values.std(), error)


def _shift_by_trend(samples: list[Sample], years_apart: float) -> float:
    """How far the trend within the periods would carry a mean from one to the other, or 0."""
    covariance = leverage = noise = spread = 0.0
    for anomalies in map(Anomalies.of, samples):
        years, means = anomalies.by_year()
        if years.size < _FEWEST_YEARS:
            continue
        centred = years - years.mean()
        covariance += centred @ means
        leverage += centred @ centred
        noise += centred @ centred * _variance_of_a_year(means)
        spread = max(spread, anomalies.values.std())
    if not leverage:
        return 0.0
    error = np.sqrt(noise) / leverage * abs(years_apart)
    return _if_notable(covariance / leverage * years_apart, spread, error)


def _variance_of_a_year(means: NDArray) -> float:
    """Single years differ by chance. The steps from one to the next measure that, trend or not."""
    return float(np.mean(np.diff(means) ** 2) / 2)


def _if_notable(shift: float, spread: float, error: float) -> float:
    return float(shift) if abs(shift) > max(_NOTABLE * spread, _BEYOND_CHANCE * error) else 0.0


def _means(values: NDArray, keys: NDArray) -> NDArray:
    return np.bincount(keys, values) / np.bincount(keys).clip(1)
