"""Copy a netCDF file with new values in some variables, and everything else as it was."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from dicali.xarray.matching.conventions import PACKING, RANGES

#: Values are copied about this many bytes at a time.
_SLAB_BYTES = 64_000_000
#: Attributes that say how the old values were rounded.
_ROUNDING = ("least_significant_digit", "_Quantize")


def copy_netcdf(source: Path, target: Path, results: Mapping[str, xr.DataArray]) -> None:
    """Copy a file slab by slab, with ``results`` in place of their variables' values."""
    with netCDF4.Dataset(source) as old, netCDF4.Dataset(target, "w", format=old.data_model) as new:
        # Everything is declared first, since a classic file is rewritten whenever its header grows.
        for variable, copy in list(_declare(old, new, results, {})):
            result = results.get(variable.name) if variable.group() is old else None
            for handle in (variable, copy):
                handle.set_auto_maskandscale(False)
                handle.set_auto_chartostring(False)
            for slab in _slabs(variable):
                if result is None:
                    copy[slab] = variable[slab]
                else:
                    copy[slab] = _filled(result[slab].values, copy)


def netcdf_format(path: Path) -> str:
    with netCDF4.Dataset(path) as file:
        return file.data_model


def has_groups(path: Path) -> bool:
    with netCDF4.Dataset(path) as file:
        return bool(file.groups)


def _declare(
    old: netCDF4.Dataset,
    new: netCDF4.Dataset,
    results: Mapping[str, xr.DataArray],
    types: dict[str, Any],
) -> Iterator[tuple[netCDF4.Variable, netCDF4.Variable]]:
    """Lay out a group and those within it, and give each variable with its copy."""
    types = types | _copy_types(old, new)
    _set_attributes(new, _attributes(old))
    for name, dimension in old.dimensions.items():
        new.createDimension(name, None if dimension.isunlimited() else len(dimension))
    for name, variable in old.variables.items():
        attrs = _attributes(variable)
        kind = variable.datatype
        if name in results:
            attrs, kind = _for_new_values(attrs, variable.dtype, results[name])
        elif not isinstance(kind, np.dtype):
            kind = types.get(getattr(kind, "name", None) or "", variable.dtype)
        fill = attrs.pop("_FillValue", None)
        copy = new.createVariable(
            name, kind, variable.dimensions, fill_value=fill, **_storage(variable)
        )
        _set_attributes(copy, attrs)
        yield variable, copy
    for name, group in old.groups.items():
        yield from _declare(group, new.createGroup(name), {}, types)


def _copy_types(old: netCDF4.Dataset, new: netCDF4.Dataset) -> dict[str, Any]:
    """Define a group's compound, ragged and enumerated types in its copy, and give them by name."""
    types: dict[str, Any] = {}
    for name, compound in old.cmptypes.items():
        types[name] = new.createCompoundType(compound.dtype, name)
    for name, ragged in old.vltypes.items():
        types[name] = new.createVLType(ragged.dtype, name)
    for name, enumeration in old.enumtypes.items():
        types[name] = new.createEnumType(enumeration.dtype, name, enumeration.enum_dict)
    return types


def _attributes(holder: netCDF4.Dataset | netCDF4.Variable) -> dict[str, Any]:
    """Text is read as Latin-1, which takes any bytes, and written back as those bytes."""
    return {name: holder.getncattr(name, encoding="latin-1") for name in holder.ncattrs()}


def _set_attributes(holder: netCDF4.Dataset | netCDF4.Variable, attrs: dict[str, Any]) -> None:
    for name, value in attrs.items():
        if isinstance(value, list):
            holder.setncattr_string(name, [text.encode("latin-1") for text in value])
        else:
            holder.setncattr(name, value.encode("latin-1") if isinstance(value, str) else value)


def _for_new_values(
    attrs: dict[str, Any], stored: np.dtype, result: xr.DataArray
) -> tuple[dict[str, Any], np.dtype]:
    """Floats keep their type and fill value. Packing goes, since it would wrap the new values."""
    if stored.kind != "f" or "scale_factor" in attrs or "add_offset" in attrs:
        stored = result.dtype.newbyteorder("=").newbyteorder(stored.byteorder)
        attrs = {key: value for key, value in attrs.items() if key not in PACKING}
        attrs["_FillValue"] = stored.type(np.nan)
    kept = {
        key: value
        for key, value in attrs.items()
        if key not in RANGES and not key.startswith(_ROUNDING)
    }
    for key in ("units", "history"):
        if key in result.attrs:
            value = result.attrs[key]
            kept[key] = value.encode().decode("latin-1") if isinstance(value, str) else value
    return kept, stored


def _storage(variable: netCDF4.Variable) -> dict[str, Any]:
    """The arguments that give a new variable the same compression and chunks."""
    filters = variable.filters()
    chunks = variable.chunking()
    if filters is None:  # a classic file
        return {}
    storage: dict[str, Any] = {key: filters[key] for key in ("complevel", "shuffle", "fletcher32")}
    storage["compression"] = next(
        (key for key in ("zlib", "zstd", "bzip2") if filters.get(key)), None
    )
    if szip := filters.get("szip"):
        storage |= {"compression": "szip", "complevel": 4, "szip_coding": szip["coding"]}
        storage["szip_pixels_per_block"] = szip["pixels_per_block"]
    if blosc := filters.get("blosc"):
        storage |= {"compression": blosc["compressor"], "blosc_shuffle": blosc["shuffle"]}
    layout = {"contiguous": True} if chunks == "contiguous" else {"chunksizes": chunks}
    return storage | layout | {"endian": variable.endian()}


def _slabs(variable: netCDF4.Variable) -> Iterator[Any]:
    """Whole rows of chunks along the first axis, so that each chunk is compressed once."""
    if not variable.shape:
        yield ...
        return
    if not variable.size:
        return
    chunks = variable.chunking()
    length, *rest = variable.shape
    rows = chunks[0] if isinstance(chunks, list) else 1
    bytes_in_rows = 8 * rows * math.prod(rest)
    step = rows * max(1, _SLAB_BYTES // bytes_in_rows)
    for start in range(0, length, step):
        yield (slice(start, min(start + step, length)), *(slice(0, size) for size in rest))


def _filled(values: np.ndarray, variable: netCDF4.Variable) -> np.ndarray:
    """With the variable's own mark for a missing value, if it has one, in place of NaN."""
    marks = [
        variable.getncattr(key)
        for key in ("_FillValue", "missing_value")
        if key in variable.ncattrs()
    ]
    return np.where(np.isnan(values), np.ravel(marks[0])[0], values) if marks else values
