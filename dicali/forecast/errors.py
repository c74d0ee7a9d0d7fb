"""A distribution for each prediction: its mean errs little, and its draws fit the knowledge."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy.scores import paired
from dicali.core.inputs.arrays import require_values, to_numpy
from dicali.core.inputs.fill import warn_of_fill
from dicali.core.inputs.groups import Label, as_label, label_array, look_up, parts, split
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.sources import as_knowledge_table
from dicali.core.samples.pool import MIN_VALUES
from dicali.forecast.agreement import ForecastGroup, question_of_trust
from dicali.forecast.copula import Scores, fit_correlations
from dicali.forecast.distributions import Forecast, GroupForecast
from dicali.forecast.ranks import Ranks
from dicali.support.aliases import Array, KnowledgeSource
from dicali.support.arguments import number, require_known
from dicali.support.damage import require
from dicali.support.pickles import Document
from dicali.support.warning import warn
from dicali.tuning.choice import parse_trust

_FEW_PAIRS = 30


class _GroupPairs(NamedTuple):
    label: Label
    preds: NDArray
    target: NDArray


@dataclass(frozen=True)
class ErrorModel(Document):
    """How well a model ranks, as learnt from labelled validation data. Use ``fit`` or ``load``.

    With z the normal score of a prediction's rank in its group, the truth's normal score is
    N(ρz, 1 − ρ²). The knowledge's quantile function carries that to a value, so the scale comes
    from the knowledge, and survives a shift.

    >>> rng = np.random.default_rng(0)
    >>> preds = rng.normal(size=5000)
    >>> errors = ErrorModel.fit(preds, 0.8 * preds + 0.6 * rng.normal(size=5000))
    >>> forecast = errors.predict(preds, Knowledge.normal(360, 40), trust=1)
    >>> round(forecast.mean.std()), round(forecast.sample(1).std())
    (32, 40)
    """

    _kind = "error-model"

    #: ρ by group. Without groups, the one key is None.
    correlations: Mapping[Label, float]
    #: ρ within groups, over all of them. It serves a group that has none of its own.
    pooled: float
    #: The validation predictions and labels, by group, and under None those of all groups.
    samples: Mapping[Label, tuple[Ranks, Ranks]] | None = field(
        default=None, repr=False, compare=False
    )

    @classmethod
    def fit(cls, preds: Array, target: Array, *, groups: Array = None) -> "ErrorModel":
        """Fit to pairs that the model was not trained on: hold out whole years or regions.

        Pairs with a NaN are ignored, and equal values, such as dry days, count as censored. Each
        group's ρ is drawn toward that of all, the more so the fewer pairs it has.
        """
        values, truth, members = paired(preds, target, groups)
        warn_of_fill(values, "preds")
        warn_of_fill(truth, "target")
        by_group = map(_GroupPairs, members, parts(values, members), parts(truth, members))
        enough = [group for group in by_group if group.preds.size >= MIN_VALUES]
        usable = _that_vary(enough)
        if (count := sum(group.preds.size for group in usable)) < _FEW_PAIRS:
            warn(
                f"{count} labelled pairs are too few to measure the correlation well, so intervals "
                f"may be far off. Pass at least {_FEW_PAIRS}."
            )
        rhos, pooled = fit_correlations(
            preds=[group.preds for group in usable], target=[group.target for group in usable]
        )
        rho_by_group = dict.fromkeys(members, pooled)
        for group, rho in zip(usable, rhos.tolist(), strict=True):
            rho_by_group[group.label] = rho
        if negative := [rho for rho in rho_by_group.values() if rho < 0]:
            warn(
                f"preds and target have a negative correlation, down to {min(negative):.2f}, in "
                f"{len(negative)} of {len(rho_by_group)} group(s). It is taken as 0, so the "
                "forecast there is the knowledge alone. Check their pairing and their signs."
            )
        samples = {group.label: (Ranks.of(group.preds), Ranks.of(group.target)) for group in enough}
        if None not in samples:
            known = ~np.isnan(values + truth)
            samples[None] = (Ranks.of(values[known]), Ranks.of(truth[known]))
        correlations = {label: max(rho, 0.0) for label, rho in rho_by_group.items()}
        return cls(correlations=correlations, pooled=max(pooled, 0.0), samples=samples)

    def predict(
        self,
        preds: Array,
        knowledge: KnowledgeSource = None,
        *,
        groups: Array = None,
        ranks: Literal["batch", "fitted"] | None = None,
        trust: float | Literal["auto"] = "auto",
    ) -> Forecast:
        """A distribution for each of ``preds``.

        Args:
            preds: As for ``calibrate``, like ``knowledge`` and ``groups``.
            knowledge: With none, the validation labels serve.
            ranks: "fitted" ranks each prediction among the validation set's, so it serves one day
                at a time, but cannot follow a trend. "batch" ranks ``preds`` among themselves, so
                pass all the cases that the knowledge describes. It is the default with a knowledge.
            trust: 1 uses the knowledge, and 0 leaves it out. "auto" uses it, but warns if the
                validation labels would give a very different forecast.
        """
        if parse_trust(trust, has_knowledge=knowledge is not None) not in ("auto", 0, 1):
            raise ValueError(
                f"trust is {trust}, but a forecast comes from the knowledge or from the validation "
                'labels, and not from a blend. Pass 1, 0 or "auto".'
            )
        if trust == 0:
            knowledge = None
        require_known([ranks or "batch"], ["batch", "fitted"], "a choice of ranks")
        fitted = ranks == "fitted" or (ranks is None and knowledge is None)
        if self.samples is None and (fitted or knowledge is None):
            raise ValueError(
                "This error model was saved without its validation sample. Fit it again, or give "
                'a knowledge and ranks="batch".'
            )
        values = to_numpy(preds, "preds")
        warn_of_fill(values, "preds")
        members = split(values, label_array(groups, preds))
        require_values(len(members), "preds")
        labels = list(members)
        preds_by_group = list(parts(values, members))
        table = self._labels_as_knowledge if knowledge is None else as_knowledge_table(knowledge)
        rhos = self._of_groups(labels)
        if knowledge is None:
            known = [table.get(label, table[None]) for label in labels]
        else:
            known = look_up(table, labels, "knowledge")
        few = [label for label in labels if label not in (self.samples or ())]
        if few and (fitted or knowledge is None):
            warn(
                f"{len(few)} group(s), such as {few[0]!r}, had too little validation data to be "
                "ranked in, so their forecast is that of all groups together, or their own "
                "knowledge alone. Fit with these groups, or pass none."
            )
        if fitted:
            scores = self._fitted_scores(labels, preds_by_group, shared=None in table)
        else:
            scores = _batch_scores(preds_by_group)
        if knowledge is not None and trust == "auto":
            self._ask_about_trust(labels, None if fitted else preds_by_group, known, rhos)
        forecasts = list(map(GroupForecast.of, members.values(), known, scores, rhos))
        return Forecast(preds, values.shape, values.dtype, forecasts)

    # What follows serves the rest of the package, and is no part of the public API.

    def to_dict(self) -> dict[str, Any]:
        samples = [
            [label, preds.to_list(), target.to_list()]
            for label, (preds, target) in (self.samples or {}).items()
        ]
        correlations = list(self.correlations.items())
        return {"correlations": correlations, "pooled": self.pooled, "samples": samples}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "ErrorModel":
        correlations = {
            None if label is None else as_label(label): number("ρ", rho, 0, 1)
            for label, rho in saved["correlations"]
        }
        require(correlations, "it has no groups")
        samples = {
            None if label is None else as_label(label): (Ranks.from_list(x), Ranks.from_list(y))
            for label, x, y in saved.get("samples", ())  # version 1 has none
        }
        require(not samples or None in samples, "it lacks the sample of all groups")
        return cls(correlations, number("ρ", saved["pooled"], 0, 1), samples or None)

    @cached_property
    def _labels_as_knowledge(self) -> dict[Label, Knowledge]:
        samples = {label: target.sample() for label, (_, target) in (self.samples or {}).items()}
        varied = {label: sample for label, sample in samples.items() if np.ptp(sample)}
        numbers = np.repeat(range(len(varied)), [sample.size for sample in varied.values()])
        fitted = Knowledge.by_group(np.concatenate([*varied.values()]), numbers).values()
        return dict(zip(varied, fitted, strict=True)) | {
            label: Knowledge.fit(sample, bounds=(sample[0], None))
            for label, sample in samples.items()
            if label not in varied
        }

    def _ask_about_trust(
        self,
        labels: list[Label],
        preds_by_group: list[NDArray] | None,
        knowledge: list[Knowledge],
        rhos: list[float],
    ) -> None:
        """Warn if the forecast hangs on the knowledge. With fitted ranks, give no predictions."""
        samples = self.samples or {}
        groups = []
        for row, label in enumerate(labels):
            preds = None if preds_by_group is None else preds_by_group[row]
            if label in samples and (preds is None or preds.size >= MIN_VALUES):
                groups.append(ForecastGroup(preds, *samples[label], knowledge[row], rhos[row]))
        if question := question_of_trust(groups):
            warn(question)

    def _fitted_scores(
        self, labels: list[Label], preds_by_group: list[NDArray], shared: bool
    ) -> list[Scores]:
        """If all groups have a ``shared`` knowledge, one with no sample is ranked among all."""
        assert self.samples is not None
        scores = []
        beyond = 0
        expected = 0.0
        for label, x in zip(labels, preds_by_group, strict=True):
            if label not in self.samples and not shared:
                scores.append(Scores.of(np.zeros_like(x)))
                continue
            sample, _ = self.samples.get(label, self.samples[None])
            scores.append(sample.scores(x).of_a_sample(sample.size + 1))
            beyond += sample.count_beyond(x)
            expected += 2 * x.size / (sample.size + 1)
        count = sum(x.size for x in preds_by_group)
        if beyond > min(max(0.05 * count, 3 * expected), 0.8 * count):
            warn(
                f"{beyond} of {count} prediction(s) lie beyond all that the error model was fitted "
                "to, and get the forecast of the most extreme of those. Unless this is rare "
                "weather, check the units, or fit it on more recent data."
            )
        return scores

    def _of_groups(self, labels: list[Label]) -> list[float]:
        """Each group's correlation. One that validation never saw takes that of all."""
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


def _that_vary(groups: list[_GroupPairs]) -> list[_GroupPairs]:
    """The groups that have a correlation to measure, of which there must be one."""
    if not groups:
        raise ValueError(
            f"Too few labelled pairs: no group has {MIN_VALUES} in which neither preds nor "
            "target is NaN. Pass more validation data, or fewer groups."
        )
    usable = [group for group in groups if np.ptp(group.preds) > 0 and np.ptp(group.target) > 0]
    if not usable:
        name = "target" if any(np.ptp(group.preds) > 0 for group in groups) else "preds"
        raise ValueError(
            f"{name} is constant within each group, so there is no correlation to measure. "
            "Check the model and the labels, or use wider groups."
        )
    return usable


def _batch_scores(preds_by_group: list[NDArray]) -> list[Scores]:
    if unranked := sum(x.size < MIN_VALUES or np.ptp(x) == 0 for x in preds_by_group):
        warn(
            f"{unranked} of {len(preds_by_group)} group(s) are constant or have fewer than "
            f"{MIN_VALUES} values. Their ranks say little, so their forecast is close to the "
            'knowledge alone. Pass more predictions at once, or ranks="fitted".'
        )
    return [Scores.of(x).of_a_sample(x.size) for x in preds_by_group]
