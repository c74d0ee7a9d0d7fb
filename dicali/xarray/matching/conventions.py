"""CF conventions on the way in and on the way out: packing, valid ranges, bounds and history."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from dicali.core.knowledge.bounds import Bounds
from dicali.support.aliases import Array, Reference
from dicali.version import __version__
from dicali.xarray.matching.stations import with_stations
from dicali.xarray.matching.times import with_time_bounds
from dicali.xarray.matching.units import FRACTIONS, plain_conversion

PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
#: These describe the old values. Kept, they would mislead, or make a reader mask the new ones.
RANGES = ("actual_range", "valid_range", "valid_min", "valid_max", "unpacked valid range")
#: Standard names, as patterns, and the greatest value of each, as a fraction. None is below 0.
_PHYSICAL = {
    r"precipitation|rainfall|snowfall|(^|_)(snow|ice)_(amount|thickness)": None,
    r"runoff_(amount|flux)$|_transport_in_river_channel$|discharge$|streamflow$": None,
    FRACTIONS: 1.0,
    r"^humidity_mixing_ratio$|_concentration_|_salinity$": None,
    r"(downwelling|upwelling|incoming|outgoing)_(short|long)wave": None,
    r"^(wind|sea_water)_speed(_of_gust)?$": None,
}
#: These words make any of them a quantity of either sign. A space comes before a modifier.
_SIGNED = r"anomaly|change|difference|tendency|(^|_)net_|_due_to_|log|temperature|\s"
_DIRECTION = r"\b(direction|bearing|azimuth|heading|(w|wind ?|wave ?|mw)dir\d*|wd\d*m?|mwd|drct)\b"


def variable_of(dataset: xr.Dataset, name: Hashable, wanted: Iterable[Any] = ()) -> xr.DataArray:
    """A variable, with its time bounds, its cell area and the ``wanted`` as coordinates."""
    data = with_stations(dataset[name], dataset)
    for key in (*wanted, area_name(data)):
        beside = isinstance(key, str) and key != name and key in dataset.data_vars
        if beside and set(dataset[key].dims) <= set(data.dims):
            data = data.assign_coords({key: dataset[key].variable})
    return with_time_bounds(data, dataset)


def area_name(data: xr.DataArray) -> str | None:
    stated = data.attrs.get("cell_measures", data.encoding.get("cell_measures", ""))
    match = re.search(r"area:\s*(\S+)", str(stated))
    return match[1] if match else None


def valid_range(data: xr.DataArray) -> tuple[float, float] | None:
    """The range outside which values are missing, in the units of the unpacked values."""
    notes = data.encoding | data.attrs
    if RANGES[-1] in notes:
        return notes[RANGES[-1]]
    stated = [notes.get("valid_min"), notes.get("valid_max")]
    try:
        if "valid_range" in notes:
            text = notes["valid_range"]
            stated[:] = re.split(r"[\s,]+", text.strip(" []")) if isinstance(text, str) else text
        low, high = (_unpacked(end, data, side) for end, side in zip(stated, (-1, 1), strict=True))
    except (TypeError, ValueError):
        raise ValueError(
            f"{data.name or 'The variable'} has the valid range {stated}, which is not two "
            "numbers. Correct or drop the attribute."
        ) from None
    return None if stated == [None, None] else (min(low, high), max(low, high))


def with_range_settled(data: xr.DataArray) -> xr.DataArray:
    """How a valid range reads depends on the packing, which many operations forget."""
    valid = valid_range(data)
    return data if valid is None else data.assign_attrs({RANGES[-1]: valid})


def _unpacked(end: Any, data: xr.DataArray, side: int) -> float:
    """CF gives it in the packed type. Some files give a float, and mean the unpacked value."""
    notes = data.encoding | data.attrs
    scale, offset = (float(notes.get(k, d)) for k, d in (("scale_factor", 1), ("add_offset", 0)))
    stored = np.dtype(notes.get("dtype", data.dtype))
    if end is None:
        return side * np.sign(scale) * np.inf
    value = float(end)
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            return float(stored.type(value)) * scale + offset
    if np.asarray(end).dtype.kind not in "iu":
        return value + side * abs(scale) / 2 * ((scale, offset) != (1, 0))
    if value < 0 and str(notes.get("_Unsigned")).lower() == "true":
        value += 2 ** (8 * stored.itemsize)
    return (value + side / 2) * scale + offset


def physical_bounds(preds: xr.DataArray, reference: Reference) -> Bounds | None:
    """In the units of ``preds``, from either input's standard name."""
    names = [
        str(getattr(a, "attrs", {}).get("standard_name", "")).strip() for a in (preds, reference)
    ]
    if any(re.search(_SIGNED, name) for name in names):
        return None
    for pattern, most in _PHYSICAL.items():
        if any(re.search(pattern, name) for name in names):
            whole = most and plain_conversion("1", preds.attrs.get("units"))
            return 0.0, whole[0] if whole else None
    return None


