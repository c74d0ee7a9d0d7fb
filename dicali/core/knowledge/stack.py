"""The knowledge of many groups as arrays, which is the form that the algorithm works on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge.bounds import finite_limits
from dicali.core.samples.moments import combined_moments
from dicali.core.samples.quantiles import LEVELS, interpolate_rows, midpoints, probit

_TAIL = np.geomspace(1e-9, 1e-3, 49)[:-1]
#: The levels of the quantile table: the paper's, and both tails.
TABLE_LEVELS = np.concatenate([_TAIL, LEVELS, 1 - _TAIL[::-1]])
TABLE_PROBITS = probit(TABLE_LEVELS)
#: Where the paper's levels are in the table.
BODY = slice(_TAIL.size, -_TAIL.size)
#: A distribution's quantiles at these levels serve as a sample of it.
FINE_LEVELS = midpoints(20_000)
_COLUMNS = np.arange(TABLE_LEVELS.size, dtype=np.float64)


@dataclass(frozen=True)
class KnowledgeStack:
    """The fields of ``Knowledge``, with one row for each group."""

    mean: NDArray
    std: NDArray
    #: (groups, 2). An open side is infinite.
    bounds: NDArray
    #: (groups, 3, components): the weights, means and stds. Unused components have no weight.
    mixture: NDArray
    table: NDArray
    #: Infinite for an exact distribution.
    sample_size: NDArray
    point_masses: NDArray
    bounds_given: NDArray
    #: A group with no point mass is its own interior. This is None if no group has any.
    interior: "KnowledgeStack | None" = None

    @classmethod
    def join(cls, parts: Sequence["KnowledgeStack"]) -> "KnowledgeStack":
        """One stack of all their rows."""
        if len(parts) == 1:
            return parts[0]
        width = max(part.mixture.shape[2] for part in parts)
        parts = [replace(part, mixture=padded_mixture(part.mixture, width)) for part in parts]
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS)
        joined = cls(*arrays)  # type: ignore[arg-type]
        if all(part.interior is None for part in parts):
            return joined
        return replace(joined, interior=cls.join([part.continuous for part in parts]))

    def take(self, groups: slice | NDArray) -> "KnowledgeStack":
        return self._map_arrays(lambda array: array[groups])

    def replaced(self, groups: NDArray, other: "KnowledgeStack") -> "KnowledgeStack":
        """With the rows of ``other``, one for each of ``groups``, in the place of those."""
        rows = np.arange(self.mean.size)
        rows[groups] = self.mean.size + np.arange(other.mean.size)
        return self.join([self, other]).take(rows)

    @cached_property
    def continuous(self) -> "KnowledgeStack":
        """The distributions without their point masses."""
        return self.interior or self

    @cached_property
    def clipped_moments(self) -> tuple[NDArray, NDArray]:
        """The mean and standard deviation once all that lies beyond a bound is on it."""
        if self.interior is None:
            return self.mean, self.std
        rest = self.interior
        shares = self.point_masses
        means = np.column_stack([rest.mean, np.where(shares > 0, finite_limits(self.bounds), 0)])
        weights = np.column_stack([(1 - shares.sum(axis=1)).clip(0), shares])
        return combined_moments(means, rest.std[:, None] * [1, 0, 0], weights)

    @property
    def clipped_mean(self) -> NDArray:
        mean, _ = self.clipped_moments
        return mean

    @property
    def level_quantiles(self) -> NDArray:
        """The quantiles at ``LEVELS``."""
        return self.table[:, BODY]

    def at_probits(self, probits: NDArray, rows: NDArray | None = None) -> NDArray:
        """The quantiles at these probits of their levels, which are by group, or of ``rows``."""
        rows = np.arange(self.mean.size)[:, None] if rows is None else rows
        return interpolate_rows(self.table, rows, np.interp(probits, TABLE_PROBITS, _COLUMNS))

    def _map_arrays(self, function: Callable[[NDArray], NDArray]) -> "KnowledgeStack":
        interior = self.interior and self.interior._map_arrays(function)
        arrays = {name: function(getattr(self, name)) for name in _ARRAYS}
        return KnowledgeStack(**arrays, interior=interior)


_ARRAYS = [field.name for field in fields(KnowledgeStack) if field.name != "interior"]


def padded_mixture(mixture: NDArray, width: int) -> NDArray:
    """With components of no weight added, up to ``width``."""
    if mixture.shape[-1] == width:
        return mixture
    padded = np.zeros((*mixture.shape[:-1], width))
    padded[..., 2, :] = 1
    padded[..., : mixture.shape[-1]] = mixture
    return padded
