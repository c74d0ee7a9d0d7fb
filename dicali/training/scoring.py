"""The metrics that the callback logs, exact over all processes."""

import numpy as np
from numpy.typing import NDArray

from dicali.core.boxes import BoxSums
from dicali.core.calibration import parts, shared_members
from dicali.core.groups import Index, Label, look_up
from dicali.core.pool import Pool
from dicali.core.ranks import Ranks
from dicali.core.scores import group_errors, paired
from dicali.core.sources import KnowledgeTable
from dicali.core.stein import box_sums
from dicali.core.wasserstein import pooled_wasserstein
from dicali.training.epoch import Epoch


def epoch_metrics(
    stages: dict[str, NDArray],
    epoch: Epoch,
    members: dict[Label, Index],
    knowledge: KnowledgeTable,
    bandwidth: float,
    ranks: Ranks,
) -> dict[str, float]:
    """``{stage}/{mse|w2sq|ksd}``, each taken within groups and averaged by their sizes."""
    members = shared_members(members, ranks)
    known = look_up(knowledge, members, "knowledge")
    truth = np.empty(0)
    pairs: dict[Label, Index] = {}
    if epoch.target is not None:
        _, truth, pairs = paired(epoch.preds, epoch.target, epoch.groups)
    pairs = shared_members(pairs, ranks)
    targets = Pool(parts(truth, pairs.values()), ranks) if pairs else None

    metrics = {}
    for stage, values in stages.items():
        pool = Pool(parts(values, members.values()), ranks)
        if targets is None:
            scores, sizes = {"w2sq": pooled_wasserstein(pool, known)}, pool.counts
        else:
            scores = group_errors(Pool(parts(values, pairs.values()), ranks), targets)
            sizes = targets.counts
        for name, each in scores.items():
            metrics[f"{stage}/{name}"] = float(np.average(each, weights=sizes))

        local = [box_sums(*pair, bandwidth).table for pair in zip(pool.parts, known, strict=True)]
        merged = [BoxSums.merge(tables) for tables in zip(*ranks.gather(local), strict=True)]
        counted = [(sums.statistic(bandwidth), sums.count) for sums in merged if sums.count > 1]
        if counted:
            statistics, counts = np.array(counted).T
            metrics[f"{stage}/ksd"] = float(np.average(statistics, weights=counts))
    return metrics
