"""Input as archives deliver it, and output that is the input with new values."""

import io
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from dicali import calibrate_xarray
from dicali.files import source, stores

ARGUMENTS = ["--dim", "time", "--by", "time.month", "--max-steps", "0"]


def expected(preds, reference):
    return calibrate_xarray(preds, reference, dim="time", by="time.month", max_steps=0)


def rich_file(path, values, model, packed):
    """With all that a file can hold beside the variable."""
    modern = model.startswith("NETCDF4")
    with netCDF4.Dataset(path, "w", format=model) as file:
        file.setncatts({"title": "Tromsø", "version": np.int16(3), "levels": np.float32([1, 2])})
        file.setncattr("legacy", b"caf\xe9")
        for name, size in (("time", None), ("x", 3), ("nv", 2), ("text", 4), ("unused", 5)):
            file.createDimension(name, size)
        time = file.createVariable("time", "i4", "time")
        time.setncatts({"units": "days since 1850-1-1 0:0:0", "calendar": "gregorian"})
        time[:] = np.arange(len(values))
        storage = {"compression": "zlib", "complevel": 6, "chunksizes": (7, 2)} if modern else {}
        for name in ("tas", "other"):
            kind, fill = ("i2", -999) if packed or name == "other" else ("f4", 1e20)
            variable = file.createVariable(name, kind, ("time", "x"), fill_value=fill, **storage)
            variable.setncatts({"units": "K", "coordinates": "height", "comment": "±1"})
            if kind == "i2":
                variable.setncatts({"scale_factor": np.float32(0.01), "valid_max": np.int16(9000)})
            variable[:] = np.ma.masked_where(np.isnan(values), np.nan_to_num(values)).astype("f4")
        file.createVariable("height", "f8")[...] = 2
        file.createVariable("names", "S1", ("x", "text"))[:] = np.full((3, 4), b"a")
        if model == "NETCDF4":
            group = file.createGroup("quality").createGroup("deep")
            group.setncattr_string("sources", ["a", "é"])
            rare = "zstd" if file.has_zstd_filter() else "zlib"
            group.createVariable("tas", "u1", ("time", "x"), compression=rare)[:] = 7
            group.createVariable("notes", str, "x")[:] = np.array(["a", "bb", "ü"], object)
            flag = file.createEnumType("u1", "flag", {"good": 0, "bad": 1})
            group.createVariable("flags", flag, "x", fill_value=0)[:] = np.uint8([0, 1, 0])
            pair = file.createCompoundType(np.dtype([("a", "f4"), ("b", "i4")]), "pair")
            file.createVariable("pairs", pair, "nv")[:] = np.ones(2, pair.dtype)


def contents(group):
    """Everything in a file, as netCDF4 reads it."""

    def attributes(holder):
        return [(key, repr(holder.getncattr(key, encoding="latin-1"))) for key in holder.ncattrs()]

    group.set_auto_maskandscale(False)
    actual = {
        "": (
            group.data_model,
            attributes(group),
            [(d.name, len(d), d.isunlimited()) for d in group.dimensions.values()],
        )
    }
    for name, variable in group.variables.items():
        layout = (variable.dimensions, variable.filters(), variable.chunking())
        actual[name] = (
            layout,
            attributes(variable),
            str(variable.datatype),
            repr(np.asarray(variable[...]).tolist()),
        )
    return actual | {name: contents(subgroup) for name, subgroup in group.groups.items()}


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    "model", ["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"]
)
def test_the_output_is_the_input_with_new_values(cli, rng, monkeypatch, model, packed):
    monkeypatch.setattr(stores, "_IN_MEMORY", 100 if packed else 10**6)
    values = rng.normal(size=(59, 3))
    values[5, 1] = np.nan
    rich_file("in.nc", values, model, packed)
    rich_file("ref.nc", 2 * values + 5, model, packed)
    code, _, error = cli(
        "calibrate",
        "in.nc",
        "--reference",
        "ref.nc",
        "--var",
        "tas",
        *ARGUMENTS,
        "--output",
        "out.nc",
    )
    assert code == 0, error
    with netCDF4.Dataset("in.nc") as old, netCDF4.Dataset("out.nc") as new:
        np.testing.assert_allclose(new["tas"][:].filled(np.nan), 2 * values + 5, atol=0.03)
        assert new["tas"][:].mask[5, 1]
        before = contents(old)
        after = contents(new)
    layout, attrs, *_ = before.pop("tas")
    new_layout, new_attrs, *_ = after.pop("tas")
    assert after == before and list(after) == list(before) and new_layout == layout
    gone = {"scale_factor", "valid_max", "_FillValue"} if packed else set()
    assert [value for value in new_attrs if value[0] not in {"history", *gone}] == [
        value for value in attrs if value[0] not in gone
    ]


