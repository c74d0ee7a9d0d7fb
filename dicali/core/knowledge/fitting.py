"""Work out the knowledge of many groups, from their samples or from a table of quantiles."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge.bounds import (
    OPEN,
    Bounds,
    as_row,
    bound_holding,
    bounds_by_group,
    clip_rows,
    finite_limits,
    from_row,
    with_exact_zeros,
)
from dicali.core.knowledge.em import fit_mixtures
from dicali.core.knowledge.stack import (
    BODY,
    FINE_LEVELS,
    TABLE_LEVELS,
    KnowledgeStack,
)
from dicali.core.samples.grouped_values import ranges
from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import probit


class GroupError(ValueError):
    """An error about one row of a stack. The caller knows that group's label."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


def find_bounds(
    pool: Pool, bounds: Bounds | None, given: bool, groups_a_cell: int
) -> tuple[Pool, NDArray]:
    """Each group's bounds, and the pool with its dry values exactly 0 unless they were ``given``.

    Bounds that were not given are those of the quantity, or if None those of the point masses.
    """
    pool = pool if given else with_exact_zeros(pool)
    if bounds is None:
        return pool, bounds_by_group(pool, groups_a_cell)
    return pool, np.tile(as_row(bounds), (len(pool), 1))


def from_samples(
    pool: Pool, bounds: NDArray, given: bool | NDArray, n_components: int, seed: int
) -> KnowledgeStack:
    """A group that is constant gets a standard deviation of 0, whether or not it is on a bound."""
    mean, std = pool.moments
    table = pool.quantiles(TABLE_LEVELS)
    table[:, [0, -1]] = pool.ends
    held = bound_holding(pool, bounds)
    on_bound = ~np.isnan(held)
    mean = np.where(on_bound, held, mean)
    std = np.where(on_bound, 0.0, std)
    table[on_bound] = held[on_bound, None]
    whole = KnowledgeStack(
        mean=mean,
        std=std,
        bounds=bounds,
        mixture=fit_mixtures(pool, std > 0, n_components, seed),
        table=_clipped(table, bounds, std > 0),
        sample_size=_sample_size(pool),
        point_masses=np.zeros((len(pool), 2)),
        bounds_given=np.full(len(pool), given),
    )
    return _with_point_masses(whole, pool, seed)


def from_table(exact: KnowledgeStack) -> KnowledgeStack:
    """One distribution within its bounds. Its quantiles show any point mass of 0.1% or more."""
    require_moments(exact.mean.item(), exact.std.item())
    bounded = replace(exact, table=_clipped(exact.table, exact.bounds, exact.std > 0))
    ((low, high),) = finite_limits(exact.bounds)
    body = exact.table[0, BODY]
    if low < body[0] and body[-1] < high:
        return bounded
    return _with_point_masses(bounded, Pool.of(exact.at_probits(probit(FINE_LEVELS))), seed=0)


def require_moments(mean: float, std: float) -> None:
    if not (math.isfinite(mean) and 0 < std < math.inf):
        raise ValueError(
            f"The knowledge has mean {mean} and standard deviation {std}. "
            "Use a distribution in which both are finite and the spread is positive."
        )


def _with_point_masses(whole: KnowledgeStack, pool: Pool, seed: int) -> KnowledgeStack:
    """Add the samples' shares at their bounds, and a fit to what lies between."""
    within = finite_limits(whole.bounds, pool.local.values.dtype)
    reached = (pool.ends[:, 0] <= within[:, 0]) | (pool.ends[:, 1] >= within[:, 1])
    rows = np.flatnonzero(reached & (whole.std > 0))
    if not rows.size:
        return whole
    pool = pool.take(rows)
    within = within[rows]
    on_low = pool.weight_through(within[:, :1])[:, 0] / pool.weight
    on_high = 1 - pool.weight_below(within[:, 1:])[:, 0] / pool.weight
    shares = np.stack([on_low, on_high], axis=1)

    rest = pool.between(within)
    unbounded = np.tile(OPEN, (rows.size, 1))
    interior = from_samples(rest, unbounded, False, whole.mixture.shape[2], seed)
    empty = rest.counts == 0
    interior.mean[empty] = np.minimum(pool.ends[empty, 1], within[empty, 1])
    interior.table[empty] = interior.mean[empty, None]
    # Bounded by its own extremes, so that nothing more can fall onto a point mass.
    bounds = np.where(shares > 0, rest.ends, whole.bounds[rows])
    bounds[rest.constant] = interior.mean[rest.constant, None] + [0, np.inf]

    point_masses = np.zeros_like(whole.point_masses)
    point_masses[rows] = shares
    interior = whole.replaced(rows, replace(interior, bounds=bounds))
    return replace(whole, point_masses=point_masses, interior=interior)


def _sample_size(pool: Pool) -> NDArray:
    """The number of repeats, or for weights that are not repeats, Kish's effective size."""
    if not pool.weighted:
        return pool.sizes.astype(np.float64)
    index, owners = ranges(pool.local.starts, pool.local.stops)
    kish = pool.weight**2 / np.bincount(owners, pool.repeats[index] ** 2, len(pool)).clip(1)
    return np.where(pool.sizes == pool.counts, kish, pool.sizes)


def _clipped(table: NDArray, bounds: NDArray, varies: NDArray) -> NDArray:
    """The quantiles within their bounds, which must leave each varying group some spread."""
    if np.isinf(bounds).all():
        return table
    clipped = clip_rows(table, bounds)
    for row in np.flatnonzero(varies & (clipped[:, 0] >= clipped[:, -1])).tolist():
        raise GroupError(
            f"bounds {from_row(bounds[row])} leave no spread in a knowledge that runs from "
            f"{table[row, 0]:.6g} to {table[row, -1]:.6g}. Widen the bounds, or check the units.",
            row,
        )
    return clipped
