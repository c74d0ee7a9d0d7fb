"""A small whole-number weight is that many repeats, wherever weights are taken."""

import numpy as np
import ot
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from dicali import (
    CalibrationWarning,
    KernelSteinDiscrepancy,
    Knowledge,
    KSDLayer,
    SquaredWasserstein,
    calibrate,
    ksd,
    squared_wasserstein,
)

SKEWED = Knowledge.fit(np.random.default_rng(1).gamma(4, size=2000))
RAIN = Knowledge.fit(np.random.default_rng(1).normal(size=2000).clip(0) ** 2)
pytestmark = pytest.mark.filterwarnings("ignore:.*(tied at|too far from) the bound")


@st.composite
def weighted(draw):
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    size = draw(st.sampled_from([20, 300, 3000]))
    values = rng.normal(0.2, 1, size).round(draw(st.sampled_from([1, 9])))
    values = values.clip(draw(st.sampled_from([-np.inf, 0])))
    return values, rng.integers(0, draw(st.sampled_from([2, 5, 40])), size) + (np.arange(size) < 9)


@given(
    weighted(),
    st.sampled_from([SKEWED, RAIN]),
    st.sampled_from([{}, {"transport": 0.5}, {"strength": "auto"}, {"max_steps": 0}]),
)
def test_calibrate(case, knowledge, options):
    values, weights = case
    result = calibrate(values, knowledge, weights=weights, **options)
    repeated = calibrate(values.repeat(weights), knowledge, **options)
    np.testing.assert_allclose(result.values.repeat(weights), repeated.values, atol=1e-6)
    np.testing.assert_allclose(result.normalized.repeat(weights), repeated.normalized, atol=1e-9)
    np.testing.assert_allclose(result.values, repeated.map(values), atol=1e-6)


@given(weighted())
def test_knowledge(case):
    values, weights = case
    fitted = Knowledge.fit(values, weights=weights)
    repeated = Knowledge.fit(values.repeat(weights))
    for a, b in ((fitted, repeated), (fitted.continuous, repeated.continuous)):
        assert a.bounds == b.bounds
        assert (a.mean, a.std, *a.point_masses) == pytest.approx((b.mean, b.std, *b.point_masses))
        np.testing.assert_allclose(a.table, b.table, atol=1e-12)
        np.testing.assert_allclose(a.standard_mixture, b.standard_mixture, atol=1e-7)


@given(weighted(), st.sampled_from([3.0, 0.1]), st.sampled_from([None, 99]))
def test_discrepancies_their_gradients_and_their_metrics(case, bandwidth, n_quantiles):
    x = torch.tensor(case[0], requires_grad=True)
    weights = torch.tensor(case[1])
    other = np.linspace(-2, 3, 77)
    pairs = [
        (
            lambda v, **w: ksd(v, SKEWED, bandwidth=bandwidth, **w),
            KernelSteinDiscrepancy(SKEWED, bandwidth=bandwidth),
        ),
        (
            lambda v, **w: squared_wasserstein(v, SKEWED, n_quantiles=n_quantiles, **w),
            SquaredWasserstein(SKEWED, n_quantiles=n_quantiles),
        ),
        (lambda v, **w: squared_wasserstein(v, other, n_quantiles=n_quantiles, **w), None),
        (
            lambda v, **w: squared_wasserstein(v, v.exp(), n_quantiles=n_quantiles, **w),
            SquaredWasserstein(n_quantiles=n_quantiles),
        ),
    ]
    for function, metric in pairs:
        actual = function(x, weights=weights)
        expected = function(x.repeat_interleave(weights))
        torch.testing.assert_close(actual, expected, rtol=1e-9, atol=1e-12)
        if x.unique().numel() == x.numel():  # which of two equal values sorts first is arbitrary
            gradients = (torch.autograd.grad(result, x) for result in (actual, expected))
            torch.testing.assert_close(*gradients, rtol=1e-7, atol=1e-10)
        if metric is not None:
            plain = x[:7].repeat_interleave(weights[:7])
            metric.update(plain, plain.exp())
            metric.update(x[7:], x[7:].exp(), weights=weights[7:])
            torch.testing.assert_close(metric.compute(), expected, rtol=1e-9, atol=1e-12)


