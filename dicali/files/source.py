"""One side's files: read variables from them, and write them back with new values."""

import tempfile
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dicali.files.archives import expand
from dicali.files.csv.table import CSVTable
from dicali.files.formats import input_format, output_format
from dicali.files.joining import join
from dicali.files.netcdf import copy_netcdf, has_groups, netcdf_format
from dicali.files.stores import copy_zarr, staged, zarr_version
from dicali.support.warning import warn
from dicali.xarray.matching.conventions import PACKING, variable_of
from dicali.xarray.matching.labels import date_part
from dicali.xarray.matching.meaning import SPATIAL, kind_of
from dicali.xarray.matching.nearest import with_positions
from dicali.xarray.matching.times import ENDS, STARTS, find_time
from dicali.xarray.matching.units import plain_conversion
from dicali.xarray.opening import find_variable, open_dataset

#: The encodings that carry meaning, in a variable of any type and in one of numbers.
_MEANING = ("units", "calendar", "coordinates")
_MEANING_OF_NUMBERS = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value")
#: A variable of more bytes than this is written a chunk at a time.
_WRITTEN_WHOLE = 32_000_000
_STORAGE = {
    "netCDF": ("zlib", "complevel", "shuffle", "fletcher32", "chunksizes"),
    "Zarr": ("chunks", "shards", "compressors", "filters"),
}


def open_source(
    names: Sequence[str], variables: Sequence[str], files: ExitStack, **dialect: Any
) -> "Arrays | Tables":
    """``files`` closes what is opened: netCDF can crash on reopening a file that was left open."""
    paths = expand(names)
    tables = [path for path in paths if input_format(path) == "CSV"]
    if 0 < len(tables) < len(paths):
        raise ValueError(
            f"{tables[0]} is a table, but other files beside it are not. Give one kind."
        )
    return Tables(paths, variables[0], dialect) if tables else Arrays(paths, variables, files)


class Arrays:
    """netCDF files or Zarr stores. Nothing but coordinates is read until it is used."""

    def __init__(self, paths: list[Path], variables: Sequence[str], files: ExitStack) -> None:
        self.paths = paths
        opened = {path: files.enter_context(open_dataset(path)) for path in paths}
        self._datasets: dict[str, xr.Dataset] = {}
        used: set[Path] = set()
        for name in variables:
            holding = {
                path: dataset for path, dataset in opened.items() if name in dataset.variables
            }
            if not holding:
                where = paths[0] if len(paths) == 1 else f"{paths[0]}, like the rest,"
                find_variable(opened[paths[0]], name, where)  # which raises the error
            self._datasets[name] = join(holding, name)
            used |= set(holding)
        #: The files that the output stands in for. The others may hold fixed fields.
        self._used = [path for path in paths if path in used]
        self._fixed = [dataset for path, dataset in opened.items() if path not in used]

    def find_positions(self) -> None:
        """From now on, read latitudes and longitudes as coordinates, even if the files do not."""
        self._datasets = {name: with_positions(data) for name, data in self._datasets.items()}

    def read(
        self, name: str, wanted: Sequence[str], places: Sequence[Hashable] = ()
    ) -> xr.DataArray:
        """``wanted`` names labels and weights, which become coordinates."""
        data = variable_of(self._datasets[name], name, wanted)
        for dataset in self._fixed:  # as areacella comes in a file of its own
            with suppress(ValueError):
                merged = xr.merge(
                    [data, dataset], join="exact", compat="override", combine_attrs="override"
                )
                merged[name].attrs = data.attrs
                data = variable_of(merged, name, wanted)
        return data

    def write(self, results: Mapping[str, xr.DataArray], path: Path) -> None:
        """Write a copy of the input that has the new values, in the format that ``path`` has."""
        kind = output_format(path)
        first = self._used[0]
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch, _quietly():
            encodings = {name: self._datasets[name][name].encoding for name in results}
            results = staged(results, encodings, Path(scratch))
            if len(self._used) > 1 or kind != input_format(first):
                self._convert(results, path)
            elif kind == "netCDF":
                copy_netcdf(first, path, results)
            else:
                copy_zarr(first, path, next(iter(self._datasets.values())), results)

    def _convert(self, results: Mapping[str, xr.DataArray], path: Path) -> None:
        """Write several files as one, or one in another format."""
        kind = output_format(path)
        first = self._used[0]
        try:
            dataset = xr.merge(
                _with_own_scalars(self._datasets),
                join="exact",
                compat="override",
                combine_attrs="override",
            )
        except ValueError:
            raise ValueError(
                f"The files of {list(results)} differ in their periods or grids, so one output "
                "cannot hold them all. Calibrate one variable at a time."
            ) from None
        same_format = kind == input_format(first)
        if input_format(first) == "netCDF" and has_groups(first):
            warn(
                f"The groups within {first} are left out. Only a copy of one netCDF file has them."
            )
        for name, result in results.items():
            storage = {
                key: value for key, value in dataset[name].encoding.items() if key not in PACKING
            }
            dataset[name] = result.variable
            dataset[name].encoding = storage
        format_options: dict[str, Any] = {}
        if same_format and kind == "netCDF":
            format_options["format"] = netcdf_format(first)
        elif same_format:
            format_options["zarr_format"] = zarr_version(first)
        if kind == "CSV":
            dataset = dataset[list(results)]
        write_dataset(dataset, path, keep_storage=same_format, **format_options)


