"""Calibrate a simulated 4 GB Zarr store cell by cell, and report the peak memory.

The store is chunked along time, as models write it, which is the hard way round for this job.
Further arguments go to ``dicali calibrate``. It needs 9 GB of scratch disk.
"""

import sys
import tempfile
from pathlib import Path

import dask.array
import xarray as xr
from timing import run_dicali

DAYS = 54_750
REFERENCE_DAYS = 3650
GRID = (96, 192)

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        preds, reference, output = (Path(scratch) / f"{name}.zarr" for name in ("p", "r", "o"))
        rng = dask.array.random.default_rng(0)
        for path, days, spread in ((preds, DAYS, 3), (reference, REFERENCE_DAYS, 5)):
            noise = rng.standard_normal((days, *GRID), chunks=(365, 48, 96)).astype("float32")
            xr.Dataset({"tas": (("time", "lat", "lon"), 280 + spread * noise)}).to_zarr(
                path, consolidated=False
            )
        how = ["--reference", reference, "--var", "tas", "--dim", "time", "--output", output]
        seconds, peak = run_dicali(["calibrate", preds, *how, *sys.argv[1:]])
        size = xr.open_zarr(output, consolidated=False).tas.nbytes / 1e9
    print(
        f"{size:.2f} GB in {seconds:.0f} s, with a peak of {peak:.2f} GB: {peak / size:.2f} of it"
    )
