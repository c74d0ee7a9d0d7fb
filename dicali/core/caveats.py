"""What the user must be told about groups that could not be given their knowledge."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dicali.core.fit import Fits
from dicali.core.knowledge.bounds import clip_rows
from dicali.core.options import Options
from dicali.core.prepared import PreparedGroups
from dicali.core.samples.pool import MIN_VALUES
from dicali.support.warning import warn

#: A mean is reported if it is this much farther from a bound than it should be: 10% too much rain.
NOTABLE_DRIFT = 0.1


class Drift(NamedTuple):
    """A calibrated mean that is too far from a bound, by ``share`` of the right distance."""

    share: float
    bound: float
    mean: float
    wanted: float


class Excess(NamedTuple):
    """Predictions that have more of their values at a bound than the knowledge has."""

    bound: float
    share: float
    known_share: float


def find_excess(groups: PreparedGroups) -> tuple[int, Excess | None]:
    """How many groups have too many values at a bound, and the worst of them."""
    known = groups.knowledge
    shares = groups.shares_at_bounds
    if not groups.in_excess.any():
        return 0, None
    worst = np.where(groups.in_excess, shares - known.point_masses, 0).argmax()
    figures = (column.flat[worst].item() for column in (known.bounds, shares, known.point_masses))
    return int(groups.in_excess.any(axis=1).sum()), Excess(*figures)


@np.errstate(all="ignore")
def find_drift(groups: PreparedGroups, fits: Fits, options: Options) -> tuple[int, Drift | None]:
    """Normalising matches the mean, and then clipping to a bound pushes it away from that bound."""
    knowledge = groups.knowledge
    knots = groups.knots
    strength = fits.traces.strength
    if np.isinf(knowledge.bounds).all() or not options.normalize or options.transport == 1:
        return 0, None
    rows = np.arange(strength.size)
    shares = knots.mass / knots.mass.sum(axis=1, keepdims=True)
    raw = (clip_rows(knots.x, knowledge.bounds) * shares).sum(axis=1)
    mean = (fits.curves(knots.x, rows[:, None]) * shares).sum(axis=1)
    wanted = strength * knowledge.clipped_mean + (1 - strength) * raw
    side = np.where(mean > wanted, 0, 1)  # the lower bound pushes a mean up
    bound = knowledge.bounds[rows, side]
    share = (mean - wanted) / (wanted - bound)
    # Ties at the other bound would explain it, and have a warning of their own.
    drifted = (share > NOTABLE_DRIFT) & (wanted != bound) & ~groups.in_excess[rows, 1 - side]
    drifted &= groups.can_descend & (strength > 0) & (fits.traces.stop_reason != "overshoot")
    if not drifted.any():
        return 0, None
    worst = np.where(drifted, share, 0).argmax()
    figures = (column[worst].item() for column in (share, bound, mean, wanted))
    return int(drifted.sum()), Drift(*figures)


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
    def of(cls, groups: PreparedGroups, fits: Fits, options: Options) -> "Caveats":
        """Count the groups of one block that have each caveat."""
        too_dry, driest = find_excess(groups)
        drifted, farthest = find_drift(groups, fits, options)
        return cls(
            groups=groups.left_alone.size,
            unchanged=int(groups.left_alone.sum()),
            too_dry=too_dry,
            driest=driest,
            drifted=drifted,
            farthest=farthest,
        )

    def add(self, other: "Caveats") -> None:
        self.groups += other.groups
        self.unchanged += other.unchanged
        self.too_dry += other.too_dry
        excesses = filter(None, (self.driest, other.driest))
        self.driest = max(excesses, key=lambda entry: entry.share - entry.known_share, default=None)
        self.drifted += other.drifted
        self.farthest = max(filter(None, (self.farthest, other.farthest)), default=None)

    def warn(self, what: str = "group(s)", of_what: str = "") -> None:
        """Give one warning for each kind of caveat that some group has."""
        if self.unchanged:
            warn(
                f"{self.unchanged} of {self.groups} {what}{of_what} are constant or have fewer "
                f"than {MIN_VALUES} values, and were left as they were. Pool more values into "
                "each to calibrate them."
            )
        if self.driest:
            bound, share, known_share = self.driest
            at_worst = "at worst " if self.too_dry > 1 else ""
            where = (
                f"In {self.too_dry} of {self.groups} {what}, more" if self.groups > 1 else "More"
            )
            warn(
                f"{where} predictions are tied at the bound {bound:g} than the knowledge has "
                f"there, as when a model is too dry: {at_worst}{share:.0%} "
                f"against {known_share:.0%}. Equal values cannot be told apart, so they all stay "
                "on the bound. To match the share, calibrate the values from before they were "
                "clipped or rounded, or for files and xarray, give --adapt-frequency "
                "(adapt_frequency=True)."
            )
        if self.farthest:
            share, bound, mean, wanted = self.farthest
            up_to = "up to " if self.drifted > 1 else ""
            where = f"In {self.drifted} of {self.groups} {what}, the" if self.groups > 1 else "The"
            warn(
                f"{where} calibrated mean is {up_to}{share:.0%} too far "
                f"from the bound {bound:g}: {mean:.4g} against {wanted:.4g}. The predictions "
                "differ in shape from the knowledge, so clipping to the bound, or the descent, has "
                "moved their mean. To keep it, use transport=1 (--transport 1)."
            )