class Tables:
    """CSV tables, one after another. Their one dimension is ``row``."""

    def __init__(self, paths: list[Path], key: str, dialect: Mapping[str, Any]) -> None:
        self.paths = paths
        self._tables = [CSVTable(path, key, **dialect) for path in paths]

    def read(
        self, name: str, wanted: Sequence[str], places: Sequence[Hashable] = ()
    ) -> xr.DataArray:
        """``wanted`` and the columns that say where and when become coordinates.

        ``places`` are the names of the other input's cells, which a column may have too.
        """
        first = self._tables[0]
        data = xr.DataArray(self._column(CSVTable.numbers, name), dims="row", name=name)
        if units := self._units(name):
            data.attrs["units"] = units
        for key in wanted:
            dated = None if first.has(key) else date_part(key)
            if dated:
                axis, part = dated
                data.coords[axis] = "row", self._column(CSVTable.dates, axis, part)
            else:
                data.coords[key] = "row", self._column(CSVTable.labels, self._namesake(key))
        if find_time(data) is None:
            with suppress(ValueError):  # they were not asked for, so they need not be readable
                data.coords["time"] = "row", self._column(CSVTable.dates, "time")
        kinds = {kind_of(key) for key in data.coords}
        for column in first.columns:
            kind = kind_of(column)
            is_second_of_kind = kind in kinds and kind not in (None, "station")
            if column in data.coords or column == name or is_second_of_kind:
                continue
            if kind in SPATIAL or (column in places and kind != "time"):
                with suppress(ValueError):
                    data.coords[column] = "row", self._column(CSVTable.labels, column)
        return data

    def write(self, results: Mapping[str, xr.DataArray], path: Path) -> None:
        if output_format(path) != "CSV":
            with _quietly():
                return write_dataset(xr.Dataset(results), path, keep_storage=False)
        values = {name: result.values for name, result in results.items()}
        self._tables[0].write(path, values, self._tables[1:])

    def has(self, *names: str) -> bool:
        return all(table.has(name) for table in self._tables for name in names)

    def _column(self, read: Callable[..., np.ndarray], *arguments: str) -> np.ndarray:
        """What one of the readers of ``CSVTable`` gives for all the tables."""
        return np.concatenate([read(table, *arguments) for table in self._tables])

    def _units(self, name: str) -> str | None:
        stated = {table.units(name): table.path for table in self._tables if table.units(name)}
        first = next(iter(stated), None)
        for units, path in stated.items():
            if units != first and plain_conversion(units, first) != (1, 0):
                raise ValueError(
                    f"{path} has {name} in {units}, but {stated[first]} has it in {first}. Give "
                    "tables that share their units."
                )
        return first

    def _namesake(self, name: str) -> str:
        """The column of that name, or else the only one of its kind, as "latitude" is for "lat"."""
        first = self._tables[0]
        kind = kind_of(name)
        alike = [column for column in first.columns if kind and kind_of(column) == kind]
        return alike[0] if len(alike) == 1 and not first.has(name) else name


