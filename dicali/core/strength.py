"""How much of the move the evidence supports, judged without labels."""

import numpy as np
from numpy.typing import NDArray

from dicali.core.group import Group
from dicali.core.knowledge import Knowledge
from dicali.core.options import Options
from dicali.core.samples.quantiles import LEVELS, probit

#: The 95% point of χ² with one degree of freedom. The distance that chance gives is a weighted sum
#: of χ² variables, and by Székely and Bakirov (2003) no such sum exceeds this multiple of its mean
#: more than 5% of the time.
CHANCE_MULTIPLE = 3.841

_PROBITS = probit(LEVELS)
#: The standard error of a sample quantile's probit, times √n.
_PROBIT_ERRORS = np.sqrt(LEVELS * (1 - LEVELS) * 2 * np.pi * np.exp(_PROBITS**2))


def choose_strength(group: Group, options: Options) -> tuple[float, str]:
    """The share of the move to apply, and the reason in words."""
    if options.strength != "auto":
        return options.strength, "as given"
    if not group.knowledge.std:
        return 1.0, "the knowledge is all at its bound"
    size = options.effective_size or group.effective_size
    return _auto_strength(group.knots.quantiles(), group.knots.std, group.knowledge, size)


def chance_distance(knowledge: Knowledge, size: float) -> float:
    """The mean 2-WD² of a true sample of ``size`` values, in the knowledge's variances.

    A sample quantile misses its level by a known standard error. Reading the table that far to
    each side needs no density, so it also holds at a point mass.
    """
    reach = _PROBIT_ERRORS * np.sqrt(1 / size + 1 / (knowledge.sample_size or np.inf))
    missed = knowledge.at_probits(np.stack([_PROBITS - reach, _PROBITS + reach]))
    return float(np.square((missed - knowledge.level_quantiles) / knowledge.std).mean())


def _auto_strength(
    quantiles: NDArray, std: float, knowledge: Knowledge, size: float
) -> tuple[float, str]:
    """The strength for predictions with these quantiles and spread, and the reason in words.

    The move is part signal and part chance, and the share that minimises MSE is the signal's:
    1 − chance / observed, as in James–Stein. Taking for chance the most that it plausibly gives,
    not its mean, leaves a true sample alone 95% of the time. Like a t-test, this judges chance
    by the sample's own spread, but never by more than the knowledge's.
    """
    observed = float(np.square((quantiles - knowledge.level_quantiles) / knowledge.std).mean())
    chance = chance_distance(knowledge, size) * min(1.0, std / knowledge.std) ** 2
    ratio = float(observed / max(chance, 1e-300))
    strength = 1 - CHANCE_MULTIPLE / ratio if ratio > CHANCE_MULTIPLE else 0.0
    return strength, (
        f"2-WD² to the knowledge is {ratio:.3g} times what {size:.0f} independent values show by "
        f"chance, which is {'beyond' if strength else 'within'} the {CHANCE_MULTIPLE:.2f} times "
        "that chance can reach"
    )
