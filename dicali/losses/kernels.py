"""The KSD and the MMD of each group of a batch, and their gradients, with no pairs formed.

Both are sums of a Gaussian kernel over pairs. Values go into boxes half a bandwidth wide, each box
is reduced to eight moments, and those give the sum near every other box as a polynomial. Only boxes
that hold a value exist, so outliers cost neither time nor accuracy. The error is about 1e-6.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.special import eval_hermitenorm, factorial
from torch import Tensor

from dicali.losses.batch import GroupedBatch

_WIDTH = 0.5
_TERMS = 8
_REACH = 12
#: A group's boxes are numbered within ± this.
_FARTHEST = 1 << 30


def _translations() -> Tensor:
    """[offset, j, k]: the k-th coefficient of the field of the j-th moment, so many boxes on."""
    gap = _WIDTH * np.arange(-_REACH, _REACH + 1)[:, None, None]
    j, k = np.ogrid[:_TERMS, :_TERMS]
    derivatives = eval_hermitenorm(j + k, gap) * np.exp(-(gap**2) / 2)
    return torch.from_numpy((-1.0) ** j * derivatives / (factorial(j) * factorial(k)))


_TRANSLATIONS = _translations()


class _Boxes:
    """Where each value is. ``x`` is in bandwidths."""

    def __init__(self, x: Tensor, batch: GroupedBatch) -> None:
        places = (x / _WIDTH).round_().clamp_(-_FARTHEST, _FARTHEST)
        self.offsets = x.add(places, alpha=-_WIDTH).clamp_(-_WIDTH, _WIDTH)
        keys = places.long()
        low, high = torch.stack(torch.aminmax(keys)).cpu().tolist()
        span = high - low + 1 + _REACH
        keys = keys.sub_(low) if batch.codes is None else keys.add_(batch.codes * span - low)
        if span * len(batch.rows) <= 4 * len(x) + 1000:  # then counting is quicker than sorting
            counts = keys.new_zeros(span * len(batch.rows)).scatter_add_(
                0, keys, keys.new_ones(1).expand_as(keys)
            )
            self.keys = counts.nonzero()[:, 0]
            self.index = ((counts > 0).cumsum(0) - 1).index_select(0, keys)
            counts = counts[self.keys]
        else:
            self.keys, self.index, counts = keys.unique(return_inverse=True, return_counts=True)
        #: A value that is alone in its box is left out of its own field, which an outlier needs.
        self.shared = (counts > 1).to(x.dtype)
        self._batch = batch

    def field(self, terms: Callable[[Tensor, slice], Tensor]) -> Tensor:
        """Each box's polynomial. ``terms`` turns some values' weighted powers into moments."""
        moments = self.offsets.new_zeros(_TERMS, len(self.keys))
        weights = self._batch.weights
        for part in self._batch.pieces():
            offsets = self.offsets[part]
            powers = [torch.ones_like(offsets) if weights is None else weights[part]]
            for _ in range(1, _TERMS):
                powers.append(powers[-1] * offsets)
            moments.scatter_add_(
                1, self.index[part].expand(_TERMS, -1), terms(torch.stack(powers), part)
            )

        moments = moments.T.contiguous()
        fields = []
        steps = torch.arange(-_REACH, _REACH + 1, device=moments.device)
        translations = _TRANSLATIONS.to(moments).flatten(0, 1)
        for keys, shared in zip(self.keys.split(8192), self.shared.split(8192), strict=True):
            wanted = keys[:, None] + steps
            neighbours = torch.searchsorted(self.keys, wanted).clamp_(max=len(self.keys) - 1)
            present = (self.keys[neighbours] == wanted) * torch.where(
                steps == 0, shared[:, None], 1
            )
            near = moments.index_select(0, neighbours.flatten()) * present.reshape(-1, 1)
            fields.append(near.reshape(len(keys), -1) @ translations)
        return torch.cat(fields).T.contiguous()

    def at(self, field: Tensor, part: slice, count: int) -> list[Tensor]:
        """The field's first Taylor coefficients at some values, by Horner's rule."""
        offsets = self.offsets[part]
        rows = field.gather(1, self.index[part].expand(_TERMS, -1))
        for done in range(count):
            for k in range(_TERMS - 2, done - 1, -1):
                rows[k].addcmul_(rows[k + 1], offsets)
        return list(rows[:count])

    def own_share(self, part: slice) -> Tensor:
        """How much of a value's pair with itself must be taken out of its field."""
        shared = self.shared.index_select(0, self.index[part])
        weights = self._batch.weights
        return (
            shared if weights is None else weights[part].clamp(max=1) - (1 - shared) * weights[part]
        )


