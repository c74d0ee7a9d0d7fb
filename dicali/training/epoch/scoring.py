"""Calibrate and score one channel's epoch, over all processes. All must make the same calls."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from dicali.core.calibrate import Calibration
from dicali.core.curves import Curves
from dicali.core.discrepancy.stein import ksd_by_group
from dicali.core.discrepancy.wasserstein import exact_wasserstein
from dicali.core.fit import Trace, Traces
from dicali.core.inputs.groups import Label, look_up, require_label
from dicali.core.knowledge.distribution import stack_of
from dicali.core.knowledge.sources import KnowledgeTable
from dicali.core.map import CalibrationMap, LeadMap
from dicali.core.options import Options
from dicali.core.pooled import fit_pool, over_blocks
from dicali.core.samples.pool import Pool
from dicali.core.samples.processes import Processes
from dicali.support.compiled import compiled
from dicali.training.epoch.collecting import ChannelValues, Epoch
from dicali.training.epoch.densities import Densities, even_sample
from dicali.training.epoch.pooling import Held, Streamed


class EpochCalibration(Calibration):
    """An epoch's ``Calibration``. Its values and history are worked out on first use."""

    #: Where a tuning was blended with the knowledge, its share; with leads, that of each.
    trust: float | list[float] | None = None

    def __init__(
        self,
        map: CalibrationMap,
        keys: list[Any],
        traces: Traces | None,
        held: Held | None,
        stages: dict[str, Curves],
        rows: NDArray,
    ) -> None:
        vars(self).update(
            map=map, _keys=keys, _traces=traces, _held=held, _stages=stages, _rows=rows
        )

    @cached_property
    def values(self) -> torch.Tensor | None:
        return self._mapped("values", "calibrated")

    @cached_property
    def normalized(self) -> torch.Tensor | None:
        return self._mapped("normalized", "normalized")

    @cached_property
    def history(self) -> dict[Label, Trace]:
        traces = vars(self)["_traces"]
        return {} if traces is None else dict(zip(vars(self)["_keys"], traces.each(), strict=True))

    def _mapped(self, name: str, stage: str) -> torch.Tensor | None:
        own = vars(self)
        if own.get("_held") is None:
            raise ValueError(
                f"The epoch passed memory_limit and was summarised, so result.{name} was not kept. "
                "Raise memory_limit, or apply result.map to the predictions that you need."
            )
        if stage not in own["_stages"]:
            return None
        return torch.from_numpy(own["_held"].mapped(own["_stages"][stage], own["_rows"]))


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
        own = [(lead, require_label(label)) for lead, label in keys]
        every = processes.gather((own, epoch.lead_axes))
        self._lead_axes = next((axes for _, axes in every if axes), None)
        ordered = sorted({key for held, _ in every for key in held}, key=_in_order)
        row_of = dict(zip(ordered, range(len(ordered)), strict=True))
        #: For each of this process's group numbers, its row in what all processes share.
        self.rows = np.full(max(len(names), 1), -1, np.int32)
        self.rows[present] = [row_of[key] for key in own]
        self.leads, self.labels = (
            np.array([lead for lead, _ in ordered]),
            [label for _, label in ordered],
        )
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

    def adopt(self, curves: Curves) -> CalibrationMap:
        """In the place of ``fit``, take a curve for each row."""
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
        nearest = (min(maps, key=lambda own: abs(own - lead)) for lead in range(max(maps) + 1))
        return LeadMap([maps[lead] for lead in nearest], *self._lead_axes)

    def apply(self, fitted: CalibrationMap) -> None:
        each = [
            (fitted[lead] if isinstance(fitted, LeadMap) else fitted).curves_of(self.labels[part])
            for lead, part in self.by_lead().items()
        ]
        self._stages = {"calibrated": Curves.join(each)}

    def scores(self, bandwidth: float) -> dict[int, dict[str, float]]:
        """Each lead's ``{stage}/{mse|w2sq|ksd}``, taken within groups and averaged by weight."""
        pools, labelled = self.pools, bool(self.pools.target.counts.any())
        if not labelled and self.knowledge is None:
            return {}
        blocks = over_blocks(lambda block: self._score(block, labelled, bandwidth), pools.preds)
        squares, w2sq, ksd = np.concatenate(blocks, axis=-1)
        scored = pools.paired if labelled else pools.preds
        weights, columns = scored.weight * scored.units, {}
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
            lead: {key: weighted_mean(each[part], by[part]) for key, (each, by) in columns.items()}
            for lead, part in self.by_lead().items()
        }

    def densities(self) -> Densities:
        preds = self.pools.preds
        raw, codes = even_sample(preds)
        samples = {"raw": raw} | {name: each(raw, codes) for name, each in self._stages.items()}
        shares: dict[Any, float] = {}
        for known, weight in zip(
            self.knowledge or (), preds.local_weight * preds.units, strict=False
        ):
            shares[known] = shares.get(known, 0) + weight
        samples["target"] = even_sample(self.pools.target)[0]
        return Densities.of(samples, list(shares.items()), self._processes)

    def result(self, fitted: CalibrationMap) -> EpochCalibration:
        held = self._values if isinstance(self._values, Held) else None
        return EpochCalibration(fitted, self._keys(), self._traces, held, self._stages, self.rows)

    def _keys(self) -> list[Any]:
        """Those of the history: each row's label, or its lead, or both."""
        if self._lead_axes is None:
            return self.labels
        pairs = zip(self.leads.tolist(), self.labels, strict=True)
        return [lead if label is None else (lead, label) for lead, label in pairs]

    def by_lead(self) -> dict[int, slice]:
        leads, starts = (each.tolist() for each in np.unique(self.leads, return_index=True))
        return dict(zip(leads, map(slice, starts, [*starts[1:], self.leads.size]), strict=True))

    def _score(self, block: slice, labelled: bool, bandwidth: float) -> NDArray:
        """Some groups' local squared errors, 2-WD² and KSD at each stage: (3, stages, groups)."""
        pools = self.pools
        knowledge: Any = self.knowledge and stack_of(self.knowledge[block])
        preds, rows = pools.preds.take(block), np.arange(*block.indices(len(self.labels)))
        paired = pools.paired.take(block) if labelled and pools.paired is not pools.preds else preds
        distance = exact_wasserstein(pools.target.take(block) if labelled else knowledge, paired)
        scores = np.zeros((3, 1 + len(self._stages), rows.size))
        for number, curves in enumerate([None, *self._stages.values()]):
            mapped = preds if curves is None else curves.of_pool(preds, rows)
            scores[2, number] = ksd_by_group(mapped, knowledge, bandwidth) if self.knowledge else 0
            if paired is not preds:
                mapped = paired if curves is None else curves.of_pool(paired, rows)
            scores[:2, number] = _squared_errors(mapped), distance(mapped)
            del mapped  # before the next is made
        return scores


def _in_order(key: tuple[int, Label]) -> tuple[int, bool, Label]:
    lead, label = key
    return lead, isinstance(label, str), 0 if label is None else label


def weighted_mean(scores: NDArray, weights: NDArray) -> float:
    """Over the groups that have a score. It is NaN if none has."""
    counted = ~np.isnan(scores) & (weights > 0)
    return float(np.average(scores[counted], weights=weights[counted])) if counted.any() else np.nan


def _squared_errors(pool: Pool) -> NDArray:
    local, totals = pool.local, np.zeros(len(pool))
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
