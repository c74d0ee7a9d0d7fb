"""All that the algorithm needs to know of a group, gathered from every process that holds it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge import Knowledge
from dicali.core.options import Options
from dicali.core.point_masses import Cuts, Excess, find_cuts, find_excess
from dicali.core.samples.dependence import effective_sizes
from dicali.core.samples.knots import Knots, knots_of
from dicali.core.samples.pool import Pool
from dicali.core.samples.sample import MIN_VALUES

#: A group of up to this many values has each as a knot, and a large group has this many knots.
KNOTS = 400
#: A group that is not large also keeps every value, unless it only has to descend on a smooth
#: score. Then it has fewer knots, since many such groups are the common case.
LARGE_ABOVE = 2048
FEWER_KNOTS = 192
#: A component narrower than this many standard deviations puts jumps in the map, which knots
#: cannot place.
SHARP = 0.22


@dataclass(frozen=True)
class Group:
    """One group's predictions, as knots, with its knowledge."""

    knowledge: Knowledge
    knots: Knots
    cuts: Cuts
    #: The predictions between the cuts, which go to no point mass.
    rest: Knots
    excess: Excess | None
    #: How many independent values the predictions are worth, where the options need to know.
    effective_size: float

    @property
    def obstacle(self) -> str | None:
        """Why the group cannot be calibrated, if it cannot."""
        if self.knots.size and not self.knowledge.std:
            return None
        if self.knots.size < MIN_VALUES:
            return "too few values"
        return None if self.knots.std else "constant"

    @property
    def can_descend(self) -> bool:
        """If not, as with a few wet days, the rest go straight to their quantiles."""
        spread = self.rest.std and self.knowledge.continuous.std
        return bool(spread) and self.rest.size >= MIN_VALUES

    def with_point_masses(self, y: NDArray) -> tuple[NDArray, NDArray]:
        """The points from the rest's knots to ``y``, and those from beyond the cuts to a bound."""
        if self.rest is self.knots:
            return self.rest.x, y
        (low, high), ends = self.cuts, self.knots.x[[0, -1]].tolist()
        under = sorted({ends[0], low}) if low > -math.inf else []
        over = sorted({x for x in (high, ends[1]) if x > low}) if high < math.inf else []
        bottom, top = self.knowledge.bounds
        x = np.concatenate([under, self.rest.x, over])
        return x, np.concatenate([[bottom] * len(under), y, [top] * len(over)])


def summarise(
    values: Sequence[NDArray],
    knowledge: Sequence[Knowledge],
    options: Options,
    weights: Sequence[NDArray] | None = None,
) -> list[Group]:
    """Summarise each group's finite values, which are in their order."""
    pool = Pool.of(values, weights)
    sizes = effective_sizes(values, pool.moments(), weights) if needs_order(options) else None
    return summarise_pool(pool, knowledge, options, sizes)


def needs_order(options: Options) -> bool:
    """Whether effective sizes have to be estimated, from the order of the values."""
    return options.strength == "auto" and options.effective_size is None


def summarise_pool(
    pool: Pool, knowledge: Sequence[Knowledge], options: Options, sizes: Sequence[float] | None
) -> list[Group]:
    """With the effective ``sizes``, if needed. Every process calls this, and gets the same."""
    knots, cuts = knots_of(pool, _knot_counts(pool, knowledge, options)), find_cuts(pool, knowledge)
    rests: list[Knots] = knots
    excesses: list[Excess | None] = [None] * len(knots)
    if any(cut != Cuts() for cut in cuts):
        inner = pool.between(cuts)
        counts = _knot_counts(inner, [known.continuous for known in knowledge], options)
        between = zip(knots, knots_of(inner, counts), cuts, strict=True)
        rests = [whole if cut == Cuts() else rest for whole, rest, cut in between]
        outside = pool.sum(
            [
                np.array([sample.weight_through(low), sample.weight - sample.weight_below(high)])
                for sample, (low, high) in zip(pool.samples, cuts, strict=True)
            ]
        )
        excesses = list(map(find_excess, outside, pool.sizes, knowledge))
    return list(map(Group, knowledge, knots, cuts, rests, excesses, sizes or pool.sizes))


def _knot_counts(pool: Pool, knowledge: Sequence[Knowledge], options: Options) -> list[int]:
    def count(size: int, known: Knowledge) -> int:
        if not KNOTS < size <= LARGE_ABOVE:
            return KNOTS
        smooth = min(known.standard_mixture.stds) >= SHARP
        return FEWER_KNOTS if smooth and options.max_steps and not options.transport else size

    return list(map(count, pool.sizes, knowledge))