@pytest.mark.filterwarnings("ignore:.*implausibly far")
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("version", [2, 3])
def test_a_store_keeps_its_format_and_its_other_bytes(cli, series, version, packed):
    dataset = xr.Dataset({"tas": series(), "other": series()}, attrs={"title": "run"})
    encoding = {"chunks": (100, 2)} | (
        {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -9999} if packed else {}
    )
    dataset.to_zarr("in.zarr", zarr_format=version, encoding={"tas": encoding})
    dataset.to_zarr("in.zarr", group="more", zarr_format=version, mode="a")
    (reference := series(400)).to_netcdf("ref.nc")
    code, _, error = cli(
        "calibrate",
        "in.zarr",
        "--reference",
        "ref.nc",
        "--var",
        "tas",
        *ARGUMENTS,
        "--output",
        "out.zarr",
    )
    assert code == 0, error
    read = xr.open_zarr("in.zarr", consolidated=True)
    written = xr.open_zarr("out.zarr", consolidated=True)
    xr.testing.assert_identical(written.drop_vars("tas"), read.drop_vars("tas"))
    xr.testing.assert_allclose(written.tas, expected(read.tas, reference))
    old, new = (zarr.open_array(f"{name}/tas") for name in ("in.zarr", "out.zarr"))
    assert (new.chunks, new.compressors, new.metadata.zarr_format) == (
        old.chunks,
        old.compressors,
        version,
    )
    for path in Path("in.zarr").glob("[mo]*/**/*"):
        assert path.is_dir() or path.read_bytes() == Path("out.zarr", *path.parts[1:]).read_bytes()


@pytest.mark.parametrize("form", ["files", "pattern", "folder"])
@pytest.mark.parametrize("packed", [False, True])
def test_split_and_packed_files_give_the_clean_result(cli, series, form, packed):
    rng = np.random.default_rng([len(form), packed])
    folder = Path("archive")
    sides = {"preds": series().round(2), "seen": series(5).round(2)}
    given_ = {}
    for side, data in sides.items():
        (folder / side).mkdir(parents=True, exist_ok=True)
        cuts = [0, *np.sort(rng.choice(np.arange(1, 730), 2, replace=False)), 730]
        names = [folder / side / f"{n}.nc" for n in rng.permutation(3)]
        for name, start, stop in zip(names, cuts, cuts[1:], strict=False):
            packing = {
                "dtype": "i2",
                "scale_factor": 0.01,
                "add_offset": start % 7,
                "_FillValue": -32768,
            }
            data[start:stop].to_netcdf(
                name, encoding={"tas": (packing if packed else {}) | {"zlib": True}}
            )
        given_[side] = {
            "files": sorted(names),
            "pattern": [folder / side / "*.nc"],
            "folder": [folder / side],
        }[form]
    output = folder / "out.nc"
    code, _, error = cli(
        "calibrate",
        *given_["preds"],
        "--reference",
        *given_["seen"],
        "--var",
        "tas",
        *ARGUMENTS,
        "--output",
        output,
        "--overwrite",
    )
    assert code == 0, error
    written = xr.load_dataset(output).tas
    xr.testing.assert_allclose(written, expected(*sides.values()))
    assert written.encoding["zlib"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: a[300:], "overlap in time"),
        (lambda a: a[365:].assign_attrs(units="degC"), "b.nc has another unit"),
        (lambda a: a[365:, ::-1], "b.nc has another station"),
        (lambda a: a[365:].convert_calendar("all_leap"), "b.nc has another calendar"),
        (lambda a: a[365:].drop_vars("time"), "b.nc has no dates"),
    ],
)
def test_files_that_are_not_one_series_are_refused(refused, series, change, message):
    data = series().drop_vars("height")
    data[:365].to_netcdf("a.nc")
    change(data).to_netcdf("b.nc")
    assert message in refused(
        "fit-map", "?.nc", "--reference", "a.nc", "--var", "tas", "--output", "map.nc"
    )


