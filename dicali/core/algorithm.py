"""Algorithm 1 of Hou et al. 2025 and its optional steps, on many groups of predictions at once.

Every entry point ends here. A group is one row of sorted knots, each step takes sorted rows to
sorted rows, and the calibration is the curve through the results.
"""

import numpy as np
from numpy.typing import NDArray

from dicali.core import overshoot
from dicali.core.curves import Curves
from dicali.core.descent import descend
from dicali.core.fit import Fits, Traces, curves_through
from dicali.core.knowledge.bounds import clip_rows
from dicali.core.knowledge.stack import KnowledgeStack
from dicali.core.options import Options
from dicali.core.prepared import PreparedGroups
from dicali.core.samples.knots import Knots
from dicali.core.samples.quantiles import probit
from dicali.core.strength import choose_strength


# The rows of groups that are left alone may divide by zero, and their results are not used.
@np.errstate(all="ignore")
def calibrate_groups(
    groups: PreparedGroups, options: Options, trim: int = 0, record: bool = True
) -> Fits:
    """Fit each group's calibration.

    ``trim`` leaves that many knots at each end out of the curve, and ``record=False`` skips a
    descent that would change nothing but the trace.
    """
    # Predictions that go to a point mass are set aside until the last two steps.
    knowledge = groups.knowledge
    rest = groups.rest
    continuous = groups.knowledge.continuous
    descends = groups.can_descend & (record or (options.max_steps > 0 and options.transport < 1))

    y = normalise(rest.x, rest, continuous, options.normalize)
    overshot = overshoot.find(y, groups, options)
    y, descents = descend(y, rest, continuous, options, where=descends & ~overshot)
    y = transport(y, rest, continuous, np.where(groups.can_descend, options.transport, 1))
    overshot |= overshoot.find(y, groups, options)
    y = overshoot.follow_quantiles(y, groups, where=overshot)
    x, y = groups.with_point_masses(rest.x, y)
    y = apply_skill(y, knowledge, options.skill)
    strength, evidence = choose_strength(groups, options)
    y = apply_strength(x, y, knowledge, strength)

    traces = Traces.of(groups, descents, overshot, strength, evidence)
    return Fits(curves_through(x, y, groups, moved=strength > 0, trim=trim), traces)


def normalise(x: NDArray, knots: Knots, knowledge: KnowledgeStack, moments: bool) -> NDArray:
    """Match the knowledge's mean and standard deviation, and then its range."""
    if moments:
        z = (x - knots.mean[:, None]) / np.where(knots.std > 0, knots.std, 1)[:, None]
        x = z * knowledge.std[:, None] + knowledge.mean[:, None]
    return clip_rows(x, knowledge.bounds)


def transport(y: NDArray, knots: Knots, knowledge: KnowledgeStack, share: NDArray) -> NDArray:
    """Cover a share of the way to the knowledge's quantiles at the values' own levels."""
    if not share.any():
        return y
    return _blend(y, knowledge.at_probits(probit(knots.levels)), share)


def apply_skill(y: NDArray, knowledge: KnowledgeStack, skill: float) -> NDArray:
    """Multiply the anomalies about the knowledge's mean."""
    if skill == 1:
        return y
    mean = knowledge.clipped_mean[:, None]
    return mean + skill * (y - mean)


def apply_strength(x: NDArray, y: NDArray, knowledge: KnowledgeStack, strength: NDArray) -> NDArray:
    """Apply a share of the whole move, within the bounds."""
    return clip_rows(_blend(x, y, strength), knowledge.bounds)


def _blend(start: NDArray, end: NDArray, share: NDArray) -> NDArray:
    return end if (share == 1).all() else (1 - share[:, None]) * start + share[:, None] * end


@np.errstate(all="ignore")
def normalising_curves(groups: PreparedGroups, options: Options) -> Curves:
    """The first step alone. It is a straight line, which bends only where it meets a bound."""
    rest = groups.rest
    continuous = groups.knowledge.continuous
    first = rest.x[:, :1]
    last = rest.x[:, -1:]
    bends = continuous.bounds
    if options.normalize:
        z = (bends - continuous.mean[:, None]) / continuous.std[:, None]
        bends = z * rest.std[:, None] + rest.mean[:, None]
    x = np.hstack([first, np.fmin(np.fmax(bends, first), last), last])
    y = normalise(x, rest, continuous, options.normalize)
    slope = continuous.std / rest.std if options.normalize else np.ones(len(x))
    everywhere = np.ones(len(x), bool)
    lines = curves_through(*groups.with_point_masses(x, y), groups, everywhere, slope=slope)

    y = normalise(rest.x, rest, continuous, options.normalize) if groups.non_negative.any() else y
    rows = np.flatnonzero(overshot := overshoot.find(y, groups, options))
    if not rows.size:
        return lines
    points = groups.with_point_masses(rest.x, overshoot.follow_quantiles(y, groups, overshot))
    return lines.replaced(rows, curves_through(*points, groups, everywhere).take(rows))
