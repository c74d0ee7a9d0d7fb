"""Algorithm 1 of Hou et al. 2025 and its three optional steps, on one group of predictions.

Every entry point ends here. A group is known by its knots, so each step takes sorted values to
sorted values, and the calibration is the curve through the results.
"""

import numpy as np
from numpy.typing import NDArray

from dicali.core.descent import NO_DESCENT, descend
from dicali.core.fit import Fit
from dicali.core.group import Group
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import limits
from dicali.core.map import in_chunks
from dicali.core.options import Options
from dicali.core.samples.knots import Knots
from dicali.core.samples.quantiles import probit
from dicali.core.strength import choose_strength


def calibrate_group(group: Group, options: Options, trim: int = 0, record: bool = True) -> Fit:
    """Fit one group's calibration.

    ``trim`` leaves that many knots at each end out of the curve, and ``record=False`` skips a
    descent that would change nothing but the trace.
    """
    if group.obstacle:
        return Fit.unchanged(group)
    # Predictions that go to a point mass are set aside for the first three steps.
    knowledge, rest, continuous = group.knowledge, group.rest, group.knowledge.continuous
    descent = NO_DESCENT

    y = normalise(rest.x, rest, continuous, options.normalize)
    if group.can_descend and (record or (options.max_steps and options.transport < 1)):
        y, descent = descend(y, rest, continuous, options)
    y = transport(y, rest, continuous, options.transport if group.can_descend else 1)
    x, y = group.with_point_masses(y)
    y = apply_skill(y, knowledge, options.skill)
    strength, reason = choose_strength(group, options)
    y = apply_strength(x, y, knowledge, strength)

    return Fit.through(x, y, group, descent, strength, reason, trim)


def normalise(x: NDArray, knots: Knots, knowledge: Knowledge, moments: bool) -> NDArray:
    """Match the knowledge's mean and standard deviation, and then its range."""
    if moments:
        with np.errstate(over="ignore"):
            x = (x - knots.mean) / (knots.std or 1.0) * knowledge.std + knowledge.mean
    return x.clip(*limits(knowledge.bounds))


def transport(y: NDArray, knots: Knots, knowledge: Knowledge, share: float) -> NDArray:
    """Cover a share of the way to the knowledge's quantiles at the values' own levels."""
    if not share:
        return y
    return (1 - share) * y + share * knowledge.at_probits(probit(knots.levels))


def apply_skill(y: NDArray, knowledge: Knowledge, skill: float) -> NDArray:
    """Multiply the anomalies about the knowledge's mean."""
    if skill == 1:
        return y
    mean = knowledge.clipped_mean
    return mean + skill * (y - mean)


def apply_strength(x: NDArray, y: NDArray, knowledge: Knowledge, strength: float) -> NDArray:
    """Apply a share of the whole move, within the bounds."""
    blended = y if strength == 1 else strength * y + (1 - strength) * x
    return blended.clip(*limits(knowledge.bounds))


def normalised(values: NDArray, group: Group, options: Options) -> NDArray:
    """A group's own flat values after the first step alone."""
    knowledge, (low, high) = group.knowledge, group.cuts

    def first_step(x: NDArray) -> NDArray:
        y = normalise(x, group.rest, knowledge.continuous, options.normalize)
        if group.rest is not group.knots:
            y[x >= high], y[x <= low] = limits(knowledge.bounds)[::-1]
        return y

    return in_chunks(values, (lambda x: x) if group.obstacle else first_step, knowledge.bounds)
