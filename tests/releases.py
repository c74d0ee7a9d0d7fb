"""One of everything that a user can store, and the answers that each thing gives.

    python tests/releases.py tests/fixtures/VERSION

Run that once, at the commit of a release. ``test_releases.py`` then checks that every later release
opens the folder and gives the same answers. All the data is simulated.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import dicali

_rng = np.random.default_rng(0)
X = torch.tensor(_rng.normal(size=(48, 2, 2)))  # (sample, lead, channel)
Y = 1 + 2 * X + torch.tensor(_rng.normal(0, 0.5, X.shape))
GROUPS = torch.arange(48) % 2
STATES = torch.tensor(_rng.normal(size=(40, 1, 8)), dtype=torch.float32)
SERIES = xr.Dataset(
    {name: ("time", _rng.gamma(2, size=400)) for name in ("a", "b")},
    {"time": xr.date_range("2001", periods=400)},
)
PREDS = X[:, 0, 0].numpy()
TARGET = Y[:, 0, 0].numpy()
WHERE = {"capture": "model", "channels": ["t", "u"], "channel_axis": -1, "lead_axis": 1}
LOADERS = {
    "knowledge.json": dicali.Knowledge.load,
    "map.json": dicali.CalibrationMap.load,
    "tuning.json": dicali.tune.load,
    "errors.json": dicali.ErrorModel.load,
    "guard.npz": dicali.ClimateGuard.load,
    "trend.nc": dicali.XarrayMap.load,
    "paired.nc": dicali.XarrayMap.load,
}


def trainer(*callbacks):
    quiet = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")
    options = dict.fromkeys(quiet, False)
    return Trainer(callbacks=list(callbacks), max_epochs=1, accelerator="cpu", **options)


def network():
    layer = nn.Linear(2, 2).double()
    layer.load_state_dict({"weight": torch.eye(2), "bias": torch.zeros(2)})
    return dicali.RegressionModule(layer, lr=0.1)


def batches():
    return DataLoader(TensorDataset(X, Y), 24)


def tuning_callback():
    knowledge = {"u": dicali.Knowledge.normal(4, 4)}
    return dicali.KSDCalibrationCallback(
        knowledge, objective="balanced", trust=0.5, target=1, unscale=(1, 2), **WHERE
    )


def build():
    """Each thing by name. Those with a suffix are also saved as files."""
    normal = dicali.Knowledge.normal(1, 2)
    rain = dicali.Knowledge.fit(TARGET.clip(0))
    guard = dicali.ClimateGuard.fit(STATES, grid="periodic")
    errors = dicali.ErrorModel.fit(PREDS, TARGET)
    tuning = dicali.tune(PREDS, TARGET, normal, groups=GROUPS)
    things = {
        "knowledge.json": rain,
        "tuning.json": tuning,
        "errors.json": errors,
        "guard.npz": guard,
        "trend.nc": dicali.XarrayMap.fit(SERIES, 2 * SERIES, trend="multiplicative", joint=True),
        "paired.nc": dicali.XarrayMap.fit(SERIES.a, SERIES.a + SERIES.b, paired=True),
        "calibration": dicali.calibrate(PREDS, normal, groups=GROUPS),
        "period": tuning(PREDS, GROUPS),
        "forecast": errors.predict(PREDS, normal),
        "joint": dicali.calibrate_joint(X[:, 0].numpy(), Y[:, 0].numpy()),
        "fit test": dicali.ksd_test(PREDS, normal),
        "layer": dicali.KSDLayer(rain).fit(PREDS).eval(),
        "fields": dicali.FieldCalibrator.fit(STATES.numpy().reshape(10, 1, 4, 8)),
        "spectrum": dicali.SpectrumLoss(STATES),
        "ksd loss": dicali.KSDLoss(normal),
        "mmd loss": dicali.MMDLoss(normal),
        "wasserstein loss": dicali.WassersteinLoss(normal),
        "ksd metric": dicali.KernelSteinDiscrepancy(normal),
        "w2sq metric": dicali.SquaredWasserstein(normal),
        "hybrid module": dicali.HybridLossModule(network().model, normal, unlabelled=X),
        "plain callback": dicali.KSDCalibrationCallback(normal, name="own", transport=0.5),
        "streamed callback": dicali.KSDCalibrationCallback(normal, memory_limit=1),
        "fixed callback": dicali.KSDCalibrationCallback(
            {"t": normal}, refit="validation", target=1, weights=np.array([1.0, 0.5]), **WHERE
        ),
        "tuning callback": tuning_callback(),
        "hybrid callback": dicali.HybridLossCallback(
            {"u": normal}, weight=2, unlabelled=[[X], [X + 1], [X + 2]], unscale=(1, 2), **WHERE
        ),
        "feedback callback": dicali.FeedbackCallback(torch.tanh, capture="model", every=1),
    }
    for name in ("ksd metric", "w2sq metric"):
        things[name].update(X)
    for name in ("plain", "streamed", "fixed", "tuning", "feedback"):
        trainer(things[f"{name} callback"]).validate(network(), batches(), verbose=False)
    trainer(things["hybrid callback"]).fit(network(), batches())
    things["map.json"] = things["fixed callback"].map
    things["exported"] = things["fixed callback"].to_layer()
    return things


def answers(name, thing):
    """Numbers that depend on all that a thing has stored."""
    if name.endswith("callback"):
        return callback_answers(name, thing)
    if name.endswith("loss"):
        return [thing(X)]
    if name.endswith("metric"):
        return [thing.compute()]
    return {
        "knowledge.json": lambda: [thing.quantile([0.1, 0.5, 0.9]), thing.score(PREDS)],
        "map.json": lambda: [thing(X)],
        "tuning.json": lambda: [thing.map(PREDS, GROUPS), thing(PREDS + 1, GROUPS).values],
        "errors.json": lambda: [thing.predict(PREDS).quantile([0.1, 0.9])],
        "guard.npz": lambda: [thing(3 * STATES)],
        "trend.nc": lambda: [thing(1.1 * SERIES).to_dataarray()],
        "paired.nc": lambda: [thing(SERIES.a)],
        "calibration": lambda: [thing.values, thing.map(PREDS, GROUPS), thing.history[0].ksd],
        "period": lambda: [thing.values, thing.trust],
        "forecast": lambda: [thing.mean, thing.crps(TARGET)],
        "joint": lambda: [thing.values, thing.map(X[:, 1].numpy())],
        "fit test": lambda: [thing.p_value],
        "layer": lambda: [thing(X)],
        "exported": lambda: [thing(X)],
        "fields": lambda: [thing(2 * STATES[:4].numpy().reshape(1, 4, 8))],
        "spectrum": lambda: [thing(2 * STATES)],
        "hybrid module": lambda: [thing.term(thing(X))],
    }[name]()


def callback_answers(name, callback):
    module = network()
    if name == "hybrid callback":
        trainer(callback).fit(module, batches())
        return [module.model.weight]
    stored = [callback.scores.to_numpy()]
    if name != "feedback callback":
        stored.append(callback.map(X))
    if name not in ("feedback callback", "streamed callback"):
        results = callback.result if isinstance(callback.result, dict) else {"": callback.result}
        for result in results.values():
            stored += [result.values, *(trace.ksd for trace in result.history.values())]
    return [*stored, torch.cat(trainer(callback).predict(module, DataLoader(X, 24)))]


def checkpoint_answers(path):
    callback = tuning_callback()
    return [torch.cat(trainer(callback).predict(network(), DataLoader(X, 24), ckpt_path=path))]


def flat(arrays):
    tensors = [array.detach() if torch.is_tensor(array) else array for array in arrays]
    return np.concatenate([np.asarray(tensor, float).ravel() for tensor in tensors])


def write(folder):
    folder.mkdir(parents=True)
    torch.manual_seed(0)
    things = build()
    torch.save(things, folder / "pickles.pt")
    for name in LOADERS:
        things[name].save(folder / name)
    runner = trainer(tuning_callback())
    runner.fit(network(), batches(), batches())
    runner.save_checkpoint(folder / "tuned.ckpt")
    expected = {name: flat(answers(name, thing)) for name, thing in things.items()}
    expected["tuned.ckpt"] = flat(checkpoint_answers(folder / "tuned.ckpt"))
    np.savez_compressed(folder / "answers.npz", **expected)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))
