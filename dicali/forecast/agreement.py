"""Whether a forecast from the knowledge agrees with the one that the validation labels give."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from dicali.core.knowledge import Knowledge
from dicali.core.samples.quantiles import midpoints, probit
from dicali.forecast.copula import Scores, truth_given
from dicali.forecast.distributions import GroupForecast
from dicali.forecast.ranks import Ranks
from dicali.tuning.doubt import QUESTION, decimals_for

#: The user is asked if the 90% intervals would cover less than this, were the labels right.
_LEAST_COVERAGE = 0.8
#: The check takes these quantiles of the predictions, in at most this many groups.
_LEVELS = midpoints(50)
_MAX_GROUPS = 100


class ForecastGroup(NamedTuple):
    """One group that has both a knowledge and a validation sample."""

    #: The predictions that were ranked among themselves, or None with fitted ranks.
    preds: NDArray | None
    validation_preds: Ranks
    validation_target: Ranks
    knowledge: Knowledge
    rho: float

    def agreement(self) -> tuple[float, float, float]:
        """The 90% intervals' coverage if the labels are right, and the two mean forecasts."""
        preds = self.validation_preds.sample() if self.preds is None else self.preds
        x = np.quantile(preds, _LEVELS, method="inverted_cdf")
        scores = Scores.of(x).of_a_sample(preds.size)
        forecast = GroupForecast.of(slice(None), self.knowledge, scores, self.rho)
        low, median, high = forecast.at(probit(np.array([[0.05], [0.5], [0.95]])))

        fitted = self.validation_preds.scores(x)
        centre, spread = truth_given(fitted.mean, fitted.variance, self.rho)
        target = self.validation_target
        below = ndtr((target.scores(low).low - centre) / spread)
        through = ndtr((target.scores(high).high - centre) / spread)
        median_by_labels = np.quantile(target.sample(), ndtr(centre))
        return np.mean(through - below), median_by_labels.mean(), median.mean()


def question_of_trust(groups: Sequence[ForecastGroup]) -> str | None:
    """The warning, or None if the intervals would hold whichever of the two is right."""
    if not groups:
        return None
    chosen = np.random.default_rng(0).permutation(len(groups))[:_MAX_GROUPS]
    coverage, by_labels, by_knowledge = np.mean([groups[i].agreement() for i in chosen], axis=0)
    if coverage >= _LEAST_COVERAGE:
        return None
    decimals = decimals_for(abs(by_knowledge - by_labels))
    return (
        "The forecast hangs on the reference distribution, from which it is made. Its median is "
        f"{by_knowledge:.{decimals}f} on average, and would be {by_labels:.{decimals}f} by the "
        "validation labels alone. If those are right, its 90% intervals cover only "
        f"{coverage:.0%}. " + QUESTION
    )
