"""Units, time, valid ranges and physical bounds, as CF and real files write them."""

import numpy as np
import pytest
import xarray as xr

from dicali import CalibrationWarning, Knowledge, XarrayMap, calibrate_xarray


def made(values, units, freq="D", name=None, **attrs):
    time = {"time": xr.date_range("2001", periods=len(values), freq=freq)}
    return xr.DataArray(values, time, name=name, attrs={"units": units, **attrs})


@pytest.mark.parametrize(
    ("source", "target", "scale", "offset", "more"),
    [
        *((c, "K", 1, 273.15, {}) for c in ("degrees C", "deg. C", "ºC", "oC", "Degrees Celsius")),
        ("degrees_K", "Celsius", 1, -273.15, {}),
        ("degC", "K", 1, 0, {"standard_name": "air_temperature_anomaly"}),
        ("degF", "K", 5 / 9, 0, {"units_metadata": "temperature: difference"}),
        *((s, "g kg-1", 1, 0, {}) for s in ("psu", "PSS-78", "ppt", "1e-3", "‰")),
        ("1", "0.001", 1, 0, {"standard_name": "sea_water_practical_salinity"}),
        ("kg/kg", "psu", 1000, 0, {}),
        ("ppt", "ppb", 1e-3, 0, {}),
        ("mb", "Pa", 100, 0, {}),
        ("mph", "m s**-1", 0.44704, 0, {}),
        ("µatm", "Pa", 0.101325, 0, {}),
        ("(0 - 1)", "%", 100, 0, {}),
        ("kg m⁻² s⁻¹", "mm/day", 86_400, 0, {}),
        ("mm/3hr", "mm d-1", 8, 0, {}),
        ("kg/m2", "inches", 1 / 25.4, 0, {}),
        ("m of water equivalent", "kg m-2", 1000, 0, {}),
        ("mm", "kg m-2 s-1", 1 / 86_400, 0, {}),
        ("m", "mm/day", 24_000, 0, {"freq": "h"}),
        ("kg m-2 s-1", "mm", 21_600, 0, {"freq": "6h"}),
        ("J m**-2", "W/m^2", 1 / 3600, 0, {"freq": "h"}),
    ],
)
def test_units_convert(rng, source, target, scale, offset, more):
    reference = made(rng.normal(20, 2, 50), source, **more)
    expected = reference.values * scale + offset
    preds = made(expected + scale, target, more.get("freq", "D"))
    np.testing.assert_allclose(calibrate_xarray(preds, reference, max_steps=0), expected)
    fitted = XarrayMap.fit(reference.copy(data=reference + 1), reference, max_steps=0)
    np.testing.assert_allclose(fitted(preds), expected)


@pytest.mark.parametrize("units", ["mm", "mm/month"])
def test_a_monthly_total_converts_by_its_own_months_length(rng, units):
    flux = made(rng.gamma(9, 1e-5, 48), "kg m-2 s-1", "MS")
    totals = (flux * flux.time.dt.days_in_month * 86_400).assign_attrs(units=units)
    for truth, reference in ((flux, totals), (totals, flux)):
        preds = truth.copy(data=2 * truth)
        np.testing.assert_allclose(calibrate_xarray(preds, reference, max_steps=0), truth)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("kg m-3", "1"),
        ("m", "m s-1"),
        ("s", "Hz"),
        ("mol m-3", "umol kg-1"),
        ("K", "furlongs"),
        ("?", "m"),
    ],
)
def test_units_that_do_not_convert_are_refused(rng, source, target):
    with pytest.raises(ValueError, match="cannot be converted.*--reference-units"):
        calibrate_xarray(made(rng.random(20), target), made(rng.random(20), source))


def test_a_total_with_no_time_step_is_refused(rng):
    with pytest.raises(ValueError, match="reference holds totals.*time step"):
        calibrate_xarray(
            made(rng.random(20), "mm/day"), made(rng.random(20), "mm").drop_vars("time")
        )


@pytest.mark.parametrize(
    ("mean", "std", "units"), [(288, 5, "degC"), (15, 5, "K"), (288_000, 5000, "K")]
)
def test_inputs_that_end_far_apart_get_a_warning(rng, mean, std, units):
    preds = made(rng.normal(290, 5, 99), "K")
    reference = made(rng.normal(mean, std, 99), units)
    with pytest.warns(CalibrationWarning, match="implausibly far apart: preds is 290"):
        calibrate_xarray(preds, reference)


def test_a_map_applied_to_mislabelled_values_gets_a_warning(rng):
    past = made(rng.normal(290, 5, 200), "K")
    with pytest.warns(CalibrationWarning, match="implausibly far apart.*fitted to, .* is 2[89]"):
        XarrayMap.fit(past, past, trend="additive")((past - 273.15).assign_attrs(units="K"))


