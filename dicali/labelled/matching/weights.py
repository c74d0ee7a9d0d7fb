"""Weights for labelled inputs: an array, a coordinate's name, or the cells' areas."""

from typing import Any

import numpy as np
import xarray as xr

from dicali.core.inputs.alignment import fit_shape
from dicali.core.inputs.arrays import to_numpy
from dicali.labelled.matching.conventions import area_name
from dicali.labelled.matching.labels import laid_on
from dicali.labelled.matching.meaning import in_degrees, kind_of, kind_of_dim
from dicali.support.warning import warn

AREA = "area"


def weights_of_preds(weights: Any, preds: xr.DataArray) -> xr.DataArray | None:
    if weights is None:
        return None
    if isinstance(weights, str):
        found = _named(weights, preds)
        if found is None:
            lacks = (
                "no cell measure and no latitude axis" if weights == AREA else "no such variable"
            )
            raise ValueError(
                f"weights is {weights!r}, but preds has {lacks}; its coordinates are "
                f"{', '.join(map(str, preds.coords)) or 'none'}. Name a variable of weights."
            )
        return found
    if isinstance(weights, xr.DataArray):
        return laid_on(weights, preds, "weights")
    plain = to_numpy(weights, "weights")
    shape = fit_shape(plain.shape, preds.shape)
    if shape is None or (
        plain.ndim < preds.ndim and any(preds.shape.count(n) > 1 < n for n in plain.shape)
    ):
        raise ValueError(
            f"weights has shape {plain.shape}, which does not plainly broadcast to the sizes "
            f"{dict(preds.sizes)} of preds. Give a DataArray, whose dimensions have names."
        )
    named = xr.DataArray(plain.reshape(shape), dims=preds.dims[preds.ndim - len(shape) :]).squeeze()
    return named.assign_coords({dim: preds[dim] for dim in named.dims if dim in preds.indexes})


def weights_of_reference(
    given: Any, own: xr.DataArray, reference: xr.DataArray
) -> xr.DataArray | None:
    """The reference's own weights of that name, or those of preds if it lies on the same points.

    Stations or plain samples have no such axes, and each of their values counts once.
    """
    if isinstance(given, str) and (found := _named(given, reference)) is not None:
        return found
    kinds = {kind_of_dim(reference, dim) for dim in reference.dims} - {None}
    if not any(dim in reference.dims or kind_of_dim(own, dim) in kinds for dim in own.dims):
        return None
    try:
        return laid_on(own, reference, "weights")
    except ValueError:
        warn(
            "weights does not cover the reference's own grid or period, so the reference is not "
            'weighted. Give both a coordinate of weights and pass its name, or pass "area".'
        )
        return None


def _named(name: str, data: xr.DataArray) -> xr.DataArray | None:
    key = area_name(data) if name == AREA and area_name(data) in data.coords else name
    if key in data.coords:
        found = data.coords[key].astype(np.float64).compute()
        return found / found.max() if name == AREA else found
    for dim in data.indexes if name == AREA else ():
        axis = data.coords[dim]
        rotated = dim == "rlat" or axis.attrs.get("standard_name") == "grid_latitude"
        if dim in data.dims and (rotated or kind_of(dim, axis) == "lat"):
            cosine = np.cos(np.radians(in_degrees(axis).values.astype(np.float64))).clip(0)
            return xr.DataArray(cosine, {dim: axis.variable}, dim)
    return None
