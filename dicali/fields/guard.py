"""Hold an emulator's states within the range of a known climate."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dicali.core.inputs.arrays import like
from dicali.core.inputs.tensors import to_tensor
from dicali.fields.bands import (
    Bands,
    Components,
    FullPrecision,
    Grid,
    Waves,
    parse_grid,
    without_autocast,
)
from dicali.fields.climate import Climate, Survey
from dicali.fields.ranges import energy_range, offset_range, value_range
from dicali.fields.snapshots import Snapshots, channels_as_given, channels_first
from dicali.support.arguments import number
from dicali.support.damage import require
from dicali.support.storage import (
    FORMAT_VERSIONS,
    PathLike,
    atomic_path,
    check_version,
    parse_json,
    reporting_damage,
)
from dicali.support.warning import warn

#: A state with this many times the most energy allowed is no longer a drifting forecast.
_FAR_OUT = 100
#: What float32 leaves uncertain after a transform, as a share of a value.
_ROUNDING = 2e-7


class ClimateGuard(FullPrecision):
    """Brings back a state that has left the climate's range, and leaves any other as it is.

    Make one with ``fit``, and call it on a batch of states after each step of a rollout.
    ``FeedbackCallback`` does that inside a LightningModule.

    The guard subtracts the climate's mean and splits what is left into bands of scale. A band
    whose energy is out of range is scaled to the nearer end of that range, which keeps its
    pattern. The values, and their mean over the domain, are then held in range too. Each member
    and each channel is treated alone, and gradients pass through.

    A guard cannot give back variability that a model lacks. It also holds back a climate change
    that the snapshots do not span, so fit it on snapshots of the climate that you simulate.

    >>> guard = ClimateGuard.fit(torch.randn(200, 1, 32, 32))
    >>> state = torch.randn(1, 1, 32, 32)
    >>> torch.equal(guard(state), state), bool(guard(5 * state).std() < 1.3)
    (True, True)
    """

    #: The lowest and the highest that is allowed, along the first axis of each. ``energies`` is
    #: (2, channel, band), and the others are (2, channel). ``values`` is in the states' own
    #: units, and the others are in those of ``climate.scale``.
    energies: Tensor
    offsets: Tensor
    values: Tensor

    def __init__(
        self, climate: Climate, bands: Bands, channel_axis: int | None, grid: Grid, **ranges: Tensor
    ) -> None:
        super().__init__()
        self.climate, self.bands, self.channel_axis = climate, bands, channel_axis
        self.grid = grid if isinstance(grid, str) else tuple(grid)
        for name in ("energies", "offsets", "values"):
            self.register_buffer(name, ranges[name])

    @classmethod
    @torch.inference_mode(False)
    def fit(
        cls,
        snapshots: Any,
        *,
        channel_axis: int | None = 1,
        grid: Grid = "bounded",
        level: float = 0.001,
    ) -> "ClimateGuard":
        """Learn the climate's range.

        Args:
            snapshots: True states in the model's own units, with time along the first axis and
                NaN on land. Give an array, or a loader whose batches are such arrays or tuples
                that start with one. A loader is read two or three times, a batch at a time. Do not
                shuffle it, since the order tells how much the snapshots resemble each other.
            channel_axis: The axis of the variables, or None if there is none.
            grid: "periodic" or "bounded", or one of those for each of up to three axes, as in
                ``("bounded", "periodic")`` for the globe. On an "unstructured" grid, principal
                components stand in for waves.
            level: A band is in range between this quantile of the snapshots' energies and its
                complement, with a margin that is wider for a short record.
        """
        if not 0 < number("level", level, 0, 0.5) < 0.5:
            raise ValueError(f"level is {level}. Use a small share, such as 0.001.")
        read = Snapshots(snapshots, channel_axis)
        survey = Survey.of(read, grid)
        energies = survey.energies.double().numpy()
        stds = np.sqrt(energies.sum(-1).mean(0))
        ranges = {
            "energies": energy_range(energies, survey.is_new.numpy(), level),
            "offsets": offset_range(survey.offsets.double().numpy(), stds, level),
            "values": value_range(*read.extremes.double().numpy()),
        }
        tensors = {name: torch.from_numpy(each).to(read.mean) for name, each in ranges.items()}
        return cls(survey.climate, survey.bands, read.channel_axis, grid, **tensors)

    def forward(self, states: Any) -> Any:
        """The guarded states, in the same shape and type. Land is left as it is.

        A member with NaN or infinity at sea comes back as NaN, with a warning. Compiled code gives
        the NaN alone. Whether to warn is the only thing that is read from the device.
        """
        given = to_tensor(states, "states")
        self.climate.refuse_other_grids(tuple(given.shape), self.channel_axis, "states")
        if not isinstance(states, Tensor):
            return like(self.forward(given.to(self.values.device)).cpu().numpy(), states)
        if not len(states):
            return states
        with without_autocast(given):
            guarded = self._guarded(channels_first(given, self.channel_axis))
        guarded = channels_as_given(guarded, self.channel_axis)
        return guarded.to(states.dtype) if states.is_floating_point() else guarded

    def _guarded(self, states: Tensor) -> Tensor:
        climate, on_grid = self.climate, self.climate.on_grid
        mean, scale, (low, high), offsets, values = (
            each.to(states.dtype)
            for each in (climate.mean, climate.scale, self.energies, self.offsets, self.values)
        )
        # Rounding is no reason to act, and is never amplified into weather.
        rounding = _ROUNDING * values.abs().amax(0) / scale
        offsets = torch.stack([offsets[0] - 4 * rounding, offsets[1] + 4 * rounding])
        noise = rounding.square()[:, None].clamp(min=1e-20)

        offset, rest = climate.departures(states)
        coefficients = self.bands.split(rest)
        energy = self.bands.energy(coefficients)
        total = energy.sum(-1) + offset.square()
        broken = ~total.isfinite().all(1, keepdim=True)
        if not (torch.compiler.is_compiling() or states.is_meta):
            self._report(broken, total, offsets, noise)

        energy = energy.clamp(min=noise)
        wanted = torch.where(energy > noise, energy.clamp(low, high + noise), energy)
        held = offset.clamp(*offsets)
        acts = (wanted != energy).any(-1) | (held != offset)
        rebuilt = self.bands.scaled(coefficients, (wanted / energy).sqrt() * scale[:, None])
        rebuilt = rebuilt.add_(on_grid(held * scale)).add_(mean)
        guarded = torch.where(on_grid(acts), rebuilt, climate.at_sea(states))
        guarded = guarded.clamp_(*on_grid(values))

        # Clipping moves the mean. Shrinking toward a bound brings that back, and keeps the bound.
        average, usual = climate.average(guarded), climate.average(mean[None])
        target = average.clamp(*(usual + scale * each for each in offsets))
        bound = torch.where(target < average, values[0], values[1])
        excess = (average - target) / torch.where(target == average, 1, average - bound)
        shrink = excess.clamp(0, 1).masked_fill(broken, torch.nan)
        guarded = guarded.lerp_(on_grid(bound), on_grid(shrink))
        return torch.where(climate.land, states, guarded) if climate.has_land else guarded

    def _report(self, broken: Tensor, total: Tensor, offsets: Tensor, noise: Tensor) -> None:
        most = self.energies[1].sum(-1) + torch.maximum(-offsets[0], offsets[1]).square()
        varies = self.values[0] < self.values[1]
        far = ((total > _FAR_OUT * (most + noise[:, 0])) & varies).any(1) & ~broken[:, 0]
        any_broken, any_far = torch.stack([broken.any(), far.any()]).cpu().tolist()
        if any_broken:
            warn(
                "A state that was given to ClimateGuard is already NaN or infinite where the "
                "snapshots have values, or so large that its energy overflows. That member is "
                "returned as NaN. Guard the rollout from its first step, and at every step."
            )
        if any_far:
            warn(
                "A state that was given to ClimateGuard is over 10 times as far from the climate's "
                "mean as any ordinary state. It is brought into range, but is no forecast. Check "
                "that it is in the snapshots' units, and guard the rollout at every step."
            )

    def extra_repr(self) -> str:
        shape = tuple(self.climate.mean.shape)
        return f"{shape[0]} channel(s) on {shape[1:]}, grid={self.grid!r}, {self.bands.count} bands"

    def save(self, path: PathLike) -> None:
        """Write a versioned file of NumPy arrays, which holds no code."""
        header = {"format": "dicali.guard", "version": FORMAT_VERSIONS["guard"]}
        text = json.dumps(header | {"channel_axis": self.channel_axis, "grid": self.grid})
        arrays: Any = {name: each.cpu().numpy() for name, each in self.state_dict().items()}
        with atomic_path(path) as draft, draft.open("wb") as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)

    @classmethod
    @torch.inference_mode(False)
    def load(cls, path: PathLike) -> "ClimateGuard":
        """Read a file that ``save`` wrote."""
        remedy = "Give a file written by ClimateGuard.save(path)."
        if not Path(path).is_file():
            raise FileNotFoundError(f"There is no guard file at {path}. {remedy}")
        try:
            with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                arrays = dict(archive)
            header = parse_json(arrays.pop("header").tobytes(), path)
            require(header["format"] == "dicali.guard", "it is of another format")
        except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is truncated or is not a guard file. {remedy}") from error
        check_version("guard", header.get("version"), path)
        with reporting_damage(path, remedy):
            saved = {name: torch.from_numpy(each) for name, each in arrays.items()}
            return cls._restored(header["channel_axis"], header["grid"], saved)

    @classmethod
    def _restored(cls, axis: int | None, grid: Grid, saved: dict[str, Tensor]) -> "ClimateGuard":
        require(all(each.isfinite().all() for each in saved.values()), "a number is not finite")
        mean, land, scale = (saved[f"climate.{name}"] for name in ("mean", "land", "scale"))
        channels, *shape = mean.shape
        periodic = parse_grid(grid, shape)
        require(
            land.shape == mean.shape and land.dtype == torch.bool, "its land is of another grid"
        )
        require(scale.shape == (channels,) and (scale > 0).all(), "a scale is not positive")
        require(
            axis in range(1, mean.dim() + 1) or (axis, channels) == (None, 1), "bad channel_axis"
        )
        if periodic is None:
            vectors = saved["bands.vectors"]
            require(vectors.shape[::2] == mean.flatten(1).shape, "its components do not fit")
        bands = Components(shape, vectors) if periodic is None else Waves(shape, periodic)
        sizes = {"energies": (channels, bands.count), "offsets": (channels,), "values": (channels,)}
        for name, size in sizes.items():
            low, high = saved[name]
            require(low.shape == size and (low <= high).all(), f"the range of its {name} is wrong")
        return cls(Climate(mean, land, scale), bands, axis, grid, **{n: saved[n] for n in sizes})
