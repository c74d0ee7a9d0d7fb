"""What the callback logs, exact over all processes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dicali.core.calibrate import Calibration
from dicali.core.discrepancy import boxes
from dicali.core.discrepancy.scores import group_errors, paired
from dicali.core.discrepancy.stein import box_table, statistic
from dicali.core.discrepancy.wasserstein import pooled_wasserstein
from dicali.core.knowledge.sources import KnowledgeTable
from dicali.core.samples.groups import Index, Label, look_up, parts
from dicali.core.samples.pool import Pool, shared_members
from dicali.core.samples.ranks import Ranks
from dicali.training.densities import Densities, knowledge_by_size
from dicali.training.epoch import Epoch


@dataclass
class Scoring:
    """One calibrated epoch. Every process must call the same methods."""

    epoch: Epoch
    result: Calibration
    members: dict[Label, Index]
    knowledge: KnowledgeTable
    ranks: Ranks

    @property
    def stages(self) -> dict[str, NDArray]:
        raw, result = self.epoch.preds, self.result
        return {"raw": raw, "normalized": result.normalized, "calibrated": result.values}

    def metrics(self, bandwidth: float) -> dict[str, float]:
        """``{stage}/{mse|w2sq|ksd}``, each taken within groups and averaged by their sizes."""
        members = shared_members(self.members, self.ranks)
        known = look_up(self.knowledge, members, "knowledge")
        pairs, targets = self._labelled()
        metrics = {}
        for stage, values in self.stages.items():
            if targets is None:
                pool = Pool.by_group(values, members, None, self.ranks)
                scores, sizes = {"w2sq": pooled_wasserstein(pool, known)}, pool.counts
            else:
                scores, sizes = group_errors(parts(values, pairs), targets, None, self.ranks)
            for name, each in scores.items():
                metrics[f"{stage}/{name}"] = float(np.average(each, weights=sizes))

            local = [
                box_table(v, None, k, bandwidth)
                for v, k in zip(parts(values, members), known, strict=True)
                if k.std
            ]
            merged = [
                boxes.merge(list(each)) for each in zip(*self.ranks.gather(local), strict=True)
            ]
            counted = [
                (statistic(t, bandwidth), t[:, 1].sum()) for t in merged if t[:, 1].sum() > 1
            ]
            if counted:
                statistics, counts = np.array(counted).T
                metrics[f"{stage}/ksd"] = float(np.average(statistics, weights=counts))
        return metrics

    def densities(self) -> Densities:
        known = knowledge_by_size(self.knowledge, self.epoch.preds, self.members)
        target = np.empty(0) if self.epoch.target is None else self.epoch.target
        return Densities.of(self.stages | {"target": target}, known, self.ranks)

    def _labelled(self) -> tuple[dict[Label, Index], list[NDArray] | None]:
        """Where both a prediction and a target are known, and those targets, if there are any."""
        truth = np.empty(0)
        pairs: dict[Label, Index] = {}
        if self.epoch.target is not None:
            _, truth, pairs = paired(self.epoch.preds, self.epoch.target, self.epoch.groups)
        pairs = shared_members(pairs, self.ranks)
        return pairs, parts(truth, pairs) if pairs else None
