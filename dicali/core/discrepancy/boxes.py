"""The Stein sum over boxes, as in the fast Gauss transform.

Values that lie close together need one box. A far outlier or a narrow bandwidth needs many: the
line is then cut into fixed boxes two bandwidths wide, each occupied box has its own short series,
and a box meets its near neighbours through a translation matrix. Fixed boxes' sums add, so they
also serve as the constant-size state of a streamed or distributed KSD.

A table has one row for each box. All lengths are in bandwidths.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy.series import (
    MAX_RADIUS,
    MAX_TERMS,
    add_features,
    terms_for,
    witness_gradient,
)
from dicali.core.knowledge.mixture import score, scratch_for
from dicali.support.compiled import compiled, compiled_helper, compiled_inline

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


class SumBuffers(NamedTuple):
    """The arrays that the compiled sums write into. Each may be larger than one sum needs."""

    #: The score and its slope at each value, and the gradient there.
    scores: NDArray
    gradient: NDArray
    table: NDArray
    #: Where each box starts among the values.
    starts: NDArray
    #: The field of all the values, in each box's own features.
    field: NDArray
    scratch: NDArray

    @classmethod
    def of(cls, n_values: int, n_boxes: int, n_components: int) -> "SumBuffers":
        return cls(
            scores=np.empty((2, n_values)),
            gradient=np.empty(n_values),
            table=np.empty((n_boxes, SUMS + MAX_TERMS)),
            starts=np.empty(n_boxes + 1, np.int64),
            field=np.empty((n_boxes, MAX_TERMS)),
            scratch=scratch_for(n_components),
        )


@compiled_helper
def sum_boxes(
    x: NDArray, weights: NDArray, reach: float, rough: bool, work: SumBuffers
) -> tuple[int, int]:
    """Write the table of sorted values that have been scored. Return its boxes and its terms.

    Values within ``reach`` of their middle share one box. Otherwise the boxes are the fixed ones.
    """
    radius = (x[-1] - x[0]) / 2
    starts = work.starts
    count = 1
    single = radius < reach
    for i in range(1, 0 if single else x.size):
        if np.rint(x[i] / 2) != np.rint(x[i - 1] / 2) and count + 1 < starts.size:
            starts[count] = i
            count += 1
    starts[0] = 0
    starts[count] = x.size

    terms = terms_for(radius, rough) if single else TERMS
    for box in range(count):
        row = work.table[box, : SUMS + terms]
        a = starts[box]
        b = starts[box + 1]
        weight = weights[a:b]
        scores = work.scores[0, a:b]
        total = pairs = self_sum = 0.0
        for i in range(weight.size):
            self_weight = weight[i] * (weight[i] if weight[i] < 1 else 1.0)
            total += weight[i]
            pairs += self_weight
            self_sum += self_weight * (scores[i] * scores[i] + 1)
        for column in range(row.size):
            row[column] = 0.0
        row[CENTRE] = x[0] + radius if single else 2 * np.rint(x[a] / 2)
        row[WEIGHT] = total
        row[SELF_PAIRS] = pairs
        row[SELF_SUM] = self_sum
        add_features(x[a:b], row[CENTRE], weight, scores, row[SUMS:], work.scratch)
    return count, terms


@compiled_helper
def _has_pairs(row: NDArray) -> bool:
    # A value alone in its box is left out, not added and then subtracted: a far outlier's term
    # with itself is so large that the subtraction would lose all the others.
    return row[WEIGHT] * row[WEIGHT] > row[SELF_PAIRS]


@compiled_helper
def mean_over_pairs(table: NDArray, terms: int, field: NDArray) -> float:
    """The U-statistic. It writes the field of all the values, in each box's own features."""
    total = weight = self_pairs = 0.0
    for box in range(table.shape[0]):
        shared = _has_pairs(table[box])
        for m in range(terms):
            field[box, m] = table[box, SUMS + m] if shared else 0.0
        total -= table[box, SELF_SUM] if shared else 0.0
        weight += table[box, WEIGHT]
        self_pairs += table[box, SELF_PAIRS]
    for left in range(table.shape[0]):
        for right in range(left + 1, table.shape[0]):
            gap = (table[right, CENTRE] - table[left, CENTRE]) / 2
            if not 1 <= gap <= REACH:
                break
            shift = _TRANSLATIONS[int(gap) - 1]
            for m in range(terms):
                for n in range(terms):
                    field[left, m] += shift[m, n] * table[right, SUMS + n]
                    field[right, n] += shift[m, n] * table[left, SUMS + m]
        for m in range(terms):
            total += table[left, SUMS + m] * field[left, m]
    return total / (weight * weight - self_pairs)


