"""Trends, windows and dry days, on simulated climates."""

import functools

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dicali import CalibrationWarning, Knowledge, XarrayMap, calibrate_xarray
from dicali.xarray.adjusting.seasons import share_of_year
from dicali.xarray.adjusting.trends import Periods

WINDOW = {"by": "time.dayofyear", "window": 31}


@functools.cache
def days_of(first, years, calendar):
    """The dates, the phase of the year, and the years since 1951."""
    time = xr.date_range(str(first), str(first + years), calendar=calendar, use_cftime=True)[:-1]
    year_length = pd.Series(time.dayofyear).groupby(time.year).transform("max")
    return time, 2 * np.pi * time.dayofyear / year_length.to_numpy(), time.year - 1951


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "all_leap", "julian"])
def test_the_share_of_the_year_follows_the_calendar(calendar):
    time = xr.date_range("1899-11-02", periods=60, freq="37D", calendar=calendar)
    dates = xr.DataArray(time.values[::-1].reshape(6, 10), dims=("start", "lead"))
    expected = (dates.dt.dayofyear - 0.5) / dates.dt.days_in_year
    xr.testing.assert_equal(share_of_year(dates), expected.variable)


def daily(make, first=1951, years=30, calendar="noleap", seed=0):
    """``make(rng, size, phase of the year, years since 1951)`` gives the values."""
    time, phase, since = days_of(first, years, calendar)
    return xr.DataArray(make(np.random.default_rng(seed), time.size, phase, since), {"time": time})


def warming(rng, size, phase, since):
    return 280 + 0.05 * since + rng.normal(size=size)


def seen(rng, size, phase, since):
    return 270 - 15 * np.cos(phase) + rng.gamma(9, size=size)


def rain(dry, scale=4):
    return lambda rng, size, *_: rng.gamma(0.8, scale, size) * (rng.random(size) > dry)


@pytest.mark.parametrize("arguments", [{}, {"by": "time.month"}, WINDOW])
@pytest.mark.parametrize("options", [{}, {"transport": 1}, {"skill": 0.5, "strength": 0.7}])
def test_an_additive_trend_keeps_the_change_in_every_quantile(arguments, options):
    past = daily(lambda rng, size, *_: rng.normal(280, 1, size))
    reference = daily(seen)
    fitted = XarrayMap.fit(past, reference, trend="additive", **arguments, **options)
    change = 3 + 0.5 * (past - 280)
    np.testing.assert_allclose(
        (fitted(past + change) - fitted(past)).quantile([0.1, 0.9]),
        change.quantile([0.1, 0.9]),
        atol=0.1,
    )
    plain = calibrate_xarray(past, reference, **arguments, **options)
    assert float(abs(fitted(past) - plain).mean()) < 0.05 * reference.std()


def test_a_long_series_does_not_depend_on_how_it_was_cut():
    model = daily(warming, years=120)
    fitted = XarrayMap.fit(model[: 30 * 365], daily(seen), trend="additive", transport=1, **WINDOW)
    whole = fitted(model)
    for first, last in (("1951", "1980"), ("2000", "2029"), ("2041", "2070")):
        period = {"time": slice(first, last)}
        assert float((whole.sel(period) - fitted(model.sel(period))).std()) < 0.3
        change = (whole - model).sel(period).mean() - (whole - model)[: 30 * 365].mean()
        assert abs(change) < 0.05
    middle = {"time": slice("2010", "2019")}
    longer = fitted(model.sel(time=slice("1979", "2050")))
    np.testing.assert_allclose(longer.sel(middle), whole.sel(middle))


@given(st.integers(0, 999), st.integers(1, 90), st.booleans())
def test_levels_against_their_definition(seed, years, gap):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=3 * years).round(1)
    year = np.arange(3 * years) // 3
    expected = []
    for place in range(x.size):
        start = np.clip(year[place] - 15, 0, max(years - 31, 0))
        period = (year >= start) & (year <= start + 30)
        expected.append(stats.percentileofscore(x[period], x[place], "mean") / 100)
    if gap:  # a second stretch, far later, is ranked on its own
        x = np.append(x, x + 9)
        year = np.append(year, year + 200)
        expected = expected * 2
    np.testing.assert_allclose(Periods.of(year, 0 * year, 1).levels(x), expected)


