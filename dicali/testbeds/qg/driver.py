"""Step a pyqg model, calibrate its state as it runs, and record snapshots and spectra."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dicali.support.storage import atomic_path
from dicali.testbeds.qg.physics import REGIMES

#: A ``pyqg.QGModel``. That package is optional, and has no annotations.
PyqgModel: TypeAlias = Any
SPECTRA = ("KEflux", "APEflux", "APEgenspec", "KEfrictionspec")
#: Spectra are sampled, and stability is checked, once in this many steps.
SAMPLE_EVERY = 50
CHECKPOINT_SECONDS = 30.0


def require_pyqg() -> ModuleType:
    try:
        import pyqg
    except ImportError as error:
        raise ImportError(
            "This needs pyqg, which a plain `pip install` cannot build. Run `dicali install-pyqg`."
        ) from error
    return pyqg


@dataclass(frozen=True)
class Run:
    """One simulation with a 1-hour step. The first snapshot is taken when the spin-up ends."""

    nx: int = 64
    regime: str = "eddy"
    seed: int = 0
    spinup_hours: int = 0
    n_snapshots: int = 87
    snapshot_hours: int = 1000

    def __post_init__(self) -> None:
        if self.regime not in REGIMES:
            raise ValueError(f"regime is {self.regime!r}. Choose one of {', '.join(REGIMES)}.")
        if self.nx < 8 or self.nx % 2:
            raise ValueError(f"nx is {self.nx}. Use an even grid size of at least 8.")
        if self.n_snapshots < 2 or self.snapshot_hours < SAMPLE_EVERY or self.spinup_hours < 0:
            raise ValueError(
                f"{self} is too short. Use at least 2 snapshots, at least {SAMPLE_EVERY} hours "
                "apart, and a spin-up that is not negative."
            )

    @property
    def hours(self) -> int:
        return self.spinup_hours + (self.n_snapshots - 1) * self.snapshot_hours


class BlowUpError(RuntimeError):
    """The model went unstable. ``partial`` holds everything recorded until then."""

    def __init__(self, message: str, partial: xr.Dataset) -> None:
        super().__init__(message, partial)
        self.partial = partial

    def __str__(self) -> str:
        return str(self.args[0])


def make_model(run: Run, closure: Callable[[PyqgModel], NDArray] | None = None) -> PyqgModel:
    """A pyqg model that starts from small noise drawn from the run's seed."""
    pyqg = require_pyqg()
    state = np.random.get_state()  # pyqg draws on the global generator
    try:
        model = pyqg.QGModel(
            nx=run.nx,
            dt=3600.0,
            taveint=3600.0,
            ntd=1,
            log_level=0,
            q_parameterization=closure,
            **REGIMES[run.regime],
        )
    finally:
        np.random.set_state(state)
    for name, diagnostic in model.diagnostics.items():
        diagnostic["active"] = name.removeprefix("paramspec_") in SPECTRA
    rng = np.random.default_rng(run.seed)
    upper = 1e-7 * rng.random((run.nx, run.nx)) + 1e-6 * rng.random((1, run.nx))
    set_state(model, np.stack([upper - upper.mean(), np.zeros_like(upper)]))
    return model


def set_state(model: PyqgModel, q: NDArray) -> None:
    """Replace q, refresh the velocities, and drop the tendencies of the old state."""
    model.q = np.ascontiguousarray(q, dtype=np.float64)
    model._invert()
    model.dt = model.dt  # the setter restarts Adams-Bashforth