def may_be_a_fraction(preds: xr.DataArray, reference: Reference) -> bool:
    """CF lets a fraction leave out its units, but files also leave out "%". The values decide."""
    names = [str(getattr(side, "attrs", {}).get("standard_name")) for side in (preds, reference)]
    unitless = not str(preds.attrs.get("units", "")).strip()
    return unitless and any(re.search(FRACTIONS, name) for name in names)


def refuse_directions(preds: xr.DataArray, reference: Reference) -> None:
    """Refuse an angle, such as a wind's direction, whose values wrap around."""
    for data in (preds, reference) if isinstance(reference, xr.DataArray) else (preds,):
        notes = [str(data.attrs.get(key, "")) for key in ("standard_name", "long_name", "units")]
        words = " ".join([str(data.name), *notes[:2]]).replace("_", " ")
        is_angle = re.fullmatch(
            r"(deg(ree)?s?|°|rad(ian)?s?)?([ _]*(true|t|n|north))?", notes[2], re.I
        )
        if is_angle and re.search(_DIRECTION, words, re.I) and "spread" not in words:
            raise ValueError(
                f"{data.name or 'The variable'} is a direction, which wraps round, so it has no "
                "order for a calibration to keep. Calibrate the eastward and northward components "
                "instead. If its values never cross north, give bounds, as in --bounds 0 360."
            )


def decoded(array: Array, name: str) -> xr.DataArray:
    """As float32 or float64, with declared packing and fill values applied."""
    if not isinstance(array, xr.DataArray):
        remedy = (
            "Select a variable, as in dataset['tas'], or give two Datasets."
            if isinstance(array, xr.Dataset)
            else "Use calibrate for plain arrays."
        )
        raise TypeError(f"{name} is a {type(array).__name__}, not a DataArray. {remedy}")
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} holds {array.dtype}, not numbers. Choose another variable.")
    if not array.size:
        raise ValueError(
            f"{name} has no values: its sizes are {dict(array.sizes)}. Check the selection."
        )
    array = with_range_settled(array)
    if set(array.attrs) & set(PACKING[1:]):
        variable = xr.decode_cf(
            xr.Dataset({"v": array.variable.copy(deep=False)}), decode_times=False
        ).v.variable
        array = xr.DataArray(variable, array.coords, name=array.name)
    if array.dtype not in (np.float32, np.float64):
        array = array.astype(np.float32 if array.dtype == np.float16 else np.float64)
    return array


def finished(result: xr.Variable, preds: xr.DataArray, action: str) -> xr.DataArray:
    """``preds`` with new values, a line of history, and no packing to wrap them."""
    out = preds.copy(deep=False, data=result.transpose(*preds.dims).data)
    out.attrs = {key: value for key, value in preds.attrs.items() if key not in RANGES}
    earlier = preds.attrs.get("history")
    out.attrs["history"] = (f"{earlier}\n" if earlier else "") + f"dicali {__version__}: {action}"
    stale = (
        *PACKING,
        "chunks",
        "preferred_chunks",
        "shards",
        "least_significant_digit",
        "filters",
    )
    out.encoding = {key: value for key, value in preds.encoding.items() if key not in stale}
    return out


def has_opposite_direction(preds: xr.DataArray, reference: xr.DataArray) -> bool:
    """Whether the metadata say that one is positive upward, and the other downward."""

    def direction(data: xr.DataArray) -> str | None:
        name = str(data.attrs.get("standard_name", ""))
        if "welling" in name:  # these are two fluxes, and not one with two signs
            return None
        named = re.search(r"(?:^|_)(up|down)ward_", name)
        return named[1] if named else str(data.attrs.get("positive", "")).strip().lower()

    return {direction(preds), direction(reference)} == {"up", "down"}
