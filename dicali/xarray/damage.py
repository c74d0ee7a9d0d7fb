"""Refuse a saved ``XarrayMap`` whose numbers or attributes cannot be those of a fitted map."""

import math

import numpy as np
import xarray as xr

from dicali.joint.reordering import table_size
from dicali.support.arguments import number
from dicali.support.damage import require
from dicali.support.storage import parse_json
from dicali.xarray.adjusting.dependence import STEPS_DIMS
from dicali.xarray.adjusting.packing import REFERENCE_COLUMNS, PackedMaps
from dicali.xarray.variable_map import CORE, VariableMap


def check_saved_map(dataset: xr.Dataset) -> None:
    """The curves of a lazy map are not read here. They are checked as they are applied."""
    attrs = dataset.attrs
    curves = dataset.curves
    method = VariableMap(dataset).method
    names = parse_json(attrs.get("by", "[]"), "by")
    levels = parse_json(attrs.get("levels", "[]"), "levels")
    days = parse_json(attrs.get("days", "[]"), "days")
    labelled = all(isinstance(name, str) for name in names) and len(names) == len(levels)
    require(
        labelled and all(isinstance(level, list) for level in levels), "its labels are incomplete"
    )
    require(days or not method.window, "it has a window but no days")
    for key in ("time_step", "year_length", "years"):
        number(key, attrs.get(key, 0), 0)

    n_statistics = int(attrs.get("statistics", 0))
    require(n_statistics in (0, method.n_statistics), "its statistics do not match its method")
    require(n_statistics or not method.trend, "it has a trend but no quantiles")
    n_reference = int(attrs.get("reference_columns", 0))
    require(n_reference in (0, REFERENCE_COLUMNS), "its record of the reference is incomplete")
    require(len(parse_json(attrs.get("period", "[]"), "period")) in (0, 2), "its period is wrong")
    n_maps, sides, width = (curves.sizes[dim] for dim in CORE)
    expected = math.prod(map(len, levels)) * method.n_anchors
    require(
        (n_maps, sides) == (expected, 2) and width > n_statistics + n_reference,
        "it lacks some curves",
    )
    if curves.chunks is None:
        table = curves.transpose(..., *CORE).values.reshape(-1, 2, width)
        PackedMaps.split(table, n_statistics, n_reference).check()

    if "steps" in dataset:
        rotations = dataset.rotations.values
        product = rotations @ rotations.swapaxes(1, 2)
        require(np.allclose(product, np.eye(len(product[0])), atol=1e-6), "a rotation is not one")
        require(dataset.sizes[STEPS_DIMS[1]] == table_size(len(product[0])), "it lacks some steps")
        if dataset.steps.chunks is None:
            whole = np.isfinite(dataset.steps)
            absent = dataset.steps.isnull()
            sound = whole.all(STEPS_DIMS[1]) | absent.all(STEPS_DIMS[1])
            require(sound.all(), "its joint steps are not finite numbers")
