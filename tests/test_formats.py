"""What users saved must open in every later release. Add fixtures; never change these."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from torch import nn
from torch.utils.data import DataLoader

import dicali
from dicali import (
    CalibrationMap,
    Knowledge,
    KSDCalibrationCallback,
    KSDLayer,
    RegressionModule,
    XarrayMap,
)
from dicali.support.storage import FORMAT_VERSIONS
from dicali.training.quiet import quiet_trainer

FIXTURES = Path(__file__).parent / "fixtures"
#: Each map was fitted to 0, 1, … 8 by normalisation alone, with a lower bound of 0: toward
#: 10 + 2 x for the first group or cell, and toward 20 + 3 x for the second.
NEW = [-9.0, 0.5, 12.0]
EXPECTED = [[0, 11, 34], [0, 21.5, 56]]
GROUPS = [[1], [2]]


@pytest.mark.parametrize("kind", FORMAT_VERSIONS)
def test_every_version_has_a_fixture(kind):
    for version in range(1, FORMAT_VERSIONS[kind] + 1):
        assert list(FIXTURES.glob(f"{kind}-v{version}.*"))


def test_knowledge_v1():
    knowledge = Knowledge.load(FIXTURES / "knowledge-v1.json")
    original = Knowledge.mixture([0.25, 0.75], [1, 5], [1, 2], bounds=(0, None))
    assert (knowledge.mean, knowledge.bounds) == (4, (0, None))
    np.testing.assert_allclose(knowledge.score(NEW), original.score(NEW))
    np.testing.assert_allclose(knowledge.quantile([0.01, 0.6]), original.quantile([0.01, 0.6]))


def test_map_v1():
    np.testing.assert_allclose(
        CalibrationMap.load(FIXTURES / "map-v1.json")([NEW] * 2, GROUPS), EXPECTED
    )


@pytest.mark.parametrize("name", ["labelled-map-v1.nc", "labelled-map-v3.nc"])
def test_labelled_maps(name):
    coords = {"station": ["a", "b"], "time": xr.date_range("2050-01-01", periods=3)}
    preds = xr.DataArray([NEW] * 2, coords, attrs={"units": "K"})
    np.testing.assert_allclose(XarrayMap.load(FIXTURES / name)(preds), EXPECTED)


def test_layer_v1():
    layer = KSDLayer([0.0, 1.0]).eval()
    state = torch.load(FIXTURES / "layer-v1.pt")
    layer.load_state_dict(state)
    np.testing.assert_allclose(layer(torch.tensor([NEW] * 2), GROUPS), EXPECTED)
    with pytest.raises(ValueError, match="Upgrade"):
        layer.load_state_dict(state | {"version": torch.tensor(99)})


@pytest.mark.filterwarnings("ignore:.*contains no parameters", "ignore:.*newer than your current")
def test_checkpoint_v1():
    path = FIXTURES / "checkpoint-v1.ckpt"
    callback = KSDCalibrationCallback([0.0, 1.0])
    assert RegressionModule.load_from_checkpoint(path, model=nn.Identity()).lr == 0.5
    callback.load_state_dict(torch.load(path)["callbacks"][callback.state_key])
    np.testing.assert_allclose(callback.map([NEW] * 2, GROUPS), EXPECTED)


@pytest.mark.parametrize(
    ("kind", "name"), [(Knowledge, "knowledge-v1.json"), (CalibrationMap, "map-v1.json")]
)
def test_a_bad_file_says_why(kind, name):
    text = (FIXTURES / name).read_text()
    spoilt = {
        "truncated": text[:-9],
        "Upgrade": json.dumps(json.loads(text) | {"version": 99}),
        "damaged": text.replace('"bounds"', '"b"'),
        "other JSON": "[]",
    }
    for message, content in spoilt.items():
        Path("bad.json").write_text(content)
        with pytest.raises(ValueError, match=message):
            kind.load("bad.json")


@pytest.mark.parametrize(
    ("name", "error"),
    [("knowledge-v1-rain", 0.01), ("knowledge-v2", 1e-12), ("knowledge-v3", 1e-12)],
)
def test_a_saved_knowledge_has_its_dry_days(name, error):
    """Of 600 zeros and 400 values from 0.1 to 10. Version 1 has the share only in its quantiles."""
    knowledge = Knowledge.load(FIXTURES / f"{name}.json")
    values = dicali.calibrate(np.linspace(-1, 1, 1000), knowledge, max_steps=0).values
    assert np.mean(values == 0) == pytest.approx(0.6, abs=0.0011)
    assert values[values > 0].mean() == pytest.approx(5.05, rel=error)


def test_objects_pickled_by_the_first_release():
    old = torch.load(FIXTURES / "pickles-v1.pt", weights_only=False)
    x = torch.arange(9.0, dtype=torch.float64)
    normal = Knowledge.normal(18, 2 * x.std(correction=0))
    assert np.mean(dicali.calibrate(np.arange(100), old["knowledge"]).values == 0) == 0.6
    for fitted in (old["calibration"].map, old["layer"], old["layer"].fit(x)):
        np.testing.assert_allclose(fitted(x), 10 + 2 * x)
    torch.testing.assert_close(old["loss"](x), dicali.ksd(x, normal))
    torch.testing.assert_close(old["mmd"](x), dicali.MMDLoss(normal)(x))
    assert old["test"].p_value < 0.05

    loaded = dicali.KernelSteinDiscrepancy(normal)
    loaded.load_state_dict(old["ksd_state"])
    for metric in (old["ksd"], loaded):
        metric.update(x)
        torch.testing.assert_close(metric.compute(), dicali.ksd(torch.cat([5 * x, x]), normal))
    old["w2sq"].update(x, x + 2, weights=2)
    assert old["w2sq"].compute() == pytest.approx(4)

    runner = quiet_trainer(callbacks=[old["callback"]])
    (values,) = runner.predict(RegressionModule(nn.Identity()), DataLoader(x, batch_size=9))
    np.testing.assert_allclose(values, 10 + 2 * x)


@pytest.mark.filterwarnings("ignore:.*contains no parameters")
def test_objects_pickled_by_the_second_release():
    old = torch.load(FIXTURES / "pickles-v2.pt", weights_only=False)
    x = torch.arange(9.0, dtype=torch.float64)
    two = torch.stack([x, x], 1)
    normal = Knowledge.normal(18, 2 * x.std(correction=0))
    for fitted in (old["calibration"].map, old["layer"]):
        np.testing.assert_allclose(fitted(x), 10 + 2 * x)
    assert old["calibration"].history[None].stop_reason == "max_steps"
    np.testing.assert_allclose(old["labelled"](xr.DataArray(x.numpy(), dims="time")), 10 + 2 * x)

    expected = torch.stack([1 + 2 * x, 10 + 2 * x], 1)
    torch.testing.assert_close(old["exported"](two), expected)
    for callback in (old["callback"], old["streamed"]):
        np.testing.assert_allclose(callback.result["b"].map(1 + 2 * x), 10 + 2 * x)
        assert callback.result["b"].strength == 1
        runner = quiet_trainer(callbacks=[callback])
        (values,) = runner.predict(RegressionModule(nn.Identity()), DataLoader(two, batch_size=9))
        torch.testing.assert_close(values, expected)
    torch.testing.assert_close(old["callback"].to_layer()(two), expected)

    np.testing.assert_allclose(old["forecast"].quantile(0.5), old["forecast_mean"], rtol=0.02)
    new = old["errors"].predict(x.numpy(), normal)  # which allows for chance in a group of nine
    np.testing.assert_allclose(new.quantile(0.5), old["forecast_mean"], rtol=0.06)
    np.testing.assert_allclose(old["joint"].map(old["joint_preds"]), old["joint"].values)
    np.testing.assert_allclose(old["bands"](old["state"]), old["banded"], atol=1e-9)
    assert old["fields"](9 * old["state"]).std() == pytest.approx(1, abs=0.3)
    kinds = (dicali.KSDLoss, dicali.WassersteinLoss, dicali.MMDLoss)
    for loss, kind in zip([*old["losses"], old["hybrid"].term], [*kinds, kinds[0]], strict=True):
        torch.testing.assert_close(loss(x), kind(normal)(x))


def test_values_stay_close_to_those_of_the_first_release():
    rng = np.random.default_rng(0)
    released = np.load(FIXTURES / "calibrated-0.1.0.npz")
    for size, error in ((300, 1e-5), (912, 0.02), (5000, 1e-5)):
        preds = rng.normal(size=(4, size))
        samples = rng.gamma([[1.5], [6], [6], [30]], size=(4, size))
        result = dicali.calibrate(preds, dict(enumerate(samples)), groups=np.arange(4)[:, None])
        gaps = (result.values[:, :300] - released[str(size)]) / samples.std(axis=1)[:, None]
        assert np.sqrt(np.mean(gaps**2, axis=1)).max() < error


def test_map_v2():
    """The map of version 1, as the second of two channels."""
    fitted = CalibrationMap.load(FIXTURES / "map-v2.json")
    values = fitted(np.stack([[NEW] * 2] * 2, axis=1), GROUPS)
    np.testing.assert_allclose(values, np.stack([[NEW] * 2, EXPECTED], axis=1))


def test_labelled_map_v2():
    """Two variables, with a window and a trend, toward 10 + 2 x and 20 + 3 x, and jointly."""
    fitted = XarrayMap.load(FIXTURES / "labelled-map-v2.nc")
    time = xr.date_range("2001", periods=365)
    a, b = np.random.default_rng(0).normal(size=(2, 365))
    actual = fitted(xr.Dataset({"a": ("time", a + 1), "b": ("time", b)}, {"time": time}))
    np.testing.assert_allclose(
        [actual.a.mean(), actual.a.std(), actual.b.std()], [11, 2, 3], rtol=0.05
    )
    assert xr.corr(actual.a, actual.b) > 0.9


def test_error_model_v1():
    errors = dicali.ErrorModel.load(FIXTURES / "error-model-v1.json")
    assert (errors.correlations, errors.pooled) == ({1: 0.5, "b": 0.75}, 0.625)
    with pytest.raises(ValueError, match="without its validation sample"):
        errors.predict([1.0], groups=[1])


def test_error_model_v2():
    """Of the labels 10 + 2 x + (0, 1, 2 or 3), for x from 0 to 9."""
    forecast = dicali.ErrorModel.load(FIXTURES / "error-model-v2.json").predict([2.0, 7.0])
    np.testing.assert_allclose(forecast.mean, [15.5, 25.5], atol=0.5)


def test_tuning_v1():
    """Of the labels 10 + 2 x, for x from 0 to 9, with a trust of 0.5 in a mean of 20."""
    tuned = dicali.tune.load(FIXTURES / "tuning-v1.json")
    np.testing.assert_allclose(tuned.map([2.0, 7.0]), [14, 24], atol=0.2)
    assert tuned(np.arange(10.0)).values.mean() == pytest.approx(19.5, abs=0.1)


def test_knowledge_v3_remembers_that_its_bounds_were_given():
    """The sample of version 2, which is read as having found its own bound."""
    assert Knowledge.load(FIXTURES / "knowledge-v3.json").bounds_given
    assert not Knowledge.load(FIXTURES / "knowledge-v2.json").bounds_given


def test_map_v3():
    """The two curves of version 1, as the leads of the second of two variables, which come last."""
    values = CalibrationMap.load(FIXTURES / "map-v3.json")(np.stack([[NEW] * 2] * 2, axis=-1))
    np.testing.assert_allclose(values, np.stack([[NEW] * 2, EXPECTED], axis=-1))


@pytest.mark.parametrize("name", ["guard-v1.npz", "guard-v1.unstructured.npz"])
def test_guard_v1(name):
    with np.load(FIXTURES / "guard-v1-states.npz") as saved:
        states = torch.tensor(saved["states"])
        expected = saved[name]
    guarded = dicali.ClimateGuard.load(FIXTURES / name)(states)
    np.testing.assert_allclose(guarded, expected, atol=1e-4)
    assert guarded[1].nan_to_num().std() < states[1].nan_to_num().std() / 1.5


def test_guard_v2():
    """Its two groups have the means 0 and 10, and its errors a spread of about 1."""
    guard = dicali.ClimateGuard.load(FIXTURES / "guard-v2.npz")
    torch.manual_seed(0)
    guarded = guard(torch.zeros(40, 1, 8), groups=["winter", "summer"] * 20)
    np.testing.assert_allclose(guarded.reshape(20, 2, 8).mean((0, 2)), [0, 10], atol=1.5)
    assert guarded[::2].std() == pytest.approx(1, abs=0.2)


def test_a_version_2_map_of_forecasts_still_goes_by_their_start():
    """It adds ten times the number of the start's month, and was fitted with leads in days."""
    coords = {
        "time": xr.date_range("2050-01-31", periods=2),
        "step": ("step", [24, 960], {"units": "h"}),
    }
    preds = xr.DataArray(np.zeros((2, 2)), coords, ("time", "step"))
    with pytest.warns(dicali.CalibrationWarning, match="Fit it again to go by the valid_time"):
        result = XarrayMap.load(FIXTURES / "labelled-map-v2.forecast.nc")(preds)
    np.testing.assert_allclose(result, [[10, 10], [20, 20]], atol=1e-9)
