"""The 2-WD² from each group of a batch to its knowledge's quantiles, and its gradient."""

import torch
from torch import Tensor

from dicali.core.knowledge.stack import TABLE_PROBITS
from dicali.losses.batch import GroupedBatch, sums_by

#: Repeats are matched with up to so many quantiles in a group, or one for each value.
_MOST_LEVELS = 10_000


def wasserstein(batch: GroupedBatch, table: Tensor, _: float) -> tuple[Tensor, Tensor]:
    """``table`` has each knowledge's standardised quantiles."""
    order = _order(batch)
    sizes = batch.counts
    z = batch.z.index_select(0, order)
    gradient = torch.empty_like(batch.z)
    batch = batch._replace(codes=None if batch.codes is None else batch.codes[order])
    totals = batch.totals.clamp(min=1e-30)
    if batch.weights is None:
        gaps = z.sub_(_quantiles(batch, table, sizes, batch.codes, len(z)))
        values = batch.sums(gaps.square()) / totals
        return values, gradient.scatter_(0, order, gaps.mul_(batch.by_value(2 / totals)))

    # A value meets the quantiles over a stretch of levels, and is drawn to their mean there.
    weights = batch.weights[order]
    count = len(z)
    codes = batch.codes
    if not weights.frac().any():
        sizes = torch.minimum(batch.totals.long(), sizes.clamp(min=_MOST_LEVELS))
        count = int(sizes.sum())
        codes = None if codes is None else torch.repeat_interleave(sizes, output_size=count)
    quantiles = _quantiles(batch, table, sizes, codes, count)
    widths = weights.mul_(batch.by_value(sizes / totals))
    ends = widths.cumsum(0)
    cells = ends.long().clamp_(0, count - 1)
    integral = quantiles.cumsum(0)[cells] - (cells + 1 - ends) * quantiles[cells]
    met = integral.diff(prepend=integral.new_zeros(1))
    spread = sums_by(quantiles.square(), codes, len(sizes))
    sizes = sizes.clamp(min=1)
    values = (batch.sums(z * (widths * z - 2 * met)) + spread) / sizes
    return values, gradient.scatter_(0, order, 2 * (widths * z - met) / batch.by_value(sizes))


def _order(batch: GroupedBatch) -> Tensor:
    """By group, and then by value. One sort of whole numbers does both, and is the quickest."""
    bits = batch.z.float().view(torch.int32)
    keys = bits ^ ((bits >> 31) & 0x7FFFFFFF)  # which rise as the floats do
    return (keys if batch.codes is None else (batch.codes << 32) + keys).argsort(stable=True)


def _quantiles(
    batch: GroupedBatch, table: Tensor, sizes: Tensor, codes: Tensor | None, count: int
) -> Tensor:
    """Each group's quantiles at the midpoints of so many equal shares, one group after another."""
    batch = batch._replace(z=table.new_empty(count), codes=codes)
    pieces = []
    probits = torch.from_numpy(TABLE_PROBITS).to(table)
    starts = sizes.cumsum(0) - sizes
    firsts = batch.rows * table.shape[1]
    for part in batch.pieces():
        ranks = torch.arange(*part.indices(count), dtype=table.dtype, device=table.device)
        wanted = torch.special.ndtri(
            (ranks + 0.5 - batch.by_value(starts, part)) / batch.by_value(sizes, part)
        )
        lower = torch.searchsorted(probits, wanted).clamp_(1, len(probits) - 1) - 1
        share = (wanted - probits.index_select(0, lower)) / probits.diff().index_select(0, lower)
        lower += batch.by_value(firsts, part)
        ends = (table.view(-1).index_select(0, place) for place in (lower, lower + 1))
        pieces.append(torch.lerp(next(ends), next(ends), share.clamp_(0, 1)))
    return torch.cat(pieces)
