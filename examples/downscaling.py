"""Calibrate your own model: downscale winter rain and temperature over Iberia.

    python examples/downscaling.py [FOLDER] [--figure maps.png]

With no FOLDER, the script downloads its data; see public_data.py. A small network learns
E-OBS from the reanalysis in the winters 1983–1995, stops early on 1996–1997, and is scored on
1998–2002. The knowledge, one for each cell and variable, is E-OBS in 1983–1997.
"""

import argparse
import logging
import tempfile
import warnings
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
import numpy as np
import pandas as pd
import torch
import xarray as xr
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import dicali
from dicali.comparison.baselines import ResidualForecast, coverage

TRAIN = (1983, 1995)
VALIDATE = (1996, 1997)
KNOWN = (1983, 1997)
EVALUATE = (1998, 2002)
PREDICTORS = ["psl", "ta850", "hus850"]
CHANNELS = ["pr", "tas"]
WET = 1.0  # mm a day
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "devices": 1}


class Downscaler(lightning.LightningModule):
    """It knows nothing of dicali, works in standardised units, and its steps return only a loss."""

    def __init__(self, cells: int) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, outputs in ((3, 50), (50, 25), (25, 10)):
            layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.ReLU()]
        dense = [nn.Flatten(), nn.Linear(10 * 5 * 7, 2 * cells), nn.Unflatten(1, (2, cells))]
        self.network = nn.Sequential(*layers, *dense)

    def loss(self, preds: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
        return (preds - target)[~target.isnan()].square().mean()

    def training_step(self, batch: list[torch.Tensor], batch_idx: int) -> torch.Tensor:
        return self.loss(self.network(batch[0]), batch[1])

    def validation_step(self, batch: list[torch.Tensor], batch_idx: int) -> torch.Tensor:
        loss = self.loss(self.network(batch[0]), batch[1])
        self.log("val_loss", loss)
        return loss

    test_step = validation_step

    def predict_step(self, batch: list[torch.Tensor], batch_idx: int) -> torch.Tensor:
        return self.network(batch[0])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-3)


