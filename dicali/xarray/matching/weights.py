"""Weights for labelled inputs: an array, a coordinate's name, or the cells' areas."""

import numpy as np
import xarray as xr

from dicali.core.inputs.alignment import fit_shape
from dicali.core.inputs.arrays import to_numpy
from dicali.support.aliases import Array
from dicali.support.warning import warn
from dicali.xarray.matching.conventions import area_name
from dicali.xarray.matching.labels import laid_on
from dicali.xarray.matching.meaning import in_degrees, kind_of, kind_of_dim

AREA = "area"


def weights_of_preds(weights: Array, preds: xr.DataArray) -> xr.DataArray | None:
    """The weights as an array with named dimensions, or None if there are none."""
    if weights is None:
        return None
    if isinstance(weights, str):
        weights_array = _named(weights, preds)
        if weights_array is None:
            lacks = (
                "no cell measure and no latitude axis" if weights == AREA else "no such variable"
            )
            raise ValueError(
                f"weights is {weights!r}, but preds has {lacks}; its coordinates are "
                f"{', '.join(map(str, preds.coords)) or 'none'}. Name a variable of weights."
            )
        return weights_array
    if isinstance(weights, xr.DataArray):
        return laid_on(weights, preds, "weights")
    plain = to_numpy(weights, "weights")
    shape = fit_shape(plain.shape, preds.shape)
    fits_two_axes = any(size > 1 and preds.shape.count(size) > 1 for size in plain.shape)
    if shape is None or (plain.ndim < preds.ndim and fits_two_axes):
        raise ValueError(
            f"weights has shape {plain.shape}, which does not plainly broadcast to the sizes "
            f"{dict(preds.sizes)} of preds. Give a DataArray, whose dimensions have names."
        )
    named = xr.DataArray(plain.reshape(shape), dims=preds.dims[preds.ndim - len(shape) :]).squeeze()
    return named.assign_coords({dim: preds[dim] for dim in named.dims if dim in preds.indexes})


def weights_of_reference(
    given: object, of_preds: xr.DataArray, reference: xr.DataArray
) -> xr.DataArray | None:
    """The reference's own weights of that name, or those of preds if it lies on the same points.

    Stations or plain samples have no such axes, and each of their values counts once.
    """
    if isinstance(given, str) and (in_reference := _named(given, reference)) is not None:
        return in_reference
    kinds = {kind_of_dim(reference, dim) for dim in reference.dims} - {None}
    if not any(
        dim in reference.dims or kind_of_dim(of_preds, dim) in kinds for dim in of_preds.dims
    ):
        return None
    try:
        return laid_on(of_preds, reference, "weights")
    except ValueError:
        warn(
            "weights does not cover the reference's own grid or period, so the reference is not "
            'weighted. Give both a coordinate of weights and pass its name, or pass "area".'
        )
        return None


def _named(name: str, data: xr.DataArray) -> xr.DataArray | None:
    """The coordinate of this name, or for "area" the cell measure or the cosine of latitude."""
    key = area_name(data) if name == AREA and area_name(data) in data.coords else name
    if key in data.coords:
        weights = data.coords[key].astype(np.float64).compute()
        return weights / weights.max() if name == AREA else weights
    if name != AREA:
        return None
    for dim in data.indexes:
        axis = data.coords[dim]
        rotated = dim == "rlat" or axis.attrs.get("standard_name") == "grid_latitude"
        if dim in data.dims and (rotated or kind_of(dim, axis) == "lat"):
            cosine = np.cos(np.radians(in_degrees(axis).values.astype(np.float64))).clip(0)
            return xr.DataArray(cosine, {dim: axis.variable}, dim)
    return None
