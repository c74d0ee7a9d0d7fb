"""High-resolution pyqg runs as training data for a closure."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray

from dicali.core.knowledge import Knowledge
from dicali.support.arguments import whole
from dicali.testbeds.qg.coarsening import Operator, Target, coarsen, subgrid_target
from dicali.testbeds.qg.driver import Run
from dicali.testbeds.qg.ensemble import Member, run_members
from dicali.testbeds.qg.fcnn import Input, check_form, input_fields
from dicali.testbeds.qg.physics import SPINUP_HOURS, Grid
from dicali.testbeds.tensors import Rows, TensorDataModule
from dicali.xarray.opening import find_variable, open_dataset


class QGDataModule(TensorDataModule):
    """Coarse states of simulated turbulence, and the subgrid terms that they lack.

    A batch is ``(inputs, target, groups)``. Inputs and targets are (batch, 2, channels, n, n),
    each channel divided by its spread in training, and each target channel of each layer is a
    group. The first run trains, with its last tenth for validation, and the others test. A
    single run gives its last fifth for testing.

    Args:
        paths: Saved pyqg datasets with ``q`` (time, lev, y, x). These need no pyqg. By default
            one run is simulated for each seed, or read from the cache.
        regime: "eddy" or "jet". A dataset's own ``pyqg:`` attributes take precedence.
        nx: The fine grid's size.
        coarse_nx: The coarse grid's size.
        seeds: Of the simulated runs.
        spinup_hours: By default 31,000 for the eddy regime and 87,000 for the jet.
        n_snapshots: In each run.
        snapshot_hours: Between snapshots.
        operator: The coarsening: "gcm", "sharp" or "gaussian".
        inputs: Any of "q", "velocity" and "gradients".
        target: "q_forcing", "q_forcing_total", "uv_forcing", "q_flux" or "uv_flux".
        batch_size: Of training.
        cache: The folder of finished and partial runs. By default ``$DICALI_CACHE``, or
            ``~/.cache/dicali``.
        processes: Runs simulated at once. By default, one for each core.

    >>> brief = {"spinup_hours": 0, "n_snapshots": 4, "snapshot_hours": 50, "seeds": [0]}
    >>> QGDataModule(nx=32, coarse_nx=16, **brief).snapshots().shape
    (4, 2, 16, 16)
    """

    evaluation_batch_size = 32

    def __init__(
        self,
        paths: str | Path | Sequence[str | Path] | None = None,
        *,
        regime: str = "eddy",
        nx: int = 256,
        coarse_nx: int = 64,
        seeds: Sequence[int] = (0, 1),
        spinup_hours: int | None = None,
        n_snapshots: int = 87,
        snapshot_hours: int = 1000,
        operator: Operator = "gcm",
        inputs: Sequence[Input] = ("q", "velocity"),
        target: Target = "q_forcing",
        batch_size: int = 64,
        cache: str | Path | None = None,
        processes: int | None = None,
    ) -> None:
        super().__init__()
        check_form(inputs, target)
        self.paths = [paths] if isinstance(paths, str | Path) else paths
        spinup = SPINUP_HOURS.get(regime, 0) if spinup_hours is None else spinup_hours
        run = Run(
            nx, regime, spinup_hours=spinup, n_snapshots=n_snapshots, snapshot_hours=snapshot_hours
        )
        self.members = [Member(replace(run, seed=seed)) for seed in seeds]
        self.regime = regime
        self.coarse_nx = coarse_nx
        self.operator = operator
        self.inputs = tuple(inputs)
        self.target = target
        self.batch_size = whole("batch_size", batch_size, 1)
        self.cache = cache
        self.processes = processes
        for size in [run.sizes["x"] for run in self.runs] if self.paths else [nx]:
            coarsen(np.zeros((size, size)), coarse_nx, operator)  # fail before any simulation

    @cached_property
    def runs(self) -> list[xr.Dataset]:
        """The fine runs."""
        if self.paths:
            return [run for path in self.paths for run in _read(path)]
        runs = run_members(self.members, cache=self.cache, processes=self.processes)
        for run in runs:
            if "blew_up" in run.attrs:
                raise ValueError(f"A reference run is unusable. {run.attrs['blew_up']}")
        return runs

    def prepare_data(self) -> None:
        self.runs  # noqa: B018 - simulates on one process, and fills the cache for the others

    def snapshots(self, run: int = 0, operator: Operator | None = None) -> NDArray:
        """A run's coarsened q, (time, 2, n, n), as ``FieldCalibrator.fit`` takes it."""
        fine = self.runs[run].q.values
        return np.array([coarsen(q, self.coarse_nx, operator or self.operator) for q in fine])

    @cached_property
    def scales(self) -> tuple[torch.Tensor, ...]:
        """What the inputs and the targets were divided by."""
        return tuple(
            side.std(dim=(0, 3, 4))[..., None, None].clamp(min=1e-35)
            for side in self._physical["train"]
        )

    @cached_property
    def splits(self) -> dict[str, Rows]:
        splits = {}
        for name, pair in self._physical.items():
            inputs, target = (
                (side / scale).float() for side, scale in zip(pair, self.scales, strict=True)
            )
            labels = torch.arange(2 * target.shape[2]).reshape(1, 2, -1, 1, 1)
            splits[name] = Rows(inputs, target, labels.expand(len(target), -1, -1, -1, -1))
        return splits

    @cached_property
    def knowledge(self) -> dict[int, Knowledge]:
        """The distribution of each group's scaled target in the training snapshots."""
        _, target, _ = self.splits["train"].tensors
        channels = target.flatten(1, 2).unbind(1)
        return {group: Knowledge.fit(values) for group, values in enumerate(channels)}

    @cached_property
    def _physical(self) -> dict[str, tuple[torch.Tensor, ...]]:
        """Each split's inputs and targets, in physical units. Later runs are the test set."""
        first, *rest = (self._pairs(run) for run in self.runs)
        test = [pair for run in rest for pair in run]
        if not test:
            cut = len(first) - max(1, len(first) // 5)
            test = first[cut:]
            first = first[:cut]
        if len(first) < 2:
            raise ValueError("There are too few snapshots to split. Give at least 3.")
        cut = len(first) - max(1, len(first) // 10)
        parts = {"train": first[:cut], "val": first[cut:], "test": test}
        return {
            name: tuple(torch.from_numpy(np.array(side)) for side in zip(*pairs, strict=True))
            for name, pairs in parts.items()
        }

    def _pairs(self, run: xr.Dataset) -> list[tuple[NDArray, NDArray]]:
        fine = Grid.of(self.regime, run.sizes["x"], run.attrs)
        coarse = Grid.of(self.regime, self.coarse_nx, run.attrs)
        pairs = []
        for q in run.q.values:
            state = coarsen(q, coarse.n, self.operator)
            inputs = input_fields(state, *coarse.velocities(state), coarse, self.inputs)
            pairs.append((inputs, subgrid_target(q, fine, coarse, self.operator, self.target)))
        return pairs


def _read(path: str | Path) -> list[xr.Dataset]:
    """A file's runs: one, or several along a dimension ``run``."""
    with open_dataset(path) as dataset:
        q = find_variable(dataset, "q", path)
        dims = ("time", "lev", "y", "x")
        if (
            set(q.dims) - {"run"} != set(dims)
            or q.sizes["lev"] != 2
            or q.sizes["x"] != q.sizes["y"]
        ):
            raise ValueError(
                f"q in {path} has the dimensions {dict(q.sizes)}. Save a two-layer model on a "
                f"square grid, with the dimensions {dims}."
            )
        runs = q.transpose("run", *dims) if "run" in q.dims else [q.transpose(*dims)]
        return [xr.Dataset({"q": (dims, run.values)}, attrs=dataset.attrs) for run in runs]
