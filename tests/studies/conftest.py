import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest


@pytest.fixture
def offline_runs():
    """Reads a folder's offline W&B runs: by name, their records by type, and their history."""

    def read(folder):
        pytest.importorskip("wandb", minversion="0.31")  # older ones cannot read a run back
        command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", folder]
        run = defaultdict(list)
        for record in map(json.loads, subprocess.check_output(command, timeout=60).splitlines()):
            run[record["type"]].append(record.get(record["type"]))
        run["history"] = {key: value for s in run["history"] for key, value in s["item"].items()}
        return run["run"][0].get("display_name"), run

    return lambda folder: dict(map(read, Path(folder).glob("wandb/offline-run-*")))