def test_a_multiplicative_trend_keeps_ratios_and_dry_days_and_caps_those_near_zero():
    past = daily(rain(0.1))
    reference = daily(rain(0.5, 9), seed=1)
    fitted = XarrayMap.fit(past, reference, trend="multiplicative", transport=1, **WINDOW)
    np.testing.assert_allclose(fitted(1.3 * past), 1.3 * fitted(past), rtol=1e-6)
    assert float((fitted(past) == 0).mean()) == pytest.approx(0.5, abs=0.01)
    drizzle = past.where(past > 2, past * 1e-9) + 1e-12
    fitted = XarrayMap.fit(drizzle, reference + 1, trend="multiplicative", transport=1)
    ratio = (fitted(drizzle + 0.1) / fitted(drizzle))[(past > 0.1) & (past < 1)]
    np.testing.assert_allclose(ratio, 5, rtol=0.05)  # the model's own ratio is 10⁸


def test_a_plain_map_says_when_it_rescales_the_change():
    past = daily(warming)
    XarrayMap.fit(past, past - 9)(past + 5)
    XarrayMap.fit(daily(rain(0.1)), daily(rain(0.1, 12)))(daily(rain(0.1, 6)))  # its ratio is kept
    with pytest.warns(CalibrationWarning, match=r"from \+5 to \+15.*trend="):
        XarrayMap.fit(past, 3 * past, by="time.month")(past + 5)


def test_a_trend_on_a_short_period_gets_a_warning():
    past = daily(warming)
    with pytest.warns(CalibrationWarning, match="covers 1 year"):
        XarrayMap.fit(past, past, trend="additive")(past[:365])


@pytest.mark.parametrize("own", ["standard", "360_day"])
@pytest.mark.parametrize("other", ["noleap", "360_day", "all_leap"])
def test_a_window_follows_the_seasons_around_the_years_end(own, other):
    def cycle(rng, size, phase, _):
        return 10 * np.sin(phase) + rng.normal(size=size)

    preds = daily(lambda rng, size, *_: rng.normal(size=size), calendar=own)
    actual = calibrate_xarray(preds, daily(cycle, calendar=other), max_steps=0, **WINDOW)
    truth = daily(lambda rng, size, phase, _: 10 * np.sin(phase), calendar=own)
    assert abs((actual - truth - preds).groupby("time.dayofyear").mean()[:360]).max() < 0.6


@pytest.mark.parametrize("whole_year", [False, True])
def test_a_window_on_one_season(whole_year):
    year = daily(seen)
    winter = year.sel(time=year.time.dt.season == "DJF")
    fitted = XarrayMap.fit(winter + 4, year if whole_year else winter, max_steps=0, **WINDOW)
    np.testing.assert_allclose(fitted(winter + 4), winter)
    with pytest.raises(ValueError, match="nothing within a window"):
        XarrayMap.fit(year, winter, **WINDOW)
    with pytest.raises(ValueError, match="the map has nothing within"):
        fitted(year)


@pytest.mark.parametrize("arguments", [{}, WINDOW, WINDOW | {"trend": "multiplicative"}])
@pytest.mark.parametrize("transport", [0, 1])
def test_a_model_that_is_too_dry_is_wetted(arguments, transport):
    model = daily(rain(0.8)).astype("f4")
    reference = daily(rain(0.4), seed=1)
    fitted = XarrayMap.fit(model, reference, adapt_frequency=True, transport=transport, **arguments)
    for preds in (model, daily(rain(0.8), seed=2).astype("f4")):
        actual = fitted(preds)
        assert float((actual == 0).mean()) == pytest.approx(0.4, abs=0.02)
        assert (actual[preds > 0] > 0).all() and actual[preds == 0].mean() < actual[
            preds > 0
        ].mean()
        assert float(actual.mean()) == pytest.approx(
            float(reference.mean()), rel=0.1 if transport else 0.2
        )


