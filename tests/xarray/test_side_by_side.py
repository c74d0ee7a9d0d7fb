"""Two inputs that are each read correctly, but do not describe the same thing."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dicali import CalibrationWarning, XarrayMap, calibrate_xarray
from dicali.support.warning import collecting_warnings
from dicali.xarray.checking import places, samples
from dicali.xarray.matching import units

DAYS = pd.date_range("2001", "2010-12-31")


def series(values, time, units, **attrs):
    return xr.DataArray(values, {"time": time}, name="x", attrs={"units": units, **attrs})


def temperature(rng, time=DAYS, warming=0.0):
    cycles = -12 * np.cos(time.day_of_year * 2 * np.pi / 365) - 5 * np.cos(time.hour * np.pi / 12)
    trend = warming * (time.year - 1990).to_numpy().clip(0)
    return series(5 + cycles + trend + rng.normal(0, 3, len(time)), time, "degC")


def rain(rng, time, units="mm", mean=1.0):
    return series(rng.gamma(0.5, 4 * mean, len(time)) * (rng.random(len(time)) < 0.5), time, units)


def told(preds, reference, **arguments):
    with collecting_warnings() as messages:
        calibrate_xarray(preds, reference, dim="time", max_steps=0, **arguments).compute()
    return [message for message in messages if "tied at the bound" not in message]


def monthly(first, last):
    return pd.date_range(first, f"{last}-12", freq="MS")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_other_years_are_named_only_if_the_climate_changes(seed, lazy):
    rng = np.random.default_rng(seed)
    seen = temperature(rng, monthly("1950", "2013"))
    run = temperature(rng, monthly("1950", "2100"), warming=0.06)
    (message,) = told(run.chunk(time=400) if lazy else run, seen, by="time.month")
    assert "1950–2100, and the reference 1950–2013" in message and "--years 1950 2013" in message
    assert not told(temperature(rng, monthly("1950", "2100")), seen)
    assert not told(temperature(rng, monthly("2014", "2020")), seen.sel(time=slice("1990", None)))


def test_missing_months_and_hours_are_named_unless_they_are_kept_apart(rng):
    model = temperature(rng).expand_dims(site=3)
    gauges = xr.concat([temperature(rng) for _ in range(3)], "site")
    closed = gauges.where((gauges.site != 1) | gauges.time.dt.month.isin(range(4, 11)))
    (message,) = told(model, closed)
    assert "reference has few or no values in the month(s) Jan, Feb, Mar, Nov, Dec" in message
    assert not told(model, gauges.where(rng.random(gauges.shape) < 0.5))

    hours = pd.date_range("2001", periods=8760, freq="h")
    by_day = temperature(rng, hours).where(lambda data: data.time.dt.hour.isin(range(8, 17)))
    (message,) = told(temperature(rng, hours), by_day)
    assert "--by time.hour" in message
    assert not told(temperature(rng, hours).sel(time=by_day.notnull()), by_day)


def test_an_opposite_sign_is_converted_if_stated_and_else_named(rng):
    upward = series(rng.gamma(4, 20, 3652), DAYS, "W m-2", positive="up")
    downward = series(-rng.gamma(4, 20, 3652), DAYS, "W m-2")
    assert "opposite signs" in told(upward, downward)[0]
    stated = downward.assign_attrs(standard_name="surface_downward_latent_heat_flux")
    assert float(calibrate_xarray(upward, stated).mean()) == pytest.approx(80, rel=0.03)
    assert not told(temperature(rng) * 0.1 + 3, temperature(rng) * 0.1 - 4)


@pytest.mark.parametrize("step", [3, 6])
def test_hourly_totals_at_a_longer_step_are_named_and_the_remedy_mends_them(rng, step):
    time = pd.date_range("2001", periods=4000, freq=f"{step}h")
    model = rain(rng, time, "kg m-2 s-1", 1 / 3600)
    hourly = rain(rng, time, "m", 1e-3)
    assert '--reference-units "m/1h"' in told(model, hourly)[0]
    mended = hourly.assign_attrs(units="m/1h")
    assert not told(model, mended) and not told(model, rain(rng, time, "mm", 1.4 * step))
    assert calibrate_xarray(model, mended).mean() / model.mean() == pytest.approx(1, abs=0.15)


def test_totals_since_midnight_are_named_and_the_remedy_mends_them(rng):
    time = pd.date_range("2001-01-01 01:00", periods=4800, freq="h")
    hourly = rain(rng, time)
    x = hourly.copy(data=hourly.values.reshape(-1, 24).cumsum(1).ravel())
    (message,) = [text for text in told(rain(rng, time), x) if "accumulate" in text]
    remedy = "x.where(x.time.dt.hour == 1, x - x.shift(time=1))"
    assert remedy in message
    np.testing.assert_allclose(eval(remedy), hourly, atol=1e-9)


@pytest.mark.parametrize(("step", "period"), [(1, 6), (3, 12), (12, 24)])
@pytest.mark.parametrize("unit", ["mm", "mm/h"])
def test_totals_since_any_hour_are_named_whatever_their_units(rng, step, period, unit):
    time = pd.date_range(f"2001-01-01 {step}:00", periods=2400, freq=f"{step}h")
    single = rain(rng, time, unit)
    x = single.copy(data=single.values.reshape(-1, period // step).cumsum(1).ravel())
    (message,) = told(rain(rng, time, unit), x)
    remedy = message.partition("differences first: ")[2].rstrip(".")
    np.testing.assert_allclose(eval(remedy), single, atol=1e-9)


def test_sunshine_that_rises_until_noon_does_not_accumulate(rng):
    time = pd.date_range("2001", periods=2000, freq="6h")

    def sunshine(by_hour):
        return series(np.tile(by_hour, 500) * rng.uniform(0.8, 1, 2000), time, "J m-2")

    assert not told(sunshine([0, 0, 400, 420]), sunshine([0, 0, 300, 600]))


def test_steady_hourly_energy_at_a_longer_step_is_named(rng):
    time = pd.date_range("2001", periods=2000, freq="6h")
    model = series(rng.normal(320, 30, 2000), time, "W m-2")
    hourly = series(rng.normal(330, 30, 2000) * 3600, time, "J m-2")
    assert '--reference-units "J m-2/1h"' in told(model, hourly)[0]
    assert not told(model, hourly.assign_attrs(units="J m-2/1h"))


@pytest.mark.parametrize("codes", [[-88.8], [-9.0], [-1.0], [888.0], [-9.0, -8.0], [777.0, 888.0]])
@pytest.mark.parametrize("decimals", [0, 5])
def test_repeated_codes_are_named(rng, codes, decimals):
    mean = 15 if decimals else 2
    gauge = rain(rng, DAYS, mean=mean).round(decimals)
    gauge = gauge.where(rng.random(3652) > 0.05, rng.choice(codes, 3652))
    message = told(rain(rng, DAYS, mean=mean), gauge)[0]
    assert all(f"--fill-value={code:g}" in message for code in codes)


def test_zero_is_a_code_only_far_from_the_other_values(rng):
    kelvin = (temperature(rng) + 273.15).assign_attrs(units="K")
    assert "--fill-value=0" in told(kelvin, kelvin.where(rng.random(3652) > 0.02, 0))[0]
    ice = series(rng.uniform(0.6, 1, 3652) * (rng.random(3652) < 0.5), DAYS, "1")
    assert not told(ice, ice)


@pytest.mark.parametrize("seed", range(3))
def test_one_faulty_gauge_among_many_is_found(seed):
    rng = np.random.default_rng(seed)
    days = DAYS[:1095]
    model = temperature(rng, days).expand_dims(site=200)
    gauges = model + rng.normal(0, 1, model.shape)
    gauges = gauges.assign_attrs(model.attrs).where(rng.random(model.shape) > 0.1)
    is_faulty = gauges.site == rng.integers(200)
    is_winter = gauges.time.dt.month.isin([11, 12, 1, 2, 3])
    assert not told(model, gauges)
    assert "Jan, Feb, Mar, Nov, Dec" in told(model, gauges.where(~(is_faulty & is_winter)))[0]
    coded = gauges.where(~(is_faulty & (gauges.time.dt.day == 1)), -88.8)
    assert "--fill-value=-88.8" in told(model, coded)[0]


@pytest.mark.parametrize("model_units", ["degC", "K"])
def test_tenths_that_are_not_stated_are_named_and_the_remedy_mends_them(rng, model_units):
    model = temperature(rng) + (274 if model_units == "K" else 1)
    model.attrs["units"] = model_units
    tenths = (temperature(rng) * 10).assign_attrs(units="degC")
    (message,) = told(model, tenths)
    assert '--reference-units "0.1 degC"' in message
    assert not told(model, tenths.assign_attrs(units="0.1 degC"))
    assert '--units "0.1 mm"' in told(rain(rng, DAYS, mean=9), rain(rng, DAYS))[0]


def test_a_model_with_little_spread_has_no_other_scale(rng):
    timid = (5 + (temperature(rng) - 5) / 10).assign_attrs(units="degC")
    assert not told(timid, temperature(rng))


def test_a_negated_quantity_is_named_despite_a_bias(rng):
    evaporation = series(rng.gamma(3, 1, 3652), DAYS, "mm/day")
    downward = series(-rng.gamma(3, 0.5, 3652), DAYS, "mm/day")
    assert "opposite signs" in told(evaporation, downward)[0]

    def uptake(sign=1, mean=1):
        values = mean + 2 * np.cos(DAYS.day_of_year * 2 * np.pi / 365) + rng.normal(0, 1, 3652)
        return series(sign * values, DAYS, "mol m-2 yr-1")

    assert "opposite signs" in told(uptake(), uptake(sign=-1))[0]
    assert not told(uptake(), uptake(mean=-1))
    tides = [series(rng.normal(datum, 0.3, 3652), DAYS, "m") for datum in (0.5, -0.5)]
    assert not told(*tides)


def test_a_short_run_is_named_if_it_is_far_off_or_covers_one_season(rng):
    seen = temperature(rng)
    assert "2091–2095" in told(temperature(rng, pd.date_range("2091", "2095-12-31")), seen)[0]
    (message,) = told(temperature(rng, pd.date_range("2011-07", periods=20)), seen)
    assert "--by time.month" in message


def test_neighbouring_periods_are_named_if_their_trend_parts_them(rng):
    def days(first, last, warming):
        return temperature(rng, pd.date_range(first, f"{last}-12-31"), warming)

    assert "Their trend" in told(days("2015", "2034", 0.06), days("1995", "2014", 0.06))[0]
    assert not told(days("2015", "2034", 0), days("1995", "2014", 0))


def test_months_that_a_season_lacks_are_named(rng):
    gauge = temperature(rng).where(lambda data: ~data.time.dt.month.isin([3, 4]))
    (message,) = told(temperature(rng), gauge, by="time.season")
    assert "reference has few or no values in the month(s) Mar, Apr" in message


@pytest.mark.parametrize("seasons", [0, 9, 25])
@pytest.mark.parametrize("seed", range(3))
def test_office_hours_are_named_however_large_the_seasons_are(seed, seasons):
    rng = np.random.default_rng(seed)
    hours = pd.date_range("2001", "2002-12-31", freq="h")

    def at(time):
        annual = seasons * np.cos(time.day_of_year * 2 * np.pi / 365)
        daily = 3 * np.cos((time.hour - 3) * np.pi / 12)
        return series(rng.normal(10, 3, len(time)) - annual - daily, time, "degC")

    (message,) = told(at(hours), at(hours[hours.hour.isin(range(8, 18))]))
    assert "the reference has few or no values in the hour(s) 00, 01" in message
    assert not told(at(hours), at(hours).where(hours.hour % 6 == 0))


@pytest.mark.parametrize("seed", range(3))
def test_chance_in_the_spread_of_showers_is_no_daily_cycle(seed):
    rng = np.random.default_rng(seed)
    hours = pd.date_range("2001", "2001-12-31", freq="h")
    amounts = rng.gamma(0.4, 4, (2, len(hours), 30)) * (rng.random((2, len(hours), 30)) < 0.15)
    model, gauges = xr.DataArray(amounts, {"time": hours}, ("side", "time", "site"))
    assert not told(model, gauges.where(gauges.time.dt.hour % 6 == 0))


def test_only_the_input_that_lacks_months_is_said_to(rng):
    summers = temperature(rng, DAYS[DAYS.month.isin(range(5, 10))])
    (message,) = told(summers, temperature(rng))
    assert "preds has few or no values in the month(s) Jan, Feb, Mar, Apr, Oct" in message
    assert "the reference has few" not in message


def test_night_against_day_is_named_but_hours_that_balance_are_not(rng):
    hours = pd.date_range("2001", periods=8760, freq="h")

    def at(*wanted, **attrs):
        return temperature(rng, hours[hours.hour.isin(wanted)]).assign_attrs(attrs)

    assert "--by time.hour" in told(at(0, 1, 2, 3), at(12, 13, 14, 15))[0]
    assert not told(at(0, 12), at(6, 18))
    instants = {"cell_methods": "time: point"}
    assert "--by time.hour" in told(at(0, **instants), at(12, **instants))[0]
    assert not told(at(0), at(12)), "daily means may be stamped at any hour"
    only_noon = temperature(rng, hours).where(hours.hour == 12)
    assert "--by time.hour" in told(temperature(rng, hours), only_noon)[0]


def test_a_floor_that_the_values_reach_is_no_code(rng):
    assert not told(*((temperature(rng) / 3).clip(-1.8) for _ in range(2)))


def test_monthly_means_stamped_a_month_late_are_named(rng):
    months = monthly("1981", "2020")
    late = temperature(rng, months).assign_coords(time=months.shift(1))
    assert "end of their month" in told(late, temperature(rng, months), by="time.month")[0]
    assert not told(temperature(rng, months), temperature(rng, months), by="time.month")


def test_a_lazy_input_is_checked_on_a_few_chunks_when_it_is_computed(rng):
    run = (
        temperature(rng, monthly("1950", "2100"), warming=0.1).expand_dims(x=64).chunk(x=8, time=24)
    )
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        result = calibrate_xarray(run, run.sel(time=slice("2013")), dim="time")
    with pytest.warns(CalibrationWarning, match="1950–2013"):
        result.isel(x=0).compute()
    plan = samples.SamplePlan(run, places.some_cells([run], ["x"]), ["time"])
    assert sum(piece.data.npartitions for piece in plan.pieces) <= 8


@pytest.mark.parametrize("tenths", ["0.1 degC", "degC/10", "0.1°C", "1e-1 degC", "tenths of degC"])
def test_a_factor_keeps_the_offset(tenths):
    assert units.plain_conversion(tenths, "K") == pytest.approx((0.1, 273.15))
    assert units.plain_conversion("K", tenths) == pytest.approx((10, -2731.5))


def test_an_option_for_another_variable_is_named(rng):
    with pytest.warns(CalibrationWarning, match="trend is given for tas, but preds is named 'x'"):
        XarrayMap.fit(temperature(rng), temperature(rng), trend={"tas": "additive"})


def test_two_rows_a_day_are_put_in_utc_and_grib_is_named(cli, refused, rng):
    utc = pd.date_range("2001", periods=600, freq="12h")
    truth = np.where(utc.hour == 0, 20, 10) + rng.normal(0, 1, 600)
    xr.Dataset({"tas": ("time", truth + 2)}, {"time": utc}).to_netcdf("model.nc")
    local = (utc + pd.Timedelta(hours=12)).strftime("%Y-%m-%dT%H:%M+12:00")
    pd.DataFrame({"time": local, "tas": truth}).to_csv("station.csv", index=False)
    flags = ["--var", "tas", "--by", "time.hour", "--output", "out.nc"]
    assert cli("calibrate", "model.nc", "--reference", "station.csv", *flags)[0] == 0
    means = xr.load_dataset("out.nc").tas.groupby("time.hour").mean()
    np.testing.assert_allclose(means, [20, 10], atol=0.3)
    with open("era5.data", "wb") as stream:  # noqa: PTH123
        stream.write(b"GRIB" + bytes(99))
    message = refused("calibrate", "era5.data", "--reference", "model.nc", *flags, "--overwrite")
    assert "GRIB file" in message and "cdo" in message


def test_fahrenheit_that_passes_for_celsius_is_named_and_a_large_bias_is_not(rng):
    model = temperature(rng)
    seen = temperature(rng)
    in_fahrenheit = seen.copy(data=1.8 * seen + 32)
    (message,) = told(model, in_fahrenheit)
    assert "--reference-units degF" in message
    assert not told(model, in_fahrenheit.assign_attrs(units="degF"))
    assert not told(model, seen.copy(data=seen + 20))


@pytest.mark.parametrize("step", ["h", "3h"])
@pytest.mark.parametrize(("hours", "words"), [(9, "9 hours later"), (-6, "6 hours earlier")])
def test_local_time_is_named_where_the_hours_are_kept_apart(rng, step, hours, words):
    time = pd.date_range("2001-06", "2001-09", freq=step)
    model = temperature(rng, time)
    seen = temperature(rng, time)
    local = seen.assign_coords(time=time + pd.Timedelta(hours=hours))
    (message,) = told(model, local, by="time.hour")
    assert words in message and f"shifttime,{-hours}hour" in message
    assert not told(model, seen, by="time.hour")
    assert not told(model, local)


def test_the_other_hemispheres_seasons_are_named(rng):
    seen = temperature(rng)
    (message,) = told(temperature(rng), seen.roll(time=182), by="time.month")
    assert "warmest in the months in which the other is coldest" in message


@pytest.mark.parametrize("std", [2, 8])
@pytest.mark.parametrize("mean", [3, 11, 27])
def test_tenths_of_a_degree_and_fahrenheit_are_told_apart(rng, mean, std):
    model = series(rng.normal(mean, std, len(DAYS)), DAYS, "degC")
    seen = series(rng.normal(mean, std, len(DAYS)), DAYS, "degC")
    in_tenths = " ".join(told(model, seen.copy(data=10 * seen.values)))
    assert "units" in in_tenths and "Fahrenheit" not in in_tenths
    assert "--reference-units degF" in told(model, seen.copy(data=1.8 * seen.values + 32))[0]
