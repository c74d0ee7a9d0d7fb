"""The stations of a long table, whose every row repeats its station's position."""

import pandas as pd
import xarray as xr

from dicali.support.warning import warn
from dicali.xarray.matching.meaning import in_degrees, namesake

#: A station's position may be corrected by this many degrees, about 10 km, with no warning.
_SAME_PLACE = 0.1


def stations_of(
    table: xr.DataArray, latitude: xr.DataArray, longitude: xr.DataArray, name: str
) -> xr.Dataset:
    """One cell for each station's name, or where there are no names, for each position."""
    station = namesake(table, "station", "station")
    if station is not None and table[station].isnull().all():
        station = None
    angles = {"lat": in_degrees(latitude).values, "lon": in_degrees(longitude).values}
    rows = pd.DataFrame(angles).astype(float)
    keys = [latitude.name, longitude.name]
    if station is None:
        firsts = rows.drop_duplicates().index
    else:
        keys.insert(0, station)
        has_position = rows.notna().all(axis=1)
        names = table[station].values
        firsts = pd.Index(has_position.groupby(names, sort=False, dropna=False).idxmax())
        _warn_of_moves(rows[has_position].assign(station=names[has_position]), name)
    dim = station or "station"
    return xr.Dataset(
        coords={key: (dim, table[key].values[firsts], table[key].attrs) for key in keys}
    )


def _warn_of_moves(rows: pd.DataFrame, name: str) -> None:
    """Two stations may share a name, and one may have moved."""
    offsets = rows[["lat", "lon"]] - rows.groupby("station").transform("first")
    degrees = ((offsets + 180) % 360 - 180).abs().max(axis=1)
    moved = rows.station[degrees > _SAME_PLACE].unique().tolist()
    if moved:
        warn(
            f"{len(moved)} station(s) of {name}, such as {moved[0]!r}, have rows at positions up "
            f"to {degrees.max():.2g}° apart. All of a station's rows are taken to be at its first "
            "position. If they are different places, give each a name of its own."
        )
