"""Keep a quantity that is never negative, such as rain or a river's flow, from overshooting.

Normalising stretches a skewed variable's low values below any that the knowledge has. Clipping
them would invent zeros and raise the mean. So such a group follows the quantiles instead.
"""

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge.bounds import clip_rows, finite_limits
from dicali.core.options import Options
from dicali.core.prepared import PreparedGroups
from dicali.core.samples.quantiles import probit

#: A group also follows the quantiles if its mean is further than this share from the knowledge's.
MEAN_TOLERANCE = 0.02


def find(y: NDArray, groups: PreparedGroups, options: Options) -> NDArray:
    """Which groups' values at their knots, ``y``, are impossible or have lost their mean."""
    watched = groups.non_negative & ~groups.left_alone & (groups.knowledge.std > 0)
    watched &= options.normalize and options.transport < 1 and groups.rest.n_knots > 0
    if not watched.any():
        return watched
    floor = groups.knowledge.continuous.bounds[:, 0].clip(0)
    # A few wet days have gone straight to their quantiles, of which the least may be the floor.
    too_low = (y[:, 0] <= floor) & groups.can_descend
    wanted = _wanted_mean(groups)
    return watched & (too_low | (np.abs(_mean(y, groups) - wanted) > MEAN_TOLERANCE * wanted))


def follow_quantiles(y: NDArray, groups: PreparedGroups, where: NDArray) -> NDArray:
    """Replace some rows by the knowledge's quantiles, stretched to have its mean.

    The quantiles alone fall short of the mean of a long tail, most of all for few predictions.
    """
    if not where.any():
        return y
    continuous = groups.knowledge.continuous
    quantiles = continuous.at_probits(probit(groups.rest.levels)).clip(0)
    least = continuous.table[:, 0].clip(0)
    mean = _mean(quantiles, groups)
    wanted = _wanted_mean(groups)
    # About the least value, so that no wet day becomes lighter than any in the knowledge.
    pivot = np.where(np.minimum(mean, wanted) > least * (1 + 1e-6), least, 0)
    gain = np.where(mean > pivot, (wanted - pivot) / (mean - pivot), 1)
    stretched = pivot[:, None] + gain[:, None] * (quantiles - pivot[:, None])
    return np.where(where[:, None], clip_rows(stretched, groups.knowledge.bounds), y)


def _mean(y: NDArray, groups: PreparedGroups) -> NDArray:
    return np.einsum("gk,gk->g", y, groups.rest_weights) / groups.rest.through[:, -1]


def _wanted_mean(groups: PreparedGroups) -> NDArray:
    """The mean of the rest that gives all the predictions the knowledge's.

    A model with too many dry days is not made up for by wetting its other days.
    """
    knowledge = groups.knowledge
    shares = groups.shares_at_bounds
    at_bounds = (shares * finite_limits(knowledge.bounds)).sum(axis=1)
    wanted = (knowledge.clipped_mean - at_bounds) / (1 - shares.sum(axis=1))
    usable = (wanted > 0) & np.isfinite(wanted) & ~groups.in_excess.any(axis=1)
    return np.where(usable, wanted, knowledge.continuous.mean)
