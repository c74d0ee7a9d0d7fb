"""Set-up shared by the tests and the doctests."""

import gc
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parent
DATA = (ROOT / os.environ.get("DICALI_DATA", "../shared/data")).resolve()
_SCRATCH = Path(tempfile.mkdtemp(prefix="dicali-tests-"))

# Before anything imports wandb or torch. The test workers already fill the cores.
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1")
os.environ.pop("DICALI_DEBUG", None)
for name in ("WANDB_DIR", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "DICALI_CACHE"):
    os.environ[name] = str(_SCRATCH)

# The libraries keep millions of objects, which the collector would otherwise search all the time.
gc.set_threshold(100_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # what has been imported stays, so the collector may skip it


def pytest_sessionfinish():
    gc.collect()
    gc.freeze()  # pytest and Python would otherwise search what is left six more times


def pytest_unconfigure():
    shutil.rmtree(_SCRATCH, ignore_errors=True)


@pytest.fixture(scope="session", autouse=True)
def _only_the_cpu_is_seeded():
    """For each device that is absent, torch would format the whole stack at every new seed."""
    with pytest.MonkeyPatch.context() as patch:
        for device in ("cuda", "xpu"):
            patch.setattr(f"torch.{device}.manual_seed_all", lambda seed: None)
        yield


@pytest.fixture(autouse=True)
def _seeded_in_a_scratch_folder(tmp_path, monkeypatch):
    import torch

    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rng():
    import numpy as np

    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def real_data():
    if not DATA.is_dir():
        pytest.skip(f"no real data at {DATA}; set DICALI_DATA")
    return DATA


@pytest.fixture
def cli(capsys):
    """Runs the command in this process, and returns its exit code, output and error output."""
    from dicali.cli.main import main

    def run(*arguments):
        capsys.readouterr()
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return (code, *capsys.readouterr())

    return run


@pytest.fixture
def refused(cli):
    """Runs a command that must fail with one line, and returns the line."""

    def run(*arguments):
        code, _, error = cli(*arguments)
        assert code != 0
        (line,) = error.strip().splitlines()
        assert line.startswith("error: ")
        return line

    return run
