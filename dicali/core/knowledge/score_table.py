"""A mixture's score from a table of cubics, for a descent that needs only a few digits of it.

A descent scores nearly the same values at every step. Reading them from a table, with a shorter
series, takes a step on 192 knots from 11 to 5 microseconds.
"""

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge.mixture import score
from dicali.support.compiled import compiled_inline

NODES = 320
#: The table is used only if its nodes are this many to the narrowest component's std.
_NODES_A_STD = 5


def empty_table() -> NDArray:
    """Its rows are the nodes, and the score and its slope there. A first node of NaN voids it."""
    return np.full((3, NODES), np.nan)


@compiled_inline
def score_by_table(
    x: NDArray, mixture: NDArray, rough: bool, table: NDArray, result: NDArray, scratch: NDArray
) -> None:
    """``score`` of sorted values. If it may be ``rough``, this makes or reads the table."""
    nodes = table[0]
    span = x[-1] - x[0]
    for k in range(mixture.shape[1]):
        rough = rough and 0 < 1.2 * span / NODES <= mixture[2, k] / _NODES_A_STD
    renew = rough and not (nodes[0] <= x[0] and x[-1] < nodes[-2])
    for node in range(NODES if renew else 0):
        nodes[node] = x[0] + span * (1.2 * node / NODES - 0.1)
    if renew or not rough:
        score(nodes if renew else x, mixture, table[1:] if renew else result, scratch)
    first = nodes[0]
    spacing = nodes[1] - nodes[0]
    inverse = 1 / spacing
    for i in range(x.size if rough else 0):  # Hermite's cubic, and its slope
        position = (x[i] - first) * inverse
        left = np.uint32(min(position, NODES - 2.0))
        t = position - left
        right = left + np.uint32(1)
        mean_slope = (table[1, right] - table[1, left]) * inverse
        early = table[2, left] - mean_slope
        late = table[2, right] - mean_slope
        second = -2 * early - late
        third = early + late
        result[0, i] = table[1, left] + t * spacing * (table[2, left] + t * (second + t * third))
        result[1, i] = table[2, left] + t * (2 * second + 3 * t * third)
