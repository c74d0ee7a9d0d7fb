"""``tune``: let labelled validation data choose how to calibrate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from dicali.core.calibrate import Calibration
from dicali.core.discrepancy.scores import Pairs
from dicali.core.inputs.arrays import like, require_values, to_numpy
from dicali.core.inputs.fill import warn_of_fill
from dicali.core.inputs.groups import as_label, label_array, look_up, number_groups
from dicali.core.inputs.weights import as_weights
from dicali.core.knowledge.distribution import Knowledge
from dicali.core.knowledge.sources import KnowledgeTable, as_knowledge_table
from dicali.core.map import CalibrationMap
from dicali.core.samples.pool import Pool
from dicali.support.aliases import Array, KnowledgeSource
from dicali.support.pickles import Document
from dicali.support.warning import warn
from dicali.tuning.choice import Choice, lack_of_skill, parse_objective, parse_trust
from dicali.tuning.folds import PairTable


@dataclass(frozen=True, eq=False)
class TunedCalibration(Calibration):
    """The ``Calibration`` of a whole period. It has no ``normalized`` values and no ``history``.

    Attributes:
        trust: The knowledge's share in the result, from 0 to 1.
    """

    trust: float = 0.0


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Document):
    """What ``tune`` gives. Print it to see what was chosen.

    Use ``map`` on forecasts as they come, and call the tuning itself on a whole period.
    """

    _kind = "tuning"

    choice: Choice
    knowledge: KnowledgeTable | None = None
    trust: float | Literal["auto"] = "auto"

    @cached_property
    def map(self) -> CalibrationMap:
        """The fixed map from the labelled pairs alone, for batches of any size."""
        return CalibrationMap.of(self.choice.labels, self.choice.curves)

    @property
    def summary(self) -> str:
        """What was chosen, and what cross-validation expects of it, in a sentence."""
        return self.choice.summary

    def __call__(
        self, preds: Array, groups: Array = None, *, weights: Array = None
    ) -> TunedCalibration:
        """Calibrate a whole period, which the knowledge should describe.

        The result blends the fixed map with one toward the knowledge. With no knowledge, it is the
        fixed map's.
        """
        values = to_numpy(preds, "preds")
        warn_of_fill(values, "preds")
        ungrouped = self.choice.labels == [None] and None in (self.knowledge or [None])
        labels, codes = number_groups(values, None if ungrouped else label_array(groups, preds))
        require_values(len(labels), "preds")
        if self.knowledge is None:
            curves = self.choice.curves_of(labels)
            trust = 0.0
        else:
            pool = Pool.of(values, codes, len(labels), as_weights(weights, preds, values))
            known = look_up(self.knowledge, labels, "knowledge")
            curves, trust, doubt = self.choice.for_period(pool, labels, known, self.trust)
            if doubt:
                warn(doubt)
        fitted = CalibrationMap.of(labels, curves)
        return TunedCalibration(like(curves(values, codes), preds), None, fitted, {}, trust)

    def __repr__(self) -> str:
        return self.summary

    # What follows serves the rest of the package, and is no part of the public API.

    def to_dict(self) -> dict[str, Any]:
        known = self.knowledge and [
            [label, group_knowledge.to_dict()] for label, group_knowledge in self.knowledge.items()
        ]
        return {"choice": self.choice.to_dict(), "knowledge": known, "trust": self.trust}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Tuning":
        known = {
            None if label is None else as_label(label): Knowledge.from_dict(body)
            for label, body in saved["knowledge"] or []
        }
        trust = parse_trust(saved["trust"], bool(known))
        return cls(Choice.from_dict(saved["choice"]), known or None, trust)


def tune(
    preds: Array,
    target: Array,
    knowledge: KnowledgeSource = None,
    *,
    groups: Array = None,
    weights: Array = None,
    objective: str = "balanced",
    trust: float | Literal["auto"] = "auto",
) -> Tuning:
    """Choose a calibration by cross-validation on labelled predictions.

    In each group, the map removes a share a of the bias, keeps b times the predictions' anomalies,
    and adds c times those of quantile mapping. All groups share a, b and c, so there is little to
    overfit. The map keeps the order, the bounds and dry days.

    Args:
        preds: Predictions that the model was not trained on, in time order within each group.
        target: Their labels. A pair with a NaN is ignored.
        knowledge: As for ``calibrate``, and optional. It is used when a whole period is calibrated.
        groups: As for ``calibrate``. Each group gets its own map.
        weights: Likewise.
        objective: "balanced" minimises MSE + 2-WD², and "mse" the MSE alone.
        trust: The knowledge's share in a whole period's result, from 0 to 1. "auto" trusts it more
            the nearer the new predictions are to it, compared with the labels, and warns if much
            depends on that.

    >>> truth, noise = np.random.default_rng(0).normal(size=(2, 2000))
    >>> tuned = tune(3 + 2 * truth + 0.1 * noise, truth)
    >>> tuned.map([3.0, 5.0]).round(1) + 0
    array([0., 1.])
    >>> tuned.save("tuning.json")
    >>> tune.load("tuning.json").summary == tuned.summary
    True
    """
    objective = parse_objective(objective)
    trust = parse_trust(trust, knowledge is not None)
    table = None if knowledge is None else as_knowledge_table(knowledge)
    values = to_numpy(preds, "preds")
    pairs = Pairs.of(preds, target, groups)
    warn_of_fill(values, "preds")
    warn_of_fill(pairs.target, "target")
    spread = as_weights(weights, preds, pairs.preds)
    pair_table = PairTable(
        *pairs.flat(), None if spread is None else spread[~np.isnan(pairs.preds)]
    )
    known = None
    if table is not None and (pairs.labels != [None] or None in table):
        known = [table.get(None) or table.get(label) for label in pairs.labels]
    choice, folds = Choice.fit(pair_table, pairs.labels, known, objective)
    if message := lack_of_skill(folds.pairs, len(pairs.labels)):
        warn(message)
    return Tuning(choice, table, trust)


# So that a saved tuning can be read with no other name than this function's.
tune.load = Tuning.load  # type: ignore[attr-defined]