def monthly(stamps, **more):
    """Each value is its month's number, plus noise. Its stamp is the end of that month."""
    edges = xr.date_range("2001", periods=121, freq="MS", calendar="noleap")
    values = np.arange(120) % 12 + 1 + np.random.default_rng(0).normal(0, 0.1, 120)
    bounds = (("t", "nv"), np.column_stack([edges[:-1], edges[1:]]))
    time = ("t", edges[stamps], {"bounds": "t_bnds"})
    return xr.Dataset({"v": ("t", values), "t_bnds": bounds}, {"t": time})


def test_time_bounds_decide_the_month():
    preds = monthly(np.s_[1:])
    reference = monthly(np.s_[:-1])
    actual = calibrate_xarray(preds, reference, dim="time", by="time.month", max_steps=0)
    xr.testing.assert_allclose(actual, preds)
    with pytest.warns(CalibrationWarning, match="cannot carry its time bounds"):
        calibrate_xarray(preds.v, reference, by="time.month", max_steps=0)


def test_another_time_step_gets_a_warning(rng):
    hourly = made(rng.random(96), "K", "3h")
    daily = made(rng.random(96), "K")
    with pytest.warns(CalibrationWarning, match="3 hours, but reference has 1 day"):
        calibrate_xarray(hourly, daily)
    with pytest.warns(CalibrationWarning, match="3 hours, but the map has 1 day"):
        XarrayMap.fit(daily, daily)(hourly)


def test_an_axis_that_cannot_be_decoded_matters_only_where_dates_are_needed(rng):
    time = {"time": ("time", np.arange(120), {"units": "months since 2000-01-01"})}
    preds = xr.DataArray(rng.random(120), time)
    assert calibrate_xarray(preds, preds + 1, max_steps=0).mean() == pytest.approx(preds.mean() + 1)
    with pytest.raises(ValueError, match="cannot be decoded.*months since"):
        calibrate_xarray(preds, preds, by="time.month")
    preds.time.attrs["units"] = "days since 2000-01-01"
    assert calibrate_xarray(preds, preds + 1, by="time.month").notnull().all()


