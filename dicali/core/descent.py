"""The loop of Algorithm 1: gradient descent on KSD, stopped early by 2-WD²."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy.boxes import SumBuffers, ksd_and_direction
from dicali.core.knowledge.bounds import finite_limits
from dicali.core.knowledge.score_table import empty_table, score_by_table
from dicali.core.knowledge.stack import KnowledgeStack
from dicali.core.options import Options
from dicali.core.prepared import FEWER_KNOTS, KNOTS, is_smooth
from dicali.core.samples.knots import Knots
from dicali.support.compiled import compiled, compiled_helper

#: The gradient is clipped at this many times its median magnitude.
CLIP = 5.0
#: The descent's inputs and iterates are rounded to this many standard deviations. On a sharp
#: score, 200 steps magnify a last-bit difference ten billion times; on a grid it dies at once, so
#: units and the number of processes leave the result alone.
GRID = 2.0**-26

#: Compiled code counts in 64 bits, so any larger limit is as good as this one.
_MOST_STEPS = 2**62
#: The columns of the loop's outcome.
_STEPS = 0
_BEST_STEP = 1


class Descents(NamedTuple):
    """For each group, how many steps were scored, which was kept, and why there were no more."""

    #: The KSD and the 2-WD² of every step, one group after another.
    record: NDArray
    steps: NDArray
    best_step: NDArray
    stop_reason: NDArray


class _Problem(NamedTuple):
    """What the loop needs, with a row for each group. All lengths are in bandwidths."""

    start: NDArray
    mass: NDArray
    n_knots: NDArray
    mixture: NDArray
    #: See ``_distance_terms``.
    distance_terms: NDArray
    #: The least and the greatest value allowed, and the grid.
    range_and_grid: NDArray
    #: Whether the gradient need only be good to a few digits.
    rough: NDArray


@compiled
def _algorithm_1(
    problem: _Problem,
    step_size: float,
    patience: int,
    max_steps: int,
    work: SumBuffers,
    table: NDArray,
    iterate: NDArray,
    best: NDArray,
    record: NDArray,
    outcome: NDArray,
) -> None:
    """Write each group's best iterate, its record as far as there is room, and its outcome."""
    for group in range(problem.n_knots.size):
        count = problem.n_knots[group]
        rough = problem.rough[group]
        mixture = problem.mixture[group]
        x = iterate[:count]
        start = problem.start[group]
        mass = problem.mass[group]
        for i in range(count):
            x[i] = start[i]
        least = np.inf
        best_step = 0
        middle = count // 3
        table[0, 0] = np.nan  # the last group's scores no longer hold
        for step in range(max_steps + 1):
            score_by_table(x, mixture, rough, table, work.scores, work.scratch)
            ksd = ksd_and_direction(x, mass, rough, work)
            w2sq = _squared_wasserstein(x, start, problem.distance_terms[group])
            if step < record.shape[1]:
                record[group, step, 0] = ksd
                record[group, step, 1] = w2sq
            # A gain at the level of rounding is no gain: it would differ between units.
            if w2sq < least * (1 - 1e-10) or step == 0:
                least = w2sq
                best_step = step
                for i in range(count):
                    best[group, i] = x[i]
            outcome[group, _STEPS] = step + 1
            outcome[group, _BEST_STEP] = best_step
            if step - best_step >= patience or step == max_steps:
                break
            middle = _median_size(work.gradient[:count], mass, middle, work.scores[0])
            if not _step(x, work.gradient, middle, mass, step_size, problem.range_and_grid[group]):
                break


def _solve(
    problem: _Problem, options: Options, room: int = 256
) -> tuple[NDArray, NDArray, NDArray]:
    """The best iterates, the record, and each group's number of steps and its best one."""
    n_groups, width = problem.start.shape
    best = problem.start.copy()
    record = np.empty((n_groups, room, 2))
    outcome = np.empty((n_groups, 2), np.int64)
    _algorithm_1(
        problem=problem,
        step_size=options.step_size,
        patience=min(options.patience, _MOST_STEPS),
        max_steps=min(options.max_steps, _MOST_STEPS),
        work=SumBuffers.of(width, width, problem.mixture.shape[2]),
        table=empty_table(),
        iterate=np.empty(width),
        best=best,
        record=record,
        outcome=outcome,
    )
    if (longest := int(outcome[:, _STEPS].max())) > room:
        return _solve(problem, options, longest)
    return best, record[np.arange(room) < outcome[:, [_STEPS]]], outcome


