"""The folder layout of the Large Ensemble pCO2 testbed (Gloege et al. 2021).

Time stamps disagree between the files, so they are aligned by position from January 1982. Zeros in
``pCO2_socat`` mean "not sampled". The provinces use the knowledge's member's pCO2 climatology, so
that no unsampled truth leaks in.
"""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import xarray as xr

from dicali.support.storage import PathLike, atomic_path
from dicali.testbeds.pco2.gridded import MONTHS, gridded_source
from dicali.testbeds.pco2.records import Source
from dicali.xarray.opening import find_variable, open_dataset

#: For each of our names: the start of the file's name, and the variable in it.
_FILES = {
    "pco2": ("pCO2", "pCO2"),
    "observed": ("pCO2", "pCO2_socat"),
    "sst": ("SST", "SST"),
    "sss": ("SSS", "SSS"),
    "mld": ("MLD", "MLD"),
    "chl": ("Chl", "Chl"),
    "xco2": ("XCO2", "XCO2"),
}


def testbed_source(folder: Path, truth: str, knowledge: str) -> Source:
    if truth == knowledge:
        raise ValueError(f"{truth} is both the truth and the knowledge. Name two members.")
    with ExitStack() as files:
        ours = _open_member(folder, truth, list(_FILES), files)
        other = _open_member(folder, knowledge, ["pco2"], files)
        description = f"The simulated member {truth}, with knowledge from {knowledge}"
        return gridded_source(ours, other, description)


def _open_member(folder: Path, member: str, names: Sequence[str], files: ExitStack) -> xr.Dataset:
    """Time stamps disagree between files but each starts in January 1982, so they are ignored."""
    variables: dict[str, xr.Variable] = {}
    coords: dict[str, np.ndarray] = {}
    for name in names:
        prefix, variable = _FILES[name]
        path = _find(folder, prefix, member)
        array = find_variable(
            files.enter_context(open_dataset(path, decode_times=False)), variable, path
        )
        dims = ("time",) if name == "xco2" else ("time", "ylat", "xlon")
        if set(array.dims) != set(dims) or array.sizes["time"] < MONTHS:
            raise ValueError(
                f"{variable} in {path} has the dimensions {dict(array.sizes)}. It needs {dims}, "
                f"with at least {MONTHS} months from January 1982."
            )
        if name != "xco2":
            grid = {dim: array[dim].values for dim in dims[1:]}
            coords = coords or grid
            if not all(
                a.shape == b.shape and np.allclose(a, b)
                for a, b in zip(grid.values(), coords.values(), strict=True)
            ):
                raise ValueError(f"{path} is on another grid than the member's pCO2. Regrid it.")
        variables[name] = array.variable.transpose(*dims)[:MONTHS]
    return xr.Dataset(variables, coords).rename(ylat="lat", xlon="lon")


def _find(folder: Path, prefix: str, member: str) -> Path:
    """One variable's file. If there is none, the error says what the folder does hold."""
    pattern = "XCO2_1D_mon_*.nc" if prefix == "XCO2" else f"{prefix}_2D_mon_{member}_1x1_*.nc"
    paths = sorted(folder.rglob(pattern)) or sorted(folder.parent.glob(pattern))
    if paths:
        return paths[0]
    names = sorted(path.name for path in folder.rglob("*.nc"))
    members = sorted({m[1] for name in names if (m := re.search(r"_2D_mon_(.+)_1x1", name))})
    of_member = [name for name in names if f"_{member}_" in name]
    held = (
        ", ".join(of_member[:10])
        if of_member
        else f"the members {', '.join(members[:30]) or '(none)'}"
    )
    raise FileNotFoundError(f"{folder} has no file {pattern}. It has {held}.")


def write_member(member: xr.Dataset, folder: PathLike, number: int) -> None:
    """Write a member in the testbed's layout, as CESM ``number``, quirks included."""
    place = Path(folder) / "CESM" / f"member_{number:03}"
    month = np.append(np.arange(MONTHS), MONTHS - 12)  # the files run on to January 2017
    days = np.cumsum(np.tile([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31], 36))[: month.size]
    at_end = ("time", days, {"units": "days since 1982-01-01", "calendar": "noleap"})
    mid_month = ("time", days - 16, at_end[2])
    sampled = member.observed[month] > 0
    for name, (prefix, variable) in _FILES.items():
        values = member[name][month]
        if name == "xco2":
            path = Path(folder) / "XCO2_1D_mon_CESM001_native_198201-201701.nc"
            dataset = xr.Dataset({variable: values}, {"TLONG": 0.0, "TLAT": 0.0})
        elif name != "observed":
            path = place / f"{prefix}_2D_mon_CESM{number:03}_1x1_198201-201701.nc"
            arrays = {
                variable: values,
                f"{variable}_socat": values * sampled,
                "socat_mask": sampled,
            }
            dataset = xr.Dataset(arrays).astype(np.float32).rename(lat="ylat", lon="xlon")
        else:
            continue
        with atomic_path(path) as draft:
            dataset.assign_coords(time=mid_month if name in ("pco2", "chl") else at_end).to_netcdf(
                draft
            )