def test_several_variables_from_a_file_each(cli, series):
    preds = xr.Dataset({"tas": series(280), "wind": series(9, units="m/s")})
    reference = xr.Dataset({"t": series(5, units="K"), "u": series(20, units="km/h")})
    Path("model").mkdir()
    for name in preds:
        preds[[name]].to_netcdf(f"model/{name}.nc")
    reference.to_netcdf("seen.nc")
    fitting = [
        "--reference",
        "seen.nc",
        "--reference-var",
        "t",
        "u",
        "--reference-units",
        "degC",
        "km/h",
        *ARGUMENTS,
    ]
    variables = ["model", "--var", "tas", "wind"]
    assert cli("calibrate", *variables, *fitting, "--output", "a.nc")[0] == 0
    assert cli("fit-map", *variables, *fitting, "--output", "map.nc")[0] == 0
    assert cli("apply-map", *variables, "--map", "map.nc", "--output", "b.nc")[0] == 0
    reference.t.attrs["units"] = "degC"
    for name in ("a.nc", "b.nc"):
        xr.testing.assert_allclose(
            xr.load_dataset(name), expected(preds, reference.rename(t="tas", u="wind"))
        )


def as_table(data, path):
    table = (
        data.convert_calendar("standard")
        .to_dataframe()
        .reset_index()
        .sample(frac=1, random_state=0)
    )
    table.rename(columns={"time": "Date", "station": "Site"}).to_csv(path, index=False)
    return table


@pytest.mark.filterwarnings("ignore:Only one of preds and reference states its units")
@pytest.mark.parametrize(
    ("preds_file", "reference_file"), [("p.nc", "r.csv"), ("p.csv", "r.nc"), ("p.csv", "r.csv")]
)
def test_a_tables_columns_meet_a_grids_dimensions(cli, series, preds_file, reference_file):
    preds = series()
    reference = series(5)
    preds.to_netcdf("p.nc"), reference.to_netcdf("r.nc")
    rows = as_table(preds, "p.csv").index
    as_table(reference, "r.csv")
    wanted = expected(preds, reference)
    fitting = ["--reference", reference_file, "--var", "tas", *ARGUMENTS]
    output = Path(preds_file).with_stem("out")
    for commands in (
        [["calibrate", preds_file, *fitting, "--output", output]],
        [
            ["fit-map", preds_file, *fitting, "--output", "map.nc"],
            [
                "apply-map",
                preds_file,
                "--var",
                "tas",
                "--map",
                "map.nc",
                "--output",
                output,
                "--overwrite",
            ],
        ],
    ):
        for command in commands:
            code, printed, error = cli(*command)
            assert code == 0 and "matched 3 cell(s)" in printed, error
        actual = pd.read_csv(output).tas if output.suffix == ".csv" else xr.load_dataarray(output)
        np.testing.assert_allclose(
            actual, wanted.values.ravel()[rows] if actual.ndim == 1 else wanted
        )


@pytest.mark.filterwarnings("always:40 row")
def test_rows_that_match_nothing_are_counted(cli, series):
    as_table(series(), "p.csv")
    as_table(series(), "r.csv")
    Path("r.csv").write_text(Path("r.csv").read_text().replace(",a,", ",A ,", 40))
    for variant in (["--by", "site"], ["--dim", "time"]):
        _, _, error = cli(
            "fit-map", "p.csv", "--reference", "r.csv", "--var", "tas", *variant, "--dry-run"
        )
        assert "40 row(s) of the reference" in error and "such as A" in error


def test_a_dry_run_says_what_it_understood_on_any_terminal(cli, series, monkeypatch):
    preds = series(280)
    reference = series(5, units="°C").rename(station="site")
    reference[:4, 0] = -99
    preds.to_netcdf("p.nc"), reference.assign_attrs(valid_min=-80).to_netcdf("r.nc")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    # An option of several values may also come just before PREDS.
    command = [
        "calibrate",
        "--var",
        "tas",
        "p.nc",
        "--reference",
        "r.nc",
        *ARGUMENTS,
        "--output",
        "o.nc",
    ]
    assert cli(*command, "--dry-run")[0] == 0 and not Path("o.nc").exists()
    said = sys.stdout.buffer.getvalue().decode()
    for words in ("3 cell(s) by station = site", "pooled time", "C to K", "masked 4 value(s)"):
        assert words in said
    assert cli(*command)[0] == 0 and b"2-WD^2" in sys.stdout.buffer.getvalue()


