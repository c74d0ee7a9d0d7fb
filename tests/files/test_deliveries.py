"""Archives, station files and tables as they are delivered, and what the commands say of them."""

import re
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from dicali import CalibrationWarning, XarrayMap, calibrate_xarray
from dicali.files.csv.table import CSVTable
from dicali.xarray.opening import open_dataset


@pytest.fixture
def run(cli):
    def run(line, *more):
        code, printed, error = cli(*line.split(), *more, "--overwrite")
        assert code == 0, error
        return printed, error

    return run


def series(values, time="2001", freq="D", name="tas", **attrs):
    dates = xr.date_range(time, periods=len(values), freq=freq)
    return xr.DataArray(values, {"time": dates}, name=name, attrs=attrs)


def grid(rng, time):
    coords = {"time": time, "lat": [41.23456789, 41.93456789], "lon": [3.1, 3.7]}
    return xr.DataArray(rng.normal(size=(len(time), 2, 2)), coords, name="tas")


CHANGES = {
    "rounded": lambda whole: whole[20:].assign_coords(lat=whole.lat.round(2)),
    "float32": lambda whole: whole[20:].assign_coords(lon=whole.lon.astype("f4")),
    "seam": lambda whole: whole[19:],
    "renamed": lambda whole: whole[20:].rename(time="valid_time", lat="latitude").T,
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=list(CHANGES))
@pytest.mark.parametrize("first_year", ["2001", "2241"])
def test_an_archive_gives_what_one_file_would(run, rng, change, first_year):
    whole = grid(rng, xr.date_range(first_year, periods=40, freq="YS", use_cftime=True))
    whole.to_netcdf("whole.nc"), whole[:20].to_netcdf("b.nc"), change(whole).to_netcdf("a.nc")
    (2 * whole + 1).to_netcdf("seen.nc")
    flags = "--reference seen.nc --var tas --dim time --transport 1 --output"
    assert run(f"calibrate a.nc b.nc {flags} joined.nc")[1] == ""
    run(f"calibrate whole.nc {flags} one.nc")
    with open_dataset("joined.nc") as joined, open_dataset("one.nc") as one:
        xr.testing.assert_allclose(joined, one)


@pytest.mark.filterwarnings("always:.*The first is kept")
def test_other_grids_and_longer_overlaps_are_still_refused(run, refused, rng):
    whole = grid(rng, xr.date_range("2001", periods=40))
    whole[:20].to_netcdf("a.nc")
    words = "calibrate a.nc b.nc --reference a.nc --var tas --output out.nc"
    for later, message in (
        (whole[18:], "overlap"),
        (whole[20:].assign_coords(lat=whole.lat + 0.05), "another lat"),
    ):
        later.to_netcdf("b.nc")
        assert message in refused(*words.split())
    (whole[19:] + 1).to_netcdf("b.nc")
    assert "The first is kept" in run(words)[1]


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_each_variable_keeps_its_own_scalars(run, rng, output):
    for name, height in (("tas", 2.0), ("wind", 10.0), ("other", None)):
        data = series(rng.normal(size=50), name=name)
        (data.assign_coords(height=height) if height else data).to_netcdf(f"in_{name}.nc")
    run(f"calibrate in_*.nc --reference in_*.nc --var tas wind other --output {output}")
    with open_dataset(output, decode_coords=False) as out:
        listed = {
            name: out[name].attrs.get("coordinates", "").split()
            for name in ("tas", "wind", "other")
        }
        assert [[float(out[key]) for key in keys] for keys in listed.values()] == [[2], [10], []]


