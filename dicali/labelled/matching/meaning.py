"""What a coordinate or a dimension is, from its CF attributes or else from its name."""

import re
from collections.abc import Hashable
from typing import Any

import cftime
import xarray as xr
from cf_xarray.criteria import coordinate_criteria

#: The kinds that say where a value is.
SPATIAL = ("lat", "lon", "y", "x", "z", "station")
_NAMES = {
    "lat": r"lats?|latitudes?|navlat|[txy]lat",
    "lon": r"lons?|long|lng|longitudes?|navlon|[tx]long?",
    "y": r"y|rlat|northing",
    "x": r"x|rlon|easting",
    "z": r"z|p?lev|level|depth|height|altitude|pressurelevel|isobaricinhpa",
    "station": r"(station|site|location|stn|gauge)s?(name|id|number|code)?|name|id",
    "member": r"(ens|ensemble|member|realization|realisation|run|sample|draw)s?(id|member)?|number",
    "time": r"time|validtime|date|datetime|timestamp|timecounter",
}
_STANDARD_NAMES = {"platform_name": "station", "platform_id": "station", "realization": "member"}


def kind_of(name: Hashable, coordinate: Any = None) -> str | None:
    """One of ``SPATIAL``, "member" or "time", or None."""
    attrs = getattr(coordinate, "attrs", {})
    if coordinate is not None and holds_dates(coordinate):
        return "time"
    if attrs.get("cf_role") in ("timeseries_id", "profile_id"):
        return "station"
    named = re.sub(r"[\W_]|[(\[].*", "", str(name).casefold())
    by_name = next((kind for kind, names in _NAMES.items() if re.fullmatch(names, named)), None)
    for kind, criteria in (("lat", "latitude"), ("lon", "longitude")):
        if _meets(attrs, criteria) or (by_name == kind and "standard_name" not in attrs):
            return kind
    for kind, criteria in (("y", "Y"), ("x", "X"), ("z", "Z"), ("z", "vertical"), ("time", "T")):
        if _meets(attrs, criteria):
            return kind
    if " since " in str(attrs.get("units")):
        return "time"
    return _STANDARD_NAMES.get(str(attrs.get("standard_name")), by_name)


def kind_of_dim(data: xr.DataArray, dim: Hashable) -> str | None:
    """That of its own coordinate or name, or else of the coordinates along it."""
    own = kind_of(dim, data.coords.get(dim))
    along = {kind_of(name, each) for name, each in data.coords.items() if dim in each.dims}
    return own or next((kind for kind in ("time", "member", *SPATIAL) if kind in along), None)


def holds_dates(coordinate: Any) -> bool:
    if coordinate.dtype.kind != "O" or not coordinate.size:
        return coordinate.dtype.kind == "M"
    return isinstance(coordinate.values.flat[0], cftime.datetime)


def is_dated(coordinate: Any) -> bool:
    """Whether it has dates, decoded or not."""
    return holds_dates(coordinate) or " since " in str(coordinate.attrs.get("units"))


def namesake(data: xr.DataArray, name: Hashable) -> Hashable | None:
    """The coordinate of that name, or else the only one of the kind that the name suggests."""
    if name in data.coords:
        return name
    kind = kind_of(name)
    found = [own for own, each in data.coords.items() if kind and kind_of(own, each) == kind]
    return found[0] if len(found) == 1 else None


def _meets(attrs: dict[Any, Any], criteria: str) -> bool:
    allowed = coordinate_criteria[criteria]
    return any(
        attrs[key] in [each for each in allowed[key] if isinstance(each, str)]
        for key in allowed.keys() & attrs.keys() - {"long_name"}
        if isinstance(attrs[key], str)
    )
