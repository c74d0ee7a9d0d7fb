"""A quantity that is never negative stays so, gains no zeros, and keeps its mean."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dicali import CalibrationWarning, Knowledge, XarrayMap, calibrate, calibrate_xarray


def draw(rng, kind, size, spread, dry=0.0):
    if kind == "lognormal":
        wet = rng.lognormal(1, spread, size)
    else:
        wet = rng.gamma(1 / spread**2, 5, size) + 1e-12
    return np.where(rng.random(size) < dry, 0, wet)


def assert_possible(values, reference):
    assert values.min() >= 0
    assert np.mean(values == 0) <= np.mean(reference == 0) + 1 / values.size
    assert values.mean() == pytest.approx(reference.mean(), rel=0.03)


@settings(max_examples=60)
@given(
    st.integers(0, 9999),
    st.lists(st.sampled_from(["lognormal", "gamma"]), min_size=2, max_size=2),
    st.lists(st.sampled_from([0.2, 0.7, 1.2, 2.5]), min_size=2, max_size=2),
    st.sampled_from([40, 300, 900, 5000, 60_000]),
    st.sampled_from([0, 0.01, 0.3, 0.9]),
    st.sampled_from([np.float32, np.float64]),
)
def test_the_defaults_give_possible_values(seed, kinds, spreads, size, dry, dtype):
    rng = np.random.default_rng(seed)
    preds = draw(rng, kinds[0], size, spreads[0], dry / 3 * (dry > 0.1)).astype(dtype)
    reference = draw(rng, kinds[1], 3000, spreads[1], dry).astype(dtype)
    result = calibrate(preds, reference)
    assert_possible(result.values, reference)
    assert result.normalized.min() >= 0
    assert (np.diff(result.values[np.argsort(preds)]) >= 0).all()
    smaller = result.map(preds.min() * np.array([0.9, 0.5, 1e-3]))
    assert (smaller > 0).all() if reference.min() > 0 < preds.min() else (smaller >= 0).all()


@pytest.mark.parametrize("name", [None, "precipitation_flux", "wind_speed"])
@pytest.mark.parametrize(
    "arguments", [{}, {"by": "time.month"}, {"by": "time.dayofyear", "window": 31}]
)
def test_files_give_possible_values_whatever_they_are_called(rng, name, arguments):
    time = xr.date_range("2001", periods=7300)
    attrs = {"standard_name": name} if name else {}
    preds = xr.DataArray(draw(rng, "lognormal", time.size, 0.5), {"time": time}, attrs=attrs)
    reference = xr.DataArray(draw(rng, "lognormal", time.size, 1.2), {"time": time}, attrs=attrs)
    assert_possible(calibrate_xarray(preds, reference, **arguments).values, reference.values)
    assert XarrayMap.fit(preds, reference, **arguments)(preds * 0.9).min() > 0


@pytest.mark.parametrize("noise", [[-2e-9], [-1e-9, 1e-9], np.linspace(-3e-8, 3e-8, 7)])
def test_dry_days_a_hair_from_zero_are_dry(rng, noise):
    rain = draw(rng, "gamma", 4000, 1.3, dry=0.6) / 1000
    packed = np.where(rain == 0, rng.choice(noise, rain.size), rain)
    values = calibrate(draw(rng, "gamma", 4000, 0.7) - 1e-9, packed).values
    assert np.mean(values == 0) == pytest.approx(0.6, abs=0.03)
    assert values.min() == 0 and values.mean() == pytest.approx(rain.mean(), rel=0.03)


def test_the_trace_says_so(rng):
    preds, reference = rng.lognormal(0, [[0.5], [1.2]], (2, 900))
    for knowledge in (reference, stats.lognorm(1.2)):
        assert calibrate(preds, knowledge).history[None].stop_reason == "overshoot"
    assert calibrate(preds + 50, reference + 50).history[None].stop_reason != "overshoot"


def test_given_bounds_and_signed_inputs_keep_the_papers_result(rng):
    preds, reference = rng.lognormal(0, [[0.5], [1.2]], (2, 900))
    paper = (preds - preds.mean()) / preds.std() * reference.std() + reference.mean()
    np.testing.assert_allclose(calibrate(preds - 1, reference, max_steps=0).values, paper)
    unbounded = Knowledge.fit(reference, bounds=(None, None))
    np.testing.assert_allclose(calibrate(preds, unbounded, max_steps=0).values, paper)
    Knowledge.fit(reference, bounds=(0, None)).save("given.json")
    with pytest.warns(CalibrationWarning, match="too far from the bound"):
        np.testing.assert_allclose(
            calibrate(preds, "given.json", max_steps=0).values, paper.clip(0)
        )


def test_a_map_of_warm_days_does_not_hold_a_frost_at_zero(rng):
    fitted = calibrate(rng.uniform(10, 20, 500), rng.uniform(5, 15, 500), max_steps=0).map
    assert fitted([-3.0]) < -2.5
