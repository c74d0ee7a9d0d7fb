"""The family of maps that tuning chooses from, which has three coefficients.

In each group, y = μx + a (μref − μx) + b (x − μx) + c (T(x) − μref), within the bounds. T is
quantile mapping from the predictions x to a reference. So a removes the bias, b keeps the
predictions' own anomalies, and c takes the reference's shape. None is negative, so the map keeps
the order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

from dicali.core.algorithm import calibrate_groups
from dicali.core.curves import Curves
from dicali.core.group import Groups
from dicali.core.knowledge.stack import KnowledgeStack
from dicali.core.options import Options
from dicali.core.pooled import over_blocks
from dicali.core.samples.pool import MIN_VALUES, Pool

#: The options that give T. The paper's algorithm in its place measured no better.
MATCHING = Options(max_steps=0, transport=1)
#: The coefficients that change nothing, and the largest that are allowed.
IDENTITY, LARGEST = np.array([0.0, 1.0, 0.0]), np.array([1.0, 1.5, 1.5])
#: How strongly they are drawn toward the identity, as a share of the predictions' own error.
RIDGE = 0.001


class Recipe(NamedTuple):
    a: float
    b: float
    c: float
    #: Whether a value that T takes to a bound, as it takes a dry day to 0, goes there too.
    keeps_dry_days: bool = False

    @classmethod
    def fit(cls, terms: NDArray, wanted: NDArray, x: NDArray, weights: NDArray) -> "Recipe":
        """The bounded least squares fit of ``Matching.terms`` to the ``wanted`` values of ``x``."""
        errors, weighted = wanted - x, terms * weights
        scale = errors @ (errors * weights)
        if not scale:
            return cls(*IDENTITY.tolist())
        gram = weighted @ terms.T / scale
        root = np.linalg.cholesky(gram + (RIDGE + 1e-12 * gram.max()) * np.eye(3))
        goal = np.linalg.solve(root, weighted @ errors / scale)
        change = lsq_linear(root.T, goal, (-IDENTITY, LARGEST - IDENTITY), method="bvls").x
        return cls(*(IDENTITY + change).clip(0, LARGEST).tolist())

    def __call__(self, x: NDArray, terms: NDArray, matched: NDArray, bounds: NDArray) -> NDArray:
        """The new values before they are clipped. ``matched`` is T(x), and ``bounds`` is (2, …)."""
        y = x + (np.array(self[:3]) - IDENTITY) @ terms
        if self.keeps_dry_days:
            y = np.where(matched <= bounds[0], np.minimum(y, bounds[0]), y)
            y = np.where(matched >= bounds[1], np.maximum(y, bounds[1]), y)
        return y


class Matching(NamedTuple):
    """T and the two means, for each group."""

    curves: Curves
    means: NDArray
    reference_means: NDArray
    #: A group with too few values is left as it is, and a constant one has no T.
    enough: NDArray
    varies: NDArray

    @classmethod
    def of(cls, pool: Pool, reference: Callable[[slice], KnowledgeStack]) -> "Matching":
        """``reference`` gives the distributions of a block of the pool's groups."""

        def of_block(block: slice) -> tuple[Curves, NDArray, NDArray, NDArray]:
            known = reference(block)
            groups = Groups.of(pool.take(block), known, MATCHING)
            curves = calibrate_groups(groups, MATCHING, record=False).curves
            return curves, groups.knots.mean, known.clipped_moments[0], ~groups.left_alone

        curves, *arrays = zip(*over_blocks(of_block, pool), strict=True)
        means, reference_means, varies = map(np.concatenate, arrays)
        return cls(Curves.join(curves), means, reference_means, pool.sizes >= MIN_VALUES, varies)

    def terms(self, x: NDArray, matched: NDArray, codes: NDArray) -> NDArray:
        """What a, b and c multiply: (3, values)."""
        mean, reference = self.means[codes], self.reference_means[codes]
        terms = np.array([reference - mean, x - mean, (matched - reference) * self.varies[codes]])
        return terms if self.enough.all() else terms * self.enough[codes]

    def curves_by(self, recipe: Recipe, bounds: NDArray, non_negative: bool) -> Curves:
        """The maps, which have the points of T. If ``non_negative``, what is positive stays so."""
        own = self.curves
        codes = np.repeat(np.arange(len(own)), own.counts)
        matched, limits = own.y.clip(*own.bounds[codes].T), bounds[codes].T
        y = recipe(own.x, self.terms(own.x, matched, codes), matched, limits)
        if non_negative:
            floor = np.where(
                (own.x >= 0) & np.isinf(limits[0]), 0.1 * np.minimum(own.x, matched), -np.inf
            )
            y = np.maximum(y, floor)
        points = Curves(own.x, y, own.starts, bounds).padded(int(own.counts.max()))
        return Curves.through(points[:, 0], np.fmax.accumulate(points[:, 1], axis=1), bounds)


def blend(first: Curves, second: Curves, share: float) -> Curves:
    """(1 − share) × first + share × second, within the second's bounds."""
    if share in (0, 1):
        return second if share else first
    x = np.sort(np.hstack([each.padded(int(each.counts.max()))[:, 0] for each in (first, second)]))
    rows, unbounded = np.arange(len(x))[:, None], np.full(first.bounds.shape, np.inf) * [-1, 1]
    a, b = (Curves(each.x, each.y, each.starts, unbounded)(x, rows) for each in (first, second))
    return Curves.through(x, np.fmax.accumulate((1 - share) * a + share * b, axis=1), second.bounds)