def test_fractional_weights_against_their_definitions(rng):
    x = rng.normal(size=60)
    y = rng.gamma(2, size=45)
    weights = rng.random(60)
    expected = ot.wasserstein_1d(x, y, weights / weights.sum(), p=2)
    assert squared_wasserstein(x, y, weights=weights).item() == pytest.approx(expected, rel=1e-10)

    r = x[:, None] - x
    pairs = np.outer(weights, weights) * (1 - np.eye(60))
    kernel = np.exp(-(r**2) / 18) * (np.outer(x, x) - r**2 / 9 + 1 / 9 - r**2 / 81)
    actual = ksd(x, Knowledge.normal(0, 1), weights=weights).item()
    assert actual == pytest.approx(np.average(kernel, weights=pairs), rel=1e-9)

    fitted = Knowledge.fit(x, weights=weights)
    mean = np.average(x, weights=weights)
    assert fitted.mean == pytest.approx(mean)
    assert fitted.std**2 == pytest.approx(np.average((x - mean) ** 2, weights=weights))


@pytest.mark.parametrize("size", [50, 1000, 9000])
@pytest.mark.parametrize("scale", [1e-30, 0.3, 1e10 / 3])
def test_the_scale_of_fractional_weights_is_no_matter(rng, size, scale):
    x = rng.normal(size=size)
    weights = rng.random(size)
    for given_, same in ((weights * scale, weights), (scale, None)):
        results = [calibrate(x, RAIN, weights=w, strength="auto").values for w in (given_, same)]
        np.testing.assert_allclose(*results, atol=1e-5)


def test_a_perfect_field_stays_put_under_area_weights(rng):
    lat = xr.DataArray(np.arange(-89.0, 90, 2), dims="lat")
    area = np.cos(np.radians(lat))
    field = 300 - 50 * (1 - area**2) + xr.DataArray(rng.normal(size=(90, 90)), dims=("lat", "lon"))
    sine = rng.uniform(-1, 1, 50_000)
    observed = 300 - 50 * sine**2 + rng.normal(size=sine.size)
    values = calibrate(field, observed, weights=area, transport=1).values
    assert abs(values - field).mean() < 0.3
    layer = KSDLayer(observed, transport=1).fit(field, weights=area).eval()
    np.testing.assert_allclose(layer(torch.tensor(field.values)), values)
    assert Knowledge.fit(field, weights=area).mean == pytest.approx(300 - 50 / 3, abs=0.05)
    assert squared_wasserstein(field, field.T, weights=area) == 0


def test_a_few_heavy_values_are_worth_few(rng):
    preds = rng.normal(0.2, 1, 4000)
    weights = np.where(np.arange(4000) % 200, 1e-4, 1.0)
    normal = Knowledge.normal(0, 1)
    assert calibrate(preds, normal, strength="auto").strength > 0.9
    assert calibrate(preds, normal, weights=weights, strength="auto").strength == 0


def test_by_group_is_fit_for_each(rng):
    samples, weights = rng.gamma(2, size=(2, 200, 3))
    table = Knowledge.by_group(samples, ["b", "a", "b"], weights=weights, n_components=3, seed=4)
    alone = Knowledge.fit(samples[:, ::2], weights=weights[:, ::2], n_components=3, seed=4)
    assert list(table) == ["a", "b"] and table["b"].to_dict() == alone.to_dict()
    with pytest.raises(ValueError, match="zero for every value of group 'a'"):
        Knowledge.by_group(samples, ["b", "a", "b"], weights=[1, 0, 1])


def test_a_group_of_no_weight_is_left_with_a_warning(rng):
    preds = rng.normal(size=(50, 2))
    with pytest.warns(CalibrationWarning, match="1 of 2"):
        result = calibrate(preds, RAIN, groups=[0, 1], weights=[0.5, 0], strength="auto")
    np.testing.assert_array_equal(result.values[:, 1], preds[:, 1].clip(0))