@pytest.mark.parametrize("own", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("other", ["noleap", "360_day"])
def test_days_of_the_year_meet_in_any_calendar(rng, own, other):
    def seasons(calendar, bias):
        time = xr.date_range("1991", "2001", calendar=calendar, use_cftime=True)[:-1]
        share = (time.dayofyear - 0.5) / (360 if calendar == "360_day" else 365)
        return xr.DataArray(100 * share + bias + rng.normal(0, 0.1, time.size), {"time": time})

    arguments = {"by": "time.dayofyear", "max_steps": 0}
    preds = seasons(own, 7)
    reference = seasons(other, 0)
    assert abs(calibrate_xarray(preds, reference, **arguments) - (preds - 7)).max() < 1
    assert (
        abs(XarrayMap.fit(seasons(other, 7), reference, **arguments)(preds) - (preds - 7)).max() < 2
    )


@pytest.mark.parametrize(
    ("attrs", "packing"),
    [
        ({"valid_range": [270.0, 300.0]}, {}),
        ({"valid_min": np.float32(270), "valid_max": 300}, {"dtype": "f4"}),
        ({"valid_range": np.int16([-1000, 2000])}, {"scale_factor": 0.01, "add_offset": 280}),
        ({"valid_range": np.float32([270, 300])}, {"scale_factor": 0.01, "add_offset": 280}),
        ({"valid_range": np.int16([-2000, 1000])}, {"scale_factor": -0.01, "add_offset": 280}),
    ],
)
@pytest.mark.parametrize("decode", [True, False])
def test_values_outside_the_valid_range_are_missing(attrs, packing, decode):
    values = np.concatenate([[269.9, 300.1, 0], np.linspace(270, 300, 31)])
    packing = (
        {"dtype": "i2", "_FillValue": -32768} | packing if "add_offset" in packing else packing
    )
    made(values, "K", name="v", **attrs).to_netcdf("a.nc", encoding={"v": packing})
    data = xr.load_dataarray("a.nc", mask_and_scale=decode)
    for pair in ((data, made(values[3:], "K")), (made(values, "K").where(np.arange(34) > 2), data)):
        actual = calibrate_xarray(*pair, max_steps=0)
        np.testing.assert_allclose(actual, [np.nan] * 3 + [*values[3:]], rtol=1e-6)


def test_a_valid_range_left_over_from_other_units_gets_a_warning(rng):
    stale = made(rng.normal(15, 5, 50), "degC", valid_range=[200, 330])
    with pytest.warns(CalibrationWarning, match="50 of 50 values of reference lie outside"):
        calibrate_xarray(made(rng.normal(15, 5, 50), "degC"), stale)


@pytest.mark.parametrize(
    ("name", "units", "high"),
    [
        ("relative_humidity", "%", 100),
        ("cloud_area_fraction", "1", 1),
        ("sea_ice_area_fraction", "percent", 100),
        ("wind_speed", "m s-1", None),
        ("surface_downwelling_longwave_flux_in_air", "W m-2", None),
        ("mass_concentration_of_chlorophyll_a_in_sea_water", "mg m-3", None),
    ],
)
def test_a_standard_name_gives_bounds(rng, name, units, high):
    scale = high or 1
    preds = made(scale * rng.normal(0.5, 0.1, 999), units, standard_name=name)
    for reference in (
        made(scale * rng.beta(0.5, 0.5, 999), units),
        Knowledge.normal(scale / 2, scale / 3),
    ):
        actual = calibrate_xarray(preds, reference, max_steps=0)
        assert 0 <= actual.min() < 1e-4 * scale
        assert actual.max() == pytest.approx(high, rel=1e-3) if high else actual.max() > 0.999
        assert actual.max() <= (high or np.inf)
        signed = calibrate_xarray(preds.copy(data=preds.values - scale), reference, max_steps=0)
        assert signed.min() == 0 and (signed.max() == high if high else signed.max() > 1)


@pytest.mark.parametrize(
    "name", ["precipitation_flux_anomaly", "surface_net_downward_shortwave_flux", "eastward_wind"]
)
def test_a_signed_quantity_has_no_bounds(rng, name):
    preds = made(rng.normal(size=99), "1", standard_name=name)
    assert calibrate_xarray(preds, preds).min() < -1


@pytest.mark.parametrize(
    ("attrs", "offset"),
    [
        ({"cell_methods": "time: mid_range"}, 273.15),
        ({"long_name": "Medium-range forecast of 2 m temperature"}, 273.15),
        ({"standard_name": "air_temperature", "long_name": "anomaly-corrected"}, 273.15),
        ({"standard_name": "air_temperature", "cell_methods": "time: range"}, 0),
        ({"standard_name": "dew_point_depression"}, 0),
    ],
)
def test_attributes_say_whether_a_temperature_is_a_difference(rng, attrs, offset):
    values = rng.normal(10, 2, 50)
    result = calibrate_xarray(
        made(values + offset, "K"), made(values, "degC", **attrs), max_steps=0
    )
    np.testing.assert_allclose(result, values + offset)


def test_a_name_that_suggests_a_difference_gets_a_warning(rng):
    values = rng.normal(10, 2, 50)
    with pytest.warns(CalibrationWarning, match="units_metadata"):
        result = calibrate_xarray(
            made(values, "K").rename("dtr"), made(values, "degC"), max_steps=0
        )
    np.testing.assert_allclose(result, values)


@pytest.mark.parametrize(
    ("units", "scale"),
    [
        ("cfs", 35.3147),
        ("ft^3/s", 35.3147),
        ("kcfs", 0.0353147),
        ("CMS", 1),
        ("cumecs", 1),
        ("l/s", 1e3),
        ("ML/day", 86.4),
        ("cubic feet per second", 35.3147),
    ],
)
def test_discharge(rng, units, scale):
    flow = rng.gamma(2, 2, 200)
    name = "water_volume_transport_in_river_channel"
    model = made(flow, "m3 s-1", standard_name=name)
    gauge = made(scale * flow, units)
    fitted = XarrayMap.fit(model, gauge, max_steps=0)
    np.testing.assert_allclose(fitted(model), flow, rtol=1e-4)
    assert fitted(model[:5].copy(data=-flow[:5])).min() == 0


@pytest.mark.parametrize(("units", "scale", "most"), [("", 1, 1), ("%", 100, 1), ("", 100, 500)])
def test_a_fraction_with_no_units(rng, units, scale, most):
    cover = rng.beta(2, 2, 200)
    name = {"standard_name": "cloud_area_fraction"}
    fitted = XarrayMap.fit(made(cover, "", **name), made(scale * cover, units), max_steps=0)
    np.testing.assert_allclose(fitted(made(np.array([-1.0, 5.0]), "")), [0, most])


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("v", {"standard_name": "sea_surface_wave_from_direction"}),
        ("wdir", {}),
        ("mwd", {}),
        ("v", {"long_name": "Wind Direction"}),
    ],
)
def test_directions_are_refused_unless_they_are_given_bounds(rng, name, attrs):
    angles = made(rng.uniform(90, 180, 50), "Degree true", **attrs).rename(name)
    with pytest.raises(ValueError, match="is a direction"):
        calibrate_xarray(angles, angles)
    np.testing.assert_allclose(
        calibrate_xarray(angles, angles, bounds=(0, 360), max_steps=0), angles
    )
