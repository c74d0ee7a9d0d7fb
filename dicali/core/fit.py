"""What the algorithm gives for one group."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dicali.core.descent import NO_DESCENT, Descent
from dicali.core.group import Group
from dicali.core.map import Curve
from dicali.support.compiled import compiled
from dicali.support.warning import CalibrationWarning as CalibrationWarning


@dataclass(frozen=True)
class Trace:
    """What happened to one group.

    Attributes:
        ksd: KSD at each step, from step 0 before any move, at the descent's bandwidth.
        w2sq: 2-WD² to the knowledge at each step, on 999 quantiles. Both leave point masses out.
        best_step: The step that was kept.
        stop_reason: "patience", "max_steps" or "no gradient"; "point mass" if too few values are
            off the bounds to descend; or "constant" or "too few values" for a group that was
            left as it was.
        strength: The share of the move that was applied.
        strength_reason: Why.
    """

    ksd: NDArray = field(repr=False)
    w2sq: NDArray = field(repr=False)
    best_step: int
    stop_reason: str
    strength: float
    strength_reason: str


@dataclass(frozen=True)
class Fit:
    """One group's calibration."""

    curve: Curve
    trace: Trace

    @classmethod
    def unchanged(cls, group: Group) -> "Fit":
        trace = Trace(*NO_DESCENT[:3], str(group.obstacle), 0.0, "left as it was")
        return cls(Curve.identity(group.knowledge.bounds), trace)

    @classmethod
    def through(
        cls,
        x: NDArray,
        y: NDArray,
        group: Group,
        descent: Descent,
        strength: float,
        reason: str,
        trim: int,
    ) -> "Fit":
        curve = _curve(x, y, group, trim) if strength else Curve.identity(group.knowledge.bounds)
        std = group.knowledge.continuous.std
        with np.errstate(over="ignore", invalid="ignore"):
            w2sq = descent.w2sq * std * std
        stopped = descent.stop_reason if group.can_descend else "point mass"
        return cls(curve, Trace(descent.ksd, w2sq, descent.best_step, stopped, strength, reason))


def _curve(x: NDArray, y: NDArray, group: Group, trim: int) -> Curve:
    """It goes on at the ratio of the mean absolute deviations, the slope of any affine map."""
    rest, (low, high) = group.rest, group.cuts
    if group.can_descend:
        inner = slice(first := int(x.searchsorted(rest.x[0])), first + rest.x.size)
        slope = _deviation_ratio(x[inner], y[inner], rest.mass)
    else:
        slope = _deviation_ratio(x, y, np.ones(x.size)) if group.knowledge.std else 0.0
    trim = min(trim, rest.x.size // 4)  # an end that goes to a point mass is no matter of chance
    kept = slice(0 if low > -math.inf else trim, x.size - (0 if high < math.inf else trim))
    return Curve.through(x[kept], y[kept], slope, group.knowledge.bounds)


@compiled
def _deviation_ratio(x: NDArray, y: NDArray, mass: NDArray) -> float:
    total = mean_x = mean_y = run = rise = 0.0
    for i in range(x.size):
        total += mass[i]
    for i in range(x.size):
        mean_x += mass[i] / total * x[i]
        mean_y += mass[i] / total * y[i]
    for i in range(x.size):
        run += mass[i] / total * abs(x[i] - mean_x)
        rise += mass[i] / total * abs(y[i] - mean_y)
    return rise / run
