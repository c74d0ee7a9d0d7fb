"""From the units that a model works in to those of the knowledge."""

import pkgutil
from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import NDArray
from torch import nn

from dicali.core.inputs.tensors import to_tensor
from dicali.support.aliases import Unscaling
from dicali.support.axes import along_axis, broadcasts_to
from dicali.training.reading.layout import Layout


def imported(name: str, what: str) -> Callable[..., Any]:
    """The function of a dotted name, which is how YAML gives one."""
    try:
        function = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError):
        function = None
    if not callable(function):
        raise ValueError(f"{what} is {name!r}, which names no function. Write package.function.")
    return function


class Unscale(nn.Module):
    """Applies ``values * std + mean``, or a function, in at least float32."""

    #: That of the channels. A pickle of version 0.2.0 has none of its own.
    axis = 1

    def __init__(self, unscale: Unscaling, layout: Layout) -> None:
        super().__init__()
        self.function = imported(unscale, "unscale") if isinstance(unscale, str) else unscale
        self.n_channels = len(layout.channels or ())
        self.axis = 1 if layout.channel_axis is None else layout.channel_axis
        if callable(self.function):
            return
        self.function = None
        try:
            mean, std = (to_tensor(moment, "unscale").detach().cpu().double() for moment in unscale)
        except (TypeError, ValueError):
            raise ValueError(f"unscale is {unscale!r}. Give (mean, std), or a function.") from None
        if mean.isinf().any() or std.isinf().any() or (std <= 0).any():
            raise ValueError(
                f"unscale has a std as low as {std.min():g}, or an infinite value. Give (mean, "
                "std) in that order, both finite and std positive."
            )
        # Not buffers, which a parent's .half() would round.
        self.mean = mean
        self.std = std

    @property
    def argument(self) -> Unscaling:
        """What would make this again."""
        return (self.mean, self.std) if self.function is None else self.function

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

    def inverse(self, wanted: NDArray, like: torch.Tensor) -> torch.Tensor:
        """What the model must give for ``wanted``, at each place in a batch, or else NaN."""
        dtype = like.dtype if self.function or like.device.type == "mps" else torch.float64
        low = torch.full_like(like, -40, dtype=dtype)
        value = torch.from_numpy(wanted).to(low)
        step = 80.0
        for _ in range(56):  # a bisection of the inverse hyperbolic sine, which suits any size
            step /= 2
            low = torch.where(self((low + step).sinh()) >= value, low, low + step)
        return low.sinh().where(low.abs() < 39, torch.nan)

    def _against(self, moment: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
        """A mean or a std in the shape to broadcast against the values, if that is plain."""
        moment_shape = tuple(moment.shape)
        shape = tuple(values.shape)
        if self.n_channels and moment_shape == (self.n_channels,):
            return along_axis(moment.to(values), self.axis, values.dim())
        fits = broadcasts_to(moment_shape, shape)
        is_vector = len(moment_shape) == 1 and moment_shape[0] > 1
        if not fits or (is_vector and moment_shape[0] in shape[1:-1]):
            raise ValueError(
                f"unscale has shape {moment_shape}, which does not plainly broadcast to values of "
                f"shape {shape}. Give it as many axes, or name the channels and give a number for "
                "each."
            )
        return moment.to(values)
