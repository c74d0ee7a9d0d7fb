"""Check a saved guard's tensors against each other, and build its parts from them."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from dicali.core.inputs.groups import as_label
from dicali.fields.bands import Components, Waves, parse_grid
from dicali.fields.cells import CellRanges
from dicali.fields.climate import Climate
from dicali.fields.seasons import Seasons
from dicali.fields.step_errors import StepErrors
from dicali.fields.ties import TiesAtBounds
from dicali.support.damage import require


def guard_arguments(header: Mapping[str, Any], saved: Mapping[str, Tensor]) -> dict[str, Any]:
    """What ``ClimateGuard`` must be given. Version 1 has none of the optional parts."""
    require(all(tensor.isfinite().all() for tensor in saved.values()), "a number is not finite")
    axis = header["channel_axis"]
    mean, land, scale = (saved[f"climate.{name}"] for name in ("mean", "land", "scale"))
    channels, *shape = mean.shape
    periodic = parse_grid(header["grid"], shape)
    require(land.shape == mean.shape and land.dtype == torch.bool, "its land is of another grid")
    require(scale.shape == (channels,) and (scale > 0).all(), "a scale is not positive")
    require(axis in range(1, mean.dim() + 1) or (axis, channels) == (None, 1), "bad channel_axis")
    if periodic is None:
        vectors = saved["bands.vectors"]
        require(vectors.shape[::2] == mean.flatten(1).shape, "its components do not fit")
    bands = Components(shape, vectors) if periodic is None else Waves(shape, periodic)
    arguments = {
        "climate": Climate(mean, land, scale),
        "bands": bands,
        "channel_axis": axis,
        "grid": header["grid"],
        "energies": _range(saved, "energies", (channels, bands.count)),
        "offsets": _range(saved, "offsets", (channels,)),
        "values": _range(saved, "values", (channels,)),
    }
    parts = header.get("parts", ())
    if "cells" in parts:
        constant = saved["cells.constant"]
        require(constant.shape == mean.shape and constant.dtype == torch.bool, "bad constant cells")
        arguments["cells"] = CellRanges(_range(saved, "cells.departures", mean.shape), constant)
    labels = [as_label(label) for label in header.get("labels", ())]
    if "seasons" in parts:
        shapes = {
            "means": mean.shape,
            "energy_factors": (channels, bands.count),
            "offset_factors": (channels,),
        }
        tensors = {name: saved[f"seasons.{name}"] for name in shapes}
        fit = all(tensors[name].shape == (len(labels), *shapes[name]) for name in shapes)
        require(fit, "its groups do not fit")
        arguments["seasons"] = Seasons(labels, **tensors)
    if "errors" in parts:
        gains = saved["errors.gains"]
        errors = saved["errors.errors"]
        expected = (len(labels) or 1, channels, len(bands.band) + 1)
        fit = (len(errors), *errors.shape[2:]) == expected and errors.shape[1] > 0
        require(fit and gains.shape == (channels, bands.count + 1), "its errors do not fit")
        arguments["errors"] = StepErrors(gains, errors)
    if "ties" in parts:
        slopes = saved["ties.slopes"]
        intercepts = saved["ties.intercepts"]
        fit = slopes.shape == intercepts.shape == (len(labels) or 1, *mean.shape)
        require(fit, "its ties do not fit")
        bounds = _range(saved, "ties.bounds", mean.shape)
        arguments["ties"] = TiesAtBounds(bounds, slopes, intercepts)
    return arguments


def _range(saved: Mapping[str, Tensor], name: str, shape: tuple[int, ...]) -> Tensor:
    low, high = saved[name]
    require(low.shape == shape and (low <= high).all(), f"the range of its {name} is wrong")
    return saved[name]