@pytest.mark.parametrize(
    "form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
@pytest.mark.parametrize("records", [None, ["time"]])
@pytest.mark.parametrize("alone", [False, True])
def test_a_file_that_was_cut_short_is_refused(form, records, alone):
    data = xr.Dataset({"n": (("time", "x"), np.ones((33, 3), "i2"), {"a": "bcd", "e": [1.0, 2]})})
    data = data if alone else data.assign(v=("time", np.arange(33.0)))
    data.to_netcdf("a.nc", format=form, engine="netcdf4", unlimited_dims=records)
    open_dataset("a.nc").close()
    whole = Path("a.nc").read_bytes()
    for length in (30, len(whole) // 2, len(whole) - 4):
        Path("b.nc").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="b.nc .* truncated"):
            open_dataset("b.nc")


def stations(values, layout):
    """``values`` is (3, time), and NaN where a station has no observation."""
    time = pd.date_range("2001", periods=values.shape[1])
    role = {"cf_role": "timeseries_id"}
    names = {"wmo": ("station", ["Cedar", "Alder", "Birch"], role)}
    if layout == "orthogonal":
        return xr.Dataset({"tas": (("station", "time"), values)} | names, {"time": time})
    if layout == "contiguous":
        station, day = np.nonzero(~np.isnan(values))
        link = ("station", np.bincount(station), {"sample_dimension": "obs"})
    else:
        day, station = np.nonzero(~np.isnan(values.T))
        link = ("obs", station, {"instance_dimension": "station"})
    variables = {"tas": ("obs", values[station, day]), "link": link} | names
    return xr.Dataset(variables, {"time": ("obs", time[day])}, {"featureType": "timeSeries"})


@pytest.mark.parametrize("own", ["orthogonal", "contiguous", "indexed"])
@pytest.mark.parametrize("other", ["orthogonal", "contiguous", "indexed"])
def test_stations_in_every_layout(run, rng, own, other):
    values = rng.normal(size=(3, 60))
    values[0, 40:] = values[2, :5] = np.nan
    wanted = values * [[1], [2], [3]] + [[0], [10], [20]]
    preds = stations(values, own)
    seen = stations(wanted, other)
    seen = seen.isel(station=[2, 0, 1]) if other == "orthogonal" else seen
    expected = stations(wanted, own).tas
    result = calibrate_xarray(preds, seen, dim="time", max_steps=0)
    np.testing.assert_allclose(result.tas, expected, atol=1e-9)
    preds.to_netcdf("model.nc"), seen.to_netcdf("seen.nc")
    run("fit-map model.nc --reference seen.nc --var tas --dim time --max-steps 0 --output map.nc")
    for layout in ("orthogonal", "indexed"):
        stations(values, layout).to_netcdf("new.nc")
        run("apply-map new.nc --map map.nc --var tas --output out.nc")
        actual = xr.load_dataset("out.nc").tas
        np.testing.assert_allclose(actual, stations(wanted, layout).tas, atol=1e-9)


def test_a_ragged_variable_without_its_dataset_gets_a_warning(rng):
    ragged = stations(rng.normal(size=(3, 60)), "contiguous").tas
    with pytest.warns(CalibrationWarning, match="ragged"):
        calibrate_xarray(ragged, ragged, dim="time")


def test_cells_in_radians(rng):
    where = rng.uniform(-80, 80, (2, 12))
    order = rng.permutation(12)
    angles = zip(("latCell", "lonCell"), np.radians(where), strict=True)
    coords = {name: ("n", angle, {"units": "rad"}) for name, angle in angles}
    model = xr.DataArray(rng.normal(size=(30, 12)), coords, ("time", "n"))
    places = {"lat": ("cell", where[0, order]), "lon": ("cell", where[1, order] % 360)}
    seen = xr.DataArray(model.values[:, order] + order, places, ("time", "cell"))
    XarrayMap.fit(model, seen, dim="time", max_steps=0).save("map.nc")
    np.testing.assert_allclose(
        XarrayMap.load("map.nc")(seen) - seen, np.tile(order, (30, 1)), atol=1e-9
    )


SPELLINGS = {
    "iso": lambda t: {"time": t},
    "zoned": lambda t: {"time": t.tz_localize("UTC").tz_convert("Etc/GMT-2")},
    "compact": lambda t: {"date": t.strftime("%Y%m%d%H")},
    "american": lambda t: {"Date": t.strftime("%m/%d/%Y %I:%M %p")},
    "two columns": lambda t: {"Date": t.strftime("%d.%m.%Y"), "Time": t.strftime("%H:%M")},
    "parts": lambda t: {"YEAR": t.year, "MO": t.month, "DY": t.day, "HR": t.hour},
    "day of the year": lambda t: {"year": t.year, "doy": t.day_of_year, "hour": 100 * t.hour},
    "serial": lambda t: {"date": (t - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")},
    "forecast": lambda t: {"time": t - pd.Timedelta("9D 6h"), "valid_time": t},
}


@pytest.mark.parametrize("spelling", SPELLINGS.values(), ids=list(SPELLINGS))
@pytest.mark.filterwarnings("always::dicali.CalibrationWarning")
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 99), units=st.sampled_from(["degC", "°F", "K"]))
def test_a_table_and_netcdf_give_the_same_values_and_warnings(run, spelling, seed, units):
    rng = np.random.default_rng(seed)
    model = series(rng.normal(280, 2, 240), freq="6h", units="K")
    seen = series(rng.normal(size=480) + np.arange(480) % 8, freq="3h", units=units)
    for name, data in (("model", model), ("seen", seen)):
        data.to_netcdf(f"{name}.nc")
        columns = spelling(data.indexes["time"]) | {f"tas ({data.units})": data.values}
        pd.DataFrame(columns).to_csv(f"{name}.csv", index=False)
    flags = "--var tas --dim time --by time.month time.hour --transport 1"
    said = [
        run(f"calibrate model.{e} --reference seen.{e} {flags} --output out.{e}")
        for e in ("nc", "csv")
    ]
    assert "time step" in said[0][1] and said[0][1] == said[1][1]
    assert said[0][0].splitlines()[1:-1] == said[1][0].splitlines()[1:-1]
    np.testing.assert_allclose(pd.read_csv("out.csv")["tas (K)"], xr.load_dataset("out.nc").tas)


def test_a_date_format_for_each_file_and_a_row_of_units(run, refused, rng):
    date = pd.DatetimeIndex([f"2001-{month}-{day}" for month in (1, 2) for day in range(1, 13)])
    pd.DataFrame({"date": date.strftime("%m/%d/%y"), "tas [K]": rng.normal(280, 1, 24)}).to_csv(
        "a.csv", index=False
    )
    rows = [f"{day:%d/%m/%y},{day.month + rng.normal(0, 0.01)}" for day in date]
    Path("b.csv").write_text("\n".join(["date,tas", "UTC,degree_C", *rows]))
    words = "calibrate a.csv --reference b.csv --var tas --by time.month --output out.csv"
    assert "--date-format" in refused(*words.split())
    run(words, "--date-format", "%m/%d/%y", "--reference-date-format", "%d/%m/%y")
    np.testing.assert_allclose(pd.read_csv("out.csv")["tas [K]"], date.month + 273.15, atol=0.1)


def test_a_trend_needs_dates_and_a_year_gives_no_months(run, refused, rng):
    table = pd.DataFrame({"year": np.arange(60) + 1950, "tas": rng.normal(size=60)})
    table.to_csv("dated.csv", index=False), table.tas.to_csv("bare.csv", index=False)
    fit = "--reference dated.csv --var tas --trend additive --output map.nc"
    assert "needs dates" in refused(*f"fit-map bare.csv {fit}".split())
    assert "year, month and day" in refused(*f"fit-map dated.csv {fit} --by time.month".split())
    run(f"fit-map dated.csv {fit}")
    assert "needs dates" in refused(
        *["apply-map", "bare.csv", "--map", "map.nc", "--var", "tas", "--output", "o.csv"]
    )


def test_each_command_says_how_it_came_out(run, rng):
    past = series(rng.normal(0, 1, 372), "1950", "MS", units="K")
    past.to_netcdf("past.nc"), (past + 5).assign_attrs(units="K").to_netcdf("seen.nc")
    series(past.values + 2, "2050", "MS", units="K").to_netcdf("later.nc")
    flags = "past.nc --reference seen.nc --var tas --max-steps 0 --n-components 2"
    printed = [
        run(f"calibrate {flags} --output out.nc")[0],
        run(f"fit-map {flags} --trend additive --output map.nc")[0],
        run("apply-map later.nc --map map.nc --var tas --output later_out.nc")[0],
    ]
    for text, values, after in zip(printed, (past, past, past + 2), (5, 5, 7), strict=True):
        actual = re.search(r"2-WD² to the reference: (\S+) before, (\S+) after", text).groups()
        expected = ((5 - float(values.mean() - past.mean())) ** 2, (after - 5) ** 2)
        np.testing.assert_allclose(np.float64(actual), expected, atol=0.05)
        assert f"range: {int((values < past.min() + 5).sum())} before" in text
    assert f"{int((past + 2 > past.max()).sum())} after, of 372" in printed[2]
    assert "fitted period: +2 K before, +2 K after" in printed[2]
    for name, command in (
        ("out.nc", "dicali calibrate past.nc"),
        ("later_out.nc", "trend=additive"),
    ):
        history = xr.load_dataset(name).tas.history
        assert all(phrase in history for phrase in (command, "n_components=2", "bandwidth=3.0"))


def test_a_full_disk_names_the_output_and_leaves_nothing(refused, rng):
    series(rng.normal(size=40_000), freq="h").to_netcdf("in.nc")
    words = "calibrate in.nc --reference in.nc --var tas --max-steps 0 --output"
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for output in ("out.nc", "out.zarr", "out.csv"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
        try:
            message = refused(*words.split(), output)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert f"{output} could not be written" in message and "in.nc" not in message
        assert [path.name for path in Path().iterdir()] == ["in.nc"]


def test_sigterm_leaves_no_scratch_files(rng):
    series(rng.normal(size=50)).to_netcdf("in.nc")
    script = (
        "import os, signal, sys, dicali.files.source as s\n"
        "from dicali.cli.main import main\n"
        "copy = s.copy_netcdf\n"
        "s.copy_netcdf = lambda *a: (copy(*a), os.kill(os.getpid(), signal.SIGTERM))\n"
        "sys.exit(main('calibrate in.nc --reference in.nc --var tas --output out.nc'.split()))"
    )
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert ended.returncode == 128 + signal.SIGTERM
    assert [path.name for path in Path().iterdir()] == ["in.nc"]


def test_spaces_after_commas_are_no_delimiter():
    Path("a.csv").write_text("time, tas (K)\n2001-01-01 06:00, 1.5\n2001-01-01 12:00, 2.5\n")
    table = CSVTable("a.csv", "tas")
    assert (table.numbers("tas").tolist(), table.units("tas")) == ([1.5, 2.5], "K")
    assert str(table.dates("time")[0]) == "2001-01-01T06:00:00"
