"""The kernelized Stein discrepancy and its gradient, exactly and in linear time."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.autograd.function import once_differentiable

from dicali.core.arrays import to_numpy, to_tensor, valid_values
from dicali.core.boxes import BoxSums
from dicali.core.knowledge import Knowledge
from dicali.core.mixture import Mixture
from dicali.core.options import positive
from dicali.core.series import series_sum
from dicali.core.sources import as_knowledge

#: One series serves values within this many bandwidths of a centre, and rows up to this long.
MAX_RADIUS = 4.0
MAX_LENGTH = 65_536


def stein_rows(
    x: NDArray, mass: NDArray, mixture: Mixture, bandwidth: NDArray
) -> tuple[NDArray, NDArray]:
    """U and ∂U/∂x for each row of ``x``, (rows, n), in which each value counts ``mass`` times."""
    low, high, h = x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True), bandwidth[:, None]
    radius = (high - low) / (2 * h)
    widest = radius.max()
    if widest <= MAX_RADIUS and x.shape[1] <= MAX_LENGTH:
        score, slope = mixture.score(x)
        z = (x - (low + high) / 2) / h
        total, gradient = series_sum(z, score * h, slope * (h * h), mass, widest)
    elif len(x) == 1:
        arguments = x[0], mixture.rows(0), bandwidth[0]
        sums = BoxSums.of(*arguments, mass[0])
        total, gradient = np.array([sums.pair_sum()]), sums.half_gradient(*arguments)[None]
    else:
        # Rows that one series can span stay together, and the others go one by one.
        near = (radius[:, 0] <= MAX_RADIUS) & (x.shape[1] <= MAX_LENGTH)
        statistic, gradient = np.empty(len(x)), np.empty_like(x)
        for rows in (np.flatnonzero(near), *np.flatnonzero(~near)[:, None]):
            if rows.size:
                part = x[rows], mass[rows], mixture.rows(rows), bandwidth[rows]
                statistic[rows], gradient[rows] = stein_rows(*part)
        return statistic, gradient
    count = mass.sum(axis=1, keepdims=True)
    scale = 1 / (count * (count - 1) * h * h)
    gradient *= 2 * scale / h
    return total * scale[:, 0], gradient


def box_sums(values: NDArray, knowledge: Knowledge, bandwidth: float) -> BoxSums:
    """The additive summary from which ``ksd`` of finite ``values`` follows."""
    return BoxSums.of(knowledge._standardise(values), knowledge._mixture, bandwidth)


class _Stein(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, preds: torch.Tensor, knowledge: Knowledge, h: float) -> torch.Tensor:
        values = to_numpy(preds, "preds")
        valid = valid_values(values, "preds", at_least=2)
        if valid.size > MAX_LENGTH and not ctx.needs_input_grad[0]:
            return preds.new_tensor(box_sums(valid, knowledge, h).statistic(h))
        x = knowledge._standardise(valid)[None]
        mixture = knowledge._mixture.rows(None)
        statistic, gradient = stein_rows(x, np.ones_like(x), mixture, np.array([h]))
        ctx.gradient = np.zeros_like(values)
        ctx.gradient[~np.isnan(values)] = gradient[0] / knowledge.std
        return preds.new_tensor(statistic[0])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return upstream * torch.from_numpy(ctx.gradient).to(upstream), None, None


def ksd(preds: Any, knowledge: Any, *, bandwidth: float = 3.0) -> torch.Tensor:
    """The kernelized Stein discrepancy, U = Σ_{i≠j} u(x_i, x_j) / (n (n − 1)).

    Here u(x, x′) = k [s s′ + (s − s′) r/h² + 1/h² − r²/h⁴], with r = x − x′, k = exp(−r²/2h²) and
    s the knowledge's score. Values are standardised by the knowledge, so U has no units. It is
    unbiased, and so can be negative. Time and memory are linear in n, and first derivatives flow
    to ``preds``.

    Args:
        preds: The values x, of any shape. NaN is ignored.
        knowledge: The distribution whose score is s.
        bandwidth: h, in standard deviations of the knowledge.

    >>> knowledge = Knowledge.mixture([0.5, 0.5], [-0.8, 0.8], [0.6, 0.6])
    >>> round(ksd([-1.5, -0.25, 0.5, 2.0], knowledge).item(), 10)
    -1.0036743529
    """
    bandwidth = positive("bandwidth", bandwidth)
    return _Stein.apply(to_tensor(preds, "preds"), as_knowledge(knowledge), bandwidth)