def simulate(
    run: Run,
    *,
    initial: NDArray | None = None,
    closure: Callable[[PyqgModel], NDArray] | None = None,
    calibrator: Callable[[NDArray], NDArray] | None = None,
    calibrate_every: int = 1000,
    mid_cycle: bool = False,
    feedback: bool = True,
    checkpoint: Path | None = None,
    progress: Callable[[int], object] | None = None,
) -> xr.Dataset:
    """Run pyqg. Returns ``q`` (time, lev, y, x) and the time-mean isotropic spectra (k).

    Args:
        run: The grid, regime, seed and length.
        initial: q to start from, (2, nx, nx), in place of seeded noise.
        closure: A pyqg q parameterisation.
        calibrator: Replaces q every ``calibrate_every`` steps, such as a ``FieldCalibrator``.
        calibrate_every: Steps between calibrations.
        mid_cycle: Calibrate half-way between snapshots. Otherwise a snapshot that falls on a
            calibration is taken just after it, and looks better than the run's usual state.
        feedback: If False the model runs free, and only what is recorded is calibrated.
        checkpoint: A file to save progress in, and to resume from if it exists.
        progress: Called with the number of hours done.

    Raises:
        BlowUpError: q is no longer finite, or the CFL number reached 1.
    """
    if calibrate_every < 1:
        raise ValueError(f"calibrate_every is {calibrate_every}. Use 1 step or more.")
    if closure is not None and not feedback:
        raise ValueError(
            "A closure's share of the spectra is unknown for a state that the model never takes. "
            "Use feedback=True, or no closure."
        )
    model = make_model(run, closure)
    model.tavestart = np.inf  # diagnostics are taken only where they are asked for
    if initial is not None:
        if np.shape(initial) != model.q.shape:
            raise ValueError(
                f"initial has shape {np.shape(initial)}, but the model's is {model.q.shape}. "
                "Coarsen it to the model's grid."
            )
        set_state(model, initial)
    in_the_loop = calibrator is not None and feedback
    record = _Record(run, model, calibrator, on_output=calibrator is not None and not feedback)
    if checkpoint is not None and checkpoint.exists():
        record.restore(checkpoint)
    elif run.spinup_hours == 0:
        record.add_snapshot()

    # Whatever the two periods, this delay centres the snapshots within the cycle.
    delay = math.gcd(calibrate_every, run.snapshot_hours) // 2 if mid_cycle else 0
    calibration_hour = run.spinup_hours + delay if mid_cycle else 0
    saved = clock = time.perf_counter()
    while record.hour < run.hours:
        # Sampling mid-way keeps the mean spectra from favouring a freshly calibrated state.
        recorded = record.hour - run.spinup_hours
        sample = recorded > 0 and (recorded - delay) % SAMPLE_EVERY == SAMPLE_EVERY // 2
        if sample:
            record.step_and_sample()
        else:
            model._step_forward()
        record.hour += 1
        calibrate = in_the_loop and (record.hour - calibration_hour) % calibrate_every == 0
        snapshot = recorded >= -1 and (recorded + 1) % run.snapshot_hours == 0
        if not (calibrate or snapshot or sample or record.hour % SAMPLE_EVERY == 0):
            continue
        record.check_stability()
        if calibrate:
            set_state(model, record.calibrated())
        if snapshot:
            record.add_snapshot()
        now = time.perf_counter()
        record.seconds += now - clock
        clock = now
        has_full_order = model.ablevel == 2  # which a resumed stepper is brought up to
        if checkpoint is not None and now - saved >= CHECKPOINT_SECONDS and has_full_order:
            record.save(checkpoint)
            saved = clock = time.perf_counter()
        if progress is not None:
            progress(record.hour)
    return record.to_dataset()


def _step_with_spectra(model: PyqgModel) -> NDArray:
    """pyqg diagnoses a state as it steps from it. A closure's share counts toward the fluxes."""
    model.tavestart = 0.0
    model._step_forward()
    model.tavestart = np.inf
    spectra = np.zeros((len(SPECTRA), *model.wv.shape))
    for name, diagnostic in model.diagnostics.items():
        if diagnostic["active"]:
            spectra[SPECTRA.index(name.removeprefix("paramspec_"))] += model.get_diagnostic(name)
            diagnostic["count"] = 0
    return spectra


