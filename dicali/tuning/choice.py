"""What tuning learns from labelled pairs, and how that is weighed against the knowledge."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from dicali.core.curves import Curves
from dicali.core.inputs.groups import Label, look_up
from dicali.core.knowledge.bounds import OPEN, as_row, never_negative, with_exact_zeros
from dicali.core.knowledge.distribution import Knowledge, number_knowledge, stack_of
from dicali.core.map import CalibrationMap
from dicali.core.samples.moments import moments_by_group
from dicali.core.samples.pool import MIN_VALUES, Pool
from dicali.core.samples.quantiles import midpoints
from dicali.support.arguments import number, require_known
from dicali.support.damage import finite_numbers, require
from dicali.support.warning import warn
from dicali.tuning.doubt import question_of_trust
from dicali.tuning.folds import OBJECTIVES, Folds, PairTable, dot
from dicali.tuning.means import with_clipping_undone
from dicali.tuning.recipe import LARGEST, MATCHED, Matching, Recipe, blend

#: A group needs this many pairs, so that three of its four folds have a distribution.
MIN_PAIRS = 11
#: Distributions are compared at these levels, to set the trust.
_LEVELS = midpoints(50)
#: Weights are scaled to at most this. None is then a whole number, which would count as repeats.
_LARGEST_WEIGHT = 1 / math.e
#: Labels stop at 0 if they come within so many standard deviations, and so many should lie beyond.
_NEAR_ZERO = 0.25
_FEWEST_MISSING = 5


def parse_objective(objective: str) -> str:
    require_known([objective], OBJECTIVES, "an objective")
    return objective


def parse_trust(trust: Any, has_knowledge: bool) -> float | Literal["auto"]:
    if trust == "auto":
        return "auto"
    if number("trust", trust, 0, 1, also=', or "auto"') and not has_knowledge:
        raise ValueError(f"trust is {trust}, but there is no knowledge to trust. Give one.")
    return float(trust)


class Period(NamedTuple):
    """The maps of a whole period, and the knowledge's share in them."""

    curves: Curves
    trust: float
    #: What to ask the user, if the result hangs on whether the knowledge describes the period.
    doubt: str | None = None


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
    #: The fixed map's objective in cross-validation.
    held_out_score: float
    #: Whether a period's mean is mended after clipping. No tuning of release 0.3.0 does that.
    keeps_means: bool = True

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
        pairs = with_relative_weights(pairs)
        shown, (non_negative,) = bounds_of_labels(pairs)
        bounds = _with_knowledge(shown.repeat(len(labels), 0), knowledge or [None] * len(labels))
        folds = Folds(pairs, bounds, non_negative)
        held_out = folds.held_out()
        matching = folds.matching()
        paired = held_out.best_recipe(objective)
        # A period's bias is not the validation set's, so all of it goes, whatever the pairs show.
        toward = folds.in_sample().best_recipe(objective, prior=MATCHED)._replace(a=1.0)
        _warn_of_small_groups(matching.enough, labels, of_what)

        before = held_out.objective(held_out.preds, objective)
        after = held_out.objective(held_out.values(paired), objective)
        summary = _summary(paired, objective, before, after, int(counts.sum()))
        choice = cls(
            labels=labels,
            matching=matching,
            quantiles=folds.labels().quantiles(_LEVELS),
            paired=paired,
            toward_knowledge=toward,
            non_negative=bool(non_negative),
            summary=summary,
            held_out_score=after,
        )
        return choice, folds

    @cached_property
    def curves(self) -> Curves:
        return self.matching.curves_by(self.paired, self.matching.curves.bounds, self.non_negative)

    def curves_of(self, labels: Sequence[Label]) -> Curves:
        """The fixed map of these groups. One that validation never saw is left as it is."""
        rows = self._rows_of(labels)
        curves = self.curves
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
    ) -> Period:
        """The maps of a whole period's groups. All processes must call this."""
        paired = self.curves_of(labels)
        if trust == 0:
            return Period(paired, trust=0.0)
        rows = self._rows_of(labels)
        label_bounds = np.where(rows[:, None] < 0, OPEN, self.matching.curves.bounds[rows])
        matching = Matching.of(pool, lambda block: stack_of(knowledge[block]))
        toward = matching.curves_by(
            self.toward_knowledge, _with_knowledge(label_bounds, knowledge), self.non_negative
        )
        if self.keeps_means:
            toward = with_clipping_undone(toward, pool, matching.reference_means)
        doubt = None
        if isinstance(trust, str):
            trust = self._trust(pool, rows, knowledge)
            doubt = self._doubt(pool, paired, toward, matching.enough, trust)
        if not trust:
            return Period(paired, trust=0.0, doubt=doubt)

        few = np.flatnonzero(~matching.enough)
        if few.size:
            warn(
                f"{few.size} of {len(labels)} group(s) have fewer than {MIN_VALUES} predictions, "
                "which is no whole period, so they take the fixed map alone. For a few forecasts "
                'at a time, use that map: tuned.map, or refit="validation".'
            )
        curves = blend(paired, toward, trust).replaced(few, paired.take(few))
        return Period(curves, trust=trust if few.size < len(labels) else 0.0, doubt=doubt)

    def _trust(self, pool: Pool, rows: NDArray, knowledge: Sequence[Knowledge]) -> float:
        """Dv / (Dv + Dt), from the knowledge's 2-WD² to the labels and to the matched predictions.

        If the new predictions are further from the knowledge than the labels were, the knowledge
        is probably out of date. If they are nearer, the labels probably are.
        """
        distinct, which = number_knowledge(knowledge)
        known = np.array([group_knowledge.quantile(_LEVELS) for group_knowledge in distinct])[which]
        matched = self.matching.curves(pool.quantiles(_LEVELS), rows[:, None])
        weights = pool.weight * pool.units * ((rows >= 0) & self.matching.enough[rows])
        labels_gap, own_gap = (
            np.square([self.quantiles[rows] - known, matched - known]).mean(2) @ weights
        )
        return float(labels_gap / (labels_gap + own_gap)) if labels_gap else 0.0

    def _doubt(
        self, pool: Pool, paired: Curves, toward: Curves, moved: NDArray, trust: float
    ) -> str | None:
        """The question for the user, if the maps differ much in the groups that are ``moved``."""
        rows = np.flatnonzero(moved)
        preds = pool.quantiles(_LEVELS)[rows]
        return question_of_trust(
            by_labels=paired(preds, rows[:, None]),
            by_knowledge=toward(preds, rows[:, None]),
            weights=(pool.weight * pool.units)[rows],
            score=self.held_out_score,
            trust=trust,
        )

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
                name: column.tolist()
                for name, column in zip(Matching._fields[1:], arrays, strict=True)
            },
            "quantiles": self.quantiles.ravel().tolist(),
            "paired": list(self.paired),
            "toward_knowledge": list(self.toward_knowledge),
            "non_negative": self.non_negative,
            "summary": self.summary,
            "held_out_score": self.held_out_score,
            "keeps_means": self.keeps_means,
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
            coefficients = finite_numbers(np.array([recipe.a, recipe.b, recipe.c]), "a recipe")
            require(
                ((coefficients >= 0) & (coefficients <= LARGEST)).all(), "a recipe is out of range"
            )
        means, reference_means, enough, varies = columns
        paired, toward_knowledge = recipes
        summary = str(saved["summary"])
        # Up to release 0.3.0, the score was kept only as the summary's last word.
        score = saved.get("held_out_score", summary.rpartition(" ")[2].rstrip("."))
        return cls(
            labels=fitted.labels,
            matching=Matching(fitted.stack, means, reference_means, enough > 0, varies > 0),
            quantiles=quantiles,
            paired=paired,
            toward_knowledge=toward_knowledge,
            non_negative=bool(saved["non_negative"]),
            summary=summary,
            held_out_score=float(score),
            keeps_means=bool(saved.get("keeps_means", False)),
        )


