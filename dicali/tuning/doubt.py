"""Ask the user when a result hangs on whether the knowledge describes the period.

A fresh reference of a changed climate and a wrong one look alike in the data. Only the user can
tell them apart, so no rule here decides for them.
"""

import math

import numpy as np
from numpy.typing import NDArray

QUESTION = (
    "Does the reference describe this place and period? Check its units too. "
    "If it does, pass trust=1, and if not, trust=0."
)
#: The question is asked if the wrong answer would add this share to the held-out score.
_HIGH_STAKE = 0.5


def question_of_trust(
    by_labels: NDArray, by_knowledge: NDArray, weights: NDArray, score: float, trust: float
) -> str | None:
    """The warning, or None if little is at stake.

    The first two arrays are each group's quantiles at trust 0 and 1. If either is right, the other
    adds their mean squared gap to both the MSE and the 2-WD², whose held-out sum is ``score``.
    """
    if not weights.any():
        return None
    squared_gap = np.average(np.square(by_knowledge - by_labels).mean(axis=1), weights=weights)
    if 2 * squared_gap <= _HIGH_STAKE * score:
        return None
    gap = math.sqrt(squared_gap)
    decimals = decimals_for(gap)
    return (
        "The result hangs on the reference distribution. By the validation labels alone it has "
        f"{_moments(by_labels, weights, decimals)}, and by the reference "
        f"{_moments(by_knowledge, weights, decimals)}. A typical value differs by "
        f"{gap:.{decimals}f} between the two, and the reference was given a trust of {trust:.2f}. "
        + QUESTION
    )


def decimals_for(gap: float) -> int:
    """Enough decimals to show two figures of the gap between two results."""
    return max(1 - math.floor(math.log10(gap)), 0) if gap else 0


def _moments(quantiles: NDArray, weights: NDArray, decimals: int) -> str:
    mean = np.average(quantiles.mean(axis=1), weights=weights)
    std = math.sqrt(np.average(np.square(quantiles - mean).mean(axis=1), weights=weights))
    return f"a mean of {mean:.{decimals}f} and a spread of {std:.{decimals}f}"
