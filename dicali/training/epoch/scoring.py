"""Calibrate and score one channel's epoch, over all processes. All must make the same calls."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.blocks import fit_pool, over_blocks
from dicali.core.curves import Curves
from dicali.core.discrepancy.stein import ksd_by_group
from dicali.core.discrepancy.wasserstein import exact_wasserstein
from dicali.core.fit import Traces
from dicali.core.inputs.groups import Label, look_up, require_label
from dicali.core.knowledge.distribution import Knowledge, stack_of
from dicali.core.knowledge.sources import KnowledgeTable
from dicali.core.map import CalibrationMap, LeadMap
from dicali.core.options import Options
from dicali.core.samples.pool import Pool
from dicali.core.samples.processes import Processes
from dicali.support.compiled import compiled
from dicali.training.epoch.collecting import ChannelValues, Epoch
from dicali.training.epoch.densities import Densities, even_sample
from dicali.training.epoch.pooling import Held, Streamed
from dicali.training.epoch.result import EpochCalibration

#: The name that pickles of version 0.2.0 have for the result of a streamed epoch.
StreamedCalibration = EpochCalibration


class Scoring:
    """The stages of one channel: raw, and after ``fit`` or ``apply`` what they make of it."""

    def __init__(
        self,
        epoch: Epoch,
        channel: ChannelValues,
        knowledge: KnowledgeTable | None,
        processes: Processes,
    ) -> None:
        present = np.flatnonzero(channel.present)
        names = list(epoch.numbers)
        # Without leads, every group counts as of lead 0.
        keys = (names[n] if epoch.lead_axes else (0, names[n]) for n in present.tolist())
        local_keys = [(lead, require_label(label)) for lead, label in keys]
        every = processes.gather((local_keys, epoch.lead_axes))
        self._lead_axes = next((axes for _, axes in every if axes), None)
        ordered = sorted({key for held, _ in every for key in held}, key=_in_order)
        row_of = dict(zip(ordered, range(len(ordered)), strict=True))
        #: For each of this process's group numbers, its row in what all processes share.
        self.rows = np.full(max(len(names), 1), -1, np.int32)
        self.rows[present] = [row_of[key] for key in local_keys]
        self.leads = np.array([lead for lead, _ in ordered])
        self.labels = [label for _, label in ordered]
        self.knowledge = None if knowledge is None else look_up(knowledge, self.labels, "knowledge")
        self._values: Held | Streamed = channel.streamed or channel.held
        self.pools = self._values.pools(self.rows, len(self.labels), processes, epoch.ordered)
        self._processes = processes
        self._stages: dict[str, Curves] = {}
        self._traces: Traces | None = None

    def fit(self, options: Options) -> CalibrationMap:
        assert self.knowledge is not None
        fits = fit_pool(self.pools.preds, self.pools.effective_sizes, self.knowledge, options)
        fits.caveats.warn()
        self._stages = {"normalized": fits.normalising, "calibrated": fits.curves}
        self._traces = fits.traces
        return self.map_of(fits.curves)

    def adopt(self, by_lead: list[Curves]) -> CalibrationMap:
        """In the place of ``fit``, take each lead's curves."""
        curves = Curves.join(by_lead)
        self._stages = {"calibrated": curves}
        return self.map_of(curves)

    def map_of(self, curves: Curves) -> CalibrationMap:
        """From a curve for each row. A lead that has only NaN takes the map of a neighbour."""
        if self._lead_axes is None:
            return CalibrationMap.of(self.labels, curves)
        maps = {
            lead: CalibrationMap.of(
                self.labels[part], curves.take(np.arange(part.start, part.stop))
            )
            for lead, part in self.by_lead().items()
        }
        filled = [maps[nearest_lead(maps, lead)] for lead in range(max(maps) + 1)]
        return LeadMap(filled, *self._lead_axes)

    def apply(self, fitted: CalibrationMap) -> None:
        by_lead = [
            (fitted[lead] if isinstance(fitted, LeadMap) else fitted).curves_of(self.labels[part])
            for lead, part in self.by_lead().items()
        ]
        self._stages = {"calibrated": Curves.join(by_lead)}

    def scores(self, bandwidth: float) -> dict[int, dict[str, float]]:
        """Each lead's ``{stage}/{mse|w2sq|ksd}``, taken within groups and averaged by weight."""
        pools = self.pools
        labelled = bool(self.pools.target.counts.any())
        if not labelled and self.knowledge is None:
            return {}
        blocks = over_blocks(lambda block: self._score(block, labelled, bandwidth), pools.preds)
        squares, w2sq, ksd = np.concatenate(blocks, axis=-1)
        scored = pools.paired if labelled else pools.preds
        weights = scored.weight * scored.units
        columns = {}
        for number, (stage, curves) in enumerate({"raw": None, **self._stages}.items()):
            if labelled:
                local = squares[number] * scored.units
                if isinstance(self._values, Streamed):
                    local = self._values.squared_errors(curves, self.rows, len(self.labels))
                mse = self._processes.sum(local) / np.where(weights > 0, weights, 1)
                columns[f"{stage}/mse"] = mse, weights
            columns[f"{stage}/w2sq"] = w2sq[number], weights
            if self.knowledge:
                columns[f"{stage}/ksd"] = ksd[number], pools.preds.weight * pools.preds.units
        return {
            lead: {
                key: weighted_mean(by_group[part], group_weights[part])
                for key, (by_group, group_weights) in columns.items()
            }
            for lead, part in self.by_lead().items()
        }

    def densities(self) -> Densities:
        """Histograms of a sample of each stage, of the targets and of the knowledge."""
        preds = self.pools.preds
        raw, codes = even_sample(preds)
        samples = {"raw": raw} | {name: curves(raw, codes) for name, curves in self._stages.items()}
        shares: dict[Knowledge, float] = {}
        for known, weight in zip(
            self.knowledge or (), preds.local_weight * preds.units, strict=False
        ):
            shares[known] = shares.get(known, 0) + weight
        samples["target"], _ = even_sample(self.pools.target)
        return Densities.of(samples, list(shares.items()), self._processes)

    def result(self, fitted: CalibrationMap) -> EpochCalibration:
        held = self._values if isinstance(self._values, Held) else None
        return EpochCalibration(
            map=fitted,
            keys=self._keys(),
            traces=self._traces,
            held=held,
            stages=self._stages,
            rows=self.rows,
        )

    def _keys(self) -> list[Any]:
        """Those of the history: each row's label, or its lead, or both."""
        if self._lead_axes is None:
            return self.labels
        pairs = zip(self.leads.tolist(), self.labels, strict=True)
        return [lead if label is None else (lead, label) for lead, label in pairs]

    def by_lead(self) -> dict[int, slice]:
        """The rows of each lead."""
        leads, starts = np.unique(self.leads, return_index=True)
        edges = pairwise([*starts.tolist(), self.leads.size])
        return {lead: slice(*pair) for lead, pair in zip(leads.tolist(), edges, strict=True)}

    def _score(self, block: slice, labelled: bool, bandwidth: float) -> NDArray:
        """Some groups' local squared errors, 2-WD² and KSD at each stage: (3, stages, groups)."""
        pools = self.pools
        knowledge: Any = self.knowledge and stack_of(self.knowledge[block])
        preds = pools.preds.take(block)
        rows = np.arange(*block.indices(len(self.labels)))
        paired = pools.paired.take(block) if labelled and pools.paired is not pools.preds else preds
        distance = exact_wasserstein(pools.target.take(block) if labelled else knowledge, paired)
        scores = np.zeros((3, 1 + len(self._stages), rows.size))
        squares, w2sq, ksd = scores
        for stage, curves in enumerate([None, *self._stages.values()]):
            mapped = preds if curves is None else curves.of_pool(preds, rows)
            if self.knowledge:
                ksd[stage] = ksd_by_group(mapped, knowledge, bandwidth)
            if paired is not preds:
                mapped = paired if curves is None else curves.of_pool(paired, rows)
            squares[stage] = _squared_errors(mapped)
            w2sq[stage] = distance(mapped)
            del mapped  # before the next is made
        return scores


def nearest_lead(leads: Iterable[int], wanted: int) -> int:
    return min(leads, key=lambda lead: abs(lead - wanted))


def _in_order(key: tuple[int, Label]) -> tuple[int, bool, Label]:
    lead, label = key
    return lead, isinstance(label, str), 0 if label is None else label


def weighted_mean(scores: NDArray, weights: NDArray) -> float:
    """Over the groups that have a score. It is NaN if none has."""
    counted = ~np.isnan(scores) & (weights > 0)
    return float(np.average(scores[counted], weights=weights[counted])) if counted.any() else np.nan


def _squared_errors(pool: Pool) -> NDArray:
    local = pool.local
    totals = np.zeros(len(pool))
    if local.companions is not None:
        _sum_squares(
            local.values, local.companions, pool.repeats, local.starts, local.stops, totals
        )
    return totals


@compiled
def _sum_squares(
    x: NDArray, y: NDArray, weights: NDArray, starts: NDArray, stops: NDArray, totals: NDArray
) -> None:
    for group in range(starts.size):
        total = 0.0
        for i in range(np.uint64(starts[group]), np.uint64(stops[group])):
            total += (np.float64(x[i]) - y[i]) ** 2 * (weights[i] if weights.size else 1.0)
        totals[group] = total
