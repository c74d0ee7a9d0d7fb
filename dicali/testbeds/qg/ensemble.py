"""Run members in parallel processes, cached by their parameters."""

import hashlib
import json
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from dicali.support.storage import PathLike, atomic_path, default_cache
from dicali.testbeds.qg.driver import BlowUpError, Run, require_pyqg, simulate

_hours_done: Any = None  # in a worker: the array through which it reports progress


@dataclass(frozen=True, eq=False)
class Member:
    """The arguments of one ``simulate`` call.

    A closure or a calibrator must pickle, and have a ``fingerprint`` string that differs
    whenever its behaviour does. It goes into the cached file's name.
    """

    run: Run
    initial: NDArray | None = None
    closure: Any = None
    calibrator: Any = None
    calibrate_every: int = 1000
    mid_cycle: bool = False
    feedback: bool = True

    def filename(self) -> str:
        """A name that changes with anything that the run depends on."""
        run = self.run
        digest = hashlib.sha256(json.dumps(asdict(run), sort_keys=True).encode())
        if self.initial is not None:
            digest.update(np.asarray(self.initial, dtype=np.float64).tobytes())
        if self.closure is not None:
            digest.update(f"closure {self.closure.fingerprint}".encode())
        if self.calibrator is not None:
            schedule = (self.calibrate_every, self.mid_cycle, self.feedback)
            digest.update(f"{schedule} {self.calibrator.fingerprint}".encode())
        return f"{run.regime}-{run.nx}-seed{run.seed}-{digest.hexdigest()[:16]}.nc"


def run_members(
    members: Sequence[Member],
    *,
    cache: PathLike | None = None,
    processes: int | None = None,
    progress: bool = True,
) -> list[xr.Dataset]:
    """Return each member's run, computing only what the cache lacks.

    An interrupted run resumes. One that blows up gives a warning, and its dataset, which holds
    what was recorded until then, carries the message in the attribute ``blew_up``.
    """
    folder = Path(cache) if cache is not None else default_cache()
    paths = [folder / member.filename() for member in members]
    missing = {
        path: member for path, member in zip(paths, members, strict=True) if not path.exists()
    }
    if missing:
        require_pyqg()
        total = sum(member.run.hours for member in missing.values())
        workers = min(processes or os.cpu_count() or 1, len(missing))
        with tqdm(total=total, desc="pyqg", unit="h", disable=None if progress else True) as bar:
            _compute_all(missing, workers, lambda hours: bar.update(hours - bar.n))
    runs = [xr.load_dataset(path) for path in paths]
    for run in runs:
        if "blew_up" in run.attrs:
            warnings.warn(run.attrs["blew_up"], RuntimeWarning, stacklevel=2)
    return runs


def _compute_all(
    missing: dict[Path, Member], workers: int, report: Callable[[int], object]
) -> None:
    """Run the members that the cache lacks, and report the hours simulated so far."""
    if workers == 1:
        done = 0
        for path, member in missing.items():
            _compute(member, path, lambda hour, done=done: report(done + hour))  # type: ignore[misc]
            done += member.run.hours
        return
    context = multiprocessing.get_context("spawn")  # a fork would inherit torch's thread pool
    hours = context.Array("q", len(missing), lock=False)
    pool = ProcessPoolExecutor(workers, context, initializer=_start_worker, initargs=(hours,))
    try:
        pending = {
            pool.submit(_work, index, missing[path], path) for index, path in enumerate(missing)
        }
        while pending:
            finished, pending = wait(pending, timeout=0.5, return_when=FIRST_EXCEPTION)
            for future in finished:
                future.result()
            report(sum(hours))
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(hours: Any) -> None:
    global _hours_done
    _hours_done = hours
    # The members already fill the cores. torch reads these if a member's closure imports it.
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    threadpool_limits(1)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)


def _work(index: int, member: Member, path: Path) -> None:
    _compute(member, path, lambda hour: _hours_done.__setitem__(index, hour))


def _compute(member: Member, path: Path, progress: Callable[[int], object]) -> None:
    checkpoint = path.with_suffix(".partial.npz")
    try:
        result = simulate(**vars(member), checkpoint=checkpoint, progress=progress)
    except BlowUpError as error:
        result = error.partial.assign_attrs(blew_up=str(error))
    with atomic_path(path) as draft:
        result.to_netcdf(draft)
    checkpoint.unlink(missing_ok=True)
