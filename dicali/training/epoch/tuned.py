"""Tune one channel's validation epoch, lead by lead, and calibrate later periods with that."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy.scores import errors
from dicali.core.discrepancy.stein import ksd_by_group
from dicali.core.knowledge.distribution import stack_of
from dicali.core.options import Options
from dicali.core.samples.pool import Pool
from dicali.support.aliases import KnowledgeSource
from dicali.support.warning import warn
from dicali.training.epoch.scoring import Scoring, nearest_lead, weighted_mean
from dicali.tuning.choice import Choice, Period, lack_of_skill, parse_objective, parse_trust
from dicali.tuning.folds import PairTable
from dicali.tuning.tune import Tuning

#: By channel and lead. Where there are no channels or no leads, they are None and 0.
Tunings = dict[tuple[str | None, int], Tuning]


class Goal(NamedTuple):
    objective: str
    trust: float | str


def parse_goal(
    objective: str | None,
    trust: object,
    knowledge: KnowledgeSource,
    refit: str,
    fitted: object,
    options: Options,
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


class TunedLeads(NamedTuple):
    tunings: dict[int, Tuning]
    #: By lead, on pairs that the tuning did not see.
    scores: dict[int, dict[str, float]]
    #: The warning about the first lead that shows no skill.
    no_skill: str | None


def tune_leads(
    scoring: Scoring, pairs: PairTable | None, objective: str, bandwidth: float, of_channel: str
) -> TunedLeads:
    """Tune each lead on its own pairs, and score it by cross-validation."""
    tunings = {}
    scores = {}
    no_skill = None
    pairs = pairs or PairTable(np.empty(0), np.empty(0), np.empty(0, np.int32), None)
    leads = scoring.by_lead()
    for lead, part in leads.items():
        lead_pairs = pairs.take((pairs.codes >= part.start) & (pairs.codes < part.stop))
        lead_pairs = PairTable(
            lead_pairs.preds.astype(float),
            lead_pairs.target.astype(float),
            lead_pairs.codes - part.start,
            lead_pairs.weights,
        )
        labels = scoring.labels[part]
        known = scoring.knowledge and scoring.knowledge[part]
        at_lead = f" at lead {lead}" if len(leads) > 1 else ""
        choice, folds = Choice.fit(lead_pairs, labels, known, objective, of_channel + at_lead)
        no_skill = no_skill or lack_of_skill(folds.pairs, len(labels), of_channel + at_lead)
        values = folds.cross_validated(objective)
        tunings[lead] = Tuning(choice)
        scores[lead] = _scores(values, lead_pairs, len(labels), known, bandwidth)
    return TunedLeads(tunings, scores, no_skill)


def blend_leads(
    scoring: Scoring, tunings: Mapping[int, Tuning], trust: float | str
) -> list[Period]:
    """Each lead's maps for a whole period."""
    assert scoring.knowledge is not None
    if max(scoring.by_lead()) > max(tunings):
        warn(
            f"Validation had {max(tunings) + 1} lead(s). The later ones take the last one's tuning."
        )
    periods = []
    for lead, part in scoring.by_lead().items():
        nearest = tunings[nearest_lead(tunings, lead)]
        period = nearest.choice.for_period(
            pool=scoring.pools.preds.take(part),
            labels=scoring.labels[part],
            knowledge=scoring.knowledge[part],
            trust=trust,
        )
        periods.append(period)
    return periods


def _scores(
    values: NDArray, pairs: PairTable, n_groups: int, knowledge: list | None, bandwidth: float
) -> dict[str, float]:
    """The scores of cross-validated ``values``, under the keys that the callback logs."""
    held_out = errors(values, pairs.target, pairs.codes, weights=pairs.weights)
    scores = {"calibrated/mse": held_out["mse"], "calibrated/w2sq": held_out["w2sq"]}
    if knowledge:
        pool = Pool.of(values, pairs.codes, n_groups, pairs.weights)
        by_group = ksd_by_group(pool, stack_of(knowledge), bandwidth)
        scores["calibrated/ksd"] = weighted_mean(by_group, pool.weight * pool.units)
    return scores
