"""The examples' downloads, from a server on this machine that has the published files."""

import functools
import importlib
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pandas as pd
import pooch
import pytest
import rdata
import xarray as xr

pytestmark = pytest.mark.realdata


@pytest.fixture
def public_data(root, real_data, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(root / "examples")
    module = importlib.import_module("public_data")
    served = tmp_path / "served"
    originals = real_data / "originals"
    for source in (module.IBERIA, module.FRANKFURT, module.STATIONS):
        (served / source.path).parent.mkdir(parents=True)
        (served / source.path).symlink_to(real_data if source is module.STATIONS else originals)
    handler = functools.partial(SimpleHTTPRequestHandler, directory=served)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(module, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("DICALI_CACHE", str(tmp_path / "cache"))
        yield module
        server.shutdown()


def test_the_iberian_files_convert_to_the_values_that_were_measured_on(public_data, real_data):
    folder = public_data.iberia()
    paths = sorted((real_data / "iberia").glob("*.nc"))
    assert len(paths) == 4
    for path in paths:
        converted = xr.load_dataset(folder / path.name)
        expected = xr.load_dataset(path)
        xr.testing.assert_equal(converted, expected)
        assert all(converted[name].attrs == expected[name].attrs for name in expected)


def test_the_stations_and_frankfurt(public_data, real_data):
    for path in public_data.stations():
        assert path.read_bytes() == (real_data / path.name).read_bytes()
    table = public_data.frankfurt()
    expected = pd.read_csv(real_data / "forecasts/frankfurt_rain.csv.gz")
    pairs = expected[expected.part != "knowledge"][["pred", "obs"]]
    np.testing.assert_allclose(table.loc["2013":], pairs, atol=1e-4)
    scores = importlib.import_module("frankfurt").main()
    assert scores["2-WD²"]["tuned map"] < scores["2-WD²"]["raw"]
    assert scores["CRPS"]["distribution"] < 0.75 * scores["CRPS"]["raw"]


def serve(public_data, monkeypatch, name, path):
    """Put a file of our own making in the place of a source's."""
    source = getattr(public_data, name)
    (file_name,) = source.checksums
    folder = Path("served") / source.path
    folder.mkdir(parents=True)
    checksum = "md5:" + pooch.file_hash(path, "md5")
    Path(path).rename(folder / file_name)
    monkeypatch.setattr(public_data, name, source._replace(checksums={file_name: checksum}))


def test_era5_is_read_from_grib(public_data, real_data, monkeypatch):
    """The published file is not at hand, so its first hours are written as GRIB again."""
    import eccodes

    expected = xr.load_dataset(real_data / "era5_uk_t2m.nc").t2m[:3]
    keys = {"paramId": 167, "dataDate": 20190301, "Ni": 49, "Nj": 33, "bitsPerValue": 24}
    keys |= {"iDirectionIncrement": 250, "jDirectionIncrement": 250}
    keys |= {"latitudeOfFirstGridPoint": 58_000, "latitudeOfLastGridPoint": 50_000}
    keys |= {"longitudeOfFirstGridPoint": -10_000, "longitudeOfLastGridPoint": 2_000}
    with Path("hours.grib").open("wb") as file:
        for hour, field in enumerate(expected.values):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
            eccodes.codes_set_key_vals(message, keys | {"dataTime": 100 * hour})
            eccodes.codes_set_values(message, field.ravel().astype(float))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    serve(public_data, monkeypatch, "ERA5", "hours.grib")
    t2m = public_data.era5()
    np.testing.assert_allclose(t2m, expected, atol=1e-4)
    np.testing.assert_array_equal(t2m.time, expected.time)


def test_cccma_is_read_from_rs_matrices(public_data, real_data, monkeypatch):
    """The published file is not at hand, so it is written again as its package describes it."""
    pytest.importorskip("rdata", minversion="1.0")  # which can write
    files = {"gcm": "cccma_canesm2.nc", "rcm": "cccma_canrcm4.nc"}
    expected = {model: xr.load_dataset(real_data / name) for model, name in files.items()}
    matrices = {}
    for model, dataset in expected.items():
        days = dataset.to_dataarray().values.T
        matrices[f"{model}.c"], matrices[f"{model}.p"] = np.split(days, [12 * 365])
    rdata.write_rda("cccma.RData", {"cccma": matrices})
    serve(public_data, monkeypatch, "CCCMA", "cccma.RData")
    for read, dataset in zip(public_data.cccma(), expected.values(), strict=True):
        xr.testing.assert_identical(read, dataset.drop_attrs(deep=False))


@pytest.mark.parametrize("fault", ["absent", "changed"])
def test_a_failed_download_says_which_files_to_put_where(public_data, real_data, tmp_path, fault):
    good = public_data.FRANKFURT
    bad = good._replace(path=good.path + "/absent")
    bad = good._replace(checksums={"rain.rda": "0" * 64}) if fault == "changed" else bad
    with pytest.raises(OSError, match="Get rain.rda from http.* put them in .*isodistrreg"):
        public_data.fetch(bad)
    placed = tmp_path / "cache/data/isodistrreg/rain.rda"
    assert not placed.exists()
    placed.write_bytes((real_data / "originals/rain.rda").read_bytes())
    assert public_data.fetch(good._replace(path=good.path + "/absent")) == placed.parent
