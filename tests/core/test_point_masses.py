"""Dry days, saturated air, and other values that pile up at a bound."""

import warnings

import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dicali import (
    CalibrationWarning,
    Knowledge,
    KSDLoss,
    XarrayMap,
    calibrate,
    calibrate_xarray,
    ksd,
    ksd_test,
)


def rain(rng, size, dry):
    return np.where(rng.random(size) < dry, 0, rng.gamma(0.8, 5, size))


@pytest.mark.filterwarnings("ignore:.*too far from the bound")
@given(
    st.integers(0, 999),
    st.sampled_from([30, 500, 1500, 6000]),
    st.sampled_from([0.05, 0.6, 0.97]),
    st.sampled_from([1, -1]),
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([{}, {"transport": 1}, {"max_steps": 0}, {"normalize": False}]),
)
def test_the_share_at_the_bound_is_matched(seed, size, dry, sign, dtype, options):
    rng = np.random.default_rng(seed)
    sample = sign * rain(rng, 3000, dry)
    preds = rng.normal(size=size).astype(dtype)
    result = calibrate(preds, sample, **options)
    for values in (result.values, result.normalized):
        assert np.count_nonzero(values == 0) == round(np.mean(sample == 0) * size)
        assert (np.diff(values[np.argsort(preds)]) >= 0).all() and (sign * values >= 0).all()


def test_the_rest_is_calibrated_toward_the_continuous_part(rng):
    sample = rain(rng, 4000, 0.5)
    preds = np.sort(rng.gamma(2, size=600))
    wet = sample[sample > 0]
    dry = round(np.mean(sample == 0) * 600)
    expected = calibrate(preds[dry:], Knowledge.fit(wet, bounds=(None, None)), max_steps=0).values
    actual = calibrate(preds, Knowledge.fit(sample, bounds=(0, None)), max_steps=0).values[dry:]
    np.testing.assert_allclose(actual, expected.clip(wet.min()))


def test_a_perfect_sample_keeps_its_dry_days(rng):
    knowledge = Knowledge.fit(rain(rng, 50_000, 0.6))
    for _ in range(10):
        preds = rain(rng, 5000, 0.6)
        values = calibrate(preds, knowledge).values
        assert (values[preds == 0] == 0).all()
        assert np.mean(values == 0) == pytest.approx(0.6, abs=0.02)
        assert values.mean() == pytest.approx(knowledge.mean, rel=0.1)


def test_both_bounds_and_nothing_between_them(rng):
    preds = rng.normal(size=2000)
    cover = rng.normal(0.6, 0.5, 10_000).clip(0, 1)
    values = calibrate(preds, cover).values
    for bound in (0, 1):
        assert np.mean(values == bound) == pytest.approx(np.mean(cover == bound), abs=0.001)
    binary = calibrate(preds, np.arange(100) < 30)
    np.testing.assert_array_equal(binary.values, preds > np.quantile(preds, 0.7))


@pytest.mark.parametrize(
    ("source", "share"),
    [
        (Knowledge.normal(0.5, 1, bounds=(0, None)), stats.norm.cdf(-0.5)),
        (stats.poisson(1), np.exp(-1)),
    ],
)
def test_a_distributions_own_point_mass(rng, source, share):
    values = calibrate(rng.uniform(size=5000), source).values
    assert np.mean(values == 0) == pytest.approx(share, abs=0.0015)


def test_a_bound_that_float32_cannot_hold(rng):
    sea = rng.normal(0, 3, 4000).clip(-1.8).astype(np.float32)
    for bounds in (None, (-1.8, None)):
        values = calibrate(
            rng.normal(size=4000).astype("f4"), Knowledge.fit(sea, bounds=bounds)
        ).values
        assert np.mean(values == values.min()) == np.mean(sea == sea.min())


@pytest.mark.parametrize("transport", [0, 1])
@pytest.mark.parametrize(("wet_share", "words"), [(0.6, "80% against 40%"), (1, "80% against 0%")])
def test_predictions_that_are_too_dry_stay_dry_and_say_so(rng, transport, wet_share, words):
    preds = rng.gamma(2, size=1000) * (np.arange(1000) < 1000 * 0.2)
    sample = rng.gamma(2, size=1000) * (np.arange(1000) < 1000 * wet_share)
    with pytest.warns(CalibrationWarning, match=words):
        values = calibrate(
            preds, Knowledge.fit(sample, bounds=(0, None)), transport=transport
        ).values
    np.testing.assert_array_equal(values == 0, preds == 0)


