"""A distribution for each prediction: its mean errs little, and its draws fit the knowledge."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, softmax

from dicali.core.discrepancy.scores import check_target_shape, paired
from dicali.core.inputs.alignment import aligned, broadcast
from dicali.core.inputs.arrays import chunks, like, refuse_infinite, require_values, to_numpy
from dicali.core.inputs.fill import warn_of_fill
from dicali.core.inputs.groups import Index, Label, as_label, label_array, look_up, parts, split
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import limits
from dicali.core.knowledge.sources import as_knowledge_table
from dicali.core.samples.pool import MIN_VALUES
from dicali.core.samples.quantiles import probit
from dicali.forecast.copula import Scores, fit_correlations, truth_given
from dicali.support.aliases import Array, KnowledgeSource
from dicali.support.arguments import number, whole
from dicali.support.damage import require
from dicali.support.storage import PathLike, open_document, save_document
from dicali.support.warning import warn

_FEW_PAIRS = 30
#: The trapezoid rule for an expectation over a standard normal.
_NODES = np.linspace(-6, 6, 193)
_WEIGHTS, _LEVELS = softmax(-(_NODES**2) / 2), ndtr(_NODES)


@dataclass(frozen=True)
class ErrorModel:
    """How well a model ranks, as learnt from labelled validation data. Use ``fit`` or ``load``.

    With z the normal score of a prediction's rank in its group, the truth's normal score is
    N(ρz, 1 − ρ²). The knowledge's quantile function carries that to a value, so the scale comes
    from the knowledge, and survives a shift.

    >>> rng = np.random.default_rng(0)
    >>> preds = rng.normal(size=5000)
    >>> errors = ErrorModel.fit(preds, 0.8 * preds + 0.6 * rng.normal(size=5000))
    >>> forecast = errors.predict(preds, Knowledge.normal(360, 40))
    >>> round(forecast.mean.std()), round(forecast.sample(1).std())
    (32, 40)
    """

    #: ρ by group. Without groups, the one key is None.
    correlations: Mapping[Label, float]
    #: ρ within groups, over all of them. It serves a group that has none of its own.
    pooled: float

    @classmethod
    def fit(cls, preds: Array, target: Array, *, groups: Array = None) -> "ErrorModel":
        """Fit to pairs that the model was not trained on: hold out whole years or regions.

        Pairs with a NaN are ignored, and equal values, such as dry days, count as censored. Each
        group's ρ is drawn toward that of all, the more so the fewer pairs it has.
        """
        values, truth, members = paired(preds, target, groups)
        warn_of_fill(values, "preds")
        warn_of_fill(truth, "target")
        pairs = zip(members, parts(values, members), parts(truth, members), strict=True)
        enough = [(label, x, y) for label, x, y in pairs if x.size >= MIN_VALUES]
        if not enough:
            raise ValueError(
                f"Too few labelled pairs: no group has {MIN_VALUES} in which neither preds nor "
                "target is NaN. Pass more validation data, or fewer groups."
            )
        usable = [(label, x, y) for label, x, y in enough if np.ptp(x) > 0 and np.ptp(y) > 0]
        if not usable:
            name = "target" if any(np.ptp(x) > 0 for _, x, _ in enough) else "preds"
            raise ValueError(
                f"{name} is constant within each group, so there is no correlation to measure. "
                "Check the model and the labels, or use wider groups."
            )
        labels, xs, ys = map(list, zip(*usable, strict=True))
        if (count := sum(x.size for x in xs)) < _FEW_PAIRS:
            warn(
                f"{count} labelled pairs are too few to measure the correlation well, so intervals "
                f"may be far off. Pass at least {_FEW_PAIRS}."
            )
        each, pooled = fit_correlations(xs, ys)
        found = dict.fromkeys(members, pooled) | dict(zip(labels, each.tolist(), strict=True))
        if negative := [rho for rho in found.values() if rho < 0]:
            warn(
                f"preds and target have a negative correlation, down to {min(negative):.2f}, in "
                f"{len(negative)} of {len(found)} group(s). It is taken as 0, so the forecast "
                "there is the knowledge alone. Check their pairing and their signs."
            )
        return cls({label: max(rho, 0.0) for label, rho in found.items()}, max(pooled, 0.0))

    def predict(
        self, preds: Array, knowledge: KnowledgeSource, *, groups: Array = None
    ) -> "Forecast":
        """A distribution for each of ``preds``, with the arguments of ``calibrate``.

        Only ranks within each group are used, so pass all the cases that the knowledge describes.
        """
        values = to_numpy(preds, "preds")
        warn_of_fill(values, "preds")
        members = split(values, label_array(groups, preds))
        require_values(len(members), "preds")
        known, own = (
            look_up(as_knowledge_table(knowledge), members, "knowledge"),
            parts(values, members),
        )
        if unranked := sum(x.size < MIN_VALUES or np.ptp(x) == 0 for x in own):
            warn(
                f"{unranked} of {len(own)} group(s) are constant or have fewer than {MIN_VALUES} "
                "values. Their ranks say little, so their forecast is close to the knowledge "
                "alone. Pass more predictions at once."
            )
        found = []
        for index, x, rho, each in zip(
            members.values(), own, self._of_groups(list(members)), known, strict=True
        ):
            scores = Scores.of(x)
            found.append(
                GroupForecast(index, each, *truth_given(scores.mean, scores.variance, rho))
            )
        return Forecast(preds, values.shape, values.dtype, found)

    def save(self, path: PathLike) -> None:
        """Write versioned JSON."""
        body = {"correlations": list(self.correlations.items()), "pooled": self.pooled}
        save_document(path, "error-model", body)

    @classmethod
    def load(cls, path: PathLike) -> "ErrorModel":
        """Read a file that ``save`` wrote."""
        with open_document(path, "error-model") as saved:
            correlations = {
                None if label is None else as_label(label): number("ρ", rho, 0, 1)
                for label, rho in saved["correlations"]
            }
            require(correlations, "it has no groups")
            return cls(correlations, number("ρ", saved["pooled"], 0, 1))

    def _of_groups(self, labels: list[Label]) -> list[float]:
        if None in labels:
            return look_up(self.correlations, labels, "error model")
        if None in self.correlations:
            warn(
                "The error model was fitted without groups, so its correlation includes the "
                "differences between them, and intervals may be too narrow. Fit it with groups."
            )
        elif unseen := [label for label in labels if label not in self.correlations]:
            warn(
                f"{len(unseen)} group(s), such as {unseen[0]!r}, had no validation data, and take "
                "the correlation of all the others. If that is a misspelling, correct it."
            )
        return [self.correlations.get(label, self.pooled) for label in labels]


@dataclass(frozen=True)
class GroupForecast:
    """Where a group's values are, and the distribution of the truth's normal score at each."""

    index: Index
    knowledge: Knowledge
    centre: NDArray
    spread: NDArray

    def at(self, deviates: Any) -> NDArray:
        return self.knowledge.at_probits(self.centre + self.spread * deviates)

    def at_nodes(self) -> Iterator[tuple[slice, NDArray]]:
        """A few values at a time, and their quantiles at the nodes: (values, nodes)."""
        for part in chunks(self.centre.size, 1024):
            scores = self.centre[part, None] + self.spread[part, None] * _NODES
            yield part, self.knowledge.at_probits(scores)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The result of ``ErrorModel.predict``. All that it gives has the shape and kind of ``preds``.

    Nothing is computed until it is asked for. NaN stays NaN, and bounds hold.
    """

    _preds: Any
    _shape: tuple[int, ...]
    _dtype: np.dtype
    _groups: list[GroupForecast]

    @cached_property
    def mean(self) -> Any:
        """The value of least squared error. It varies less than the truth does."""
        return self._values(lambda g: np.concatenate([at @ _WEIGHTS for _, at in g.at_nodes()]))

    def quantile(self, q: Array) -> Any:
        """The value below which the truth lies with chance ``q``. Several add a first axis."""
        levels = to_numpy(q, "q").astype(np.float64)
        if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q is {q}. Give one level from 0 to 1, or a list of them.")
        return self._values(lambda group: group.at(probit(levels)[..., None]), levels.shape)

    def sample(self, n: int, seed: int = 0) -> Any:
        """``n`` draws, along a new first axis. Each draw has the knowledge's distribution.

        Draws are independent between values. So a drawn field is rougher than a true one, and
        a sum over cells or days varies too little.
        """
        n = whole("n", n, 1)
        # A stream of its own, since simulated data is often drawn from the very same seed.
        (rng,) = np.random.default_rng(whole("seed", seed, 0)).spawn(1)
        return self._values(lambda group: group.at(rng.normal(size=(n, group.centre.size))), (n,))

    def exceedance(self, threshold: Array) -> Any:
        """The chance that the truth is above ``threshold``, which broadcasts against ``preds``."""
        given = to_numpy(aligned(threshold, self._preds, "threshold"), "threshold")
        flat = broadcast(given, self._shape, "threshold").reshape(-1)
        return self._each(
            lambda g: ndtr((g.centre - g.knowledge.probits_through(flat[g.index])) / g.spread)
        )

    def crps(self, target: Array) -> Any:
        """Each value's continuous ranked probability score, in its units. Lower is better.

        It is twice the pinball loss of the quantiles, averaged over their levels.
        """
        truth = to_numpy(aligned(target, self._preds, "target"), "target")
        check_target_shape(truth.shape, self._shape)
        refuse_infinite(truth, "target")

        def of_group(group: GroupForecast) -> NDArray:
            seen, scores = truth.reshape(-1)[group.index], np.empty(group.centre.size)
            for part, quantiles in group.at_nodes():
                excess = quantiles - seen[part, None]
                scores[part] = 2 * (((excess > 0) - _LEVELS) * excess) @ _WEIGHTS
            return scores

        return self._each(of_group)

    def _values(
        self, function: Callable[[GroupForecast], NDArray], first: tuple[int, ...] = ()
    ) -> Any:
        """``_each`` for values of the variable, which must not round across a bound."""
        return self._each(
            lambda g: function(g).clip(*limits(g.knowledge.bounds, self._dtype)), first
        )

    def _each(
        self, function: Callable[[GroupForecast], NDArray], first: tuple[int, ...] = ()
    ) -> Any:
        result = np.full((*first, int(np.prod(self._shape))), np.nan, self._dtype)
        for group in self._groups:
            result[..., group.index] = function(group)
        return like(result.reshape(first + self._shape), self._preds)
