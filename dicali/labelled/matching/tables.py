"""A long table, with a row for each place and time, as cells by samples."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dicali.labelled.matching.cells import paired_coordinates
from dicali.labelled.matching.keys import is_text

#: The dimension of a pivoted table's places.
PLACE = "place"


class Pivot(NamedTuple):
    data: xr.DataArray
    #: The row that each of its values came from, or −1 for padding.
    rows: NDArray

    def undo(self, result: xr.DataArray, table: xr.DataArray) -> xr.DataArray:
        values, held = np.array(table.values), self.rows >= 0
        values[self.rows[held]] = result.transpose(*self.data.dims).values[held]
        return table.copy(data=values).assign_attrs(result.attrs)


def key_columns(
    table: xr.DataArray, other: xr.DataArray, cells: Sequence[Hashable]
) -> list[Hashable]:
    """The table's coordinates that say which of the other input's cells a row is in."""
    if table.ndim != 1:
        return []
    pairs = [
        p for p in paired_coordinates(other, cells, table) if p.other.ndim and p.kind != "time"
    ]
    # A station keeps its name when its position is corrected.
    named = {dim for p in pairs if is_text(p.other) for dim in p.own.dims or [None]}
    kept = [p for p in pairs if is_text(p.other) or not named & set(p.own.dims or [None])]
    return list(dict.fromkeys(pair.other.name for pair in kept))


def pivot(table: xr.DataArray, keys: Sequence[Hashable]) -> Pivot:
    """One place for each combination of the keys, padded with NaN."""
    (dim,) = table.dims
    frame = pd.DataFrame({place: table[key].values for place, key in enumerate(keys)})
    grouped = frame.groupby(list(frame), sort=False, dropna=False)
    place, sample = grouped.ngroup().to_numpy(), grouped.cumcount().to_numpy()
    rows = np.full((place.max() + 1, sample.max() + 1), -1)
    rows[place, sample] = np.arange(table.size)
    dims, padded = (PLACE, f"{dim} of a {PLACE}"), np.where(rows >= 0, rows, rows[:, :1])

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
