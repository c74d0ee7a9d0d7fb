"""One model's predictions of one variable, with their labels and knowledge, and their scores."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.comparison.intervals import N_STRETCHES
from dicali.comparison.recording import Recording
from dicali.core.discrepancy.scores import Errors, errors, total_error
from dicali.core.discrepancy.wasserstein import exact_wasserstein
from dicali.core.inputs.groups import Label, encode, look_up, number_groups
from dicali.core.knowledge.distribution import stack_of
from dicali.core.knowledge.sources import KnowledgeTable
from dicali.core.map import CalibrationMap, LeadMap
from dicali.core.samples.pool import Pool


class Split(NamedTuple):
    """The raw predictions for one split of the data, and its labels. All are flat."""

    preds: NDArray
    target: NDArray
    groups: NDArray | None = None
    weights: NDArray | None = None

    def errors(self, preds: NDArray) -> Errors:
        return errors(preds, self.target, self.groups, weights=self.weights)

    def within(self, labels: Collection[Label]) -> "Split":
        """With NaN in every other group. The label None stands for all of them."""
        if self.groups is None or None in labels:
            return self
        is_kept = np.isin(self.groups, np.array(list(labels)))
        return self._replace(
            preds=np.where(is_kept, self.preds, np.nan),
            target=np.where(is_kept, self.target, np.nan),
        )

    def or_raw(self, values: NDArray) -> NDArray:
        """New values, with the raw predictions wherever they are NaN."""
        return np.where(np.isnan(values), self.preds, values)


class Leads(NamedTuple):
    """With leads, each lead of each group counts as a group, which is known by a number."""

    #: The lead and the user's label that each number stands for.
    keys: list[tuple[int, Label]]
    axis: int
    ndim: int

    def apart(self, split: Split) -> dict[int, Split]:
        """Each lead's part of a split, with the user's own groups."""
        assert split.groups is not None
        leads, labels = map(np.array, zip(*self.keys, strict=True))
        parts = {}
        for lead in np.unique(leads[split.groups]).tolist():
            rows = leads[split.groups] == lead
            parts[lead] = Split(
                preds=split.preds[rows],
                target=split.target[rows],
                groups=None if labels[0] is None else labels[split.groups[rows]],
                weights=None if split.weights is None else split.weights[rows],
            )
        return parts

    def map_by_lead(self, fitted: CalibrationMap) -> LeadMap:
        """A map of the numbers as one that a callback can apply."""
        by_lead: dict[int, dict] = {}
        for number, curve in fitted.curves.items():
            lead, label = self.keys[number]  # type: ignore[index]
            by_lead.setdefault(lead, {})[label] = curve
        maps = [CalibrationMap(by_lead[lead]) for lead in sorted(by_lead)]
        return LeadMap(maps, self.axis, self.ndim)


@dataclass
class Variable:
    """Only ``score`` and ``errors_without_each_stretch`` read the test labels.

    Attributes:
        labelled: The validation set, or else the training set, if that can be evaluated.
        scorer: Scores the test predictions, where ``test.errors`` will not do.
    """

    knowledge: KnowledgeTable
    test: Split
    labelled: Split | None
    scorer: Callable[[NDArray], dict[str, float]] | None = None
    leads: Leads | None = None

    def score(self, preds: NDArray) -> Mapping[str, Any]:
        return (self.scorer or self.test.errors)(preds)

    def errors_without_each_stretch(self, preds: NDArray) -> list[float]:
        """MSE + 2-WD², with each stretch of the labelled test values left out in turn."""
        scored = np.flatnonzero(~np.isnan(self.test.target))
        if self.test.weights is not None:
            scored = scored[self.test.weights[scored] > 0]
        totals = []
        for stretch in np.array_split(scored, N_STRETCHES):
            rest = preds.copy()
            rest[stretch] = np.nan
            if np.isnan(rest[scored]).all():
                totals.append(np.nan)
            else:
                totals.append(total_error(self.score(rest)))
        return totals

    def gap_to_knowledge(self, preds: NDArray) -> float:
        """The 2-WD² from test predictions to the knowledge, within groups and by their weight."""
        weights = self.test.weights
        if weights is not None:
            preds = np.where(weights > 0, preds, np.nan)
        labels, codes = number_groups(preds, self.test.groups)
        pool = Pool.of(preds, codes, len(labels), weights)
        knowledge = stack_of(look_up(self.knowledge, labels, "knowledge"))
        distances = exact_wasserstein(knowledge, pool)(pool)
        return float(np.average(distances, weights=pool.weight * pool.units))

    @property
    def variance(self) -> float:
        """What a channel's errors are divided by, so that channels in any units can be added."""
        if self.labelled is None:
            return float(np.mean([known.std**2 for known in self.knowledge.values()]) or 1)
        return float(np.nanvar(self.labelled.target) or 1)


def variables_of(
    recordings: Mapping[str, Recording],
    knowledge: Mapping[str | None, KnowledgeTable],
    scorer: Callable[[NDArray], dict[str, float]] | None = None,
) -> dict[str | None, Variable]:
    """By channel, from the recordings of the split "test" and, if there is one, "labelled"."""
    numbers: dict[tuple[int, Label], int] = {}
    groups = {name: _groups(recording, numbers) for name, recording in recordings.items()}
    leads = Leads(list(numbers), *recordings["test"]["lead axes"].tolist()) if numbers else None
    variables = {}
    for place, (channel, table) in enumerate(knowledge.items()):
        splits = {
            name: Split(
                preds=recording[f"preds {place}"],
                target=recording[f"target {place}"],
                groups=groups[name],
                weights=recording.get("weights"),
            )
            for name, recording in recordings.items()
        }
        if leads:
            known = look_up(table, [label for _, label in leads.keys], "knowledge")
            table = dict(enumerate(known))
        variables[channel] = Variable(table, splits["test"], splits.get("labelled"), scorer, leads)
    return variables


def _groups(recording: Recording, numbers: dict[tuple[int, Label], int]) -> NDArray | None:
    """The user's groups, or with leads a number for each lead and group, added to ``numbers``."""
    if "leads" not in recording:
        return recording.get("groups")
    labels, codes = encode(recording.get("groups"))
    combined = recording["leads"] * len(labels) + (0 if codes is None else codes)
    distinct, index = np.unique(combined, return_inverse=True)
    keys = [(key // len(labels), labels[key % len(labels)]) for key in distinct.tolist()]
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])[index]