def _with_own_scalars(datasets: Mapping[str, xr.Dataset]) -> list[xr.Dataset]:
    """Files may give one name to different scalars, as to the heights of temperature and wind.

    In one file those need different names, and each variable must list its own.
    """
    distinct = {id(dataset): dataset for dataset in datasets.values()}.values()
    taken: dict[Hashable, xr.Variable] = {}
    completed = []
    for number, original in enumerate(distinct, start=1):
        dataset = original.copy()
        for key, coordinate in original.coords.items():
            scalar = coordinate.variable
            if not scalar.ndim and not taken.setdefault(key, scalar).equals(scalar):
                dataset = dataset.rename({key: f"{key}_{number}"})
        if len(datasets) > 1:
            for name in dataset.data_vars:
                dataset.variables[name].encoding["coordinates"] = _coordinates_of(dataset, name)
        completed.append(dataset)
    return completed


def _coordinates_of(dataset: xr.Dataset, name: Hashable) -> str | None:
    """CF's list of a variable's auxiliary coordinates: the file's own, if that still holds."""
    present = [str(key) for key in dataset[name].coords if key not in dataset.dims]
    stated = str(dataset[name].encoding.get("coordinates", "")).split()
    still_holds = stated and set(stated) <= set(present)
    return " ".join(stated if still_holds else present) or None


def write_alone(results: Mapping[str, xr.DataArray], path: Path) -> None:
    """Write results that are on other cells than their input, so that no copy can hold them."""
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch, _quietly():
        computed = staged(results, {name: {} for name in results}, Path(scratch))
        dataset = xr.Dataset(computed).drop_vars([STARTS, ENDS], errors="ignore")
        for variable in dataset.variables.values():
            variable.attrs.pop("bounds", None)
            variable.encoding.pop("bounds", None)
        write_dataset(dataset, path, keep_storage=False)


def write_dataset(
    dataset: xr.Dataset, path: Path, keep_storage: bool, **format_options: Any
) -> None:
    """Encodings that carry meaning are kept. Those of storage suit only their own format."""
    kind = output_format(path)
    dataset = dataset.copy()
    if kind == "CSV":
        return dataset.to_dataframe().to_csv(path)
    for name, variable in list(dataset.variables.items()):
        kept = set(_MEANING)
        if variable.dtype.kind not in "OUST":
            kept.update(_MEANING_OF_NUMBERS)
        if keep_storage:
            kept.update(_STORAGE[kind])
        encoding = {key: value for key, value in variable.encoding.items() if key in kept}
        if not set(str(encoding.get("coordinates") or "").split()) <= set(dataset.variables):
            del encoding["coordinates"]
        is_large = variable.chunks or variable.nbytes > _WRITTEN_WHOLE
        if is_large and variable.dtype.kind in "fiu" and name not in dataset.indexes:
            chunks = encoding.get("shards") or encoding.get("chunks")
            by_dim = dict(zip(variable.dims, chunks, strict=True)) if chunks else None
            dataset[name] = variable.chunk(by_dim or "auto")
        dataset.variables[name].encoding = encoding
    if kind == "Zarr":
        dataset.to_zarr(path, **format_options)
    else:
        dataset.to_netcdf(path, engine="netcdf4", **format_options)


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*(onsolidated metadata|Zarr V3 specification)")
        yield
