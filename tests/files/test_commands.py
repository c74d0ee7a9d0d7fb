import re
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dicali import Knowledge, XarrayMap, calibrate, calibrate_xarray

ARGUMENTS = ["--var", "tas", "--dim", "time", "--by", "time.season", "--max-steps", "3"]


@pytest.fixture
def pair(series):
    preds = series(280)
    reference = series(5, 2, units="degC")
    dataset = preds.to_dataset().assign(other=preds * 2).assign_attrs(title="run")
    dataset.to_netcdf("preds.nc")
    reference.to_netcdf("ref.nc")
    return dataset, calibrate_xarray(preds, reference, dim="time", by="time.season", max_steps=3)


@pytest.mark.parametrize(("source", "output"), [("preds.nc", "out.zarr"), ("preds.zarr", "out.nc")])
def test_calibrate(cli, pair, source, output):
    dataset, expected = pair
    dataset.chunk(time=100).to_zarr("preds.zarr")
    code, printed, _ = cli(
        "calibrate",
        source,
        "--reference",
        "ref.nc",
        *ARGUMENTS,
        "--output",
        output,
        "--figure",
        "f.png",
    )
    before, after = map(float, re.search(r"(\S+) before, (\S+) after", printed).groups())
    assert code == 0 and after < before / 10
    written = xr.load_dataset(output)
    xr.testing.assert_allclose(written, dataset.assign(tas=expected))
    assert written.title == "run" and "dicali" in written.tas.history
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")


def test_maps_work_on_the_command_line_and_in_python(cli, pair):
    dataset, expected = pair
    assert (
        cli(
            "fit-map",
            "preds.nc",
            "--reference",
            "ref.nc",
            *ARGUMENTS,
            "--years",
            2000,
            2001,
            "--output",
            "map.nc",
        )[0]
        == 0
    )
    xr.testing.assert_allclose(XarrayMap.load("map.nc")(dataset.tas), expected)
    assert (
        cli("apply-map", "preds.nc", "--map", "map.nc", "--var", "tas", "--output", "a.nc")[0] == 0
    )
    xr.testing.assert_allclose(xr.load_dataset("a.nc").tas, expected)

    result = calibrate(dataset.tas.values, Knowledge.normal(0, 1), groups=dataset.height.values)
    result.map.save("map.json")
    assert (
        cli(
            "apply-map",
            "preds.nc",
            "--map",
            "map.json",
            "--var",
            "tas",
            "--by",
            "height",
            "--output",
            "b.nc",
        )[0]
        == 0
    )
    np.testing.assert_allclose(xr.load_dataset("b.nc").tas, result.values)


def test_a_table_keeps_its_other_columns_and_order(cli, refused, rng):
    days = pd.date_range("2001", periods=59)
    table = pd.DataFrame(
        {"id": [f"{n:04}" for n in range(59)], "time": days, "tas": rng.normal(size=59)}
    )
    table = table.sample(frac=1, random_state=0)
    table.assign(tas=table.tas.mask(table.id == "0003", -999)).to_csv(
        "p.csv", sep=";", decimal=",", index=False
    )
    Knowledge.normal(5, 1).save("k.json")
    command = [
        "calibrate",
        "p.csv",
        "--reference",
        "k.json",
        "--var",
        "tas",
        "--by",
        "time.month",
        "--output",
        "o.csv",
    ]
    assert "-999" in refused(*command)
    assert cli(*command, "--fill-value=-999")[0] == 0
    written = pd.read_csv("o.csv", sep=";", decimal=",", dtype={"id": str})
    expected = calibrate(table.tas.mask(table.id == "0003"), "k.json", groups=table.time.dt.month)
    assert written.id.tolist() == table.id.tolist()
    np.testing.assert_allclose(written.tas, expected.values)


def cut(name, **arguments):
    xr.load_dataset("preds.nc").drop_vars("station").to_netcdf(name, **arguments)
    Path(name).write_bytes(Path(name).read_bytes()[:-3000])
    return name


def damaged_store():
    xr.load_dataset("preds.nc").to_zarr("bad.zarr")
    Path("bad.zarr/tas/c/0/0").write_bytes(b"not a chunk")
    return "bad.zarr"


def with_infinity():
    dataset = xr.load_dataset("preds.nc")
    dataset.tas[-1, -1] = np.inf
    dataset.to_netcdf("inf.nc")
    return "inf.nc"


@pytest.mark.parametrize(
    ("source", "more", "message"),
    [
        (lambda: "preds.nc", ["--var", "pr"], "no variable 'pr'. Its variables are: tas, other"),
        (lambda: "absent.nc", [], "no file at absent.nc"),
        (lambda: cut("cut.nc"), [], "truncated"),
        (lambda: cut("cut.nc", format="NETCDF3_CLASSIC"), [], "truncated"),
        (damaged_store, [], "cannot be read"),
        (with_infinity, [], "infinite"),
        (lambda: "preds.nc", ["--output", "ref.nc", "--overwrite"], "would overwrite the input"),
        (lambda: "preds.nc", ["--output", "out.xyz"], "End its name in"),
        (lambda: "preds.nc", ["--transport", "2"], "transport is 2"),
        (lambda: "preds.nc", ["--memory-limit", "1kB"], "Pool fewer dimensions"),
        (lambda: "preds.nc", ["--transprot", "1"], "unrecognized"),
    ],
)
def test_a_fault_is_one_line_and_leaves_nothing(refused, pair, source, more, message):
    name = source()
    before = sorted(Path().iterdir())
    assert message in refused(
        "calibrate", name, "--reference", "ref.nc", *ARGUMENTS, "--output", "out.nc", *more
    )
    assert sorted(Path().iterdir()) == before


def test_a_command_closes_its_inputs(cli, refused, pair, monkeypatch):
    opened = []
    plain = xr.open_dataset

    def remember(*arguments, **keywords):
        opened.append(plain(*arguments, **keywords))
        return opened[-1]

    monkeypatch.setattr(xr, "open_dataset", remember)  # so that no collector closes them
    command = ["calibrate", "preds.nc", "--reference", "ref.nc", *ARGUMENTS, "--output"]
    assert cli(*command, "out.nc")[0] == 0
    assert "no variable" in refused(*command, "other.nc", "--reference-var", "absent")
    assert len(opened) >= 4
    for name in ("preds.nc", "ref.nc"):
        netCDF4.Dataset(name, "a").close()  # refused while this process has it open to read


def test_an_output_is_replaced_only_if_asked(cli, refused, pair):
    command = ["calibrate", "preds.nc", "--reference", "ref.nc", *ARGUMENTS, "--output", "out.zarr"]
    assert cli(*command, "--strength", "0")[0] == 0
    assert "--overwrite" in refused(*command)
    assert cli(*command, "--overwrite")[0] == 0
    xr.testing.assert_allclose(xr.load_dataset("out.zarr").tas, pair[1])


def test_a_map_from_a_newer_format(refused, pair):
    XarrayMap.fit(pair[0].tas, [1.0, 2.0], max_steps=0).save("map.nc")
    with netCDF4.Dataset("map.nc", "a") as file:
        file.version = 99
    line = refused("apply-map", "preds.nc", "--map", "map.nc", "--var", "tas", "--output", "o.nc")
    assert "version 99" in line and "Upgrade" in line and not Path("o.nc").exists()