def test_an_error_names_its_files(refused, series):
    series().to_netcdf("p.nc"), series(units="m").to_netcdf("r.nc")
    line = refused("calibrate", "p.nc", "--reference", "r.nc", "--var", "tas", "--dry-run")
    assert "p.nc with r.nc" in line and "cannot be converted" in line


@pytest.mark.filterwarnings("ignore:.*cp1252")
@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-8-sig", "cp1252"])
def test_a_configuration_loads_in_any_encoding(cli, refused, root, encoding):
    text = "# Tromsø\n" + (root / "configs/lds.yaml").read_text()
    Path("c.yaml").write_text(text, encoding=encoding)
    code, printed, _ = cli("fit", "--config", "c.yaml", "--print_config")
    assert code == 0 and "max_epochs: 30" in printed
    Path("c.yaml").write_text("# Tromsø\nseeds: none\n", encoding=encoding)
    for command in (["fit", "--config=c.yaml"], ["compare", "lds", "--config", "c.yaml"]):
        code, _, error = cli(*command)
        assert code == 1 and "c.yaml" in error.splitlines()[-1] and "seeds" in error


@pytest.mark.filterwarnings("always:.*((tied at|too far from) the bound|preds covers)")
@pytest.mark.realdata
@pytest.mark.parametrize(
    ("preds", "reference", "flags"),
    [
        (
            "CanESM2_1950-2100.nc",
            "ahccd_1950-2013.nc",
            "--var tasmax pr --dim time --by time.month",
        ),
        ("cccma_canesm2.nc", "cccma_canrcm4.nc", "--var pr tas dtr huss --by time.month"),
        (
            "iberia/cmip5_rcp85_2081-2100.nc",
            "iberia/cmip5_historical_1983-2002.nc",
            "--var pr tas --dim time",
        ),
    ],
)
def test_real_files_need_no_further_flags(cli, real_data, preds, reference, flags):
    code, _, error = cli(
        "calibrate",
        real_data / preds,
        "--reference",
        real_data / reference,
        *flags.split(),
        "--output",
        "out.nc",
    )
    expected = (" the bound 0", "preds covers")
    assert code == 0 and all(any(map(line.count, expected)) for line in error.splitlines())
    assert ("preds covers" in error) == ("2100" in preds)  # a projection needs fit-map --trend
    assert "too far from the bound" not in error  # clipping would add a quarter at Kugluktuk
    written = xr.load_dataset("out.nc")
    seen = xr.load_dataset(real_data / reference)
    scale = 86_400 if written.pr.units != seen.pr.units else 1
    assert written.pr.min() == 0
    assert scale * float(written.pr.mean()) == pytest.approx(float(seen.pr.mean()), rel=0.15)


@pytest.mark.parametrize("chunks", [(1, 6, 8), (25, 3, 4), (120, 1, 2)])
def test_a_large_result_leaves_its_scratch_store_in_whole_chunks(cli, monkeypatch, rng, chunks):
    monkeypatch.setattr(stores, "_IN_MEMORY", 40_000)
    seen = []
    copy = source.copy_zarr
    monkeypatch.setattr(source, "copy_zarr", lambda *a: (seen.append(a[-1]["tas"]), copy(*a)))
    data = xr.Dataset({"tas": (("time", "y", "x"), rng.normal(size=(120, 6, 8)))})
    for name, content in (("in.zarr", data), ("ref.zarr", 2 * data + 5)):
        content.to_zarr(name, encoding={"tas": {"chunks": chunks}}, consolidated=False)
    flags = ("--var", "tas", "--dim", "time", "--max-steps", "0", "--memory-limit", "200kB")
    code, _, error = cli(
        "calibrate", "in.zarr", "--reference", "ref.zarr", *flags, "--output", "o.zarr"
    )
    assert code == 0, error
    block = seen[0].data.chunksize
    assert not np.any(np.mod(block, chunks)) and np.prod(block) * 8 <= 4000
    written = xr.open_zarr("o.zarr", consolidated=False).tas
    assert written.encoding["chunks"] == chunks
    np.testing.assert_allclose(written, 2 * data.tas + 5)
