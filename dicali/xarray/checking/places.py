"""Choose the cells that a sample takes: some from all over, and those that look suspect."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dicali.xarray.matching.meaning import holds_dates
from dicali.xarray.matching.times import find_time

#: For each dimension, the indices to take along it.
Cells = dict[Hashable, NDArray]
_N_CELLS = 32
_TIMES_TRIED = 500
#: An input of up to so many bytes may be read whole. Of a larger lazy one, about so many are.
AFFORDABLE_BYTES = 32_000_000


def some_cells(
    inputs: Sequence[xr.DataArray], dims: Sequence[Hashable], count: int = _N_CELLS
) -> Cells:
    """About ``count`` cells: from all over, or where chunks must be read, from within one."""
    sizes = {dim: size for data in inputs for dim, size in data.sizes.items() if dim in dims}
    cells = {}
    for number, dim in enumerate(sorted(sizes, key=sizes.__getitem__)):
        dims_left = len(sizes) - number
        n_along = int(np.clip(round(count ** (1 / dims_left)), 1, sizes[dim]))
        count = max(count // n_along, 1)
        span = min(chunk_shape(data).get(dim, sizes[dim]) for data in inputs)
        start = sizes[dim] // 2 // span * span
        stop = min(start + span, sizes[dim])
        stride = max((stop - start) // n_along, 1)
        cells[dim] = np.arange(start + stride // 2, stop, stride)
    return cells


def chunk_shape(data: xr.DataArray) -> dict[Hashable, int]:
    """What must be read to get one value. It is empty for an input that is small or in memory."""
    if data.chunks:
        return {dim: max(sizes) for dim, sizes in data.variable.chunksizes.items()}
    if data.variable._in_memory or data.nbytes <= AFFORDABLE_BYTES:
        return {}
    stored = data.encoding.get("preferred_chunks") or {data.dims[0]: 1}
    return {dim: min(stored.get(dim, size), size) for dim, size in data.sizes.items()}


def with_suspects(cells: Cells, data: xr.DataArray, axis: Hashable) -> Cells:
    """Add the places with the lowest value, the highest, and the most seasonal gaps.

    A code, or a winter's closure, is often one gauge's alone. Only a small input is searched.
    """
    if not cells.keys() & set(data.dims) or data.chunks or data.nbytes > AFFORDABLE_BYTES:
        return cells
    dims = [dim for dim in data.dims if dim != axis]
    values = data.variable.compute().transpose(*dims, axis).values
    scores = [-np.fmin.reduce(values, -1).astype(float), np.fmax.reduce(values, -1)]
    time = find_time(data)
    if time is not None and time.dims == (axis,) and holds_dates(time):
        scores.append(_seasonality_of_gaps(values, time))
    cells = dict(cells)
    for score in scores:
        suspect = np.unravel_index(np.nan_to_num(score, nan=-np.inf).argmax(), score.shape)
        for dim, index in zip(dims, suspect, strict=True):
            if dim in cells:
                cells[dim] = np.union1d(cells[dim], index)
    return cells


def _seasonality_of_gaps(values: NDArray, time: xr.DataArray) -> NDArray:
    """For each place, how far its values lean to one side of the year, in standard errors."""
    some = np.random.default_rng(0).integers(time.size, size=_TIMES_TRIED)
    directions = np.exp(2j * np.pi * time[some].dt.month.fillna(0).values / 12)
    is_present = np.isfinite(values[..., some])
    lean = is_present @ (directions - directions.mean())
    return np.abs(lean) / np.sqrt(is_present.sum(-1).clip(1))
