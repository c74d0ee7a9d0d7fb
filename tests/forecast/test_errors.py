import json
import tracemalloc

import numpy as np
import pytest
import torch
import xarray as xr
from scipy import stats

from dicali import CalibrationWarning, ErrorModel, Knowledge, squared_wasserstein


def pairs(rng, rho, shape):
    z = rng.normal(size=shape)
    return z, rho * z + np.sqrt(1 - np.square(rho)) * rng.normal(size=shape)


def rain(score):
    """Dry on 60% of days."""
    return stats.gamma(0.8, scale=6).ppf(np.clip((stats.norm.cdf(score) - 0.6) / 0.4, 0, None))


def test_normal_data_has_the_closed_forms(rng):
    preds = stats.norm.ppf((rng.permutation(4001) + 0.5) / 4001)
    forecast = ErrorModel({None: 0.8}, 0.8).predict(np.exp(preds), Knowledge.normal(10, 2))
    exact = stats.norm(10 + 1.6 * preds, 1.2)
    body = np.abs(preds) < 2.5
    target = exact.rvs(random_state=rng)
    t = (target - exact.mean()) / 1.2
    crps = 1.2 * (t * (2 * stats.norm.cdf(t) - 1) + 2 * stats.norm.pdf(t) - np.pi**-0.5)
    for actual, expected in (
        (forecast.mean, exact.mean()),
        (forecast.quantile([0.05, 0.7]), exact.ppf([[0.05], [0.7]])),
        (forecast.exceedance(11), exact.sf(11)),
        (forecast.exceedance(target), exact.sf(target)),
        (forecast.crps(target), crps),
    ):
        np.testing.assert_allclose(actual[..., body], expected[..., body], atol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_intervals_cover_and_draws_fit_under_any_monotone_shift(seed):
    rng = np.random.default_rng(seed)
    rho = rng.uniform(0.1, 0.98)
    truth = stats.gamma(rng.uniform(1, 9), loc=rng.normal(0, 99))
    errors = ErrorModel.fit(*pairs(rng, rho, 20_000))
    assert errors.pooled == pytest.approx(rho, abs=0.02)
    z, score = pairs(rng, rho, 20_000)
    forecast = errors.predict(np.sinh(z) - 5, truth, trust=1)
    target = truth.ppf(stats.norm.cdf(score))
    for level in (0.5, 0.9, 0.98):
        low, high = forecast.quantile([0.5 - level / 2, 0.5 + level / 2])
        assert np.mean((low < target) & (target < high)) == pytest.approx(level, abs=0.015)
    assert squared_wasserstein(forecast.sample(1), truth) < 0.002 * truth.var()
    assert np.mean((forecast.mean - target) ** 2) < np.mean((forecast.sample(1)[0] - target) ** 2)


@pytest.mark.parametrize("model", [lambda z: z, rain], ids=["drizzling", "dry days"])
def test_dry_days_count_as_censored(rng, model):
    z, score = pairs(rng, 0.8, 20_000)
    preds = model(z)
    target = rain(score)
    errors = ErrorModel.fit(preds, target)
    assert errors.pooled == pytest.approx(0.8, abs=0.015)
    forecast = errors.predict(preds, rain(rng.normal(size=50_000)))
    draws = forecast.sample(200)
    wet = forecast.exceedance(0)
    assert draws.min() == 0
    assert np.mean(draws == 0) == pytest.approx(0.6, abs=0.015)
    assert np.abs(np.mean(draws > 0, axis=0) - wet).mean() < 0.03
    assert (target > 0)[wet > 0.7].mean() == pytest.approx(wet[wet > 0.7].mean(), abs=0.02)
    assert forecast.mean.mean() == pytest.approx(draws.mean(), rel=0.01)
    by_draws = np.abs(draws - target).mean() - np.abs(draws[1:] - draws[:-1]).mean() / 2
    assert forecast.crps(target).mean() == pytest.approx(by_draws, rel=0.01)
    assert (forecast.exceedance(-1) == 1).all()


def test_rounded_labels_and_a_perfect_model(rng):
    z, score = pairs(rng, 0.9, 300_000)
    assert ErrorModel.fit(z, score.round()).pooled == pytest.approx(0.9, abs=0.005)
    z = z[:500]
    forecast = ErrorModel.fit(z, z).predict(z, z)
    assert np.abs(forecast.mean - z).mean() < 0.01


def test_small_groups_borrow_and_large_ones_keep_their_own(rng):
    z, score = pairs(rng, 0.7, (12, 200))
    alike = ErrorModel.fit(z, score + np.arange(200), groups=np.arange(200))
    assert np.abs(np.subtract(list(alike.correlations.values()), 0.7)).max() < 0.12
    z, score = pairs(rng, np.array([0.3, 0.9, 0.0]), (4000, 3))
    score[3:, 2] = np.nan
    errors = ErrorModel.fit(z, score, groups=["a", "b", "few"])
    assert errors.correlations == pytest.approx(
        {"a": 0.3, "b": 0.9, "few": errors.pooled}, abs=0.04
    )
    known = {
        "a": Knowledge.normal(0, 1),
        "b": Knowledge.normal(50, 1),
        "new": Knowledge.normal(9, 1),
    }
    with pytest.warns(CalibrationWarning, match="such as 'new', had no validation data"):
        mean = errors.predict(z, known, groups=["a", "b", "new"], trust=1).mean
    np.testing.assert_allclose(mean.mean(axis=0), [0, 50, 9], atol=0.01)
    np.testing.assert_allclose(mean.std(axis=0), [0.3, 0.9, errors.pooled], atol=0.04)


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor, np.ma.masked_invalid])
def test_shape_kind_gaps_and_bounds_are_kept(rng, kind):
    values = rng.normal(size=(4, 5, 6)).astype(np.float32)
    values[0, 1] = np.nan
    preds = kind(values)
    forecast = ErrorModel({None: 0.5}, 0.5).predict(preds, Knowledge.normal(0, 1, bounds=(0.7, 2)))
    results = [forecast.mean, forecast.quantile(0), forecast.quantile([0.5, 1]), forecast.sample(3)]
    for result, first in zip(results, [(), (), (2,), (3,)], strict=True):
        assert (type(result), result.dtype) == (type(preds), preds.dtype)
        plain = np.ma.filled(result, np.nan).astype(float) if kind is not torch.tensor else result
        plain = np.asarray(plain, dtype=float)
        assert plain.shape == (*first, 4, 5, 6)
        assert (np.isnan(plain) == np.isnan(values)).all()
        assert 0.7 <= np.nanmin(plain) <= np.nanmax(plain) <= 2
    for result in (forecast.exceedance(1), forecast.crps(np.ones((4, 5, 6)))):
        assert (np.isnan(np.asarray(result)) == np.isnan(values)).all()
    np.testing.assert_array_equal(forecast.sample(2, seed=5), forecast.sample(2, seed=5))
    assert not np.array_equal(forecast.sample(2, seed=5)[0, 1], forecast.sample(2)[0, 1])


