"""A loss on how a batch's energy is spread over scales."""

import torch
from torch import Tensor

from dicali.core.inputs.tensors import to_tensor
from dicali.fields.bands import FullPrecision, Grid, without_autocast
from dicali.fields.climate import Survey
from dicali.fields.snapshots import Snapshots, channels_first
from dicali.support.aliases import Array

#: A band with less than this share of the variance counts as nearly empty, whatever its energy.
_FLOOR = 1e-4


class SpectrumLoss(FullPrecision):
    """The mean over channels and bands of log²(batch's energy ÷ snapshots' energy).

    The bands are those of ``ClimateGuard``, and the mean over the domain is one more. The batch's
    energy is its mean over members, so a larger batch leaves each member more free. The loss has
    no units. Give it to ``HybridLossCallback`` as ``discrepancy``, with no knowledge. It helps
    most on states that the model has reached by many steps of its own.

    Args:
        snapshots: As for ``ClimateGuard.fit``.
        channel_axis: Likewise.
        grid: Likewise.

    >>> loss = SpectrumLoss(torch.randn(500, 1, 64), grid="periodic")
    >>> states = torch.randn(500, 1, 64)
    >>> loss(states).round(decimals=1), loss(2 * states).round(decimals=0)
    (tensor(0.), tensor(2.))
    """

    #: (channel, band + 1): the snapshots' mean energies, with that of the domain's mean last.
    energies: Tensor

    @torch.inference_mode(False)
    def __init__(
        self, snapshots: Array, *, channel_axis: int | None = 1, grid: Grid = "bounded"
    ) -> None:
        super().__init__()
        read = Snapshots(snapshots, channel_axis)
        survey = Survey.of(read, grid)
        self.climate = survey.climate
        self.bands = survey.bands
        self.channel_axis = read.channel_axis
        energies = _mean_energies(survey.offsets, survey.energies[survey.is_new])
        self.register_buffer("energies", energies)

    def forward(self, preds: Tensor) -> Tensor:
        """``preds`` are states, after one or more axes such as those of the batch and the lead."""
        states = to_tensor(preds, "preds")
        state_ndim = self.climate.mean.dim() - (self.channel_axis is None)
        if states.dim() > state_ndim + 1:
            states = states.flatten(0, -state_ndim - 1)
        self.climate.refuse_other_grids(tuple(states.shape), self.channel_axis, "preds")
        if not len(states):
            return states.sum()
        with without_autocast(states.device):
            offset, rest = self.climate.departures(channels_first(states, self.channel_axis))
            energies = _mean_energies(offset, self.bands.energy(self.bands.split(rest)))
        wanted = self.energies.to(energies.dtype)
        variance = wanted.sum(-1, keepdim=True)
        floor = _FLOOR * variance.where(variance > 0, 1.0)
        return ((energies + floor) / (wanted + floor)).log().square().mean()


def _mean_energies(offsets: Tensor, energies: Tensor) -> Tensor:
    return torch.cat([energies.mean(0), offsets.square().mean(0)[:, None]], -1)
