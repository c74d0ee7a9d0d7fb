"""Zarr: copy a store with new values in some arrays, and stage results on their way out."""

import json
import math
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask.array
import xarray as xr
import zarr

from dicali.xarray.matching.conventions import PACKING

#: Results of up to this many bytes are simply held.
_IN_MEMORY = 200_000_000


def staged(
    results: Mapping[str, xr.DataArray], encodings: Mapping[str, Any], folder: Path
) -> dict[str, xr.DataArray]:
    """Compute the results, all together, into memory or a scratch store.

    They come as slabs of cells, but a file is mostly chunked along time. Written straight to it,
    every chunk would be compressed again for every slab. They leave the store in blocks of whole
    chunks of the file, as its ``encodings`` give them, so that dask never has to hold many.
    """
    if sum(array.nbytes for array in results.values()) <= _IN_MEMORY:
        return dict(zip(results, dask.compute(*results.values()), strict=True))
    sources = [array.chunk().data for array in results.values()]
    arrays = {}
    stores: Any = []
    for number, (source, (name, result)) in enumerate(zip(sources, results.items(), strict=True)):
        block = _block(result, encodings[name])
        stores.append(
            zarr.create(
                store=str(folder / f"staged-{number}"),
                shape=source.shape,
                dtype=source.dtype,
                chunks=tuple(map(min, block, source.chunksize)),
                compressor=None,
                fill_value=float("nan"),
                **_in_format(2),
            )
        )
        arrays[name] = result.copy(data=dask.array.from_array(stores[-1], block))
    dask.array.store(sources, stores, lock=False)
    return arrays


def _block(result: xr.DataArray, encoding: Mapping[str, Any]) -> tuple[int, ...]:
    """As many of the file's chunks as make a tenth of what may be held, last axis first."""
    stored = encoding.get("shards") or encoding.get("chunks") or encoding.get("chunksizes")
    block = list(stored or [1] * result.ndim)
    for axis in reversed(range(result.ndim)):
        room = _IN_MEMORY // 10 // (math.prod(block) * result.dtype.itemsize)
        block[axis] = min(result.shape[axis], block[axis] * max(1, room))
    return tuple(block)


def copy_zarr(
    source: Path, target: Path, dataset: xr.Dataset, results: Mapping[str, xr.DataArray]
) -> None:
    """``dataset`` is the opened source, whose encodings say how each array was stored."""
    shutil.copytree(
        source, target, ignore=lambda folder, _: results if Path(folder) == source else ()
    )
    for path in (target, *target.rglob("*")):  # an archive's copy may be read-only
        path.chmod(path.stat().st_mode | 0o200)
    version = zarr_version(source)
    headers = {
        path: path.read_bytes()
        for name in (".zattrs", "zarr.json")
        if (path := target / name).exists()
    }
    for name, result in results.items():
        encoding = dict(dataset[name].encoding)
        if "scale_factor" in encoding or "add_offset" in encoding or encoding["dtype"].kind != "f":
            dropped = (*PACKING, "filters", "serializer", "fill_value")
            encoding = {key: value for key, value in encoding.items() if key not in dropped}
        chunks = encoding.get("shards") or encoding["chunks"]
        variable = result.variable.chunk(dict(zip(result.dims, chunks, strict=True)))
        variable.encoding = encoding
        xr.Dataset({name: variable}).to_zarr(
            target, mode="a", zarr_format=version, consolidated=False
        )
    for path, content in headers.items():
        path.write_bytes(content)
    root = json.loads(headers.get(target / "zarr.json", "{}"))
    if (target / ".zmetadata").exists() or root.get("consolidated_metadata"):
        zarr.consolidate_metadata(str(target), **_in_format(version))


def _in_format(version: int) -> dict[str, Any]:
    """The package's own version 2 has only that format, and no argument for it."""
    return {} if zarr.__version__.startswith("2.") else {"zarr_format": version}


def zarr_version(path: Path) -> int:
    return 3 if (path / "zarr.json").exists() else 2
