"""A distribution for each prediction: its mean errs little, and its draws fit the knowledge."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy.scores import paired
from dicali.core.inputs.arrays import require_values, to_numpy
from dicali.core.inputs.fill import warn_of_fill
from dicali.core.inputs.groups import Label, as_label, label_array, look_up, parts, split
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.sources import as_knowledge_table
from dicali.core.samples.pool import MIN_VALUES
from dicali.forecast.copula import Scores, fit_correlations
from dicali.forecast.distributions import Forecast, GroupForecast
from dicali.forecast.ranks import Ranks
from dicali.support.aliases import Array, KnowledgeSource
from dicali.support.arguments import number, require_known
from dicali.support.damage import require
from dicali.support.storage import PathLike, open_document, save_document
from dicali.support.warning import warn

_FEW_PAIRS = 30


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
        samples = {label: (Ranks.of(x), Ranks.of(y)) for label, x, y in enough}
        if None not in samples:
            known = ~np.isnan(values + truth)
            samples[None] = Ranks.of(values[known]), Ranks.of(truth[known])
        return cls(
            {label: max(rho, 0.0) for label, rho in found.items()}, max(pooled, 0.0), samples
        )

    def predict(
        self,
        preds: Array,
        knowledge: KnowledgeSource = None,
        *,
        groups: Array = None,
        ranks: Literal["batch", "fitted"] | None = None,
    ) -> Forecast:
        """A distribution for each of ``preds``.

        Args:
            preds: As for ``calibrate``, like ``knowledge`` and ``groups``.
            knowledge: With none, the validation labels serve.
            ranks: "fitted" ranks each prediction among the validation set's, so it serves one day
                at a time, but cannot follow a trend. "batch" ranks ``preds`` among themselves, so
                pass all the cases that the knowledge describes. It is the default with a knowledge.
        """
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
        labels, own = list(members), list(parts(values, members))
        table = self._labels_as_knowledge if knowledge is None else as_knowledge_table(knowledge)
        rhos = self._of_groups(labels)
        if knowledge is None:
            known = [table.get(label, table[None]) for label in labels]
        else:
            known = look_up(table, labels, "knowledge")
        if (fitted or knowledge is None) and (
            few := [each for each in labels if each not in (self.samples or ())]
        ):
            warn(
                f"{len(few)} group(s), such as {few[0]!r}, had too little validation data to be "
                "ranked in, so their forecast is that of all groups together, or their own "
                "knowledge alone. Fit with these groups, or pass none."
            )
        scores = self._fitted_scores(labels, own, None in table) if fitted else _batch_scores(own)
        found = list(map(GroupForecast.of, members.values(), known, scores, rhos))
        return Forecast(preds, values.shape, values.dtype, found)

    def save(self, path: PathLike) -> None:
        """Write versioned JSON."""
        body = {"correlations": list(self.correlations.items()), "pooled": self.pooled}
        body["samples"] = [
            [label, x.to_list(), y.to_list()] for label, (x, y) in (self.samples or {}).items()
        ]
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
            samples = {
                None if label is None else as_label(label): (Ranks.from_list(x), Ranks.from_list(y))
                for label, x, y in saved.get("samples", ())  # version 1 has none
            }
            require(not samples or None in samples, "it lacks the sample of all groups")
            return cls(correlations, number("ρ", saved["pooled"], 0, 1), samples or None)

    @cached_property
    def _labels_as_knowledge(self) -> dict[Label, Knowledge]:
        samples = {label: each[1].sample() for label, each in (self.samples or {}).items()}
        varied = {label: each for label, each in samples.items() if np.ptp(each)}
        numbers = np.repeat(range(len(varied)), [each.size for each in varied.values()])
        found = Knowledge.by_group(np.concatenate([*varied.values()]), numbers).values()
        return dict(zip(varied, found, strict=True)) | {
            label: Knowledge.fit(each, bounds=(each[0], None))
            for label, each in samples.items()
            if label not in varied
        }

    def _fitted_scores(self, labels: list[Label], own: list[NDArray], shared: bool) -> list[Scores]:
        """If all groups have a ``shared`` knowledge, one with no sample is ranked among all."""
        assert self.samples is not None
        found, beyond, expected = [], 0, 0.0
        for label, x in zip(labels, own, strict=True):
            if label not in self.samples and not shared:
                found.append(Scores.of(np.zeros_like(x)))
                continue
            sample = self.samples.get(label, self.samples[None])[0]
            found.append(sample.scores(x).of_a_sample(sample.size + 1))
            beyond, expected = (
                beyond + sample.count_beyond(x),
                expected + 2 * x.size / (sample.size + 1),
            )
        count = sum(x.size for x in own)
        if beyond > min(max(0.05 * count, 3 * expected), 0.8 * count):
            warn(
                f"{beyond} of {count} prediction(s) lie beyond all that the error model was fitted "
                "to, and get the forecast of the most extreme of those. Unless this is rare "
                "weather, check the units, or fit it on more recent data."
            )
        return found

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


def _batch_scores(own: list[NDArray]) -> list[Scores]:
    if unranked := sum(x.size < MIN_VALUES or np.ptp(x) == 0 for x in own):
        warn(
            f"{unranked} of {len(own)} group(s) are constant or have fewer than {MIN_VALUES} "
            "values. Their ranks say little, so their forecast is close to the knowledge "
            'alone. Pass more predictions at once, or ranks="fitted".'
        )
    return [Scores.of(x).of_a_sample(x.size) for x in own]
