"""Calibrate and score one variable's epoch, over all processes. All must make the same calls."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from dicali.core.algorithm import normalised
from dicali.core.calibrate import Calibration, calibrate_groups
from dicali.core.caveats import Caveats
from dicali.core.discrepancy import boxes
from dicali.core.discrepancy.stein import box_table, statistic
from dicali.core.discrepancy.wasserstein import pooled_wasserstein
from dicali.core.fit import Trace
from dicali.core.group import summarise_pool
from dicali.core.inputs.groups import Label, in_order, look_up, require_label
from dicali.core.knowledge.sources import KnowledgeTable
from dicali.core.map import CalibrationMap
from dicali.core.options import Options
from dicali.core.samples.pool import Pool
from dicali.core.samples.ranks import Ranks
from dicali.training.epoch.collecting import Epoch, Variable
from dicali.training.epoch.densities import Densities, even_sample
from dicali.training.epoch.pooling import Function, Held, Streamed


class StreamedCalibration(Calibration):
    """The result of an epoch that was too large to keep."""

    def __init__(self, map: CalibrationMap, history: dict[Label, Trace]) -> None:
        vars(self).update(map=map, history=history)

    def __getattr__(self, name: str) -> Any:
        if name not in ("values", "normalized"):
            raise AttributeError(name)
        raise ValueError(
            f"The epoch passed memory_limit and was summarised, so result.{name} was not kept. "
            "Raise memory_limit, or apply result.map to the predictions that you need."
        )


class Scoring:
    """The stages of one variable: raw, and after ``fit`` or ``apply`` what they make of it."""

    def __init__(
        self, epoch: Epoch, variable: Variable, knowledge: KnowledgeTable, ranks: Ranks
    ) -> None:
        own = [label for label, code in epoch.numbers.items() if code in variable.codes]
        self.labels = in_order({require_label(each) for held in ranks.gather(own) for each in held})
        numbers = {require_label(label): epoch.numbers[label] for label in own}
        # A group that this process lacks gets a number that none of its values has.
        self._codes = [numbers.get(label, -1 - place) for place, label in enumerate(self.labels)]
        self.knowledge = look_up(knowledge, self.labels, "knowledge")
        self._values: Held | Streamed = variable.streamed or variable.held
        self.pools = self._values.pools(self._codes, ranks, epoch.ordered)
        self._ranks = ranks
        self._stages: dict[str, Sequence[Function]] = {"raw": [lambda x: x] * len(self.labels)}
        self._history: dict[Label, Trace] = {}

    def fit(self, options: Options) -> CalibrationMap:
        pools = self.pools
        groups = summarise_pool(pools.preds, self.knowledge, options, pools.effective_sizes)
        fits = dict(zip(self.labels, calibrate_groups(groups, options), strict=True))
        Caveats.of(groups, fits.values(), options).warn()
        self._stages["normalized"] = [partial(normalised, group=g, options=options) for g in groups]
        self._history = {label: fit.trace for label, fit in fits.items()}
        return self.apply(CalibrationMap({label: fit.curve for label, fit in fits.items()}))

    def apply(self, fitted: CalibrationMap) -> CalibrationMap:
        self._stages["calibrated"] = look_up(fitted.curves, self.labels, "map")
        return fitted

    def metrics(self, bandwidth: float) -> dict[str, float]:
        """``{stage}/{mse|w2sq|ksd}``, each taken within groups and averaged by their weights."""
        pools, metrics = self.pools, {}
        labelled = bool(pools.target.weights.any())
        scored = pools.paired if labelled else pools.preds
        groups = np.flatnonzero(scored.weights).tolist()
        against = pools.target.only(groups) if labelled else [self.knowledge[g] for g in groups]
        for stage, functions in self._stages.items():
            if labelled:
                local = self._values.squared_errors(dict(zip(self._codes, functions, strict=True)))
                total = self._ranks.sum(np.array([sum(local.values())]))[0]
                metrics[f"{stage}/mse"] = float(total / scored.weights.sum())
            each = pooled_wasserstein(scored.mapped(functions).only(groups), against)
            metrics[f"{stage}/w2sq"] = float(np.average(each, weights=scored.weights[groups]))
            metrics[f"{stage}/ksd"] = self._ksd(pools.preds.mapped(functions), bandwidth)
        return metrics

    def densities(self) -> Densities:
        preds, pools = self.pools.preds, self.pools
        samples = {name: even_sample(preds, each) for name, each in self._stages.items()}
        known = list(zip(self.knowledge, (preds.weights / self._ranks.size).tolist(), strict=True))
        return Densities.of(samples | {"target": even_sample(pools.target)}, known, self._ranks)

    def result(self, fitted: CalibrationMap) -> Calibration:
        """This is the last call: it frees the sorted values to make room."""
        del self.pools
        if isinstance(self._values, Streamed):
            return StreamedCalibration(fitted, self._history)
        values = {
            stage: torch.from_numpy(self._values.mapped(dict(zip(self._codes, each, strict=True))))
            for stage, each in self._stages.items()
            if stage != "raw"
        }
        return Calibration(values["calibrated"], values.get("normalized"), fitted, self._history)

    def _ksd(self, pool: Pool, bandwidth: float) -> float:
        """NaN if no group has both a pair of values and a density."""
        usable = [g for g, known in enumerate(self.knowledge) if known.std and pool.weights[g]]
        local = []
        for group in usable:
            sample, unit = pool.samples[group], pool.units[group]
            weights = None if sample.weights is None else sample.weights * unit
            local.append(box_table(sample.values, weights, self.knowledge[group], bandwidth))
        merged = (boxes.merge(list(each)) for each in zip(*self._ranks.gather(local), strict=True))
        each = np.array([statistic(table, bandwidth) for table in merged])
        weights = np.where(np.isnan(each), 0, pool.weights[usable])
        return float(np.average(np.nan_to_num(each), weights=weights)) if weights.any() else np.nan
