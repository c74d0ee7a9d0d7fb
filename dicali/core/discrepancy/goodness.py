"""The KSD goodness-of-fit test, in linear time."""

import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dicali.core.discrepancy import boxes
from dicali.core.discrepancy.stein import box_table, statistic
from dicali.core.inputs.arrays import require_values
from dicali.core.inputs.weights import ValidValues
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import limits
from dicali.core.knowledge.sources import as_knowledge
from dicali.core.knowledge.stack import TABLE_LEVELS
from dicali.core.samples.dependence import effective_sizes
from dicali.core.samples.grouped_values import Columns, GroupedValues
from dicali.core.samples.pool import MIN_VALUES
from dicali.core.samples.quantiles import probit
from dicali.support.aliases import Array, KnowledgeSource
from dicali.support.arguments import number, positive, whole

#: Fewer blocks than this have too few sign patterns for a p-value; more only cost time.
MIN_BLOCKS = 10
MAX_BLOCKS = 128
#: A block spans this many correlation times, so that neighbouring blocks are nearly independent.
BLOCK_SPAN = 10


@dataclass(frozen=True)
class GoodnessOfFit:
    """The result of ``ksd_test``. ``statistic`` is ``ksd`` of the values."""

    statistic: float
    p_value: float
    effective_size: float


def ksd_test(
    preds: Array,
    knowledge: KnowledgeSource,
    *,
    bandwidth: float = 3.0,
    effective_size: float | None = None,
    n_bootstrap: int = 999,
    seed: int = 0,
) -> GoodnessOfFit:
    """Test whether the values could be a sample of the knowledge.

    This is the test of Liu et al. 2016, with the wild bootstrap of Chwialkowski et al. 2016:
    Σ w_i w_j u(x_i, x_j) is drawn many times with random signs w. The signs are held constant
    over blocks of consecutive values, which keeps their correlation. Time is linear in n.

    The null hypothesis is the knowledge's mixture. But no density describes dry days or counts,
    so where the knowledge has ties, each value's level in it is tested against the uniform
    distribution, with ties broken at random.

    Args:
        preds: Values in their natural order, such as time. NaN is ignored.
        knowledge: The distribution under the null hypothesis.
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
    known = as_knowledge(knowledge)
    h = positive("bandwidth", bandwidth)
    draws = whole("n_bootstrap", n_bootstrap, 1)
    values = ValidValues.of(preds, None).values
    require_values(values.size, "preds", MIN_VALUES)
    if effective_size is None:
        size = effective_sizes(GroupedValues.gather([Columns(values)], 1)).item()
    else:
        size = min(number("effective_size", effective_size, 1), values.size)
    length = 1 + BLOCK_SPAN * (values.size / size - 1)
    count = min(int(np.clip(values.size / length, MIN_BLOCKS, MAX_BLOCKS)), values.size)

    observed = statistic(box_table(values, None, known, h), h)
    if known.has_ties:
        values = _normal_scores(values, known, seed)
        known = Knowledge.normal(0, 1)
    between = _sums_between([box_table(b, None, known, h) for b in np.array_split(values, count)])
    np.fill_diagonal(between, 0)  # no sign changes a block's sum with itself
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], size=(draws, count))
    replicas = ((signs @ between) * signs).sum(axis=1)
    as_large = np.count_nonzero(replicas >= between.sum() - 1e-12 * np.abs(between).sum())
    return GoodnessOfFit(observed, (1 + int(as_large)) / (1 + draws), size)


def _sums_between(tables: list[NDArray]) -> NDArray:
    """The sum of the Stein kernel between each two blocks, from the blocks' tables."""
    centres = boxes.merge(tables)[:, boxes.CENTRE]
    sums = np.zeros((len(tables), centres.size, boxes.TERMS))
    for rows, table in zip(sums, tables, strict=True):
        rows[centres.searchsorted(table[:, boxes.CENTRE])] = table[:, boxes.SUMS :]
    field = sums + boxes.neighbours_field(sums, centres)
    return sums.reshape(len(tables), -1) @ field.reshape(len(tables), -1).T


def _normal_scores(values: NDArray, knowledge: Knowledge, seed: int) -> NDArray:
    """Standard normal values, if these are a sample of the knowledge."""
    x = values.astype(np.float64).clip(*limits(knowledge.bounds))
    rounding = 1e-7 * (np.abs(x) + 1e-3 * knowledge.std)  # a tie in float32 is still a tie
    below, through = np.interp([x - rounding, x + rounding], knowledge.table, TABLE_LEVELS)
    # Seeded by the values too: one draw, shared by every test, would bias them all alike.
    rng = np.random.default_rng([seed, zlib.crc32(x.tobytes())])
    least = 0.5 / min(knowledge.sample_size or np.inf, 100 * x.size)
    return probit(np.clip(below + rng.random(x.size) * (through - below), least, 1 - least))
