"""Download the examples' public data, check it, and convert it.

This needs ``pip install ".[examples]"``. Each file is pinned by its commit and its checksum, and is
kept in ``$DICALI_CACHE``, or else in ``~/.cache/dicali``.
"""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pooch
import rdata
import xarray as xr

from dicali.support.storage import atomic_path, default_cache

HOST = "https://raw.githubusercontent.com"


class Source(NamedTuple):
    #: The repository, the commit and the folder.
    path: str
    credit: str
    checksums: dict[str, str]


IBERIA = Source(
    "SantanderMetGroup/climate4R.datasets/ba034fb48a6ec7544d7f96f1d3fbe3d673828404/data",
    "E-OBS v14 (the ECA&D project), the NCEP/NCAR Reanalysis and CNRM-CM5, from the R package "
    "climate4R.datasets of the Santander Meteorology Group (LGPL-3)",
    {
        "CMIP5_Iberia_hus850.rcp85.rda": (
            "f236fdae3a6fb9a2b9bc3a941a5125337b639464d59ed787bee28d1ac1c86b1a"
        ),
        "CMIP5_Iberia_hus850.rda": (
            "aaad1e316d8ecee98d058b1eec73df1012fd7f428240bdc12178c2f7bb7847fb"
        ),
        "CMIP5_Iberia_pr.rcp85.rda": (
            "13f91f70b5c8c1fd68556631db2990327dbd29c88ad4c4e498a82166163dc617"
        ),
        "CMIP5_Iberia_pr.rda": "d74655a68df9e99048c149a32cbdf384d99183f2f86d37049c7d5e4602632d65",
        "CMIP5_Iberia_psl.rcp85.rda": (
            "5f74aeb4f25bcc8ad48d3462f68f689d6f22b44b42b9a36feaca3d977b093ee3"
        ),
        "CMIP5_Iberia_psl.rda": (
            "77363271b2ac4634ff6a23987d33a832c366999d3d15b7519adc2354433727f8"
        ),
        "CMIP5_Iberia_ta850.rcp85.rda": (
            "45b928ebed5fe21e0bbd1259e5be54645eff42e48d90c89bf8b770762a410a8f"
        ),
        "CMIP5_Iberia_ta850.rda": (
            "c3d6dc39e907cafbd934d4d1e38f416cd48bf4082cb4a87a0462397ba8014cf0"
        ),
        "CMIP5_Iberia_tas.rcp85.rda": (
            "051e76b43b3c224ad1ee02e0ef5a0553575a436b169d9bf125cd9ae56e79ff0e"
        ),
        "CMIP5_Iberia_tas.rda": (
            "f26dc2701987c00e0626b04ebbde9cdf5305357800bc06b4bc2736aa11fa3684"
        ),
        "EOBS_Iberia_pr.rda": "67bae495e1fcc7444c6775209ecab68fa350b83e4a916725faa9408b3c9e8397",
        "EOBS_Iberia_tas.rda": "34cdfe85fa2e8a000d6e708c21d93ac7288556570daf66412e5898207c58d7b1",
        "NCEP_Iberia_hus850.rda": (
            "43d85258a5c1e0240a3dd75ba8e234794c63daa36e3aacad22de1a2790369099"
        ),
        "NCEP_Iberia_psl.rda": "77dd57ac3f05cd7d399c0403b2c8fc98eef928dd2266d859245e13bdcf0fa3b1",
        "NCEP_Iberia_ta850.rda": (
            "b77dbdc6714bd0fc5cda32827df94ee598cd87c6d9863c8d963cca2d4b951b39"
        ),
    },
)
STATIONS = Source(
    "Ouranosinc/xclim-testdata/e9097a8d5167d5c0f48c772a14f63f0362f569d3/data/sdba",
    "CanESM2 (CCCma, Environment Canada) and AHCCD stations (Open Government Licence – Canada), "
    "from Ouranosinc/xclim-testdata",
    {
        "CanESM2_1950-2100.nc": (
            "b41fe603676e70d16c747ec207eb75ec86a39b665de401dcb23b5969ab3e1b32"
        ),
        "ahccd_1950-2013.nc": "7e9a1f61c1d04ca257b09857a82715f1fa3f0550d77f97b7306d4eaaf0c70239",
    },
)
FRANKFURT = Source(
    "cran/isodistrreg/17546ceb349ff3d868de0bedb9b36b6545fdd9b2/data",
    "ECMWF's forecasts and the observed rain at Frankfurt, from the R package isodistrreg (GPL)",
    {
        "rain.rda": "efff739b4c34528b6aa7cafef4643ba333d7d89156ff3c02fc4472353ac82558",
    },
)
# These two checksums are those that the repositories publish.
ERA5 = Source(
    "pydata/xarray-data/ad8beddce86c0395426c3e72a4ef0fa0ddcb48f0",
    "ERA5 (the Copernicus Climate Change Service), from pydata/xarray-data",
    {"era5-2mt-2019-03-uk.grib": "md5:eae4f0d198f4f6c16ba950975a217155"},
)
CCCMA = Source(
    "cran/MBC/0d8faa4f5bcb492fb0b392272a7d1d371a01daa3/data",
    "CanESM2 and CanRCM4 (CCCma, Environment Canada), from the R package MBC (GPL-2)",
    {"cccma.RData": "md5:55647b2004ee2844ad601e65bb463ea2"},
)
#: The columns of its matrices, in order, with their units.
_CCCMA_COLUMNS = {
    "pr": "mm day-1",
    "tas": "degC",
    "dtr": "K",
    "sfcWind": "m s-1",
    "ps": "hPa",
    "huss": "kg kg-1",
    "rsds": "W m-2",
    "rlds": "W m-2",
}
#: The Iberian files state neither standard names nor usable units.
_PREDICTORS = {
    "psl": ("air_pressure_at_mean_sea_level", "Pa"),
    "ta850": ("air_temperature", "K"),
    "hus850": ("specific_humidity", "kg kg-1"),
}
_MODELLED = {
    "pr": ("precipitation_flux", "kg m-2 s-1"),
    "tas": ("air_temperature", "K"),
    **_PREDICTORS,
}
_OBSERVED = {"pr": ("lwe_precipitation_rate", "mm day-1"), "tas": ("air_temperature", "degC")}


