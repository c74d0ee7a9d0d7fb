"""Refuse a saved knowledge whose numbers cannot be those of a distribution."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dicali.core.knowledge.bounds import limits, parse_bounds
from dicali.core.knowledge.mixture import Mixture
from dicali.support.arguments import number
from dicali.support.damage import finite_numbers, require


def check_saved_knowledge(saved: Mapping[str, Any]) -> None:
    """Refuse saved fields that no fitted knowledge can have."""
    bounds = parse_bounds(saved["bounds"])
    mean = number("mean", saved["mean"], -np.inf)
    std = number("std", saved["std"], 0)
    require(std > 0 or mean in bounds, "it has no spread, and is not on a bound")
    require(saved["size"] is None or number("size", saved["size"], 0) > 0, "its size is 0")

    weights, means, stds = (finite_numbers(saved[name], name) for name in Mixture._fields)
    require(0 < weights.size == means.size == stds.size, "its components are incomplete")
    require(weights.min() >= 0 and abs(weights.sum() - 1) < 1e-3, "its weights do not sum to 1")
    require(stds.min() > 0, "a component has no spread")

    levels = finite_numbers(saved["levels"], "levels")
    quantiles = finite_numbers(saved["quantiles"], "quantiles")
    require(2 <= levels.size == quantiles.size, "it lacks a quantile for each of 2 or more levels")
    require((np.diff(levels) > 0).all() and levels[0] >= 0 and levels[-1] <= 1, "bad levels")
    rounding = 1e-9 * np.abs(quantiles).max()
    require((quantiles[1:] >= quantiles[:-1] - rounding).all(), "its quantiles fall")
    require(not std or quantiles[0] < quantiles[-1], "its quantiles have no spread")
    low, high = limits(bounds)
    inside = low - rounding <= quantiles[0] and quantiles[-1] <= high + rounding
    require(inside, "its quantiles pass its bounds")

    if saved.get("version") != 1:
        shares = finite_numbers(saved["point_masses"], "point_masses")
        interior = saved["interior"]
        valid = shares.size == 2 and shares.min() >= 0 and shares.sum() <= 1 + 1e-9
        require(valid, "its point masses are not two shares")
        unbounded = [bound is None for bound in bounds]
        require(not shares[unbounded].any(), "it has a point mass where there is no bound")
        require(bool(interior) == shares.any(), "its point masses and its interior disagree")
        require(not interior or not interior["interior"], "its interior has an interior")
