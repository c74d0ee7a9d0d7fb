"""What an error model forecasts: a distribution for each prediction."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, softmax

from dicali.core.discrepancy.scores import check_target_shape
from dicali.core.inputs.alignment import aligned, broadcast
from dicali.core.inputs.arrays import chunks, like, refuse_infinite, to_numpy
from dicali.core.inputs.groups import Index
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import limits
from dicali.core.samples.quantiles import probit
from dicali.forecast.copula import Scores, Tie, truth_given
from dicali.forecast.shuffle import deviates_like
from dicali.support.aliases import Array
from dicali.support.arguments import whole

#: The trapezoid rule for an expectation over a standard normal.
_NODES = np.linspace(-6, 6, 193)
_WEIGHTS = softmax(-(_NODES**2) / 2)
_LEVELS = ndtr(_NODES)


@dataclass(frozen=True)
class GroupForecast:
    """Where a group's values are, and the distribution of the truth's normal score at each."""

    index: Index
    knowledge: Knowledge
    centre: NDArray
    spread: NDArray
    #: The values that share a wide tie, such as dry days. Their distribution is not normal.
    ties: tuple[tuple[NDArray, Tie], ...] = ()

    @classmethod
    def of(cls, index: Index, knowledge: Knowledge, scores: Scores, rho: float) -> "GroupForecast":
        centre, spread = truth_given(scores.mean, scores.variance, rho)
        return cls(index, knowledge, centre, spread, ties=Tie.among(scores, rho))

    def at(self, deviates: NDArray, part: slice = slice(None)) -> NDArray:
        """The quantiles at standard normal ``deviates``, whose last axis is that of the values."""
        scores = self.centre[part] + self.spread[part] * deviates
        for members, tie in self.ties:
            part_deviates = deviates if deviates.shape[-1] == 1 else deviates[..., members[part]]
            scores[..., members[part]] = tie.score_at(part_deviates)
        return self.knowledge.at_probits(scores)

    def at_nodes(self) -> Iterator[tuple[slice, NDArray]]:
        """A few values at a time, and their quantiles at the nodes: (values, nodes)."""
        for part in chunks(self.centre.size, 1024):
            yield part, self.at(_NODES[:, None], part).T

    def mean(self) -> NDArray:
        return np.concatenate([quantiles @ _WEIGHTS for _, quantiles in self.at_nodes()])

    def exceedance(self, threshold: NDArray) -> NDArray:
        scores = self.knowledge.probits_through(threshold)
        deviates = (scores - self.centre) / self.spread
        for members, tie in self.ties:
            deviates[members] = tie.deviate_at(scores[members])
        return ndtr(-deviates)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The result of ``ErrorModel.predict``. All that it gives has the shape and kind of ``preds``.

    Nothing is computed until it is asked for. NaN stays NaN, and bounds hold.
    """

    _preds: Array
    _shape: tuple[int, ...]
    _dtype: np.dtype
    _groups: list[GroupForecast]

    @cached_property
    def mean(self) -> Array:
        """The value of least squared error. It varies less than the truth does."""
        return self._values(GroupForecast.mean)

    def quantile(self, q: Array) -> Array:
        """The value below which the truth lies with chance ``q``. Several add a first axis."""
        levels = to_numpy(q, "q").astype(np.float64)
        if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q is {q}. Give one level from 0 to 1, or a list of them.")
        return self._values(lambda group: group.at(probit(levels)[..., None]), levels.shape)

    def sample(self, n: int, seed: int = 0, *, like: Array = None) -> Array:
        """``n`` draws, along a new first axis. Each draw has the knowledge's distribution.

        Draws are independent between values, so a drawn field is rougher than a true one, and a sum
        over cells varies too little. ``like`` mends that. It has observed fields along its first
        axis, and its other axes are the last of ``preds``. Each cell's ``n`` quantiles then take
        the order of ``n`` of those fields (the Schaake shuffle). Days stay independent.
        """
        n = whole("n", n, 1)
        # A stream of its own, since simulated data is often drawn from the very same seed.
        (rng,) = np.random.default_rng(whole("seed", seed, 0)).spawn(1)
        if like is not None:
            deviates = deviates_like(like, self._preds, self._shape, n, rng)
            return self._values(lambda group: group.at(deviates[:, group.index]), (n,))
        return self._values(lambda group: group.at(rng.normal(size=(n, group.centre.size))), (n,))

    def exceedance(self, threshold: Array) -> Array:
        """The chance that the truth is above ``threshold``, which broadcasts against ``preds``."""
        given = to_numpy(aligned(threshold, self._preds, "threshold"), "threshold")
        flat = broadcast(given, self._shape, "threshold").reshape(-1)
        return self._by_group(lambda group: group.exceedance(flat[group.index]))

    def crps(self, target: Array) -> Array:
        """Each value's continuous ranked probability score, in its units. Lower is better.

        It is twice the pinball loss of the quantiles, averaged over their levels.
        """
        truth = to_numpy(aligned(target, self._preds, "target"), "target")
        check_target_shape(truth.shape, self._shape)
        refuse_infinite(truth, "target")

        def of_group(group: GroupForecast) -> NDArray:
            seen = truth.reshape(-1)[group.index]
            scores = np.empty(group.centre.size)
            for part, quantiles in group.at_nodes():
                excess = quantiles - seen[part, None]
                scores[part] = 2 * (((excess > 0) - _LEVELS) * excess) @ _WEIGHTS
            return scores

        return self._by_group(of_group)

    def _values(
        self, function: Callable[[GroupForecast], NDArray], first: tuple[int, ...] = ()
    ) -> Array:
        """``_by_group`` for values of the variable, which must not round across a bound."""

        def within_bounds(group: GroupForecast) -> NDArray:
            return function(group).clip(*limits(group.knowledge.bounds, self._dtype))

        return self._by_group(within_bounds, first)

    def _by_group(
        self, function: Callable[[GroupForecast], NDArray], first: tuple[int, ...] = ()
    ) -> Array:
        """Each group's results in their places. ``first`` is the shape of any axes before those."""
        result = np.full((*first, int(np.prod(self._shape))), np.nan, self._dtype)
        for group in self._groups:
            result[..., group.index] = function(group)
        return like(result.reshape(first + self._shape), self._preds)
