"""One test for each fault that users of bias-adjustment tools report, and the rest of the API."""

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

from dicali import CalibrationWarning, Knowledge, XarrayMap, calibrate, calibrate_xarray

QUICK = {"dim": "time", "max_steps": 5}


def test_each_cell_and_month_equals_calibrate(series):
    preds = series()
    reference = series(5, 2)
    result = calibrate_xarray(preds, reference.T[::-1], by="time.month", **QUICK)
    ours = preds.sel(station="a", time=preds.time.dt.month == 7)
    theirs = reference.sel(station="a", time=reference.time.dt.month == 7)
    got = result.sel(station="a", time=result.time.dt.month == 7)
    np.testing.assert_allclose(got, calibrate(ours.values, theirs.values, max_steps=5).values)


def test_several_labels_with_samples_or_with_knowledge(series):
    preds = series()
    reference = series(5, 2, days=400)
    region = xr.DataArray(["north", "south", "south"], {"station": ["c", "b", "a"]}, "station")
    result = calibrate_xarray(preds, reference, by=["time.season", region], max_steps=0)
    means = [
        a.sel(station=["a", "b"], time=a.time.dt.season == "JJA").mean()
        for a in (result, reference)
    ]
    assert means[0].item() == pytest.approx(means[1].item())
    knowledge = {"north": Knowledge.normal(-4, 1), "south": [1.0, 3.0]}
    result = calibrate_xarray(preds, knowledge, by=region, dim="time", max_steps=0)
    np.testing.assert_allclose(result.mean("time"), [2, 2, -4])
    with pytest.raises(ValueError, match="'south'.*covers only"):
        calibrate_xarray(preds, {"north": [1.0, 2.0]}, by=region)


def test_land_and_gaps(series):
    preds = series()
    reference = series(5)
    preds[:, 0] = reference[:, 1] = preds[::3, 2] = reference[::4, 2] = np.nan
    result = calibrate_xarray(preds, reference, **QUICK)
    assert result[:, :2].isnull().all()
    np.testing.assert_allclose(
        result[:, 2], calibrate(preds[:, 2].values, reference[:, 2].values, max_steps=5).values
    )


def test_constant_cells_and_tiny_groups_are_left_with_one_warning(series):
    preds = series()
    reference = series(5)
    preds[:, 0] = 7
    preds[3:, 1] = np.nan
    reference[:, 2] = 1
    with pytest.warns(CalibrationWarning, match="3 of 3") as caught:
        np.testing.assert_array_equal(calibrate_xarray(preds, reference, **QUICK), preds)
    assert len(caught) == 1


def test_values_beyond_the_fitted_range(series):
    fitted = XarrayMap.fit(series(), series(5), bounds=(None, 90), transport=1, **QUICK)
    far = series(days=7).copy(data=np.outer([-1e9, -500, -50, 0, 40, 500, 1e9], np.ones(3)))
    result = fitted(far)
    assert np.isfinite(result).all() and (result.diff("time") >= 0).all() and result.max() == 90


@pytest.mark.parametrize("transport", [0, 1])
def test_rain_is_never_negative_or_blown_up(series, rng, transport):
    drizzle = series(units="kg m-2 s-1").copy(data=rng.gamma(0.5, 4, (730, 3)) / 86_400)
    rain = series(units="mm day-1").copy(
        data=rng.gamma(0.7, 9, (730, 3)) * (rng.random((730, 3)) < 0.5)
    )
    result = calibrate_xarray(drizzle, rain, dim="time", transport=transport) * 86_400
    assert result.min() == 0 and result.max() < 2 * rain.max()
    assert result.mean().item() == pytest.approx(rain.mean().item(), rel=0.2)


def test_float32_cannot_round_past_a_bound(series):
    result = calibrate_xarray(
        series().astype("float32"), Knowledge.normal(0.5, 1), bounds=(0.7, 1.1)
    )
    assert result.dtype == np.float32
    assert 0.7 <= float(result.min()) < 0.700001 and 1.099999 < float(result.max()) <= 1.1


@pytest.mark.parametrize("chunks", [{"time": 100}, {"station": 1}, {"time": 77, "station": 2}])
def test_dask_stays_lazy_and_chunks_do_not_matter(series, chunks):
    preds = series()
    reference = series(5, days=500)

    def forbidden(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=forbidden):
        lazy = calibrate_xarray(
            preds.chunk(chunks), reference.chunk(time=50), by="time.season", **QUICK
        )
        mapped = XarrayMap.fit(preds.chunk(chunks), reference, by="time.season", **QUICK)(preds)
    expected = calibrate_xarray(preds, reference, by="time.season", **QUICK)
    xr.testing.assert_allclose(lazy.compute(), expected, rtol=1e-12)
    xr.testing.assert_allclose(mapped.compute(), expected, rtol=1e-12)


def test_on_a_distributed_cluster(series):
    preds = series()
    reference = series(5)
    lazy = calibrate_xarray(preds.chunk(station=1, time=300), reference, by="time.month", **QUICK)
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    where |= {"protocol": "tcp://", "processes": False}  # so all is serialised, and starts at once
    with LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster, Client(cluster):
        result = lazy.compute()
    xr.testing.assert_allclose(result, calibrate_xarray(preds, reference, by="time.month", **QUICK))


