"""Gradient descent on KSD with early stopping on 2-WD², for many groups at once."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy.stein import middle, pair_sums
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import limits
from dicali.core.knowledge.mixture import Mixture
from dicali.core.options import Options
from dicali.core.samples.quantiles import LEVELS, Knots, neighbours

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
    """Groups as the rows of arrays, each in bandwidths from its own middle.

    A short row is padded with its last value, of no mass.
    """

    #: The bandwidth in standardised units, as a column.
    h: NDArray
    start: NDArray
    low: NDArray
    high: NDArray
    #: The knowledge's quantiles, and the columns between which the row's own lie.
    target: NDArray
    below: NDArray
    above: NDArray
    share: NDArray
    mass: NDArray
    #: The column that each column copies after a move, so that ties and padding stay tied.
    source: NDArray
    weights: NDArray
    means: NDArray
    stds: NDArray

    @classmethod
    def of(cls, problems: Sequence[Problem], bandwidth: float) -> "Rows":
        width, rows, mixtures = max(problem.start.size for problem in problems), [], []
        for start, knots, tie_centres, known in problems:
            x = _snap(known._standardise(start))
            h = bandwidth * _std(x, knots.mass / knots.size) or 1.0
            centre, column = middle(x, h), np.minimum(np.arange(width), x.size - 1)
            with np.errstate(over="ignore"):
                bounds = _snap(known._standardise(np.array(limits(known.bounds))))[:, None]
                places = x[column], *bounds, known._standardise(known._quantiles)
                scaled = [(place - centre) / h for place in places]
            mass = np.append(knots.mass, np.zeros(width - x.size))
            between = neighbours(knots.level_positions, x.size)
            rows.append(([h], *scaled, *between, mass, tie_centres[column]))
            rounded = Mixture(*np.array(known._mixture, dtype=np.float32).astype(np.float64))
            mixtures.append(rounded.in_units(centre, h))
        return cls._make([*map(np.array, zip(*rows, strict=True)), *Mixture.stack(mixtures)])


class Batch:
    """The current iterate of some rows, with all that a step can work out in advance."""

    def __init__(self, rows: Rows, z: NDArray) -> None:
        self.rows, self.z = rows, z
        self._mixture = Mixture(rows.weights, rows.means, rows.stds)
        count = rows.mass.sum(axis=1, keepdims=True)
        self._shares, self._half, self._grid = rows.mass / count, count / 2, GRID / rows.h
        # One Gaussian gives a smooth gradient, whose long runs a stable sort merges quickly.
        self._sort: Any = "stable" if rows.weights.shape[1] == 1 else "quicksort"
        self._bounded = np.isfinite([rows.low, rows.high]).any()
        # Indices into the flattened rows: ``take`` is far quicker than indexing by two axes.
        self._first = first = np.arange(0, z.size, z.shape[1])[:, None]
        self._below, self._above = rows.below + first, rows.above + first
        tied = (rows.source != np.arange(z.shape[1])).any()
        self._source = rows.source + first if tied else None

    def only(self, keep: NDArray) -> "Batch":
        return Batch(Rows(*(field[keep] for field in self.rows)), self.z[keep])

    def misfit(self) -> NDArray:
        """The sum of the squared gaps between the rows' quantiles and the knowledge's."""
        lower, gap = self.z.take(self._below), self.z.take(self._above)
        gap -= lower
        gap *= self.rows.share
        gap += lower
        gap -= self.rows.target
        return np.vecdot(gap, gap)

    def pair_sums(self) -> tuple[NDArray, NDArray]:
        return pair_sums(self.z, self.rows.mass, self._mixture)

    def step(self, gradient: NDArray, step_size: float) -> list[bool]:
        """Move down the clipped and rescaled gradient, which is used up. Says which rows could."""
        gradient /= self._median(np.abs(gradient))
        np.minimum(np.maximum(gradient, -CLIP, out=gradient), CLIP, out=gradient)
        gain = _std(self.z, self._shares) / np.sqrt(np.vecdot(gradient * gradient, self._shares))
        gradient *= (gain * step_size)[:, None] / self._grid
        z = self.z - self._grid * np.rint(gradient, out=gradient)
        if self._bounded:
            np.minimum(np.maximum(z, self.rows.low, out=z), self.rows.high, out=z)
        if np.count_nonzero(z[:, 1:] < z[:, :-1]):
            z = np.sort(np.where(self.rows.mass > 0, z, np.inf), axis=1)
        self.z = z if self._source is None else z.take(self._source)
        return [0 < each < np.inf for each in gain.tolist()]

    def _median(self, values: NDArray) -> NDArray:
        """The weighted median of each row, as a column."""
        order = values.argsort(axis=1, kind=self._sort)
        order += self._first
        running = np.add.accumulate(self.rows.mass.take(order), axis=1)
        halfway = (running >= self._half).argmax(axis=1) + self._first[:, 0]
        return values.take(order.take(halfway))[:, None]


def descend(problems: Sequence[Problem], options: Options) -> list[Descent]:
    """Descend each problem on its own course; batching only shares the work."""
    results: dict[int, Descent] = {}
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
        totals, gradient = batch.pair_sums()
        measured = zip(active, totals.tolist(), batch.misfit().tolist(), strict=True)
        for index, (row, total, misfit) in enumerate(measured):
            record[row].append((total, misfit))
            # A gain at the level of rounding is no gain: it would differ between units.
            if misfit < lowest[row] * (1 - 1e-10):
                best[row], lowest[row], kept[row] = batch.z[index], misfit, step
        if step == options.max_steps:
            break
        moved = zip(active, batch.step(gradient, options.step_size), strict=True)
        going = [could and step - kept[row] < options.patience for row, could in moved]
        if not any(going):
            break
        if not all(going):
            batch, active = batch.only(np.array(going)), list(compress(active, going))

    results = []
    for row, (values, knots, *_) in enumerate(problems):
        z, start, h, last = best[row], rows.start[row], rows.h[row, 0], len(record[row]) - 1
        # The move, not the rounded iterate, is the result; what reached a bound stays on it.
        move = np.where(
            z <= rows.low[row], -np.inf, np.where(z >= rows.high[row], np.inf, z - start)
        )
        move[z == start] = 0
        reason = "max_steps" if last == options.max_steps else "no gradient"
        reason = "patience" if last - kept[row] >= options.patience else reason
        totals, misfits = np.array(record[row]).T
        ksd, w2sq = totals / (knots.size * (knots.size - 1) * h**2), misfits * h**2 / LEVELS.size
        results.append(Descent(h * move[: values.size], ksd, w2sq, kept[row], reason))
    return results


def _std(values: NDArray, shares: NDArray) -> NDArray:
    centred = values - np.vecdot(values, shares)[..., None]
    return np.sqrt(np.vecdot(centred * centred, shares))


def _snap(values: NDArray) -> NDArray:
    return np.rint(values / GRID) * GRID