def with_relative_weights(pairs: PairTable) -> PairTable:
    """To tuning, no weight is a number of repeats."""
    if pairs.weights is None:
        return pairs
    return pairs._replace(weights=pairs.weights / pairs.weights.max() * _LARGEST_WEIGHT)


def bounds_of_labels(
    pairs: PairTable, cells: NDArray | None = None, n_cells: int = 1
) -> tuple[NDArray, NDArray]:
    """Each cell's bounds, and whether it holds a quantity that cannot be negative.

    A few equal labels at the end of one group's are chance, and would cut its forecasts off. So
    the labels give only a bound that all of a cell's groups show together.
    """
    labels = with_exact_zeros(Pool.of(pairs.target, cells, n_cells))
    ends = labels.ends
    at_ends = labels.weight_through(ends) - labels.weight_below(ends)
    piled = at_ends >= np.maximum(np.where(ends == 0, 3, 10), 0.02 * labels.sizes[:, None])
    # If all are equal, only 0 is a bound, as it is in a dry season.
    is_bound = piled & (~labels.constant[:, None] | ((ends == 0) & [True, False]))
    mean, std = labels.moments
    median = labels.quantiles(np.array([0.5]))[:, 0]
    skewed = mean > 1.1 * median
    # Wind speeds are hardly skewed, but come close to 0, and stop where a normal tail would go on.
    expected_below = labels.sizes * ndtr(-mean / np.where(std > 0, std, np.inf))
    stops_at_zero = (ends[:, 0] < _NEAR_ZERO * std) & (expected_below > _FEWEST_MISSING)
    non_negative = (skewed | stops_at_zero) & never_negative(labels)
    if non_negative.any():
        non_negative &= never_negative(Pool.of(pairs.preds, cells, n_cells))
    return np.where(is_bound, ends, OPEN), non_negative


