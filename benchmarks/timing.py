"""Measuring time and memory, for the benchmarks."""

import math
import os
import sys
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Ratio(NamedTuple):
    """One row of the table, and the range that its target allows."""

    work: str
    value: float
    basis: str
    low: float = 0.0
    high: float = math.inf


def fastest(*works: Callable[[], object], repeats: int = 3) -> list[float]:
    """Each work's least time in seconds. They take turns, so that a busy spell hits all alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(repeats):
        for work, taken in zip(works, times, strict=True):
            start = time.perf_counter()
            work()
            taken.append(time.perf_counter() - start)
    return [min(taken) for taken in times]


def run_dicali(arguments: Sequence[object]) -> tuple[float, float]:
    """Run the command, and return its seconds and its peak resident memory in GB."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "dicali", *map(str, arguments)]
    aside = [(os.POSIX_SPAWN_DUP2, 2, 1)]  # what it prints is no part of the benchmark's table
    _, status, usage = os.wait4(
        os.posix_spawn(sys.executable, command, os.environ, file_actions=aside), 0
    )
    if status:
        sys.exit(f"{' '.join(command)} failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, usage.ru_maxrss * unit / 1e9
