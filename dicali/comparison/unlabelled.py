"""The test inputs for an unlabelled hybrid, with zeros where the test labels were."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning_utilities import apply_to_collection
from torch.utils._pytree import tree_flatten, tree_unflatten
from torch.utils.data import DataLoader

from dicali.core.inputs.arrays import as_array
from dicali.support.aliases import Array, Nested, Selector
from dicali.training.hybrid.unlabelled import Unlabelled
from dicali.training.reading.batches import ARRAYS, arrays_in, pick
from dicali.training.reading.refusals import likely_target


class UnlabelledTestSet(Unlabelled):
    """Shuffled batches of the test set, which is held in memory.

    Args:
        loader: The test loader.
        labels: Picks the part of a batch that is set to zero, once the data's hooks have run.
        batch_size: That of training, which a test loader's may be far from.
    """

    def __init__(self, loader: DataLoader, labels: Selector, batch_size: int | None) -> None:
        super().__init__(_Shuffled(loader, batch_size))
        self._labels = labels

    def transferred(self, batch: Nested, module: LightningModule) -> Nested:
        return _with_zeros(super().transferred(batch, module), self._labels)


class _Shuffled(Iterable):
    """Shuffles the samples if the batches can be taken apart, and else the whole batches."""

    def __init__(self, loader: DataLoader, batch_size: int | None) -> None:
        self._batches = list(loader)
        self._columns = _columns(self._batches, getattr(loader, "batch_size", None))
        self._batch_size = batch_size or getattr(loader, "batch_size", None) or 1
        if self._columns:
            self._structure = tree_flatten(self._batches[0], _is_names)[1]
            self._batches = []

    def __iter__(self) -> Iterator[Nested]:
        if not self._columns:
            order = torch.randperm(len(self._batches)).tolist()
            return (deepcopy(self._batches[number]) for number in order)
        n_samples = len(self._columns[0])
        size = min(self._batch_size, n_samples)
        whole_batches = torch.randperm(n_samples)[: n_samples - n_samples % size].reshape(-1, size)
        return map(self._batch_of, whole_batches)

    def _batch_of(self, rows: torch.Tensor) -> Nested:
        entries = [
            column[rows] if isinstance(column, torch.Tensor) else [column[row] for row in rows]
            for column in self._columns
        ]
        return tree_unflatten(entries, self._structure)


def _columns(batches: list[Nested], batch_size: int | None) -> list[Nested]:
    """Each entry of the batches, joined over them, if each has the samples on its first axis."""
    entries = [tree_flatten(batch, _is_names)[0] for batch in batches]
    for number, entries_of_batch in enumerate(entries, start=1):
        lengths = {
            len(entry) if _is_names(entry) or (torch.is_tensor(entry) and entry.dim()) else None
            for entry in entries_of_batch
        }
        is_last = number == len(entries)
        if batch_size is None or None in lengths or len(lengths) != 1:
            return []
        if lengths != {batch_size} and not (is_last and max(lengths) < batch_size):  # type: ignore[type-var,operator]
            return []
    try:
        return [
            [name for names in parts for name in names] if _is_names(parts[0]) else torch.cat(parts)
            for parts in zip(*entries, strict=True)
        ]
    except (RuntimeError, ValueError):  # each batch is padded to a shape of its own
        return []


def _is_names(entry: Nested) -> bool:
    return isinstance(entry, list | tuple) and all(isinstance(name, str) for name in entry)


def entry_with_labels(batch: Nested, target: Selector) -> Any:
    """What to set to zero so that ``target`` finds no label, or None if that is unclear.

    A function may compute the labels from several entries, of which some are inputs. So each array
    of the batch is changed in turn, to see which of them the labels come from.
    """
    if target is None:
        return None
    labels = pick(target, batch, "target")
    arrays = arrays_in(batch)
    sources = [place for place in range(len(arrays)) if _depends_on(batch, target, place)]
    conventional = _conventional_place(batch)
    if conventional in sources:
        return _selector(batch, conventional)
    if len(sources) == 1 and np.prod(arrays[sources[0]].shape) == np.prod(np.shape(labels)):
        return _selector(batch, sources[0])
    # What is left is a view of the batch, such as the later steps of a sequence.
    if isinstance(labels, ARRAYS) and not pick(target, _with_zeros(batch, target), "target").any():
        return target
    return None


def entry_equal_to(batch: Nested, values: Array) -> Any:
    """What picks the array of a batch that has these values, or None if none has.

    Where a batch has nothing but inputs and labels, other values must come from the labels.
    """
    arrays = arrays_in(batch)
    conventional = _conventional_place(batch)
    places = [place for place, array in enumerate(arrays) if same_values(array, values)]
    if conventional in places or (not places and len(arrays) == 2 and conventional is not None):
        return _selector(batch, conventional)
    return _selector(batch, places[-1]) if places else None


def same_values(first: Nested, second: Nested) -> bool:
    """Whether two arrays have the same values in the same order, whatever their shapes."""
    if not all(isinstance(array, (*ARRAYS, list, tuple)) for array in (first, second)):
        return False
    with suppress(TypeError, ValueError):
        flat = as_array(first, "a batch").ravel()
        other = as_array(second, "a batch").ravel()
        return np.array_equal(flat, other, equal_nan=flat.dtype.kind == other.dtype.kind == "f")
    return False


def _depends_on(batch: Nested, target: Selector, place: int) -> bool:
    changed = _copied(batch)
    array = arrays_in(changed)[place]
    if as_array(array, "a batch").dtype.kind not in "fiu":
        return False
    array += 1
    try:
        return not same_values(pick(target, changed, "target"), pick(target, batch, "target"))
    except (LookupError, RuntimeError):  # the array is an index into another
        return False


def _conventional_place(batch: Nested) -> int | None:
    """The place among a batch's arrays of its second entry, or of one with a name like "y"."""
    key = likely_target(batch)
    if key is None:
        return None
    return next((n for n, array in enumerate(arrays_in(batch)) if array is batch[key]), None)


def _selector(batch: Nested, place: Any) -> Any:
    """The key or the index of one of a batch's arrays, or a function where it lies deeper."""
    array = arrays_in(batch)[place]
    entries: Iterable[tuple[Any, Any]] = ()
    if isinstance(batch, Mapping | list | tuple):
        entries = batch.items() if isinstance(batch, Mapping) else enumerate(batch)
    keys = [key for key, entry in entries if entry is array and isinstance(key, str | int)]
    return keys[-1] if keys else partial(_array_at, place)


def _array_at(place: int, batch: Nested) -> Array:
    return arrays_in(batch)[place]


def _with_zeros(batch: Nested, labels: Selector) -> Nested:
    batch = _copied(batch)
    pick(labels, batch, "target")[...] = 0
    return batch


def _copied(batch: Nested) -> Nested:
    """A copy in which each array has memory of its own, even one that was a view of another."""
    return apply_to_collection(deepcopy(batch), torch.Tensor, torch.clone, allow_frozen=True)
