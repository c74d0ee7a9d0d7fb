"""Take a user's values as a tensor, for the functions that pass gradients."""

from typing import Any

import torch

from dicali.core.inputs.arrays import is_a, to_numpy
from dicali.support.aliases import Array


def to_tensor(values: Array, name: str) -> torch.Tensor:
    """``values`` as a float32 or float64 tensor that keeps its autograd graph."""
    if not isinstance(values, torch.Tensor) or values.is_complex():
        return torch.from_numpy(to_numpy(values, name).copy())
    if is_a(values, "torch.masked", "MaskedTensor"):
        masked: Any = values
        return torch.where(masked.get_mask(), to_tensor(masked.get_data(), name), torch.nan)
    if values.dtype == torch.float64 or not values.is_floating_point():
        return values.double()
    return values.float()


def stored_values(tensor: torch.Tensor) -> torch.Tensor:
    """The tensor itself, or for a sparse one, such as a graph's edges, the values that it holds."""
    if tensor.layout == torch.strided:
        return tensor
    return (tensor.coalesce() if tensor.is_sparse else tensor).values()