class HybridDownscaler(Downscaler):
    """Adds each cell's 2-WD² over the batch to the loss. Both terms are in standardised units."""

    def __init__(self, cells: int, known: np.ndarray) -> None:
        super().__init__(cells)
        self.groups = np.arange(2 * cells).reshape(2, cells)
        self.term = dicali.WassersteinLoss(dicali.Knowledge.by_group(known, self.groups))

    def loss(self, preds: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
        return super().loss(preds, target) + self.term(preds, self.groups)


def winters(data: xr.DataArray, span: tuple[int, int]) -> np.ndarray:
    """A winter takes the year of its January."""
    year = data.time.dt.year + (data.time.dt.month == 12)
    return data[(year >= span[0]) & (year <= span[1])].values.astype(np.float32)


class Iberia:
    """Predictors as (time, 3, 5, 7), and observations on land as (time, 2, cells)."""

    def __init__(self, folder: Path | None) -> None:
        if folder is None:
            from public_data import iberia  # which needs more packages

            folder = iberia()

        def read(name: str, variables: list[str]) -> xr.DataArray:
            return xr.load_dataset(folder / name)[variables].to_dataarray().transpose("time", ...)

        self.reanalysis = read("ncep_1983-2002.nc", PREDICTORS)
        grid = {"lat": self.reanalysis.lat, "lon": self.reanalysis.lon}
        self.historical, self.future = (
            read(name, PREDICTORS).interp(grid, kwargs={"fill_value": "extrapolate"})
            for name in ("cmip5_historical_1983-2002.nc", "cmip5_rcp85_2081-2100.nc")
        )
        observed = read("eobs_1983-2002.nc", CHANNELS).stack(cell=["lat", "lon"])
        self.observed = observed[..., (observed.notnull().mean("time") > 0.5).all("variable")]
        self.cells = np.arange(self.observed.sizes["cell"])
        inputs = winters(self.reanalysis, TRAIN)
        targets = winters(self.observed, TRAIN)
        self._input_moments = inputs.mean(axis=0), inputs.std(axis=0)
        self.mean = np.nanmean(targets, axis=0)
        self.std = np.nanstd(targets, axis=0)

    def loader(
        self, span: tuple[int, int], driver: xr.DataArray | None = None, shuffle: bool = False
    ) -> DataLoader:
        """Days of the reanalysis have targets. Those of the climate model have none."""
        mean, std = self._input_moments
        arrays = [(winters(self.reanalysis if driver is None else driver, span) - mean) / std]
        if driver is None:
            arrays.append(self.standardised(span))
        return DataLoader(TensorDataset(*map(torch.tensor, arrays)), 64, shuffle)

    def standardised(self, span: tuple[int, int]) -> np.ndarray:
        return (winters(self.observed, span) - self.mean) / self.std


def train(model: Downscaler, data: Iberia, max_epochs: int) -> Downscaler:
    with tempfile.TemporaryDirectory() as folder:
        best = ModelCheckpoint(folder, monitor="val_loss")
        callbacks = [EarlyStopping("val_loss", patience=10), best]
        trainer = lightning.Trainer(max_epochs=max_epochs, callbacks=callbacks, **QUIET)
        trainer.fit(model, data.loader(TRAIN, shuffle=True), data.loader(VALIDATE))
        model.load_state_dict(torch.load(best.best_model_path)["state_dict"])
    return model


def predict(model: Downscaler, loader: DataLoader, *callbacks: lightning.Callback) -> np.ndarray:
    trainer = lightning.Trainer(callbacks=list(callbacks), enable_checkpointing=False, **QUIET)
    return torch.cat(trainer.predict(model, loader)).numpy()


def no_negative_rain(values: np.ndarray) -> np.ndarray:
    return np.maximum(values, [[0], [-np.inf]])


def by_cell(values: np.ndarray, observed: np.ndarray) -> pd.DataFrame:
    """Each cell's scores, on the days that it has observations."""
    rows = []
    for (rain, heat), (seen_rain, seen_heat) in zip(values.T, observed.T, strict=True):
        rain = rain[~np.isnan(seen_rain)]
        heat = heat[~np.isnan(seen_heat)]
        seen_rain = seen_rain[~np.isnan(seen_rain)]
        seen_heat = seen_heat[~np.isnan(seen_heat)]
        rows.append(
            {
                "rain: MSE": np.mean((rain - seen_rain) ** 2),
                "rain: 2-WD²": dicali.squared_wasserstein(rain, seen_rain).item(),
                "wet days ÷ observed": np.mean(rain >= WET) / np.mean(seen_rain >= WET),
                "98th percentile ÷ observed": np.quantile(rain, 0.98)
                / np.quantile(seen_rain, 0.98),
                "temperature: MSE": np.mean((heat - seen_heat) ** 2),
                "temperature: 2-WD²": dicali.squared_wasserstein(heat, seen_heat).item(),
            }
        )
    return pd.DataFrame(rows)


def forecasts(validation: np.ndarray, preds: np.ndarray, data: Iberia) -> pd.DataFrame:
    """The third row sees the labels that it is scored on, only to show what the knowledge costs."""
    spans = (VALIDATE, KNOWN, EVALUATE)
    rows: dict[str, dict[str, float]] = {}
    for channel, name in enumerate(["rain", "temperature"]):
        seen, known, observed = (winters(data.observed, span)[:, channel] for span in spans)
        errors = dicali.ErrorModel.fit(validation[:, channel], seen, groups=data.cells)
        knowledge = dicali.Knowledge.by_group(known, data.cells)
        scored = dicali.Knowledge.by_group(observed, data.cells)
        labelled = (validation[:, channel], seen, data.cells)
        raw = preds[:, channel]
        by_method = {
            "raw + validation residuals": ResidualForecast(labelled, raw, knowledge, data.cells),
            "forecast": errors.predict(raw, knowledge, groups=data.cells),
            "with the scored winters as knowledge": errors.predict(raw, scored, groups=data.cells),
        }
        for method, forecast in by_method.items():
            row = rows.setdefault(method, {})
            row[f"{name}: CRPS"] = np.nanmean(forecast.crps(observed), axis=0).mean()
            row[f"{name}: in the 90% interval"] = coverage(forecast, observed, 0.9)
            row[f"{name}: bias of the median"] = np.nanmean(forecast.quantile(0.5) - observed)
    return pd.DataFrame(rows).T


def draw(scores: dict[str, pd.DataFrame], data: Iberia) -> Figure:
    figure = Figure(figsize=(2.3 * len(scores) + 1, 4), layout="constrained")
    grid = figure.subplots(2, len(scores), subplot_kw={"xticks": [], "yticks": []})
    for row, name in zip(grid, ["wet days ÷ observed", "98th percentile ÷ observed"], strict=True):
        for axes, (method, table) in zip(row, scores.items(), strict=True):
            field = data.observed[0, 0].copy(data=table[name].to_numpy()).unstack().sortby("lon")
            mesh = axes.pcolormesh(
                field.lon, field.lat, field, cmap="BrBG", norm="log", clim=(0.5, 2)
            )
            axes.set(title=method if name.startswith("wet") else "", facecolor="0.8", aspect=1.3)
        bar = figure.colorbar(
            mesh, ax=row, label=name, ticks=[0.5, 1, 2], format="%g", extend="both"
        )
        bar.minorticks_off()
    return figure


def main(
    folder: Path | None, figure: Path | None = None, hybrid: bool = True, max_epochs: int = 200
) -> dict[str, pd.DataFrame]:
    data = Iberia(None if folder is None else Path(folder))
    known = winters(data.observed, KNOWN)
    observed = winters(data.observed, EVALUATE)
    knowledge = {
        name: dicali.Knowledge.by_group(known[:, channel], data.cells)
        for channel, name in enumerate(CHANNELS)
    }

    def callback(**options: Any) -> dicali.KSDCalibrationCallback:
        return dicali.KSDCalibrationCallback(
            knowledge,
            capture="network",
            target=1,
            channels=CHANNELS,
            groups=data.cells,
            unscale=(data.mean, data.std),
            **options,
        )

    def raw(model: Downscaler, loader: DataLoader) -> np.ndarray:
        return no_negative_rain(predict(model, loader) * data.std + data.mean)

    lightning.seed_everything(0, verbose=False)
    model = train(Downscaler(data.cells.size), data, max_epochs)
    days = data.loader(EVALUATE)
    results = {"raw": raw(model, days)}
    shift = np.nanmean(known, axis=0) - results["raw"].mean(axis=0)
    results["mean shift"] = no_negative_rain(results["raw"] + shift)
    results["defaults"] = predict(model, days, callback())
    results["transport=1"] = predict(model, days, callback(transport=1))
    if hybrid:
        lightning.seed_everything(0, verbose=False)
        other = HybridDownscaler(data.cells.size, data.standardised(KNOWN))
        results["hybrid loss"] = raw(train(other, data, max_epochs), days)
    scores = {method: by_cell(values, observed) for method, values in results.items()}
    if figure:
        draw(scores, data).savefig(figure, dpi=110)

    # The climate model's days are not the observed ones. Fit a map on its past, and keep it.
    fitting = callback(transport=1)
    past = data.loader(KNOWN, data.historical)
    present = data.loader(EVALUATE, data.historical)
    future = data.loader((2081, 2100), data.future)
    predict(model, past, fitting)
    fixed = callback(refit="never", map=fitting.map)
    ways = {
        "raw": lambda loader: raw(model, loader),
        "fixed map": lambda loader: predict(model, loader, fixed),
    }
    driven = {}
    tas = CHANNELS.index("tas")
    for method, run in ways.items():
        unpaired = by_cell(run(present), observed).drop(columns=["rain: MSE", "temperature: MSE"])
        driven[method] = unpaired.mean()
        driven[method]["warming by 2081–2100"] = (
            run(future)[:, tas].mean() - run(past)[:, tas].mean()
        )
    means = {method: table.mean() for method, table in scores.items()}
    return {
        "Driven by the reanalysis": pd.DataFrame(means).T,
        "Driven by CNRM-CM5": pd.DataFrame(driven).T,
        "Forecasts": forecasts(raw(model, data.loader(VALIDATE)), results["raw"], data),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", help="by default, the data is downloaded")
    parser.add_argument("--figure", type=Path, default="downscaling.png", help="where the maps go")
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    torch.set_num_threads(1)  # the network is too small to share
    for title, table in main(**vars(parser.parse_args())).items():
        print(f"\n{title}, means over land cells\n{table.round(2).to_string()}")
