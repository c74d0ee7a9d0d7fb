"""Choose a recipe's coefficients on labelled pairs, by cross-validation in contiguous folds.

Neighbouring forecasts share their weather. So each group's pairs are cut, in their order, into
four stretches, and each is predicted from the others.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge.fitting import from_samples
from dicali.core.samples.grouped import Columns, Grouped, ranges
from dicali.core.samples.pool import Pool
from dicali.forecast.recipe import Matching, Recipe

FOLDS = 4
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
        return PairTable(*(None if column is None else column[index] for column in self))  # type: ignore[arg-type]

    def target_of_same_rank(self, n_groups: int) -> NDArray:
        """For each prediction, the target that has its rank in its group."""
        own, other = (_order(each, self.codes, n_groups) for each in (self.preds, self.target))
        if self.weights is not None:
            middles = self.weights[own].cumsum() - self.weights[own] / 2
            other = other[self.weights[other].cumsum()[:-1].searchsorted(middles)]
        found = np.empty(own.size)
        found[own] = self.target[other]
        return found


class Trial(NamedTuple):
    """Some pairs, with what a recipe needs to predict them, and to be scored."""

    preds: NDArray
    terms: NDArray
    matched: NDArray
    bounds: NDArray
    target: NDArray
    target_of_same_rank: NDArray
    #: They are 0 in a group that had too few values to be matched.
    weights: NDArray

    def values(self, recipe: Recipe) -> NDArray:
        return recipe(self.preds, self.terms, self.matched, self.bounds).clip(*self.bounds)

    def errors(self, values: NDArray) -> NDArray:
        """MSE and 2-WD² of values that are in the predictions' order."""
        gaps = np.square([values - self.target, values - self.target_of_same_rank])
        return gaps @ self.weights / self.weights.sum()

    def objective(self, values: NDArray, objective: str) -> float:
        return float(self.errors(values)[: 1 if objective == "mse" else 2].sum())

    def best_recipe(self, objective: str) -> Recipe:
        """MSE + 2-WD² is least at the mean of the target and of the target of the same rank."""
        wanted = self.target if objective == "mse" else (self.target + self.target_of_same_rank) / 2
        plain = Recipe.fit(self.terms, wanted, self.preds, self.weights)
        if not (self.weights.any() and (self.matched == self.bounds).any()):
            return plain
        dry = plain._replace(keeps_dry_days=True)
        with_dry, without = (self.objective(self.values(each), objective) for each in (dry, plain))
        return dry if with_dry <= without * (1 + _PRICE_OF_DRY_DAYS[objective]) else plain


class Folds:
    """Labelled pairs, and the matchings that some of their folds give."""

    def __init__(self, pairs: PairTable, bounds: NDArray, non_negative: bool) -> None:
        """``bounds`` has a row for each group."""
        self.pairs, self.bounds, self._non_negative = pairs, bounds, non_negative
        counts, places = np.bincount(pairs.codes, minlength=len(bounds)), np.empty_like(pairs.codes)
        in_order = (
            np.arange(places.size) if len(bounds) == 1 else np.argsort(pairs.codes, kind="stable")
        )
        places[in_order] = ranges(0 * counts, counts)[0]
        self._fold = FOLDS * places.astype(np.int64) // counts[pairs.codes]
        self._matchings: dict[frozenset[int], Matching] = {}
        self._ranked: dict[int | None, NDArray] = {}

    def matching(self, without: Collection[int] = ()) -> Matching:
        """From the predictions to the labels, in all folds but some."""
        key = frozenset(without)
        if key not in self._matchings:
            own = self.pairs.take(~np.isin(self._fold, list(key))) if key else self.pairs
            target = own.target.clip(*self.bounds[own.codes].T)
            preds, labels = (
                Pool.of(x, own.codes, len(self.bounds), own.weights) for x in (own.preds, target)
            )
            how = not self._non_negative, 1, 0  # T needs the quantiles alone, and no mixture
            self._matchings[key] = Matching.of(
                preds, lambda block: from_samples(labels.take(block), self.bounds[block], *how)
            )
        return self._matchings[key]

    def in_sample(self) -> Trial:
        """All pairs, as the matching of all pairs sees them."""
        return self._trial(None, self.matching())

    def held_out(self, without: Collection[int] = ()) -> Trial:
        """Each fold as the other folds see it. Those ``without`` play no part at all."""
        folds = [fold for fold in range(FOLDS) if fold not in without]
        trials = [self._trial(fold, self.matching([fold, *without])) for fold in folds]
        return Trial(*(np.concatenate(parts, axis=-1) for parts in zip(*trials, strict=True)))

    def cross_validated(self, objective: str) -> NDArray:
        """Each prediction as a whole tuning on the other folds maps it, coefficients included."""
        values = np.empty(self._fold.size)
        for fold in range(FOLDS):
            recipe = self.held_out([fold]).best_recipe(objective)
            curves = self.matching([fold]).curves_by(recipe, self.bounds, self._non_negative)
            own = self._fold == fold
            values[own] = curves(self.pairs.preds[own], self.pairs.codes[own])
        return values

    def _trial(self, fold: int | None, matching: Matching) -> Trial:
        own = self.pairs if fold is None else self.pairs.take(self._fold == fold)
        if fold not in self._ranked:
            self._ranked[fold] = own.target_of_same_rank(len(self.bounds))
        matched = matching.curves(own.preds, own.codes)
        terms, bounds = matching.terms(own.preds, matched, own.codes), self.bounds.T[:, own.codes]
        weights = matching.enough[own.codes] * (1.0 if own.weights is None else own.weights)
        return Trial(own.preds, terms, matched, bounds, own.target, self._ranked[fold], weights)


def _order(values: NDArray, codes: NDArray, n_groups: int) -> NDArray:
    """The indices that sort by group, and then by value."""
    if n_groups == 1:
        return np.argsort(values)
    columns = Columns(values, codes, companions=np.arange(values.size, dtype=np.float64))
    groups = Grouped.gather([columns], n_groups).sort()
    assert groups.companions is not None
    return groups.companions[ranges(groups.starts, groups.stops)[0]].astype(np.int64)
