"""One variable of a netCDF file, Zarr store or CSV table: read it, and write it back changed."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dicali.core.storage import PathLike
from dicali.files.csv.table import CSVTable
from dicali.files.datasets import find_variable, open_dataset

_FORMATS = {
    **dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf", ".h5"), "netCDF"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".gz"), "CSV"),
    ".zarr": "Zarr",
}


def output_format(path: PathLike) -> str:
    kind = _FORMATS.get(Path(path).suffix.lower())
    if kind is None:
        raise ValueError(f"The format of {path} is not clear. End its name in .nc, .zarr or .csv.")
    return kind


@dataclass
class FileVariable:
    """``data`` is not read until it is used. A table's one dimension is ``row``."""

    data: xr.DataArray
    source: xr.Dataset | CSVTable

    @classmethod
    def open(
        cls,
        path: PathLike,
        name: str,
        labels: Sequence[str] = (),
        fill_values: Sequence[float] = (),
        **dialect: Any,
    ) -> "FileVariable":
        """``labels`` are the items of ``by``, whose variables or columns become coordinates."""
        if _is_table(Path(path)):
            table = CSVTable(path, name, **dialect)
            data = xr.DataArray(table.numbers(name), dims="row", name=name)
            for label in labels:
                dated = "." in label and not table.has(label)
                column = label.rpartition(".")[0] if dated else label
                data.coords[column] = "row", table.dates(column) if dated else table.labels(column)
            source: xr.Dataset | CSVTable = table
        else:
            source = open_dataset(path)
            find_variable(source, name, path)
            data = source.set_coords([key for key in labels if key in source.data_vars])[name]
        if fill_values:
            # Declared like this, they are masked lazily, as a file's own fill values are.
            fills = np.array(fill_values, dtype=np.result_type(data.dtype, np.float32))
            data = data.copy(deep=False).assign_attrs(missing_value=fills)
            data.encoding = {}
        return cls(data, source)

    def write(self, result: xr.DataArray, path: Path) -> None:
        """Write the whole source with ``result`` in this variable's place."""
        kind, name = output_format(path), str(self.data.name)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*(onsolidated metadata|Zarr V3 specification)")
            if kind == "CSV" and isinstance(self.source, CSVTable):
                self.source.write(path, name, result.values)
            elif kind == "CSV":
                result.to_dataframe().to_csv(path)
            elif kind == "Zarr":
                self._dataset(result).to_zarr(path)
            else:
                self._dataset(result).to_netcdf(path, engine="netcdf4")

    def _dataset(self, result: xr.DataArray) -> xr.Dataset:
        """Only encodings that carry meaning are kept; those of storage may not suit the output."""
        dataset = result.to_dataset() if isinstance(self.source, CSVTable) else self.source.copy()
        dataset[result.name] = result.variable
        meaning = ("units", "calendar", "dtype", "scale_factor", "add_offset", "_FillValue")
        for name, variable in list(dataset.variables.items()):
            kept = (*meaning, "missing_value") if variable.dtype.kind not in "OUST" else meaning[:2]
            variable.encoding = {k: v for k, v in variable.encoding.items() if k in kept}
            if name != result.name and variable.dtype.kind in "fiu" and variable.nbytes > 32e6:
                dataset[name] = variable.chunk("auto")
        return dataset


def _is_table(path: Path) -> bool:
    if path.is_dir():
        return False
    if path.suffix.lower() in _FORMATS or not path.exists():
        return _FORMATS.get(path.suffix.lower()) == "CSV"
    with path.open("rb") as stream:
        return not stream.read(4).startswith((b"CDF", b"\x89HDF"))
