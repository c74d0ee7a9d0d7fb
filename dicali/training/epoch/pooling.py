"""One variable's epoch: held value by value, or past the memory limit as digests."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.inputs.arrays import chunks
from dicali.core.inputs.groups import Index, members_by_code
from dicali.core.map import map_groups
from dicali.core.samples import digest
from dicali.core.samples.dependence import effective_sizes
from dicali.core.samples.pool import Pool
from dicali.core.samples.ranks import Ranks
from dicali.core.samples.sample import Sample
from dicali.support.threads import in_parallel

Function = Callable[[NDArray], NDArray]
#: Values are worked on about this many at a time.
BLOCK = 1 << 20
#: A digest has as many bins as its share of the memory allows, within these.
MIN_BINS, MAX_BINS = 256, 4096
_BYTES_A_BIN = 3 * 6 * 8


class Columns(NamedTuple):
    """Values, and for each its target, group number, weight and place in the data set."""

    preds: NDArray
    target: NDArray | None = None
    codes: NDArray | None = None
    weights: NDArray | None = None
    positions: NDArray | None = None

    def each(self, function: Function) -> "Columns":
        return Columns(*(None if column is None else function(column) for column in self))  # type: ignore[arg-type]

    def take(self, index: Index) -> "Columns":
        return self.each(lambda column: column[index])

    def only(self, name: str) -> "Columns":
        """Without the columns that neither ``counted`` nor a reader of ``name`` needs."""
        unneeded: dict[str, Any] = dict.fromkeys({"target", "positions"} - {name})
        return self._replace(**unneeded)

    def members(self) -> dict[int, Index]:
        """Where each group's predictions are, of those that are not NaN."""
        return members_by_code(self.codes, ~np.isnan(self.preds))

    def counted(self) -> Iterator[tuple[int, "Columns"]]:
        """Each group's values that have a prediction and some weight."""
        valid = ~np.isnan(self.preds)
        if self.weights is not None:
            valid &= self.weights > 0
        for code, index in members_by_code(self.codes, valid).items():
            yield code, self._replace(codes=None).take(index)

    def by_target(self) -> tuple["Columns", "Columns"]:
        """Those that have a target, and those that have none."""
        known = np.zeros(0, bool) if self.target is None else ~np.isnan(self.target)
        if self.target is None or known.all():
            pair = self, self.take(slice(0))
            return pair[::-1] if self.target is None else pair
        return self.take(known), self.take(~known)


@dataclass
class Pools:
    """An epoch's groups over all processes, in one agreed order."""

    preds: Pool
    #: The predictions that have a target, and those targets. Some groups may have none.
    paired: Pool
    target: Pool
    #: How many independent values each group is worth, if that was asked for.
    effective_sizes: list[float] | None


class Held:
    """Every value of an epoch, in blocks."""

    def __init__(self) -> None:
        self.nbytes = 0
        self.shapes: list[tuple[int, ...]] = []
        self._blocks: list[Columns] = []
        self._batches: list[Columns] = []
        self._waiting = 0

    def add(self, batch: Columns) -> None:
        self.shapes.append(batch.preds.shape)
        self._batches.append(batch.each(np.ravel))
        self.nbytes += sum(column.nbytes for column in batch if column is not None)
        # Weights count twice, since each sorted copy of them also needs its running sum.
        self.nbytes += 0 if batch.weights is None else batch.weights.nbytes
        self._waiting += batch.preds.size
        if self._waiting >= BLOCK // 2:
            self.blocks()

    def blocks(self) -> list[Columns]:
        if self._batches:
            columns = zip(*self._batches, strict=True)
            joined = Columns(*map(_join, columns))
            self._blocks += [joined.take(part) for part in chunks(joined.preds.size, BLOCK)]
            self._batches, self._waiting = [], 0
        return self._blocks

    def pools(self, codes: list[int], ranks: Ranks, ordered: bool) -> Pools:
        """The groups of these numbers. All processes must call this."""
        blocks, sizes = self.blocks(), None
        weighted = any(ranks.gather(any(block.weights is not None for block in blocks)))
        unpaired = any(ranks.gather(any(block.by_target()[1].preds.size for block in blocks)))

        def gather(column: str, paired: bool = False) -> list[NDArray]:
            found: dict[int, list[NDArray]] = {code: [np.empty(0, np.float32)] for code in codes}
            for block in blocks:
                kept = block.by_target()[0] if paired else block
                for code, own in kept.only(column).counted():
                    found[code].append(getattr(own, column))
            return [np.concatenate(found.pop(code, [np.empty(0)])) for code in codes]

        def pool(column: str, paired: bool = False) -> Pool:
            values = gather(column, paired)
            if weighted:  # each group's unsorted copies go as soon as it is sorted
                weights = gather("weights", paired)
                return Pool([Sample.of(values.pop(0), weights.pop(0)) for _ in codes], ranks)
            for each in values:  # they are copies already
                each.sort()
            return Pool(list(map(Sample, values)), ranks)

        preds = pool("preds")
        if ordered:
            weights = gather("weights") if weighted else None
            positions = gather("positions") if ranks.size > 1 else None
            sizes = effective_sizes(gather("preds"), preds.moments(), weights, ranks, positions)
        return Pools(preds, pool("preds", True) if unpaired else preds, pool("target", True), sizes)

    def squared_errors(self, functions: Mapping[int, Function]) -> dict[int, float]:
        """Each group's Σ w (function(preds) − target)² in this process."""
        totals = dict.fromkeys(functions, 0.0)
        for block in self.blocks():
            for code, own in block.by_target()[0].counted():
                for part in map(own.take, chunks(own.preds.size)):
                    errors = np.subtract(functions[code](part.preds), part.target, dtype=np.float64)  # type: ignore[arg-type]
                    squares = errors**2 if part.weights is None else errors**2 * part.weights
                    totals[code] += float(squares.sum())
        return totals

    def mapped(self, functions: Mapping[int, Function]) -> NDArray:
        """The mapped predictions, joined along the first axis, or flat if the others differ."""
        blocks = self.blocks()
        kind = np.result_type(np.float32, *(block.preds.dtype for block in blocks))
        result, start = np.empty(sum(block.preds.size for block in blocks), kind), 0
        for block in blocks:
            members = block.members()
            mapped = map_groups(block.preds, members, [functions[code] for code in members])
            result[start : start + mapped.size] = mapped
            start += mapped.size
        inner = {shape[1:] for shape in self.shapes}
        return result.reshape(-1, *inner.pop()) if len(inner) == 1 and result.size else result


