"""Two workers against one process, on a comparison of a few minutes.

    python benchmarks/workers.py

It times the whole command, with the workers' start and the report, and checks that the scores
are the same. The data is simulated.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

COMMAND = [sys.executable, "-m", "dicali", "compare", "lds", "--set=max_epochs=120"]


def timed_comparison(folder: Path, *flags: str) -> tuple[float, pd.DataFrame]:
    start = time.perf_counter()
    subprocess.run([*COMMAND, f"--output={folder}", *flags], check=True, capture_output=True)
    seconds = time.perf_counter() - start
    return seconds, pd.read_csv(folder / "results.csv")[["mse", "w2sq"]]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        serial_seconds, serial_scores = timed_comparison(Path(scratch, "serial"))
        seconds, scores = timed_comparison(Path(scratch, "parallel"), "--workers=2")
    print(f"One process takes {serial_seconds:.0f} s, and two workers {seconds:.0f} s.")
    print(f"The ratio is {seconds / serial_seconds:.2f}.")
    print(f"The scores differ by at most {(scores / serial_scores - 1).abs().max(axis=None):.1e}.")


if __name__ == "__main__":
    main()
