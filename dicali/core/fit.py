"""What the algorithm gives for each group: a curve, and a trace of how it came about."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.curves import Curves
from dicali.core.descent import Descents
from dicali.core.prepared import PreparedGroups
from dicali.core.samples.pool import MIN_VALUES
from dicali.core.strength import describe_strength
from dicali.support.warning import CalibrationWarning as CalibrationWarning


@dataclass(frozen=True)
class Trace:
    """What happened to one group.

    Attributes:
        ksd: KSD at each step, from step 0 before any move, at the descent's bandwidth.
        w2sq: 2-WD² to the knowledge at each step, on 999 quantiles. Both leave point masses out.
        best_step: The step that was kept.
        stop_reason: Why the descent stopped: "patience", "max_steps" or "no gradient". Or why its
            result was not used: "overshoot" if the group follows the quantiles instead, so as to
            stay positive and keep its mean; "point mass" if too few values are off the bounds;
            and "constant" or "too few values" for a group that was left as it was.
        strength: The share of the move that was applied.
        strength_reason: Why.
    """

    ksd: NDArray = field(repr=False)
    w2sq: NDArray = field(repr=False)
    best_step: int
    stop_reason: str
    strength: float
    strength_reason: str


class Traces(NamedTuple):
    """The traces of many groups, as arrays. ``each`` makes the objects that users see."""

    #: The KSD and the 2-WD² of every step, one group after another.
    record: NDArray
    steps: NDArray
    best_step: NDArray
    stop_reason: NDArray
    strength: NDArray
    #: See ``choose_strength``.
    evidence: NDArray

    @classmethod
    def of(
        cls,
        groups: PreparedGroups,
        descents: Descents,
        overshot: NDArray,
        strength: NDArray,
        evidence: NDArray,
    ) -> "Traces":
        too_few = groups.left_alone & (groups.knots.size < MIN_VALUES)
        reason = np.select(
            [too_few, groups.left_alone, ~groups.can_descend, overshot],
            ["too few values", "constant", "point mass", "overshoot"],
            descents.stop_reason,
        )
        return cls(
            record=descents.record,
            steps=descents.steps,
            best_step=descents.best_step,
            stop_reason=reason,
            strength=strength,
            evidence=evidence,
        )

    @classmethod
    def join(cls, parts: Sequence["Traces"]) -> "Traces":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def by_group(self) -> Iterator[Trace]:
        records = np.split(self.record, self.steps.cumsum()[:-1])
        rows = zip(records, *(column.tolist() for column in self[2:]), strict=True)
        for record, best_step, reason, strength, evidence in rows:
            left = reason in ("too few values", "constant")
            why = "left as it was" if left else describe_strength(strength, *evidence)
            yield Trace(
                ksd=record[:, 0],
                w2sq=record[:, 1],
                best_step=best_step,
                stop_reason=reason,
                strength=strength,
                strength_reason=why,
            )


class Fits(NamedTuple):
    curves: Curves
    traces: Traces


def curves_through(
    x: NDArray,
    y: NDArray,
    groups: PreparedGroups,
    moved: NDArray,
    trim: int = 0,
    slope: NDArray | None = None,
) -> Curves:
    """Join each row's points, which include its point masses.

    A group that has not ``moved``, or is left alone, is only clipped to its bounds.
    """
    slope = _overall_slope(x, y, groups) if slope is None else slope
    if trim:
        x, y = _trimmed(x, y, groups, trim)
    if (y[:, 1:] < y[:, :-1]).any():  # by rounding
        y = np.maximum.accumulate(y, axis=1)
    could_cross = groups.non_negative & (y[:, 0] > groups.knowledge.bounds[:, 0])
    before, after = _continuation(x, y, np.nan_to_num(slope), could_cross)
    x = np.hstack([before[0], x, after[0]])
    y = np.hstack([before[1], y, after[1]])
    unchanged = groups.left_alone | ~moved
    x[unchanged] = y[unchanged] = np.arange(x.shape[1]).clip(0, 1)
    return Curves.through(x, y, groups.knowledge.bounds)


def _overall_slope(x: NDArray, y: NDArray, groups: PreparedGroups) -> NDArray:
    """The ratio of the mean absolute deviations, which is the slope of any straight line.

    The outermost two values of a sample can be arbitrarily close, so their own slope is no guide
    to what lies beyond.
    """
    mass = groups.rest.mass
    margin = (x.shape[1] - groups.rest.x.shape[1]) // 2
    if margin or not groups.can_descend.all():
        distinct = np.diff(x, prepend=-np.inf) > 0
        mass = np.where(
            groups.can_descend[:, None], np.pad(mass, [(0, 0), (margin, margin)]), distinct
        )
    shares = mass / mass.sum(axis=1, keepdims=True)

    def deviation(values: NDArray) -> NDArray:
        anomalies = values - np.einsum("gk,gk->g", shares, values)[:, None]
        return np.einsum("gk,gk->g", shares, np.abs(anomalies, out=anomalies))

    return np.where(groups.knowledge.std > 0, deviation(y) / deviation(x), 0)


def _trimmed(x: NDArray, y: NDArray, groups: PreparedGroups, trim: int) -> tuple[NDArray, NDArray]:
    """Without the outermost points. An end that goes to a point mass is no matter of chance."""
    count = groups.rest.n_knots
    margin = (x.shape[1] - groups.rest.x.shape[1]) // 2
    trimmed = np.minimum(trim, count // 4)
    uncut = np.isinf(groups.cuts)
    first = np.where(uncut[:, 0], margin + trimmed, 0)
    last = np.where(uncut[:, 1], margin + (count - 1 - trimmed).clip(0), x.shape[1])
    index = np.arange(x.shape[1]).clip(first[:, None], last[:, None])
    return np.take_along_axis(x, index, 1), np.take_along_axis(y, index, 1)


def _continuation(
    x: NDArray, y: NDArray, slope: NDArray, non_negative: NDArray
) -> tuple[NDArray, NDArray]:
    """Points before and after each row's, which carry the slope: (2, groups, points) for x and y.

    A quantity that is never negative must not reach zero before its input does. If the slope
    would take it there, it turns toward the origin once it has fallen to a tenth.
    """
    first = np.array([x[:, 0], y[:, 0]])
    last = np.array([x[:, -1], y[:, -1]])
    span = last[0] - first[0]
    span = np.where(span > 0, span, np.where(last[0] != 0, np.abs(last[0]), 1))
    step = np.array([span, slope * span])

    def unless_overflowing(point: NDArray, end: NDArray) -> NDArray:
        return np.where(np.isfinite(point).all(axis=0), point, end)

    straight = unless_overflowing(first - step, first)
    turn = np.array([first[0] - 0.9 * first[1] / slope, 0.1 * first[1]])
    bent = non_negative & (first[1] >= 0) & (first[1] < slope * first[0]) & np.isfinite(step).all(0)
    before = [np.where(bent, point, straight) for point in (-step, 0 * first, turn)]
    return np.stack(before, axis=-1), unless_overflowing(last + step, last)[..., None]
