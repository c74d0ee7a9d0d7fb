"""Choose a recipe's coefficients on labelled pairs, by cross-validation in contiguous folds.

Neighbouring forecasts share their weather. So each group's pairs are cut, in their order, into
four stretches, and each is predicted from the others.
"""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge.fitting import from_samples
from dicali.core.knowledge.stack import KnowledgeStack
from dicali.core.samples.pool import Pool
from dicali.tuning.recipe import IDENTITY, Matching, Recipe
from dicali.tuning.sorted_column import SortedColumn

FOLDS = 4
_ALL_FOLDS = frozenset(range(FOLDS))
OBJECTIVES = ("balanced", "mse")
#: Dry days are kept dry unless that makes the objective worse by more than this share.
_PRICE_OF_DRY_DAYS = {"balanced": 0.01, "mse": 0.0}


class PairTable(NamedTuple):
    """Complete pairs with some weight, flat and in their order."""

    preds: NDArray
    target: NDArray
    codes: NDArray
    weights: NDArray | None

    def take(self, index: NDArray) -> "PairTable":
        weights = None if self.weights is None else self.weights[index]
        return PairTable(self.preds[index], self.target[index], self.codes[index], weights)

    def rows(self, n_groups: int) -> NDArray:
        """The codes, in a form that broadcasts. One group then needs no look-up for each pair."""
        return np.zeros(1, int) if n_groups == 1 else self.codes


class MatchedPairs(NamedTuple):
    """Some pairs, with what a recipe needs to predict them, and to be scored."""

    preds: NDArray
    terms: NDArray
    matched: NDArray
    #: (2, pair), or (2, 1) if there is one group.
    bounds: NDArray
    target: NDArray
    target_of_same_rank: NDArray
    #: They are 0 in a group that had too few values to be matched.
    weights: NDArray
    codes: NDArray

    @classmethod
    def joined(cls, parts: Sequence["MatchedPairs"]) -> "MatchedPairs":
        pairs = cls(*(np.concatenate(columns, axis=-1) for columns in zip(*parts, strict=True)))
        has_one_group = pairs.bounds.shape[1] < pairs.preds.size
        return pairs._replace(bounds=parts[0].bounds) if has_one_group else pairs

    def values(self, recipe: Recipe) -> NDArray:
        return recipe(self.preds, self.terms, self.matched, self.bounds).clip(*self.bounds)

    def objective(self, values: NDArray, objective: str) -> float:
        """Of values that are in the predictions' order, and so need no sorting."""
        return float(
            dot(self._squared_errors(values, objective), self.weights) / self.weights.sum()
        )

    def best_recipe(self, objective: str, prior: NDArray = IDENTITY) -> Recipe:
        """The one that all groups share."""
        recipes = self.best_recipes(objective, n_groups=0, n_cells=1, prior=prior)
        return Recipe(*(np.asarray(field).item() for field in recipes))

    def best_recipes(
        self, objective: str, n_groups: int, n_cells: int, prior: NDArray = IDENTITY
    ) -> Recipe:
        """One for each cell, which has ``n_groups`` groups in a row."""
        cells = np.zeros(1, int) if n_cells == 1 else self.codes // n_groups

        def sums(first: NDArray, second: NDArray) -> NDArray:
            if n_cells == 1:
                return np.atleast_1d(dot(first, second))
            return np.bincount(cells, first * second, minlength=n_cells)

        # MSE + 2-WD² is least at the mean of the target and of the target of the same rank.
        wanted = self.target if objective == "mse" else (self.target + self.target_of_same_rank) / 2
        errors = wanted - self.preds
        weighted = self.terms if (self.weights == 1).all() else self.terms * self.weights
        plain = Recipe.fit(
            gram=np.transpose([[sums(row, term) for term in self.terms] for row in weighted]),
            products=np.transpose([sums(row, errors) for row in weighted]),
            squares=sums(errors * self.weights, errors),
            prior=prior,
        )
        at_bound = self.matched == self.bounds
        if not at_bound.any():
            return plain
        has_dry_days = sums(at_bound.any(0), self.weights) > 0
        with_dry, without = (
            sums(self._squared_errors(self.values(recipe.take(cells)), objective), self.weights)
            for recipe in (plain._replace(keeps_dry_days=has_dry_days), plain)
        )
        is_cheap = with_dry <= without * (1 + _PRICE_OF_DRY_DAYS[objective])
        return plain._replace(keeps_dry_days=has_dry_days & is_cheap)

    def _squared_errors(self, values: NDArray, objective: str) -> NDArray:
        """Each value's part in the MSE, and for the balanced objective in the 2-WD² too."""
        squares = np.square(values - self.target)
        if objective != "mse":
            squares += np.square(values - self.target_of_same_rank)
        return squares


