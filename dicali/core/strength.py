"""How much of the move the evidence supports, judged without labels."""

import math

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge.stack import KnowledgeStack
from dicali.core.options import Options
from dicali.core.prepared import PreparedGroups
from dicali.core.samples.quantiles import LEVELS, probit

#: The 95% point of χ² with one degree of freedom. The distance that chance gives is a weighted sum
#: of χ² variables, and by Székely and Bakirov (2003) no such sum exceeds this multiple of its mean
#: more than 5% of the time.
CHANCE_MULTIPLE = 3.841

_PROBITS = probit(LEVELS)
#: The standard error of a sample quantile's probit, times √n.
_PROBIT_ERRORS = np.sqrt(LEVELS * (1 - LEVELS) * 2 * np.pi * np.exp(_PROBITS**2))


def choose_strength(groups: PreparedGroups, options: Options) -> tuple[NDArray, NDArray]:
    """The share of the move to apply, and the two figures that ``describe_strength`` takes.

    The move is part signal and part chance, and the share that minimises MSE is the signal's:
    1 − chance / observed, as in James–Stein. Taking for chance the most that it plausibly gives,
    not its mean, leaves a true sample alone 95% of the time. Like a t-test, this judges chance
    by the sample's own spread, but never by more than the knowledge's.
    """
    knots = groups.knots
    knowledge = groups.knowledge
    if options.strength != "auto":
        return np.where(groups.left_alone, 0, options.strength), np.full(
            (knots.size.size, 2), np.nan
        )
    sizes = np.broadcast_to(options.effective_size or groups.effective_size, knots.size.shape)
    sizes = sizes.clip(1)
    gaps = (knots.quantiles() - knowledge.level_quantiles) / knowledge.std[:, None]
    chance = chance_distance(knowledge, sizes) * np.minimum(1, knots.std / knowledge.std) ** 2
    ratio = np.where(knowledge.std > 0, np.square(gaps).mean(axis=1) / chance.clip(1e-300), np.inf)
    strength = np.where(ratio > CHANCE_MULTIPLE, 1 - CHANCE_MULTIPLE / ratio, 0)
    return np.where(groups.left_alone, 0, strength), np.stack([ratio, sizes], axis=1)


def chance_distance(knowledge: KnowledgeStack, sizes: NDArray) -> NDArray:
    """The mean 2-WD² of true samples of these sizes, in the knowledge's variances.

    A sample quantile misses its level by a known standard error. Reading the table that far to
    each side needs no density, so it also holds at a point mass.
    """
    reach = _PROBIT_ERRORS * np.sqrt(1 / sizes + 1 / knowledge.sample_size.clip(1))[:, None]
    missed = knowledge.at_probits(np.array([_PROBITS - reach, _PROBITS + reach]))
    return np.square((missed - knowledge.level_quantiles) / knowledge.std[:, None]).mean((0, 2))


def describe_strength(strength: float, ratio: float, size: float) -> str:
    if math.isnan(size):
        return "as given"
    if math.isinf(ratio):
        return "the knowledge is all at its bound"
    return (
        f"2-WD² to the knowledge is {ratio:.3g} times what {size:.0f} independent values show by "
        f"chance, which is {'beyond' if strength else 'within'} the {CHANCE_MULTIPLE:.2f} times "
        "that chance can reach"
    )