def _with_knowledge(bounds: NDArray, knowledge: Sequence[Knowledge | None]) -> NDArray:
    """A knowledge's bounds come first if they were given, are exact, or are at 0."""

    def firm(known: Knowledge | None) -> NDArray:
        if known is None:
            return OPEN
        row = as_row(known.bounds)
        return np.where((row == 0) | known.bounds_given | (known.sample_size is None), row, OPEN)

    table = {known: firm(known) for known in dict.fromkeys(knowledge)}
    firm_bounds = np.array([table[known] for known in knowledge])
    merged = np.where(np.isfinite(firm_bounds), firm_bounds, bounds)
    return np.where(merged[:, :1] < merged[:, 1:], merged, firm_bounds)


def _warn_of_small_groups(enough: NDArray, labels: list[Label], of_what: str) -> None:
    if not enough.all():
        warn(
            f"{np.count_nonzero(~enough)} of {enough.size} group(s){of_what}, such as "
            f"{labels[enough.argmin()]!r}, have fewer than {MIN_VALUES} labelled pairs, so the "
            "fixed map leaves them as they are. Pass more validation data, or fewer groups."
        )


def has_skill(pairs: PairTable, n_groups: int, n_cells: int = 1) -> NDArray:
    """For each cell: whether, within groups, predictions follow labels better than by chance."""
    x = _anomalies(pairs.preds, pairs.codes, n_cells * n_groups)
    y = _anomalies(pairs.target, pairs.codes, n_cells * n_groups)
    if n_cells == 1:
        sums = np.array([[dot(x, y)], [dot(x, x)], [dot(y, y)], [x.size]])
    else:
        cells = pairs.codes // n_groups
        sums = np.array([np.bincount(cells, w, n_cells) for w in (x * y, x * x, y * y, None)])
    covariance, x_squares, y_squares, counts = sums
    by_chance = np.minimum(3 / np.sqrt(counts.clip(1)), 0.3)
    return covariance > by_chance * np.sqrt(x_squares) * np.sqrt(y_squares)


def _anomalies(values: NDArray, codes: NDArray, n_groups: int) -> NDArray:
    if n_groups == 1:
        return values - values.mean(dtype=np.float64)
    return values - moments_by_group(values, codes, n_groups)[codes, 0]


def lack_of_skill(pairs: PairTable, n_groups: int, of_what: str = "") -> str | None:
    """The warning, if one is due."""
    if has_skill(pairs, n_groups).all():
        return None
    return (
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
