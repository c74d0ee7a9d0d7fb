"""Run the algorithm over all the groups of a pool, a block of groups at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from numpy.typing import NDArray

from dicali.core.algorithm import calibrate_groups, normalising_curves
from dicali.core.caveats import Caveats
from dicali.core.curves import Curves
from dicali.core.fit import Fits, Traces
from dicali.core.inputs.arrays import chunks
from dicali.core.knowledge.distribution import Knowledge, stack_of
from dicali.core.options import Options
from dicali.core.prepared import PreparedGroups
from dicali.core.samples.dependence import effective_sizes
from dicali.core.samples.grouped_values import Columns, GroupedValues
from dicali.core.samples.pool import Pool
from dicali.support.threads import in_parallel

T = TypeVar("T")
#: With so many groups in a block, its arrays stay in the processor's cache, and Python's share of
#: the time is small. Several processes take larger blocks, since they talk for each one.
GROUPS_A_BLOCK = 192
GROUPS_A_SHARED_BLOCK = 2048


class PoolFits(NamedTuple):
    """The curves of the whole calibration and of its first step, with a row for each group."""

    curves: Curves
    normalising: Curves
    traces: Traces
    caveats: Caveats


def pool_with_sizes(
    columns: Columns, n_groups: int, options: Options
) -> tuple[Pool, NDArray | None]:
    """The sorted groups, and their effective sizes if the options need those."""
    grouped = GroupedValues.gather([columns], n_groups)
    sizes = effective_sizes(grouped) if options.needs_order else None
    return Pool(grouped.sort()), sizes


def over_blocks(function: Callable[[slice], T], pool: Pool) -> list[T]:
    """Call ``function`` for each block of the pool's groups, on threads if there is one process."""
    if pool.processes.size > 1:
        return list(map(function, chunks(len(pool), GROUPS_A_SHARED_BLOCK)))
    size = min(max(len(pool) // 4, 8), GROUPS_A_BLOCK)
    return in_parallel(function, list(chunks(len(pool), size)))


def fit_pool(
    pool: Pool,
    sizes: NDArray | None,
    knowledge: Sequence[Knowledge],
    options: Options,
    record: bool = True,
) -> PoolFits:
    """Fit each group. With ``record=False``, only the curves and the caveats are of use."""

    def fit_block(block: slice) -> tuple[Fits, Curves, Caveats]:
        block_sizes = None if sizes is None else sizes[block]
        groups = PreparedGroups.of(
            pool.take(block), stack_of(knowledge[block]), options, block_sizes
        )
        fits = calibrate_groups(groups, options, record=record)
        first_step = normalising_curves(groups, options) if record else fits.curves
        return fits, first_step, Caveats.of(groups, fits, options)

    fits, normalising, block_caveats = zip(*over_blocks(fit_block, pool), strict=True)
    caveats = Caveats()
    for of_block in block_caveats:
        caveats.add(of_block)
    curves, traces = zip(*fits, strict=True)
    return PoolFits(Curves.join(curves), Curves.join(normalising), Traces.join(traces), caveats)
