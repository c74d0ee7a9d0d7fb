"""A long table, with a row for each place and time, as cells by samples."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dicali.xarray.matching.cells import Pair, paired_coordinates
from dicali.xarray.matching.keys import is_text

#: The dimension of a pivoted table's places.
PLACE = "place"


class Pivot(NamedTuple):
    data: xr.DataArray
    #: The row that each of its values came from, or −1 for padding.
    rows: NDArray

    def undo(self, result: xr.DataArray, table: xr.DataArray) -> xr.DataArray:
        values = np.array(table.values)
        held = self.rows >= 0
        values[self.rows[held]] = result.transpose(*self.data.dims).values[held]
        return table.copy(data=values).assign_attrs(result.attrs)


def key_columns(
    table: xr.DataArray, other: xr.DataArray, cells: Sequence[Hashable]
) -> list[Hashable]:
    """The table's coordinates that say which of the other input's cells a row is in."""
    if table.ndim != 1:
        return []
    pairs = [
        pair
        for pair in paired_coordinates(other, cells, table)
        if pair.other.ndim and pair.kind != "time"
    ]

    def dims_of(pair: Pair) -> set[Hashable]:
        return set(pair.of_preds.dims or [None])

    # A station keeps its name when its position is corrected.
    named = {dim for pair in pairs if is_text(pair.other) for dim in dims_of(pair)}
    kept = [pair for pair in pairs if is_text(pair.other) or not named & dims_of(pair)]
    return list(dict.fromkeys(pair.other.name for pair in kept))


def pivot(table: xr.DataArray, keys: Sequence[Hashable]) -> Pivot:
    """One place for each combination of the keys, padded with NaN."""
    (dim,) = table.dims
    frame = pd.DataFrame({place: table[key].values for place, key in enumerate(keys)})
    grouped = frame.groupby(list(frame), sort=False, dropna=False)
    place = grouped.ngroup().to_numpy()
    sample = grouped.cumcount().to_numpy()
    rows = np.full((place.max() + 1, sample.max() + 1), -1)
    rows[place, sample] = np.arange(table.size)
    dims = (PLACE, f"{dim} of a {PLACE}")
    padded = np.where(rows >= 0, rows, rows[:, :1])

    def spread(name: Hashable, column: xr.DataArray) -> xr.Variable:
        if not column.ndim:
            return column.variable
        if name in keys:
            return xr.Variable(PLACE, column.values[rows[:, 0]], column.attrs)
        return xr.Variable(dims, column.values[padded], column.attrs, column.encoding)

    values = xr.Variable(dims, np.where(rows >= 0, table.values[padded], np.nan), table.attrs)
    values.encoding = table.encoding
    coords = {name: spread(name, column) for name, column in table.coords.items()}
    return Pivot(xr.DataArray(values, coords, name=table.name), rows)