class Streamed:
    """Three digests for each group: of predictions with a target and without, and of targets."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._digests: dict[int, list[NDArray]] = defaultdict(lambda: [digest.EMPTY] * 3)
        #: Each group's count of values, and of those whose weight is no whole number.
        self._counts: dict[int, NDArray] = defaultdict(lambda: np.zeros(2))
        self._effective: dict[int, float] = defaultdict(float)

    def absorb(self, held: Held, n_groups: int, ordered: bool) -> None:
        bins = int(np.clip(self._memory // (n_groups * _BYTES_A_BIN), MIN_BINS, MAX_BINS))
        parts = [each for block in held.blocks() for each in block.counted()]
        by_group = defaultdict(list)
        for code, own in parts:
            by_group[code].append(own)
        # Many groups leave few values of each in a block, so join them before they are sorted.
        tasks = [(code, each) for code, own in by_group.items() for each in _in_blocks(own)]

        def summarise(task: tuple[int, Columns]) -> list[NDArray]:
            paired, alone = task[1].by_target()
            targets = np.empty(0) if paired.target is None else paired.target
            return [
                digest.digest(paired.preds, paired.target, paired.weights, bins),
                digest.digest(alone.preds, None, alone.weights, bins),
                digest.digest(targets, None, paired.weights, bins),
            ]

        found = {code: [self._digests[code]] for code in by_group}
        for (code, own), digests in zip(tasks, in_parallel(summarise, tasks), strict=True):
            found[code].append(digests)
            fractions = 0 if own.weights is None else np.count_nonzero(own.weights % 1)
            self._counts[code] += own.preds.size, fractions
            if ordered:
                weights = None if own.weights is None else [own.weights]
                moments = Sample.of(own.preds, own.weights).moments()
                self._effective[code] += effective_sizes([own.preds], [moments], weights)[0]
        for code, each in found.items():
            self._digests[code] = [digest.merge(kind, bins) for kind in zip(*each, strict=True)]

    def pools(self, codes: list[int], ranks: Ranks, ordered: bool) -> Pools:
        """The bins' means, weighted, as the groups of these numbers."""
        counts, fractions = ranks.sum(np.array([self._counts[code] for code in codes])).T

        def pool(*kinds: int) -> Pool:
            tables = [
                digest.merge([self._digests[c][k] for k in kinds], 2 * MAX_BINS) for c in codes
            ]
            samples = [Sample(table[digest.X], table[digest.WEIGHT]) for table in tables]
            return Pool(samples, ranks, np.where(fractions > 0, counts, np.nan))

        sizes = ranks.sum(np.array([self._effective[code] for code in codes])).clip(1).tolist()
        return Pools(pool(0, 1), pool(0), pool(2), sizes if ordered else None)

    def squared_errors(self, functions: Mapping[int, Function]) -> dict[int, float]:
        return {c: digest.squared_error(self._digests[c][0], f) for c, f in functions.items()}


def _join(parts: tuple[Any, ...]) -> Any:
    return parts[0] if len(parts) == 1 or parts[0] is None else np.concatenate(parts)


def _in_blocks(parts: list[Columns]) -> list[Columns]:
    held = Held()
    for part in parts:
        held.add(part)
    return held.blocks()
