"""Trainings on other threads, processes and clusters score as they do here."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import lightning.pytorch as lightning
import pandas as pd
import pytest
import torch
from distributed import LocalCluster
from problems import Module, Validated, compare, linear
from torch import nn

import dicali
from dicali.comparison.workers import LocalWorkers, LostWorker, run_all

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork")
SETTINGS = {"methods": ["raw", "ksd", "hybrid_wasserstein_unlabelled"], "seeds": [0, 1]}


def forked(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("fork"))


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, forked])
def test_the_scores_are_the_same(pool):
    def network():  # which plain pickle could not send
        return nn.Sequential(nn.Dropout(0.3), linear())

    expected = compare(network, Validated(), **SETTINGS)
    with pool(2) as executor:
        results = compare(network, Validated(), executor=executor, **SETTINGS)
    columns = [name for name in expected if "seconds" not in name]
    pd.testing.assert_frame_equal(results[columns], expected[columns])


def test_the_command_gives_the_same_scores_on_a_dask_cluster(cli, refused):
    command = ["compare", "lds", "--set=methods=[raw]", "--set=networks=[relu]"]
    command += ["--set=max_epochs=1"]
    cluster = LocalCluster(
        processes=False,
        threads_per_worker=2,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with cluster:
        assert cli(*command, "--output=there", "--scheduler", cluster.scheduler_address)[0] == 0
    assert cli(*command, "--output=here")[0] == 0
    assert pd.read_csv("there/results.csv").mse.equals(pd.read_csv("here/results.csv").mse)
    assert "--workers is 0" in refused(*command, "--workers=0")
    assert "--workers or --scheduler" in refused(*command, "--workers=2", "--scheduler=tcp://a:1")


def test_a_lost_worker_loses_only_its_own_training_which_a_resume_retries(capsys):
    flag = str(Path("short of memory").resolve())
    Path(flag).touch()

    class Killer(lightning.Callback):
        def on_train_end(self, trainer, module):
            if torch.initial_seed() == 1 and Path(flag).exists():
                os._exit(1)

    settings = {"seeds": [0, 2, 1], "trainer": {"callbacks": [Killer()]}, "output": "out"}
    with forked(1) as executor, pytest.warns(dicali.CalibrationWarning, match="lost their worker"):
        results = compare(linear, executor=executor, **settings)
    assert results.mse.isna().tolist() == [False, False, True]
    Path(flag).unlink()
    assert compare(linear, **settings).mse.notna().all()
    assert "2 of 3 trainings were reused" in capsys.readouterr().out


def test_a_local_worker_that_dies_is_replaced():
    with LocalWorkers(1) as workers:
        lost = workers.submit(os._exit, 1)
        later = workers.submit(abs, -2)
        assert later.result() == 2
        assert lost.exception() is not None


def test_an_error_in_a_training_is_raised_and_one_of_the_executor_is_a_lost_worker():
    class Flaky(ThreadPoolExecutor):
        def submit(self, job):
            return super().submit(lambda: job() or int("the connection broke"))

    with Flaky(1) as executor:
        results = dict(run_all({"kept": lambda: 1, "lost": lambda: 0}, executor))
        assert results == {"kept": 1, "lost": LostWorker("ValueError")}
        with pytest.raises(ZeroDivisionError):
            dict(run_all({"wrong": lambda: 1 / 0}, executor))


def test_data_that_cannot_reach_a_worker_is_refused():
    data = Validated()
    data.rows = (row for row in range(3))
    with forked(1) as executor, pytest.raises(ValueError, match="cannot be pickled"):
        compare(Module, data, executor=executor)
