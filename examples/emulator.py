"""Roll ERA5's hourly temperature forward for 600 hours, without a guard and with one.

    python examples/emulator.py era5_uk_t2m.nc

The file holds ``t2m`` (time, y, x) over the British Isles in March 2019, from the Copernicus
Climate Change Service. docs/tutorials/emulator.md says how to get it.
"""

import sys
from pathlib import Path

import pandas as pd
import torch
import xarray as xr
from lightning.pytorch import LightningModule, Trainer, seed_everything
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import dicali

TRAINING_HOURS, STEPS = 21 * 24, 600
QUIET = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}


class Network(nn.Module):
    """From the temperature and the hour of the day to the next hour's temperature."""

    def __init__(self, shape: torch.Size, width: int = 16) -> None:
        super().__init__()
        self.places = nn.Parameter(torch.zeros(3, *shape))  # it learns where the land is
        self.layers = nn.Sequential(
            nn.Conv2d(6, width, 3, padding=1, padding_mode="replicate"),
            nn.SiLU(),
            nn.Conv2d(width, width, 3, padding=1),
            nn.SiLU(),
            nn.Conv2d(width, 1, 3, padding=1),
        )

    def forward(self, state: Tensor, hour: Tensor) -> Tensor:
        angle = (2 * torch.pi * hour / 24).reshape(-1, 1, 1, 1).expand_as(state)
        places = self.places.expand(len(state), -1, -1, -1)
        return state + 0.2 * self.layers(torch.cat([state, angle.sin(), angle.cos(), places], 1))


class Emulator(LightningModule):
    """It knows nothing of dicali."""

    def __init__(self, shape: torch.Size) -> None:
        super().__init__()
        self.network = Network(shape)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        state, hour, following = batch
        return nn.functional.mse_loss(self.network(state, hour), following)

    def predict_step(self, batch: list[Tensor]) -> Tensor:
        state, hour = batch
        return torch.stack([state := self.network(state, hour + lead) for lead in range(STEPS)])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)


def main(path: Path, picture: Path | None = None, seed: int = 0, epochs: int = 30) -> pd.DataFrame:
    seed_everything(seed, verbose=False)
    t2m = xr.load_dataset(path).t2m
    kelvin, hours = torch.tensor(t2m.values)[:, None], torch.tensor(t2m.time.dt.hour.values)
    mean, std = kelvin[:TRAINING_HOURS].mean(), kelvin[:TRAINING_HOURS].std()
    states = (kelvin - mean) / std
    seen = states[:TRAINING_HOURS]

    model = Emulator(states.shape[2:])
    pairs = TensorDataset(seen[:-1], hours[: TRAINING_HOURS - 1], seen[1:])
    Trainer(max_epochs=epochs, **QUIET).fit(model, DataLoader(pairs, batch_size=8, shuffle=True))

    starts = torch.arange(TRAINING_HOURS, len(states) - 24, 27)
    members = DataLoader(TensorDataset(states[starts], hours[starts]), batch_size=len(starts))
    guard = dicali.ClimateGuard.fit(seen)
    feedback = dicali.FeedbackCallback(guard, capture="network")
    rollouts = {
        "raw": Trainer(**QUIET).predict(model, members)[0] * std + mean,
        "guard": Trainer(callbacks=[feedback], **QUIET).predict(model, members)[0] * std + mean,
    }

    if picture:
        draw(rollouts, kelvin).savefig(picture, dpi=110)
    rows = {name: scores(each, kelvin[starts + 24]) for name, each in rollouts.items()}
    rows["guard"]["states corrected, %"] = 100 * feedback.scores.acted.mean()
    rows["ERA5, the whole month"] = scores(kelvin[:, None], None)
    return pd.DataFrame(rows).T


def scores(rollout: Tensor, truth: Tensor | None) -> dict[str, float]:
    """``rollout`` is (lead, member, 1, y, x), and ``truth`` is what happened 24 hours on."""
    late = rollout[len(rollout) // 2 :].double()
    found = {
        "lowest, K": rollout.min(),
        "highest, K": rollout.max(),
        "change from day to day, K": (late[24:] - late[:-24]).square().mean().sqrt(),
    }
    if truth is not None:
        found["RMSE at 24 h, K"] = (rollout[23] - truth).square().mean().sqrt()
    return {name: float(value) for name, value in found.items()}


def draw(rollouts: dict[str, Tensor], kelvin: Tensor) -> Figure:
    figure = Figure(figsize=(8, 3), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (name, rollout) in zip(panels, rollouts.items(), strict=True):
        axes.axhspan(kelvin.min(), kelvin.max(), color="0.9", label="ERA5's range in the month")
        for extreme, colour in ((rollout.amax((2, 3, 4)), "C3"), (rollout.amin((2, 3, 4)), "C0")):
            axes.plot(extreme, color=colour, linewidth=0.6, alpha=0.6)
        axes.set(title=name, xlabel="hours", ylim=(240, 320))
    panels[0].set_ylabel("warmest and coldest cell, K")
    panels[1].legend(frameon=False, loc="upper right")
    return figure


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(
        main(Path(sys.argv[1]), Path("emulator.png")).to_string(
            na_rep="", float_format="{:.4g}".format
        )
    )
