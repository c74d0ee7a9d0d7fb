"""A batch's discrepancy and its gradient. Only a few numbers go to the host."""

import torch
from torch import Tensor

from dicali.core.samples.repeats import SHORTEST_PERIOD
from dicali.losses.batch import Batch, sums_by
from dicali.losses.kernels import mmd, stein
from dicali.losses.transport import wasserstein

#: Each takes a batch, the knowledges' table and a bandwidth, and gives each group's discrepancy
#: and its derivative by each standardised value.
MEASURES = {"ksd": stein, "mmd": mmd, "wasserstein": wasserstein}


class UnknownGroupError(ValueError):
    pass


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
    kept, faults = ~z.isnan(), [torch.zeros((), dtype=torch.bool, device=z.device)] * 2
    if weights is not None:
        weights = weights.to(z.dtype).expand(preds.shape).reshape(-1)
        faults[0] = (kept & ~((weights >= 0) & weights.isfinite())).any()
        kept &= weights > 0
    counts = sums_by(kept.long(), codes, len(rows))
    faults[1], rows = ((rows < 0) & (counts > 0)).any(), rows.clamp(min=0)
    mean, std, chosen = moments[rows].T
    usable = (counts > 1) & (std > 0)
    measured = usable & (chosen > 0)
    facts = torch.stack(
        [each.long() for each in (*faults, z.isinf().any(), (counts * measured).sum())]
    )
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

    totals = (
        counts.to(z.dtype) if weights is None else sums_by(weights.where(kept, 0), codes, len(rows))
    )
    shares = totals * measured / (totals * usable).sum()
    places = None
    if size < len(z):
        places = (kept if codes is None else kept & measured[codes]).nonzero()[:, 0]
        z, weights, codes = (None if each is None else each[places] for each in (z, weights, codes))  # type: ignore[assignment]
    batch = Batch(z, weights, codes, rows, counts * measured, totals * measured)
    if weights is not None:  # as in ``ksd``, weights that are too large to be repeats are scaled
        means = totals / counts.clamp(min=1)
        units = means.where((means >= SHORTEST_PERIOD) | (means < 1e-10), 1).where(measured, 1)
        batch = batch._replace(weights=weights / batch.each(units), totals=batch.totals / units)
    z.sub_(batch.each(mean)).div_(batch.each(std))

    values, gradient = MEASURES[kind](batch, table, bandwidth)
    gradient *= batch.each(shares / std)
    if places is not None:
        gradient = z.new_zeros(preds.numel()).scatter_(0, places, gradient)
    return (values.where(measured, 0) * shares).sum(), gradient.reshape(preds.shape)


def _groups(
    preds: Tensor, labels: Tensor | None, apart: int | None, known: Tensor | None
) -> tuple[Tensor | None, Tensor]:
    """Each value's group, if there are several, and each group's knowledge, or −1."""
    codes = rows = torch.zeros(1, dtype=torch.long, device=preds.device)
    if labels is not None:
        missing = torch.finfo(labels.dtype).min
        names, codes = labels.nan_to_num(missing).unique(return_inverse=True)
        rows = -(names == missing).long()
        if known is not None:
            known = known.to(names.dtype)
            rows = torch.searchsorted(known, names).clamp(max=len(known) - 1)
            rows = rows.where(known[rows] == names, -1)
    if apart is not None:
        leads = torch.arange(preds.shape[apart], device=preds.device)
        codes = codes + len(rows) * leads.reshape(-1, *[1] * (preds.dim() - 1 - apart))
        rows = rows.repeat(len(leads))
    return codes.expand(preds.shape).reshape(-1) if len(rows) != 1 else None, rows


#: What compiled code calls. It is one step there, whose sizes may depend on the values.
measure_as_one_step = torch.library.custom_op("dicali::measure", measure, mutates_args=())


@measure_as_one_step.register_fake
def _shapes(preds: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
    return others[-1].new_empty(()), others[-1].new_empty(preds.shape)
