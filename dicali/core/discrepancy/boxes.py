"""The Stein sum over boxes, as in the fast Gauss transform.

Values that lie close together need one box. A far outlier or a narrow bandwidth needs many: the
line is then cut into fixed boxes two bandwidths wide, each occupied box has its own short series,
and a box meets its near neighbours through a translation matrix. Fixed boxes' sums add, so they
also serve as the constant-size state of a streamed or distributed KSD.

A table has one row for each box. All lengths are in bandwidths.
"""

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy.series import MAX_RADIUS, add_features, terms_for, witness_gradient
from dicali.core.knowledge.mixture import score
from dicali.support.compiled import compiled

#: A table's columns: the box's centre and weight, how many pairs of a value with itself it has,
#: the sum of the Stein kernel over those, and from there on S.
CENTRE, WEIGHT, SELF_PAIRS, SELF_SUM, SUMS = range(5)
#: With |z| ≤ 1 in a fixed box, the first feature left out is below 1e-18.
TERMS = 34
#: Boxes further apart than this are 10 bandwidths apart, where the kernel is below 1e-21.
REACH = 5


def _translation(distance: float) -> NDArray:
    """T with φ(z + distance) = T φ(z), built column by column from φ(distance)."""
    roots = np.sqrt(np.arange(1, TERMS))
    shift = np.empty((TERMS, TERMS))
    shift[:, 0] = np.exp(-(distance**2) / 2) * np.cumprod(np.append(1, distance / roots))
    for column, root in enumerate(roots):
        raised = np.append(0, roots * shift[:-1, column])
        shift[:, column + 1] = (raised - distance * shift[:, column]) / root
    return shift


_TRANSLATIONS = np.array([_translation(2.0 * gap) for gap in range(1, REACH + 1)])


@compiled
def sum_boxes(x: NDArray, weights: NDArray, s: NDArray, reach: float) -> tuple[NDArray, NDArray]:
    """The table of sorted values, and where each box starts among them.

    Values within ``reach`` of their middle share one box. Otherwise the boxes are the fixed ones.
    """
    radius = (x[-1] - x[0]) / 2
    single = radius < reach
    starts, count = np.empty(2 if single else x.size + 1, np.int64), 1
    for i in range(1, 0 if single else x.size):
        if np.rint(x[i] / 2) != np.rint(x[i - 1] / 2):
            starts[count] = i
            count += 1
    starts[0], starts[count] = 0, x.size

    table = np.empty((count, SUMS + (terms_for(radius) if single else TERMS)))
    for box in range(count):
        row, a, b = table[box], starts[box], starts[box + 1]
        weight, scores = weights[a:b], s[a:b]
        total = pairs = self_sum = 0.0
        for i in range(weight.size):
            own = weight[i] * min(weight[i], 1.0)
            total += weight[i]
            pairs += own
            self_sum += own * (scores[i] * scores[i] + 1)
        for column in range(row.size):
            row[column] = 0.0
        row[CENTRE] = x[0] + radius if single else 2 * np.rint(x[a] / 2)
        row[WEIGHT], row[SELF_PAIRS], row[SELF_SUM] = total, pairs, self_sum
        add_features(x[a:b], row[CENTRE], weight, scores, row[SUMS:])
    return table, starts


@compiled
def neighbours_field(table: NDArray) -> NDArray:
    """What the other boxes add to each box's S, in its own features: (boxes, terms)."""
    count, terms = table.shape[0], table.shape[1] - SUMS
    field = np.empty((count, terms))
    for box in range(count):
        for m in range(terms):
            field[box, m] = 0.0
    for left in range(count):
        for right in range(left + 1, count):
            gap = (table[right, CENTRE] - table[left, CENTRE]) / 2
            if not 1 <= gap <= REACH:
                break
            shift = _TRANSLATIONS[int(gap) - 1]
            for m in range(terms):
                for n in range(terms):
                    field[left, m] += shift[m, n] * table[right, SUMS + n]
                    field[right, n] += shift[m, n] * table[left, SUMS + m]
    return field


@compiled
def _has_pairs(row: NDArray) -> bool:
    # A value alone in its box is left out, not added and then subtracted: a far outlier's term
    # with itself is so large that the subtraction would lose all the others.
    return row[WEIGHT] * row[WEIGHT] > row[SELF_PAIRS]


@compiled
def mean_over_pairs(table: NDArray) -> tuple[float, NDArray]:
    """The U-statistic, and the field of all the values in each box's features."""
    field, total, weight, self_pairs = neighbours_field(table), 0.0, 0.0, 0.0
    for box in range(table.shape[0]):
        row = table[box]
        shared = _has_pairs(row)
        for m in range(field.shape[1]):
            field[box, m] += row[SUMS + m] if shared else 0.0
            total += row[SUMS + m] * field[box, m]
        total -= row[SELF_SUM] if shared else 0.0
        weight += row[WEIGHT]
        self_pairs += row[SELF_PAIRS]
    return total / (weight * weight - self_pairs), field


@compiled
def ksd_and_direction(x: NDArray, weights: NDArray, mixture: NDArray) -> tuple[float, NDArray]:
    """U of sorted values, and its gradient over 2 w_i / (the number of pairs)."""
    scores = score(x, mixture)
    table, starts = sum_boxes(x, weights, scores[0], MAX_RADIUS)
    statistic, field = mean_over_pairs(table)
    gradient = np.empty(x.size)
    for box in range(table.shape[0]):
        a, b = starts[box], starts[box + 1]
        s, slope, weight, own = scores[0, a:b], scores[1, a:b], weights[a:b], gradient[a:b]
        witness_gradient(x[a:b], table[box, CENTRE], s, slope, field[box], own)
        if _has_pairs(table[box]):
            for i in range(own.size):
                own[i] -= min(weight[i], 1.0) * s[i] * slope[i]
    return statistic, gradient


def merge(tables: list[NDArray]) -> NDArray:
    """The table of several samples together, from their tables of fixed boxes."""
    rows = np.concatenate([np.empty(0), *tables], axis=None).reshape(-1, SUMS + TERMS)
    rows = rows[np.argsort(rows[:, CENTRE], kind="stable")]
    centres, starts = np.unique(rows[:, CENTRE], return_index=True)
    merged = np.add.reduceat(rows, starts)
    merged[:, CENTRE] = centres
    return merged
