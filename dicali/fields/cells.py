"""Hold each cell near its own mean. One bad cell adds too little to any band to be seen there."""

import torch
from torch import Tensor

from dicali.fields.bands import FullPrecision
from dicali.fields.climate import Climate
from dicali.fields.snapshots import Snapshots
from dicali.support.axes import along_axis

#: A cell may always go this many standard deviations from its mean.
_LEAST_REACH = 6.0
#: A cell's variance is drawn toward its channel's as if by this many snapshots.
_BORROWED = 20


def constant_cells(snapshots: Snapshots) -> Tensor:
    """(channel, *grid): cells that never change in a field that does, as land that is 0."""
    lowest = snapshots.cell_extremes[0].amin(0)
    highest = snapshots.cell_extremes[1].amax(0)
    is_field = (lowest < highest).flatten(1).sum(1) >= 2
    return (lowest == highest) & along_axis(is_field, 0, lowest.dim())


class CellRanges(FullPrecision):
    #: (2, channel, *grid): the lowest and the highest departure from a cell's mean.
    departures: Tensor
    #: (channel, *grid): these count as land, but are held within the range of all values.
    constant: Tensor

    def __init__(self, departures: Tensor, constant: Tensor) -> None:
        super().__init__()
        self.register_buffer("departures", departures.contiguous())
        self.register_buffer("constant", constant.contiguous())

    @classmethod
    def fit(cls, snapshots: Snapshots, climate: Climate, n_independent: Tensor) -> "CellRanges":
        """A channel's cells may all go as many standard deviations out as any did, and more.

        ``n_independent`` is how many independent snapshots each channel's record is worth.
        """
        variance = climate.at_sea(snapshots.cell_variance)
        usual = climate.on_grid(climate.average(variance[None])[0])
        std = (variance + _BORROWED / snapshots.count * usual).sqrt()
        reached = (snapshots.cell_extremes - snapshots.group_means).abs().amax(1) / std
        furthest = climate.at_sea(reached.nan_to_num(0)).flatten(2).amax(-1)
        reach = furthest.clamp(min=_LEAST_REACH / 1.15) * (1.15 + 4 / n_independent)
        signs = torch.tensor([[-1.0], [1.0]])
        departures = climate.on_grid(signs * reach) * std
        return cls(departures.to(climate.mean), constant_cells(snapshots))
