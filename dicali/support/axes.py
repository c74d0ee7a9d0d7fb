"""Lay a vector along one axis of a larger array, in NumPy or in torch."""

from typing import TYPE_CHECKING, TypeVar

from numpy.typing import NDArray

if TYPE_CHECKING:
    from torch import Tensor

Vector = TypeVar("Vector", NDArray, "Tensor")


def along_axis(vector: Vector, axis: int, ndim: int) -> Vector:
    """A view that broadcasts along ``axis`` of an array with ``ndim`` axes."""
    shape = [1] * (ndim - axis % ndim)
    shape[0] = -1
    return vector.reshape(shape)
