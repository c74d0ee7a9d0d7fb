"""Unedited forecasting modules of neural-lam and darts, on simulated data."""

import os
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as lightning
import torch
import xarray as xr
from torch.utils.data import DataLoader, TensorDataset

import dicali

os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", HF_HUB_OFFLINE="1", MPLBACKEND="Agg")
pytestmark = pytest.mark.filterwarnings(
    "ignore",
    "error::dicali.CalibrationWarning",
    "ignore:The correction acted on",
    "ignore:Calibration made the .* worse",  # these models are hardly trained
)

NAMES = ["t2m", "u10", "v10"]
MEAN = [280.0, 0, 0]
STD = [5.0, 3, 3]
SIDE = 10
QUIET = {"enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}


def simulated_datastore():
    from neural_lam.datastore.base import BaseRegularGridDatastore, CartesianGridShape

    class Datastore(BaseRegularGridDatastore):
        root_path = Path.cwd()
        config = None
        step_length = timedelta(hours=3)
        boundary_mask = xr.DataArray(np.arange(SIDE**2) < SIDE).astype(int)
        coords_projection = state_feature_weights_values = None
        grid_shape_state = CartesianGridShape(SIDE, SIDE)

        def get_vars_names(self, category):
            return {"state": NAMES, "forcing": ["sun"], "static": ["height"]}[category]

        get_vars_long_names = get_vars_units = get_vars_names

        def get_num_data_vars(self, category):
            return len(self.get_vars_names(category))

        def get_standardization_dataarray(self, category):
            state = {"mean": MEAN, "std": STD, "diff_mean_standardized": [0.0] * 3}
            state["diff_std_standardized"] = [0.3] * 3
            moments = state if category == "state" else {"mean": [0.0], "std": [1.0]}
            return xr.Dataset({f"{category}_{key}": ("feature", v) for key, v in moments.items()})

        def get_dataarray(self, category, split, standardize=False):
            return xr.DataArray(np.linspace(-1, 1, SIDE**2)[:, None])

        def get_xy(self, category, stacked):
            xy = np.stack(np.meshgrid(*[np.arange(float(SIDE))] * 2, indexing="ij"), axis=-1)
            return xy.reshape(-1, 2) if stacked else xy

    return Datastore()


def graph_lam(datastore):
    from neural_lam.config import DatastoreSelection, NeuralLAMConfig
    from neural_lam.models import ARForecaster, ForecasterModule, GraphLAM

    forecaster = ARForecaster(GraphLAM(datastore, hidden_dim=8, processor_layers=1), datastore)
    config = NeuralLAMConfig(datastore=DatastoreSelection(kind="mdp", config_path=""))
    # Its maps would make cartopy download coastlines.
    return ForecasterModule(forecaster, config, datastore, n_example_pred=0, val_steps_to_log=[])


def test_the_guard_inside_neural_lams_rollout():
    from neural_lam.create_graph import create_graph_from_datastore

    datastore = simulated_datastore()
    mean = torch.tensor(MEAN)
    std = torch.tensor(STD)
    create_graph_from_datastore(datastore, "graph/multiscale", n_max_levels=1)
    states = mean + std * torch.randn(4, 62, SIDE**2, 3)
    module = graph_lam(datastore)
    columns = (states[:, :2], states[:, 2:], torch.randn(4, 60, SIDE**2, 3), torch.zeros(4, 60))
    snapshots = torch.randn(300, SIDE**2, 3)
    guard = dicali.ClimateGuard.fit(snapshots, channel_axis=-1, grid="unstructured")
    inputs = []
    module.forecaster.predictor.register_forward_pre_hook(lambda _, args: inputs.append(args[0]))
    for callbacks in ([], [dicali.FeedbackCallback(guard, capture="forecaster.predictor", key=0)]):
        run = lightning.Trainer(callbacks=callbacks, logger=False, **QUIET)
        run.validate(module, DataLoader(TensorDataset(*columns), batch_size=4), verbose=False)
    raw = float(inputs[59].square().mean().sqrt())
    guarded = float(inputs[119].square().mean().sqrt())
    assert guarded < 2 < raw and len(callbacks[0].scores) == 60


@pytest.mark.parametrize("capture", ["forecaster", "forecaster.predictor"])
def test_neural_lam(capture):
    from neural_lam.create_graph import create_graph_from_datastore

    datastore = simulated_datastore()
    mean = torch.tensor(MEAN)
    std = torch.tensor(STD)
    create_graph_from_datastore(datastore, "graph/multiscale", n_max_levels=1)
    states = mean + std * torch.randn(6, 6, SIDE**2, 3)
    columns = (states[:, :2], states[:, 2:], torch.randn(6, 4, SIDE**2, 3), torch.zeros(6, 4))
    batches = DataLoader(TensorDataset(*columns), batch_size=4)
    knowledge = {"t2m": dicali.Knowledge.normal(280, 5), "v10": dicali.Knowledge.normal(0, 3)}

    def trainer():
        callback = dicali.KSDCalibrationCallback(
            knowledge,
            capture=capture,
            extract=lambda outputs, batch: outputs[0],
            target=1,
            channels=NAMES,
            channel_axis=-1,
            lead_axis=1,
            unscale=(MEAN, STD),
            refit="validation",
        )
        logger = lightning.loggers.CSVLogger(".")
        logger.log_hyperparams = lambda *_: None  # which YAML cannot hold
        return lightning.Trainer(callbacks=[callback], logger=logger, max_epochs=1, **QUIET)

    module = graph_lam(datastore)
    first = trainer()
    first.fit(module, batches, batches)
    first.save_checkpoint("a.ckpt")
    validated = dict(first.callback_metrics)
    (tested,) = trainer().test(graph_lam(datastore), batches, "a.ckpt", False, weights_only=False)

    calls = []
    module.get_submodule(capture).register_forward_hook(lambda *call: calls.append(call[2][0]))
    with torch.no_grad():
        module.common_step(module.on_after_batch_transfer(columns, 0))
    preds = mean + std * (calls[0] if capture == "forecaster" else torch.stack(calls, 1))
    for name, known in knowledge.items():
        of_variable = preds[..., NAMES.index(name)]
        target = columns[1][..., NAMES.index(name)]
        values = dicali.calibrate(of_variable, known, groups=np.arange(4)[:, None]).values
        expected = pytest.approx((values - target).square().mean().item(), rel=1e-3)
        assert validated[f"val/{name}/calibrated/mse"].item() == expected
        assert tested[f"test/{name}/calibrated/mse"] == expected


def test_darts():
    from darts import TimeSeries
    from darts.models import NLinearModel

    rng = np.random.default_rng(0)
    knowledge = dicali.Knowledge.normal(0, 1)
    series = [TimeSeries.from_values(rng.normal(size=(12, 1)).astype("f4")) for _ in range(60)]
    pasts = [member[:8] for member in series]
    leads = np.arange(4)[:, None]
    truth = np.stack([member.values()[8:] for member in series])

    def trainer(*callbacks):
        return lightning.Trainer(callbacks=list(callbacks), logger=False, max_epochs=2, **QUIET)

    def callback():
        return dicali.KSDCalibrationCallback(
            knowledge,
            capture={"val": "forward", "predict": None},
            extract={
                "val": lambda outputs, batch: outputs.prediction[..., 0],
                "predict": lambda outputs, batch: outputs[0][0],
            },
            target="future_target",
            lead_axis=1,
            refit="validation",
        )

    def forecasts(trainer):
        return np.stack(
            [forecast.values() for forecast in model.predict(4, pasts, trainer=trainer)]
        )

    model = NLinearModel(8, 4, random_state=0)
    ours = callback()
    first = trainer(ours)
    model.fit(series, val_series=series, trainer=first)
    logged = first.callback_metrics["val/calibrated/mse"].item()
    state = ours.state_dict()
    expected = dicali.calibrate(forecasts(trainer()), knowledge, groups=leads).values
    assert logged == pytest.approx(np.mean((expected - truth) ** 2), rel=1e-3)
    np.testing.assert_allclose(forecasts(trainer(ours)), expected, atol=0.01)
    restored = callback()  # darts has no test step, and loads its checkpoints itself
    restored.load_state_dict(state)
    np.testing.assert_allclose(forecasts(trainer(restored)), expected, atol=0.01)
