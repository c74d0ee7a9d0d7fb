"""All that the algorithm needs to know of some groups, gathered from every process."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge.bounds import ROUNDING, never_negative
from dicali.core.knowledge.stack import KnowledgeStack
from dicali.core.options import Options
from dicali.core.point_masses import find_cuts, in_excess, shares_at_bounds
from dicali.core.samples.knots import Knots, interpolation_weights, knots_of
from dicali.core.samples.pool import MIN_VALUES, Pool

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
class PreparedGroups:
    """Each group's predictions, as knots, with its knowledge. Every array has a row for each."""

    knowledge: KnowledgeStack
    knots: Knots
    #: See ``find_cuts``, and the share of the predictions that lies beyond each cut.
    cuts: NDArray
    shares_at_bounds: NDArray
    #: The predictions between the cuts, and the weights that give their exact mean once mapped.
    rest: Knots
    rest_weights: NDArray
    #: Whether neither input is ever negative, and the user gave no bounds.
    non_negative: NDArray
    #: How many independent values the predictions are worth, where the options need to know.
    effective_size: NDArray

    @classmethod
    def of(
        cls, pool: Pool, knowledge: KnowledgeStack, options: Options, sizes: NDArray | None = None
    ) -> "PreparedGroups":
        """With the effective ``sizes``, if needed. Every process calls this, and gets the same."""
        knots = knots_of(pool, _knot_limits(pool, knowledge, options))
        cuts = find_cuts(pool, knowledge)
        inner = pool
        rest = knots
        shares = np.zeros(cuts.shape)
        if np.isfinite(cuts).any():
            inner = pool.between(cuts)
            shares = shares_at_bounds(pool, cuts)
            rest = knots_of(inner, _knot_limits(inner, knowledge.continuous, options))
        non_negative = _never_negative(knowledge) & never_negative(pool)
        weights = interpolation_weights(inner, rest) if non_negative.any() else rest.mass
        sizes = pool.sizes if sizes is None else sizes
        return cls(
            knowledge=knowledge,
            knots=knots,
            cuts=cuts,
            shares_at_bounds=shares,
            rest=rest,
            rest_weights=weights,
            non_negative=non_negative,
            effective_size=sizes,
        )

    @cached_property
    def left_alone(self) -> NDArray:
        """Which groups cannot be calibrated, since they are constant or have too few values."""
        all_to_bound = (self.knots.size > 0) & (self.knowledge.std == 0)
        return ~all_to_bound & ((self.knots.size < MIN_VALUES) | (self.knots.std == 0))

    @cached_property
    def can_descend(self) -> NDArray:
        """Where a group cannot, as with a few wet days, its rest go straight to their quantiles."""
        spread = (self.rest.std > 0) & (self.knowledge.continuous.std > 0)
        return spread & (self.rest.size >= MIN_VALUES) & ~self.left_alone

    @cached_property
    def in_excess(self) -> NDArray:
        """(groups, 2): whether a bound gets too many values, as when a model is too dry."""
        return in_excess(self.shares_at_bounds, self.knots.size, self.knowledge)

    def with_point_masses(self, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        """Add two points at each end of the rest's, which take what is beyond a cut to its bound.

        Where there is no cut, they repeat their neighbour.
        """
        if self.rest is self.knots:
            return x, y
        low, high = self.cuts.T
        bottom, top = self.knowledge.bounds.T
        has_low, has_high = np.isfinite(self.cuts.T)
        empty = self.rest.n_knots[:, None] == 0
        # A group with nothing between its cuts has only the point that a cut gives.
        cut, bound = np.where(has_low, [low, bottom], [high, top])[..., None]
        x = np.where(empty, cut, x)
        y = np.where(empty, bound, y)
        least = self.knots.x[:, 0]
        greatest = self.knots.x[:, -1]

        def between(under: list[NDArray], rows: NDArray, over: list[NDArray]) -> NDArray:
            first = np.where(has_low, under, rows[:, 0]).T
            return np.hstack([first, rows, np.where(has_high, over, rows[:, -1]).T])

        x = between([least, low], x, [np.maximum(high, low), greatest])
        return x, between([bottom, bottom], y, [top, top])


def is_smooth(knowledge: KnowledgeStack) -> NDArray:
    _, _, stds = knowledge.mixture.swapaxes(0, 1)
    return stds.min(axis=1) >= SHARP


def _never_negative(knowledge: KnowledgeStack) -> NDArray:
    least = knowledge.table[:, 0]
    large = knowledge.level_quantiles[:, -1]
    return (least >= -ROUNDING * large.clip(0)) & ~knowledge.bounds_given


def _knot_limits(pool: Pool, knowledge: KnowledgeStack, options: Options) -> NDArray:
    only_descends = options.max_steps > 0 and not options.transport
    middling = np.where(is_smooth(knowledge) & only_descends, FEWER_KNOTS, LARGE_ABOVE)
    return np.where((pool.sizes > KNOTS) & (pool.sizes <= LARGE_ABOVE), middling, KNOTS)
