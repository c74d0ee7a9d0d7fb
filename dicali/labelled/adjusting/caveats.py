"""What the user must be told about a grid's cells, in one warning of each kind."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dicali.core.caveats import Caveats
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import Bounds
from dicali.core.samples.pool import overall_moments
from dicali.support.warning import warn

#: Units are in doubt where means are this many standard deviations apart, or spreads this many
#: times. A climate model can be a few standard deviations off; 273 K or a factor of 24 is more.
FAR_MEANS, FAR_SPREADS = 12, 15
#: A change in the mean counts as rescaled if it is off by this share of itself, and by this many
#: standard deviations.
RESCALED, NOTABLE = 0.25, 0.15
#: The warning for each fault, and the share of the cells that must have it.
_WARNINGS = {
    "units": (
        0.5,
        "In {count} of {cells} cell(s), the two inputs are implausibly far apart: {example}. Check "
        "both 'units' attributes, or give --units or --reference-units.",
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

    def note(self, fault: str, example: str) -> None:
        self.faults[fault] = 1
        self.examples.setdefault(fault, example)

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
        self, own: Sequence[tuple[float, float]], other: Sequence[tuple[float, float]], what: str
    ) -> None:
        """From the means and standard deviations of one cell's groups in both inputs."""
        mean, std = overall_moments(own, np.ones(len(own)))
        other_mean, other_std = overall_moments(other, np.ones(len(other)))
        least, most = sorted((std, other_std))
        if least and (abs(mean - other_mean) > FAR_MEANS * most or most > FAR_SPREADS * least):
            figures = f"{mean:.4g} ± {std:.2g}, and {what} is {other_mean:.4g} ± {other_std:.2g}"
            self.note("units", f"preds is {figures}")

    def compare_signals(self, means: NDArray, fitted: NDArray, bounds: Bounds) -> None:
        """From one cell's means, raw and mapped, and the ``moments`` of its fitted period."""
        (raw, mapped), gap = means - fitted[:, 0], abs(np.ptp(means - fitted[:, 0]))
        rescaled = gap > RESCALED * abs(raw) and gap > NOTABLE * fitted[1, 1]
        if bounds[0] == 0 and fitted[:, 0].all():  # rain may as well keep its relative change
            relative = (means - fitted[:, 0]) / fitted[:, 0]
            rescaled &= np.ptp(relative) > RESCALED * abs(relative[0])
        if rescaled:
            self.note("signal", f"{raw:+.3g} to {mapped:+.3g}")


@dataclass
class Observer:
    """Collects the caveats of all blocks. ``watch`` sees each group, before and after."""

    watch: Callable[[NDArray, NDArray, Knowledge], None] | None = None
    caveats: CellCaveats = field(default_factory=CellCaveats)


def report(by_cell: Sequence[CellCaveats], observer: Observer | None) -> None:
    """With no observer to collect them, a block warns for itself."""
    total = CellCaveats() if observer is None else observer.caveats
    for caveats in by_cell:
        total.add(caveats)
    if observer is None:
        total.warn()
