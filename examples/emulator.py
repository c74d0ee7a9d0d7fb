"""Roll ERA5's hourly temperature forward for 600 hours, as it is and with two guards.

    python examples/emulator.py [FILE]

With no FILE, the script downloads March 2019 over the British Isles; see public_data.py. A file of
your own is netCDF, with a month of hourly ``t2m`` (time, y, x).
"""

import argparse
from pathlib import Path

import pandas as pd
import torch
import xarray as xr
from lightning.pytorch import LightningModule, Trainer, seed_everything
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import dicali

TRAINING_HOURS = 21 * 24
STEPS = 600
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


def hours_ahead(batch: list[Tensor]) -> Tensor:
    """(member, lead): the hour of the day that each state of the rollout is for."""
    return (batch[1][:, None] + torch.arange(1, STEPS + 1)) % 24


def read(path: Path | None) -> xr.DataArray:
    if path is not None:
        return xr.load_dataset(path).t2m
    import public_data  # which needs more packages

    return public_data.era5()


def main(
    path: Path | None, picture: Path | None = None, seed: int = 0, epochs: int = 30
) -> pd.DataFrame:
    seed_everything(seed, verbose=False)
    t2m = read(path)
    kelvin = torch.tensor(t2m.values)[:, None]
    hours = torch.tensor(t2m.time.dt.hour.values)
    mean = kelvin[:TRAINING_HOURS].mean()
    std = kelvin[:TRAINING_HOURS].std()
    states = (kelvin - mean) / std
    seen = states[:TRAINING_HOURS]

    model = Emulator(states.shape[2:])
    pairs = TensorDataset(seen[:-1], hours[: TRAINING_HOURS - 1], seen[1:])
    Trainer(max_epochs=epochs, **QUIET).fit(model, DataLoader(pairs, batch_size=8, shuffle=True))

    starts = torch.arange(TRAINING_HOURS, len(states) - 24, 27)
    members = DataLoader(TensorDataset(states[starts], hours[starts]), batch_size=len(starts))
    guard = dicali.ClimateGuard.fit(seen)
    feedback = dicali.FeedbackCallback(guard, capture="network")
    with torch.no_grad():
        preds = model.network(seen[:-1], hours[: TRAINING_HOURS - 1])
    guard = dicali.ClimateGuard.fit(seen[1:], groups=hours[1:TRAINING_HOURS], preds=preds)
    living = dicali.FeedbackCallback(guard, capture="network", groups=hours_ahead)
    rollouts = {
        "raw": Trainer(**QUIET).predict(model, members)[0] * std + mean,
        "guard": Trainer(callbacks=[feedback], **QUIET).predict(model, members)[0] * std + mean,
        "with errors": Trainer(callbacks=[living], **QUIET).predict(model, members)[0] * std + mean,
    }

    if picture:
        draw(rollouts, kelvin).savefig(picture, dpi=110)
    rows = {name: scores(rollout, kelvin[starts + 24]) for name, rollout in rollouts.items()}
    rows["guard"]["states corrected, %"] = 100 * feedback.scores.acted.mean()
    rows["ERA5, the whole month"] = scores(kelvin[:, None], None)
    return pd.DataFrame(rows).T


def scores(rollout: Tensor, truth: Tensor | None) -> dict[str, float]:
    """``rollout`` is (lead, member, 1, y, x), and ``truth`` is what happened 24 hours on."""
    late = rollout[len(rollout) // 2 :].double()
    figures = {
        "lowest, K": rollout.min(),
        "highest, K": rollout.max(),
        "change from day to day, K": (late[24:] - late[:-24]).square().mean().sqrt(),
    }
    if truth is not None:
        figures["RMSE at 24 h, K"] = (rollout[23] - truth).square().mean().sqrt()
    return {name: float(value) for name, value in figures.items()}


def draw(rollouts: dict[str, Tensor], kelvin: Tensor) -> Figure:
    figure = Figure(figsize=(10, 3), layout="constrained")
    panels = figure.subplots(1, len(rollouts), sharey=True)
    for axes, (name, rollout) in zip(panels, rollouts.items(), strict=True):
        axes.axhspan(kelvin.min(), kelvin.max(), color="0.9", label="ERA5's range in the month")
        for extreme, colour in ((rollout.amax((2, 3, 4)), "C3"), (rollout.amin((2, 3, 4)), "C0")):
            axes.plot(extreme, color=colour, linewidth=0.6, alpha=0.6)
        axes.set(title=name, xlabel="hours", ylim=(240, 320))
    panels[0].set_ylabel("warmest and coldest cell, K")
    panels[1].legend(frameon=False, loc="upper right")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path, nargs="?", help="by default, the data is downloaded")
    table = main(parser.parse_args().file, Path("emulator.png"))
    print(table.to_string(na_rep="", float_format="{:.4g}".format))