class _Record:
    """What a run has produced so far. With ``on_output``, states are calibrated as recorded."""

    _STEPPER = ("dqhdt_p", "dqhdt_pp")
    _TOTALS = ("hour", "samples", "seconds", "calibration_seconds")

    def __init__(self, run: Run, model: PyqgModel, calibrator: Any, on_output: bool) -> None:
        self.run = run
        self.model = model
        self.calibrator = calibrator
        self.on_output = on_output
        self.hour = 0
        self.samples = 0
        self.seconds = 0.0
        self.calibration_seconds = 0.0
        self.snapshots: list[NDArray] = []
        self.spectra = np.zeros((len(SPECTRA), *model.wv.shape))

    def check_stability(self) -> None:
        cfl = self.model._calc_cfl()
        if not (cfl < 1 and np.isfinite(self.model.q).all()):
            raise BlowUpError(
                f"The {self.run.nx}² model (seed {self.run.seed}) blew up at hour {self.hour}, "
                f"with a CFL number of {cfl:.3g}. {len(self.snapshots)} snapshots were kept. "
                "Weaken the closure or the calibration.",
                self.to_dataset(),
            )

    def calibrated(self) -> NDArray:
        start = time.perf_counter()
        q = self.calibrator(self.model.q.copy())
        self.calibration_seconds += time.perf_counter() - start
        return q

    def add_snapshot(self) -> None:
        q = self.calibrated() if self.on_output else self.model.q
        self.snapshots.append(q.astype(np.float32))

    def step_and_sample(self) -> None:
        """Advance the model by one step, and add the spectra of the state that it leaves."""
        if self.on_output:
            self.check_stability()  # a blow-up is the model's fault, not the calibrator's
            set_state(self._twin, self.calibrated())
            self.spectra += _step_with_spectra(self._twin)
            self.model._step_forward()
        else:
            self.spectra += _step_with_spectra(self.model)
        self.samples += 1

    @cached_property
    def _twin(self) -> PyqgModel:
        """A second model, in which pyqg diagnoses a state that the first never takes."""
        twin = make_model(self.run)
        twin._step_forward()  # pyqg takes no diagnostics at time 0
        return twin

    def save(self, path: Path) -> None:
        arrays = {name: getattr(self.model, name) for name in ("qh", *self._STEPPER)}
        arrays |= {name: getattr(self, name) for name in ("snapshots", "spectra", *self._TOTALS)}
        with atomic_path(path) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)

    def restore(self, path: Path) -> None:
        """Go on from a saved state, with the stepper's earlier tendencies."""
        # The stepper's order cannot be set, so two throwaway steps bring it up to third order.
        self.model._step_forward()
        self.model._step_forward()
        with np.load(path) as saved:
            self.model.qh = saved["qh"]
            for name in self._STEPPER:
                getattr(self.model, name)[:] = saved[name]
            for name in self._TOTALS:
                setattr(self, name, saved[name].item())
            self.snapshots = list(saved["snapshots"])
            self.spectra = saved["spectra"]

    def to_dataset(self) -> xr.Dataset:
        """The run's snapshots and spectra."""
        from pyqg.diagnostic_tools import calc_ispec

        run = self.run
        model = self.model
        q = np.array(self.snapshots, dtype=np.float32).reshape(-1, 2, run.nx, run.nx)
        variables: dict[str, Any] = {"q": (("time", "lev", "y", "x"), q, {"units": "s-1"})}
        for name, total in zip(SPECTRA, self.spectra, strict=True):
            k, spectrum = calc_ispec(model, total / (self.samples or np.nan))
            variables[name] = ("k", spectrum)
        hours = run.spinup_hours + run.snapshot_hours * np.arange(len(q))
        attrs = asdict(run) | {name: getattr(self, name) for name in self._TOTALS}
        attrs |= {
            f"pyqg:{name}": getattr(model, name) for name in ("L", "rd", "delta", "beta", "rek")
        }
        attrs["source"] = "Simulated with pyqg"
        return xr.Dataset(variables, {"hour": ("time", hours), "k": k}, attrs)
