"""How much of the move the evidence supports, judged without labels."""

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge import Knowledge
from dicali.core.samples.quantiles import LEVELS, probit

#: Autocorrelation is estimated on the sums of at most this many consecutive blocks.
BLOCKS = 512
#: The 95% point of χ² with one degree of freedom. The distance that chance gives is a weighted sum
#: of χ² variables, and by Székely and Bakirov (2003) no such sum exceeds this multiple of its mean
#: more than 5% of the time.
CHANCE_MULTIPLE = 3.841

_PROBITS = probit(LEVELS)
#: The standard error of a sample quantile's probit, times √n.
_PROBIT_ERRORS = np.sqrt(LEVELS * (1 - LEVELS) * 2 * np.pi * np.exp(_PROBITS**2))


def effective_size(block_sums: NDArray, count: int) -> float:
    """How many independent values give as good a mean, from ``Pool.block_sums``.

    The autocovariances are summed by Geyer's (1992) initial monotone sequence.
    """
    blocks = block_sums.size
    covariance = np.correlate(block_sums, block_sums, "full")[blocks - 1 :]
    pairs = covariance[: blocks - blocks % 2].reshape(-1, 2).sum(axis=1)
    variance = 2 * np.minimum.accumulate(pairs).clip(0).sum() - covariance[0]
    return float(np.clip(count**2 / max(variance, count), 1, count))


def chance_distance(knowledge: Knowledge, size: float) -> float:
    """The mean 2-WD² of a true sample of ``size`` values, in the knowledge's variances.

    A sample quantile misses its level by a known standard error. Reading the table that far to
    each side needs no density, so it also holds at a point mass.
    """
    reach = _PROBIT_ERRORS * np.sqrt(1 / size + 1 / (knowledge._size or np.inf))
    missed = knowledge._at_probits(np.stack([_PROBITS - reach, _PROBITS + reach]))
    return float(np.square((missed - knowledge._quantiles) / knowledge.std).mean())


def auto_strength(
    quantiles: NDArray, std: float, knowledge: Knowledge, size: float
) -> tuple[float, str]:
    """The strength for predictions with these quantiles and spread, and the reason in words.

    The move is part signal and part chance, and the share that minimises MSE is the signal's:
    1 − chance / observed, as in James–Stein. Taking for chance the most that it plausibly gives,
    not its mean, leaves a true sample alone 95% of the time. Like a t-test, this judges chance
    by the sample's own spread, but never by more than the knowledge's.
    """
    observed = float(np.square((quantiles - knowledge._quantiles) / knowledge.std).mean())
    chance = chance_distance(knowledge, size) * min(1.0, std / knowledge.std) ** 2
    ratio = float(observed / max(chance, 1e-300))
    strength = 1 - CHANCE_MULTIPLE / ratio if ratio > CHANCE_MULTIPLE else 0.0
    return strength, (
        f"2-WD² to the knowledge is {ratio:.3g} times what {size:.0f} independent values show by "
        f"chance, which is {'beyond' if strength else 'within'} the {CHANCE_MULTIPLE:.2f} times "
        "that chance can reach"
    )
