"""Gradient descent on KSD with early stopping on 2-WD², for many groups at once."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.bounds import limits
from dicali.core.knowledge import Knowledge
from dicali.core.mixture import Mixture
from dicali.core.options import Options
from dicali.core.quantiles import Knots, neighbours
from dicali.core.stein import stein_rows

#: The gradient is clipped at this many times its median magnitude.
CLIP = 5.0
#: Groups descend together up to this many values: enough to amortise Python, and stay in cache.
BATCH_VALUES = 16_384
#: The descent's inputs and iterates are rounded to this many standard deviations. On a sharp
#: score, 200 steps magnify a last-bit difference ten billion times; on a grid it dies at once, so
#: units, batching and the number of processes leave the result alone.
GRID = 2.0**-26


class Problem(NamedTuple):
    """One group's sorted starting values, in their own units."""

    start: NDArray
    knots: Knots
    tie_centres: NDArray
    knowledge: Knowledge


class Descent(NamedTuple):
    """The move to the best iterate and the record of every step, in standardised units."""

    #: To be added to the start, and then clipped to the bounds.
    move: NDArray
    ksd: NDArray
    w2sq: NDArray
    best_step: int
    stop_reason: str


NO_DESCENT = Descent(np.zeros(1), np.empty(0), np.empty(0), 0, "max_steps")


class Rows(NamedTuple):
    """Groups as the rows of arrays. A short row is padded with its last value, of no mass."""

    start: NDArray
    mass: NDArray
    #: The column that each column copies after a move, so that ties and padding stay tied.
    source: NDArray
    low: NDArray
    high: NDArray
    bandwidth: NDArray
    #: The knowledge's quantiles, and the columns between which the row's own lie.
    target: NDArray
    below: NDArray
    above: NDArray
    share: NDArray
    weights: NDArray
    means: NDArray
    stds: NDArray

    @classmethod
    def of(cls, problems: Sequence[Problem], bandwidth: float) -> "Rows":
        width, rows = max(problem.start.size for problem in problems), []
        for start, knots, tie_centres, known in problems:
            column = np.minimum(np.arange(width), start.size - 1)
            x = _snap(known._standardise(start[column]))
            mass = np.append(knots.mass, np.zeros(width - start.size))
            with np.errstate(over="ignore"):
                bounds = _snap(known._standardise(np.array(limits(known.bounds))))[:, None]
            h = bandwidth * _std(x, mass / knots.size) or 1.0
            between = neighbours(knots.level_positions, start.size)
            target = known._standardise(known._quantiles)
            rows.append((x, mass, tie_centres[column], *bounds, h, target, *between))
        mixture = Mixture.stack([problem.knowledge._mixture for problem in problems])
        rounded = (field.astype(np.float32).astype(np.float64) for field in mixture)
        return cls(*map(np.array, zip(*rows, strict=True)), *rounded)


class Batch:
    """The current iterate of some rows, with all that a step can work out in advance."""

    def __init__(self, rows: Rows, x: NDArray) -> None:
        self.rows, self.x = rows, x
        self._mixture = Mixture(rows.weights, rows.means, rows.stds)
        self._shares = rows.mass / rows.mass.sum(axis=1, keepdims=True)
        self._half = rows.mass.sum(axis=1, keepdims=True) / 2
        # Indices into the flattened rows: ``take`` is far quicker than indexing by two axes.
        self._first = first = np.arange(0, x.size, x.shape[1])[:, None]
        self._below, self._above = rows.below + first, rows.above + first
        tied = (rows.source != np.arange(x.shape[1])).any()
        self._source = rows.source + first if tied else None

    def only(self, keep: NDArray) -> "Batch":
        return Batch(Rows(*(field[keep] for field in self.rows)), self.x[keep])

    def w2sq(self) -> NDArray:
        lower, gap = self.x.take(self._below), self.x.take(self._above)
        gap -= lower
        gap *= self.rows.share
        gap += lower
        gap -= self.rows.target
        return np.vecdot(gap, gap) / gap.shape[1]

    def gradient(self) -> tuple[NDArray, NDArray]:
        return stein_rows(self.x, self.rows.mass, self._mixture, self.rows.bandwidth)

    def step(self, gradient: NDArray, step_size: float) -> NDArray:
        """Move down the clipped and rescaled gradient, which is used up. Returns who could move."""
        gradient /= CLIP * self._median(np.abs(gradient))
        gradient.clip(-1, 1, out=gradient)
        rms = np.sqrt(np.vecdot(gradient * gradient, self._shares))
        gain = (step_size / GRID) * _std(self.x, self._shares) / rms
        gradient *= gain[:, None]
        x = self.x - GRID * np.rint(gradient, out=gradient)
        np.minimum(np.maximum(x, self.rows.low, out=x), self.rows.high, out=x)
        if (x[:, 1:] < x[:, :-1]).any():
            x = np.sort(np.where(self.rows.mass > 0, x, np.inf), axis=1)
        self.x = x if self._source is None else x.take(self._source)
        return (gain > 0) & (gain < np.inf)

    def _median(self, values: NDArray) -> NDArray:
        """The weighted median of each row, as a column."""
        # The gradient is smooth along a row, and a stable sort is quick on long runs.
        order = values.argsort(axis=1, kind="stable")
        order += self._first
        running = self.rows.mass.take(order).cumsum(axis=1)
        middle = (running >= self._half).argmax(axis=1, keepdims=True)
        return values.take(order.take(middle + self._first))


