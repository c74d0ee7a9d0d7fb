"""Distribution terms for a training loss. All have no units, and cost time linear in the batch."""

from itertools import compress

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from dicali.core.discrepancy.stein import ksd_and_gradient, warn_of_spikes
from dicali.core.inputs.arrays import to_numpy
from dicali.core.inputs.groups import label_array, look_up, split
from dicali.core.knowledge.sources import as_knowledge_table
from dicali.core.samples.quantiles import midpoints, probit
from dicali.support.aliases import Array, KnowledgeSource
from dicali.support.arguments import positive


class DistributionLoss(nn.Module):
    """A discrepancy between a batch and the knowledge, averaged over groups by their sizes.

    NaN is ignored, and so is a group with one value in the batch, or whose knowledge is all at
    a bound. A subclass gives ``by_group``.
    """

    def __init__(self, knowledge: KnowledgeSource) -> None:
        super().__init__()
        table = as_knowledge_table(knowledge)
        self._rows = {label: row for row, label in enumerate(table)}
        self._knowledge = list(table.values())
        self._moments = np.array([(known.mean, known.std) for known in self._knowledge])

    @property
    def variance(self) -> float:
        """The knowledge's variance, averaged over groups. Times this, the loss has MSE's units."""
        return float(np.square(self._moments[:, 1]).mean())

    def forward(self, preds: torch.Tensor, groups: Array = None) -> torch.Tensor:
        dtype = torch.promote_types(preds.dtype, torch.float32)
        values = to_numpy(preds, "preds")
        members = split(values, label_array(groups, preds))
        rows = np.array(look_up(self._rows, members, "knowledge"), dtype=np.intp)
        everywhere = np.arange(values.size)
        indices = [everywhere[index] for index in members.values()]
        sizes = np.array([index.size for index in indices])
        usable = (sizes > 1) & (self._moments[rows, 1] > 0)
        if not usable.any():
            return preds.reshape(-1)[:0].sum().to(dtype)
        index = np.concatenate([*compress(indices, usable)])
        rows, sizes = rows[usable], sizes[usable]
        mean, std = torch.from_numpy(self._moments[rows].repeat(sizes, axis=0)).T
        z = (preds.reshape(-1).cpu().double()[index] - mean) / std
        each = self.by_group(z, sizes, rows)
        return (each * torch.from_numpy(sizes / sizes.sum())).sum().to(preds.device, dtype)

    def by_group(self, z: torch.Tensor, sizes: NDArray, rows: NDArray) -> torch.Tensor:
        """Each group's discrepancy.

        Args:
            z: The standardised values, one group after another.
            sizes: How many values each group has.
            rows: Which knowledge each group has.
        """
        raise NotImplementedError


def _sum_by_group(terms: torch.Tensor, sizes: NDArray) -> torch.Tensor:
    owner = torch.from_numpy(np.arange(sizes.size).repeat(sizes))
    return terms.new_zeros(sizes.size, *terms.shape[1:]).index_add(0, owner, terms)


class KSDLoss(DistributionLoss):
    """``ksd`` as a loss: ``loss(preds, groups=None)``.

    >>> from dicali import Knowledge
    >>> loss = KSDLoss(Knowledge.mixture([0.5, 0.5], [-0.8, 0.8], [0.6, 0.6]))
    >>> loss(torch.tensor([-1.5, -0.25, 0.5, 2.0]))
    tensor(-1.0037)
    """

    def __init__(self, knowledge: KnowledgeSource, *, bandwidth: float = 3.0) -> None:
        super().__init__(knowledge)
        self.bandwidth = positive("bandwidth", bandwidth)
        warn_of_spikes(self._knowledge)

    def by_group(self, z: torch.Tensor, sizes: NDArray, rows: NDArray) -> torch.Tensor:
        groups = zip(np.split(z.detach().numpy(), sizes.cumsum()[:-1]), rows, strict=True)
        found = [
            ksd_and_gradient(x, None, self._knowledge[row], self.bandwidth) for x, row in groups
        ]
        values, gradients = zip(*found, strict=True)
        # The second term is zero, and hands the analytic gradient to autograd.
        carrier = torch.from_numpy(np.concatenate(gradients)) * (z - z.detach())
        return z.new_tensor(values) + _sum_by_group(carrier, sizes)


class WassersteinLoss(DistributionLoss):
    """``squared_wasserstein`` over the knowledge's variance: ``loss(preds, groups=None)``.

    >>> from dicali import Knowledge
    >>> knowledge = Knowledge.normal(0, 2)
    >>> WassersteinLoss(knowledge)(knowledge.quantile(torch.tensor([0.25, 0.75])) + 1)
    tensor(0.2500)
    """

    def by_group(self, z: torch.Tensor, sizes: NDArray, rows: NDArray) -> torch.Tensor:
        order = np.lexsort([z.detach().numpy(), np.arange(sizes.size).repeat(sizes)])
        known = [self._knowledge[row] for row in rows]
        exact = [
            k.standardise(k.at_probits(probit(midpoints(size))))
            for k, size in zip(known, sizes.tolist(), strict=True)
        ]
        gaps = z[order] - torch.from_numpy(np.concatenate(exact))
        return _sum_by_group(gaps.square(), sizes) / torch.from_numpy(sizes)


class MMDLoss(DistributionLoss):
    """The unbiased squared maximum mean discrepancy: ``loss(preds, groups=None)``.

    With a Gaussian kernel, MMD² is the mean squared gap between two characteristic functions,
    over frequencies drawn from N(0, 1/bandwidth²). The mixture's is known, so nothing is sampled
    and no pairs are formed. The integral is good to 1e-6 for values within 30 bandwidths.

    >>> from dicali import Knowledge
    >>> MMDLoss(Knowledge.normal(0, 1))(torch.tensor([2.0, 3.0]))
    tensor(0.8492)
    """

    def __init__(self, knowledge: KnowledgeSource, *, bandwidth: float = 1.0) -> None:
        super().__init__(knowledge)
        nodes = (np.arange(32) + 0.5) / 6
        self._weights = np.exp(-(nodes**2) / 2) * np.sqrt(2 / np.pi) / 6
        self._frequencies = omega = nodes / positive("bandwidth", bandwidth)
        mixtures = (np.array(each.standard_mixture)[..., None] for each in self._knowledge)
        known = np.array(
            [
                (w * np.exp(1j * omega * m - (omega * s) ** 2 / 2)).sum(axis=0)
                for w, m, s in mixtures
            ]
        )
        self._known = np.stack([known.real, known.imag], axis=1)

    def by_group(self, z: torch.Tensor, sizes: NDArray, rows: NDArray) -> torch.Tensor:
        phase = z[:, None] * torch.from_numpy(self._frequencies)
        n = torch.from_numpy(sizes)[:, None]
        sums = torch.stack([_sum_by_group(wave, sizes) for wave in (phase.cos(), phase.sin())], 1)
        known = torch.from_numpy(self._known[rows])
        own = (sums.square().sum(1) - n) / (n * (n - 1))
        gaps = own - 2 * (sums * known).sum(1) / n + known.square().sum(1)
        return gaps @ torch.from_numpy(self._weights)


#: The discrepancies that ``HybridLossModule`` and the comparisons know by name.
DISCREPANCIES: dict[str, type[DistributionLoss]] = {
    "ksd": KSDLoss,
    "wasserstein": WassersteinLoss,
    "mmd": MMDLoss,
}
