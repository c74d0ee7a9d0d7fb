"""The kernelized Stein discrepancy of an array and its gradient, exactly and in linear time."""

import itertools
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy import boxes
from dicali.core.discrepancy.boxes import SumBuffers, mean_over_pairs, sum_boxes
from dicali.core.discrepancy.series import witness_derivatives
from dicali.core.inputs.arrays import chunks
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.mixture import score, score_curvature
from dicali.core.knowledge.stack import KnowledgeStack
from dicali.core.samples.grouped_values import Columns, GroupedValues
from dicali.core.samples.pool import NO_WEIGHTS, Pool
from dicali.support.compiled import compiled
from dicali.support.warning import warn

#: A component of a mixture that is narrower than this, in standard deviations, fits tied values.
SPIKE_WIDTH = 0.1
#: Sorted values are summed this many at a time, so that their scores stay in the processor's cache.
_PIECE = 8192


def has_spikes(knowledge: Knowledge) -> bool:
    return knowledge.standard_mixture.stds.min() < SPIKE_WIDTH and knowledge.has_ties


def warn_of_spikes(knowledge: Iterable[Knowledge]) -> None:
    if any(map(has_spikes, knowledge)):
        warn(
            "The knowledge has tied values, such as dry days or counts, which no density "
            "describes. Its mixture has a spike there that swamps the KSD, so a worse sample can "
            "score better, and training on it can ruin a model. Use the Wasserstein distance or "
            "loss instead."
        )


def box_table(
    values: NDArray, weights: NDArray | None, knowledge: Knowledge, bandwidth: float
) -> NDArray:
    """The additive summary from which the KSD of flat, finite values follows."""
    knowledge.require_density()
    tables = []
    for part in chunks(values.size):  # which are quicker to sort than the whole
        columns = Columns(values[part], weights=None if weights is None else weights[part])
        grouped = GroupedValues.gather([columns], 1).sort()
        tables.append(_tables(grouped, np.ones(1), knowledge.stack, bandwidth)[0])
    return boxes.merge(tables)


def ksd_by_group(pool: Pool, knowledge: KnowledgeStack, bandwidth: float) -> NDArray:
    """Each group's KSD over all processes, or NaN if it lacks a pair of values or a density."""
    local = pool.local
    usable = local.narrowed(local.starts, np.where(knowledge.std > 0, local.stops, local.starts))
    by_group = _tables(usable, pool.units / pool.pair_units, knowledge, bandwidth)
    tables, owners = map(np.concatenate, zip(*pool.processes.gather(by_group), strict=True))
    table, owners = boxes.merge_by_group(tables, owners)
    return _statistics(table, owners.searchsorted(np.arange(len(pool) + 1))) / bandwidth**2


