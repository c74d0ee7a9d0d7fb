"""Hand autograd a gradient that was worked out with its loss, and second derivatives if asked."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

#: Multiplies a direction by a loss's matrix of second derivatives.
Curvature = Callable[[Tensor], Tensor]


def curvature_of(
    gradient_at: Callable[[Tensor], Tensor], values: Tensor, std: float, diagonal: bool
) -> Curvature:
    """From the gradient nearby.

    While the values keep their order, the 2-WD² is a sum of squares. A shift of all of them then
    gives its ``diagonal`` exactly. The kernels' losses are smooth, and take a central difference.
    """

    def times(direction: Tensor) -> Tensor:
        start = values.to(direction)
        if diagonal:
            return direction * (gradient_at(start + std) - gradient_at(start)) / std
        size = (1e-5 if start.dtype == torch.float64 else 1e-2) * std
        size /= float(direction.abs().max()) or 1
        ahead = gradient_at(start + size * direction)
        behind = gradient_at(start - size * direction)
        return (ahead - behind) / (2 * size)

    return times


class WithGradient(torch.autograd.Function):
    """Zero, whose derivative by the values is ``gradient``."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, gradient: Tensor, curvature: Curvature) -> Tensor:
        ctx.save_for_backward(values, gradient)
        ctx.curvature = curvature
        return values.new_zeros(())

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return upstream * _Gradient.apply(*ctx.saved_tensors, ctx.curvature), None, None


class _Gradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, gradient: Tensor, curvature: Curvature) -> Tensor:
        ctx.curvature = curvature
        ctx.dtype = gradient.dtype
        return gradient.to(values.dtype, copy=True)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor, None, None]:
        return ctx.curvature(direction.to(ctx.dtype)).to(direction.dtype), None, None
