"""Open netCDF files and Zarr stores, with errors that say what is wrong."""

import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from dicali.support.storage import PathLike
from dicali.xarray.classic import refuse_if_cut_short


def open_dataset(path: PathLike, **arguments: Any) -> xr.Dataset:
    """Open lazily: nothing but coordinates is read until it is indexed."""
    file = Path(path)
    if not file.exists():
        raise FileNotFoundError(f"There is no file at {path}. Check the path.")
    try:
        if file.is_file():
            refuse_if_cut_short(file)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*consolidated metadata")
            engine = "zarr" if file.is_dir() else "netcdf4"
            options: dict[str, Any] = {"engine": engine, "cache": False, "decode_timedelta": False}
            warnings.filterwarnings("ignore", "(?s).*(Unable to decode time|Ambiguous reference)")
            try:
                return xr.open_dataset(file, **options, **arguments)
            except (ValueError, OverflowError):  # dates that cannot be decoded may not be needed
                undecoded: dict[str, Any] = arguments | {"decode_times": False}
                return xr.open_dataset(file, **options, **undecoded)
    except Exception as error:  # each backend has its own
        raise ValueError(
            f"{path} cannot be read as {'Zarr' if file.is_dir() else 'netCDF'}; it may be "
            f"truncated or of another format ({error}). Copy or download it again."
        ) from error


def find_variable(dataset: xr.Dataset, name: str, source: PathLike) -> xr.DataArray:
    if name not in dataset.variables:
        names = ", ".join(map(str, dataset.data_vars)) or "none"
        raise ValueError(f"{source} has no variable {name!r}. Its variables are: {names}.")
    return dataset[name]
