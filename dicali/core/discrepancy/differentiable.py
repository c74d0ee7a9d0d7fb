"""``ksd`` and ``squared_wasserstein``: both discrepancies as tensors that pass gradients."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.autograd.function import once_differentiable

from dicali.core.discrepancy.stein import box_table, ksd_and_gradient, statistic, warn_of_spikes
from dicali.core.discrepancy.wasserstein import coupling, even_levels, quantile_pool
from dicali.core.inputs.arrays import require_values
from dicali.core.inputs.tensors import to_tensor
from dicali.core.inputs.weights import ValidValues, weights_of_target
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.sources import as_knowledge, is_sample
from dicali.core.samples.pool import Pool
from dicali.core.samples.quantiles import neighbours
from dicali.core.samples.repeats import summary_of
from dicali.support.aliases import Array, KnowledgeSource
from dicali.support.arguments import positive


def ksd(
    preds: Array, knowledge: KnowledgeSource, *, weights: Array = None, bandwidth: float = 3.0
) -> torch.Tensor:
    """The kernelized Stein discrepancy, U = Σ_{i≠j} u(x_i, x_j) / (n (n − 1)).

    Here u(x, x′) = k [s s′ + (s − s′) r/h² + 1/h² − r²/h⁴], with r = x − x′, k = exp(−r²/2h²) and
    s the knowledge's score. Values are standardised by the knowledge, so U has no units. It is
    unbiased, and so can be negative. Time and memory are linear in n, and first derivatives flow
    to ``preds``.

    Args:
        preds: The values x, of any shape. NaN is ignored.
        knowledge: The distribution whose score is s.
        weights: A pair counts as the product of its two weights. A weight above 1 is that many
            repeats, which pair with each other too. Areas in m² and lengths of months are first
            divided by their mean.
        bandwidth: h, in standard deviations of the knowledge.

    >>> knowledge = Knowledge.mixture([0.5, 0.5], [-0.8, 0.8], [0.6, 0.6])
    >>> round(ksd([-1.5, -0.25, 0.5, 2.0], knowledge).item(), 10)
    -1.0036743529
    """
    bandwidth = positive("bandwidth", bandwidth)
    counted = ValidValues.of(preds, weights)
    if counted.weights is not None:
        summary = summary_of(counted.weights)
        summary.warn_if_in_doubt()
        counted = counted._replace(weights=counted.weights / summary.pair_units())
    if counted.weights is None or counted.weights.max(initial=0) <= 1:
        require_values(counted.values.size, "preds", 2)
    known = as_knowledge(knowledge)
    warn_of_spikes([known])
    return _Stein.apply(to_tensor(preds, "preds"), counted, known, bandwidth)


class _Stein(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, preds: torch.Tensor, counted: ValidValues, knowledge: Knowledge, h: float
    ) -> torch.Tensor:
        values, weights, where = counted
        if not ctx.needs_input_grad[0]:
            return preds.new_tensor(statistic(box_table(values, weights, knowledge, h), h))
        value, gradient = ksd_and_gradient(knowledge.standardise(values), weights, knowledge, h)
        ctx.gradient = np.zeros(preds.shape)
        ctx.gradient.reshape(-1)[where] = gradient / knowledge.std
        return preds.new_tensor(value)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None, None, None]:
        return upstream * torch.from_numpy(ctx.gradient).to(upstream), None, None, None


def squared_wasserstein(
    preds: Array, other: Array, *, weights: Array = None, n_quantiles: int | None = None
) -> torch.Tensor:
    """2-WD² = ∫₀¹ (Q_preds(u) − Q_other(u))² du, in the squared units of the values.

    It costs one sort of each sample, and gradients flow to both.

    Args:
        preds: Values of any shape. NaN is ignored.
        other: Samples, of any number, or a knowledge.
        weights: How much each of ``preds`` counts. Samples in the shape of ``preds`` are its
            targets, and take the same weights; any others take none.
        n_quantiles: Average over the levels i / (n_quantiles + 1); the paper uses 999. By
            default the integral is exact between samples, and against a knowledge it is taken
            at each value's own level (i + ½) / n.

    >>> squared_wasserstein([0.0, 1.0, 2.0], [5.0, 3.0, 4.0]).item()
    9.0
    """
    levels = even_levels(n_quantiles)
    kind = to_tensor(preds, "preds")
    predicted, a = _sorted(preds, weights, "preds")
    if is_sample(other):
        sample, b = _sorted(other, weights_of_target(weights, preds, other), "other")
    elif levels is None:
        sample = quantile_pool(as_knowledge(other).stack, predicted)
        b = torch.from_numpy(sample.local.values)
    else:
        wanted = torch.from_numpy(as_knowledge(other).quantile(levels))
        return (_quantiles(predicted, a, levels) - wanted).square().mean().to(kind)

    if levels is not None:
        gaps = _quantiles(predicted, a, levels) - _quantiles(sample, b, levels)
    elif not predicted.weighted and not sample.weighted and len(a) == len(b):
        gaps = a.double() - b
    else:
        i, j, shares = coupling(predicted, sample)
        return ((a[i].double() - b[j]).square() @ torch.from_numpy(shares)).to(kind)
    return gaps.square().mean().to(kind)


def _sorted(given: object, weights: Array, name: str) -> tuple[Pool, torch.Tensor]:
    """The values that count as a pool of one group, and as a tensor that keeps their gradients."""
    values, weights, where = ValidValues.of(given, weights, name)
    require_values(values.size, name)
    sample = Pool.of(values, weights=weights)
    if not getattr(given, "requires_grad", False):
        return sample, torch.from_numpy(sample.local.values)
    return sample, to_tensor(given, name).reshape(-1).cpu()[where][np.argsort(values)]


def _quantiles(sample: Pool, ordered: torch.Tensor, levels: NDArray) -> torch.Tensor:
    ranks, share = neighbours(levels, sample.sizes[0])
    lower, upper = ordered[
        torch.from_numpy(sample.index_of(ranks.reshape(1, -1)).reshape(2, -1))
    ].double()
    return torch.lerp(lower, upper, torch.from_numpy(share))
