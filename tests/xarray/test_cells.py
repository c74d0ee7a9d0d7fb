"""Cells are matched by what they are, however the reference writes them."""

from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dicali import CalibrationWarning, XarrayMap, calibrate_xarray

ARGUMENTS = {"dim": "time", "max_steps": 0}
LAT = np.array([-30.1234567, 0.0, 45.9876543])
LON = np.array([10.0, 179.75, 200.5, 359.875])


def grid(seed, bias=0.0, days=59):
    rng = np.random.default_rng(seed)
    values = 270 + bias + 3 * np.arange(12).reshape(3, 4) + rng.normal(0, 2, (days, 3, 4))
    coords = {"time": xr.date_range("2001", periods=days), "lat": LAT, "lon": LON}
    return xr.DataArray(values, coords, name="tas", attrs={"units": "K"})


def curvilinear(data):
    lat, lon = xr.broadcast(data.lat, data.lon)
    coords = {"nav_lat": (("j", "i"), lat.values), "nav_lon": (("j", "i"), lon.values)}
    return data.drop_vars(["lat", "lon"]).rename(lat="j", lon="i").assign_coords(coords)


def points(data, **dims):
    return data.stack(**dims).reset_index(list(dims))


def by_attributes(data):
    data = data.rename(lat="a", lon="b")
    data.a.attrs["units"] = "degrees_north"
    data.b.attrs["standard_name"] = "longitude"
    return data


REWRITINGS = {
    "celsius": lambda a, rng: (a - 273.15).assign_attrs(units=rng.choice(["deg C", "°C", "C"])),
    "fahrenheit": lambda a, rng: (a * 1.8 - 459.67).assign_attrs(units="degrees F"),
    "other longitudes": lambda a, rng: a.assign_coords(lon=(a.lon + 180) % 360 - 180),
    "float32": lambda a, rng: a.assign_coords(lat=a.lat.astype("f4")),
    "rounded": lambda a, rng: a.assign_coords(lat=a.lat.round(2)),
    "shuffled": lambda a, rng: a.isel({d: rng.permutation(n) for d, n in a.sizes.items()}),
    "transposed": lambda a, rng: a.transpose(*rng.permutation(a.dims)),
    "noleap": lambda a, rng: a.sortby("time").convert_calendar("noleap"),
    "more cells": lambda a, rng: xr.concat([a, a.assign_coords(lat=a.lat + 7)], "lat"),
}
LAYOUTS = {
    "grid": lambda a: a,
    "long names": lambda a: a.rename(lat="latitude", lon="Longitude", time="valid_time"),
    "attributes": by_attributes,
    "curvilinear": curvilinear,
    "stations": lambda a: points(a, station=["lon", "lat"]),
    "stacked": lambda a: a.stack(cell=["lon", "lat"]),
    "table": lambda a: points(a, row=["lat", "time", "lon"]),
}


@given(
    st.integers(0, 999), st.sets(st.sampled_from(list(REWRITINGS))), st.sampled_from(list(LAYOUTS))
)
@pytest.mark.parametrize("repeat", range(3))
def test_a_rewritten_reference_gives_the_clean_result(repeat, seed, changes, layout):
    preds = grid(0, 3)
    reference = grid(1)
    rng = np.random.default_rng([seed, repeat])
    expected = calibrate_xarray(preds, reference, by="time.month", **ARGUMENTS)
    for change in sorted(changes - ({"celsius"} if "fahrenheit" in changes else set())):
        reference = REWRITINGS[change](reference, rng)
    if layout == "table" and "more cells" in changes:
        with pytest.warns(CalibrationWarning, match="708 row"):
            actual = calibrate_xarray(
                preds, LAYOUTS[layout](reference), by="time.month", **ARGUMENTS
            )
    else:
        actual = calibrate_xarray(preds, LAYOUTS[layout](reference), by="time.month", **ARGUMENTS)
    xr.testing.assert_allclose(actual, expected, atol=1e-9)


@pytest.mark.parametrize("fitted_on", ["grid", "curvilinear", "stations", "stacked"])
@pytest.mark.parametrize("applied_to", ["long names", "attributes", "curvilinear", "stations"])
def test_a_saved_map_finds_its_cells(fitted_on, applied_to):
    preds = grid(0, 3)
    reference = grid(1)
    XarrayMap.fit(LAYOUTS[fitted_on](preds), reference, by="time.month", **ARGUMENTS).save("map.nc")
    expected = calibrate_xarray(preds, reference, by="time.month", **ARGUMENTS)

    def rewritten(data):
        return LAYOUTS[applied_to](data.assign_coords(lon=data.lon - 360)[:, ::-1, 1:])

    np.testing.assert_allclose(XarrayMap.load("map.nc")(rewritten(preds)), rewritten(expected))


@pytest.mark.parametrize("layout", ["grid", "long names", "curvilinear", "stations", "table"])
@pytest.mark.parametrize("where", [{"lat": 2}, {"lat": 1, "lon": 3}, {"lat": [1], "lon": 0}])
def test_a_selection_keeps_its_place(layout, where):
    preds = grid(0, 3)
    reference = grid(1)
    expected = calibrate_xarray(preds, reference, **ARGUMENTS).isel(where)
    with pytest.warns(CalibrationWarning, match="not used") if layout == "table" else nullcontext():
        actual = calibrate_xarray(preds.isel(where), LAYOUTS[layout](reference), **ARGUMENTS)
    xr.testing.assert_allclose(actual, expected)
    xr.testing.assert_allclose(
        XarrayMap.fit(preds, reference, **ARGUMENTS)(preds.isel(where)), expected
    )


