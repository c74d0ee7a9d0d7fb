"""Gradient descent on KSD with early stopping on 2-WD², for many groups at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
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


@dataclass
class Batch:
    """Groups as the rows of arrays. A short row is padded with its last value, of no mass."""

    x: NDArray
    mass: NDArray
    #: The column that each column copies after a sort, so that ties and padding stay tied.
    source: NDArray
    low: NDArray
    high: NDArray
    bandwidth: NDArray
    #: The knowledge's quantiles, and the columns between which the row's own lie.
    target: NDArray
    below: NDArray
    above: NDArray
    share: NDArray
    mixture: Mixture

    @classmethod
    def of(cls, problems: Sequence[Problem], bandwidth: float) -> "Batch":
        width = max(problem.start.size for problem in problems)
        rows = []
        for start, knots, tie_centres, knowledge in problems:
            column = np.arange(width).clip(max=start.size - 1)
            mass = np.append(knots.mass, np.zeros(width - start.size))
            low, high = _snap(knowledge._standardise(np.array(limits(knowledge.bounds))))
            target = knowledge._standardise(knowledge._quantiles)
            between = neighbours(knots.level_positions, start.size)
            x = _snap(knowledge._standardise(start[column]))
            rows.append((x, mass, tie_centres[column], [low], [high], target, *between))
        x, mass, source, low, high, *quantiles = (np.array(f) for f in zip(*rows, strict=True))
        mixture = Mixture.stack([problem.knowledge._mixture for problem in problems])
        mixture = Mixture(*(field.astype(np.float32).astype(np.float64) for field in mixture))
        h = bandwidth * _std(x, mass)
        return cls(x, mass, source, low, high, np.where(h > 0, h, 1.0), *quantiles, mixture)  # type: ignore[call-arg]

    def rows(self, keep: NDArray) -> "Batch":
        arrays = [getattr(self, field.name)[keep] for field in fields(self)[:-1]]
        return Batch(*arrays, self.mixture.rows(keep))  # type: ignore[call-arg]

    def w2sq(self) -> NDArray:
        lower, upper = self._pick(self.x, self.below), self._pick(self.x, self.above)
        return np.square(lower + self.share * (upper - lower) - self.target).mean(axis=1)

    def gradient(self) -> tuple[NDArray, NDArray]:
        return stein_rows(self.x, self.mass, self.mixture, self.bandwidth)

    def step(self, gradient: NDArray, step_size: float) -> NDArray:
        """Move down the clipped and rescaled gradient. Returns which rows could move."""
        limit = CLIP * self._median(np.abs(gradient))
        gradient = np.clip(gradient / limit, -1, 1)
        gain = step_size * _std(self.x, self.mass) / np.sqrt(_mean(gradient**2, self.mass))
        moved = np.isfinite(gain) & (gain > 0)
        gradient *= -gain[:, None]
        gradient[~moved] = 0
        x = np.clip(self.x + _snap(gradient), self.low, self.high)
        if (x[:, 1:] < x[:, :-1]).any():
            x = np.sort(np.where(self.mass > 0, x, np.inf), axis=1)
        self.x = self._pick(x, self.source)
        return moved

    def _median(self, values: NDArray) -> NDArray:
        """The weighted median of each row, as a column."""
        # The gradient is smooth along a row, and a stable sort is quick on long runs.
        order = np.argsort(values, axis=1, kind="stable")
        running = self._pick(self.mass, order).cumsum(axis=1)
        middle = (running >= running[:, -1:] / 2).argmax(axis=1, keepdims=True)
        return self._pick(values, self._pick(order, middle))

    @staticmethod
    def _pick(values: NDArray, columns: NDArray) -> NDArray:
        """``np.take_along_axis`` on the rows, in a third of the time."""
        return values.take(columns + np.arange(0, values.size, values.shape[1])[:, None])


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
    batch = Batch.of(problems, options.bandwidth)
    active, first = np.arange(len(problems)), batch
    start, best, lowest = batch.x, batch.x.copy(), np.full(active.size, np.inf)
    best_step, last_step = np.zeros_like(active), np.zeros_like(active)
    record = []
    for step in range(options.max_steps + 1):
        (ksd, gradient), w2sq = batch.gradient(), batch.w2sq()
        record.append(np.empty((2, len(problems))))
        record[-1][:, active], last_step[active] = (ksd, w2sq), step
        # A gain at the level of rounding is no gain: it would differ between units.
        better = w2sq < lowest[active] * (1 - 1e-10)
        gained = active[better]
        best[gained], lowest[gained], best_step[gained] = batch.x[better], w2sq[better], step
        if step == options.max_steps:
            break
        going = batch.step(gradient, options.step_size)
        going &= step - best_step[active] < options.patience
        if not going.any():
            break
        if not going.all():
            batch, active = batch.rows(going), active[going]

    # The move, not the rounded iterate, is the result; what reached a bound stays on it.
    move = np.where(best <= first.low, -np.inf, np.where(best >= first.high, np.inf, best - start))
    move[best == start] = 0
    history = np.array(record).T
    results = []
    for row, (kept, last) in enumerate(zip(best_step.tolist(), last_step.tolist(), strict=True)):
        reason = "max_steps" if last == options.max_steps else "no gradient"
        reason = "patience" if last - kept >= options.patience else reason
        ksd, w2sq = history[row, :, : last + 1]
        results.append(Descent(move[row, : problems[row].start.size], ksd, w2sq, kept, reason))
    return results


def _mean(values: NDArray, mass: NDArray) -> NDArray:
    return np.einsum("rn,rn->r", values, mass) / mass.sum(axis=1)


def _std(values: NDArray, mass: NDArray) -> NDArray:
    return np.sqrt(_mean(np.square(values - _mean(values, mass)[:, None]), mass))


def _snap(values: NDArray) -> NDArray:
    return np.rint(values / GRID) * GRID