def _tables(
    groups: GroupedValues, gains: NDArray, knowledge: KnowledgeStack, bandwidth: float
) -> tuple[NDArray, NDArray]:
    """The rows of sorted groups' fixed boxes, and each row's group. ``gains`` scale the weights."""
    mixtures = knowledge.mixture / [[1], [bandwidth], [bandwidth]]
    weights = NO_WEIGHTS if groups.weights is None else groups.weights
    parameters = np.stack([knowledge.mean, knowledge.std * bandwidth, gains], axis=1)
    work = SumBuffers.of(_PIECE, _PIECE, mixtures.shape[2])
    rows = np.empty((0, 0))
    needed = 4 * (groups.counts // _PIECE + 1).sum()  # enough, unless there are outliers
    while needed > len(rows):
        rows = np.empty((needed, boxes.SUMS + boxes.TERMS + 1))
        needed = _sum_groups(
            values=groups.values,
            weights=weights,
            starts=groups.starts,
            stops=groups.stops,
            parameters=parameters,
            mixtures=mixtures,
            work=work,
            scratch=np.empty((2, _PIECE)),
            rows=rows,
        )
    return rows[:needed, :-1], rows[:needed, -1]


@compiled
def _sum_groups(
    values: NDArray,
    weights: NDArray,
    starts: NDArray,
    stops: NDArray,
    parameters: NDArray,
    mixtures: NDArray,
    work: SumBuffers,
    scratch: NDArray,
    rows: NDArray,
) -> int:
    """Write the boxes of each piece of each group, with the group's number last, and count them."""
    filled = 0
    for group in range(starts.size):
        mean = parameters[group, 0]
        unit = parameters[group, 1]
        gain = parameters[group, 2]
        for start in range(starts[group], stops[group], _PIECE):
            piece = values[start : min(start + _PIECE, stops[group])]
            given = weights[start:]
            x = scratch[0, : piece.size]
            weight = scratch[1, : piece.size]
            for i in range(piece.size):
                x[i] = (piece[i] - mean) / unit
                weight[i] = given[i] * gain if weights.size else 1.0
            score(x, mixtures[group], work.scores, work.scratch)
            for box in range(sum_boxes(x, weight, 0.0, False, work)[0]):
                if filled < len(rows):
                    for column in range(rows.shape[1] - 1):
                        rows[filled, column] = work.table[box, column]
                    rows[filled, -1] = group
                filled += 1
    return filled


def _statistics(table: NDArray, starts: NDArray) -> NDArray:
    """The U-statistic of the rows from each start to the next, or NaN if they hold no pair."""
    statistics = np.empty(starts.size - 1)
    _mean_by_group(
        np.ascontiguousarray(table), starts, np.empty((len(table), boxes.TERMS)), statistics
    )
    return np.where(np.isfinite(statistics), statistics, np.nan)


@compiled
def _mean_by_group(table: NDArray, starts: NDArray, field: NDArray, statistics: NDArray) -> None:
    for group in range(statistics.size):
        group_rows = table[starts[group] : starts[group + 1]]
        statistics[group] = mean_over_pairs(group_rows, field.shape[1], field)


def statistic(table: NDArray, bandwidth: float) -> float:
    """The KSD from a table, or NaN if there is no pair of values."""
    return _statistics(table, np.array([0, len(table)])).item() / bandwidth**2


def ksd_and_gradient(
    z: NDArray, weights: NDArray | None, knowledge: Knowledge, bandwidth: float
) -> tuple[float, NDArray]:
    """U and ∂U/∂z, for flat values that the knowledge has standardised."""
    order = np.argsort(z)
    weights = np.ones(z.size) if weights is None else weights[order]
    mixture = knowledge.standard_mixture.in_units(bandwidth)
    value, work = boxes.evaluate(z[order] / bandwidth, weights, mixture)
    pairs = weights.sum() ** 2 - (weights * np.minimum(weights, 1)).sum()
    gradient = np.empty(z.size)
    gradient[order] = work.gradient * weights * (2 / (pairs * bandwidth**3))
    return value / bandwidth**2, gradient


def ksd_laplacian(z: NDArray, knowledge: Knowledge, bandwidth: float) -> float:
    """Σ ∂²U/∂z_i², for flat values that the knowledge has standardised.

    A value's sum of the Stein kernel over all values is s g + g′, with g the witness function.
    This differentiates that twice, and takes out the value's pair with itself.
    """
    x = np.sort(z) / bandwidth
    mixture = knowledge.standard_mixture.in_units(bandwidth)
    _, work = boxes.evaluate(x, np.ones(x.size), mixture)
    total = 0.0
    for box, (start, stop) in enumerate(itertools.pairwise(work.starts)):
        if start == stop:
            break
        group_values = x[start:stop]
        s, slope = work.scores[:, start:stop]
        field = work.field[box]
        curvature = score_curvature(group_values, mixture)
        g, dg, ddg, dddg = witness_derivatives(
            group_values - work.table[box, boxes.CENTRE], field, 4
        )
        total += (curvature * g + 2 * slope * dg + s * ddg + dddg).sum()
        if group_values.size > 1:  # a value alone in its box is not in its own field
            total -= (s * curvature + 2 * slope - s * s - 3).sum()
    return 2 * total / (x.size * (x.size - 1) * bandwidth**4)