@np.errstate(all="ignore")  # values that overflow have no gradient, and stay
def descend(
    start: NDArray, knots: Knots, knowledge: KnowledgeStack, options: Options, where: NDArray
) -> tuple[NDArray, Descents]:
    """Move some rows of ``start``, the values at each group's knots, toward the knowledge."""
    steps = np.zeros(where.size, np.int64)
    best_step = np.zeros(where.size, np.int64)
    if not where.any():
        return start, Descents(np.empty((0, 2)), steps, best_step, np.full(where.size, "max_steps"))
    moved = start.copy()
    if not where.all():
        start = start[where]
        knots = knots.take(where)
        knowledge = knowledge.take(where)
    mean = knowledge.mean[:, None]
    std = knowledge.std[:, None]
    limits = finite_limits(knowledge.bounds)

    z = np.rint((start - mean) / std / GRID) * GRID
    ends = np.rint((limits - mean) / std / GRID) * GRID
    mass = _rounded(knots.mass)
    mixture = _rounded(knowledge.mixture)
    h = options.bandwidth * _stds(z, mass)
    h[~((h > 0) & (h < np.inf))] = 1.0
    z = z / h
    ends = ends / h  # the loop works in bandwidths
    mixture[:, 1:] /= h[:, None]
    quantiles = (knowledge.level_quantiles - mean) / (std * h)
    terms = np.zeros((len(z), 4, z.shape[1] + 1))
    _distance_terms(z, knots.level_positions(), quantiles, terms)
    # Few knots stand for many values only to a few thousandths, so a finer gradient is wasted.
    rough = (knots.n_knots <= FEWER_KNOTS) & (knots.size > KNOTS) & is_smooth(knowledge)
    problem = _Problem(
        start=z,
        mass=mass,
        n_knots=knots.n_knots,
        mixture=mixture,
        distance_terms=terms,
        range_and_grid=np.hstack([ends, GRID / h]),
        rough=rough,
    )
    best, record, outcome = _solve(problem, options)
    steps[where] = outcome[:, _STEPS]
    best_step[where] = outcome[:, _BEST_STEP]

    # The move, not the rounded iterate, is the result; what reached a bound stays on it.
    result = start + (best - z) * (h * std)
    result = np.select([best <= ends[:, :1], best >= ends[:, 1:]], np.hsplit(limits, 2), result)
    last = np.take_along_axis(result, knots.n_knots[:, None] - 1, 1)
    result = np.where(np.arange(z.shape[1]) < knots.n_knots[:, None], result, last)
    moved[where] = np.where(outcome[:, [_BEST_STEP]] > 0, result, start)

    # From bandwidths back to the KSD's and the 2-WD²'s own units.
    record *= np.repeat(np.hstack([1 / h / h, h * h * std * std]), outcome[:, _STEPS], axis=0)
    stops = [steps - 1 - best_step >= options.patience, steps - 1 == options.max_steps]
    reason = np.select(stops, ["patience", "max_steps"], "no gradient")
    return moved, Descents(record, steps, best_step, reason)


def _stds(z: NDArray, mass: NDArray) -> NDArray:
    shares = mass / mass.sum(axis=1, keepdims=True)
    anomalies = z - np.einsum("gk,gk->g", shares, z)[:, None]
    return np.sqrt(np.einsum("gk,gk,gk->g", shares, anomalies, anomalies))[:, None]


def _rounded(values: NDArray) -> NDArray:
    return values.astype(np.float32).astype(np.float64)