@pytest.mark.parametrize(
    "names",
    [
        {"station": ["c", "b", "a"]},
        {"station": [b"c ", b"b\0", b"a"]},
        {"station": [0, 1, 2], "station_name": ("station", ["C", "B", "A"])},
        {"label": ("station", ["c", "b", "a"], {"cf_role": "timeseries_id"})},
    ],
)
@pytest.mark.parametrize("dim", ["station", "site"])
def test_stations_are_matched_by_name_before_position(series, names, dim):
    preds = series(3).assign_coords(lat=("station", [1, 2, 3]))
    reference = series()
    flipped = reference[:, ::-1].drop_vars("station").assign_coords(names)
    flipped = flipped.assign_coords(lat=("station", [1, 2, 3]))
    flipped = flipped.rename(station=dim) if dim != "station" else flipped
    expected = calibrate_xarray(preds, reference, **ARGUMENTS)
    xr.testing.assert_allclose(calibrate_xarray(preds, flipped, **ARGUMENTS), expected)


def test_levels_in_other_units(rng):
    preds = xr.DataArray(rng.normal(size=(30, 2)), dims=("time", "plev"))
    preds = preds.assign_coords(plev=("plev", [85_000.0, 50_000], {"units": "Pa"}))
    reference = (preds[:, ::-1] + [5, 9]).drop_vars("plev").rename(plev="level")
    reference = reference.assign_coords(level=("level", [500, 850], {"units": "millibars"}))
    np.testing.assert_allclose(
        calibrate_xarray(preds, reference, **ARGUMENTS), preds + np.array([9, 5])
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: a.drop_vars(["lat", "lon"]).rename(lat="a", lon="b"), "pooled over a and b"),
        (lambda a: a.stack(n=["lat", "lon"]).drop_vars(["n", "lat", "lon"]), "pooled over n"),
        (lambda a: a.isel(lat=0), "at lat=-30.1.* alone, but preds has 3"),
        (lambda a: a.drop_vars("lat").assign_coords(y=("lat", [1, 2, 3])), "matched by position"),
    ],
)
def test_a_doubtful_match_says_so(change, message):
    with pytest.warns(CalibrationWarning, match=message):
        calibrate_xarray(grid(0), change(grid(1)), **ARGUMENTS)


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a.assign_coords(lat=a.lat + 0.25),
        lambda a: a.rename(lat="latitude")[:, :2],
        lambda a: curvilinear(a[:, :2]),
        lambda a: points(a[:, :2], row=["lat", "time", "lon"]),
    ],
)
def test_a_missing_cell_is_refused(change):
    with pytest.raises(ValueError, match="no single entry for lat="):
        calibrate_xarray(grid(0), change(grid(1)), **ARGUMENTS)


def test_members_are_pooled_without_a_word():
    reference = xr.concat([grid(1), grid(2)], "member").assign_coords(member=[1, 2])
    actual = calibrate_xarray(grid(0).assign_coords(member=1), reference, **ARGUMENTS)
    np.testing.assert_allclose(actual.mean("time"), reference.mean(["time", "member"]))


def test_a_map_of_one_place_says_when_it_is_taken_elsewhere(series):
    fitted = XarrayMap.fit(series().sel(station="a"), series(), **ARGUMENTS)
    with pytest.warns(CalibrationWarning, match="at station=a alone, but preds is at b"):
        fitted(series().sel(station="b"))


@pytest.mark.parametrize("kind", ["area", "measure", "name", "array"])
@pytest.mark.parametrize("lazy", [False, True])
def test_weights_reach_both_inputs(kind, lazy):
    preds = grid(0, 3)
    reference = grid(1)
    area = np.cos(np.radians(preds.lat))
    pair = [side.to_dataset() for side in (preds, reference.rename(lat="latitude")[:, ::-1])]
    if kind in ("measure", "name"):
        area = (1e10 * (1 + preds.lon) + 0 * preds.lat).astype("f4")
        pair = [a.to_dataset().assign(cella=area) for a in (preds, reference)]
        for side in pair if kind == "measure" else []:
            side.tas.attrs["cell_measures"] = "area: cella"
    weights = {"name": "cella", "array": area}.get(kind, "area")
    actual = calibrate_xarray(
        pair[0].chunk() if lazy else pair[0], pair[1], weights=weights, max_steps=0
    )
    for moment in ("mean", "std"):
        got = getattr(actual.tas.weighted(area), moment)()
        wanted = getattr(reference.weighted(area), moment)()
        assert float(got) == pytest.approx(float(wanted))


def test_datasets_go_variable_by_variable(series):
    preds = xr.Dataset({"tas": series(), "wind": series(9), "orog": ("station", [1, 2, 3])})
    reference = xr.Dataset({"wind": series(4), "tas": series(5), "other": series()})
    actual = calibrate_xarray(preds.assign_attrs(title="run"), reference, **ARGUMENTS)
    XarrayMap.fit(preds, reference, **ARGUMENTS).save("map.nc")
    fitted = XarrayMap.load("map.nc")
    for name in ("tas", "wind"):
        expected = calibrate_xarray(preds[name], reference[name], **ARGUMENTS)
        xr.testing.assert_identical(actual[name], expected)
        xr.testing.assert_allclose(fitted(preds[name]), expected)
    xr.testing.assert_allclose(fitted(preds), actual)
    assert actual.title == "run" and actual.orog.equals(preds.orog)
    with pytest.warns(CalibrationWarning, match="reference has no wind"):
        calibrate_xarray(preds, reference[["tas"]], **ARGUMENTS)
    with pytest.raises(ValueError, match="share none"):
        calibrate_xarray(preds, reference[["other"]], **ARGUMENTS)