def test_a_pool_too_large_is_refused_unread():
    huge = xr.DataArray(dask.array.zeros((10**6, 10**5), chunks=(10**5, 10**4)), dims=("time", "x"))
    with pytest.raises(ValueError, match="memory limit.*Pool fewer dimensions"):
        calibrate_xarray(huge, Knowledge.normal(0, 1))


@pytest.mark.parametrize("calendar", ["360_day", "standard"])
def test_calendars_lengths_and_periods_may_differ(series, calendar):
    reference = series(5, days=1111, start="1950", calendar=calendar)
    result = calibrate_xarray(series(), reference, dim="time", by="time.month", max_steps=0)
    xr.testing.assert_allclose(*(a.groupby("time.month").mean() for a in (result, reference)))


def test_units_are_converted_or_refused(series):
    celsius = series(units="degC")
    result = calibrate_xarray(series(275), celsius, dim="time", max_steps=0)
    assert result.units == "K"
    np.testing.assert_allclose(result.mean("time"), celsius.mean("time") + 273.15)
    with pytest.raises(ValueError, match="'K'.*'m s-1'"):
        calibrate_xarray(series(), series(units="m s-1"))


@pytest.mark.parametrize("decode", [True, False])
def test_packing_is_dropped(series, decode):
    packing = {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -32768}
    series().where(lambda a: a > -2).to_netcdf("packed.nc", encoding={"tas": packing})
    preds = xr.load_dataarray("packed.nc", mask_and_scale=decode)
    with pytest.warns(CalibrationWarning, match="implausibly far"):  # beyond the packed range
        calibrate_xarray(preds, series(280), dim="time", max_steps=0).to_netcdf("out.nc")
    saved = xr.load_dataarray("out.nc")
    np.testing.assert_allclose(saved.mean("time"), [280, 290, 300], atol=0.2)
    assert saved.isnull().sum() == xr.load_dataarray("packed.nc").isnull().sum() > 0


def test_metadata_is_kept_and_history_grows(series):
    preds = series().assign_attrs(history="made", long_name="air").T
    before = preds.copy(deep=True)
    result = calibrate_xarray(preds, series(5), **QUICK)
    xr.testing.assert_identical(preds, before)
    xr.testing.assert_identical(result.copy(data=preds.data).assign_attrs(history="made"), preds)
    assert result.history.startswith("made\ndicali") and "max_steps=5" in result.history


def test_a_saved_map_keeps_a_trend_in_any_units_and_on_any_cells(series):
    past = series(280)
    future = series(283, start="2080")
    XarrayMap.fit(past, series(278), by="time.season", dim="time", transport=1).save("map.nc")
    fitted = XarrayMap.load("map.nc")
    result = fitted(future)
    np.testing.assert_allclose(result.mean("time") - fitted(past).mean("time"), 3, atol=0.5)
    np.testing.assert_allclose(
        fitted((future - 273.15).assign_attrs(units="degC")), result - 273.15
    )
    np.testing.assert_array_equal(fitted(future.sel(station="b")), result.sel(station="b"))


def test_a_map_remembers_labels_that_were_given_as_an_array(series):
    region = xr.DataArray([1, 1, 2], {"station": ["a", "b", "c"]}, "station")
    preds = series()
    reference = series(5)
    XarrayMap.fit(preds, reference, by=region, max_steps=2).save("map.nc")
    expected = calibrate_xarray(preds, reference, by=region, max_steps=2)
    np.testing.assert_allclose(XarrayMap.load("map.nc")(preds[:9]), expected[:9])


@pytest.mark.parametrize("fill", [-999, -99.9, 1e20, 9.96921e36])
@pytest.mark.parametrize("where", [np.s_[5, 1], np.s_[:, 1]])
def test_an_undeclared_fill_value_is_reported(series, fill, where):
    spoilt = series().astype("float32")
    spoilt[where] = fill
    for pair in ((spoilt, series()), (series(), spoilt)):
        with pytest.raises(ValueError, match="undeclared fill value"):
            calibrate_xarray(*pair, **QUICK)
    declared = calibrate_xarray(
        spoilt.assign_attrs(missing_value=np.float32(fill)), series(), **QUICK
    )
    assert declared[where].isnull().all()


def test_real_values_that_look_like_fills_pass(series):
    wide = series(std=300).clip(-999, 9999)
    wide[0] = -999
    assert calibrate_xarray(wide, series(std=300), **QUICK).notnull().all()
    filled = series().where(wide > -999, -999)
    assert calibrate_xarray(filled, series(std=30), check_fill=False, **QUICK).notnull().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: {"dim": "day"}, "dimensions .'time', 'station'"),
        (lambda a: {"by": "time.monht"}, "no such labels"),
        (lambda a: {"reference": a[:, :2], "dim": "time"}, "station='c'"),
        (lambda a: {"reference": a[:40], "by": "time.month"}, r"covers only \[1, 2\]"),
        (lambda a: {"reference": a[0], "dim": "time"}, "one value for each"),
        (lambda a: {"preds": a.to_dataset()}, "Select a variable"),
        (lambda a: {"preds": a[:0]}, "no values"),
        (lambda a: {"preds": a.copy(data=a / 0)}, "infinite"),
    ],
)
def test_bad_input(series, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        calibrate_xarray(**{"preds": series(), "reference": series()} | change(series()))