@compiled_helper
def _step(
    x: NDArray,
    gradient: NDArray,
    middle: int,
    mass: NDArray,
    step_size: float,
    range_and_grid: NDArray,
) -> bool:
    """Move down the gradient, clipped and scaled to the values' spread. Says whether it could."""
    low = range_and_grid[0]
    high = range_and_grid[1]
    grid = range_and_grid[2]
    square = 0.0
    total = 0.0
    inverse = 1 / abs(gradient[middle])
    for i in range(x.size):
        scaled = gradient[i] * inverse
        gradient[i] = CLIP if scaled > CLIP else -CLIP if scaled < -CLIP else scaled
        square += mass[i] * gradient[i] * gradient[i]
        total += mass[i]
    gain = step_size * _std(x, mass) / math.sqrt(square / total)
    if not 0 < gain < np.inf:
        return False
    for i in range(x.size):
        x[i] = min(max(x[i] - grid * np.rint(gradient[i] * (gain / grid)), low), high)
    for i in range(1, x.size):  # an insertion sort, since few values pass their neighbours
        if x[i - 1] > x[i]:
            value = x[i]
            place = i
            while place > 0 and x[place - 1] > value:
                x[place] = x[place - 1]
                place -= 1
            x[place] = value
    return True


@compiled
def _distance_terms(start: NDArray, positions: NDArray, quantiles: NDArray, terms: NDArray) -> None:
    """2-WD² on the 999 levels, as a quadratic in each knot's move d from ``start``.

    A level's gap to its quantile depends on the two knots around it. So the mean of the squared
    gaps is Σ a + b d + c d² + e d d′, where d′ is the next knot's move. This writes a, b, c and e,
    and each step then costs one term for each knot, and not one for each level.
    """
    for group in range(start.shape[0]):
        x = start[group]
        group_terms = terms[group]
        weight = 1 / quantiles.shape[1]
        for level in range(quantiles.shape[1]):
            knot = np.uint64(positions[group, level])
            share = positions[group, level] - knot
            after = knot + np.uint64(1)
            gap = (
                x[knot] + (share * (x[after] - x[knot]) if share else 0.0) - quantiles[group, level]
            )
            group_terms[0, knot] += weight * gap * gap
            group_terms[1, knot] += weight * 2 * gap * (1 - share)
            group_terms[1, after] += weight * 2 * gap * share
            group_terms[2, knot] += weight * (1 - share) * (1 - share)
            group_terms[2, after] += weight * share * share
            group_terms[3, knot] += weight * 2 * share * (1 - share)


@compiled_helper
def _squared_wasserstein(x: NDArray, start: NDArray, terms: NDArray) -> float:
    total = 0.0
    next_x = x[1:]
    next_start = start[1:]
    for i in range(x.size):
        move = x[i] - start[i]
        total += terms[0, i] + move * (terms[1, i] + terms[2, i] * move)
    for i in range(next_x.size):
        total += terms[3, i] * (x[i] - start[i]) * (next_x[i] - next_start[i])
    return abs(total)


@compiled_helper
def _std(x: NDArray, mass: NDArray) -> float:
    total = first = second = 0.0
    for i in range(x.size):
        total += mass[i]
        first += mass[i] * x[i]
    for i in range(x.size):
        second += mass[i] * (x[i] - first / total) * (x[i] - first / total)
    return math.sqrt(second / total)


@compiled_helper
def _median_size(values: NDArray, mass: NDArray, guess: int, sizes: NDArray) -> int:
    """Which of |values| is their weighted median.

    It bisects their bits, which sort as they do, starting from the value that was the median at
    the last step. On 192 values that takes a sixth of the time of a sort.
    """
    total = 0.0
    for i in range(values.size):
        sizes[i] = abs(values[i])
        total += mass[i]
    bits = sizes[: values.size].view(np.int64)
    low = 0
    high = 2**63 - 1
    pivot = bits[guess]
    reach = 2**46
    while low < high:
        weight = 0.0
        under = low
        over = high
        for i in range(bits.size):
            weight += mass[i] if bits[i] <= pivot else 0.0
            under = max(under, bits[i] if bits[i] <= pivot else low)
            over = min(over, high if bits[i] <= pivot else bits[i])
        if weight >= total / 2:
            high = under
        else:
            low = over
        half = (high - low) // 2
        reach = min(4 * reach, 2**60)
        pivot = high - 1 - min(half, reach) if weight >= total / 2 else low + min(half, reach)
        pivot = max(pivot, low)
    for i in range(bits.size):
        guess = i if bits[i] == low else guess
    return guess
