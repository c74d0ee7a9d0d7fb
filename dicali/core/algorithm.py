"""The algorithm: normalise, descend, transport, skill, strength. Every entry point ends here."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dicali.core import strength as evidence
from dicali.core.descent import NO_DESCENT, Descent, Problem, descend
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import Bounds, limits
from dicali.core.map import Curve, transform
from dicali.core.options import Options
from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import Knots, knot_count, knots_for, own_probits

#: A group with fewer values has no distribution to speak of, and is left as it is.
MIN_VALUES = 8


class CalibrationWarning(UserWarning):
    """Some values could not be calibrated, and were left as they were."""


@dataclass(frozen=True)
class Trace:
    """What happened to one group.

    Attributes:
        ksd: KSD at each step, from step 0 before any move, at the descent's bandwidth.
        w2sq: 2-WD² to the knowledge at each step, on 999 quantiles.
        best_step: The step that was kept.
        stop_reason: "patience", "max_steps" or "no gradient"; or "constant" or "too few values"
            for a group that was left as it was.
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
class Normaliser:
    """Moves values from one mean and standard deviation to another, within bounds."""

    bounds: Bounds
    source: tuple[float, float] = (0.0, 1.0)
    target: tuple[float, float] = (0.0, 1.0)

    def __call__(self, values: NDArray) -> NDArray:
        (mean, std), (new_mean, new_std) = self.source, self.target
        with np.errstate(over="ignore"):
            return transform(values, lambda x: (x - mean) / std * new_std + new_mean, self.bounds)


@dataclass(frozen=True)
class Fit:
    """One group's calibration."""

    curve: Curve
    normaliser: Normaliser
    trace: Trace

    @property
    def skipped(self) -> bool:
        return self.trace.stop_reason in ("constant", "too few values")


@dataclass
class Draft:
    """One group after the costly steps. Transport, skill and strength are still open."""

    knowledge: Knowledge
    knots: Knots
    #: The raw values at the knots, and their standard deviation and effective size.
    x: NDArray
    std: float
    effective_size: float
    normaliser: Normaliser
    descent: Descent = field(default_factory=lambda: NO_DESCENT)

    @property
    def obstacle(self) -> str | None:
        """Why the group cannot be calibrated, if it cannot."""
        if self.x.size < MIN_VALUES:
            return "too few values"
        return "constant" if self.x[0] == self.x[-1] or self.std == 0 else None

    @cached_property
    def start(self) -> NDArray:
        return self.normaliser(self.x)

    @cached_property
    def tie_centres(self) -> NDArray:
        return self.knots.tie_centres(self.x)

    def finish(self, options: Options, trim: int = 0) -> Fit:
        """``trim`` leaves that many knots at each end out of the curve."""
        known, x, descent = self.knowledge, self.x, self.descent
        if self.obstacle:
            trace = Trace(descent.ksd, descent.w2sq, 0, self.obstacle, 0.0, "left as it was")
            return Fit(Curve.identity(known.bounds), Normaliser(known.bounds), trace)

        low, high = limits(known.bounds)
        y = np.clip(self.start + known.std * descent.move, low, high)
        if options.transport:
            exact = known._at_probits(own_probits(self.knots.size, x.size)[self.tie_centres])
            y = (1 - options.transport) * y + options.transport * exact
        if options.skill != 1:
            y = known.mean + options.skill * (y - known.mean)
        if options.strength == "auto":
            quantiles = self.knots.quantiles(x)
            strength, why = evidence.auto_strength(quantiles, self.std, known, self.effective_size)
        else:
            strength, why = options.strength, "as given"
        y = np.clip(strength * y + (1 - strength) * x, low, high)

        curve = Curve.identity(known.bounds)
        if strength:
            trim = min(trim, x.size // 4)
            kept = slice(trim, x.size - trim) if x[trim] < x[-1 - trim] else slice(None)
            slope = _overall_slope(x, y, self.knots.mass)
            curve = Curve.through(x[kept], y[kept], slope, known.bounds)
        with np.errstate(over="ignore", invalid="ignore"):
            w2sq = descent.w2sq * np.square(known.std)
        trace = Trace(descent.ksd, w2sq, descent.best_step, descent.stop_reason, strength, why)
        return Fit(curve, self.normaliser, trace)


def draft_pool(
    pool: Pool,
    knowledge: Sequence[Knowledge],
    options: Options,
    *,
    record: bool = True,
    exact: bool = False,
) -> list[Draft]:
    """Normalise and descend each group, none of which is empty.

    ``record=False`` saves measuring the starting point when there are no steps to take, and
    ``exact=True`` descends on every value however many there are.
    """
    layouts = [knots_for(count, count if exact else knot_count(count)) for count in pool.counts]
    raw = pool.select([knots.ranks for knots in layouts])
    columns = knowledge, layouts, raw, *pool.moments, _effective_sizes(pool, options)
    drafts = []
    for known, knots, x, mean, std, size in zip(*columns, strict=True):
        normaliser = Normaliser(known.bounds)
        if options.normalize:
            normaliser = Normaliser(known.bounds, (mean, std), (known.mean, known.std))
        drafts.append(Draft(known, knots, x, std, size, normaliser))
    if options.max_steps or record:
        able = [draft for draft in drafts if not draft.obstacle]
        problems = [Problem(d.start, d.knots, d.tie_centres, d.knowledge) for d in able]
        for draft, descent in zip(able, descend(problems, options), strict=True):
            draft.descent = descent
    return drafts


def fit_pool(
    pool: Pool, knowledge: Sequence[Knowledge], options: Options, *, record: bool = True
) -> list[Fit]:
    """Fit a calibration to each group."""
    return [draft.finish(options) for draft in draft_pool(pool, knowledge, options, record=record)]


def warn_skipped(skipped: int, total: int, what: str = "group(s)") -> None:
    if skipped:
        warnings.warn(
            f"{skipped} of {total} {what} are constant or have fewer than {MIN_VALUES} values, "
            "and were left as they were. Pool more values into each to calibrate them.",
            CalibrationWarning,
            stacklevel=3,
        )


def _effective_sizes(pool: Pool, options: Options) -> list[float]:
    if options.strength != "auto" or options.effective_size is not None:
        return [options.effective_size or count for count in pool.counts]
    sums = pool.block_sums(evidence.BLOCKS)
    return [evidence.effective_size(*pair) for pair in zip(sums, pool.counts, strict=True)]


def _overall_slope(x: NDArray, y: NDArray, mass: NDArray) -> float:
    """The ratio of the mean absolute deviations, which is the slope of any affine map."""
    weights = mass / mass.sum()
    with np.errstate(all="ignore"):
        return float(np.abs(y - weights @ y) @ weights / (np.abs(x - weights @ x) @ weights))
