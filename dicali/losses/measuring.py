"""A batch's discrepancy and its gradient. Only a few numbers go to the host."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from dicali.core.samples.repeats import WeightSummary
from dicali.losses.batch import GroupedBatch, sums_by
from dicali.losses.kernels import mmd, stein
from dicali.losses.transport import wasserstein
from dicali.support.axes import along_axis

#: Each takes a batch, the knowledges' table and a bandwidth, and gives each group's discrepancy
#: and its derivative by each standardised value.
MEASURES = {"ksd": stein, "mmd": mmd, "wasserstein": wasserstein}


class UnknownGroupError(ValueError):
    """A batch has a label that the knowledge lacks."""


class Setting(NamedTuple):
    """The arguments of ``measure`` after the first. A custom operator must take them one by one."""

    labels: Tensor | None
    weights: Tensor | None
    apart: int | None
    kind: str
    bandwidth: float
    known: Tensor | None
    moments: Tensor
    table: Tensor


def measure(
    preds: Tensor,
    labels: Tensor | None,
    weights: Tensor | None,
    apart: int | None,
    kind: str,
    bandwidth: float,
    known: Tensor | None,
    moments: Tensor,
    table: Tensor,
) -> tuple[Tensor, Tensor]:
    """The mean over groups, by their weight, and its gradient.

    Args:
        preds: Any values. An infinite one makes both results NaN.
        labels: Numbers that broadcast against them, as ``weights`` do.
        weights: Relative, or numbers of repeats.
        apart: An axis along which groups are kept apart, as leads are.
        kind: One of ``MEASURES``.
        bandwidth: The kernel's.
        known: The knowledges' labels, rising, or None if one knowledge serves all.
        moments: For each knowledge its mean and standard deviation, and whether this kind of
            measure is the one for it.
        table: What the measure needs of each knowledge.
    """
    codes, rows = _groups(preds, labels, apart, known)
    z = preds.to(table.dtype, copy=True).reshape(-1)
    kept = ~z.isnan()
    has_bad_weight = torch.zeros((), dtype=torch.bool, device=z.device)
    if weights is not None:
        weights = weights.to(z.dtype).expand(preds.shape).reshape(-1)
        has_bad_weight = (kept & ~((weights >= 0) & weights.isfinite())).any()
        kept &= weights > 0
    counts = sums_by(kept.long(), codes, len(rows))
    has_unknown_group = ((rows < 0) & (counts > 0)).any()
    rows = rows.clamp(min=0)
    mean, std, chosen = moments[rows].T
    usable = (counts > 1) & (std > 0)
    measured = usable & (chosen > 0)
    # These four are all that is read from the device, and they come in one copy.
    checks = [has_bad_weight, has_unknown_group, z.isinf().any(), (counts * measured).sum()]
    facts = torch.stack([check.long() for check in checks])
    bad_weights, unknown, infinite, size = facts.cpu().tolist()
    if bad_weights:
        raise ValueError("weights has a negative, infinite or NaN value. Use numbers of 0 or more.")
    if unknown:
        raise UnknownGroupError(
            "groups has a label that the knowledge lacks, or NaN. Add a knowledge for it."
        )
    if infinite or not size:
        value = z.new_full((), torch.nan if infinite else 0)
        return value, value.expand(preds.shape).contiguous()

    if weights is None:
        totals = counts.to(z.dtype)
    else:
        totals = sums_by(weights.where(kept, 0), codes, len(rows))
    shares = totals * measured / (totals * usable).sum()
    places = None
    if size < len(z):
        places = (kept if codes is None else kept & measured[codes]).nonzero()[:, 0]
        z = z[places]
        weights = None if weights is None else weights[places]
        codes = None if codes is None else codes[places]
    batch = GroupedBatch(
        z=z,
        weights=weights,
        codes=codes,
        rows=rows,
        counts=counts * measured,
        totals=totals * measured,
    )
    if weights is not None:
        units = _pair_units(batch, weights)
        batch = batch._replace(weights=weights / batch.by_value(units), totals=batch.totals / units)
    z.sub_(batch.by_value(mean)).div_(batch.by_value(std))

    values, gradient = MEASURES[kind](batch, table, bandwidth)
    gradient *= batch.by_value(shares / std)
    if places is not None:
        gradient = z.new_zeros(preds.numel()).scatter_(0, places, gradient)
    return (values.where(measured, 0) * shares).sum(), gradient.reshape(preds.shape)


def _pair_units(batch: GroupedBatch, weights: Tensor) -> Tensor:
    """The weight of one repeat in each group, by the rule that ``ksd`` has."""

    def extreme(reduce: str) -> Tensor:
        if batch.codes is None:
            return getattr(weights, reduce)().reshape(1)
        start = torch.ones_like(batch.totals)
        return start.scatter_reduce(0, batch.codes, weights, reduce, include_self=False)

    columns: dict[str, Any] = {
        "size": batch.counts,
        "fractions": batch.sums((weights != weights.round()).long()),
        "mean": batch.totals / batch.counts.clamp(min=1),
        "least": extreme("amin"),
        "most": extreme("amax"),
    }
    return cast(Tensor, WeightSummary(**columns).pair_units(torch.where))


def _groups(
    preds: Tensor, labels: Tensor | None, apart: int | None, known: Tensor | None
) -> tuple[Tensor | None, Tensor]:
    """Each value's group, if there are several, and each group's knowledge, or −1."""
    codes = rows = torch.zeros(1, dtype=torch.long, device=preds.device)
    if labels is not None:
        missing = torch.finfo(labels.dtype).min
        names, codes = labels.nan_to_num(missing).unique(return_inverse=True)
        rows = torch.where(names == missing, -1, 0)
        if known is not None:
            known = known.to(names.dtype)
            rows = torch.searchsorted(known, names).clamp(max=len(known) - 1)
            rows = rows.where(known[rows] == names, -1)
    if apart is not None:
        leads = torch.arange(preds.shape[apart], device=preds.device)
        codes = codes + len(rows) * along_axis(leads, apart, preds.dim())
        rows = rows.repeat(len(leads))
    return codes.expand(preds.shape).reshape(-1) if len(rows) != 1 else None, rows


#: What compiled code calls. It is one step there, whose sizes may depend on the values.
measure_as_one_step = torch.library.custom_op("dicali::measure", measure, mutates_args=())


@measure_as_one_step.register_fake
def _shapes(preds: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
    return others[-1].new_empty(()), others[-1].new_empty(preds.shape)
