"""A digest: samples of any size as a few thousand bins each, which merge.

Bins follow the ranks and the values of whatever has been seen, so no range has to be known in
advance. Each keeps the moments of its values x and of their companions y, such as their targets.
The means stand in for the sample, and the rest give the squared error of any smooth map of x.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.grouped_values import Columns, GroupedValues, ranges
from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import tail_levels
from dicali.support.compiled import compiled

#: A digest has a column for each bin. Its rows are the bin's group number, its weight, its two
#: means, and its sums of centred squares and products.
GROUP, WEIGHT, X, Y, XX, XY, YY = range(7)
EMPTY = np.empty((7, 0))


def digest(groups: GroupedValues, bins: int, first: int) -> NDArray:
    """About ``bins`` bins for each sorted group. The groups are numbered from ``first``."""
    starts, stops, owners = _bins(groups, bins)
    y = groups.values if groups.companions is None else groups.companions
    weights = np.empty(0) if groups.weights is None else groups.weights
    return _moments(
        groups.values, y=y, weights=weights, starts=starts, stops=stops, owners=owners + first
    )


def merge(digests: Sequence[NDArray], bins: int) -> NDArray:
    """One digest of several samples together."""
    joined = np.concatenate([EMPTY, *digests], axis=1)
    if not joined.size:
        return joined
    first = int(joined[GROUP].min())
    last = int(joined[GROUP].max())
    codes = (joined[GROUP] - first).astype(np.int32)
    columns = np.arange(joined.shape[1], dtype=float)
    groups = GroupedValues.gather(
        [Columns(joined[X], codes, joined[WEIGHT], columns)], last - first + 1
    )
    starts, stops, owners = _bins(groups.sort(), bins)
    assert groups.companions is not None
    index, _ = ranges(starts, stops)
    ordered = joined.take(groups.companions[index].astype(np.int64), axis=1)
    edges = np.append(0, np.cumsum(stops - starts))
    merged = _moments(
        ordered[X],
        y=ordered[Y],
        weights=ordered[WEIGHT],
        starts=edges[:-1],
        stops=edges[1:],
        owners=owners + first,
    )
    merged[XX:] += np.add.reduceat(ordered[XX:], edges[:-1], axis=1)
    return merged


def squared_errors(table: NDArray, function: Callable[[NDArray], NDArray]) -> NDArray:
    """Each bin's Σ w (function(x) − y)², for a function that is taken to be straight within it."""
    _, weight, x, y, xx, xy, yy = table
    spread = np.sqrt(xx / weight)
    lower = function(x - spread)
    upper = function(x + spread)
    slope = np.divide(upper - lower, 2 * spread, out=np.zeros_like(x), where=spread > 0)
    within = (slope * slope * xx - 2 * slope * xy + yy).clip(0)
    return weight * ((lower + upper) / 2 - y) ** 2 + within


def _bins(groups: GroupedValues, bins: int) -> tuple[NDArray, NDArray, NDArray]:
    """Where each bin starts and stops among the sorted values, and which group it is of.

    Most bins are even in rank but closer in the tails. More are cut at even steps of value, so
    that none spans a gap. A tie that meets a cut gets a bin of its own, as do both ends.
    """
    starts = groups.starts[:, None]
    stops = groups.stops[:, None]
    if groups.counts.max(initial=0) <= bins:
        index, owners = ranges(groups.starts, groups.stops)
        return index, index + 1, owners
    pool = Pool(groups, units=np.ones(starts.size))
    levels = tail_levels(bins * 3 // 4)
    if pool.weighted:
        index = np.minimum(pool.index_covering(levels * pool.weight[:, None]), stops - 1)
    else:
        index = starts + (levels * (stops - starts - 1)).astype(np.int64)
    marks = pool.at(index)
    low = marks[:, [levels.size // 50]]
    high = marks[:, [-1 - levels.size // 50]]
    share = np.linspace(0, 1, bins // 4)
    even = pool.search((1 - share) * low + share * high, "left")
    tied = np.diff(marks, prepend=marks[:, :1]) == 0
    after_ties = np.where(tied, pool.search(marks, "right"), starts)
    cuts = np.sort(np.hstack([starts, stops, pool.search(marks, "left"), after_ties, even]))
    owners, places = np.nonzero(cuts[:, 1:] > cuts[:, :-1])
    return cuts[owners, places], cuts[owners, places + 1], np.ascontiguousarray(owners)


def _moments(
    x: NDArray, y: NDArray, weights: NDArray, starts: NDArray, stops: NDArray, owners: NDArray
) -> NDArray:
    table = np.empty((7, starts.size))
    table[GROUP] = owners
    _sum_bins(x, y, weights, starts, stops, table)
    return table


@compiled
def _sum_bins(
    x: NDArray, y: NDArray, weights: NDArray, starts: NDArray, stops: NDArray, table: NDArray
) -> None:
    """Give each bin its weight, its means, and its sums of squares and products."""
    for row in range(starts.size):
        xs = x[starts[row] : stops[row]]
        ys = y[starts[row] :]
        ws = weights[starts[row] :]
        x0 = np.float64(xs[0])
        y0 = np.float64(ys[0])
        total = sx = sy = sxx = sxy = syy = 0.0
        for i in range(xs.size):  # about the bin's first value, so that a tie's mean is exact
            w = ws[i] if weights.size else 1.0
            dx = xs[i] - x0
            dy = ys[i] - y0
            total += w
            sx += w * dx
            sy += w * dy
            sxx += w * dx * dx
            sxy += w * dx * dy
            syy += w * dy * dy
        table[WEIGHT, row] = total
        table[X, row] = x0 + sx / total
        table[Y, row] = y0 + sy / total
        table[XX, row] = abs(sxx - sx * sx / total)
        table[XY, row] = sxy - sx * sy / total
        table[YY, row] = abs(syy - sy * sy / total)
