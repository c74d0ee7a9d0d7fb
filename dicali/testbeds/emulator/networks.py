"""The emulators' networks. Each predicts the change over one step, on a periodic domain."""

import torch
from torch import Tensor, nn

#: A wave with less than this share of the mean wave's energy counts as removed by the coarsening.
_FAINT = 0.01


class Network(nn.Module):
    """``step_size`` is the usual change over one step, and the unit of what the layers predict."""

    def __init__(self, snapshots: Tensor) -> None:
        super().__init__()
        self.step_size = float(snapshots.diff(dim=0).std())


def network_for(snapshots: Tensor, width: int) -> Network:
    return (_OnLine if snapshots.dim() == 3 else _OnPlane)(snapshots, width)


class _OnLine(Network):
    """Five convolutions."""

    def __init__(self, snapshots: Tensor, width: int) -> None:
        super().__init__(snapshots)
        channels = snapshots.shape[1]
        layers: list[nn.Module] = [nn.CircularPad1d(10)]
        for inputs, outputs in zip([channels] + [width] * 4, [width] * 4 + [channels], strict=True):
            layers += [nn.Conv1d(inputs, outputs, 5), nn.SiLU()]
        self.layers = nn.Sequential(*layers[:-1])

    def forward(self, states: Tensor) -> Tensor:
        return states + self.step_size * self.layers(states)


class _OnPlane(Network):
    """Four convolutions, beside learned factors for each wave.

    The velocity at a point depends on the vorticity everywhere, which no convolution can see. So
    the factors make further inputs, which start as gradients and velocities, and also a linear
    part of the change. Faint waves are dropped: training would give them huge factors, and a
    rollout would then blow up within a few steps.
    """

    kept: Tensor

    def __init__(self, snapshots: Tensor, width: int) -> None:
        super().__init__(snapshots)
        channels = snapshots.shape[1]
        power = torch.fft.rfft2(snapshots, norm="ortho").abs().square().mean(0)
        self.register_buffer("kept", power > _FAINT * power.mean((1, 2), keepdim=True))
        derived = _gradients_and_velocities(power, snapshots.shape[-1])
        linear = torch.zeros_like(derived[:channels])
        self.factors = nn.Parameter(torch.view_as_real(torch.cat([linear, derived])))
        self.first = nn.Conv2d(channels + len(derived), width, 3)
        self.middle = nn.ModuleList(nn.Conv2d(width, width, 3) for _ in range(2))
        self.last = nn.Conv2d(width, channels, 3)

    def forward(self, states: Tensor) -> Tensor:
        grid = states.shape[2:]
        waves = self.kept * torch.fft.rfft2(states)
        products = torch.view_as_complex(self.factors) * waves[:, None]
        fields = torch.fft.irfft2(products.sum(2), grid)
        linear, derived = fields.tensor_split([states.shape[1]], 1)
        padded = nn.functional.pad(torch.cat([states, derived], 1), [4] * 4, mode="circular")
        hidden = self.first(padded.contiguous(memory_format=torch.channels_last))
        hidden = nn.functional.silu(hidden)
        for layer in self.middle:
            hidden = hidden[..., 1:-1, 1:-1] + nn.functional.silu(layer(hidden))
        change = self.step_size * torch.fft.rfft2(linear + self.last(hidden))
        return torch.fft.irfft2(waves + self.kept * change, grid)


def _gradients_and_velocities(power: Tensor, columns: int) -> Tensor:
    """(field, channel, ky, kx): factors that give four fields of size 1 or so for each channel."""
    channels, rows, _ = power.shape
    waves = torch.meshgrid(torch.fft.fftfreq(rows), torch.fft.rfftfreq(columns), indexing="ij")
    gradients = torch.stack(waves)
    factors = torch.cat([gradients, (gradients / gradients.square().sum(0)).nan_to_num()])
    sizes = (power[:, None] * factors.square()).mean((2, 3), keepdim=True).sqrt()
    own_channel = torch.eye(channels)[:, None, :, None, None]
    return 1j * ((factors / sizes)[:, :, None] * own_channel).flatten(0, 1)
