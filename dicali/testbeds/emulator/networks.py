"""The emulators' networks. Each predicts the change over one step, on a periodic domain."""

import torch
from torch import Tensor, nn


class Network(nn.Module):
    """Five convolutions along a line, or four on a plane beside a linear operator."""

    def __init__(self, snapshots: Tensor, width: int) -> None:
        super().__init__()
        self.change = (_OnLine if snapshots.dim() == 3 else _OnPlane)(snapshots, width)
        self.step_size = float(snapshots.diff(dim=0).std())

    def forward(self, states: Tensor) -> Tensor:
        return states + self.step_size * self.change(states)


class _OnLine(nn.Module):
    def __init__(self, snapshots: Tensor, width: int) -> None:
        super().__init__()
        channels = snapshots.shape[1]
        layers: list[nn.Module] = [nn.CircularPad1d(10)]
        for inputs, outputs in zip([channels] + [width] * 4, [width] * 4 + [channels], strict=True):
            layers += [nn.Conv1d(inputs, outputs, 5), nn.SiLU()]
        self.layers = nn.Sequential(*layers[:-1])

    def forward(self, states: Tensor) -> Tensor:
        return self.layers(states)


class _OnPlane(nn.Module):
    """The velocity at a point depends on the vorticity everywhere, which no convolution can see.

    So each wave of the state is also multiplied by learned factors. Some of the resulting fields
    are added to the output. The others start as gradients and velocities, and are further inputs.
    """

    def __init__(self, snapshots: Tensor, width: int) -> None:
        super().__init__()
        channels = snapshots.shape[1]
        derived = _gradients_and_velocities(snapshots)
        linear = torch.zeros_like(derived[:channels])
        self.factors = nn.Parameter(torch.view_as_real(torch.cat([linear, derived])))
        self.first = nn.Conv2d(channels + len(derived), width, 3)
        self.middle = nn.ModuleList(nn.Conv2d(width, width, 3) for _ in range(2))
        self.last = nn.Conv2d(width, channels, 3)

    def forward(self, states: Tensor) -> Tensor:
        waves = torch.view_as_complex(self.factors) * torch.fft.rfft2(states)[:, None]
        fields = torch.fft.irfft2(waves.sum(2), states.shape[2:])
        linear, derived = fields.tensor_split([states.shape[1]], 1)
        padded = nn.functional.pad(torch.cat([states, derived], 1), [4] * 4, mode="circular")
        hidden = self.first(padded.contiguous(memory_format=torch.channels_last))
        hidden = nn.functional.silu(hidden)
        for layer in self.middle:
            hidden = hidden[..., 1:-1, 1:-1] + nn.functional.silu(layer(hidden))
        return linear + self.last(hidden)


def _gradients_and_velocities(snapshots: Tensor) -> Tensor:
    """(field, channel, ky, kx): factors that give four fields of size 1 or so for each channel."""
    _, channels, rows, columns = snapshots.shape
    waves = torch.meshgrid(torch.fft.fftfreq(rows), torch.fft.rfftfreq(columns), indexing="ij")
    gradients = torch.stack(waves)
    factors = torch.cat([gradients, (gradients / gradients.square().sum(0)).nan_to_num()])
    power = torch.fft.rfft2(snapshots, norm="ortho").abs().square().mean(0)
    sizes = (power[:, None] * factors.square()).mean((2, 3), keepdim=True).sqrt()
    own_channel = torch.eye(channels)[:, None, :, None, None]
    return 1j * ((factors / sizes)[:, :, None] * own_channel).flatten(0, 1)
