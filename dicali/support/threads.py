"""Spread groups over threads, without taking cores that are someone else's."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
T = TypeVar("T")

#: The smallest of these that is set limits the threads.
_LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "SLURM_CPUS_PER_TASK")
#: Launchers say in one of these how many processes share the machine.
_PROCESS_COUNTS = ("LOCAL_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE", "WORLD_SIZE")
#: Each group spends part of its time in Python, so more threads would only wait for the GIL.
MAX_THREADS = 8


def thread_count() -> int:
    """How many threads a calibration may use here and now.

    A thread or process that something else started, as dask's workers are, is already one of
    many, and gets no more.
    """
    if threading.current_thread() is not threading.main_thread():
        return 1
    if multiprocessing.parent_process() is not None:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    processes = next(filter(None, map(_setting, _PROCESS_COUNTS)), 1)
    limits = [MAX_THREADS, (cores or 1) // processes, *filter(None, map(_setting, _LIMITS))]
    if torch := sys.modules.get("torch"):  # which threadpoolctl's limits also reach
        limits.append(torch.get_num_threads())
    # Asking Numba before it has started its own threads would start them.
    if getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False):
        limits.append(sys.modules["numba"].get_num_threads())
    return max(1, min(limits))


def in_parallel(
    function: Callable[[Item], T], items: Sequence[Item], at_most: int = MAX_THREADS
) -> list[T]:
    """``map(function, items)``. Threads sleep while they wait, so a busy machine is spared."""
    threads = min(at_most, len(items))
    if threads > 1:
        threads = min(threads, thread_count())
    if threads <= 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads, "dicali") as executor:
        return list(executor.map(function, items))


def _setting(name: str) -> int:
    text = os.environ.get(name, "").partition(",")[0].strip()
    return int(text) if text.isdigit() else 0
