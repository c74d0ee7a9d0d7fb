"""What each file command says of its result."""

import numpy as np

from dicali.support.storage import atomic_path
from dicali.support.warning import warn
from dicali.xarray.adjusting.outcome import Outcome


def say_outcome(name: str, outcome: Outcome, units: str | None, is_moved: bool) -> None:
    """Print how one variable's calibration came out. If it ``is_moved``, gaps are no surprise."""
    squared = f", in ({units})²" if units else ""
    plain = f" {units}" if units else ""
    if outcome.compared:
        before, after = outcome.squares / outcome.compared
        print(f"{name}: 2-WD² to the reference: {before:.4g} before, {after:.4g} after{squared}")
        before, after = outcome.beyond
        print(
            f"{name}: values beyond the reference's range: {before:,} before, {after:,} after, "
            f"of {outcome.values:,}"
        )
    else:
        print(f"{name}: no 2-WD² or range, since there is no record of a reference to compare with")
    if outcome.changed:
        before, after = outcome.changes / outcome.changed
        print(
            f"{name}: change in the mean since the fitted period: {before:+.3g}{plain} before, "
            f"{after:+.3g}{plain} after"
        )
    if outcome.lost and is_moved:
        print(
            f"{name}: {outcome.lost:,} of {outcome.values:,} values have no reference, and are NaN"
        )
    elif outcome.lost:
        warn(
            f"{outcome.lost:,} of {outcome.values:,} values of {name} have become missing, since "
            "their cell or group had no reference or was not in the fitted period. Cover those too "
            "if they are needed."
        )


def save_figure(outcome: Outcome, path: str, label: str) -> None:
    from dicali.training.epoch.densities import Densities

    samples = zip(("raw", "calibrated", "knowledge"), np.hstack(outcome.sample), strict=True)
    with atomic_path(path) as draft:
        Densities.of(dict(samples)).figure(label=label).savefig(draft, dpi=130)
