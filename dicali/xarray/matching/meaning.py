"""What a coordinate or a dimension is, from its CF attributes or else from its name."""

import re
import warnings
from collections.abc import Hashable
from typing import Any

import cftime
import numpy as np
import xarray as xr
from cf_xarray.criteria import coordinate_criteria
from numpy.typing import NDArray

#: The kinds that say where a value is.
SPATIAL = ("lat", "lon", "y", "x", "z", "station")
_STARTS = r"(init|initiali[sz]ation|start)(time|date)?|(forecast)?ref(erence)?time|indexingtime"
_NAMES = {
    "lat": r"lats?|latitudes?|navlat|[ctxy]lat|latcell",
    "lon": r"lons?|long|lng|longitudes?|navlon|[ctx]long?|loncell",
    "y": r"y|rlat|northing",
    "x": r"x|rlon|easting",
    "z": r"z|p?lev|level|depth|height|altitude|pressurelevel|isobaricinhpa",
    "station": r"(station|site|location|stn|gauge)s?(name|id|number|code)?|name|id",
    "member": r"(ens|ensemble|member|realization|realisation|run|sample|draw)s?(id|member)?|number",
    "time": r"time|validtime|date|datetime|timestamp|timecounter|" + _STARTS,
    "lead": r"step|lead(time)?s?|forecast(period|month|hour|step)|predictiontimedelta",
}
_STANDARD_NAMES = {"platform_name": "station", "platform_id": "station", "realization": "member"}

Coordinate = xr.DataArray | xr.Variable


def kind_of(name: Hashable, coordinate: Coordinate | None = None) -> str | None:
    """One of ``SPATIAL``, "member", "time" or "lead", or None."""
    attrs = getattr(coordinate, "attrs", {})
    if coordinate is not None and holds_dates(coordinate):
        return "time"
    if attrs.get("cf_role") in ("timeseries_id", "profile_id", "trajectory_id"):
        return "station"
    named = plain_name(name)
    by_name = next((kind for kind, names in _NAMES.items() if re.fullmatch(names, named)), None)
    is_length = coordinate is not None and coordinate.dtype.kind == "m" and by_name != "time"
    if is_length or attrs.get("standard_name") == "forecast_period":
        return "lead"
    for kind, criteria in (("lat", "latitude"), ("lon", "longitude")):
        if _meets(attrs, criteria) or (by_name == kind and "standard_name" not in attrs):
            return kind
    for kind, criteria in (("y", "Y"), ("x", "X"), ("z", "Z"), ("z", "vertical"), ("time", "T")):
        if _meets(attrs, criteria):
            return kind
    if " since " in str(attrs.get("units")):
        return "time"
    return _STANDARD_NAMES.get(str(attrs.get("standard_name")), by_name)


def plain_name(name: Hashable) -> str:
    """Without letter case, punctuation, or units in brackets."""
    return re.sub(r"[(\[].*|[\W_]", "", str(name).casefold())


def is_start(name: Hashable, coordinate: Coordinate | None = None) -> bool:
    """Whether this is the time at which a forecast starts."""
    stated = getattr(coordinate, "attrs", {}).get("standard_name")
    return stated == "forecast_reference_time" or bool(re.fullmatch(_STARTS, plain_name(name)))


def is_valid_time(name: Hashable, coordinate: Coordinate) -> bool:
    return plain_name(name) == "validtime" or coordinate.attrs.get("standard_name") == "time"


def in_degrees(coordinate: xr.DataArray) -> xr.DataArray:
    """A latitude or a longitude, which models such as ICON and MPAS give in radians."""
    if str(coordinate.attrs.get("units", "")).strip().lower() not in ("rad", "radian", "radians"):
        return coordinate
    values = np.degrees(coordinate.values.astype(np.float64))
    return xr.DataArray(values, dims=coordinate.dims, name=coordinate.name)


def kind_of_dim(data: xr.DataArray, dim: Hashable) -> str | None:
    """That of its own coordinate or name, or else of the coordinates along it."""
    if kind := kind_of(dim, data.coords.get(dim)):
        return kind
    along = [coordinate for coordinate in data.coords.values() if dim in coordinate.dims]
    # A station's name says more of its dimension than the dates of its samples do.
    for coordinates in ([coordinate for coordinate in along if coordinate.ndim == 1], along):
        kinds = {kind_of(coordinate.name, coordinate) for coordinate in coordinates}
        for kind in ("time", "lead", "member", *SPATIAL):
            if kind in kinds:
                return kind
    return None


def holds_dates(coordinate: Coordinate) -> bool:
    if coordinate.dtype.kind != "O" or not coordinate.size:
        return coordinate.dtype.kind == "M"
    return isinstance(coordinate.values.flat[0], cftime.datetime)


def is_dated(coordinate: Coordinate) -> bool:
    """Whether it has dates, decoded or not."""
    return holds_dates(coordinate) or " since " in str(coordinate.attrs.get("units"))


def decoded_dates(time: xr.DataArray) -> NDArray:
    if not holds_dates(time):
        with warnings.catch_warnings(action="ignore"):
            bare = xr.Dataset({"dates": (time.dims, time.values, time.attrs)})
            time = xr.decode_cf(bare, decode_timedelta=False).dates
    if not holds_dates(time):
        raise ValueError("no dates")
    return time.values


def namesake(data: xr.DataArray, name: Hashable, kind: str | None = None) -> Hashable | None:
    """The coordinate of that name, or else the only one of the kind that the name suggests."""
    if name in data.coords:
        return name
    kind = kind or kind_of(name)
    matches = [
        candidate
        for candidate, coordinate in data.coords.items()
        if kind and kind_of(candidate, coordinate) == kind
    ]
    with_role = [candidate for candidate in matches if "cf_role" in data.coords[candidate].attrs]
    matches = with_role or matches
    return matches[0] if len(matches) == 1 else None


def _meets(attrs: dict[Hashable, Any], criteria: str) -> bool:
    """Whether the attributes mark this kind of coordinate, by cf_xarray's table."""
    allowed = coordinate_criteria[criteria]
    return any(
        attrs[key] in [spelling for spelling in allowed[key] if isinstance(spelling, str)]
        for key in allowed.keys() & attrs.keys() - {"long_name"}
        if isinstance(attrs[key], str)
    )
