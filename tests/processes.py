"""Run a test's function in child processes, which start at once since they are forked."""

import multiprocessing
import os
import socket
import warnings
from contextlib import contextmanager
from unittest import mock


def _meeting_point():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}


@contextmanager
def launching():
    """Let Lightning start its own workers. With a CUDA build, it refuses to in a forked process."""
    with mock.patch.dict(os.environ, _meeting_point()), warnings.catch_warnings(action="ignore"):
        yield


def run_ranks(function, size):
    """Run ``function`` as each rank of a job. It fails if any of them does."""
    meeting_point = _meeting_point()

    def run(rank):
        warnings.resetwarnings()
        os.environ.update(meeting_point, LOCAL_RANK=str(rank), WORLD_SIZE=str(size))
        function()

    context = multiprocessing.get_context("fork")
    ranks = [context.Process(target=run, args=[rank]) for rank in range(size)]
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            for process in ranks:
                process.start()
        for process in ranks:
            process.join(timeout=600)
        assert [process.exitcode for process in ranks] == [0] * len(ranks)
    finally:
        for process in ranks:
            process.kill()