class Folds:
    """Labelled pairs, and the matchings that some of their folds give."""

    def __init__(self, pairs: PairTable, bounds: NDArray, non_negative: bool | NDArray) -> None:
        """``bounds`` has a row for each group, and ``non_negative`` may have."""
        self.pairs = pairs
        self.bounds = bounds
        self._non_negative = np.broadcast_to(non_negative, len(bounds))
        sizes = _fold_sizes(pairs.codes, len(bounds))
        self._fold = _folds_of(pairs.codes, sizes)
        self._preds = SortedColumn.of(pairs.preds, pairs.codes, pairs.weights, self._fold, sizes)
        self._target = SortedColumn.of(pairs.target, pairs.codes, pairs.weights, self._fold, sizes)
        low, high = bounds.T if len(bounds) == 1 else bounds.repeat(sizes.sum(axis=1), axis=0).T
        self._bounded_target = self._target._replace(values=self._target.values.clip(low, high))
        self._matchings: dict[frozenset[int], Matching] = {}

    def labels(self) -> Pool:
        """All labels, as they were given."""
        return self._target.pool(_ALL_FOLDS)

    def matching(self, without: Collection[int] = ()) -> Matching:
        """From the predictions to the labels, in all folds but some."""
        folds = _ALL_FOLDS.difference(without)
        if folds not in self._matchings:
            labels = self._bounded_target.pool(folds)

            def knowledge_of(block: slice) -> KnowledgeStack:
                # T needs the quantiles alone, so the mixture may as well have one component.
                return from_samples(
                    labels.take(block),
                    self.bounds[block],
                    given=~self._non_negative[block],
                    n_components=1,
                    seed=0,
                )

            self._matchings[folds] = Matching.of(self._preds.pool(folds), knowledge_of)
        return self._matchings[folds]

    def in_sample(self) -> MatchedPairs:
        """All pairs, as the matching of all pairs sees them."""
        same_rank = self._target_of_same_rank([_ALL_FOLDS])
        return self._matched_pairs(self.pairs, same_rank, self.matching())

    def held_out(self, without: Collection[int] = ()) -> MatchedPairs:
        """Each fold as the other folds see it. Those ``without`` play no part at all."""
        matched = []
        for fold in sorted(_ALL_FOLDS.difference(without)):
            pairs, same_rank = self._by_fold[fold]
            matched.append(self._matched_pairs(pairs, same_rank, self.matching([fold, *without])))
        return MatchedPairs.joined(matched)

    def cross_validated(self, objective: str) -> NDArray:
        """Each prediction as a whole tuning on the other folds maps it, coefficients included."""
        values = np.empty(self._fold.size)
        for fold, (pairs, _) in enumerate(self._by_fold):
            recipe = self.held_out([fold]).best_recipe(objective)
            curves = self.matching([fold]).curves_by(recipe, self.bounds, self._non_negative)
            values[self._fold == fold] = curves(pairs.preds, pairs.codes)
        return values

    @cached_property
    def _by_fold(self) -> list[tuple[PairTable, NDArray]]:
        """Each fold's pairs, and the targets that have their predictions' ranks in that fold."""
        same_rank = self._target_of_same_rank([[fold] for fold in range(FOLDS)])
        masks = [self._fold == fold for fold in range(FOLDS)]
        return [(self.pairs.take(in_fold), same_rank[in_fold]) for in_fold in masks]

    def _target_of_same_rank(self, fold_sets: Iterable[Collection[int]]) -> NDArray:
        """For each prediction, the target that has its rank in its group and its set of folds."""
        same_rank = np.empty(self._fold.size)
        for folds in fold_sets:
            indices = self._preds.indices[self._preds.places(folds)]
            same_rank[indices] = self._target.at_ranks_of(self._preds, folds)
        return same_rank

    def _matched_pairs(
        self, pairs: PairTable, same_rank: NDArray, matching: Matching
    ) -> MatchedPairs:
        """Some pairs, as a matching sees them."""
        rows = pairs.rows(len(self.bounds))
        matched = matching.curves(pairs.preds, rows)
        weights = np.ones(matched.size) if pairs.weights is None else pairs.weights
        return MatchedPairs(
            preds=pairs.preds,
            terms=matching.terms(pairs.preds, matched, rows),
            matched=matched,
            bounds=self.bounds.T[:, rows],
            target=pairs.target,
            target_of_same_rank=same_rank,
            weights=weights if matching.enough.all() else weights * matching.enough[rows],
            codes=pairs.codes,
        )


def dot(first: NDArray, second: NDArray) -> float:
    """``first @ second``, but without BLAS, whose rounding depends on its number of threads."""
    return np.einsum("i,i", first, second)


def _fold_sizes(codes: NDArray, n_groups: int) -> NDArray:
    """(group, fold): how many pairs each stretch has."""
    counts = np.bincount(codes, minlength=n_groups)
    edges = -(-counts[:, None] * np.arange(FOLDS + 1) // FOLDS)  # rounded up
    return np.diff(edges)


def _folds_of(codes: NDArray, sizes: NDArray) -> NDArray:
    """Which of its group's stretches each pair lies in."""
    n_groups = len(sizes)
    by_group = np.tile(np.arange(FOLDS, dtype=np.int8), n_groups).repeat(sizes.ravel())
    if n_groups == 1:
        return by_group
    folds = np.empty_like(by_group)
    folds[np.argsort(codes, kind="stable")] = by_group
    return folds
