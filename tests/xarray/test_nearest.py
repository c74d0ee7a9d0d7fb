"""``cells="nearest"``: a grid against stations, or against another grid."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.metrics.pairwise import haversine_distances

from dicali import CalibrationWarning, XarrayMap, calibrate_xarray

TIME = pd.date_range("2001", periods=60)
NEAREST = {"dim": "time", "cells": "nearest", "max_steps": 0}


def globe(rng):
    coords = {"time": TIME, "lat": np.arange(-85.0, 90, 10), "lon": np.arange(0.0, 360, 20)}
    return xr.DataArray(rng.normal(size=(60, 18, 18)), coords, name="tas")


def stations(rng, lat, lon):
    names = [f"s{number}" for number in range(len(lat))]
    data = xr.DataArray(rng.normal(5, 2, (60, len(lat))), {"time": TIME, "site": names}, name="tas")
    return data.assign_coords(lat=("site", lat), lon=("site", lon))


def curvilinear(grid):
    lat, lon = xr.broadcast(grid.lat, grid.lon)
    bare = xr.DataArray(grid.values, {"time": TIME}, ("time", "j", "i"), name="tas")
    return bare.assign_coords(nav_lat=(("j", "i"), lat.values), nav_lon=(("j", "i"), lon.values))


def unstructured(grid):
    return grid.stack(cell=["lat", "lon"]).reset_index("cell")


def with_positions_at_each_time(data):
    """As WRF writes them."""
    names = [name for name in data.coords if name.endswith(("lat", "lon"))]
    return data.assign_coords({name: data[name].expand_dims(time=TIME) for name in names})


def test_positions_may_repeat_along_time_but_not_move(rng):
    grid = curvilinear(globe(rng))
    seen = stations(rng, [1.0, 42.0], [3.0, 61.0])
    repeated = [with_positions_at_each_time(data) for data in (grid, seen)]
    result = calibrate_xarray(*repeated, **NEAREST)
    np.testing.assert_array_equal(result, calibrate_xarray(grid, seen, **NEAREST))
    ship = seen.assign_coords(lat=(seen.dims, rng.uniform(0, 40, seen.shape)))
    with pytest.raises(ValueError, match="The lat of reference changes along time"):
        calibrate_xarray(grid, ship, **NEAREST)


@pytest.mark.parametrize("form", [xr.DataArray.copy, curvilinear, unstructured, xr.DataArray.chunk])
def test_each_station_takes_the_nearest_cell_that_has_values(rng, form):
    grid = globe(rng).where(xr.DataArray(rng.random((18, 18)) < 0.8, dims=("lat", "lon")))
    seen = stations(rng, rng.uniform(-60, 60, 20), np.r_[-1, 179.9, rng.uniform(-180, 180, 18)])
    result = calibrate_xarray(form(grid), seen, **NEAREST)
    sea = unstructured(grid).dropna("cell")
    places = [np.radians(np.c_[data.lat, data.lon]) for data in (seen, sea)]
    nearest = sea.values[:, haversine_distances(*places).argmin(1)]
    assert result.dims == ("time", "site") and (result.site == seen.site).all()
    np.testing.assert_array_equal(result.values.argsort(0), nearest.argsort(0))
    np.testing.assert_allclose(result.mean("time"), seen.mean("time"), atol=1e-6)
    assert "km away" in result.history


def test_a_far_station_is_nan_and_the_plain_error_names_the_option(rng):
    region = globe(rng).sel(lat=slice(0, 40), lon=slice(0, 60))
    seen = stations(rng, [20.0, -60], [30.0, 30])
    with pytest.warns(CalibrationWarning, match="1 of 2 place.* over 2 cell widths"):
        result = calibrate_xarray(region, seen, **NEAREST)
    assert result.notnull().all("time").values.tolist() == [True, False]
    with pytest.raises(ValueError, match="--cells nearest"):
        calibrate_xarray(region, seen, dim="time")


def test_a_saved_map_takes_new_grids_and_datasets_to_its_own_cells(rng):
    grid = globe(rng).to_dataset()
    seen = stations(rng, [20.0, -60], [30.0, 31]).to_dataset()
    XarrayMap.fit(grid, seen, **NEAREST).save("map.nc")
    expected = calibrate_xarray(grid, seen, **NEAREST)
    xr.testing.assert_allclose(XarrayMap.load("map.nc")(grid), expected)
    xr.testing.assert_allclose(XarrayMap.load("map.nc")(grid.tas), expected.tas)


@pytest.mark.realdata
@pytest.mark.filterwarnings("default::dicali.CalibrationWarning")
def test_a_real_model_meets_a_finer_grid_and_five_stations(cli, real_data):
    model = real_data / "iberia/cmip5_historical_1983-2002.nc"
    eobs = real_data / "iberia/eobs_1983-2002.nc"
    flags = ["--var", "tas", "--dim", "time", "--cells", "nearest"]
    code, printed, error = cli(
        "calibrate", model, "--reference", eobs, *flags, "--output", "fine.nc"
    )
    assert (code, error) == (0, "") and "km away" in printed
    observed = xr.load_dataset(eobs).tas
    means = xr.load_dataset("fine.nc").tas.mean("time") - 273.15
    xr.testing.assert_allclose(means, observed.mean("time"), atol=0.15)

    sites = unstructured(observed).dropna("cell").isel(cell=slice(0, 250, 50))
    table = sites.assign_coords(cell=list("ABCDE")).rename(cell="station").to_dataframe()
    table.to_csv("stations.csv")
    flags += ["--reference", "stations.csv", "--reference-units", "degC"]
    assert cli("calibrate", model, *flags, "--output", "five.nc")[::2] == (0, "")
    five = xr.load_dataset("five.nc").tas
    np.testing.assert_allclose(five.mean("time") - 273.15, sites.mean("time"), atol=0.15)
    assert cli("fit-map", model, *flags, "--output", "map.nc")[0] == 0
    assert (
        cli("apply-map", model, "--map", "map.nc", "--var", "tas", "--output", "again.nc")[0] == 0
    )
    xr.testing.assert_allclose(xr.load_dataset("again.nc").tas, five, atol=1e-3)


def test_positions_may_be_ordinary_variables(rng, cli):
    grid = curvilinear(globe(rng))
    seen = stations(rng, [1.0, 42.0], [3.0, 61.0])
    expected = calibrate_xarray(grid, seen, dim="time", cells="nearest")
    plain_grid, plain_seen = (data.to_dataset().reset_coords() for data in (grid, seen))
    result = calibrate_xarray(plain_grid, plain_seen, dim="time", cells="nearest")
    xr.testing.assert_equal(result.tas, expected)

    plain_grid.to_netcdf("grid.nc")
    plain_seen.to_netcdf("seen.nc")
    command = "calibrate grid.nc --reference seen.nc --var tas --dim time --cells nearest"
    code, _, error = cli(*command.split(), "--output", "out.nc")
    assert code == 0, error
    xr.testing.assert_allclose(xr.load_dataset("out.nc").tas, expected)


@pytest.fixture
def from_table(rng, cli):
    """Runs the command on a table of two stations, after an edit. Gives the result and errors."""
    globe(rng).to_netcdf("grid.nc")
    table = stations(rng, [1.0, 42.0], [3.0, 61.0]).to_dataframe().reset_index()
    table = table.rename(columns={"site": "station"}).astype({"lat": object})

    def run(column=None, rows=None, value=None):
        edited = table.copy()
        if column:
            edited.loc[rows, column] = value
        edited.to_csv("stations.csv", index=False)
        flags = ["--var", "tas", "--dim", "time", "--cells", "nearest"]
        flags += ["--output", "out.nc", "--overwrite"]
        code, _, error = cli("calibrate", "grid.nc", "--reference", "stations.csv", *flags)
        return None if code else xr.load_dataset("out.nc").tas.values, error

    return run


@pytest.mark.parametrize(
    "edit",
    [("lat", [0, 1, 2], None), ("lat", [4], 1.01), ("station", slice(None), None)],
    ids=["positions on later rows", "a corrected position", "no names"],
)
def test_a_tables_stations_keep_their_places(from_table, edit):
    expected, _ = from_table()
    actual, error = from_table(*edit)
    np.testing.assert_array_equal(actual, expected)
    assert not error


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            ("station", slice(None), "Santiago"),
            "'Santiago', have rows at positions up to 58° apart",
        ),
        (("lat", slice(0, None, 2), None), "1 of 2 place(s) of reference lack a latitude"),
        (("lat", [0], "1°N"), "The lat of reference holds '1°N', which is not a number"),
        (("lat", [0], -999), "a latitude beyond 90°, of 999"),
    ],
)
@pytest.mark.filterwarnings("always::dicali.CalibrationWarning")
def test_a_doubtful_position_in_a_table_is_named(from_table, edit, message):
    _, error = from_table(*edit)
    assert message in error