def test_all_together_lazily_saved_and_by_command(cli):
    def cells(make, seed):
        return xr.concat([daily(make, years=12, seed=seed + n) for n in range(3)], "x")

    preds = xr.Dataset({"tas": cells(warming, 0), "pr": cells(rain(0.7), 3)})
    reference = xr.Dataset({"tas": cells(seen, 6), "pr": cells(rain(0.4), 9)})
    arguments = WINDOW | {"dim": "time", "adapt_frequency": True, "joint": True, "transport": 1}
    trend = {"tas": "additive", "pr": "multiplicative"}
    expected = XarrayMap.fit(preds, reference, trend=trend, **arguments)(preds)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        lazy = XarrayMap.fit(
            preds.chunk(x=1, time=999), reference.chunk(x=2), trend=trend, **arguments
        )
        actual = lazy(preds.chunk(x=2))
        direct = calibrate_xarray(preds.chunk(x=1), reference, **arguments)
    xr.testing.assert_allclose(actual.compute(), expected)
    xr.testing.assert_allclose(
        direct.compute(), XarrayMap.fit(preds, reference, **arguments)(preds)
    )

    preds.to_netcdf("p.nc"), reference.to_netcdf("r.nc")
    flags = "--dim time --by time.dayofyear --window 31 --adapt-frequency --joint --transport 1"
    for command in (
        f"fit-map p.nc --reference r.nc --var tas pr {flags} --output m.nc "
        "--trend additive multiplicative",
        "apply-map p.nc --map m.nc --var pr tas --output o.nc",
        f"calibrate p.nc --reference r.nc --var tas pr {flags} --output c.nc",
    ):
        assert cli(*command.split())[::2] == (0, "")
    xr.testing.assert_allclose(xr.load_dataset("o.nc"), expected)
    xr.testing.assert_allclose(xr.load_dataset("c.nc"), direct.compute())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: {"window": 31}, 'by="time.dayofyear"'),
        (lambda a: WINDOW | {"window": 0}, "window is 0"),
        (lambda a: WINDOW | {"preds": a.drop_vars("time")}, "window needs dates, but preds"),
        (lambda a: WINDOW | {"reference": a.drop_vars("time")}, "needs dates, but reference"),
        (lambda a: WINDOW | {"reference": Knowledge.normal(0, 1)}, "reference's own days"),
        (lambda a: {"trend": "+"}, "not a kind of trend"),
        (lambda a: {"trend": "multiplicative", "preds": a - 280}, "preds has values of both signs"),
        (
            lambda a: {"trend": "multiplicative", "reference": a - 280},
            "reference has values of both",
        ),
        (lambda a: {"joint": True}, "two Datasets"),
        (
            lambda a: {
                "preds": xr.Dataset({"a": a}),
                "reference": xr.Dataset({"a": a}),
                "trend": {"b": "additive"},
            },
            "'b' is not a variable",
        ),
    ],
)
def test_bad_input(change, message):
    data = daily(warming, years=2)
    with pytest.raises(ValueError, match=message):
        XarrayMap.fit(**{"preds": data, "reference": data} | change(data))


@pytest.mark.parametrize("years", [20, 30, 50])
def test_an_additive_trend_gives_its_own_period_the_references_distribution(rng, years):
    time = xr.date_range("1951", periods=73 * 120, freq="5D", calendar="noleap", use_cftime=True)
    warming = np.arange(time.size) / 73 / 15
    past = slice(73 * years)
    model = xr.DataArray(warming + rng.normal(0, 0.5, time.size), {"time": time})
    seen = xr.DataArray(warming + rng.gamma(4, 0.75, time.size), {"time": time})[past]
    fitted = XarrayMap.fit(model[past], seen, trend="additive", transport=1)
    moved = (model[past] + 3).assign_coords(time=time[-seen.size :])
    for result in (fitted(model[past]), fitted(model)[past]):
        assert np.sqrt(np.mean((np.sort(result) - np.sort(seen)) ** 2)) < 0.03 * seen.std()
    if years <= 31:  # so that a later period is ranked among as many years
        assert float(fitted(moved).std() / seen.std()) == pytest.approx(1, abs=0.025)
