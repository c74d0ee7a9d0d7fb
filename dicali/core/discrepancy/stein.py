"""The kernelized Stein discrepancy and its gradient, exactly and in linear time."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.autograd.function import once_differentiable

from dicali.core.discrepancy.boxes import BoxSums
from dicali.core.discrepancy.series import series_sum
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.mixture import Mixture
from dicali.core.knowledge.sources import as_knowledge
from dicali.core.options import positive
from dicali.core.samples.arrays import to_numpy, to_tensor, valid_values

#: One series serves values within this many bandwidths of a centre, and rows up to this long.
MAX_RADIUS = 4.0
MAX_LENGTH = 65_536


def pair_sums(z: NDArray, mass: NDArray, mixture: Mixture) -> tuple[NDArray, NDArray]:
    """Each row's sum of the Stein kernel over pairs i ≠ j, and half its gradient.

    ``z`` is (rows, n), in bandwidths from about each row's middle, as the mixtures are too. Each
    value counts ``mass`` times.
    """
    distance = np.abs(z)
    radius = float(distance.max())
    if radius <= MAX_RADIUS and z.shape[1] <= MAX_LENGTH:
        return series_sum(z, *mixture.score(z), mass, radius)
    total, gradient = np.empty(len(z)), np.empty_like(z)
    near = (distance.max(axis=1) <= MAX_RADIUS) & (z.shape[1] <= MAX_LENGTH)
    if near.any():
        total[near], gradient[near] = pair_sums(z[near], mass[near], mixture.rows(near))
    for row in np.flatnonzero(~near):
        sums = BoxSums.of(z[row], mixture.rows(row), 1.0, mass[row])
        total[row], gradient[row] = sums.pair_sum(), sums.half_gradient(z[row], mixture.rows(row))
    return total, gradient


def stein_rows(x: NDArray, mass: NDArray, mixture: Mixture, h: float) -> tuple[NDArray, NDArray]:
    """U and ∂U/∂x for each row of standardised values, (rows, n)."""
    centre = middle(x, h)[:, None]
    total, gradient = pair_sums((x - centre) / h, mass, mixture.in_units(centre, h))
    count = mass.sum(axis=1)
    scale = 1 / (count * (count - 1) * h**2)
    return total * scale, gradient * (2 * scale / h)[:, None]


def middle(x: NDArray, h: Any) -> NDArray:
    """Each row's centre of expansion. A row too wide for one series is not moved at all, since
    subtracting half of a far outlier would round the other values away."""
    low, high = x.min(axis=-1), x.max(axis=-1)
    return np.where(high - low <= 2 * MAX_RADIUS * h, (low + high) / 2, 0.0)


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
        statistic, gradient = stein_rows(x, np.ones_like(x), mixture, h)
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
