"""Choose each hybrid's weight, the report's five rows and the method to recommend.

All of that rests on the columns of ``_SEEN``, none of which depends on a test label.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from dicali.comparison.methods import CALIBRATED, Protocol, Regime
from dicali.comparison.trials import Row

_SEEN = ["method", "weight", "failure", "labelled_mse", "gap", "validated"]
#: The share of raw's expected error that a calibration must promise to remove, and the further
#: share that a hybrid must. A hybrid costs many trainings, and is trained on the very distance
#: that its promise is judged by, which flatters it.
CALIBRATION_MARGIN = 0.02
HYBRID_MARGIN = 0.25
N_ROWS = 5


class Candidate(NamedTuple):
    """A method at one weight. All but the hybrids have none."""

    method: str
    weight: float | None = None

    @property
    def regime(self) -> Regime:
        return Regime.of(self.method, self.weight)


class _Evidence(NamedTuple):
    """Means over seeds and channels. The errors are shares of the labels' variance."""

    failure_rate: float
    labelled_mse: float
    gap: float
    validated: float

    @property
    def expected_error(self) -> float:
        """A gap between the distributions is in the test's MSE as well as in its 2-WD²."""
        return self.labelled_mse + 2 * self.gap


@dataclass(frozen=True)
class Choices:
    """What was chosen. A method with no model at any weight is in none of these.

    Attributes:
        by_method: Each method at its chosen weight.
        criteria: What a weight is chosen by, for raw and for each hybrid at each weight.
        rows: What the report opens with.
        hybrid: The best hybrid that is not calibrated afterwards.
        calibration: Tuned calibration if it has a score, and else the paper's.
        recommended: None if no method that the report can recommend has a score.
    """

    by_method: dict[str, Candidate]
    criteria: dict[Candidate, float]
    rows: list[Candidate]
    hybrid: Candidate | None
    calibration: Candidate | None
    recommended: Candidate | None

    @classmethod
    def of(cls, rows: list[Row], protocol: Protocol) -> "Choices":
        """Make every choice from the rows of all seeds and channels."""
        evidence = _evidence(rows)
        by_validation = protocol.choose_by == "validation"
        criteria = {
            candidate: seen.validated if by_validation else seen.labelled_mse + seen.gap
            for candidate, seen in evidence.items()
            if candidate.weight or candidate.method == "raw"
        }

        def best(candidates: Iterable[Candidate]) -> Candidate | None:
            """A weight at which fewer seeds diverge comes first."""
            return min(
                candidates,
                key=lambda candidate: (evidence[candidate].failure_rate, criteria.get(candidate)),
                default=None,
            )

        by_method = {}
        for method in protocol.methods:
            if chosen := best(candidate for candidate in evidence if candidate.method == method):
                by_method[method] = chosen
        hybrids = [chosen for chosen in by_method.values() if chosen.weight]
        hybrid = best(chosen for chosen in hybrids if not chosen.method.endswith(CALIBRATED))
        both = best(chosen for chosen in hybrids if chosen.method.endswith(CALIBRATED))
        if hybrid and both:
            both = Candidate(hybrid.method + CALIBRATED, hybrid.weight)

        raw = by_method.get("raw")
        calibration = by_method.get("tuned") or by_method.get("ksd")
        five = [raw, by_method.get("ksd"), by_method.get("tuned"), hybrid, both]
        shown = [candidate for candidate in five if candidate]
        if calibration is None:
            others = [chosen for chosen in by_method.values() if chosen not in shown + hybrids]
            shown += others[: N_ROWS - len(shown)]
        by_cost = [candidate for candidate in (raw, calibration, hybrid, both) if candidate]
        recommended = _recommended(by_cost, evidence)
        return cls(
            by_method=by_method,
            criteria=criteria,
            rows=shown,
            hybrid=hybrid,
            calibration=calibration,
            recommended=recommended,
        )


def _evidence(rows: list[Row]) -> dict[Candidate, _Evidence]:
    """For each candidate that has a model with some seed."""
    table = pd.DataFrame(rows).reindex(columns=_SEEN)
    table["weight"] = table.weight.astype(float).fillna(0)
    table["failure"] = table.failure.notna()
    means = table.groupby(["method", "weight"], sort=False).mean()
    return {
        Candidate(method, weight or None): _Evidence(*scores)
        for (method, weight), *scores in means[means.failure < 1].itertuples()
    }


def _recommended(
    by_cost: list[Candidate], evidence: dict[Candidate, _Evidence]
) -> Candidate | None:
    """The cheapest candidate, unless a dearer one promises enough, and diverges no more often."""
    if not by_cost:
        return None
    recommended = by_cost[0]
    scale = evidence[recommended].expected_error
    for candidate in by_cost[1:]:
        margin = HYBRID_MARGIN if candidate.weight else CALIBRATION_MARGIN
        gain = evidence[recommended].expected_error - evidence[candidate].expected_error
        is_as_stable = evidence[candidate].failure_rate <= evidence[recommended].failure_rate
        if gain > margin * scale and is_as_stable:
            recommended = candidate
    return recommended
