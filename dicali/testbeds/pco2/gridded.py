"""Two members of a gridded ensemble: one is the truth, and the other gives the knowledge.

A member is a Dataset on (time, lat, lon) of 420 months from January 1982, with the drivers,
``pco2``, and ``observed``, which is pCO2 where a ship sampled and 0 or NaN elsewhere. It is read
one variable and one year at a time.
"""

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
    lat, lon = truth.lat.values, truth.lon.values
    shape = (12, lat.size, lon.size)
    if other.pco2.shape[1:] != shape[1:]:
        raise ValueError(
            f"The two members have the grids {shape[1:]} and {other.pco2.shape[1:]}. Regrid one."
        )

    def year_of(member: xr.Dataset, name: str, year: int) -> NDArray:
        start = 12 * (year - FIRST_YEAR)
        values = transformed(name, member[name][start : start + 12].values.astype(np.float32))
        return np.broadcast_to(values.reshape(12, 1, 1) if values.ndim == 1 else values, shape)

    def climatology(member: xr.Dataset, name: str) -> NDArray:
        total, count = np.zeros(shape), np.zeros(shape)
        for year in _TRAINING:
            values = year_of(member, name, year)
            total += np.nan_to_num(values)
            count += np.isfinite(values)
        if not count.any():
            raise ValueError(f"{description} has no {name} in the training years. Check its file.")
        # Where there is never a value, as for chlorophyll in the polar night, take the mean.
        return np.where(count > 0, total / count.clip(1), total.sum() / count.sum()).ravel()

    usual = {name: climatology(truth, name) for name in DRIVERS}

    def records(member: xr.Dataset, name: str, year: int, drivers: tuple[str, ...]) -> Records:
        pco2 = year_of(member, name, year).ravel()
        cells = np.flatnonzero(pco2 > 0)  # land is NaN, and unsampled ocean is 0
        features = np.empty((cells.size, 2 * len(drivers)), dtype=np.float32)
        for column, driver in enumerate(drivers):
            values, normal = year_of(member, driver, year).ravel()[cells], usual[driver][cells]
            features[:, column] = np.where(np.isfinite(values), values, normal)
            features[:, column + len(drivers)] = features[:, column] - normal
        month, north, east = np.unravel_index(cells, shape)
        place = lat[north].astype(np.float32), (lon[east] % 360).astype(np.float32)
        dates = np.full(cells.size, year, dtype=np.int16), (month + 1).astype(np.int16)
        return Records(*dates, *place, pco2[cells], cells, features)

    # The truth's own pCO2 climatology would tell the provinces about cells that no ship saw.
    climates = [usual["sst"], usual["sss"], usual["mld"], climatology(other, "pco2")]
    return Source(
        description,
        observed=Records.join([records(truth, "observed", year, DRIVERS) for year in _TRAINING]),
        evaluated=Records.join([records(truth, "pco2", year, DRIVERS) for year in _EVALUATION]),
        known=Records.join([records(other, "pco2", year, ()) for year in _EVALUATION]),
        climates=np.column_stack(climates),
        training_climates=np.flatnonzero(year_of(other, "pco2", FIRST_YEAR) > 0),
        grid=(lat, lon),
        notes=["The knowledge is the other member in 2010–2016, and every ocean cell is scored."],
    )
