"""Clipping to a bound moves the mean, as it gives a dry climate too much rain."""

import re
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dicali import CalibrationWarning, Knowledge, XarrayMap, calibrate, calibrate_xarray


def rain(rng, shape, size=5000):
    return np.where(rng.random(size) < 0.5, 0, rng.gamma(shape, 5, size))


@given(
    st.integers(0, 999),
    st.sampled_from([0.2, 0.4, 0.8, 3]),
    st.sampled_from([200, 1500, 20_000]),
    st.sampled_from([(0, 1), (100, -1), (-3, 1e-3)]),
    st.booleans(),
    st.sampled_from([{}, {"max_steps": 0}, {"transport": 0.5}, {"transport": 1}, {"skill": 0.7}]),
)
def test_a_mean_is_right_or_reported(seed, shape, size, units, weighted, options):
    rng = np.random.default_rng(seed)
    bound, scale = units
    sample = bound + scale * rain(rng, shape)
    preds = rng.normal(size=size)
    weights = 1 + np.abs(preds) if weighted else None
    with warnings.catch_warnings(record=True, action="always") as caught:
        values = calibrate(preds, sample, weights=weights, **options).values
    excess = 100 * (np.average(values, weights=weights) - sample.mean()) / (sample.mean() - bound)
    if caught:
        (said,) = re.findall(rf"(\d+)% too far from the bound {bound}:", str(caught[0].message))
        assert int(said) >= 10 and int(said) == pytest.approx(excess, abs=1)
    else:
        assert excess < 10.5


def test_a_mean_that_the_options_leave_elsewhere_is_no_fault(rng):
    sample = rain(rng, 3)
    for options in ({"strength": 0.5}, {"strength": 0}, {"normalize": False, "max_steps": 0}):
        assert calibrate(3 * sample, sample, **options).values.mean() > 1.9 * sample.mean()


@pytest.mark.parametrize(("centre", "high"), [(0.5, None), (-1, None), (0.2, 1)])
def test_a_censored_knowledge_is_judged_by_its_clipped_mean(rng, centre, high):
    knowledge = Knowledge.normal(centre, 1, bounds=(0, high))
    exact = stats.norm(centre).expect(lambda x: np.clip(x, 0, high))
    spread = stats.norm(centre).expect(lambda x: (np.clip(x, 0, high) - exact) ** 2) ** 0.5
    assert knowledge.clipped_moments == pytest.approx((exact, spread), rel=0.002)
    for skill in (1, 0.5, 0.1):
        values = calibrate(rng.normal(size=5000), knowledge, skill=skill).values
        assert (values.mean(), values.std()) == pytest.approx((exact, skill * spread), rel=0.02)


def test_ties_at_a_bound_hide_no_drift_and_are_not_taken_for_one(rng):
    preds = rng.normal(size=5000).clip(0.15) - 0.15  # 56% dry
    with pytest.warns(CalibrationWarning, match="tied at|too far") as caught:
        calibrate(preds, Knowledge.fit(rain(rng, 0.15), bounds=(0, None)))
    assert len(caught) == 2
    with pytest.warns(CalibrationWarning, match="tied at"):
        values = calibrate(preds, Knowledge.normal(0.5, 0.4, bounds=(0, 1))).values
    assert values.mean() < 0.4


def test_one_warning_counts_the_groups_and_its_remedy_works(rng):
    knowledge = {label: Knowledge.fit(rain(rng, s)) for label, s in enumerate([0.2, 3, 0.3])}
    preds = rng.normal(size=(3000, 3))
    groups = np.arange(3)
    with pytest.warns(CalibrationWarning, match="In 2 of 3 group.*up to.*transport=1") as caught:
        values = calibrate(preds, knowledge, groups=groups).values
    (warning,) = caught
    said = re.search(r"0: (\S+) against (\S+)\. ", str(warning.message)).groups()
    np.testing.assert_allclose(np.float64(said), [values[:, 0].mean(), knowledge[0].mean], 0.005)
    mended = calibrate(preds, knowledge, groups=groups, transport=1).values
    np.testing.assert_allclose(mended.mean(axis=0), [k.mean for k in knowledge.values()], 0.02)


@pytest.mark.parametrize("function", [calibrate_xarray, XarrayMap.fit])
def test_a_grid_counts_its_cells(rng, function):
    reference = xr.DataArray([rain(rng, 0.2), rain(rng, 3)], dims=("x", "time"))
    with pytest.warns(CalibrationWarning, match="In 1 of 2 cell groups, the calibrated mean"):
        function(reference.copy(data=rng.normal(size=(2, 5000))), reference, dim="time")
