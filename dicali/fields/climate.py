"""Measure states against a climate: their mean over the domain, and their energy in each band."""

import math
import zlib
from collections import Counter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dicali.fields.bands import Bands, Components, FullPrecision, Grid, Waves, parse_grid
from dicali.fields.snapshots import Snapshots

#: The components of an unstructured grid come from at most so many snapshots, or so many bytes.
_SAMPLE_SIZE = 1024
_SAMPLE_BYTES = 1 << 28
#: The record is cut into so many stretches, and every other one gives the components. Shorter
#: ones resemble their neighbours, and make the ranges too narrow; longer ones miss whole seasons.
_STRETCHES = 8
#: A longer record is thinned to about so many snapshots.
_MOST_MEASURED = 20_000


class Climate(FullPrecision):
    """The snapshots' mean and their land. States here have the shape (batch, channel, *grid)."""

    #: (channel, *grid). The mean is 0 on land that was NaN.
    mean: Tensor
    land: Tensor
    #: (channel,): the width of the values' range. In these units, no square underflows.
    scale: Tensor
    #: (channel,): the number of cells that are not land.
    cells: Tensor

    def __init__(self, mean: Tensor, land: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", mean.contiguous())
        self.register_buffer("land", land.contiguous())
        self.register_buffer("scale", scale)
        self._count_cells()

    def _count_cells(self) -> None:
        self.has_land = bool(self.land.any())
        cells = (~self.land).flatten(1).sum(1)
        self.register_buffer("cells", cells.to(self.mean.dtype), persistent=False)

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self._count_cells()

    def on_grid(self, by_channel: Tensor) -> Tensor:
        """One number for each channel, or each member and channel, to broadcast against states."""
        return by_channel.reshape(*by_channel.shape, *[1] * (self.mean.dim() - 1))

    def at_sea(self, states: Tensor) -> Tensor:
        """With 0 on land."""
        return states.masked_fill(self.land, 0) if self.has_land else states

    def average(self, states: Tensor) -> Tensor:
        """(batch, channel): the mean over the domain. Every cell counts alike."""
        return self.at_sea(states).flatten(2).sum(-1) / self.cells.to(states.dtype)

    def departures(self, states: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """From the mean, in units of ``scale``: their average over the domain, and the rest.

        ``mean`` is each member's own, where there are groups.
        """
        mean = self.mean.to(states.dtype) if mean is None else mean
        scale = self.scale.to(states.dtype)
        anomalies = (states - mean).div_(self.on_grid(scale))
        offset = self.average(anomalies)
        return offset, self.at_sea(anomalies.sub_(self.on_grid(offset)))

    def refuse_other_grids(
        self, shape: tuple[int, ...], channel_axis: int | None, name: str
    ) -> None:
        """``shape`` is that of a batch, with its axes as the user lays them out."""
        expected = list(self.mean.shape[1:])
        if channel_axis is not None:
            expected.insert(channel_axis - 1, len(self.mean))
        if list(shape[1:]) != expected:
            raise ValueError(
                f"{name} has the shape {shape}, but each snapshot had the shape {tuple(expected)}. "
                "Give a batch of states with the snapshots' grid and channels, in the same order "
                "of axes. A batch of one state is state[None]."
            )


class Survey(NamedTuple):
    """A climate, its bands, and what its own snapshots measure, in the order of time."""

    climate: Climate
    bands: Bands
    #: (time, channel), in units of ``climate.scale``.
    offsets: Tensor
    #: (time, channel, band), in those units squared.
    energies: Tensor
    #: (time,): whether a snapshot was kept from the bands' own fit, and so is like a new state.
    is_new: Tensor
    #: (time,): the number of its group.
    rows: Tensor

    @classmethod
    @torch.autocast("cpu", enabled=False)
    def of(cls, snapshots: Snapshots, grid: Grid, constant: Tensor | None = None) -> "Survey":
        """Find the climate and its bands, and measure the snapshots against their groups' means.

        The ``constant`` cells count as land.
        """
        mean = snapshots.mean
        lowest, highest = snapshots.extremes
        scale = highest.amax(0) - lowest.amin(0)
        land = mean.isnan() if constant is None else mean.isnan() | constant
        climate = Climate(mean.nan_to_num(0.0), land, scale.where(scale > 0, 1.0))
        periodic = parse_grid(grid, mean.shape[1:])
        bands: Bands
        if periodic is None:
            bands, used = _components(snapshots, climate)
        else:
            bands = Waves(mean.shape[1:], periodic)
            used = Counter()

        offsets = []
        energies = []
        is_new = []
        seen = 0
        stride = math.ceil(snapshots.count / _MOST_MEASURED)
        for piece in snapshots.without_seasons():
            states = piece[-seen % stride :: stride]
            seen = seen + len(piece)
            if len(states):
                offset, rest = climate.departures(states)
                offsets.append(offset)
                energies.append(bands.energy(bands.split(rest)))
                is_new += [periodic is not None or not _take(used, state) for state in states]
        return cls(
            climate=climate,
            bands=bands,
            offsets=torch.cat(offsets),
            energies=torch.cat(energies),
            is_new=torch.tensor(is_new),
            rows=snapshots.rows[::stride],
        )


def _components(snapshots: Snapshots, climate: Climate) -> tuple[Components, Counter[int]]:
    """The components, and the checksums of the snapshots that they came from.

    Components fit their own snapshots better than any new state. Those snapshots are known by
    their values, since a loader may shuffle them.
    """
    size = min(_SAMPLE_SIZE, max(16, _SAMPLE_BYTES // climate.mean.nbytes))
    stride = math.ceil(snapshots.count / (2 * size))
    used: Counter[int] = Counter()
    sample = []
    count = 0
    for time, state in enumerate(state for piece in snapshots.without_seasons() for state in piece):
        if time * _STRETCHES // snapshots.count % 2 == 0:
            used[_checksum(state)] += 1
            if count % stride == 0:
                sample.append(climate.departures(state[None])[1])
            count += 1
    return Components.fit(torch.cat(sample)), used


def _checksum(state: Tensor) -> int:
    return zlib.crc32(state.numpy().tobytes())


def _take(used: Counter[int], state: Tensor) -> bool:
    """Whether the state was used. Each use is counted off once, as a record may repeat a state."""
    key = _checksum(state)
    used[key] -= 1
    return used[key] >= 0
