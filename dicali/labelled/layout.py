"""How a labelled array divides into cells and groups, and into chunks that fit in memory."""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from dicali.core.options import memory_bytes
from dicali.core.samples.alignment import find_labels
from dicali.core.samples.groups import Label, as_label

#: Working memory for each value of a pool, in bytes: it is indexed, copied, sorted and mapped.
POOL_BYTES = 40
#: The share of the memory limit that one chunk's inputs and outputs may fill. Dask holds
#: several chunks at a time, on top of the interpreter.
CHUNK_SHARE = 1 / 12

By = str | xr.DataArray | Sequence[str | xr.DataArray] | None


def as_list(given: Any) -> list[Any]:
    if given is None:
        return []
    return [given] if isinstance(given, str | xr.DataArray) else list(given)


def pooled_dims(preds: xr.DataArray, dim: Any) -> list[Hashable]:
    wanted = list(preds.dims) if dim is None else as_list(dim)
    if not wanted or not set(wanted) <= set(preds.dims):
        raise ValueError(
            f"dim is {dim!r}, but preds has the dimensions {preds.dims}. Name one or more of them."
        )
    return [name for name in preds.dims if name in wanted]


def aligned(other: Any, data: xr.DataArray, dims: Sequence[Hashable], name: str) -> Any:
    """``other`` with the cells of ``data`` along ``dims``, in their order."""
    for dim in dims:
        if dim in other.indexes and dim in data.indexes:
            wanted = data.indexes[dim]
            if other.indexes[dim].equals(wanted):
                continue
            found = find_labels(other.indexes[dim], wanted)
            if (found < 0).any():
                raise ValueError(
                    f"{name} has no single entry for {dim}={wanted[found < 0].tolist()[0]!r}. "
                    f"Select or regrid so that it covers every {dim}, or pool that dimension."
                )
            other = other.isel({dim: found})
        elif other.sizes[dim] != data.sizes[dim]:
            raise ValueError(
                f"{name} has {other.sizes[dim]} entries along {dim}, where {data.sizes[dim]} are "
                "needed. Give both the same, or give both a coordinate."
            )
    return other


def labels_of(data: xr.DataArray, key: str | xr.DataArray, name: str) -> xr.Variable:
    """One item of ``by``, as labels along some of the dimensions of ``data``."""
    if isinstance(key, xr.DataArray):
        try:
            if not set(key.dims) <= set(data.dims):
                raise ValueError(f"by has the dimensions {key.dims}, but {name} has {data.dims}.")
            return aligned(key, data, key.dims, "by").variable.compute()
        except ValueError as error:
            if key.name is None or not has_labels(data, str(key.name)):
                raise ValueError(
                    f"{error} Or give {name} its own labels, as a coordinate of the same name."
                ) from None
            key = str(key.name)
    if not has_labels(data, key):
        raise ValueError(
            f"by is {key!r}, but {name} has no such labels; its coordinates are "
            f"{', '.join(map(str, data.coords)) or 'none'}. Use one of them, or a part of a "
            "decoded date such as 'time.month'."
        )
    return data[key].variable.to_base_variable().compute()


def has_labels(data: xr.DataArray, key: str) -> bool:
    try:
        data[key]
    except (KeyError, AttributeError, TypeError):
        return False
    return True


@dataclass(frozen=True)
class Grouping:
    """Numbers every combination of labels, the same way for every array."""

    #: The distinct labels of each item of ``by``.
    levels: list[list[Label]]

    @classmethod
    def of(cls, labels: Sequence[xr.Variable]) -> "Grouping":
        found = [pd.factorize(each.values.ravel(), sort=True)[1] for each in labels]
        return cls([[as_label(label) for label in distinct] for distinct in found])

    @property
    def keys(self) -> list[tuple[Label, ...]]:
        return list(itertools.product(*self.levels))

    def encode(self, labels: Sequence[xr.Variable]) -> list[xr.Variable]:
        """Terms whose sum is a value's group number, and is negative if it has none."""
        terms = []
        stride = count = len(self.keys)
        for each, level in zip(labels, self.levels, strict=True):
            stride //= len(level) or 1
            codes, distinct = pd.factorize(each.values.ravel())
            numbers = {label: number * stride for number, label in enumerate(level)}
            table = [numbers.get(as_label(label), -count) for label in distinct]
            term = np.array([*table, -count], dtype=np.int32)[codes]
            terms.append(xr.Variable(each.dims, term.reshape(each.shape)))
        return terms

    def require_within(self, other: "Grouping", names: Sequence[str], what: str) -> None:
        for name, needed, covered in zip(names, self.levels, other.levels, strict=True):
            missing = [label for label in needed if label not in set(covered)]
            if missing:
                raise ValueError(
                    f"preds has {name} {missing[:8]}, but {what} covers only {covered[:24]}. "
                    "Cover those too, or drop them from preds."
                )


def plan_chunks(
    cells: Mapping[Hashable, int], pool: int, cell_bytes: int, memory_limit: int | str
) -> dict[Hashable, int]:
    """Chunk sizes along the cell dimensions.

    Args:
        cells: The size of each cell dimension.
        pool: How many values one cell pools, in both inputs.
        cell_bytes: The size of one cell's inputs and outputs.
        memory_limit: In bytes, or as "2GB".
    """
    limit = memory_bytes(memory_limit)
    if pool * POOL_BYTES > limit:
        raise ValueError(
            f"One pool has {pool:,} values and needs about {format_bytes(pool * POOL_BYTES)}, "
            f"more than the memory limit of {format_bytes(limit)}. Pool fewer dimensions (--dim "
            "time), fit a map on a subsample and apply it, or raise --memory-limit."
        )
    room, chunks = max(1, int(limit * CHUNK_SHARE) // max(cell_bytes, 1)), {}
    for dim in reversed(list(cells)):
        chunks[dim] = math.ceil(cells[dim] / math.ceil(cells[dim] / room)) if cells[dim] else 1
        room = max(1, room // chunks[dim])
    return chunks
