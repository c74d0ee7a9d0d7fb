"""A digest: a sample of any size as a few thousand bins, which merge.

Bins follow the ranks and the values of whatever has been seen, so no range has to be known in
advance. Each keeps the moments of its values x and of a companion y, such as their targets. The
means stand in for the sample, and the rest give the squared error of any smooth map of x.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.quantiles import tail_levels
from dicali.core.samples.sample import Sample, sort_order, sort_pairs
from dicali.support.compiled import compiled

#: A digest's rows: each bin's weight, its two means, and its sums of centred squares and products.
WEIGHT, X, Y, XX, XY, YY = range(6)
EMPTY = np.empty((6, 0))
_UNWEIGHTED = np.empty(0)


def digest(x: NDArray, y: NDArray | None, weights: NDArray | None, bins: int) -> NDArray:
    """About ``bins`` bins of finite values, whose weights are positive."""
    if not x.size:
        return EMPTY
    if y is None and weights is None:
        x = np.sort(x)
    elif weights is None and y is not None and x.dtype == y.dtype == np.float32:
        x, y = sort_pairs(x, y)
    else:
        order = sort_order(x)
        x, y, weights = (None if each is None else each.take(order) for each in (x, y, weights))  # type: ignore[assignment]
    x = x.astype(np.float64)
    starts, y = _starts(Sample(x, weights), bins), x if y is None else y.astype(np.float64)
    return _moments(x, y, _UNWEIGHTED if weights is None else weights, starts)


def merge(digests: Sequence[NDArray], bins: int) -> NDArray:
    """One digest of several samples together."""
    joined = np.concatenate([EMPTY, *digests], axis=1)
    joined = joined.take(np.argsort(joined[X], kind="stable"), axis=1)
    if joined.shape[1] <= bins:
        return joined
    starts = _starts(Sample(joined[X], joined[WEIGHT]), bins)
    merged = _moments(joined[X], joined[Y], joined[WEIGHT], starts)
    merged[XX:] += np.add.reduceat(joined[XX:], starts[:-1], axis=1)
    return merged


def squared_error(table: NDArray, function: Callable[[NDArray], NDArray]) -> float:
    """Σ w (function(x) − y)², for a function that is taken to be straight within each bin."""
    weight, x, y, xx, xy, yy = table
    spread = np.sqrt(xx / weight)
    lower, upper = function(x - spread), function(x + spread)
    slope = np.divide(upper - lower, 2 * spread, out=np.zeros_like(x), where=spread > 0)
    within = (slope * slope * xx - 2 * slope * xy + yy).clip(0)
    return float((weight * ((lower + upper) / 2 - y) ** 2 + within).sum())


def _starts(sample: Sample, bins: int) -> NDArray:
    """Where each bin starts among the sorted values, and last their count.

    Most bins are even in rank but closer in the tails. More are cut at even steps of value, so
    that none spans a gap. A tie that meets a cut gets a bin of its own, as do both ends.
    """
    values = sample.values
    if values.size <= bins:
        return np.arange(values.size + 1)
    levels = tail_levels(bins * 3 // 4)
    if sample.running is None:
        marks = values[(levels * (values.size - 1)).astype(np.intp)]
    else:
        marks = values[sample.running[1:-1].searchsorted(levels * sample.weight)]
    low, high = marks[[marks.size // 50, -1 - marks.size // 50]]
    share = np.linspace(0, 1, bins // 4)
    even = (1 - share) * low + share * high
    tied = values.searchsorted(marks[1:][marks[1:] == marks[:-1]], "right")
    ends = [0, values.searchsorted(values[0], "right"), values.size]
    cuts = np.sort(
        np.concatenate([ends, values.searchsorted(marks), tied, values.searchsorted(even)])
    )
    return cuts[np.append(True, cuts[1:] > cuts[:-1])]


@compiled
def _moments(x: NDArray, y: NDArray, weights: NDArray, starts: NDArray) -> NDArray:
    table = np.empty((6, starts.size - 1))
    for row in range(starts.size - 1):
        xs, ys, ws = x[starts[row] : starts[row + 1]], y[starts[row] :], weights[starts[row] :]
        total = sx = sy = sxx = sxy = syy = 0.0
        for i in range(xs.size):  # about the bin's first value, so that a tie's mean is exact
            w, dx, dy = ws[i] if weights.size else 1.0, xs[i] - xs[0], ys[i] - ys[0]
            total += w
            sx += w * dx
            sy += w * dy
            sxx += w * dx * dx
            sxy += w * dx * dy
            syy += w * dy * dy
        table[WEIGHT, row], table[X, row] = total, xs[0] + sx / total
        table[Y, row], table[XX, row] = ys[0] + sy / total, abs(sxx - sx * sx / total)
        table[XY, row], table[YY, row] = sxy - sx * sy / total, abs(syy - sy * sy / total)
    return table
