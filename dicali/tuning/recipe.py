"""The family of maps that tuning chooses from, which has three coefficients.

In each group, y = μx + a (μref − μx) + b (x − μx) + c (T(x) − μref), within the bounds. T is
quantile mapping from the predictions x to a reference. So a removes the bias, b keeps the
predictions' own anomalies, and c takes the reference's shape. None is negative, so the map keeps
the order.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.algorithm import calibrate_groups
from dicali.core.blocks import over_blocks
from dicali.core.curves import Curves
from dicali.core.knowledge.stack import KnowledgeStack
from dicali.core.options import Options
from dicali.core.prepared import PreparedGroups
from dicali.core.samples.pool import MIN_VALUES, Pool

#: The options that give T. The paper's algorithm in its place measured no better.
MATCHING = Options(max_steps=0, transport=1)
#: The coefficients that change nothing, and the largest that are allowed.
IDENTITY = np.array([0.0, 1.0, 0.0])
LARGEST = np.array([1.0, 1.5, 1.5])
#: Those of quantile mapping, which takes the reference's mean and its shape.
MATCHED = np.array([1.0, 0.0, 1.0])
#: How strongly they are drawn toward a prior, as a share of the predictions' own error.
RIDGE = 0.001


class Recipe(NamedTuple):
    """Each field is a number, or where cells are fitted at once, an array of them."""

    a: float | NDArray
    b: float | NDArray
    c: float | NDArray
    #: Whether a value that T takes to a bound, as it takes a dry day to 0, goes there too.
    keeps_dry_days: bool | NDArray = False

    @classmethod
    def fit(cls, gram: NDArray, products: NDArray, squares: NDArray, prior: NDArray) -> "Recipe":
        """Each cell's bounded least squares fit of ``Matching.terms`` to the predictions' errors.

        The arguments are weighted sums: of the terms with each other, as (cell, 3, 3), of the
        terms with the errors, and of the errors with themselves. The ``prior`` decides what the
        pairs leave open: a, if they show no bias, and the share of b and c, if T is straight.
        """
        scale = np.where(squares > 0, squares, np.inf)
        gram = gram / scale[:, None, None]
        goal = products / scale[:, None] - gram @ (prior - IDENTITY)
        ridge = RIDGE + 1e-12 * gram.max(axis=(1, 2), keepdims=True)
        change = _least_within(gram + ridge * np.eye(3), goal, -prior, LARGEST - prior)
        a, b, c = (prior + change).clip(0, LARGEST).T
        return cls(a, b, c, np.zeros(len(gram), bool))

    def take(self, rows: NDArray) -> "Recipe":
        """The recipes of these cells. One that is for all stays as it is."""
        return Recipe(*(np.take(field, rows) for field in self)) if np.ndim(self.a) else self

    def __call__(self, x: NDArray, terms: NDArray, matched: NDArray, bounds: NDArray) -> NDArray:
        """The new values before they are clipped. ``matched`` is T(x), and ``bounds`` is (2, …)."""
        y = x + self.a * terms[0] + (self.b - 1) * terms[1] + self.c * terms[2]
        if np.any(self.keeps_dry_days):
            y = np.where(self.keeps_dry_days & (matched <= bounds[0]), np.minimum(y, bounds[0]), y)
            y = np.where(self.keeps_dry_days & (matched >= bounds[1]), np.maximum(y, bounds[1]), y)
        return y


def _least_within(matrix: NDArray, goal: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """For each cell, the v between the limits at which v·Av / 2 − goal·v is least.

    Each of three numbers is free or at one of its limits, so all 27 cases are tried.
    """
    cases = np.array(list(itertools.product(range(3), repeat=3)))
    is_free = cases == 0
    systems = np.where(is_free[:, :, None], matrix[:, None], np.eye(3))
    sides = np.where(is_free, goal[:, None], np.where(cases == 1, low, high))
    trials = np.linalg.solve(systems, sides[..., None])[..., 0].clip(low, high)
    heights = ((trials @ matrix / 2 - goal[:, None]) * trials).sum(-1)
    return trials[np.arange(len(trials)), heights.argmin(1)]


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
            groups = PreparedGroups.of(pool.take(block), known, MATCHING)
            curves = calibrate_groups(groups, MATCHING, record=False).curves
            return curves, groups.knots.mean, known.clipped_mean, ~groups.left_alone

        curves, *arrays = zip(*over_blocks(of_block, pool), strict=True)
        means, reference_means, varies = map(np.concatenate, arrays)
        return cls(Curves.join(curves), means, reference_means, pool.sizes >= MIN_VALUES, varies)

    def terms(self, x: NDArray, matched: NDArray, codes: NDArray) -> NDArray:
        """What a, b and c multiply: (3, values)."""
        mean = self.means[codes]
        reference = self.reference_means[codes]
        terms = np.empty((3, x.size))
        terms[0] = reference - mean
        np.subtract(x, mean, out=terms[1])
        np.subtract(matched, reference, out=terms[2])
        terms[2] *= self.varies[codes]
        return terms if self.enough.all() else terms * self.enough[codes]

    def curves_by(self, recipe: Recipe, bounds: NDArray, non_negative: bool | NDArray) -> Curves:
        """The maps, which have the points of T.

        If ``non_negative``, then in a group whose reference is never negative, what is positive at
        those points stays so, and the map is bounded at 0. That and the recipe may be one for each
        group.
        """
        matching = self.curves
        codes = np.repeat(np.arange(len(matching)), matching.counts)
        matched = matching.y.clip(*matching.bounds[codes].T)
        limits = bounds[codes].T
        y = recipe.take(codes)(matching.x, self.terms(matching.x, matched, codes), matched, limits)
        if np.any(non_negative):
            # T's first point only sets the slope beyond the data. Its second is the least value.
            positive = (matched[matching.starts[:-1] + 1] >= 0) & (self.reference_means >= 0)
            is_held = positive & non_negative
            floor = np.where(
                is_held[codes] & (matching.x >= 0) & np.isinf(limits[0]),
                0.1 * np.minimum(matching.x, matched),
                -np.inf,
            )
            y = np.maximum(y, floor)
            bounds = bounds.copy()
            bounds[np.isinf(bounds[:, 0]) & self.enough & is_held, 0] = 0
        points = Curves(matching.x, y, matching.starts, bounds).padded(int(matching.counts.max()))
        return Curves.through(points[:, 0], np.fmax.accumulate(points[:, 1], axis=1), bounds)


def blend(first: Curves, second: Curves, share: float) -> Curves:
    """(1 − share) × first + share × second, within the second's bounds."""
    if share in (0, 1):
        return second if share else first
    x = np.sort(
        np.hstack([curves.padded(int(curves.counts.max()))[:, 0] for curves in (first, second)])
    )
    rows = np.arange(len(x))[:, None]
    unbounded = np.full(first.bounds.shape, np.inf) * [-1, 1]
    a = Curves(first.x, first.y, first.starts, unbounded)(x, rows)
    b = Curves(second.x, second.y, second.starts, unbounded)(x, rows)
    return Curves.through(x, np.fmax.accumulate((1 - share) * a + share * b, axis=1), second.bounds)
