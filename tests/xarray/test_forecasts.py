"""Hindcasts, with a start, a lead and members, as each archive lays them out. All are simulated."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from dicali import CalibrationWarning, XarrayMap, calibrate_xarray, tune

LAYOUTS = ["cfgrib", "copernicus", "weatherbench", "climpred"]
DAYS = pd.date_range("2001", "2006-12-31")


def climate(dates):
    return 280 - 10 * np.cos(2 * np.pi * (dates.dt.dayofyear - 15) / 365)


def simulated(seed=0, leads=(1, 20, 46), every=5, count=400):
    """A hindcast whose bias grows with the lead, the truth at its valid times, and observations."""
    rng = np.random.default_rng(seed)
    time = xr.DataArray(DAYS, {"time": DAYS})
    seen = (climate(time) + rng.normal(0, 2, time.size)).rename("t2m")
    start = xr.DataArray(DAYS[::every][:count], {"time": DAYS[::every][:count]})
    step = xr.DataArray(pd.to_timedelta(leads, "D"), {"step": pd.to_timedelta(leads, "D")})
    truth = xr.DataArray(seen.sel(time=(start + step).variable).values, (start + step).coords)
    noise = xr.DataArray(rng.normal(0, 1, (*truth.shape, 3)), dims=("time", "step", "number"))
    return (truth + 2 + step.dt.days / 20 + noise).rename("t2m"), truth, seen


def laid_out(hindcast, layout):
    if layout == "weatherbench":
        return hindcast.rename(step="prediction_timedelta", number="realization")
    if layout == "climpred":
        lead = ("lead", hindcast.step.dt.days.values, {"units": "days"})
        return hindcast.rename(time="init", step="lead", number="member").assign_coords(lead=lead)
    valid = (hindcast.time + hindcast.step).assign_attrs(standard_name="time")
    data = hindcast.assign_coords(valid_time=valid).copy()
    data.time.attrs = {"standard_name": "forecast_reference_time"}
    if layout == "cfgrib":
        return data
    hours = ("forecast_period", 24.0 * hindcast.step.dt.days.values, {"units": "hours"})
    data = data.rename(time="forecast_reference_time", step="forecast_period")
    return data.assign_coords(forecast_period=hours)


POOLED = {"dim": ["time", "number"], "transport": 1}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "arguments",
    [
        {"by": "time.month"},
        {"by": "valid_time.dayofyear", "window": 31},
        {"by": "time.dayofyear", "window": 31},
    ],
)
def test_a_season_is_that_of_the_time_that_is_forecast(layout, arguments):
    hindcast, truth, seen = simulated()
    result = calibrate_xarray(laid_out(hindcast, layout), seen, **POOLED, **arguments)
    errors = np.sqrt(((result.values - truth.values[..., None]) ** 2).mean((0, 2)))
    assert (errors < 1.15).all()


@settings(max_examples=2, phases=[Phase.generate])
@given(st.integers(0, 99), st.lists(st.integers(1, 40), min_size=2, max_size=3, unique=True))
@pytest.mark.filterwarnings("ignore:.*fewer than 8 values")
def test_every_layout_gives_the_same_values_whole_or_by_start(cli, seed, leads):
    hindcast, _, seen = simulated(seed, sorted(leads), every=9, count=8)
    expected = calibrate_xarray(hindcast, seen, by="time.month", **POOLED).values
    seen.to_netcdf("seen.nc")
    flags = (
        "--reference seen.nc --var t2m --dim time number --by time.month --transport 1 --overwrite"
    )
    for number, layout in enumerate(LAYOUTS):
        data = laid_out(hindcast, layout)
        folder = Path(f"{layout}-{seed}-{leads[0]}-{len(leads)}")
        folder.mkdir(exist_ok=True)
        data.to_netcdf("whole.nc")
        for start in range(8):  # with the start as a scalar, or as an axis of length 1
            data[start if (seed + number) % 2 else [start]].to_netcdf(folder / f"{9 - start}.nc")
        for source in ("whole.nc", folder):
            code, _, error = cli("calibrate", source, *flags.split(), "--output", "out.nc")
            assert code == 0, error
            actual = xr.load_dataset("out.nc", decode_timedelta=False).t2m
            assert actual.dims == data.dims
            np.testing.assert_allclose(actual, expected)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_saved_map_matches_leads_by_their_length(layout):
    hindcast, _, seen = simulated(leads=(1, 24, 2))
    fitted = XarrayMap.fit(laid_out(hindcast, layout), seen, by="time.season", **POOLED)
    fitted.save("map.nc")
    loaded = XarrayMap.load("map.nc")
    expected = fitted(laid_out(hindcast, layout)).values
    for other in LAYOUTS:
        data = laid_out(hindcast, other)
        np.testing.assert_allclose(loaded(data[:, ::-1]), expected[:, ::-1])
        np.testing.assert_allclose(loaded(data[7]), expected[7])
        np.testing.assert_allclose(loaded(data[:, 1].to_dataset()).t2m, expected[:, 1])
    in_hours = hindcast.assign_coords(step=("step", [1, 24, 2], {"units": "hours"}))
    with pytest.raises(ValueError, match="no lead of 1.0 hours"):
        loaded(in_hours)


def test_by_may_name_the_lead_or_the_start():
    hindcast, _, seen = simulated()
    by_lead = calibrate_xarray(hindcast, seen, by="step", transport=1)
    np.testing.assert_allclose(by_lead, calibrate_xarray(hindcast, seen, **POOLED))
    with pytest.warns(CalibrationWarning, match="goes by the start"):
        result = calibrate_xarray(hindcast, seen, by="init.month", **POOLED)
    april = result.sel(time=result.time.dt.month == 4).mean(["time", "number"])
    np.testing.assert_allclose(april, seen.sel(time=seen.time.dt.month == 4).mean(), atol=0.1)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize(
    ("name", "leads", "units"), [("lead", [0, 5], "months"), ("forecastMonth", [1, 6], "1")]
)
def test_leads_in_months(rng, calendar, name, leads, units):
    time = xr.date_range("1981", periods=360, freq="MS", calendar=calendar)
    seen = xr.DataArray(time.month + rng.normal(0, 0.1, 360), {"time": time})
    coords = {"init": time, name: (name, leads, {"units": units})}
    hindcast = xr.DataArray(rng.normal(size=(360, 2)), coords, ("init", name))
    result = calibrate_xarray(hindcast, seen, dim="init", by="time.month", transport=1)
    np.testing.assert_array_equal(result[:12].round(), (np.arange(12)[:, None] + [0, 5]) % 12 + 1)


def test_doubtful_forecasts_get_a_warning(rng):
    hindcast, _, seen = simulated(leads=(1, 2, 3, 4))
    rain = hindcast.copy(data=rng.gamma(0.5, 2, hindcast.shape))
    wet = seen.copy(data=rng.gamma(0.5, 2, seen.shape))
    calibrate_xarray(rain, wet, **POOLED)
    with pytest.warns(CalibrationWarning, match="accumulate"):
        calibrate_xarray(rain.copy(data=rain.values.cumsum(1)), wet, **POOLED)
    with pytest.warns(CalibrationWarning, match="has no units"):
        calibrate_xarray(hindcast.assign_coords(step=[1, 2, 3, 4]), seen, by="time.month", **POOLED)
    with pytest.warns(CalibrationWarning, match="time step of 6 hours"):
        calibrate_xarray(hindcast.assign_coords(step=hindcast.step / 4), seen, **POOLED)


def test_files_never_join_along_their_lead(refused):
    hindcast, _, seen = simulated(leads=(1, 2, 3, 4))
    data = laid_out(hindcast, "cfgrib")
    seen.to_netcdf("seen.nc")
    for second, message in ((data[0, 2:], "another step"), (data[0, :2], "overlap")):
        data[0, :2].to_netcdf("a.nc")
        second.to_netcdf("b.nc")
        words = "calibrate a.nc b.nc --reference seen.nc --var t2m --output out.nc"
        assert message in refused(*words.split())


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("by", [None, "time.season"])
def test_a_paired_map_is_tunes_for_each_lead(layout, by):
    hindcast, truth, seen = simulated()
    seen[:200] = np.nan
    data = laid_out(hindcast, layout)
    reference = (seen[::-1] - 273.15).assign_attrs(units="degC")
    data.attrs["units"] = "K"
    fitted = XarrayMap.fit(data.chunk(), reference, by=by, paired=True)
    valid = hindcast.time + hindcast.step
    for lead in range(3):
        target = truth.where(valid >= DAYS[200]).values[:, lead, None].repeat(3, 1)
        groups = by and valid.dt.season.values[:, lead, None]
        preds = hindcast.values[:, lead]
        expected = tune(preds, target, groups=groups).map(preds, groups)
        np.testing.assert_allclose(fitted(data)[:, lead], expected, atol=1e-6)


def test_paired_cells_that_lack_observations_or_skill(rng):
    time = {"time": DAYS[:300]}
    seen = xr.DataArray(rng.normal(size=(300, 3)), time, ("time", "x"))
    preds = seen + 5
    seen[:, 0] = np.nan
    seen[5:, 1] = np.nan
    with pytest.warns(CalibrationWarning, match="1 of 3"):
        result = XarrayMap.fit(preds, seen, dim="time", paired=True)(preds)
    assert result[:, 0].isnull().all() and abs(result[:, 2] - seen[:, 2]).max() < 0.05
    np.testing.assert_allclose(result[:, 1], preds[:, 1])
    with pytest.warns(CalibrationWarning, match="no better than chance"):
        XarrayMap.fit(preds[:, 2], seen[:, 2].roll(time=9), paired=True)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda s: s.assign_coords(time=s.time + pd.Timedelta("12h")), {}, "same time of day"),
        (lambda s: s.values, {}, "reference with dates"),
        (lambda s: xr.concat([s, s + 1], "realization"), {}, "several that differ"),
        (lambda s: s, {"transport": 1, "trend": "additive"}, "trend and transport"),
    ],
)
def test_what_cannot_be_paired_is_refused(change, arguments, message):
    hindcast, _, seen = simulated()
    with pytest.raises(ValueError, match=message):
        XarrayMap.fit(hindcast, change(seen), dim="time", paired=True, **arguments)


@pytest.mark.realdata
@pytest.mark.parametrize("name", ["frankfurt_rain", "weatherbench_t850"])
def test_paired_files_score_as_tune_does_on_real_forecasts(cli, real_data, name):
    table = pd.read_csv(real_data / f"forecasts/{name}.csv.gz")
    past = table[table.part == "validation"]
    new = table[table.part == "test"]

    def written(rows, column, path, days_later):
        values = np.transpose([station[column] for _, station in rows.groupby("group")])
        time = pd.date_range("2001", periods=len(values)) + pd.Timedelta(days=days_later)
        data = xr.DataArray(values, {"time": time}, ("time", "x"), "v")
        (data if days_later else data.expand_dims(step=[pd.Timedelta("1D")])).to_netcdf(path)
        return values

    def score(values):
        return np.mean((values - truth) ** 2 + (np.sort(values, 0) - np.sort(truth, 0)) ** 2)

    written(past, "pred", "past.nc", 0), written(past, "obs", "seen.nc", 1)
    preds = written(new, "pred", "new.nc", 0)
    truth = written(new, "obs", "truth.nc", 1)
    for words in (
        "fit-map past.nc --reference seen.nc --dim time --paired --output map.nc",
        "apply-map new.nc --map map.nc --output out.nc",
    ):
        code, _, error = cli(*words.split(), "--var", "v")
        assert code == 0, error
    actual = score(xr.load_dataset("out.nc", decode_timedelta=False).v.values[0])
    with warnings.catch_warnings(action="ignore"):
        tuned = tune(past.pred.values, past.obs.values, groups=past.group.values)
    expected = score(tuned.map(preds, np.arange(preds.shape[1])[None]))
    assert actual <= 1.02 * expected


@pytest.mark.filterwarnings("always:.*may be those that forecasts start on")
def test_a_table_of_forecasts_goes_by_its_valid_times(cli):
    hindcast, _, seen = simulated()
    expected = calibrate_xarray(hindcast[..., 0], seen, dim="time", by="time.month", transport=1)
    seen.to_netcdf("seen.nc")
    rows = hindcast[..., 0].to_dataframe().reset_index().assign(step=lambda t: t.step.dt.days)
    words = "calibrate in.csv --reference seen.nc --var t2m --by step time.month --transport 1"
    rows.to_csv("in.csv", index=False)
    assert "add a column valid_time" in cli(*words.split(), "--output", "doubtful.csv")[2]
    rows.rename(columns={"time": "init", "step": "step (days)"}).to_csv("in.csv", index=False)
    assert cli(*words.split(), "--output", "out.csv")[::2] == (0, "")
    np.testing.assert_allclose(pd.read_csv("out.csv").t2m, expected.values.ravel())


def test_bounds_on_the_start_do_not_hide_the_valid_time():
    hindcast, _, seen = simulated()
    edges = hindcast.time.values[:, None] + np.array([0, 1], "m8[D]")
    bounded = hindcast.to_dataset().assign(edges=(("time", "side"), edges))
    bounded["time"] = bounded.time.assign_attrs(bounds="edges")
    result = calibrate_xarray(bounded, seen.to_dataset(), by="time.month", **POOLED).t2m
    np.testing.assert_allclose(result, calibrate_xarray(hindcast, seen, by="time.month", **POOLED))
