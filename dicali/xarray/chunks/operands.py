"""Hand xarray variables to a function of NumPy blocks, lazily or not."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from dicali.support.arguments import memory_bytes
from dicali.support.threads import MAX_THREADS
from dicali.xarray.chunks.blocks import Block
from dicali.xarray.chunks.sizes import POOL_BYTES, plan_chunks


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
        self, tag: str, chunks: Mapping[Hashable, int] | None
    ) -> list[tuple[xr.Variable, list[Hashable]]]:
        """Each array with its core dimensions, renamed so that their lengths may differ."""
        variables = []
        for number, array in enumerate([self.values, *self.terms, *self.extras.values()]):
            if chunks is not None:
                array = array.chunk({dim: chunks.get(dim, -1) for dim in array.dims})
            lacking = [dim for dim in self.pooled if dim not in array.dims]
            array = array.set_dims([*lacking, *array.dims])
            is_preds = tag == "preds" and number == 0  # whose names the result takes
            names = {dim: dim if is_preds else f"{dim} of {tag} {number}" for dim in self.pooled}
            renamed = xr.Variable([names.get(dim, dim) for dim in array.dims], array.data)
            variables.append((renamed, list(names.values())))
        return variables


class ChunkSettings(NamedTuple):
    """The memory limit for one chunk, and whether to read the file a chunk at a time."""

    memory_limit: int | str
    #: Make the result lazy even if no input is, so that a file is read a slab at a time.
    lazy: bool = False


def over_cells(
    function: Callable[..., NDArray],
    operands: Mapping[str, Operand],
    pooled: Sequence[Hashable],
    new_dims: dict[str, int],
    dtype: DTypeLike,
    chunking: ChunkSettings,
) -> xr.Variable:
    """Run ``function`` on blocks of whole cells: lazily if asked, or if an input is lazy.

    It is called with a ``Block`` for each operand, by name, and the most ``threads`` to use. For
    each cell it gives an array along the predictions' ``pooled`` dimensions and then ``new_dims``.
    """
    preds = operands["preds"]
    chunks = None
    threads = MAX_THREADS
    arrays = [
        array
        for operand in operands.values()
        for array in (operand.values, *operand.extras.values())
    ]
    if chunking.lazy or any(array.chunks for array in arrays):
        pool = sum(operand.pool for operand in operands.values())
        output = math.prod([*(preds.values.sizes[dim] for dim in pooled), *new_dims.values()])
        size = sum(operand.pool * operand.values.dtype.itemsize for operand in operands.values())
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
        name: _Layout(
            len(operand.terms), [*operand.extras], len(operand.pooled), operand.valid_range
        )
        for name, operand in operands.items()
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
    remaining = iter(arrays)
    blocks = {}
    for name, (n_terms, extras, n_pooled, valid_range) in layout.items():
        values, *terms = (next(remaining) for _ in range(1 + n_terms))
        named = {extra: next(remaining) for extra in extras}
        blocks[name] = Block(
            name=name,
            values=values,
            terms=terms,
            extras=named,
            n_pooled=n_pooled,
            valid_range=valid_range,
        )
    return function(**blocks)
