"""Weights as numbers of repeats."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.ranks import Ranks


def as_repeats(weights: Sequence[NDArray], ranks: Ranks) -> list[NDArray]:
    """Each group's positive weights as numbers of repeats.

    Whole numbers are that already. Other weights say nothing about the sample's size, so they
    are scaled to a mean of 1.
    """
    local = [(w.sum(), w.size, np.count_nonzero(w != np.rint(w))) for w in weights]
    overall = ranks.sum(np.array(local, dtype=np.float64))
    return [
        w if not fractions and total < 2**52 else w * (count / total)
        for w, (total, count, fractions) in zip(weights, overall, strict=True)
    ]
