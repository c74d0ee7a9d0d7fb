"""From the units that a model works in to those of the knowledge."""

import pkgutil
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from dicali.core.inputs.tensors import to_tensor
from dicali.training.reading.layout import Layout


def imported(name: str, what: str) -> Callable[..., Any]:
    """The function of a dotted name, which is how YAML gives one."""
    try:
        found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError):
        found = None
    if not callable(found):
        raise ValueError(f"{what} is {name!r}, which names no function. Write package.function.")
    return found


class Unscale(nn.Module):
    """Applies ``values * std + mean``, or a function, in at least float32."""

    #: That of the channels. A pickle of version 0.2.0 has none of its own.
    axis = 1

    def __init__(self, unscale: Any, layout: Layout) -> None:
        super().__init__()
        self.function = imported(unscale, "unscale") if isinstance(unscale, str) else unscale
        self.n_channels = len(layout.channels or ())
        self.axis = 1 if layout.channel_axis is None else layout.channel_axis
        if callable(self.function):
            return
        self.function = None
        try:
            mean, std = (to_tensor(each, "unscale").detach().cpu().double() for each in unscale)
        except (TypeError, ValueError):
            raise ValueError(f"unscale is {unscale!r}. Give (mean, std), or a function.") from None
        if mean.isinf().any() or std.isinf().any() or (std <= 0).any():
            raise ValueError(
                f"unscale has a std as low as {std.min():g}, or an infinite value. Give (mean, "
                "std) in that order, both finite and std positive."
            )
        # Not buffers, which a parent's .half() would round.
        self.mean, self.std = mean, std

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        values = values.to(torch.promote_types(values.dtype, torch.float32))
        if self.function is None:
            return values * self._against(self.std, values) + self._against(self.mean, values)
        result = self.function(values.clone())
        if getattr(result, "shape", None) != values.shape:
            raise ValueError(
                f"unscale turned values of shape {tuple(values.shape)} into "
                f"{tuple(getattr(result, 'shape', ()))}. Return one value for each."
            )
        return torch.as_tensor(result)

    def inverse(self, value: float, like: torch.Tensor) -> torch.Tensor:
        """What the model must give for ``value``, at each place in a batch, or else NaN."""
        dtype = like.dtype if self.function or like.device.type == "mps" else torch.float64
        low, step = torch.full_like(like, -40, dtype=dtype), 80.0
        for _ in range(56):  # a bisection of the inverse hyperbolic sine, which suits any size
            step /= 2
            low = torch.where(self((low + step).sinh()) >= value, low, low + step)
        return low.sinh().where(low.abs() < 39, torch.nan)

    def _against(self, moment: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
        own, shape = tuple(moment.shape), tuple(values.shape)
        if self.n_channels and own == (self.n_channels,):
            return moment.to(values).reshape(
                -1, *[1] * (values.dim() - 1 - self.axis % values.dim())
            )
        pairs = zip(own[::-1], shape[::-1], strict=False)
        fits = len(own) <= len(shape) and all(a in (1, b) for a, b in pairs)
        if not fits or (len(own) == 1 < own[0] and own[0] in shape[1:-1]):
            raise ValueError(
                f"unscale has shape {own}, which does not plainly broadcast to values of shape "
                f"{shape}. Give it as many axes, or name the channels and give a number for each."
            )
        return moment.to(values)
