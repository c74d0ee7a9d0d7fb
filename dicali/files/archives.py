"""Input as archives deliver it: several files, a pattern or a folder, joined along time."""

import glob
import itertools
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from dicali.files.formats import FORMATS, is_zarr
from dicali.labelled.chunks.blocks import outside
from dicali.labelled.matching.conventions import PACKING, RANGES, valid_range
from dicali.labelled.matching.meaning import holds_dates
from dicali.labelled.matching.times import find_time
from dicali.labelled.matching.units import plain_conversion


def expand(names: Sequence[str]) -> list[Path]:
    """The files and stores that these names, patterns and folders stand for, each once."""
    found: list[Path] = []
    for name in names:
        path = Path(name)
        if path.is_dir() and not is_zarr(path):
            matches = _within(path)
        elif not path.exists() and any(mark in name for mark in "*?["):
            matches = [Path(each) for each in sorted(glob.glob(name, recursive=True))]  # noqa: PTH207
        else:
            matches = [path]
        if not matches:
            raise FileNotFoundError(f"There is no netCDF, Zarr or CSV file at {name}. Check it.")
        found += matches
    return list({path.resolve(): path for path in found}.values())


def _within(folder: Path) -> list[Path]:
    """Tables count only where there are no arrays, since a README.txt may lie beside those."""
    arrays: list[Path] = []
    tables: list[Path] = []
    for path in sorted(each for each in folder.iterdir() if not each.name.startswith(".")):
        kind = FORMATS.get(path.suffix.lower())
        if is_zarr(path) or kind == "netCDF":
            arrays.append(path)
        elif path.is_dir() or kind == "CSV":
            for each in _within(path) if path.is_dir() else [path]:
                (tables if FORMATS.get(each.suffix.lower()) == "CSV" else arrays).append(each)
    return arrays or [path for path in tables if not path.stem.lower().startswith("readme")]


def join(datasets: dict[Path, xr.Dataset], name: str) -> xr.Dataset:
    """The files that hold the variable ``name`` as one Dataset, still unread, in order of time."""
    if len(datasets) == 1:
        return next(iter(datasets.values()))
    times = {path: _time_axis(dataset[name], path) for path, dataset in datasets.items()}
    first_path, first_time = next(iter(times.items()))
    for path, time in times.items():
        if time.dt.calendar != first_time.dt.calendar:
            raise _mismatch(path, first_path, f"calendar, {time.dt.calendar}")
    order = sorted(times, key=lambda path: times[path].values.min())
    for earlier, later in itertools.pairwise(order):
        if times[later].values.min() <= times[earlier].values.max():
            raise ValueError(
                f"{earlier} and {later} overlap in time, so they are not parts of one series. "
                "Leave one out, or if they are members or regions, join them into one file."
            )

    dim = first_time.dims[0] if first_time.ndim else first_time.name
    parts = {
        path: datasets[path] if times[path].ndim else _one_step(datasets[path], name, dim)
        for path in order
    }
    first, joined = parts[order[0]], {}
    for path, part in parts.items():
        for key, coordinate in first[name].coords.items():
            if (
                coordinate.ndim
                and dim not in coordinate.dims
                and not (key in part.variables and part[key].variable.equals(coordinate.variable))
            ):
                raise _mismatch(path, order[0], str(key))
    for key, variable in first.variables.items():
        if dim not in variable.dims:
            joined[key] = variable
        elif all(key in part.variables for part in parts.values()):
            joined[key] = _joined({path: part[key] for path, part in parts.items()}, dim)
    return xr.Dataset(joined, attrs=first.attrs).set_coords(first.coords.keys() & joined.keys())


def _time_axis(data: xr.DataArray, path: Path) -> xr.DataArray:
    time = find_time(data)
    if time is None or time.ndim > 1 or not holds_dates(time):
        raise ValueError(
            f"{path} has no dates by which to join it to the other files. Give one file."
        )
    return time


def _one_step(dataset: xr.Dataset, name: str, time: Hashable) -> xr.Dataset:
    return dataset[[name]].expand_dims(time)


def _mismatch(path: Path, first: Path, what: str) -> ValueError:
    return ValueError(f"{path} has another {what} than {first}. Give files of one series and grid.")


def _joined(parts: dict[Path, xr.DataArray], dim: Hashable) -> xr.Variable:
    first_path, first = next(iter(parts.items()))
    for path, part in parts.items():
        if {**part.sizes, dim: 0} != {**first.sizes, dim: 0}:
            raise _mismatch(path, first_path, f"shape of {first.name}, {dict(part.sizes)},")
        own, wanted = part.attrs.get("units"), first.attrs.get("units")
        if own != wanted and plain_conversion(own, wanted) != (1, 0):
            raise _mismatch(path, first_path, f"unit of {first.name}, {own!r},")
    ordered = [part.transpose(*first.dims) for part in parts.values()]
    if first.dtype.kind not in "fiu" or (first.ndim == 1 and first.name in first.coords):
        variable = xr.Variable.concat([part.variable.to_base_variable() for part in ordered], dim)
        # The first file's type may be too coarse or too small for later dates.
        variable.encoding = {key: value for key, value in first.encoding.items() if key != "dtype"}
        return variable
    # Each file has its own packing and valid range, which are applied as it is read.
    lazy = indexing.LazilyIndexedArray(_Concatenation(ordered, first.get_axis_num(dim)))
    attrs = {key: value for key, value in first.attrs.items() if key not in RANGES}
    packed = "scale_factor" in first.encoding or lazy.dtype != first.encoding.get("dtype")
    encoding = {key: v for key, v in first.encoding.items() if not (packed and key in PACKING)}
    return xr.Variable(first.dims, lazy, attrs, encoding)


class _Concatenation(BackendArray):
    """Reads a slab from each file in turn. Dask's own would read every file whole for it."""

    def __init__(self, parts: list[xr.DataArray], axis: int) -> None:
        self._parts = [(part.variable, valid_range(part)) for part in parts]
        self._axis, self._starts = axis, np.cumsum([0, *(part.shape[axis] for part in parts)])
        self.shape = (*parts[0].shape[:axis], int(self._starts[-1]), *parts[0].shape[axis + 1 :])
        masks = [np.float32 for _, valid in self._parts if valid]
        self.dtype = np.result_type(*(part.dtype for part in parts), *masks)

    def __getitem__(self, key: Any) -> NDArray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray:
        spans = [each if isinstance(each, slice) else slice(each, each + 1) for each in key]
        wanted, slabs = np.arange(self.shape[self._axis])[spans[self._axis]], []
        for (variable, valid), (start, stop) in zip(
            self._parts, itertools.pairwise(self._starts), strict=True
        ):
            own = wanted[(wanted >= start) & (wanted < stop)] - start
            span = slice(own[0], own[-1] + 1, spans[self._axis].step) if own.size else slice(0, 0)
            slab = variable[(*spans[: self._axis], span, *spans[self._axis + 1 :])].values
            slabs.append(slab if valid is None else np.where(outside(slab, valid), np.nan, slab))
        joined = np.concatenate(slabs, self._axis, dtype=self.dtype, casting="unsafe")
        return joined[tuple(slice(None) if isinstance(each, slice) else 0 for each in key)]
