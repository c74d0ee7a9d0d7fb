"""Hand xarray variables to a function of NumPy blocks, lazily or not."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dicali.labelled.chunks.blocks import Block
from dicali.labelled.chunks.sizes import POOL_BYTES, plan_chunks
from dicali.support.arguments import memory_bytes
from dicali.support.threads import MAX_THREADS


@dataclass
class Operand:
    """A variable and its group numbers, ready for ``apply_ufunc``."""

    values: xr.Variable
    pooled: list[Hashable]
    terms: list[xr.Variable]
    extras: dict[str, xr.Variable] = field(default_factory=dict)
    valid_range: tuple[float, float] | None = None

    @property
    def pool(self) -> int:
        return math.prod(self.values.sizes[dim] for dim in self.pooled)

    @property
    def cells(self) -> dict[Hashable, int]:
        return {dim: size for dim, size in self.values.sizes.items() if dim not in self.pooled}

    def arguments(
        self, tag: str, chunks: Mapping[Hashable, Any] | None
    ) -> list[tuple[xr.Variable, list[Any]]]:
        """Each array with its core dimensions, renamed so that their lengths may differ."""
        found = []
        for number, array in enumerate([self.values, *self.terms, *self.extras.values()]):
            if chunks is not None:
                array = array.chunk({dim: chunks.get(dim, -1) for dim in array.dims})
            array = array.set_dims([*(d for d in self.pooled if d not in array.dims), *array.dims])
            names = {
                dim: f"{dim} of {tag} {number}" if number or tag != "preds" else dim
                for dim in self.pooled
            }
            renamed = xr.Variable([names.get(dim, dim) for dim in array.dims], array.data)
            found.append((renamed, list(names.values())))
        return found


class ChunkSettings(NamedTuple):
    """The memory limit for one chunk, and whether to read the file a chunk at a time."""

    memory_limit: int | str
    #: Make the result lazy even if no input is, so that a file is read a slab at a time.
    lazy: bool = False


def over_cells(
    function: Callable[..., Any],
    operands: Mapping[str, Operand],
    pooled: Sequence[Hashable],
    new_dims: dict[str, int],
    dtype: Any,
    chunking: ChunkSettings,
) -> xr.Variable:
    """Run ``function`` on blocks of whole cells: lazily if asked, or if an input is lazy.

    It is called with a ``Block`` for each operand, by name, and the most ``threads`` to use. For
    each cell it gives an array along the predictions' ``pooled`` dimensions and then ``new_dims``.
    """
    preds, chunks, threads = operands["preds"], None, MAX_THREADS
    arrays = [a for each in operands.values() for a in (each.values, *each.extras.values())]
    if chunking.lazy or any(array.chunks for array in arrays):
        pool = sum(operand.pool for operand in operands.values())
        output = math.prod([*(preds.values.sizes[dim] for dim in pooled), *new_dims.values()])
        size = sum(each.pool * each.values.dtype.itemsize for each in operands.values())
        chunks = plan_chunks(
            preds.cells, pool, size + output * np.dtype(dtype).itemsize, chunking.memory_limit
        )
        threads = memory_bytes(chunking.memory_limit) // (pool * POOL_BYTES)
        # Keeping the user's smaller chunks keeps their parallelism.
        given = {dim: max(sizes) for dim, sizes in preds.values.chunksizes.items()}
        chunks = {dim: min(size, given.get(dim, size)) for dim, size in chunks.items()}
    arguments = [
        pair for tag, operand in operands.items() for pair in operand.arguments(tag, chunks)
    ]
    layout = {
        name: _Layout(len(each.terms), [*each.extras], len(each.pooled), each.valid_range)
        for name, each in operands.items()
    }
    return xr.apply_ufunc(
        partial(_as_blocks, partial(function, threads=threads), layout),
        *(array for array, _ in arguments),
        input_core_dims=[core for _, core in arguments],
        output_core_dims=[[*pooled, *new_dims]],
        dask="parallelized",
        keep_attrs=False,
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"output_sizes": new_dims} if new_dims else {},
    )


class _Layout(NamedTuple):
    n_terms: int
    extras: list[str]
    n_pooled: int
    valid_range: tuple[float, float] | None


def _as_blocks(
    function: Callable[..., NDArray], layout: Mapping[str, _Layout], *arrays: NDArray
) -> NDArray:
    """Name the arrays, which ``apply_ufunc`` passes in a row."""
    remaining, blocks = iter(arrays), {}
    for name, (n_terms, extras, n_pooled, valid_range) in layout.items():
        values, *terms = (next(remaining) for _ in range(1 + n_terms))
        named = {extra: next(remaining) for extra in extras}
        blocks[name] = Block(name, values, terms, named, n_pooled, valid_range)
    return function(**blocks)
