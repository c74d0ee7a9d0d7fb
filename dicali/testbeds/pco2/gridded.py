"""Two members of a gridded ensemble: one is the truth, and the other gives the knowledge.

A member is a Dataset on (time, lat, lon) of 420 months from January 1982, with the drivers,
``pco2``, and ``observed``, which is pCO2 where a ship sampled and 0 or NaN elsewhere. It is read
one variable and one year at a time.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dicali.testbeds.pco2.records import (
    DRIVERS,
    FIRST_YEAR,
    LAST_TRAINING_YEAR,
    LAST_YEAR,
    Records,
    Source,
    transformed,
)

MONTHS = 12 * (LAST_YEAR - FIRST_YEAR + 1)
_TRAINING = range(FIRST_YEAR, LAST_TRAINING_YEAR + 1)
_EVALUATION = range(LAST_TRAINING_YEAR + 1, LAST_YEAR + 1)


def gridded_source(truth: xr.Dataset, other: xr.Dataset, description: str) -> Source:
    """From the member that is the truth, and the other one that gives the knowledge."""
    lat = truth.lat.values
    lon = truth.lon.values
    grid = (lat.size, lon.size)
    if other.pco2.shape[1:] != grid:
        raise ValueError(
            f"The two members have the grids {grid} and {other.pco2.shape[1:]}. Regrid one."
        )

    usual = {name: _climatology(truth, name, description) for name in DRIVERS}

    def records(member: xr.Dataset, name: str, years: range, drivers: Mapping) -> Records:
        return Records.join([_records(member, name, year, drivers, (lat, lon)) for year in years])

    # The truth's own pCO2 climatology would tell the provinces about cells that no ship saw.
    climates = [usual["sst"], usual["sss"], usual["mld"], _climatology(other, "pco2", description)]
    return Source(
        description,
        observed=records(truth, "observed", _TRAINING, usual),
        evaluated=records(truth, "pco2", _EVALUATION, usual),
        known=records(other, "pco2", _EVALUATION, {}),
        climates=np.column_stack(climates),
        training_climates=np.flatnonzero(_year_of(other, "pco2", FIRST_YEAR) > 0),
        grid=(lat, lon),
        notes=["The knowledge is the other member in 2010–2016, and every ocean cell is scored."],
    )


def _year_of(member: xr.Dataset, name: str, year: int) -> NDArray:
    """(month, lat, lon), also for a variable that is one number for the whole ocean."""
    start = 12 * (year - FIRST_YEAR)
    values = transformed(name, member[name][start : start + 12].values.astype(np.float32))
    shape = (12, *member.pco2.shape[1:])
    return np.broadcast_to(values.reshape(12, 1, 1) if values.ndim == 1 else values, shape)


def _climatology(member: xr.Dataset, name: str, description: str) -> NDArray:
    """The mean of each month and cell over the training years, flat."""
    total = np.zeros((12, *member.pco2.shape[1:]))
    count = np.zeros(total.shape)
    for year in _TRAINING:
        values = _year_of(member, name, year)
        total += np.nan_to_num(values)
        count += np.isfinite(values)
    if not count.any():
        raise ValueError(f"{description} has no {name} in the training years. Check its file.")
    # Where there is never a value, as for chlorophyll in the polar night, take the mean.
    return np.where(count > 0, total / count.clip(1), total.sum() / count.sum()).ravel()


def _records(
    member: xr.Dataset,
    name: str,
    year: int,
    usual: Mapping[str, NDArray],
    grid: tuple[NDArray, NDArray],
) -> Records:
    """One year's cells that have pCO2. ``usual`` has the climatology of each driver to add."""
    lat, lon = grid
    field = _year_of(member, name, year)
    cells = np.flatnonzero(field > 0)  # land is NaN, and unsampled ocean is 0
    features = np.empty((cells.size, 2 * len(usual)), dtype=np.float32)
    for column, (driver, climatology) in enumerate(usual.items()):
        values = _year_of(member, driver, year).ravel()[cells]
        normal = climatology[cells]
        features[:, column] = np.where(np.isfinite(values), values, normal)
        features[:, column + len(usual)] = features[:, column] - normal
    month, north, east = np.unravel_index(cells, field.shape)
    return Records(
        year=np.full(cells.size, year, dtype=np.int16),
        month=(month + 1).astype(np.int16),
        lat=lat[north].astype(np.float32),
        lon=(lon[east] % 360).astype(np.float32),
        pco2=field.ravel()[cells],
        climate=cells,
        features=features,
    )
