"""Threads, and the cache of compiled code."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import dask
import numba
import numpy as np
import pytest
import torch
import xarray as xr

from dicali import Knowledge, calibrate, calibrate_xarray
from dicali.core.samples.pool import Pool
from dicali.support.threads import in_parallel, thread_count


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    monkeypatch.setattr(threading, "main_thread", lambda own=threading.current_thread(): own)  # noqa: B008
    monkeypatch.delitem(sys.modules, "numba.np.ufunc.parallel", raising=False)


@pytest.mark.parametrize(
    ("name", "value", "count"),
    [
        ("OMP_NUM_THREADS", "3,2", 3),
        ("OMP_NUM_THREADS", "", 8),
        ("NUMBA_NUM_THREADS", "1", 1),
        ("SLURM_CPUS_PER_TASK", "2", 2),
        ("LOCAL_WORLD_SIZE", "4", 2),
        ("WORLD_SIZE", "16", 1),
    ],
)
def test_the_users_settings_hold(eight_cores, monkeypatch, name, value, count):
    monkeypatch.setenv(name, value)
    assert thread_count() == count


def test_workers_start_no_threads_of_their_own(eight_cores):
    assert thread_count() == 8
    assert in_parallel(lambda _: thread_count(), range(4)) == [1] * 4
    assert dask.delayed(thread_count)().compute(scheduler="threads") == 1


def test_threads_do_not_change_the_result(eight_cores, monkeypatch, rng):
    preds, reference = (
        xr.DataArray(a, dims=("x", "time")) for a in rng.gamma(2, size=(2, 24, 500))
    )

    def results():
        groups = np.arange(24)[:, None]
        plain = calibrate(preds.values, Knowledge.by_group(reference.values, groups), groups=groups)
        return plain.values, calibrate_xarray(preds, reference, dim="time").values

    threaded = results()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    np.testing.assert_array_equal(threaded, results())
    np.testing.assert_array_equal(*threaded)


def test_a_long_sample_sorted_on_two_threads(eight_cores, rng):
    values = rng.random(4_000_001, dtype=np.float32)
    np.testing.assert_array_equal(Pool.of(values).local.values, np.sort(values))


def start(code, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def output(process):
    printed, _ = process.communicate(timeout=600)
    assert process.returncode == 0
    return printed.split()


def test_a_new_process_reads_the_compiled_descent_from_the_cache():
    code = (
        "import dicali; from dicali.core.descent import _algorithm_1 as loop; "
        "values = dicali.calibrate(range(-9, 90), [1, 5, 2, 4, 9] * 9 + [0, 11]).values; "
        "print(values.sum().round(6), sum(loop.stats.cache_hits.values()))"
    )
    expected = str(calibrate(range(-9, 90), [1, 5, 2, 4, 9] * 9 + [0, 11]).values.sum().round(6))
    assert output(start(code)) == [expected, "1"]


def test_an_install_with_nowhere_to_write(root):
    """A file in place of each cache folder stops even the superuser."""
    shutil.copytree(root / "dicali", "dicali", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in Path("dicali").rglob("__init__.py"):
        (folder.parent / "__pycache__").touch()
    Path("home").touch()
    nowhere = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(Path("home").resolve())
    )
    code = "import dicali; print(dicali.Knowledge.fit([1, 5], n_components=1).std, dicali.__file__)"
    assert output(start(code, **nowhere)) == ["2.0", str(Path("dicali/__init__.py").resolve())]


TINY = (
    "from dicali.core.samples.pool import Pool; import numpy; "
    "print(Pool.of(numpy.arange(5.0)).moments[0][0])"
)


def test_two_processes_may_compile_at_once_and_a_damaged_cache_costs_only_time():
    cache = {"NUMBA_CACHE_DIR": str(Path("cache").resolve())}
    both = [start(TINY, **cache) for _ in range(2)]
    assert [output(process) for process in both] == [["2.0"]] * 2
    for pattern, spoil in (
        ("*.nbc", lambda data: data[:400] + bytes(len(data) // 2) + data[400 + len(data) // 2 :]),
        ("*.nbi", lambda data: data[:40]),
    ):
        (file,) = Path("cache").rglob(pattern)
        file.write_bytes(spoilt := spoil(file.read_bytes()))
        assert output(start(TINY, **cache)) == ["2.0"]
        assert file.read_bytes() != spoilt


def test_a_full_disk_costs_only_time():
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512)); "
    environment = {"NUMBA_CACHE_DIR": str(Path("cache").resolve()), "PYTHONDONTWRITEBYTECODE": "1"}
    assert output(start(full + TINY, **environment)) == ["2.0"]


def test_a_users_own_compiled_code_is_left_alone():
    calibrate(range(99), Knowledge.normal(0, 1))
    nameless = eval("lambda x: x * x", {})  # it has no module, as those of sympy.lambdify
    assert numba.njit(nameless)(3.0) == 9
