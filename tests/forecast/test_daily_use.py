"""Error models on one day at a time, on ties and small groups, and for whole fields."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from dicali import CalibrationWarning, ErrorModel, Knowledge
from dicali.forecast.ranks import Ranks

NORMAL = Knowledge.normal(0, 1)


def pairs(*shape, rho=0.8, seed=0):
    z, noise = np.random.default_rng(seed).normal(size=(2, *shape))
    return z, rho * z + np.sqrt(1 - rho**2) * noise


def rain(score, dry):
    return stats.gamma(0.8, scale=6).ppf(((stats.norm.cdf(score) - dry) / (1 - dry)).clip(0))


@pytest.mark.parametrize("dry", [0, 0.6])
def test_one_day_is_forecast_as_it_is_among_many(dry):
    x, y = (rain(column, dry) for column in pairs(3000))
    errors = ErrorModel.fit(x, y)
    errors.save("e.json")
    whole = errors.predict(x[:40]).crps(y[:40])
    loaded = ErrorModel.load("e.json")
    daily = [loaded.predict(x[[day]]).crps(y[[day]])[0] for day in range(40)]
    np.testing.assert_allclose(daily, whole)


def test_fitted_ranks_give_the_true_conditional_distribution():
    x, y = pairs(50_000)
    forecast = ErrorModel.fit(x, 10 + 2 * y).predict([-1.0, 2.0])
    np.testing.assert_allclose(forecast.mean, [8.4, 13.2], atol=0.06)
    np.testing.assert_allclose(forecast.quantile(stats.norm.cdf(1)), [9.6, 14.4], atol=0.08)


@pytest.mark.parametrize("seed", range(5))
def test_a_sample_comes_back_from_its_ranks(seed):
    sample = np.sort(rain(pairs(10**seed + 9, seed=seed)[0], 0.3))
    ranks = Ranks.of(sample)
    np.testing.assert_allclose(ranks.sample(), sample, rtol=0.03, atol=0.03)
    assert (np.diff(ranks.scores(np.linspace(-1, 80, 999)).mean) >= 0).all()


def test_predictions_beyond_the_fitted_ones_warn():
    x, y = pairs(1000)
    with pytest.warns(CalibrationWarning, match="lie beyond"):
        assert np.isfinite(ErrorModel.fit(x, y).predict(x + 3).mean).all()


def test_a_group_that_was_never_seen():
    errors = ErrorModel.fit(*pairs(500, 2), groups=[0, 1])
    with pytest.warns(CalibrationWarning, match="validation data"):
        alone = errors.predict([1.0], {5: Knowledge.normal(9, 1)}, groups=[5], ranks="fitted")
    assert alone.mean == pytest.approx(9)
    with pytest.warns(CalibrationWarning, match="validation data"):
        assert errors.predict([1.0], groups=[5]).mean == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("value", [0, -1.8])
def test_a_cell_that_is_always_dry_or_frozen(value):
    x, y = (rain(column, 0.5) * [1, 0] + [0, value] for column in pairs(500, 2))
    forecast = ErrorModel.fit(x, y, groups=[0, 1]).predict(x, groups=[0, 1])
    np.testing.assert_allclose(forecast.mean[:, 1], value)


@pytest.mark.parametrize("ranks", ["batch", "fitted"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_wide_tie_has_the_true_chances(ranks, sign):
    x, y = (sign * rain(column, 0.9) for column in pairs(60_000, rho=0.9))
    forecast = ErrorModel.fit(x, y).predict(x, y, ranks=ranks)
    assert forecast.sample(5).mean() == pytest.approx(y.mean(), rel=0.04)
    said = forecast.exceedance(sign * 3)[x == 0].mean()
    assert said == pytest.approx(np.mean(y[x == 0] > sign * 3), abs=0.001)


@pytest.mark.parametrize("ranks", ["batch", "fitted"])
@pytest.mark.parametrize("size", [10, 20, 60])
def test_small_groups_cover(ranks, size):
    cells = np.arange(300)
    x, y = pairs(size, 300, rho=0.95, seed=1)
    errors = ErrorModel.fit(*pairs(size, 300, rho=0.95), groups=cells)
    low, high = errors.predict(x, NORMAL, groups=cells, ranks=ranks).quantile([0.05, 0.95])
    assert np.mean((low < y) & (y < high)) == pytest.approx(0.9, abs=0.03)


@pytest.fixture(scope="module")
def fields():
    """A forecast, the truth and past fields. The cells share most of their error."""
    rng = np.random.default_rng(0)
    z, noise = 0.9 * rng.normal(size=(2, 900, 1)) + 0.436 * rng.normal(size=(2, 900, 30))
    y = 0.6 * z + 0.8 * noise
    return ErrorModel.fit(z[:500], y[:500]).predict(z[500:], NORMAL), y[500:], y[:500]


def test_draws_like_observed_fields_cover_the_area_mean(fields):
    forecast, truth, past = fields

    def covered(**like):
        low, high = np.quantile(forecast.sample(100, **like).mean(2), [0.05, 0.95], axis=0)
        return np.mean((low < truth.mean(1)) & (truth.mean(1) < high))

    assert covered() < 0.4
    gappy = np.where(np.random.default_rng(0).random(past.shape) < 0.1, np.nan, past)
    assert [covered(like=past), covered(like=gappy)] == pytest.approx([0.9, 0.9], abs=0.05)


def test_the_draws_are_the_quantiles_in_the_fields_order(fields):
    past = fields[2][:20]
    forecast = ErrorModel.fit(*pairs(500)).predict(past[0], NORMAL)
    draws = forecast.sample(20, like=past)
    np.testing.assert_array_equal(draws.argsort(0), past.argsort(0))
    np.testing.assert_allclose(np.sort(draws, 0), forecast.quantile((np.arange(20) + 0.5) / 20))


def test_labelled_fields_are_matched_by_name(fields):
    past = xr.DataArray(fields[2][:20, :25].reshape(20, 5, 5), dims=("time", "y", "x"))
    forecast = ErrorModel.fit(*pairs(500)).predict(past[:2], NORMAL)
    turned = forecast.sample(20, like=past.transpose("x", "time", "y"))
    np.testing.assert_array_equal(turned, forecast.sample(20, like=past.values))


def test_fields_of_another_shape_are_refused(fields):
    with pytest.raises(ValueError, match="like has the shape"):
        fields[0].sample(20, like=fields[2].T)
