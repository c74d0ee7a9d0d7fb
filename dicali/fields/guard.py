"""Hold an emulator's states within the range of a known climate."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dicali.core.inputs.arrays import like
from dicali.core.inputs.tensors import to_tensor
from dicali.fields.bands import (
    Bands,
    FullPrecision,
    Grid,
    without_autocast,
)
from dicali.fields.cells import CellRanges, constant_cells
from dicali.fields.climate import Climate, Survey
from dicali.fields.guard_file import guard_arguments
from dicali.fields.ranges import energy_range, n_independent, offset_range, value_range
from dicali.fields.seasons import Seasons, number_snapshots
from dicali.fields.snapshots import Snapshots, channels_as_given, channels_first
from dicali.fields.step_errors import StepErrors
from dicali.fields.ties import TiesAtBounds
from dicali.support.aliases import Array
from dicali.support.arguments import number
from dicali.support.storage import (
    PathLike,
    check_header,
    header_of,
    load_arrays,
    reporting_damage,
    save_arrays,
)
from dicali.support.warning import warn

#: A state with this many times the most energy allowed is no longer a drifting forecast.
_FAR_OUT = 100
#: What float32 leaves uncertain after a transform, as a share of a value.
_ROUNDING = 2e-7
#: What a guard may have beside its climate and its bands.
_PARTS = ("cells", "seasons", "errors", "ties")


class _Limits(NamedTuple):
    """What one batch is held to. Each range has its lowest and its highest on the first axis."""

    mean: Tensor
    energies: Tensor
    offsets: Tensor
    values: Tensor
    #: (channel, 1): a band with no more energy than this holds nothing but rounding.
    noise: Tensor


class ClimateGuard(FullPrecision):
    """Brings back a state that has left the climate's range, and leaves any other as it is.

    Make one with ``fit``, and call it on a batch of states after each step of a rollout.
    ``FeedbackCallback`` does that inside a LightningModule.

    The guard subtracts the climate's mean and splits what is left into bands of scale. A band
    whose energy is out of range is scaled to the nearer end of that range, which keeps its
    pattern. Each cell's value, and the mean over the domain, are then held in range too. Each
    member and each channel is treated alone, and gradients pass through.

    A model that was trained on the MSE loses its variability. Fitted with ``preds``, the guard
    gives that back. It first adds one of the model's own errors to each state, and damps any band
    that the model overstates.

    A guard holds back a climate change that the snapshots do not span, so fit it on snapshots of
    the climate that you simulate.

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
        self,
        climate: Climate,
        bands: Bands,
        channel_axis: int | None,
        grid: Grid,
        cells: CellRanges | None = None,
        seasons: Seasons | None = None,
        errors: StepErrors | None = None,
        ties: TiesAtBounds | None = None,
        **ranges: Tensor,
    ) -> None:
        super().__init__()
        self.climate = climate
        self.bands = bands
        self.channel_axis = channel_axis
        self.grid = grid if isinstance(grid, str) else tuple(grid)
        self.cells = cells
        self.seasons = seasons
        self.errors = errors
        self.ties = ties
        for name in ("energies", "offsets", "values"):
            self.register_buffer(name, ranges[name])

    @classmethod
    @torch.inference_mode(False)
    def fit(
        cls,
        snapshots: Array,
        *,
        groups: Array = None,
        preds: Array = None,
        channel_axis: int | None = 1,
        grid: Grid = "bounded",
        level: float = 0.001,
    ) -> "ClimateGuard":
        """Learn the climate's range.

        Args:
            snapshots: True states in the model's own units, with time along the first axis and
                NaN or a constant on land. Give an array, or a loader whose batches are such arrays
                or tuples that start with one. A loader is read several times, a batch at a time.
                Do not shuffle it, since the order tells how much the snapshots resemble each other.
            groups: A label for each snapshot, such as its month or hour. Each group has its own
                mean. Its ranges lean on the other groups', the more so the fewer snapshots it has.
            preds: The model's prediction of each snapshot from the true state before it, in the
                same form. The guard keeps up to 256 MB of their errors, and at each call adds one
                of the same group to each member. Rain keeps its share of dry days.
            channel_axis: The axis of the variables, or None if there is none.
            grid: "periodic" or "bounded", or one of those for each of up to three axes, as in
                ``("bounded", "periodic")`` for the globe. On an "unstructured" grid, principal
                components stand in for waves.
            level: A band is in range between this quantile of the snapshots' energies and its
                complement, with a margin that is wider for a short record. It is divided among
                the channels, so that many do not give more false alarms than one.
        """
        if not 0 < number("level", level, 0, 0.5) < 0.5:
            raise ValueError(f"level is {level}. Use a small share, such as 0.001.")
        labels = rows = None
        if groups is not None:
            labels, rows = number_snapshots(groups)
        read = Snapshots(snapshots, channel_axis, rows)
        survey = Survey.of(read, grid, constant_cells(read))
        climate = survey.climate
        seasons = None
        if labels is not None:
            seasons, survey = Seasons.fit(labels, read, survey)
        errors = None
        if preds is not None:
            predictions = Snapshots(preds, channel_axis, rows, name="preds")
            errors = StepErrors.fit(read, predictions, climate, survey.bands)

        energies = survey.energies.double().numpy()
        offsets = survey.offsets.double().numpy()
        level = level / len(climate.mean)
        ranges = {
            "energies": energy_range(energies, survey.is_new.numpy(), level),
            "offsets": offset_range(offsets, np.sqrt(energies.sum(-1).mean(0)), level),
            "values": value_range(*read.extremes.double().numpy()),
        }
        guard = cls(
            climate=climate,
            bands=survey.bands,
            channel_axis=read.channel_axis,
            grid=grid,
            cells=CellRanges.fit(read, climate, torch.from_numpy(n_independent(energies.sum(-1)))),
            seasons=seasons,
            errors=errors,
            ties=None,
            **{name: torch.from_numpy(limits).to(read.mean) for name, limits in ranges.items()},
        )
        if errors is not None:
            guard.ties = TiesAtBounds.fit(read, guard._with_errors(predictions, errors.n_draws))
        return guard

    def _with_errors(self, preds: Snapshots, size: int) -> Iterator[Tensor]:
        """For each group, so many predictions as a step leaves them before their ties are back."""
        for row, states in enumerate(preds.sample_by_group(size)):
            states = states.to(self.values)
            rows = None if self.seasons is None else torch.full((size,), row)
            with torch.random.fork_rng(devices=[]), without_autocast(states.device):
                torch.default_generator.manual_seed(row)
                with_errors, _ = self._with_bands_held(states, self._limits_for(states, rows), rows)
            yield with_errors

    def forward(self, states: Array, groups: Array = None) -> Array:
        """The guarded states, in the same shape and type. Land is left as it is.

        ``groups`` has a label for each member, or one for all, if the guard was fitted with groups.
        Errors are drawn with torch's own generator.

        A member with NaN or infinity at sea comes back as NaN, with a warning. Compiled code gives
        the NaN alone, and does so for an unknown label too. Whether to warn or refuse is the only
        thing that is read from the device.
        """
        given = to_tensor(states, "states")
        self.climate.refuse_other_grids(tuple(given.shape), self.channel_axis, "states")
        if (groups is None) != (self.seasons is None):
            raise ValueError(
                "The guard was fitted with groups. Give each state's label as groups, to the guard "
                "or to FeedbackCallback."
                if groups is None
                else "The guard was fitted without groups. Give them to fit too, or leave them out."
            )
        if not isinstance(states, Tensor):
            return like(self.forward(given.to(self.values.device), groups).cpu().numpy(), states)
        if not len(states):
            return states
        with without_autocast(given.device):
            guarded = self._guarded(channels_first(given, self.channel_axis), groups)
        guarded = channels_as_given(guarded, self.channel_axis)
        return guarded.to(states.dtype) if states.is_floating_point() else guarded

    def _limits_for(self, states: Tensor, rows: Tensor | None) -> _Limits:
        """The mean and the ranges, which have an axis for the members if there are groups."""
        mean = self.climate.mean[None]
        energies = self.energies[:, None]
        offsets = self.offsets[:, None]
        if self.seasons is not None and rows is not None:
            mean = self.seasons.means.index_select(0, rows)
            energies = energies * self.seasons.energy_factors[rows]
            offsets = offsets * self.seasons.offset_factors[rows]
        # Rounding is no reason to act, and is never amplified into weather.
        values = self.values.to(states.dtype)
        rounding = _ROUNDING * values.abs().amax(0) / self.climate.scale.to(states.dtype)
        return _Limits(
            mean=mean.to(states.dtype),
            energies=energies.to(states.dtype),
            offsets=torch.stack([offsets[0] - 4 * rounding, offsets[1] + 4 * rounding]).to(values),
            values=values,
            noise=rounding.square()[:, None].clamp(min=1e-20),
        )

    def _guarded(self, given: Tensor, groups: Array) -> Tensor:
        """Hold the bands, the cells and the domain's mean in range, in that order."""
        climate = self.climate
        on_grid = climate.on_grid
        rows = is_unknown = None
        if self.seasons is not None:
            rows, is_unknown = self.seasons.rows_of(groups, len(given))
        limits = self._limits_for(given, rows)
        guarded, is_broken = self._with_bands_held(given, limits, rows)
        if self.ties is not None:
            guarded = self.ties.restored(guarded, rows)
        if self.cells is not None:
            low, high = self.cells.departures.to(given.dtype)
            guarded = guarded.clamp_(min=limits.mean + low).clamp_(max=limits.mean + high)
        guarded = guarded.clamp_(*on_grid(limits.values))
        if is_unknown is not None:
            is_broken = is_broken | is_unknown[:, None]
        guarded = self._with_average_held(guarded, limits, is_broken)
        if self.ties is not None:
            guarded = self.ties.clipped(guarded)

        if not climate.has_land:
            return guarded
        if self.cells is not None:
            given = torch.where(self.cells.constant, given.clamp(*on_grid(limits.values)), given)
        return torch.where(climate.land, given, guarded)

    def _with_bands_held(
        self, states: Tensor, limits: _Limits, rows: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The states with any errors added and each band in range, and which members are broken."""
        climate = self.climate
        scale = climate.scale.to(states.dtype)
        noise = limits.noise
        offset, rest = climate.departures(states, limits.mean)
        coefficients = self.bands.split(rest)
        if self.errors is not None:
            coefficients, offset = self.errors.added_to(coefficients, offset, self.bands, rows)
        energy = self.bands.energy(coefficients)
        total = energy.sum(-1) + offset.square()
        is_broken = ~total.isfinite().all(1, keepdim=True)
        if not (torch.compiler.is_compiling() or states.is_meta):
            self._report(is_broken, total, limits)

        low, high = limits.energies
        energy = energy.clamp(min=noise)
        wanted = torch.where(energy > noise, energy.clamp(low, high + noise), energy)
        held = offset.clamp(*limits.offsets)
        acts = (wanted != energy).any(-1) | (held != offset)
        rebuilt = self.bands.scaled(coefficients, (wanted / energy).sqrt() * scale[:, None])
        rebuilt = rebuilt.add_(climate.on_grid(held * scale)).add_(limits.mean)
        if self.errors is not None:
            return rebuilt, is_broken
        return torch.where(climate.on_grid(acts), rebuilt, climate.at_sea(states)), is_broken

    def _with_average_held(self, states: Tensor, limits: _Limits, is_broken: Tensor) -> Tensor:
        """Clipping moves the mean. Shrinking toward a bound brings it back, and keeps the bound."""
        climate = self.climate
        average = climate.average(states)
        low, high = climate.average(limits.mean) + climate.scale * limits.offsets
        target = average.clamp(low, high).to(average.dtype)
        bound = torch.where(target < average, limits.values[0], limits.values[1])
        excess = (average - target) / torch.where(target == average, 1, average - bound)
        shrink = excess.clamp(0, 1).masked_fill(is_broken, torch.nan)
        return states.lerp_(climate.on_grid(bound), climate.on_grid(shrink))

    def _report(self, broken: Tensor, total: Tensor, limits: _Limits) -> None:
        """Warn of states that are broken or far out. This reads from the device once."""
        most = limits.energies[1].sum(-1) + limits.offsets.abs().amax(0).square()
        varies = self.values[0] < self.values[1]
        far = ((total > _FAR_OUT * (most + limits.noise[:, 0])) & varies).any(1) & ~broken[:, 0]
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
        header = header_of("guard") | {"channel_axis": self.channel_axis, "grid": self.grid}
        header["parts"] = [name for name in _PARTS if getattr(self, name) is not None]
        header["labels"] = [] if self.seasons is None else self.seasons.labels
        arrays = {name: tensor.cpu().numpy() for name, tensor in self.state_dict().items()}
        save_arrays(path, header, arrays)

    @classmethod
    @torch.inference_mode(False)
    def load(cls, path: PathLike) -> "ClimateGuard":
        """Read a file that ``save`` wrote."""
        remedy = "Give a file written by ClimateGuard.save(path)."
        if not Path(path).is_file():
            raise FileNotFoundError(f"There is no guard file at {path}. {remedy}")
        try:
            header, arrays = load_arrays(path)
        except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is truncated or is not a guard file. {remedy}") from error
        check_header("guard", header, path, remedy)
        with reporting_damage(path, remedy):
            saved = {name: torch.from_numpy(array) for name, array in arrays.items()}
            return cls(**guard_arguments(header, saved))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in _PARTS:  # a pickle of version 0.3.0 has none of them
            if not hasattr(self, name):
                setattr(self, name, None)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}values" in state and f"{prefix}cells.departures" not in state:
            self.cells = None  # a checkpoint of version 0.3.0, which keeps its answers
        super()._load_from_state_dict(state, prefix, *args)