def test_labelled_targets_and_thresholds_are_matched_by_name(rng):
    preds = xr.DataArray(rng.normal(size=(9, 9)), dims=("x", "y"))
    forecast = ErrorModel.fit(preds, preds.T).predict(preds, preds)
    other = preds + 0.1
    np.testing.assert_array_equal(forecast.crps(other.T), forecast.crps(other))
    np.testing.assert_array_equal(forecast.exceedance(other.T), forecast.exceedance(other))


def test_a_month_with_no_rain_is_forecast_dry(rng):
    known = Knowledge.fit(np.zeros(50), bounds=(0, None))
    forecast = ErrorModel({None: 0.5}, 0.5).predict(rng.normal(size=20), known)
    assert not np.any([forecast.mean, forecast.exceedance(0), forecast.sample(1)[0]])


def test_memory_is_linear_in_what_is_asked_for(rng):
    preds = rng.normal(size=200_000)
    known = Knowledge.normal(0, 1)
    forecast = ErrorModel({None: 0.5}, 0.5).predict(preds, known)
    tracemalloc.start()
    forecast.crps(preds)  # which goes through the same nodes as the mean does
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * preds.nbytes


def test_what_cannot_be_measured_gets_a_message(rng):
    z, score = pairs(rng, 0.8, 200)
    for arguments, message in (
        ((z[:5], score[:5]), "Too few labelled pairs"),
        ((z, score * np.nan), "Too few labelled pairs"),
        ((z * 0, score), "preds is constant"),
        ((z, score * 0), "target is constant"),
        ((z, score[:50]), "one target for each"),
    ):
        with pytest.raises(ValueError, match=message):
            ErrorModel.fit(*arguments)
    with pytest.warns(CalibrationWarning, match="9 labelled pairs are too few"):
        assert ErrorModel.fit(z[:9], z[:9]).pooled < 0.98
    with pytest.warns(CalibrationWarning, match="negative correlation"):
        useless = ErrorModel.fit(z, -score)
    errors = ErrorModel.fit(z, score)
    known = Knowledge.normal(5, 2)
    with pytest.warns(CalibrationWarning, match="are constant"):
        constant = errors.predict(np.ones(30), known, trust=1)
    for forecast in (useless.predict(z, known, trust=1), constant):
        np.testing.assert_allclose(forecast.quantile(0.9), known.quantile(0.9))
    with pytest.warns(CalibrationWarning, match="fitted without groups"):
        errors.predict(z, known, groups=np.arange(200) % 2)
    with pytest.raises(ValueError, match="Pass groups"):
        ErrorModel.fit(z, score, groups=np.arange(200) % 2).predict(z, known)
    for q in (90, np.nan, [[0.5]]):
        with pytest.raises(ValueError, match="level from 0 to 1"):
            constant.quantile(q)
    with pytest.raises(ValueError, match="threshold has shape"):
        constant.exceedance([1, 2])


@pytest.mark.parametrize("groups", [None, [1, 2], ["1", "b"], [0.5, 2.0]])
def test_it_is_saved_as_json(rng, tmp_path, groups):
    errors = ErrorModel.fit(*pairs(rng, 0.8, (99, 2)), groups=groups)
    path = tmp_path / "e.json"
    errors.save(path)
    assert ErrorModel.load(path) == errors
    saved = json.loads(path.read_text())
    for change, message in (({"version": 99}, "Upgrade"), ({"pooled": 7}, "damaged")):
        path.write_text(json.dumps(saved | change))
        with pytest.raises(ValueError, match=message):
            ErrorModel.load(path)
