"""How sure a difference between two methods is, given the seeds and the test set.

The test set is cut into consecutive stretches, so that values which share their weather stay
together, and each is left out in turn: a block jackknife. Seeds and stretches are then crossed
random effects, as readers and cases are in the Obuchowski-Rockette method.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import t as student

N_STRETCHES = 10
LEVEL = 0.95


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float

    @property
    def is_clear(self) -> bool:
        """Whether it leaves out zero."""
        return self.low > 0 or self.high < 0


def relative_difference(first: NDArray, second: NDArray, baseline: NDArray) -> Interval:
    """(first − second) ÷ baseline, of the mean errors over seeds, as a mean over channels.

    Each array has the axes (channel, seed, 1 + stretch). The last holds the error on the whole
    test set, and then that without each stretch. A seed that lacks any score is left out.
    """
    scored = np.isfinite((first + second + baseline)[..., 0]).all(axis=0)
    if not scored.any():
        return Interval(np.nan, np.nan, np.nan)
    differences = (first - second)[:, scored]
    baseline = baseline[:, scored]
    scale = baseline[..., :1].mean(axis=1, keepdims=True).clip(np.finfo(float).tiny)
    ratios = differences[..., :1].mean(axis=1, keepdims=True) / scale
    # The ratio's first-order change, which allows for the baseline's own chance too.
    deviations = ((differences - ratios * baseline) / scale).mean(axis=0)
    estimate = float(ratios.mean())
    margin = _margin(deviations[:, 0], deviations[:, 1:])
    return Interval(estimate, estimate - margin, estimate + margin)


def _margin(by_seed: NDArray, left_out: NDArray) -> float:
    """Half the interval's width, for the mean of ``by_seed``. ``left_out`` is (seed, stretch)."""
    n_seeds, n_stretches = left_out.shape
    by_stretch = (n_stretches - 1) * (left_out.mean(axis=1, keepdims=True) - left_out)
    of_test_set = by_stretch.mean(axis=0).var(ddof=1) / n_stretches
    if n_seeds == 1:
        return _times_t([of_test_set], [n_stretches - 1])
    of_seeds = by_seed.var(ddof=1) / n_seeds
    # Noise that is each seed's own on each stretch is in both variances, and must count once.
    of_both = by_stretch.var(axis=0, ddof=1).sum() / (n_stretches - 1) / (n_seeds * n_stretches)
    shared = max(of_test_set - of_both, 0.0)
    if of_seeds < of_both:
        return _times_t([of_both, shared], [(n_seeds - 1) * (n_stretches - 1), n_stretches - 1])
    return _times_t([of_seeds, shared], [n_seeds - 1, n_stretches - 1])


def _times_t(variances: Sequence[float], freedoms: Sequence[int]) -> float:
    """The root of a sum of variances, times Student's t for Satterthwaite's degrees of freedom."""
    total = sum(variances)
    if not total > 0:
        return float(total)
    freedom = 1 / np.sum(np.square(np.array(variances) / total) / freedoms)
    return float(student.ppf(0.5 + LEVEL / 2, freedom) * np.sqrt(total))
