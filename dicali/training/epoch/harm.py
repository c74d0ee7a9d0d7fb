"""Say when labelled scores show that calibration did harm, and what the likely cause is."""

from collections.abc import Mapping

import numpy as np

from dicali.core.knowledge.distribution import number_knowledge
from dicali.core.samples.quantiles import midpoints
from dicali.training.epoch.scoring import Scoring, weighted_mean

#: MSE + 2-WD² may be this much worse than raw without a word.
TOLERANCE = 0.05
_TUNE = 'Pass objective="balanced", which lets the validation labels choose how far to go.'


def harm_done(
    metrics: Mapping[str, float], scoring: Scoring, where: str, fixed: bool, tuned: bool
) -> str | None:
    """The warning, if one is due. All processes must call this."""
    if "calibrated/mse" not in metrics:
        return None
    before, after = (metrics[f"{s}/mse"] + metrics[f"{s}/w2sq"] for s in ("raw", "calibrated"))
    if not after > (1 + TOLERANCE) * before:
        return None
    remedy = _TUNE
    # A knowledge that is off adds its distance to both scores. Chance explains some distance.
    gap, chance = _gap_to_knowledge(scoring)
    if gap > chance and 4 * (gap - metrics["raw/w2sq"]) > after - before and not (tuned and fixed):
        cause = (
            "The knowledge seems out of date, or of another place: its 2-WD² to the labels is "
            f"about {gap:.3g}, where the raw predictions' is {metrics['raw/w2sq']:.4g}."
        )
        remedy = "Use a knowledge of this period. " + (
            "Or pass trust=0." if tuned else "Or p" + _TUNE[1:]
        )
    elif tuned:
        cause = "The validation data is likely too short, or unlike this data."
        remedy = "Validate on more data of this kind, or use the raw predictions."
    elif fixed and metrics["calibrated/w2sq"] > metrics["raw/w2sq"]:
        cause = "The map was fitted to another period, and likely took its weather for bias."
    else:
        cause = (
            "The model likely cannot predict all of the variance, and restoring it costs more "
            "MSE than it saves in 2-WD²."
        )
    return (
        f"Calibration made {where} worse: MSE + 2-WD² is {before:.4g} raw and {after:.4g} "
        f"calibrated. {cause} {remedy}"
    )


def _gap_to_knowledge(scoring: Scoring) -> tuple[float, float]:
    """The 2-WD² from the labels to the knowledge, and what a true knowledge would rarely pass."""
    if not scoring.knowledge:
        return 0.0, 0.0
    target = scoring.pools.target
    levels = midpoints(100)
    distinct, rows = number_knowledge(scoring.knowledge)
    known = np.array([group_knowledge.quantile(levels) for group_knowledge in distinct])[rows]
    gaps = np.square(target.quantiles(levels) - known).mean(1)
    weights = target.weight * target.units
    _, std = target.moments
    chance = 8 * std**2 / np.maximum(target.sizes, 1)
    return weighted_mean(gaps, weights), weighted_mean(chance, weights)
