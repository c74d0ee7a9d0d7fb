"""Work out a knowledge's fields, from a sample or from a table of quantiles."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import require_values
from dicali.core.knowledge.bounds import Bounds, bound_holding, limits, parse_bounds
from dicali.core.knowledge.em import fit_mixture
from dicali.core.knowledge.mixture import STANDARD_NORMAL, Mixture
from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import LEVELS, midpoints, neighbours, probit
from dicali.core.samples.sample import Sample

_TAIL = np.geomspace(1e-9, 1e-3, 49)[:-1]
#: The levels of the quantile table: the paper's, and both tails.
TABLE_LEVELS = np.concatenate([_TAIL, LEVELS, 1 - _TAIL[::-1]])
TABLE_PROBITS = probit(TABLE_LEVELS)
#: Where the paper's levels are in the table.
BODY = slice(_TAIL.size, -_TAIL.size)
#: A distribution's quantiles at these levels serve as a sample of it.
FINE_LEVELS = midpoints(20_000)

#: The arguments of ``Knowledge``, with those of its interior in place of the interior.
Fields = dict[str, Any]


def from_sample(sample: Sample, bounds: Bounds, n_components: int, seed: int) -> Fields:
    size = _sample_size(sample)
    bound = bound_holding(sample, bounds)
    if bound is not None:
        return constant(bound, bounds, size)
    if sample.constant:
        require_values(sample.size, "The knowledge sample", 2)
        raise ValueError(
            f"The knowledge sample is constant (all {sample.values[0]:.6g}), so it has no "
            "distribution to match. Pass samples that vary, or if that value is a bound, as 0 is "
            "for rain, give bounds."
        )
    mean, std = sample.moments()
    require_moments(mean, std)
    table = sample.interpolate(*_table_neighbours(sample.size))
    table[0], table[-1] = sample.values[0], sample.values[-1]
    mixture = fit_mixture(sample, mean, std, n_components, seed)
    fields = _named(mean, std, bounds, mixture, _clipped(table, bounds), size)
    return fields | _point_masses(sample, bounds, n_components, seed)


def from_table(
    mean: float,
    std: float,
    bounds: Any,
    mixture: Mixture,
    table: NDArray,
    size: float | None = None,
) -> Fields:
    """From quantiles at ``TABLE_LEVELS``, which show any point mass of 0.1% or more."""
    require_moments(mean, std)
    bounds = parse_bounds(bounds)
    fields = _named(mean, std, bounds, mixture, _clipped(table, bounds), size)
    low, high = limits(bounds)
    if low < table[BODY][0] and table[BODY][-1] < high:
        return fields
    sample = Sample(np.interp(probit(FINE_LEVELS), TABLE_PROBITS, table))
    return fields | _point_masses(sample, bounds, mixture.weights.size, seed=0)


def constant(value: float, bounds: Bounds, size: float | None = None) -> Fields:
    return _named(value, 0.0, bounds, STANDARD_NORMAL, np.full(TABLE_LEVELS.size, value), size)


def require_moments(mean: float, std: float) -> None:
    if not (math.isfinite(mean) and 0 < std < math.inf):
        raise ValueError(
            f"The knowledge has mean {mean} and standard deviation {std}. "
            "Use a distribution in which both are finite and the spread is positive."
        )


@lru_cache(maxsize=64)
def _table_neighbours(size: int) -> tuple[NDArray, NDArray]:
    return neighbours(TABLE_LEVELS, size)


def _named(
    mean: float, std: float, bounds: Bounds, mixture: Mixture, table: NDArray, size: float | None
) -> Fields:
    moments = {"mean": mean, "std": std, "sample_size": size}
    return {"bounds": bounds, "standard_mixture": mixture, "table": table, **moments}


def _point_masses(sample: Sample, bounds: Bounds, n_components: int, seed: int) -> Fields:
    """The sample's shares at its bounds, and a fit to the rest."""
    low, high = limits(bounds, sample.values.dtype)
    if low < sample.values[0] and sample.values[-1] < high:
        return {}
    on_low = float(sample.weight_through(low)) / sample.weight
    on_high = 1 - float(sample.weight_below(high)) / sample.weight
    rest = sample.between(low, high)
    if rest.weights is not None:
        (rest,) = Pool([rest]).samples
    if not rest.values.size or rest.constant:
        value = float(rest.values[0] if rest.values.size else min(sample.values[-1], high))
        interior = constant(value, (value, None))
    else:
        # Bounded by its own extremes, so that nothing more can fall onto a point mass.
        least = float(rest.values[0]) if on_low else bounds[0]
        greatest = float(rest.values[-1]) if on_high else bounds[1]
        interior = from_sample(rest, (None, None), n_components, seed)
        interior["bounds"] = least, greatest
    return {"point_masses": (on_low, on_high), "interior": interior}


def _sample_size(sample: Sample) -> float:
    """The number of repeats, or for weights that are not repeats, Kish's effective size."""
    if sample.weights is None or sample.size != sample.values.size:
        return sample.size
    return sample.weight**2 / float(np.square(sample.weights).sum())


def _clipped(table: NDArray, bounds: Bounds) -> NDArray:
    clipped = table if bounds == (None, None) else table.clip(*limits(bounds))
    if not clipped[0] < clipped[-1]:
        raise ValueError(
            f"bounds {bounds} leave no spread in a knowledge that runs from {table[0]:.6g} to "
            f"{table[-1]:.6g}. Widen the bounds, or check the units."
        )
    return clipped
