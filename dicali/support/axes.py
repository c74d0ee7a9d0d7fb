"""How a small array broadcasts against a larger one, in NumPy or in torch."""

from collections.abc import Sequence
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


def broadcasts_to(shape: Sequence[int], full_shape: Sequence[int]) -> bool:
    """Whether an array of ``shape`` can be repeated to fill ``full_shape``."""
    sizes = zip(shape[::-1], full_shape[::-1], strict=False)
    return len(shape) <= len(full_shape) and all(size in (1, full) for size, full in sizes)
