"""Arrays that are made of others, and are read from their files only when indexed."""

import itertools

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from dicali.xarray.chunks.blocks import outside
from dicali.xarray.matching.conventions import valid_range


class Concatenation(BackendArray):
    """Reads a slab from each file in turn. Dask's own would read every file whole for it."""

    def __init__(self, parts: list[xr.DataArray], axis: int) -> None:
        self._parts = [(part.variable, valid_range(part)) for part in parts]
        self._axis = axis
        self._starts = np.cumsum([0, *(part.shape[axis] for part in parts)])
        self.shape = (*parts[0].shape[:axis], int(self._starts[-1]), *parts[0].shape[axis + 1 :])
        masks = [np.float32 for _, valid in self._parts if valid]
        self.dtype = np.result_type(*(part.dtype for part in parts), *masks)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> NDArray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> NDArray:
        """Read from each file the part of ``key`` that lies in it."""
        spans = [index if isinstance(index, slice) else slice(index, index + 1) for index in key]
        wanted = np.arange(self.shape[self._axis])[spans[self._axis]]
        slabs = []
        extents = itertools.pairwise(self._starts)
        for (variable, valid), (start, stop) in zip(self._parts, extents, strict=True):
            in_file = wanted[(wanted >= start) & (wanted < stop)] - start
            span = slice(0, 0)
            if in_file.size:
                span = slice(in_file[0], in_file[-1] + 1, spans[self._axis].step)
            slab = variable[(*spans[: self._axis], span, *spans[self._axis + 1 :])].values
            slabs.append(slab if valid is None else np.where(outside(slab, valid), np.nan, slab))
        joined = np.concatenate(slabs, self._axis, dtype=self.dtype, casting="unsafe")
        return joined[tuple(slice(None) if isinstance(index, slice) else 0 for index in key)]


class WithNewAxis(BackendArray):
    """A variable with a first axis of length 1. ``expand_dims`` would read all of it."""

    def __init__(self, variable: xr.Variable) -> None:
        self._variable = variable
        self.shape = (1, *variable.shape)
        self.dtype = variable.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> NDArray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> NDArray:
        return self._variable[key[1:]].values[None][key[0]]
