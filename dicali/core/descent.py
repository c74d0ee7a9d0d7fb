"""The loop of Algorithm 1: gradient descent on KSD, stopped early by 2-WD²."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy.boxes import ksd_and_direction
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import limits
from dicali.core.options import Options
from dicali.core.samples.knots import Knots
from dicali.support.compiled import compiled

#: The gradient is clipped at this many times its median magnitude.
CLIP = 5.0
#: The descent's inputs and iterates are rounded to this many standard deviations. On a sharp
#: score, 200 steps magnify a last-bit difference ten billion times; on a grid it dies at once, so
#: units and the number of processes leave the result alone.
GRID = 2.0**-26


class Descent(NamedTuple):
    """The record of every step, in standardised units, and which step was kept."""

    ksd: NDArray
    w2sq: NDArray
    best_step: int
    stop_reason: str


NO_DESCENT = Descent(np.empty(0), np.empty(0), 0, "max_steps")


@compiled
def _algorithm_1(
    x: NDArray,
    mass: NDArray,
    mixture: NDArray,
    levels: tuple[NDArray, NDArray],
    quantiles: NDArray,
    range_and_grid: tuple[float, float, float],
    step_size: float,
    patience: int,
    max_steps: int,
) -> tuple[NDArray, int, list[float]]:
    """The best iterate, its step, and the KSD and 2-WD² of each step. ``x`` is used up."""
    best, least, best_step = np.empty(x.size), np.inf, 0
    record = []
    for step in range(max_steps + 1):
        ksd, gradient = ksd_and_direction(x, mass, mixture)
        w2sq = _squared_wasserstein(x, levels, quantiles)
        record.append(ksd)
        record.append(w2sq)
        # A gain at the level of rounding is no gain: it would differ between units.
        if w2sq < least * (1 - 1e-10) or step == 0:
            least, best_step = w2sq, step
            for i in range(x.size):
                best[i] = x[i]
        if step - best_step >= patience or not _step(x, gradient, mass, step_size, range_and_grid):
            break
    return best, best_step, record


def descend(
    start: NDArray, knots: Knots, knowledge: Knowledge, options: Options
) -> tuple[NDArray, Descent]:
    """Move ``start``, the values at a group's knots, toward the knowledge."""
    low, high = limits(knowledge.bounds)
    with np.errstate(all="ignore"):  # values that overflow have no gradient, and stay
        z = np.rint(knowledge.standardise(np.concatenate([(low, high), start])) / GRID) * GRID
        mass, mixture = _rounded(knots.mass), _rounded(knowledge.standard_mixture)
        h = options.bandwidth * _std(z[2:], mass)
        h = h if 0 < h < math.inf else 1.0
        z /= h  # the loop works in bandwidths
        mixture[1:] /= h
        best, best_step, record = _algorithm_1(
            z[2:].copy(),
            mass,
            mixture,
            knots.place_levels(),
            knowledge.standardise(knowledge.level_quantiles) / h,
            (z[0], z[1], GRID / h),
            options.step_size,
            min(options.patience, 2**62),
            min(options.max_steps, 2**62),
        )
        # The move, not the rounded iterate, is the result; what reached a bound stays on it.
        moved = start + (best - z[2:]) * (h * knowledge.std) if best_step else start
        if best_step and (best[0] <= z[0] or best[-1] >= z[1]):
            moved[best <= z[0]], moved[best >= z[1]] = low, high
        ksd, w2sq = np.array(record).reshape(-1, 2).T
        last = ksd.size - 1
        reason = "max_steps" if last == options.max_steps else "no gradient"
        reason = "patience" if last - best_step >= options.patience else reason
        return moved, Descent(ksd / h / h, w2sq * h * h, best_step, reason)


def _rounded(values: Any) -> NDArray:
    return np.array(values, np.float32).astype(np.float64)


@compiled
def _step(
    x: NDArray,
    gradient: NDArray,
    mass: NDArray,
    step_size: float,
    range_and_grid: tuple[float, float, float],
) -> bool:
    """Move down the gradient, clipped and scaled to the values' spread. Says whether it could."""
    low, high, grid = range_and_grid
    median, square, total = _median_size(gradient, mass), 0.0, 0.0
    for i in range(x.size):
        scaled = gradient[i] / median
        gradient[i] = CLIP if scaled > CLIP else -CLIP if scaled < -CLIP else scaled
        square += mass[i] * gradient[i] * gradient[i]
        total += mass[i]
    gain = step_size * _std(x, mass) / math.sqrt(square / total)
    if not 0 < gain < np.inf:
        return False
    for i in range(x.size):
        x[i] = min(max(x[i] - grid * np.rint(gradient[i] * (gain / grid)), low), high)
    _restore_order(x)
    return True


@compiled
def _squared_wasserstein(x: NDArray, levels: tuple[NDArray, NDArray], quantiles: NDArray) -> float:
    """``levels`` gives the knot below each level, and the share of the one above."""
    (below, share), above, total = levels, x[1:], 0.0
    for i in range(quantiles.size):
        gap = x[below[i]] + share[i] * (above[below[i]] - x[below[i]]) - quantiles[i]
        total += gap * gap
    return total / quantiles.size


@compiled
def _std(x: NDArray, mass: NDArray) -> float:
    total = first = second = 0.0
    for i in range(x.size):
        total += mass[i]
        first += mass[i] * x[i]
    for i in range(x.size):
        second += mass[i] * (x[i] - first / total) * (x[i] - first / total)
    return math.sqrt(second / total)


@compiled
def _median_size(values: NDArray, mass: NDArray) -> float:
    """The weighted median of |values|, by bisection on their bits, which sort as they do."""
    sizes, total = np.empty(values.size), 0.0
    for i in range(values.size):
        sizes[i] = abs(values[i])
        total += mass[i]
    bits = sizes.view(np.int64)
    low, high, pivot = 0, 2**63 - 1, bits[bits.size // 3]
    while low < high:
        weight, under, over = 0.0, low, high
        for i in range(bits.size):
            weight += mass[i] if bits[i] <= pivot else 0.0
            under = max(under, bits[i] if bits[i] <= pivot else low)
            over = min(over, high if bits[i] <= pivot else bits[i])
        low, high = (low, under) if weight >= total / 2 else (over, high)
        pivot = low + (high - low) // 2
    bits[0] = low
    return sizes[0]


@compiled
def _restore_order(x: NDArray) -> None:
    """An insertion sort, since a step takes few values past their neighbours."""
    for i in range(1, x.size):
        value, place = x[i], i
        while place > 0 and x[place - 1] > value:
            x[place] = x[place - 1]
            place -= 1
        x[place] = value
