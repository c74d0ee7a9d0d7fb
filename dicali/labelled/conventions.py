"""CF conventions on the way in and on the way out: packing, fill values and history."""

from typing import Any

import numpy as np
import xarray as xr

from dicali.version import __version__

_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
#: These describe the old values. Kept, they would mislead, or make a reader mask the new ones.
_RANGES = ("actual_range", "valid_range", "valid_min", "valid_max")


def decoded(array: Any, name: str) -> xr.DataArray:
    """As float32 or float64, with declared packing and fill values applied."""
    if not isinstance(array, xr.DataArray):
        remedy = (
            "Select a variable, as in dataset['tas']."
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
    if set(array.attrs) & set(_PACKING[1:]):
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
    out.attrs = {key: value for key, value in preds.attrs.items() if key not in _RANGES}
    earlier = preds.attrs.get("history")
    out.attrs["history"] = (f"{earlier}\n" if earlier else "") + f"dicali {__version__}: {action}"
    stale = (
        *_PACKING,
        "chunks",
        "preferred_chunks",
        "shards",
        "least_significant_digit",
        "filters",
    )
    out.encoding = {key: value for key, value in preds.encoding.items() if key not in stale}
    return out
