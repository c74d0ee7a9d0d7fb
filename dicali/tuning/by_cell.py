"""Fit the fixed map of ``tune`` in many cells at once. Each cell has a recipe of its own."""

import numpy as np
from numpy.typing import NDArray

from dicali.core.curves import Curves
from dicali.tuning.choice import bounds_of_labels, with_relative_weights
from dicali.tuning.folds import Folds, PairTable


def fixed_maps(pairs: PairTable, n_cells: int, n_groups: int, bounds: NDArray | None) -> Curves:
    """As ``Choice.fit(...).curves`` of each cell, for the balanced objective and with no warnings.

    The codes count each cell's groups in turn. ``bounds`` has a row for each cell, if it is given.
    """
    pairs = with_relative_weights(pairs)
    shown, non_negative = bounds_of_labels(pairs, pairs.codes // n_groups, n_cells)
    non_negative = non_negative.repeat(n_groups)
    folds = Folds(pairs, (shown if bounds is None else bounds).repeat(n_groups, 0), non_negative)
    recipes = folds.held_out().best_recipes("balanced", n_groups, n_cells)
    matching = folds.matching()
    by_group = recipes.take(np.arange(n_cells).repeat(n_groups))
    return matching.curves_by(by_group, matching.curves.bounds, non_negative)