@compiled_inline
def ksd_and_direction(x: NDArray, weights: NDArray, rough: bool, work: SumBuffers) -> float:
    """U of sorted values that have been scored. It writes the gradient over 2 w_i / (the pairs)."""
    count, terms = sum_boxes(x, weights, MAX_RADIUS, rough, work)
    statistic = mean_over_pairs(work.table[:count], terms, work.field)
    for box in range(count):
        a = work.starts[box]
        b = work.starts[box + 1]
        row = work.table[box]
        s = work.scores[0, a:b]
        slope = work.scores[1, a:b]
        weight = weights[a:b]
        box_gradient = work.gradient[a:b]
        witness_gradient(
            x[a:b], row[CENTRE], s, slope, work.field[box, :terms], box_gradient, work.scratch
        )
        for i in range(box_gradient.size if _has_pairs(row) else 0):
            box_gradient[i] -= (weight[i] if weight[i] < 1 else 1.0) * s[i] * slope[i]
    return statistic


def evaluate(x: NDArray, weights: NDArray, mixture: NDArray) -> tuple[float, SumBuffers]:
    """``ksd_and_direction`` for Python, with all that it has written."""
    n_boxes = int(np.count_nonzero(np.diff(np.rint(x / 2)))) + 1
    work = SumBuffers.of(x.size, n_boxes, mixture.shape[1])
    work.field[:] = 0
    work.starts[:] = x.size  # so that what is not used is empty
    return _evaluate(x, weights, mixture, work), work


@compiled
def _evaluate(x: NDArray, weights: NDArray, mixture: NDArray, work: SumBuffers) -> float:
    score(x, mixture, work.scores, work.scratch)
    return ksd_and_direction(x, weights, False, work)


def neighbours_field(sums: NDArray, centres: NDArray) -> NDArray:
    """What the other fixed boxes add to each one's S, in its own features: (…, boxes, terms)."""
    field = np.zeros_like(sums)
    for gap, shift in enumerate(_TRANSLATIONS, start=1):
        right = centres.searchsorted(centres + 2 * gap).clip(max=centres.size - 1)
        left = np.flatnonzero(centres[right] - centres == 2 * gap)
        field[..., left, :] += sums[..., right[left], :] @ shift.T
        field[..., right[left], :] += sums[..., left, :] @ shift
    return field


def merge(tables: list[NDArray]) -> NDArray:
    """The table of several samples together, from their tables of fixed boxes."""
    rows = np.concatenate([np.empty(0), *tables], axis=None).reshape(-1, SUMS + TERMS)
    return merge_by_group(rows, np.zeros(len(rows)))[0]


def merge_by_group(rows: NDArray, owners: NDArray) -> tuple[NDArray, NDArray]:
    """Add up the rows that are of the same group and the same fixed box. Both come back sorted."""
    order = np.lexsort([rows[:, CENTRE], owners])
    rows = rows[order]
    owners = owners[order]
    new = (np.diff(rows[:, CENTRE], prepend=np.nan) != 0) | (np.diff(owners, prepend=0) != 0)
    merged = rows if new.all() else np.add.reduceat(rows, np.flatnonzero(new))
    merged[:, CENTRE] = rows[new, CENTRE]
    return merged, owners[new]
