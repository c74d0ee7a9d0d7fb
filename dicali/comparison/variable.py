"""One predicted variable of a comparison: its labels and its knowledge, and how it is scored."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy.scores import Pairs, errors
from dicali.core.discrepancy.wasserstein import exact_wasserstein
from dicali.core.samples.pool import Pool


class Labels(NamedTuple):
    """Of a test or a validation set. All have the same shape."""

    target: NDArray
    groups: NDArray | None = None
    weights: NDArray | None = None

    def errors(self, preds: NDArray) -> dict[str, float]:
        """MSE and 2-WD² within groups, averaged by weight."""
        if self.weights is None:
            return errors(preds, self.target, self.groups)
        pairs = Pairs.of(np.where(self.weights > 0, preds, np.nan), self.target, self.groups)
        (x, y, codes), weights = pairs.flat(), self.weights[~np.isnan(pairs.preds)]
        own, other = (Pool.of(each, codes, len(pairs.labels), weights) for each in (x, y))
        w2sq = np.average(exact_wasserstein(other, own)(own), weights=np.bincount(codes, weights))
        return {"mse": float(np.average((x - y) ** 2, weights=weights)), "w2sq": float(w2sq)}


@dataclass
class Variable:
    knowledge: Any
    test: Labels
    validation: Labels | None
    #: Scores the test predictions, where ``test.errors`` will not do.
    scorer: Callable[[NDArray], dict[str, float]] | None = None
    #: Whether its groups are the user's own, so that a map of them is of use.
    has_own_groups: bool = True

    def score(self, preds: NDArray) -> dict[str, float]:
        return (self.scorer or self.test.errors)(preds)
