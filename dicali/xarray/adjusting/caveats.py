"""What the user must be told about a grid's cells, in one warning of each kind."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dicali.core.caveats import Caveats
from dicali.core.samples.moments import combined_moments
from dicali.support.warning import warn
from dicali.xarray.adjusting.outcome import Outcome

#: Units are in doubt where means are this many standard deviations apart, or spreads this many
#: times. A climate model can be a few standard deviations off; 273 K or a factor of 24 is more.
FAR_MEANS = 12
FAR_SPREADS = 15
#: A change in the mean counts as rescaled if it is off by this share of itself, and by this many
#: standard deviations.
RESCALED = 0.25
NOTABLE = 0.15
#: The warning for each fault, and the share of the cells that must have it.
_WARNINGS = {
    "units": (
        0.5,
        "In {count} of {cells} cell(s), the two inputs are implausibly far apart: {example}. Check "
        "both 'units' attributes, or give --units or --reference-units.",
    ),
    "skill": (
        0.5,
        "In {count} of {cells} cell(s), the predictions follow the reference no better than chance "
        "would, so the paired map can only bring them toward its climate. Check that the two "
        "agree on what each time stamp means.",
    ),
    "signal": (
        0.0,
        "In {count} of {cells} cell(s), the map has rescaled the change in the mean since its "
        'fitted period, as from {example}. To keep the change, fit with trend="additive" or '
        '"multiplicative".',
    ),
}


@dataclass
class CellCaveats:
    groups: Caveats = field(default_factory=Caveats)
    cells: int = 0
    #: How many cells have each fault, and the first one's figures.
    faults: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)

    def add(self, other: "CellCaveats") -> None:
        self.groups.add(other.groups)
        self.cells += other.cells
        self.faults.update(other.faults)
        self.examples = other.examples | self.examples

    def warn(self) -> None:
        self.groups.warn("cell groups", ", or their references,")
        for fault, count in self.faults.items():
            share, message = _WARNINGS[fault]
            if count >= share * self.cells:
                warn(message.format(count=count, cells=self.cells, example=self.examples[fault]))

    def compare_units(
        self, predicted: NDArray, other: NDArray, counted: NDArray, what: str
    ) -> NDArray:
        """Note and return the cells whose inputs are too far apart to be in the same units.

        Both are (cells, groups, 2): each group's mean and standard deviation, where ``counted``.
        """
        predicted = np.where(counted[..., None], predicted, 0)
        other = np.where(counted[..., None], other, 0)
        mean, std = combined_moments(predicted[..., 0], predicted[..., 1], counted)
        other_mean, other_std = combined_moments(other[..., 0], other[..., 1], counted)
        least = np.minimum(std, other_std)
        most = np.maximum(std, other_std)
        far = (least > 0) & (
            (abs(mean - other_mean) > FAR_MEANS * most) | (most > FAR_SPREADS * least)
        )
        i = far.argmax()
        theirs = f"{other_mean[i]:.4g} ± {other_std[i]:.2g}"
        self.note("units", far, f"preds is {mean[i]:.4g} ± {std[i]:.2g}, and {what} is {theirs}")
        return far

    @np.errstate(all="ignore")
    def compare_signals(self, means: NDArray, fitted: NDArray, from_zero: NDArray) -> None:
        """From each cell's means, raw and mapped, and the ``moments`` of its fitted period."""
        changes = means - fitted[..., 0]
        raw, mapped = changes.T
        gap = np.ptp(changes, axis=1)
        rescaled = (gap > RESCALED * abs(raw)) & (gap > NOTABLE * fitted[:, 1, 1])
        # A quantity that is bounded at zero, such as rain, may as well keep its relative change.
        relative = changes / fitted[..., 0]
        rescaled &= ~(from_zero & (np.ptp(relative, axis=1) <= RESCALED * abs(relative[:, 0])))
        i = rescaled.argmax()
        self.note("signal", rescaled, f"{raw[i]:+.3g} to {mapped[i]:+.3g}")

    def note(self, fault: str, cells: NDArray, example: str) -> None:
        if cells.any():
            self.faults[fault] = int(cells.sum())
            self.examples[fault] = example


@dataclass
class Observer:
    """Collects the caveats of all blocks, and how they came out if that is wanted."""

    outcome: Outcome | None = None
    caveats: CellCaveats = field(default_factory=CellCaveats)


def report(by_slab: Sequence[CellCaveats], observer: Observer | None) -> None:
    """With no observer to collect them, a block warns for itself."""
    total = CellCaveats() if observer is None else observer.caveats
    for caveats in by_slab:
        total.add(caveats)
    if observer is None:
        total.warn()
