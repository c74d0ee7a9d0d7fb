"""Run a comparison's trainings here or on an executor, where a lost worker loses only its own."""

import os
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    as_completed,
)
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import cloudpickle
import loky
import torch
from threadpoolctl import threadpool_limits

from dicali.support.arguments import shortened, whole

Key = TypeVar("Key", bound=Hashable)
Result = TypeVar("Result")

#: A process has one random state, so its threads must train one at a time.
_TURN = threading.Lock()
#: Marks the errors that a training raised, as opposed to those of the executor.
_OF_TRAINING = "It was raised in one of the comparison's trainings."
_IMPORTED_BY = os.getpid()


@dataclass(frozen=True)
class LostWorker:
    cause: str


def run_all(
    jobs: Mapping[Key, Callable[[], Result]], executor: Executor | None
) -> Iterator[tuple[Key, Result | LostWorker]]:
    """Yield each job's result as it ends. If one raises an error, those under way end first."""
    if executor is None:
        for key, job in jobs.items():
            yield key, job()
        return
    futures: dict[Future, Key] = {}
    unfinished = dict(jobs)
    first_error: BaseException | None = None
    try:
        for key, job in jobs.items():
            try:
                futures[executor.submit(_Portable(job))] = key
            except BrokenProcessPool:
                break
        for future in as_completed(futures):
            key = futures.pop(future)
            error = CancelledError() if future.cancelled() else future.exception()
            breaks_all = isinstance(error, BrokenProcessPool) and type(executor) is not LocalWorkers
            if error is None:
                del unfinished[key]
                yield key, future.result()
            elif _OF_TRAINING in getattr(error, "__notes__", ()):
                first_error = first_error or error
                for waiting in futures:
                    waiting.cancel()
            elif first_error is None and not breaks_all:
                del unfinished[key]
                yield key, LostWorker(type(error).__name__)
    finally:
        for future in futures:
            future.cancel()
    if first_error is not None:
        raise first_error
    if unfinished:  # one lost worker breaks a ProcessPoolExecutor, and fails all that it has left
        with LocalWorkers(getattr(executor, "_max_workers", 1)) as workers:
            yield from run_all(unfinished, workers)


def require_portable(task: object, executor: Executor | None) -> None:
    """Refuse an executor that is none, or a task that could not reach its workers."""
    if executor is None or isinstance(executor, ThreadPoolExecutor):
        return
    if not isinstance(executor, Executor):
        raise TypeError(
            f"executor is a {type(executor).__name__}. Give a concurrent.futures.Executor. That "
            "of a Dask client is client.get_executor()."
        )
    try:
        cloudpickle.dumps(task)
    except Exception as error:
        raise ValueError(
            f"The model's factory or the DataModule cannot be pickled ({shortened(error)}), so it "
            "cannot reach a worker. Open files in the dataset, when they are first read, or leave "
            "executor out."
        ) from error


@contextmanager
def executor_for(workers: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    """The executor that ``--workers`` or ``--scheduler`` asks for, or None for this process."""
    if scheduler is None:
        if workers is None or whole("--workers", workers, 1) == 1:
            yield None
        else:
            with LocalWorkers(workers) as executor:
                yield executor
        return
    if workers is not None:
        raise ValueError("A Dask cluster has its own workers. Give --workers or --scheduler.")
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            "--scheduler needs Dask's cluster. Run: pip install distributed"
        ) from error
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {scheduler}. Check the address, as in "
            "tcp://HOST:8786, and that `dask scheduler` runs there."
        ) from error
    with client:
        yield client.get_executor(pure=False)


class LocalWorkers(Executor):
    """Processes that share the cores. Each is its own pool, so one that dies breaks no other."""

    def __init__(self, count: int) -> None:
        threads = max(1, min(torch.get_num_threads(), loky.cpu_count() // count))
        self._environment = {"OMP_NUM_THREADS": str(threads)}
        self._waiters = ThreadPoolExecutor(count)
        self._idle: SimpleQueue[loky.ProcessPoolExecutor | None] = SimpleQueue()
        self._pools: list[loky.ProcessPoolExecutor] = []
        for _ in range(count):
            self._idle.put(None)

    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        return self._waiters.submit(self._run, fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._waiters.shutdown(wait=False, cancel_futures=True)
        for pool in self._pools:
            pool.shutdown(kill_workers=True)

    def _run(self, function: Callable[..., Result], *args: Any, **kwargs: Any) -> Result:
        """Wait for an idle process, start it if need be, and run the function there."""
        pool = self._idle.get()
        if pool is None:
            pool = loky.ProcessPoolExecutor(1, env=self._environment)
            self._pools.append(pool)
        try:
            return pool.submit(function, *args, **kwargs).result()
        except BrokenExecutor:
            pool = None
            raise
        finally:
            self._idle.put(pool)


class _Portable(Generic[Result]):
    """A job that any executor can take, although it holds lambdas and a notebook's classes."""

    def __init__(self, job: Callable[[], Result] | bytes) -> None:
        self._job = job

    def __call__(self) -> Result:
        # OpenMP's threads do not survive a fork, and a child that waited for them would hang.
        limit = 1 if os.getpid() != _IMPORTED_BY else None
        with _TURN, threadpool_limits(limit):
            try:
                if limit:
                    torch.set_num_threads(limit)
                job = cloudpickle.loads(self._job) if isinstance(self._job, bytes) else self._job
                return job()
            except Exception as error:
                error.add_note(_OF_TRAINING)
                raise

    def __reduce__(self) -> tuple[Any, ...]:
        job = self._job if isinstance(self._job, bytes) else cloudpickle.dumps(self._job)
        return _Portable, (job,)
