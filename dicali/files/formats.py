"""Which format a file has, or an output should have."""

from pathlib import Path

from dicali.support.storage import PathLike

FORMATS = {
    **dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf", ".h5"), "netCDF"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".gz"), "CSV"),
    ".zarr": "Zarr",
}
_GRIB = (".grib", ".grib1", ".grib2", ".grb", ".grb2")


def output_format(path: PathLike) -> str:
    kind = FORMATS.get(Path(path).suffix.lower())
    if kind is None:
        raise ValueError(f"The format of {path} is not clear. End its name in .nc, .zarr or .csv.")
    return kind


def input_format(path: Path) -> str:
    if path.is_dir():
        return "Zarr"
    if not path.exists():
        return FORMATS.get(path.suffix.lower(), "netCDF")
    with path.open("rb") as stream:
        head = stream.read(4)
    if head == b"GRIB" or path.suffix.lower() in _GRIB:
        raise ValueError(
            f"{path} is a GRIB file, which dicali does not read. Convert it to netCDF, as in "
            f"cdo -f nc4 copy {path.name} {path.stem}-converted.nc, or open it in Python with "
            'xarray.open_dataset(path, engine="cfgrib").'
        )
    by_content = "netCDF" if head.startswith((b"CDF", b"\x89HDF")) else "CSV"
    return FORMATS.get(path.suffix.lower(), by_content)


def is_zarr(path: Path) -> bool:
    marks = (path / mark for mark in ("zarr.json", ".zgroup"))
    return path.is_dir() and (path.suffix.lower() == ".zarr" or any(map(Path.exists, marks)))


def is_json(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(64).lstrip().startswith(b"{")
