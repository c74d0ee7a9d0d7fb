"""Hand xarray variables to a function of NumPy blocks, lazily or not."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dicali.core.options import memory_bytes
from dicali.core.threads import MAX_THREADS
from dicali.labelled.blocks import Block
from dicali.labelled.layout import POOL_BYTES, plan_chunks


@dataclass
class Operand:
    """A variable and its group numbers, ready for ``apply_ufunc``."""

    values: xr.Variable
    pooled: list[Hashable]
    terms: list[xr.Variable]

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
        for number, array in enumerate([self.values, *self.terms]):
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


def over_cells(
    function: Callable[..., Any],
    operands: Mapping[str, Operand],
    output: Sequence[Hashable] | dict[str, int],
    output_bytes: int,
    memory_limit: int | str,
    lazy: bool,
) -> xr.Variable:
    """Run ``function`` on blocks of whole cells: lazily if asked, or if an input is lazy.

    It is called with a ``Block`` for each operand, by name, and the most ``threads`` to use.
    ``output`` is the predictions' own pooled dimensions, or the sizes of new ones.
    """
    preds, chunks, threads = operands["preds"], None, MAX_THREADS
    if lazy or any(operand.values.chunks for operand in operands.values()):
        pool = sum(operand.pool for operand in operands.values())
        size = output_bytes + sum(o.pool * o.values.dtype.itemsize for o in operands.values())
        chunks = plan_chunks(preds.cells, pool, size, memory_limit)
        threads = memory_bytes(memory_limit) // (pool * POOL_BYTES)
        # Keeping the user's smaller chunks keeps their parallelism.
        given = {dim: max(sizes) for dim, sizes in preds.values.chunksizes.items()}
        chunks = {dim: min(size, given.get(dim, size)) for dim, size in chunks.items()}
    arguments = [
        pair for tag, operand in operands.items() for pair in operand.arguments(tag, chunks)
    ]
    layout = {name: (len(each.terms), len(each.pooled)) for name, each in operands.items()}
    return xr.apply_ufunc(
        partial(_as_blocks, partial(function, threads=threads), layout),
        *(array for array, _ in arguments),
        input_core_dims=[core for _, core in arguments],
        output_core_dims=[list(output)],
        dask="parallelized",
        keep_attrs=False,
        output_dtypes=[np.float64 if isinstance(output, dict) else preds.values.dtype],
        dask_gufunc_kwargs={"output_sizes": output} if isinstance(output, dict) else {},
    )


def _as_blocks(
    function: Callable[..., NDArray], layout: Mapping[str, tuple[int, int]], *arrays: NDArray
) -> NDArray:
    """Name the arrays, which ``apply_ufunc`` passes in a row."""
    remaining, blocks = iter(arrays), {}
    for name, (n_terms, n_pooled) in layout.items():
        values, *terms = (next(remaining) for _ in range(1 + n_terms))
        blocks[name] = Block(name, values, terms, n_pooled)
    return function(**blocks)