def descend(problems: Sequence[Problem], options: Options) -> list[Descent]:
    """Descend each problem on its own course; batching only shares the work."""
    results = {}
    for members in _batches(problems):
        batch = [problems[index] for index in members]
        # A row whose gradient vanishes or overflows is stopped, and keeps its best iterate.
        with np.errstate(all="ignore"):
            results.update(zip(members, _descend_batch(batch, options), strict=True))
    return [results[index] for index in range(len(problems))]


def _batches(problems: Sequence[Problem]) -> Iterator[list[int]]:
    waiting = sorted(range(len(problems)), key=lambda index: -problems[index].start.size)
    done = 0
    while done < len(waiting):
        rows = min(64, max(1, BATCH_VALUES // problems[waiting[done]].start.size))
        yield waiting[done : done + rows]
        done += rows


def _descend_batch(problems: Sequence[Problem], options: Options) -> list[Descent]:
    rows = Rows.of(problems, options.bandwidth)
    batch, active = Batch(rows, rows.start), list(range(len(problems)))
    best, lowest, kept = list(rows.start), [np.inf] * len(active), [0] * len(active)
    record: list[list[tuple[float, float]]] = [[] for _ in active]
    for step in range(options.max_steps + 1):
        ksd, gradient = batch.gradient()
        for row, x, u, w2sq in zip(active, batch.x, ksd.tolist(), batch.w2sq().tolist(), strict=True):
            record[row].append((u, w2sq))
            # A gain at the level of rounding is no gain: it would differ between units.
            if w2sq < lowest[row] * (1 - 1e-10):
                best[row], lowest[row], kept[row] = x, w2sq, step
        if step == options.max_steps:
            break
        moved = batch.step(gradient, options.step_size).tolist()
        going = [m and step - kept[row] < options.patience for row, m in zip(active, moved, strict=True)]
        if not any(going):
            break
        if not all(going):
            batch, active = batch.only(np.array(going)), list(compress(active, going))

    results = []
    for row, problem in enumerate(problems):
        x, start, last = best[row], rows.start[row], len(record[row]) - 1
        # The move, not the rounded iterate, is the result; what reached a bound stays on it.
        move = np.where(x <= rows.low[row], -np.inf, np.where(x >= rows.high[row], np.inf, x - start))
        move[x == start] = 0
        reason = "max_steps" if last == options.max_steps else "no gradient"
        reason = "patience" if last - kept[row] >= options.patience else reason
        ksd, w2sq = np.array(record[row]).T
        results.append(Descent(move[: problem.start.size], ksd, w2sq, kept[row], reason))
    return results


def _std(values: NDArray, shares: NDArray) -> NDArray:
    centred = values - np.vecdot(values, shares)[..., None]
    return np.sqrt(np.vecdot(centred * centred, shares))


def _snap(values: NDArray) -> NDArray:
    return np.rint(values / GRID) * GRID
