"""The fully convolutional closure of Ross et al. 2023: the network and its pyqg hook."""

import hashlib
from collections.abc import Sequence
from copy import deepcopy
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from dicali.support.arguments import positive, whole
from dicali.testbeds.qg.coarsening import TARGET_CHANNELS, Target, as_q_tendency
from dicali.testbeds.qg.driver import PyqgModel
from dicali.testbeds.qg.physics import Grid
from dicali.training.modules import RegressionModule

Input = Literal["q", "velocity", "gradients"]
INPUT_CHANNELS = {"q": 1, "velocity": 2, "gradients": 4}
_HIDDEN_CHANNELS = (128, 64, 32, 32, 32, 32, 32)
_KERNEL_SIZES = (5, 5, 3, 3, 3, 3, 3, 3)


def check_form(inputs: Sequence[str], target: str) -> None:
    if not inputs or len(set(inputs) & set(INPUT_CHANNELS)) != len(inputs):
        raise ValueError(f"inputs is {inputs!r}. List some of {list(INPUT_CHANNELS)}, each once.")
    if target not in TARGET_CHANNELS:
        raise ValueError(f"target is {target!r}. Use one of {list(TARGET_CHANNELS)}.")


def input_fields(
    q: NDArray, u: NDArray, v: NDArray, grid: Grid, inputs: Sequence[Input]
) -> NDArray:
    """The chosen inputs of a state, as (2, channels, n, n)."""
    channels = [q] if "q" in inputs else []
    if "velocity" in inputs:
        channels += [u, v]
    if "gradients" in inputs:
        channels += [grid.ddx(u), grid.ddy(u), grid.ddx(v), grid.ddy(v)]
    return np.stack(channels, axis=1)


class FCNN(nn.Module):
    """One network for each layer, which sees the inputs of both.

    It maps (batch, 2, channels, n, n) to the same form, both in the scaled units that
    ``QGDataModule`` serves. ``width`` multiplies the paper's 128, 64 and 32 channels.

    >>> FCNN(["q"], "q_flux", width=0.125)(torch.zeros(3, 2, 1, 16, 16)).shape
    torch.Size([3, 2, 2, 16, 16])
    """

    input_scale: torch.Tensor
    target_scale: torch.Tensor

    def __init__(
        self,
        inputs: Sequence[Input] = ("q", "velocity"),
        target: Target = "q_forcing",
        width: float = 1.0,
    ) -> None:
        super().__init__()
        check_form(inputs, target)
        self.inputs = tuple(inputs)
        self.target = target
        n_in = sum(INPUT_CHANNELS[name] for name in inputs)
        n_out = TARGET_CHANNELS[target]
        width = positive("width", width)
        hidden = [max(1, round(width * channels)) for channels in _HIDDEN_CHANNELS]
        self.layers = nn.ModuleList(_stack([2 * n_in, *hidden, n_out]) for _ in range(2))
        self.register_buffer("input_scale", torch.full((2, n_in, 1, 1), torch.nan))
        self.register_buffer("target_scale", torch.full((2, n_out, 1, 1), torch.nan))

    def take_scales(self, datamodule: Any) -> "FCNN":
        """Remember the DataModule's scaling, which running inside pyqg has to repeat."""
        if (set(datamodule.inputs), datamodule.target) != (set(self.inputs), self.target):
            raise ValueError(
                f"The network maps {self.inputs} to {self.target}, but the data maps "
                f"{datamodule.inputs} to {datamodule.target}. Give both the same."
            )
        self.input_scale[:], self.target_scale[:] = datamodule.scales
        return self

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        both = inputs.flatten(1, 2)
        out = torch.stack([network(both) for network in self.layers], dim=1)
        return out - out.mean(dim=(-2, -1), keepdim=True) if "forcing" in self.target else out


def _stack(channels: list[int]) -> nn.Sequential:
    parts: list[nn.Module] = []
    for n_in, n_out, size in zip(channels, channels[1:], _KERNEL_SIZES, strict=False):
        convolution = nn.Conv2d(n_in, n_out, size, padding=size // 2, padding_mode="circular")
        parts += [convolution, nn.ReLU(), nn.BatchNorm2d(n_out)]
    return nn.Sequential(*parts[:-2])  # the last convolution is the output


class FCNNModule(RegressionModule):
    """Trains an ``FCNN`` on a ``QGDataModule``.

    For a hybrid loss, give ``FCNN(...).take_scales(datamodule)`` to ``HybridLossModule``.
    """

    model: FCNN

    def __init__(
        self,
        inputs: Sequence[Input] = ("q", "velocity"),
        target: Target = "q_forcing",
        width: float = 1.0,
        lr: float = 1e-3,
    ) -> None:
        super().__init__(FCNN(inputs, target, width), lr=lr)
        self._remember(inputs=list(inputs), target=target, width=float(width))

    def on_fit_start(self) -> None:
        datamodule = getattr(self.trainer, "datamodule", None)
        if datamodule is not None:
            self.model.take_scales(datamodule)


class Closure:
    """A trained ``FCNN`` as a pyqg parameterisation of q.

    Args:
        network: It is copied, so later training does not change the closure.
        every: Evaluate the network once in this many steps, and hold its forcing in between.
    """

    parameterization_type = "q_parameterization"

    def __init__(self, network: FCNN, every: int = 1) -> None:
        if network.input_scale.isnan().any():
            raise ValueError("The network has no scales. Call network.take_scales(datamodule).")
        self.network = deepcopy(network).cpu().eval()
        self.every = whole("every", every, 1)
        digest = hashlib.sha256(repr((sorted(network.inputs), network.target, every)).encode())
        for tensor in self.network.state_dict().values():
            digest.update(tensor.numpy().tobytes())
        self.fingerprint = digest.hexdigest()
        self._forcing: NDArray | None = None

    @torch.inference_mode()
    def __call__(self, model: PyqgModel) -> NDArray:
        if self._forcing is None or model.tc % self.every == 0:
            network = self.network
            grid = Grid(model.nx, model.L)
            fields = input_fields(model.q, model.u, model.v, grid, network.inputs)
            scaled = torch.from_numpy(fields).float() / network.input_scale
            predicted = network(scaled[None])[0].double() * network.target_scale
            self._forcing = as_q_tendency(predicted.numpy(), grid, network.target)
        return self._forcing
