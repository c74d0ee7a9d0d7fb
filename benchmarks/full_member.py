"""Run the pCO2 study on simulated members of 420 × 180 × 360 in the testbed's layout.

Further arguments go to ``dicali compare pco2``. It needs 4 GB of scratch disk.
"""

import multiprocessing
import sys
import tempfile
from pathlib import Path

from timing import run_dicali


def write_members(folder: Path) -> None:
    from dicali.testbeds.pco2.large_ensemble import write_member
    from dicali.testbeds.pco2.ocean import simulate_member

    for number in (1, 2):
        write_member(simulate_member(number, resolution=1), folder, number)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        testbed = Path(scratch) / "testbed"
        # In another process, so that the study does not inherit this one's peak memory.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(write_members, [testbed])
        how = ["--data", testbed, "--output", Path(scratch) / "out"]
        seconds, peak = run_dicali(["compare", "pco2", *how, *sys.argv[1:]])
    print(f"End to end in {seconds:.0f} s, with a peak of {peak:.2f} GB")
