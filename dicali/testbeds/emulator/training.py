"""The ways of training an emulator."""

import time
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader

from dicali.fields.spectrum import SpectrumLoss
from dicali.losses import DISCREPANCIES
from dicali.support.axes import along_axis
from dicali.testbeds.emulator.config import EmulatorStudy
from dicali.testbeds.emulator.networks import Network
from dicali.training.hybrid.callback import HybridLossCallback
from dicali.training.quiet import quiet_trainer, quietly


class StateMMD(nn.Module):
    """The squared MMD between a batch of whole states and as many true ones.

    DySLIM (Schiff et al. 2024) has this term, with a sum of rational quadratic kernels. The
    bandwidths here are shares of the usual distance between two true states.
    """

    def __init__(self, snapshots: Tensor) -> None:
        super().__init__()
        self.snapshots = snapshots.flatten(1)
        self.distance = 2 * float(self.snapshots.var(0).sum())

    def forward(self, preds: Tensor) -> Tensor:
        drawn = self.snapshots[torch.randint(len(self.snapshots), (len(preds),))].to(preds)
        states = torch.cat([preds.flatten(1), drawn])
        norms = states.square().sum(1)
        squares = (norms[:, None] + norms - 2 * states @ states.T) / self.distance
        kernel = sum(width**2 / (width**2 + squares) for width in (0.2, 0.5, 0.9, 1.3))
        count = len(preds)
        signs = torch.cat([torch.ones(count), -torch.ones(count)]).to(preds)
        same = signs[:, None] == signs
        shares = torch.where(same, 1 / (count * max(count - 1, 1)), -1 / count**2)
        return (kernel * shares.fill_diagonal_(0)).sum()


class Training(LightningModule):
    """Trains on the MSE over windows of a trajectory, in units of a usual step's.

    With ``free_steps``, it also keeps a batch of states that run free: each training step advances
    them once, and each starts again from the truth after that many. They are the "preds" that a
    hybrid loss acts on, so that its gradient passes through their last step.
    """

    def __init__(
        self, network: Network, lr: float, steps: int, noise: float = 0, free_steps: int = 0
    ) -> None:
        super().__init__()
        self.network = network
        self.lr = lr
        self.steps = steps
        self.noise = noise
        self.free_steps = free_steps
        self.free: Tensor | None = None

    def training_step(self, window: Tensor, index: int) -> dict[str, Tensor]:
        """The error over a window of steps, and for a hybrid the states of a free rollout."""
        start = window[:, 0]
        errors = []
        state = start + self.noise * torch.randn_like(start) if self.noise else start
        for target in window[:, 1:].unbind(1):
            state = self.network(state)
            errors.append((state - target).square().mean())
        loss = torch.stack(errors).mean() / self.network.step_size**2
        if not self.free_steps:
            return {"loss": loss}
        free = start.clone() if self.free is None else self.free
        ages = torch.arange(len(free), device=free.device) * self.free_steps // len(free) + index
        again = (ages % self.free_steps == 0) | ~(free.flatten(1).abs().amax(1) < 100)
        free[again] = start[again]
        preds = self.network(free)
        self.free = preds.detach().clone()
        return {"loss": loss, "preds": preds}

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.lr)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def train(
    network: Network,
    snapshots: Tensor,
    config: EmulatorStudy,
    method: str | None = None,
    setting: float | None = None,
) -> float:
    """Train from the start, or fine-tune by a method with its setting. Returns the seconds."""
    lr = 3e-3 if method is None else 5e-4
    steps = config.training_steps if method is None else config.tuning_steps
    kind = method.removeprefix("hybrid_") if method and method.startswith("hybrid_") else None
    noise = (setting or 0) if method == "noise" else 0
    module = Training(network, lr, steps, noise, config.free_steps if kind else 0)
    length = 1 + (config.unrolled_steps if method == "unrolled" else 1)
    starts = torch.randint(len(snapshots) - length + 1, (steps, config.batch_size, 1))
    windows: Any = list(starts + torch.arange(length))
    loader = DataLoader(windows, batch_size=None, collate_fn=snapshots.__getitem__)
    callbacks = [_hybrid_loss(kind, setting or 0, snapshots)] if kind else []
    with quietly():
        trainer = quiet_trainer(max_epochs=1, gradient_clip_val=1.0, callbacks=callbacks)
        start = time.perf_counter()
        trainer.fit(module, loader)
    return time.perf_counter() - start


def _hybrid_loss(kind: str, weight: float, snapshots: Tensor) -> HybridLossCallback:
    if kind == "spectrum":
        loss: nn.Module = SpectrumLoss(snapshots, grid="periodic")
    elif kind == "mmd":
        loss = StateMMD(snapshots)
    else:
        loss = ByChannel(DISCREPANCIES[kind](knowledge_by_channel(snapshots)))
    return HybridLossCallback(None, weight=weight, discrepancy=loss)


def knowledge_by_channel(snapshots: Tensor) -> dict[int, Tensor]:
    return dict(enumerate(snapshots.unbind(1)))


class ByChannel(nn.Module):
    """Calls a loss or a layer with each state's channels as its groups."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, states: Tensor) -> Tensor:
        channels = torch.arange(states.shape[1], device=states.device)
        return self.inner(states, along_axis(channels, 1, states.dim())[None])
