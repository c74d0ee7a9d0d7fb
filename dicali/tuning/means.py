"""Give a bounded map the mean that it was meant to have, which clipping has moved."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dicali.core.curves import Curves
from dicali.core.samples.pool import Pool

#: A bend of 1 would flatten the map at a bound. Larger changes take several bends.
_SHARPEST_BEND = 0.9
_N_BENDS = 4
#: A mean is right within this share of the standard deviation.
_TOLERANCE = 0.01


def with_clipping_undone(curves: Curves, pool: Pool, means: NDArray) -> Curves:
    """``curves``, bent so that no bound pushes a group's mean beyond its entry of ``means``.

    A value at a bound stays there, so dry days stay dry. A mean that those have lowered is left,
    since heavier rain on the other days scores worse. All processes must call this.
    """
    has_low, has_high = np.isfinite(curves.bounds).T
    if not (has_low | has_high).any():
        return curves
    rows = np.arange(len(curves))
    _, stds = curves.of_pool(pool, rows).moments

    def means_by(candidate: Curves) -> NDArray:
        return candidate.of_pool(pool, rows).moments[0]

    for _ in range(_N_BENDS):
        present = means_by(curves)
        is_pushed = np.where(present > means, has_low, has_high)
        is_off = is_pushed & (np.abs(means - present) > _TOLERANCE * stds)
        if not is_off.any():
            break
        # The mean is all but linear in the bend.
        reach = means_by(_bent(curves, np.full(len(curves), _SHARPEST_BEND))) - present
        shares = np.divide(
            means - present, reach, np.zeros(len(curves)), where=is_off & (reach > 0)
        )
        curves = _bent(curves, _SHARPEST_BEND * shares.clip(-1, 1))
    return curves


def _bent(curves: Curves, bends: NDArray) -> Curves:
    """Each point rises by its group's bend times its room, which is 0 at a bound."""
    low, high = curves.bounds.repeat(curves.counts, axis=0).T
    above = (curves.y - low).clip(0)
    below = (high - curves.y).clip(0)
    with np.errstate(divide="ignore"):
        room = 1 / (1 / above + 1 / below)
    rise = bends.repeat(curves.counts) * np.where(np.isfinite(room), room, 0)
    return replace(curves, y=curves.y + rise)
