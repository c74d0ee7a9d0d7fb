"""A knowledge's log density and score at any values, in torch so that gradients flow."""

import math

import torch

from dicali.core.inputs.arrays import is_tensor, like
from dicali.core.inputs.tensors import to_tensor
from dicali.core.knowledge.mixture import Mixture
from dicali.support.aliases import Array


def log_prob_and_score(x: Array, mixture: Mixture, mean: float, std: float) -> tuple[Array, Array]:
    """Both in the kind of ``x``. ``mixture`` is that of (x − mean) / std."""
    values = to_tensor(x, "x")
    weights, means, stds = (torch.tensor(field, device="cpu") for field in mixture)
    offsets = (means - (values.cpu().double()[..., None] - mean) / std) / stds
    logs = (weights / stds).log() - offsets**2 / 2
    log_prob = (logs.logsumexp(-1) - math.log(std * math.sqrt(2 * math.pi))).to(values)
    score = ((logs.softmax(-1) * offsets / stds).sum(-1) / std).to(values)
    if is_tensor(x):
        return log_prob, score
    return like(log_prob.numpy(), x)[()], like(score.numpy(), x)[()]
