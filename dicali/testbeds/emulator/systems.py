"""Simulate the two chaotic systems that the emulators learn."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from dicali.testbeds.emulator.config import EmulatorStudy
from dicali.testbeds.qg.coarsening import coarsen
from dicali.testbeds.qg.driver import Run
from dicali.testbeds.qg.ensemble import Member, run_members
from dicali.testbeds.qg.physics import SPINUP_HOURS

TITLES = {"ks": "Kuramoto–Sivashinsky", "qg": "two-layer turbulence from pyqg"}
#: The length of the Kuramoto–Sivashinsky domain, and the points that it is solved on and kept on.
_LENGTH = 64
_SOLVED = 128
_KEPT = 64
#: The grids that pyqg runs on and is coarsened to, and the length of its emulator's step.
_QG_GRIDS = (64, 32)
_QG_HOURS = 100


class Truth(NamedTuple):
    """Trajectories (time, channel, *grid), standardised by the training part's moments."""

    train: torch.Tensor
    validation: torch.Tensor
    test: torch.Tensor

    @classmethod
    def simulate(cls, config: EmulatorStudy) -> "Truth":
        """Two runs of the system, standardised by the part of the first that is trained on."""
        counts = (config.snapshots, config.snapshots // 2)
        if config.system == "ks":
            runs = [kuramoto_sivashinsky(count, seed) for seed, count in enumerate(counts)]
        else:
            spinup = SPINUP_HOURS["eddy"]
            members = [
                Member(
                    Run(
                        nx=_QG_GRIDS[0],
                        regime="eddy",
                        seed=seed,
                        spinup_hours=spinup,
                        n_snapshots=count,
                        snapshot_hours=_QG_HOURS,
                    )
                )
                for seed, count in enumerate(counts)
            ]
            fine = run_members(members, cache=config.cache)
            runs = [coarsen(run.q.values, _QG_GRIDS[1], "sharp") for run in fine]
        train, validation = np.split(runs[0], [config.snapshots * 5 // 6])
        axes = (0, *range(2, train.ndim))
        mean = train.mean(axes, keepdims=True)
        std = train.std(axes, keepdims=True)

        def standardised(states: NDArray) -> torch.Tensor:
            return torch.from_numpy((states - mean) / std).float()

        return cls(standardised(train), standardised(validation), test=standardised(runs[1]))


def kuramoto_sivashinsky(count: int, seed: int, substeps: int = 4) -> NDArray:
    """(time, 1, x): a solution of u_t = −u u_x − u_xx − u_xxxx, at intervals of one time unit."""
    state = np.random.default_rng(seed).normal(0, 0.1, _SOLVED)
    spectrum = np.fft.rfft(state - state.mean())
    step = _Stepper(1 / substeps)
    kept = []
    for time in range(-200, count):  # the first 200 are the spin-up
        for _ in range(substeps):
            spectrum = step(spectrum)
        if time >= 0:
            kept.append(spectrum[: _KEPT // 2])
    return np.fft.irfft(np.array(kept), _KEPT)[:, None] * (_KEPT / _SOLVED)


class _Stepper:
    """Fourth-order exponential time differencing (Cox and Matthews 2002)."""

    def __init__(self, dt: float) -> None:
        self.k = 2 * np.pi * np.fft.rfftfreq(_SOLVED, _LENGTH / _SOLVED)
        growth = dt * (self.k**2 - self.k**4)
        self.whole = np.exp(growth)
        self.half = np.exp(growth / 2)
        # These weights cancel badly near 0, so each is its mean on a circle about the point.
        z = growth[:, None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
        self.midway = dt * ((np.exp(z / 2) - 1) / z).mean(1).real
        self.first = dt * ((-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3).mean(1).real
        self.middle = dt * ((2 + z + np.exp(z) * (z - 2)) / z**3).mean(1).real
        self.last = dt * ((-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3).mean(1).real

    def advection(self, spectrum: NDArray) -> NDArray:
        return -0.5j * self.k * np.fft.rfft(np.fft.irfft(spectrum) ** 2)

    def __call__(self, spectrum: NDArray) -> NDArray:
        at_start = self.advection(spectrum)
        guess = self.half * spectrum + self.midway * at_start
        at_guess = self.advection(guess)
        at_middle = self.advection(self.half * spectrum + self.midway * at_guess)
        at_end = self.advection(self.half * guess + self.midway * (2 * at_middle - at_start))
        return (
            self.whole * spectrum
            + self.first * at_start
            + 2 * self.middle * (at_guess + at_middle)
            + self.last * at_end
        )
