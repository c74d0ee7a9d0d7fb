"""Point masses: which predictions go to a bound, as dry days go to zero.

Where the knowledge has a share p at a bound, the outermost p of the ranks go there. Equal values
stay together, so a tie that straddles p stays on the bound.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import pile_size
from dicali.core.samples.pool import Pool
from dicali.core.samples.sample import Sample


class Cuts(NamedTuple):
    """Predictions up to ``low`` go to the lower bound, and those from ``high`` to the upper."""

    low: float = -math.inf
    high: float = math.inf


class Excess(NamedTuple):
    """Predictions that have more of their values at a bound than the knowledge has."""

    bound: float
    share: float
    known_share: float


def find_cuts(pool: Pool, knowledge: Sequence[Knowledge]) -> list[Cuts]:
    if all(known.bounds == (None, None) for known in knowledge):
        return [Cuts()] * len(knowledge)
    piles = pool.sum([_at_bounds(*pair) for pair in zip(pool.samples, knowledge, strict=True)])
    counts = [
        [_count(share, size, *pile) for share, pile in zip(known.point_masses, both, strict=True)]
        for known, size, both in zip(knowledge, pool.sizes, piles, strict=True)
    ]
    ranks = [
        np.array([max(low - 1, 0), size - max(high, 1)] if size else [], dtype=np.int64)
        for (low, high), size in zip(counts, pool.sizes, strict=True)
    ]
    return [
        Cuts(float(found[0]) if low else -math.inf, float(found[1]) if high else math.inf)
        for (low, high), found in zip(counts, pool.select(ranks), strict=True)
    ]


def find_excess(outside: NDArray, size: int, knowledge: Knowledge) -> Excess | None:
    """The bound, if any, that gets more than its share of the weight, and not just by chance."""
    shares = (outside / max(size, 1)).tolist()
    for bound, share, known in zip(knowledge.bounds, shares, knowledge.point_masses, strict=True):
        if bound is not None and share > known:
            variance = known * (1 - known) * (1 / size + 1 / (knowledge.sample_size or math.inf))
            if share - known > min(0.1, max(0.01, 1 / size, 3 * math.sqrt(variance))):
                return Excess(bound, share, known)
    return None


def _at_bounds(sample: Sample, knowledge: Knowledge) -> NDArray:
    """For each bound, the weight that is exactly on it and the weight beyond it."""
    found = np.zeros((2, 2))
    for side, bound in enumerate(knowledge.bounds):
        if bound is not None and knowledge.std:  # with no spread, all go to the bound anyway
            with np.errstate(over="ignore"):
                below, through = sample.weight_below(bound), sample.weight_through(bound)
            found[side] = through - below, sample.weight - through if side else below
    return found


def _count(share: float, size: int, on_bound: float, beyond: float) -> int:
    """How many ranks go to a bound.

    Predictions that already pile up on it stay there. If more lie beyond it than on it, they are
    not yet in the knowledge's units, and to meet the bound is an accident.
    """
    dry = on_bound > beyond and (share > 0 or on_bound >= pile_size(size))
    return max(round(share * size), round(on_bound + beyond) if dry else 0)
