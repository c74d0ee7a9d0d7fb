"""Join an epoch's batches into one array, less the repeats that a distributed sampler adds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch.utils.data import DistributedSampler

from dicali.core.samples.alignment import broadcast, fit_shape
from dicali.core.samples.ranks import Ranks
from dicali.training.outputs import StepOutput


@dataclass
class Epoch(StepOutput):
    """This process's share of an epoch."""

    #: Each value's place in the order that a single process would have seen.
    positions: NDArray | None = None


def join(steps: Sequence[StepOutput], loader: Any, ranks: Ranks, *, positions: bool) -> Epoch:
    """Join along the first axis, or flat where the other axes differ between batches."""
    for name in ("target", "groups"):
        if len({getattr(step, name) is None for step in steps}) > 1:
            raise ValueError(f"Only some steps returned {name!r}. Return it from all, or none.")
    columns: list[list[Any]] = [
        [step.preds for step in steps],
        [step.target for step in steps],
        _labels(steps),
    ]
    sampler = _distributed_sampler(loader) if ranks.size > 1 else None
    samples = _samples_per_step(steps, loader, sampler)
    if positions and ranks.size > 1:
        columns.append(_positions(steps, samples, sampler, ranks))
    if sampler is not None and (sum(samples) - 1) * ranks.size + ranks.rank >= len(sampler.dataset):
        rows = _rows_before_padding(steps[-1], samples[-1])
        columns = [[*c[:-1], c[-1][:rows]] if c[-1] is not None else c for c in columns]

    stackable = len({step.preds.shape[1:] for step in steps}) == 1
    joined = [
        np.concatenate(column, axis=0 if stackable else None)
        if column and column[0] is not None
        else None
        for column in columns
    ]
    if not steps:
        return Epoch(np.empty(0, dtype=np.float32), None, None, np.empty(0))
    return Epoch(*joined)  # type: ignore[arg-type]


def _labels(steps: Sequence[StepOutput]) -> list[Any]:
    """Each step's groups in the shape of its predictions.

    Labels either broadcast, or go with the leading axes, as one for each sample does. The whole
    epoch decides which, since a single batch can fit both by accident of its size.
    """
    pairs = [(step.groups, step.preds.shape) for step in steps if step.groups is not None]
    if not pairs:
        return [None] * len(steps)
    readings = [found for leading in (False, True) if (found := _broadcast(pairs, leading))]
    labels, shape = next(((g, s) for g, s in pairs if fit_shape(g.shape, s) is None), pairs[0])
    if not readings:
        broadcast(labels, shape, "groups")
    if len({g.shape[:1] for g, _ in pairs}) > 1:  # their length follows the batch's
        return readings[-1]
    if any(
        a.strides != b.strides and (a != b).any()
        for a, b in zip(readings[0], readings[-1], strict=True)
    ):
        raise ValueError(
            f"groups of shape {labels.shape} could label the first or the last axes of preds of "
            f"shape {shape}. Give groups as many axes as preds, as in groups[:, None]."
        )
    return readings[0]


def _broadcast(pairs: list[tuple[NDArray, tuple[int, ...]]], leading: bool) -> list[NDArray]:
    """Every step's labels in its shape, or an empty list if some step's do not fit."""
    found = []
    for labels, shape in pairs:
        own = fit_shape(labels.shape + (1,) * (len(shape) - labels.ndim) * leading, shape)
        if own is None:
            return []
        found.append(np.broadcast_to(labels.reshape(own), shape))
    return found


def _distributed_sampler(loader: Any) -> Any:
    batched = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    candidates = batched, getattr(loader, "sampler", None)
    return next((s for s in candidates if isinstance(s, DistributedSampler)), None)


def _samples_per_step(steps: Sequence[StepOutput], loader: Any, sampler: Any) -> list[int]:
    """From the loader where it says, since a step may return any number of rows."""
    batches = getattr(loader, "batch_sampler", None)
    size = 1 if batches is None else getattr(batches, "batch_size", None)
    if sampler is None or size is None:
        return [len(step.preds) for step in steps]
    return [min(size, len(sampler) - index * size) for index in range(len(steps))]


def _rows_before_padding(last: StepOutput, samples: int) -> int:
    """A distributed sampler repeats at most one sample on each rank, and puts it last."""
    if len(last.preds) % samples:
        raise ValueError(
            f"The last batch has {samples} samples, one a repeat added for distributed "
            f"evaluation, but preds has {len(last.preds)} rows, so the repeat cannot be found. "
            "Keep the batch as the first axis of preds, and mask with NaN."
        )
    return len(last.preds) // samples * (samples - 1)


def _positions(
    steps: Sequence[StepOutput], samples: list[int], sampler: Any, ranks: Ranks
) -> list[NDArray]:
    """A distributed sampler deals samples in turn; other shards are taken to follow each other."""
    positions, seen = [], 0
    for step, count in zip(steps, samples, strict=True):
        sample, within = np.divmod(np.arange(step.preds.size) * count, max(step.preds.size, 1))
        sample += seen
        place = sample + (ranks.rank << 36) if sampler is None else sample * ranks.size + ranks.rank
        positions.append((place + within / max(step.preds.size, 1)).reshape(step.preds.shape))
        seen += count
    return positions
