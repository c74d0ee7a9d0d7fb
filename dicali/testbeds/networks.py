"""A small network for the toy study, the examples and the configurations."""

from itertools import pairwise
from typing import Literal

import torch
from torch import nn


class MLP(nn.Module):
    """A network with one output, which starts near ``mean`` and moves in units of ``std``.

    >>> MLP(6)(torch.zeros(4, 6)).shape
    torch.Size([4])
    """

    mean: torch.Tensor
    std: torch.Tensor

    def __init__(
        self,
        n_inputs: int,
        width: int = 64,
        depth: int = 2,
        mean: float = 0.0,
        std: float = 1.0,
        activation: Literal["relu", "tanh"] = "relu",
    ) -> None:
        super().__init__()
        bend = {"relu": nn.ReLU, "tanh": nn.Tanh}[activation]
        sizes = [n_inputs] + [width] * depth
        hidden = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), bend())]
        self.layers = nn.Sequential(*hidden, nn.Linear(sizes[-1], 1))
        self.register_buffer("mean", torch.tensor(float(mean)))
        self.register_buffer("std", torch.tensor(float(std)))

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.mean + self.std * self.layers(inputs).squeeze(-1)