def _weighted(terms: Tensor, batch: GroupedBatch) -> Tensor:
    return terms if batch.weights is None else terms.mul_(batch.weights)


def _pairs(batch: GroupedBatch) -> Tensor:
    weights = batch.weights
    self_weights = batch.totals if weights is None else batch.sums(weights * weights.clamp(max=1))
    return (batch.totals**2 - self_weights).clamp(min=1e-30)


def stein(batch: GroupedBatch, mixtures: Tensor, bandwidth: float) -> tuple[Tensor, Tensor]:
    """``mixtures`` has each knowledge's weights, means and standard deviations."""
    x = batch.z.div_(bandwidth)
    shares, means, stds = mixtures[batch.rows].permute(1, 2, 0)
    components = torch.stack([(shares / stds).log(), means / bandwidth, (bandwidth / stds) ** 2])
    scores = torch.empty_like(x)
    slopes = torch.empty_like(x)
    for part in batch.pieces():
        logs, centres, precisions = batch.by_value(components, part)
        gaps = centres - x[part]
        pulls = gaps * precisions
        posterior = torch.addcmul(logs, gaps, pulls, value=-0.5)
        posterior = posterior.sub_(posterior.amax(0)).clamp_(min=-80).exp_()
        posterior /= posterior.sum(0)
        scores[part] = score = (posterior * pulls).sum(0)
        slopes[part] = pulls.sub_(score).square_().sub_(precisions).mul_(posterior).sum(0)

    orders = torch.arange(1, _TERMS, dtype=x.dtype, device=x.device)[:, None]

    def terms(powers: Tensor, part: slice) -> Tensor:
        moments = powers * scores[part]
        moments[1:].addcmul_(powers[:-1], orders)
        return moments

    boxes = _Boxes(x, batch)
    field = boxes.field(terms)
    for part in batch.pieces():  # the sum over pairs is s g + g′, for the witness function g
        g, rise, half_curvature = boxes.at(field, part, 3)
        self_share = boxes.own_share(part)
        score = scores[part]
        slope = slopes[part]
        g -= self_share * score
        slopes[part] = slope * g + score * rise + 2 * half_curvature
        scores[part] = score * g + rise - self_share
    scale = 1 / (_pairs(batch) * bandwidth**2)
    gradient = _weighted(slopes, batch).mul_(batch.by_value(2 * scale / bandwidth))
    return batch.sums(_weighted(scores, batch)) * scale, gradient


def mmd(batch: GroupedBatch, mixtures: Tensor, bandwidth: float) -> tuple[Tensor, Tensor]:
    """As ``stein``. A component with no width is a point mass."""
    x = batch.z.div_(bandwidth)
    shares, means, stds = mixtures[batch.rows].permute(1, 2, 0)
    means = means / bandwidth
    variances = 1 + (stds / bandwidth) ** 2
    both = variances + variances[:, None] - 1
    overlaps = torch.exp(-((means - means[:, None]) ** 2) / (2 * both)) / both.sqrt()
    theirs = (shares * shares[:, None] * overlaps).sum((0, 1))
    components = torch.stack([shares / variances.sqrt(), means, 1 / variances])
    scales = torch.stack([1 / _pairs(batch), 2 / batch.totals.clamp(min=1e-30)])

    boxes = _Boxes(x, batch)
    field = boxes.field(lambda powers, _: powers)
    terms = torch.empty_like(x)
    gradient = torch.empty_like(x)
    for part in batch.pieces():
        heights, centres, precisions = batch.by_value(components, part)
        ours, cross = batch.by_value(scales, part)
        gaps = centres - x[part]
        pulls = gaps * precisions
        bumps = gaps.mul_(pulls).mul_(-0.5).clamp_(min=-80).exp_().mul_(heights)
        g, rise = boxes.at(field, part, 2)
        terms[part] = ours * (g - boxes.own_share(part)) - cross * bumps.sum(0)
        gradient[part] = 2 * ours * rise - cross * bumps.mul_(pulls).sum(0)
    return batch.sums(_weighted(terms, batch)) + theirs, _weighted(gradient, batch).div_(bandwidth)
