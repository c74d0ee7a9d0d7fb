"""Point masses: which predictions go to a bound, as dry days go to zero.

Where the knowledge has a share p at a bound, the outermost p of the ranks go there. Equal values
stay together, so a model that has more dry days than the knowledge keeps them all.
"""

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge.bounds import OPEN, pile_size
from dicali.core.knowledge.stack import KnowledgeStack
from dicali.core.samples.pool import Pool


def find_cuts(pool: Pool, knowledge: KnowledgeStack) -> NDArray:
    """(groups, 2). Predictions up to the first cut go to the lower bound, and likewise above."""
    if np.isinf(knowledge.bounds).all():
        return np.tile(OPEN, (len(pool), 1))
    sizes = pool.sizes[:, None]
    shares = knowledge.point_masses
    below = pool.weight_below(knowledge.bounds)
    through = pool.weight_through(knowledge.bounds)
    on_bound = through - below
    beyond = np.stack([below[:, 0], pool.weight - through[:, 1]], axis=1)
    # Predictions that already pile up on a bound stay there. But if more lie beyond it than on
    # it, they are not yet in the knowledge's units, and to meet the bound is an accident.
    piled = (on_bound > beyond) & ((shares > 0) | (on_bound >= pile_size(sizes)))
    piled &= knowledge.std[:, None] > 0  # with no spread, all go to the bound anyway
    staying = np.where(piled, on_bound + beyond, 0)
    counts = np.rint(np.maximum(shares * sizes, staying)).astype(np.int64)
    ranks = np.stack([counts[:, 0] - 1, pool.sizes - counts[:, 1].clip(1)], axis=1)
    return np.where(counts > 0, pool.select(ranks.clip(0)), OPEN)


def shares_at_bounds(pool: Pool, cuts: NDArray) -> NDArray:
    """The share of each group's predictions that goes to each bound."""
    low = pool.weight_through(cuts[:, :1])
    high = pool.weight[:, None] - pool.weight_below(cuts[:, 1:])
    return np.hstack([low, high]) / pool.sizes[:, None].clip(1)


def in_excess(shares: NDArray, sizes: NDArray, knowledge: KnowledgeStack) -> NDArray:
    """Whether each bound gets more than the knowledge has there, and not just by chance."""
    known = knowledge.point_masses
    sizes = sizes[:, None].clip(1)
    variance = (
        known * (1 - known).clip(0) * (1 / sizes + 1 / knowledge.sample_size[:, None].clip(1))
    )
    return shares - known > np.maximum(1 / sizes, 3 * np.sqrt(variance)).clip(0.01, 0.1)