def test_a_few_negative_values_do_not_wet_the_dry_days(rng):
    preds = np.concatenate([np.full(100, -1e-20), np.zeros(300), rng.gamma(2, size=600)])
    with pytest.warns(CalibrationWarning, match="40% against 5%"):
        values = calibrate(preds, rng.gamma(2, size=1000) * (np.arange(1000) >= 50)).values
    np.testing.assert_array_equal(values == 0, preds <= 0)


def test_predictions_in_other_units_meet_the_bound_by_accident(rng):
    values = calibrate(rng.normal(size=5000).round(2), rain(rng, 5000, 0.2)).values
    assert np.mean(values == 0) == pytest.approx(0.2, abs=0.02)


def test_a_month_with_no_rain(rng):
    months = np.array([1, 7])
    sample = rain(rng, (300, 2), np.array([0.5, 1]))
    preds = rng.gamma(2, size=(90, 2))
    Knowledge.fit(sample[:, 1], bounds=(0, None)).save("july.json")
    for knowledge in (
        Knowledge.by_group(sample, months),
        {1: sample[:, 0], 7: sample[:, 1]},
        {1: sample[:, 0], 7: "july.json"},
    ):
        result = calibrate(preds, knowledge, groups=months, strength="auto")
        assert result.values[:, 0].any() and not result.values[:, 1].any()
        assert not result.map([-5.0, 500.0], 7).any()
        with pytest.warns(CalibrationWarning, match="tied values"):
            assert KSDLoss(knowledge)(torch.tensor(preds), months).isfinite()
    with pytest.raises(ValueError, match="all at its bound"):
        ksd(preds, "july.json")
    with pytest.raises(ValueError, match="Group 7.*constant"):
        Knowledge.by_group(sample + np.array([0, 3]), months)


@pytest.mark.filterwarnings("ignore:.*too far from the bound")
def test_dry_months_and_dry_cells_of_a_labelled_array(rng):
    time = {"time": xr.date_range("2001", periods=1460)}
    model = xr.DataArray(rng.gamma(2, size=(1460, 2)), time, ("time", "x"))
    seen = model.copy(data=rain(rng, (1460, 2), 0.4)).where(model.time.dt.month != 7, 0)
    arguments = {"dim": "time", "by": "time.month"}
    result = calibrate_xarray(model, seen, **arguments)
    xr.testing.assert_equal(*((a == 0).groupby("time.month").sum() for a in (result, seen)))
    xr.testing.assert_allclose(XarrayMap.fit(model, seen, **arguments)(model), result)
    desert = (seen * [1, 0]).assign_attrs(standard_name="precipitation_flux")
    assert not calibrate_xarray(model, desert, **arguments)[:, 1].any()
    with pytest.warns(CalibrationWarning, match="In 22 of 24 cell groups"):
        calibrate_xarray(model.where(model > 4, 0), seen, **arguments)


def test_a_handful_of_wet_days_get_their_quantiles(rng):
    sample = np.append(np.zeros(97), [1.0, 2.0, 9.0])
    assert calibrate(np.arange(100.0), sample).values.mean() == pytest.approx(sample.mean())
    result = calibrate(np.arange(100.0) - 50, sample)
    assert result.history[None].stop_reason == "point mass"
    np.testing.assert_allclose(result.values[-4:], [0, 4 / 3, 2, 20 / 3], atol=0.01)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n, more=0: rain(rng, n, 0.6 - more),
        lambda rng, n, more=0: rng.poisson(2 + 3 * more, n),
        lambda rng, n, more=0: (rng.poisson(2 + 3 * more, n) / 10).astype(
            "f4" if n < 999 else "f8"
        ),
    ],
)
def test_the_fit_test_holds_its_level_on_ties_and_has_power(rng, draw):
    knowledge = Knowledge.fit(draw(rng, 100_000))
    trials = 200
    with warnings.catch_warnings(action="error"):
        p = np.array(
            [ksd_test(draw(rng, 300), knowledge, n_bootstrap=99).p_value for _ in range(trials)]
        )
    for level in (0.05, 0.2):
        assert np.mean(p <= level) == pytest.approx(
            level, abs=3 * np.sqrt(level * (1 - level) / trials)
        )
    assert ksd_test(draw(rng, 900, 0.15), knowledge).p_value < 0.01
