"""Sort the predictions or the labels once, so that any folds of them come out sorted too."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.grouped_values import Columns, GroupedValues, ranges
from dicali.core.samples.pool import Pool


class SortedColumn(NamedTuple):
    """Values by group and then by size. The next three arrays are in the same order."""

    values: NDArray
    weights: NDArray | None
    #: Where each value is in the table of pairs.
    indices: NDArray
    folds: NDArray
    #: (group, fold): how many values there are.
    fold_sizes: NDArray

    @classmethod
    def of(
        cls,
        values: NDArray,
        codes: NDArray,
        weights: NDArray | None,
        folds: NDArray,
        fold_sizes: NDArray,
    ) -> "SortedColumn":
        """The first four arguments are in the order of the pairs."""
        order = _order(values, codes, n_groups=len(fold_sizes))
        return cls(
            values=values.take(order),
            weights=None if weights is None else weights.take(order),
            indices=order,
            folds=folds.take(order),
            fold_sizes=fold_sizes,
        )

    def places(self, folds: Collection[int]) -> NDArray | slice:
        """Where these folds' values are. As indices, they are quicker to use than as a mask."""
        if len(folds) == self.fold_sizes.shape[1]:
            return slice(None)
        is_wanted = np.zeros(self.folds.size, bool)
        for fold in folds:
            is_wanted |= self.folds == fold
        return np.flatnonzero(is_wanted)

    def pool(self, folds: Collection[int]) -> Pool:
        """These folds' values."""
        places = self.places(folds)
        counts = self.fold_sizes[:, list(folds)].sum(axis=1)
        stops = counts.cumsum()
        weights = None if self.weights is None else self.weights[places].copy()
        return Pool(GroupedValues(self.values[places], stops - counts, stops, weights))

    def at_ranks_of(self, other: "SortedColumn", folds: Collection[int]) -> NDArray:
        """For each value of the other in these folds, the one here with its rank in its group."""
        places = self.places(folds)
        values = self.values[places]
        if self.weights is None or other.weights is None:
            return values
        other_weights = other.weights[other.places(folds)]
        middles = other_weights.cumsum() - other_weights / 2
        return values[self.weights[places].cumsum()[:-1].searchsorted(middles)]


def _order(values: NDArray, codes: NDArray, n_groups: int) -> NDArray:
    """The indices that sort by group, and then by value."""
    if n_groups == 1:
        return np.argsort(values)
    columns = Columns(values, codes, companions=np.arange(values.size, dtype=np.float64))
    groups = GroupedValues.gather([columns], n_groups).sort()
    assert groups.companions is not None
    return groups.companions[ranges(groups.starts, groups.stops)[0]].astype(np.int64)
