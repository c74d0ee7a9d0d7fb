"""Which axes of a batch's predictions its labels or weights run along."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from dicali.core.inputs.alignment import broadcast, fit_shape

Labels = TypeVar("Labels", NDArray, Tensor)
Shape = tuple[int, ...]


class Axes:
    """Works out, over the batches of an epoch, how one kind of array lies against the predictions.

    It either broadcasts, or goes with the first axes, as one label for each sample does. A single
    batch can fit both by accident of its size, so a reading is kept until some batch rules it out.
    Axes in the middle are never chosen, but an array that fits there too is in doubt.
    """

    def __init__(self, name: str, per_batch: bool) -> None:
        self.name = name
        self._per_batch = per_batch
        #: How many axes of length 1 each reading appends to the array's shape.
        self._readings: list[int] | None = None
        self._length: Shape | None = None

    def narrow(self, array: NDArray | Tensor, shape: Shape) -> None:
        """Drop the readings that this batch rules out. Only the array's shape is read."""
        array_shape = tuple(array.shape)
        spare = max(len(shape) - array.ndim, 0)
        if self._readings is None:
            middle = [] if 1 in array_shape else range(1, spare)
            by_sample = [spare] if self._per_batch else []
            self._readings = sorted({0, *middle, *by_sample})
            self._length = array_shape[:1]
        fitting = [n for n in self._readings if fit_shape(array_shape + (1,) * n, shape)]
        if array_shape[:1] != self._length and spare in fitting:  # it follows the batch's length
            fitting = [spare]
        if not {0, spare} & set(fitting):
            broadcast(np.broadcast_to(0, array_shape), shape, self.name)  # which refuses it
        self._readings = fitting or [0]

    def at_once(self, array: Labels, shape: Shape, follows_samples: Callable[[], bool]) -> Labels:
        """``array`` with the axes to broadcast against ``shape``, where no later batch can help.

        A training step cannot wait. So if its array fits both ways, ``follows_samples`` decides,
        and later batches keep that reading. A tensor stays on its device.
        """
        self.narrow(array, shape)
        assert self._readings is not None
        spare = len(shape) - array.ndim
        if spare in self._readings and len(self._readings) > 1 and array.ndim and shape[0] > 1:
            self._readings = [spare] if len(array) > 1 and follows_samples() else [0]
        if spare not in self._readings:
            return array
        return array.reshape(tuple(array.shape) + (1,) * spare)

    def is_plain(self, array: NDArray, shape: Shape) -> bool:
        """Whether all the readings that remain agree on this batch."""
        first, *others = self._spreads(array, shape)
        return all(first.strides == other.strides or (first == other).all() for other in others)

    def may_become_plain(self, array: NDArray, shape: Shape) -> bool:
        """Only the first axis changes between batches."""
        return self._per_batch and len(shape) - array.ndim in (self._readings or [])

    def spread(self, array: NDArray, shape: Shape) -> NDArray:
        """A view of ``array`` in the predictions' shape."""
        if not self.is_plain(array, shape):
            either = "the first or the last axes"
            if self._readings != [0, len(shape) - array.ndim]:
                either = "more than one axis"
            raise ValueError(
                f"{self.name} of shape {array.shape} could run along {either} of preds of shape "
                f"{shape}. Give {self.name} as many axes as preds, as in {self.name}[:, None]."
            )
        return self._spreads(array, shape)[0]

    def _spreads(self, array: NDArray, shape: Shape) -> list[NDArray]:
        padded = (array.reshape(array.shape + (1,) * n) for n in self._readings or [0])
        return [broadcast(reading, shape, self.name) for reading in padded]
