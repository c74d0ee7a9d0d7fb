"""Arrays that are made of others, and are read from their files only when indexed."""

import itertools
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from dicali.labelled.chunks.blocks import outside
from dicali.labelled.matching.conventions import valid_range


class Concatenation(BackendArray):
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


class WithNewAxis(BackendArray):
    """A variable with a first axis of length 1. ``expand_dims`` would read all of it."""

    def __init__(self, variable: xr.Variable) -> None:
        self._variable, self.shape, self.dtype = variable, (1, *variable.shape), variable.dtype

    def __getitem__(self, key: Any) -> NDArray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray:
        return self._variable[key[1:]].values[None][key[0]]
