"""What the user must be told about groups that could not be given their knowledge."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from dicali.core.fit import Fit
from dicali.core.group import Group
from dicali.core.knowledge.bounds import limits
from dicali.core.options import Options
from dicali.core.point_masses import Excess
from dicali.core.samples.sample import MIN_VALUES
from dicali.support.warning import warn

#: A mean is reported if it is this much farther from a bound than it should be: 10% too much rain.
NOTABLE_DRIFT = 0.1


class Drift(NamedTuple):
    """A calibrated mean that is too far from a bound, by ``share`` of the right distance."""

    share: float
    bound: float
    mean: float
    wanted: float


def find_drift(group: Group, fit: Fit, options: Options) -> Drift | None:
    """Normalising matches the mean, and then clipping to a bound pushes it away from that bound."""
    knowledge, knots, strength = group.knowledge, group.knots, fit.trace.strength
    normalises = options.normalize and options.transport < 1 and group.can_descend and strength
    if knowledge.bounds == (None, None) or not normalises:
        return None
    before_and_after = [knots.x.clip(*limits(knowledge.bounds)), fit.curve(knots.x)]
    raw, mean = (before_and_after @ (knots.mass / knots.mass.sum())).tolist()
    wanted = strength * knowledge.clipped_mean + (1 - strength) * raw
    bound = knowledge.bounds[0 if mean > wanted else 1]
    if bound is None or wanted == bound:
        return None
    if group.excess and group.excess.bound != bound:
        return None  # ties at the other bound explain it, and have a warning of their own
    share = (mean - wanted) / (wanted - bound)
    return Drift(share, bound, mean, wanted) if share > NOTABLE_DRIFT else None


@dataclass
class Caveats:
    """Counts such groups, for one warning of each kind."""

    groups: int = 0
    unchanged: int = 0
    too_dry: int = 0
    driest: Excess | None = None
    drifted: int = 0
    farthest: Drift | None = None

    @classmethod
    def of(cls, groups: Iterable[Group], fits: Iterable[Fit], options: Options) -> "Caveats":
        found = cls()
        for group, fit in zip(groups, fits, strict=True):
            excess, drift = group.excess, find_drift(group, fit, options)
            found.add(cls(1, bool(group.obstacle), bool(excess), excess, bool(drift), drift))
        return found

    def add(self, other: "Caveats") -> None:
        self.groups += other.groups
        self.unchanged += other.unchanged
        self.too_dry += other.too_dry
        excesses = filter(None, (self.driest, other.driest))
        self.driest = max(excesses, key=lambda each: each.share - each.known_share, default=None)
        self.drifted += other.drifted
        self.farthest = max(filter(None, (self.farthest, other.farthest)), default=None)

    def warn(self, what: str = "group(s)", of_what: str = "") -> None:
        if self.unchanged:
            warn(
                f"{self.unchanged} of {self.groups} {what}{of_what} are constant or have fewer "
                f"than {MIN_VALUES} values, and were left as they were. Pool more values into "
                "each to calibrate them."
            )
        if self.driest:
            bound, share, known_share = self.driest
            where = (
                f"In {self.too_dry} of {self.groups} {what}, more" if self.groups > 1 else "More"
            )
            warn(
                f"{where} predictions are tied at the bound {bound:g} than the knowledge has "
                f"there, as when a model is too dry: {'at worst ' * (self.too_dry > 1)}{share:.0%} "
                f"against {known_share:.0%}. Equal values cannot be told apart, so they all stay "
                "on the bound. To match the share, calibrate the values from before they were "
                "clipped or rounded."
            )
        if self.farthest:
            share, bound, mean, wanted = self.farthest
            where = f"In {self.drifted} of {self.groups} {what}, the" if self.groups > 1 else "The"
            warn(
                f"{where} calibrated mean is {'up to ' * (self.drifted > 1)}{share:.0%} too far "
                f"from the bound {bound:g}: {mean:.4g} against {wanted:.4g}. The predictions "
                "differ in shape from the knowledge, so clipping to the bound, or the descent, has "
                "moved their mean. To keep it, use transport=1 (--transport 1)."
            )
