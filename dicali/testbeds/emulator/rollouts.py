"""Roll an emulator out from true states, with or without a correction, and score the result."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.utils.data import DataLoader

from dicali.core.discrepancy.differentiable import squared_wasserstein
from dicali.fields.bands import Waves
from dicali.training.feedback import FeedbackCallback
from dicali.training.quiet import quiet_trainer, quietly

#: The lead at which the MSE is taken, and the most steps over which skill is followed.
SHORT_RANGE = 24
_SKILL_STEPS = 300
#: A forecast is useful while its correlation with the truth is above this.
USEFUL = 0.8
#: The climate is scored on about so many states of each member.
_SAMPLED = 500


class Rollout(LightningModule):
    """A member that goes beyond ``limit`` has blown up, and is NaN from then on."""

    def __init__(self, network: nn.Module, steps: int, limit: Tensor) -> None:
        super().__init__()
        self.network = network
        self.steps = steps
        self.limit = limit

    def predict_step(self, state: Tensor, *_: object) -> Tensor:
        """A whole rollout. A member that passes the limit is NaN from there on."""
        states = state.new_full((self.steps + 1, *state.shape), torch.nan)
        states[0] = state
        limit = self.limit.to(state.device)
        for lead in range(1, self.steps + 1):
            state = self.network(state)
            gone = ~(state.abs().flatten(2).amax(-1) <= limit).all(1)
            if gone.all():
                break
            state[gone] = torch.nan
            states[lead] = state
        return states


def roll_out(
    network: nn.Module,
    truth: Tensor,
    members: int,
    steps: int,
    correction: Callable[[Tensor], Tensor] | None = None,
    every: int = 1,
) -> dict[str, Any]:
    """The scores of members that start at even intervals along ``truth``, and what is drawn."""
    followed = min(_SKILL_STEPS, steps, len(truth) // 2)
    starts = torch.linspace(0, len(truth) - followed - 1, members).long()
    limit = 2 * truth.abs().flatten(2).amax((0, 2))
    feedback = correction and FeedbackCallback(correction, capture="network", every=every)
    first: Any = [truth[starts]]
    with quietly(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The correction acted on")  # the table gives that share
        trainer = quiet_trainer(callbacks=[feedback] if feedback else [])
        began = time.perf_counter()
        outputs: Any = trainer.predict(Rollout(network, steps, limit), DataLoader(first, None))
        seconds = time.perf_counter() - began
    states = outputs[0]
    alive = states.flatten(2)[1:, :, 0].isfinite()
    futures = truth[starts + torch.arange(followed + 1)[:, None]]
    acted = feedback.scores.acted.mean() / every if feedback and feedback.scores is not None else 0
    return {
        "stable": float(alive[-1].float().mean()),
        "survival": float(alive.float().mean()),
        **_climate_scores(states[:, alive[-1]], truth),
        **_skill_scores(states[: followed + 1], futures, truth.mean(0)),
        "acted": float(acted),
        "step_ms": 1000 * seconds / max(1, int(alive.any(1).sum())),
        **pictures(states),
    }


def _climate_scores(states: Tensor, truth: Tensor) -> dict[str, Any]:
    """Of the stable members, (time, member, channel, *grid). Each is a mean over channels."""
    if not states.shape[1]:
        return dict.fromkeys(("w2sq", "spectrum_error", "movement"), np.nan)
    stride = max(1, len(states) // _SAMPLED)
    sample = states[1:][::stride].flatten(0, 1)
    before = states[:-1][::stride].flatten(0, 1)
    channels = zip(sample.unbind(1), truth.unbind(1), strict=True)
    energies = band_energies(sample)
    distances = [float(squared_wasserstein(made, true) / true.var()) for made, true in channels]
    movement = _rms_by_channel(sample - before) / _rms_by_channel(truth.diff(dim=0))
    return {
        "w2sq": float(np.mean(distances)),
        "spectrum_error": spectrum_error(energies, band_energies(truth)),
        "movement": float(movement.mean()),
        "energies": energies,
    }


@np.errstate(divide="ignore", invalid="ignore")  # a band may have no energy
def spectrum_error(energies: NDArray, true_energies: NDArray) -> float:
    """The mean |log| of their ratio, over the bands that hold over 0.1% of a channel's energy."""
    matters = true_energies > 1e-3 * true_energies.sum(-1, keepdims=True)
    return float(np.abs(np.log(energies / true_energies))[matters].mean())


def _rms_by_channel(states: Tensor) -> Tensor:
    return states.square().flatten(2).mean((0, 2)).sqrt()


def band_energies(states: Tensor) -> NDArray:
    """(channel, band): the mean energy of the states, less that of their mean over the domain."""
    bands = Waves(states.shape[2:], [True] * (states.dim() - 2))
    waves = states - states.mean(tuple(range(2, states.dim())), keepdim=True)
    return bands.energy(bands.split(waves)).mean(0).numpy()


def _skill_scores(states: Tensor, futures: Tensor, mean: Tensor) -> dict[str, float]:
    forecast = (states - mean).flatten(2)
    truth = (futures - mean).flatten(2)
    useful = torch.cosine_similarity(forecast, truth, dim=-1)[1:] > USEFUL
    lead = min(SHORT_RANGE, len(states) - 1)
    return {
        "skill": float(useful.cumprod(0).sum(0).float().mean()),
        "mse": float((forecast[lead] - truth[lead]).square().mean() / truth.var()),
    }


def pictures(states: Tensor) -> dict[str, Any]:
    """The first member's first channel along one line, and each member's RMS, against time."""
    line = states[:, 0, 0] if states.dim() == 4 else states[:, 0, 0, 0]
    leads = np.unique(np.geomspace(1, len(states) - 1, 200).round().astype(int))
    return {
        "first_steps": line[:200].numpy(),
        "last_steps": line[-200:].numpy(),
        "leads": leads,
        "rms": states[leads].square().flatten(2).mean(-1).sqrt().numpy(),
    }
