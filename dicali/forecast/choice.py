"""What tuning learns from labelled pairs, and how that is weighed against the knowledge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dicali.core.curves import Curves
from dicali.core.inputs.groups import Label, look_up
from dicali.core.knowledge.bounds import OPEN, as_row, never_negative, with_exact_zeros
from dicali.core.knowledge.distribution import Knowledge, number_knowledge, stack_of
from dicali.core.map import CalibrationMap
from dicali.core.samples.moments import moments_by_group
from dicali.core.samples.pool import MIN_VALUES, Pool
from dicali.core.samples.quantiles import midpoints
from dicali.forecast.folds import OBJECTIVES, Folds, PairTable
from dicali.forecast.recipe import LARGEST, Matching, Recipe, blend
from dicali.support.arguments import number, require_known
from dicali.support.damage import finite_numbers, require
from dicali.support.warning import warn

#: A group needs this many pairs, so that three of its four folds have a distribution.
MIN_PAIRS = 11
#: Distributions are compared at these levels, to set the trust.
_LEVELS = midpoints(50)


def parse_objective(objective: str) -> str:
    require_known([objective], OBJECTIVES, "an objective")
    return objective


def parse_trust(trust: Any, has_knowledge: bool) -> float | Literal["auto"]:
    if trust == "auto":
        return "auto"
    if number("trust", trust, 0, 1, also=', or "auto"') and not has_knowledge:
        raise ValueError(f"trust is {trust}, but there is no knowledge to trust. Give one.")
    return float(trust)


@dataclass(frozen=True, eq=False)
class Choice:
    """Every array has a row for each of ``labels``."""

    labels: list[Label]
    #: From the validation predictions to their labels, and the labels' quantiles at ``_LEVELS``.
    matching: Matching
    quantiles: NDArray
    #: The recipe for that matching, and the one for matching a period to its own distribution.
    paired: Recipe
    toward_knowledge: Recipe
    non_negative: bool
    summary: str

    @classmethod
    def fit(
        cls,
        pairs: PairTable,
        labels: list[Label],
        knowledge: Sequence[Knowledge | None] | None,
        objective: str,
        of_what: str = "",
    ) -> tuple["Choice", Folds]:
        """The folds have the pairs that have some weight."""
        if pairs.weights is not None:
            pairs = pairs.take(pairs.weights > 0)
        counts = np.bincount(pairs.codes, minlength=len(labels))
        if counts.max(initial=0) < MIN_PAIRS:
            raise ValueError(
                f"Too few labelled pairs{of_what} to tune on: the largest group has "
                f"{counts.max(initial=0)}, and needs {MIN_PAIRS} in which neither preds nor target "
                "is NaN. Pass more validation data, or fewer groups."
            )
        pairs = _with_relative_weights(pairs)
        bounds, non_negative = _bounds(pairs, knowledge or [None] * len(labels))
        folds = Folds(pairs, bounds, non_negative)
        held_out, matching = folds.held_out(), folds.matching()
        paired, toward = (each.best_recipe(objective) for each in (held_out, folds.in_sample()))
        _warn_of_small_groups(matching.enough, labels, of_what)
        _warn_of_no_skill(pairs, len(labels), of_what)

        before, after = (
            held_out.objective(x, objective) for x in (held_out.preds, held_out.values(paired))
        )
        summary = _summary(paired, objective, before, after, int(counts.sum()))
        quantiles = Pool.of(pairs.target, pairs.codes, len(labels), pairs.weights).quantiles(
            _LEVELS
        )
        return cls(labels, matching, quantiles, paired, toward, non_negative, summary), folds

    @cached_property
    def curves(self) -> Curves:
        return self.matching.curves_by(self.paired, self.matching.curves.bounds, self.non_negative)

    def curves_of(self, labels: Sequence[Label]) -> Curves:
        """The fixed map of these groups. One that validation never saw is left as it is."""
        rows, curves = self._rows_of(labels), self.curves
        unseen = np.flatnonzero(rows < 0)
        if unseen.size:
            warn(
                f"{unseen.size} group(s), such as {labels[unseen[0]]!r}, had no validation data, "
                "so the fixed map leaves them as they are. If that is a misspelling, correct it."
            )
        return curves.take(rows).replaced(unseen, Curves.identity(np.tile(OPEN, (unseen.size, 1))))

    def for_period(
        self,
        pool: Pool,
        labels: Sequence[Label],
        knowledge: Sequence[Knowledge],
        trust: float | str,
    ) -> tuple[Curves, float]:
        """The maps of a whole period's groups, and the trust. All processes must call this."""
        paired = self.curves_of(labels)
        share = self._trust(pool, labels, knowledge) if isinstance(trust, str) else trust
        if not share:
            return paired, 0.0
        matching = Matching.of(pool, lambda block: stack_of(knowledge[block]))
        bounds = _with_knowledge(paired.bounds, knowledge)
        curves = blend(
            paired, matching.curves_by(self.toward_knowledge, bounds, self.non_negative), share
        )
        few = np.flatnonzero(~matching.enough)
        if few.size:
            warn(
                f"{few.size} of {len(labels)} group(s) have fewer than {MIN_VALUES} predictions, "
                "which is no whole period, so they take the fixed map alone. For a few forecasts "
                'at a time, use that map: tuned.map, or refit="validation".'
            )
        return curves.replaced(few, paired.take(few)), share * (few.size < len(labels))

    def _trust(self, pool: Pool, labels: Sequence[Label], knowledge: Sequence[Knowledge]) -> float:
        """Dv / (Dv + Dt), from the knowledge's 2-WD² to the labels and to the matched predictions.

        If the new predictions are further from the knowledge than the labels were, the knowledge
        is probably out of date. If they are nearer, the labels probably are.
        """
        rows, (distinct, which) = self._rows_of(labels), number_knowledge(knowledge)
        known = np.array([each.quantile(_LEVELS) for each in distinct])[which]
        matched = self.matching.curves(pool.quantiles(_LEVELS), rows[:, None])
        weights = pool.weight * pool.units * ((rows >= 0) & self.matching.enough[rows])
        labels_gap, own_gap = (
            np.square([self.quantiles[rows] - known, matched - known]).mean(2) @ weights
        )
        trust = float(labels_gap / (labels_gap + own_gap)) if labels_gap else 0.0
        variance = self.quantiles[rows].var(1) @ weights
        if trust > 0.1 and min(labels_gap, own_gap) > variance:
            warn(
                "The knowledge is over a standard deviation from both the validation labels and "
                f"the new predictions, as they would be mapped, yet gets a trust of {trust:.2f}. "
                "Check its units and its place. To leave it out, pass trust=0."
            )
        return trust

    def _rows_of(self, labels: Sequence[Label]) -> NDArray:
        """Each label's row, or −1. A tuning with no groups serves every label."""
        table = {label: row for row, label in enumerate(self.labels)}
        if None in table or None in labels:
            return np.array(look_up(table, labels, "tuning"))
        return np.array([table.get(label, -1) for label in labels])

    def to_dict(self) -> dict[str, Any]:
        curves, *arrays = self.matching
        return {
            "matching": CalibrationMap.of(self.labels, curves).to_dict(),
            **{
                name: each.tolist() for name, each in zip(Matching._fields[1:], arrays, strict=True)
            },
            "quantiles": self.quantiles.ravel().tolist(),
            "paired": list(self.paired),
            "toward_knowledge": list(self.toward_knowledge),
            "non_negative": self.non_negative,
            "summary": self.summary,
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Choice":
        fitted = CalibrationMap.from_dict(saved["matching"])
        columns = np.array([finite_numbers(saved[name], name) for name in Matching._fields[1:]])
        require(columns.shape[1] == len(fitted.labels), "it lacks the means of some groups")
        quantiles = finite_numbers(saved["quantiles"], "quantiles").reshape(
            columns.shape[1], _LEVELS.size
        )
        require(
            (np.diff(quantiles) >= -1e-9 * np.abs(quantiles[:, 1:])).all(), "its quantiles fall"
        )
        recipes = [Recipe(*saved[name]) for name in ("paired", "toward_knowledge")]
        for recipe in recipes:
            coefficients = finite_numbers(recipe[:3], "a recipe")
            require(
                ((coefficients >= 0) & (coefficients <= LARGEST)).all(), "a recipe is out of range"
            )
        matching = Matching(fitted.stack, columns[0], columns[1], columns[2] > 0, columns[3] > 0)
        rest = bool(saved["non_negative"]), str(saved["summary"])
        return cls(fitted.labels, matching, quantiles, recipes[0], recipes[1], *rest)


def fixed_map(pairs: PairTable, n_groups: int, bounds: NDArray | None) -> Curves:
    """``Choice.fit(...).curves`` for the balanced objective, with no warnings and no more work."""
    pairs = _with_relative_weights(pairs)
    own, non_negative = _bounds(pairs, [None] * n_groups)
    folds = Folds(pairs, own if bounds is None else np.tile(bounds, (n_groups, 1)), non_negative)
    recipe, matching = folds.held_out().best_recipe("balanced"), folds.matching()
    return matching.curves_by(recipe, matching.curves.bounds, non_negative)


def _with_relative_weights(pairs: PairTable) -> PairTable:
    """To tuning, no weight is a number of repeats."""
    weights = pairs.weights
    return pairs if weights is None else pairs._replace(weights=weights / weights.max() / np.e)


def _bounds(pairs: PairTable, knowledge: Sequence[Knowledge | None]) -> tuple[NDArray, bool]:
    """Each group's bounds, and whether this is a skewed quantity that is never negative.

    A few equal labels at the end of one group's are chance, and would cut its forecasts off. So
    the labels give only a bound that they show all together.
    """
    labels, preds = with_exact_zeros(Pool.of(pairs.target)), Pool.of(pairs.preds)
    ends, size = labels.ends, labels.sizes[0]
    at_ends = labels.weight_through(ends) - labels.weight_below(ends)
    piled = at_ends >= np.where(ends == 0, max(3, 0.02 * size), max(10, 0.02 * size))
    # If all are equal, only 0 is a bound, as it is in a dry season.
    shared = np.where(piled & (~labels.constant | ((ends == 0) & [True, False])), ends, OPEN)
    skewed = labels.moments[0] > 1.1 * labels.quantiles(np.array([0.5]))[0]
    non_negative = bool((skewed & never_negative(labels) & never_negative(preds)).all())
    return _with_knowledge(np.repeat(shared, len(knowledge), axis=0), knowledge), non_negative


def _with_knowledge(bounds: NDArray, knowledge: Sequence[Knowledge | None]) -> NDArray:
    """A knowledge's bounds come first if they were given, are exact, or are at 0."""

    def firm(known: Knowledge | None) -> NDArray:
        if known is None:
            return OPEN
        own = as_row(known.bounds)
        return np.where((own == 0) | known.bounds_given | (known.sample_size is None), own, OPEN)

    table = {known: firm(known) for known in dict.fromkeys(knowledge)}
    own = np.array([table[known] for known in knowledge])
    merged = np.where(np.isfinite(own), own, bounds)
    return np.where(merged[:, :1] < merged[:, 1:], merged, own)


def _warn_of_small_groups(enough: NDArray, labels: list[Label], of_what: str) -> None:
    if not enough.all():
        warn(
            f"{np.count_nonzero(~enough)} of {enough.size} group(s){of_what}, such as "
            f"{labels[enough.argmin()]!r}, have fewer than {MIN_VALUES} labelled pairs, so the "
            "fixed map leaves them as they are. Pass more validation data, or fewer groups."
        )


def has_skill(pairs: PairTable, n_groups: int) -> bool:
    """Whether, within groups, the predictions follow the labels better than by chance."""
    x, y = (
        each - moments_by_group(each, pairs.codes, n_groups)[pairs.codes, 0]
        for each in (pairs.preds, pairs.target)
    )
    spreads = np.linalg.norm(x) * np.linalg.norm(y)
    correlation = x @ y / spreads if spreads else 0.0
    return bool(correlation > min(3 / np.sqrt(x.size), 0.3))


def _warn_of_no_skill(pairs: PairTable, n_groups: int, of_what: str) -> None:
    if not has_skill(pairs, n_groups):
        warn(
            f"The predictions{of_what} show no skill: within groups, they follow the labels no "
            "better than chance would. Tuning can only bring them toward the labels' climate. "
            "Check the model, and that each prediction is paired with its own label."
        )


def _summary(recipe: Recipe, objective: str, before: float, after: float, count: int) -> str:
    name = "MSE" if objective == "mse" else "MSE + 2-WD²"
    dry = ", and keeps dry days dry" if recipe.keeps_dry_days else ""
    return (
        f"Tuned on {count:,} pairs, the map removes {recipe.a:.0%} of the bias, takes "
        f"{recipe.b:.2f} of the predictions' own anomalies and {recipe.c:.2f} of quantile "
        f"mapping's{dry}, which on held-out folds takes {name} from {before:.4g} to {after:.4g}."
    )