def fetch(source: Source) -> Path:
    """The folder that holds the source's files."""
    folder = default_cache() / "data" / source.path.split("/")[1]
    url = f"{HOST}/{source.path}/"
    files = pooch.create(folder, url, registry=source.checksums)
    print(f"Data: {source.credit}.")
    try:
        for name in source.checksums:
            files.fetch(name)
    except (OSError, ValueError) as error:  # no network, or another file than the pinned one
        raise OSError(
            f"{name} could not be downloaded ({error}). Get {', '.join(source.checksums)} from "
            f"{url} on another machine, and put them in {folder}."
        ) from error
    return folder


def stations() -> list[Path]:
    """The model's file and the stations'."""
    folder = fetch(STATIONS)
    return [folder / name for name in STATIONS.checksums]


def frankfurt(folder: Path | None = None) -> pd.DataFrame:
    """The high-resolution forecast for day 1 and the observed rain, in mm, by date."""
    table = _read(Path(folder or fetch(FRANKFURT)) / "rain.rda")
    dates = pd.to_datetime(table["date"].to_numpy(), unit="D")
    return pd.DataFrame({"pred": table["HRES"].to_numpy(), "obs": table["obs"].to_numpy()}, dates)


def era5() -> xr.DataArray:
    """The hourly 2 m temperature over the British Isles in March 2019, in K."""
    (name,) = ERA5.checksums
    dataset = xr.load_dataset(fetch(ERA5) / name, engine="cfgrib", indexpath="")
    return dataset.t2m


def cccma() -> tuple[xr.Dataset, xr.Dataset]:
    """The global model and the regional one. The source has no dates, so years count from 1."""
    matrices = _read(fetch(CCCMA) / "cccma.RData")

    def record(model: str) -> xr.Dataset:
        days = np.concatenate([matrices[f"{model}.c"], matrices[f"{model}.p"]])
        time = xr.date_range("0001", periods=len(days), calendar="noleap")
        variables = {
            name: ("time", column, {"units": units})
            for (name, units), column in zip(_CCCMA_COLUMNS.items(), days.T, strict=True)
        }
        return xr.Dataset(variables, {"time": time})

    return record("gcm"), record("rcm")


def iberia() -> Path:
    """A folder of four netCDF files of winter days."""
    folder = fetch(IBERIA)
    outputs = {
        "eobs_1983-2002.nc": ("EOBS_Iberia_{}.rda", _OBSERVED),
        "ncep_1983-2002.nc": ("NCEP_Iberia_{}.rda", _PREDICTORS),
        "cmip5_historical_1983-2002.nc": ("CMIP5_Iberia_{}.rda", _MODELLED),
        "cmip5_rcp85_2081-2100.nc": ("CMIP5_Iberia_{}.rcp85.rda", _MODELLED),
    }
    for output, (pattern, variables) in outputs.items():
        if not (folder / output).exists():
            fields = {
                name: _field(folder / pattern.format(name), standard_name, units)
                for name, (standard_name, units) in variables.items()
            }
            with atomic_path(folder / output) as draft:
                xr.Dataset(fields, attrs={"source": IBERIA.credit}).to_netcdf(draft)
    return folder


def _field(path: Path, standard_name: str, units: str) -> xr.DataArray:
    grid = _read(path)
    coords = {
        "time": pd.to_datetime([str(date)[:10] for date in grid["Dates"]["start"]]),
        "lat": ("lat", grid["xyCoords"]["y"], {"units": "degrees_north"}),
        "lon": ("lon", grid["xyCoords"]["x"], {"units": "degrees_east"}),
    }
    attrs = {"standard_name": standard_name, "units": units}
    return xr.DataArray(np.asarray(grid["Data"], np.float32), coords, list(coords), attrs=attrs)


def _read(path: Path) -> Any:
    with warnings.catch_warnings(action="ignore"):  # of R classes that have no Python counterpart
        (content,) = rdata.read_rda(path).values()
    return content
