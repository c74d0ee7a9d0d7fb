"""The KSD goodness-of-fit test, in linear time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dicali.core import strength as evidence
from dicali.core.algorithm import MIN_VALUES
from dicali.core.discrepancy.boxes import TERMS, BoxSums, from_neighbours
from dicali.core.discrepancy.stein import box_sums
from dicali.core.knowledge.sources import as_knowledge
from dicali.core.options import number, positive, whole
from dicali.core.samples.arrays import to_numpy, valid_values
from dicali.core.samples.pool import Pool

#: Fewer blocks than this have too few sign patterns for a p-value; more only cost time.
MIN_BLOCKS, MAX_BLOCKS = 10, 128
#: A block spans this many correlation times, so that neighbouring blocks are nearly independent.
BLOCK_SPAN = 10


@dataclass(frozen=True)
class GoodnessOfFit:
    """The result of ``ksd_test``. ``statistic`` is ``ksd`` of the values."""

    statistic: float
    p_value: float
    effective_size: float


def ksd_test(
    preds: Any,
    knowledge: Any,
    *,
    bandwidth: float = 3.0,
    effective_size: float | None = None,
    n_bootstrap: int = 999,
    seed: int = 0,
) -> GoodnessOfFit:
    """Test whether the values could be a sample of the knowledge's mixture.

    This is the test of Liu et al. 2016, with the wild bootstrap of Chwialkowski et al. 2016:
    Σ w_i w_j u(x_i, x_j) is drawn many times with random signs w. The signs are held constant
    over blocks of consecutive values, which keeps their correlation. Time is linear in n.

    Args:
        preds: Values in their natural order, such as time. NaN is ignored.
        knowledge: The distribution under the null hypothesis. Its bounds play no part.
        bandwidth: The kernel's width, in standard deviations of the knowledge.
        effective_size: How many independent values these are worth. By default it is estimated
            from their autocorrelation.
        n_bootstrap: The number of draws. The least p-value is 1 / (n_bootstrap + 1).
        seed: Seeds the draws.

    >>> from dicali import Knowledge
    >>> shifted = np.random.default_rng(0).normal(0.5, 1, size=500)
    >>> ksd_test(shifted, Knowledge.normal(0, 1)).p_value
    0.001
    """
    known, h = as_knowledge(knowledge), positive("bandwidth", bandwidth)
    draws = whole("n_bootstrap", n_bootstrap, 1)
    values = valid_values(to_numpy(preds, "preds"), "preds", at_least=MIN_VALUES)
    if effective_size is None:
        size = evidence.effective_size(Pool([values]).block_sums(evidence.BLOCKS)[0], values.size)
    else:
        size = min(number("effective_size", effective_size, 1), values.size)
    length = 1 + BLOCK_SPAN * (values.size / size - 1)
    count = min(int(np.clip(values.size / length, MIN_BLOCKS, MAX_BLOCKS)), values.size)

    blocks = [box_sums(block, known, h) for block in np.array_split(values, count)]
    total = BoxSums.merge([block.table for block in blocks])
    sums = np.zeros((count, total.boxes.size, TERMS))
    for row, block in zip(sums, blocks, strict=True):
        row[total.boxes.searchsorted(block.boxes)] = block.sums
    field = sums + from_neighbours(total.boxes, sums)
    between = sums.reshape(count, -1) @ field.reshape(count, -1).T
    np.fill_diagonal(between, 0)  # no sign changes a block's sum with itself

    signs = np.random.default_rng(seed).choice([-1.0, 1.0], size=(draws, count))
    replicas = ((signs @ between) * signs).sum(axis=1)
    as_large = np.count_nonzero(replicas >= between.sum() - 1e-12 * np.abs(between).sum())
    return GoodnessOfFit(total.statistic(h), (1 + int(as_large)) / (1 + draws), size)