@pytest.mark.parametrize(
    "call",
    [
        lambda x, w: calibrate(x, SKEWED, weights=w),
        lambda x, w: Knowledge.fit(x, weights=w),
        lambda x, w: ksd(x, SKEWED, weights=w),
        lambda x, w: squared_wasserstein(x, SKEWED, weights=w),
        lambda x, w: KSDLayer(SKEWED).fit(x, weights=w),
    ],
)
def test_bad_weights(call):
    x = np.append(np.nan, np.arange(9.0))
    ones = np.ones(9)
    call(x, np.append(np.nan, ones))
    for weights, message in (
        (np.append(ones, -2), "1 negative"),
        (np.append(ones, np.inf), "1 infinite"),
        (np.append(1, 0 * ones), "zero for every value"),
        (ones, r"weights has shape \(9,\).*\(10,\)"),
        (np.ma.masked_equal(np.arange(10), 4), "missing.*for 1 value"),
    ):
        with pytest.raises(ValueError, match=message):
            call(x, weights)


MONTHS = np.tile([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31], 25)
AREAS = (np.cos(np.radians(np.linspace(-89, 89, 300))) * 1.2e10).astype(np.float32)


@pytest.mark.parametrize("weights", [MONTHS, 24 * MONTHS, np.full(300, 30), AREAS])
def test_areas_and_month_lengths_are_relative(rng, weights):
    x, sample = rng.normal(size=(2, 300))
    results = []
    for scaled in (weights, weights / weights.mean(dtype=float)):
        knowledge = Knowledge.fit(sample, weights=scaled)
        result = calibrate(x + 0.4, knowledge, weights=scaled, strength="auto", max_steps=0)
        scores = [score(x, SKEWED, weights=scaled) for score in (ksd, squared_wasserstein)]
        results.append([*result.values, knowledge.sample_size, *scores])
        assert knowledge.bounds == (None, None)
    np.testing.assert_allclose(*results, rtol=1e-6)


def test_large_counts_stay_repeats_and_say_so(rng):
    x = rng.normal(size=40)
    counts = rng.integers(1, 5000, 40)
    with pytest.warns(CalibrationWarning, match="read as numbers of repeats"):
        assert Knowledge.fit(x, weights=counts).sample_size == counts.sum()
    with pytest.warns(CalibrationWarning, match="reads them as numbers of repeats"):
        KernelSteinDiscrepancy(SKEWED).update(torch.randn(300), weights=AREAS)


@pytest.mark.filterwarnings("ignore::dicali.CalibrationWarning")
@settings(max_examples=80)
@given(
    st.integers(0, 9999),
    st.sampled_from([12, 300, 900, 3000]),
    st.sampled_from([1e-300, 1e-17, 1, 1e300]),
    st.sampled_from(["poles", "wide", "one heavy", "whole"]),
    st.sampled_from([{}, {"transport": 1}, {"strength": "auto"}, {"transport": 0.5, "skill": 0.8}]),
    st.sampled_from([-np.inf, 0]),
)
def test_finite_input_gives_finite_output(seed, size, scale, kind, options, floor):
    rng = np.random.default_rng(seed)
    x, sample = np.sort(rng.normal(size=(2, size))).clip(floor)
    weights = (
        scale
        * {
            "poles": np.cos(np.linspace(-np.pi / 2, np.pi / 2, 7)).repeat(-(-size // 7))[-size:],
            "wide": 10 ** rng.uniform(-20, 0, size),
            "one heavy": np.where(np.arange(size) == rng.integers(size), 1, 1e-18),
            "whole": rng.integers(1, 10**6, size),
        }[kind]
    )
    for knowledge in (SKEWED, RAIN, Knowledge.fit(np.append(sample[1:], 9), weights=weights)):
        result = calibrate(x, knowledge, weights=weights, **options)
        assert np.isfinite([result.values, result.normalized]).all()
        assert (np.diff(result.values) >= 0).all()
