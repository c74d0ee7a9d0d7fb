"""The algorithm: normalise, descend, transport, skill, strength. Every entry point ends here."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dicali.core import strength as evidence
from dicali.core.bounds import Bounds, limits
from dicali.core.descent import Descent, Problem, descend
from dicali.core.knowledge import Knowledge
from dicali.core.map import Curve, transform
from dicali.core.options import Options
from dicali.core.pool import Pool
from dicali.core.quantiles import KNOTS, knots_for, own_probits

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


def fit_pool(
    pool: Pool,
    knowledge: Sequence[Knowledge],
    options: Options,
    *,
    record: bool = True,
    max_knots: int = KNOTS,
) -> list[Fit]:
    """Fit a calibration to each group, none of which is empty.

    ``record=False`` saves measuring the starting point when there are no steps to take.
    """
    knots = [knots_for(count, max_knots) for count in pool.counts]
    raw = pool.select([layout.ranks for layout in knots])
    fits: dict[int, Fit] = {}
    problems, normalisers, starts = {}, {}, {}
    for group, (x, known, *source) in enumerate(zip(raw, knowledge, *pool.moments, strict=True)):
        if x.size < MIN_VALUES or x[0] == x[-1] or source[1] == 0:
            reason = "too few values" if x.size < MIN_VALUES else "constant"
            trace = Trace(np.empty(0), np.empty(0), 0, reason, 0.0, "left as it was")
            fits[group] = Fit(Curve.identity(known.bounds), Normaliser(known.bounds), trace)
            continue
        moments = (tuple(source), (known.mean, known.std)) if options.normalize else ()
        normalisers[group] = Normaliser(known.bounds, *moments)  # type: ignore[arg-type]
        starts[group] = normalisers[group](x)
        start = known._standardise(starts[group])
        problems[group] = Problem(start, knots[group], knots[group].tie_centres(x), known)

    if options.max_steps or record:
        descents = descend(list(problems.values()), options)
    else:
        empty = np.empty(0)
        descents = [Descent(np.zeros(1), empty, empty, 0, "max_steps")] * len(problems)
    sizes = _effective_sizes(pool, options)
    for (group, problem), descent in zip(problems.items(), descents, strict=True):
        curve, trace = _finish(raw[group], starts[group], problem, descent, options, sizes[group])
        fits[group] = Fit(curve, normalisers[group], trace)
    return [fits[group] for group in range(len(raw))]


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


def _finish(
    x: NDArray, start: NDArray, problem: Problem, descent: Descent, options: Options, size: float
) -> tuple[Curve, Trace]:
    """Apply transport, skill and strength to the descended knots, and join them into a curve."""
    known, knots = problem.knowledge, problem.knots
    low, high = limits(known.bounds)
    y = np.clip(start + known.std * descent.move, low, high)
    if options.transport:
        exact = known._at_probits(own_probits(knots.size, x.size)[problem.tie_centres])
        y = (1 - options.transport) * y + options.transport * exact
    if options.skill != 1:
        y = known.mean + options.skill * (y - known.mean)
    if options.strength == "auto":
        strength, why = evidence.auto_strength(knots.quantiles(x), known, size)
    else:
        strength, why = options.strength, "as given"
    y = np.clip(strength * y + (1 - strength) * x, low, high)

    with np.errstate(over="ignore", invalid="ignore"):
        w2sq = descent.w2sq * np.square(known.std)
    trace = Trace(descent.ksd, w2sq, descent.best_step, descent.stop_reason, strength, why)
    if strength == 0:
        return Curve.identity(known.bounds), trace
    return Curve.through(x, y, _overall_slope(x, y, knots.mass), known.bounds), trace


def _overall_slope(x: NDArray, y: NDArray, mass: NDArray) -> float:
    """The ratio of the mean absolute deviations, which is the slope of any affine map."""
    weights = mass / mass.sum()
    with np.errstate(all="ignore"):
        return float(np.abs(y - weights @ y) @ weights / (np.abs(x - weights @ x) @ weights))
