"""Copy a netCDF file with new values in some variables, and everything else as it was."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from dicali.labelled.matching.conventions import PACKING, RANGES

#: Values are copied about this many bytes at a time.
_SLAB_BYTES = 64_000_000
_ROUNDING = ("least_significant_digit", "_Quantize")


def copy_netcdf(source: Path, target: Path, results: Mapping[str, xr.DataArray]) -> None:
    with netCDF4.Dataset(source) as old, netCDF4.Dataset(target, "w", format=old.data_model) as new:
        # Everything is declared first, since a classic file is rewritten whenever its header grows.
        for variable, copy in list(_declare(old, new, results, {})):
            result = results.get(variable.name) if variable.group() is old else None
            for each in (variable, copy):
                each.set_auto_maskandscale(False)
                each.set_auto_chartostring(False)
            for slab in _slabs(variable):
                copy[slab] = (
                    variable[slab] if result is None else _filled(result[slab].values, copy)
                )


def netcdf_format(path: Path) -> str:
    with netCDF4.Dataset(path) as file:
        return file.data_model


def has_groups(path: Path) -> bool:
    with netCDF4.Dataset(path) as file:
        return bool(file.groups)


def _declare(
    old: Any, new: Any, results: Mapping[str, xr.DataArray], types: dict[str, Any]
) -> Iterator[tuple[Any, Any]]:
    """Lay out a group and those within it, and give each variable with its copy."""
    types = types | {
        **{n: new.createCompoundType(t.dtype, n) for n, t in old.cmptypes.items()},
        **{n: new.createVLType(t.dtype, n) for n, t in old.vltypes.items()},
        **{n: new.createEnumType(t.dtype, n, t.enum_dict) for n, t in old.enumtypes.items()},
    }
    _set_attributes(new, _attributes(old))
    for name, dimension in old.dimensions.items():
        new.createDimension(name, None if dimension.isunlimited() else len(dimension))
    for name, variable in old.variables.items():
        attrs, kind = _attributes(variable), variable.datatype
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


def _attributes(holder: Any) -> dict[str, Any]:
    """Text is read as Latin-1, which takes any bytes, and written back as those bytes."""
    return {name: holder.getncattr(name, encoding="latin-1") for name in holder.ncattrs()}


def _set_attributes(holder: Any, attrs: dict[str, Any]) -> None:
    for name, value in attrs.items():
        if isinstance(value, list):
            holder.setncattr_string(name, [each.encode("latin-1") for each in value])
        else:
            holder.setncattr(name, value.encode("latin-1") if isinstance(value, str) else value)


def _for_new_values(
    attrs: dict[str, Any], stored: np.dtype, result: xr.DataArray
) -> tuple[dict[str, Any], Any]:
    """Floats keep their type and fill value. Packing goes, since it would wrap the new values."""
    if stored.kind != "f" or "scale_factor" in attrs or "add_offset" in attrs:
        stored = result.dtype.newbyteorder("=").newbyteorder(stored.byteorder)
        attrs = {key: value for key, value in attrs.items() if key not in PACKING}
        attrs["_FillValue"] = stored.type(np.nan)
    kept = {k: v for k, v in attrs.items() if k not in RANGES and not k.startswith(_ROUNDING)}
    changed = {key: result.attrs[key] for key in ("units", "history") if key in result.attrs}
    return kept | {
        k: v.encode().decode("latin-1") if isinstance(v, str) else v for k, v in changed.items()
    }, stored


def _storage(variable: Any) -> dict[str, Any]:
    filters, chunks = variable.filters(), variable.chunking()
    if filters is None:  # a classic file
        return {}
    storage = {key: filters[key] for key in ("complevel", "shuffle", "fletcher32")}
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


def _slabs(variable: Any) -> Iterator[Any]:
    """Whole rows of chunks along the first axis, so that each chunk is compressed once."""
    if not variable.shape:
        yield ...
        return
    chunks, (length, *rest) = variable.chunking(), variable.shape
    rows = chunks[0] if isinstance(chunks, list) else 1
    step = rows * max(1, _SLAB_BYTES // (8 * rows * math.prod(rest) or 1))
    for start in range(0, length if math.prod(rest) else 0, step):
        yield (slice(start, min(start + step, length)), *(slice(0, size) for size in rest))


def _filled(values: np.ndarray, variable: Any) -> np.ndarray:
    marks = [
        variable.getncattr(key)
        for key in ("_FillValue", "missing_value")
        if key in variable.ncattrs()
    ]
    return np.where(np.isnan(values), np.ravel(marks[0])[0], values) if marks else values
