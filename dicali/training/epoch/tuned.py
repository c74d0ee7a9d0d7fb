"""Tune one channel's validation epoch, lead by lead, and calibrate later periods with that."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.curves import Curves
from dicali.core.discrepancy.stein import ksd_by_group
from dicali.core.discrepancy.wasserstein import exact_wasserstein
from dicali.core.knowledge.distribution import stack_of
from dicali.core.options import Options
from dicali.core.samples.pool import Pool
from dicali.forecast.choice import Choice, parse_objective, parse_trust
from dicali.forecast.folds import PairTable
from dicali.forecast.tuning import Tuning
from dicali.support.warning import warn
from dicali.training.epoch.scoring import Scoring, weighted_mean

#: By channel and lead. Where there are no channels or no leads, they are None and 0.
Tunings = dict[tuple[str | None, int], Tuning]


class Goal(NamedTuple):
    objective: str
    trust: float | str


def parse_goal(
    objective: str | None, trust: Any, knowledge: Any, refit: str, fitted: Any, options: Options
) -> Goal | None:
    """From the callback's arguments, none of which may be ignored in silence."""
    if objective is None:
        if knowledge is None:
            raise TypeError(
                'The knowledge is None. Give one, or pass objective="balanced" to calibrate by the '
                "validation labels alone."
            )
        if trust != "auto":
            raise ValueError('trust belongs to tuning. Add objective="balanced", or leave it out.')
        return None
    if refit == "never" or fitted is not None:
        raise ValueError(
            'objective fits its own map, so it goes with neither map nor refit="never".'
        )
    plain = asdict(Options(bandwidth=options.bandwidth))
    if given := [name for name, value in asdict(options).items() if value != plain[name]]:
        raise ValueError(f"objective chooses the calibration itself. Leave out {', '.join(given)}.")
    goal = Goal(parse_objective(objective), parse_trust(trust, knowledge is not None))
    if refit == "validation" and goal.trust not in ("auto", 0):
        raise ValueError(
            'refit="validation" uses the fixed map, which ignores trust. Use refit="always".'
        )
    return goal


def tune_leads(
    scoring: Scoring, pairs: PairTable | None, objective: str, bandwidth: float, of: str
) -> tuple[dict[int, Tuning], dict[int, dict[str, float]]]:
    """Each lead's tuning, and its scores on pairs that it was not tuned on."""
    tunings, scores = {}, {}
    pairs = pairs or PairTable(np.empty(0), np.empty(0), np.empty(0, np.int32), None)
    leads = scoring.by_lead()
    for lead, part in leads.items():
        own = pairs.take((pairs.codes >= part.start) & (pairs.codes < part.stop))
        own = PairTable(
            own.preds.astype(float), own.target.astype(float), own.codes - part.start, own.weights
        )
        labels, known = scoring.labels[part], scoring.knowledge and scoring.knowledge[part]
        choice, folds = Choice.fit(
            own, labels, known, objective, of + f" at lead {lead}" * (len(leads) > 1)
        )
        values = folds.cross_validated(objective)
        tunings[lead], scores[lead] = (
            Tuning(choice),
            _scores(values, own, len(labels), known, bandwidth),
        )
    return tunings, scores


def blend_leads(
    scoring: Scoring, tunings: Mapping[int, Tuning], trust: float | str
) -> tuple[Curves, list[float]]:
    """A curve for each of a period's groups, and each lead's trust."""
    assert scoring.knowledge is not None
    if max(scoring.by_lead()) > max(tunings):
        warn(
            f"Validation had {max(tunings) + 1} lead(s). The later ones take the last one's tuning."
        )
    found = [
        tunings[min(tunings, key=lambda own: abs(own - lead))].choice.for_period(
            scoring.pools.preds.take(part), scoring.labels[part], scoring.knowledge[part], trust
        )
        for lead, part in scoring.by_lead().items()
    ]
    return Curves.join([curves for curves, _ in found]), [share for _, share in found]


def _scores(
    values: NDArray, pairs: PairTable, n_groups: int, knowledge: list | None, bandwidth: float
) -> dict[str, float]:
    own, target = (Pool.of(x, pairs.codes, n_groups, pairs.weights) for x in (values, pairs.target))
    by_group = {"w2sq": exact_wasserstein(target, own)(own)}
    if knowledge:
        by_group["ksd"] = ksd_by_group(own, stack_of(knowledge), bandwidth)
    scores = {"mse": float(np.average((values - pairs.target) ** 2, weights=pairs.weights))}
    scores |= {name: weighted_mean(each, own.weight * own.units) for name, each in by_group.items()}
    return {f"calibrated/{name}": score for name, score in scores.items()}
