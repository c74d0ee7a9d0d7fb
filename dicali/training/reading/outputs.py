"""Put calibrated values back into a step's outputs, where the predictions came from."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from numpy.typing import NDArray

from dicali.support.aliases import Array, Nested

ARRAYS = (torch.Tensor, np.ndarray)
Writer = Callable[[Any, NDArray], Any]


class _Strided(NamedTuple):
    """Where an array's elements are in a block of memory, counted in elements."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int

    @classmethod
    def of(cls, array: Any, origin: Any) -> "_Strided":
        if isinstance(array, torch.Tensor):
            offset = (array.data_ptr() - origin.data_ptr()) // array.element_size()
            return cls(tuple(array.shape), array.stride(), offset)
        offset = (array.ctypes.data - origin.ctypes.data) // array.itemsize
        return cls(array.shape, tuple(step // array.itemsize for step in array.strides), offset)

    @property
    def end(self) -> int:
        pairs = zip(self.shape, self.strides, strict=True)
        return self.offset + 1 + sum((size - 1) * stride for size, stride in pairs)


def writer(outputs: Nested, preds: Array, captured: bool) -> Writer:
    """A function that gives a copy of ``outputs`` with new values in the place of ``preds``.

    ``preds`` may be one of the arrays in ``outputs``, or a view of one such as a channel.
    """
    leaves: list[Any] = []
    apply_to_collection(outputs, ARRAYS, leaves.append, allow_frozen=True)
    shape = tuple(np.shape(preds))
    same = [place for place, leaf in enumerate(leaves) if leaf is preds]
    found = same or [place for place, leaf in enumerate(leaves) if _holds(leaf, preds)]
    if not found:
        bare = outputs is None or isinstance(outputs, ARRAYS)
        if bare and captured and outputs is not None:  # it may be something else altogether
            bare = math.prod(outputs.shape) == math.prod(shape)

        def write_beside(old: Any, values: NDArray) -> Any:
            new = torch.from_numpy(values).reshape(shape)
            return new if bare else {"preds": new, "outputs": old}

        return write_beside

    position = found[0]
    whole, part = (_Strided.of(each, leaves[position]) for each in (leaves[position], preds))

    def write(old: Any, values: NDArray) -> Any:
        counter = itertools.count()

        def replace(leaf: Any) -> Any:
            if next(counter) != position:
                return leaf
            new = torch.from_numpy(values).reshape(shape)
            if not same:
                memory = new.new_empty(whole.end)
                memory.as_strided(*whole).copy_(torch.as_tensor(leaf))
                memory.as_strided(*part).copy_(new)
                new = memory.as_strided(*whole)
            return new.to(leaf.device) if isinstance(leaf, torch.Tensor) else new.numpy()

        return apply_to_collection(old, ARRAYS, replace, allow_frozen=True)

    return write


def _holds(leaf: Any, preds: Array) -> bool:
    """Whether every element of ``preds`` is one of the elements of ``leaf``, in any layout."""
    alike = any(isinstance(leaf, kind) and isinstance(preds, kind) for kind in ARRAYS)
    if not alike or (leaf.dtype, leaf.device) != (preds.dtype, preds.device) or 0 in leaf.shape:
        return False
    whole, part = _Strided.of(leaf, leaf), _Strided.of(preds, leaf)
    steps = [step for each in (whole, part) for n, step in zip(*each[:2], strict=True) if n > 1]
    if part.offset < 0 or part.end > whole.end or min(steps, default=1) <= 0:
        return False
    if whole.end == math.prod(whole.shape):  # it has no gaps
        return True
    held = torch.zeros(whole.end, dtype=torch.bool)
    held.as_strided(*whole).fill_(True)
    return bool(held.as_strided(*part).all())
