"""The examples' downloads, from a server on this machine that has the published files."""

import functools
import importlib
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest
import xarray as xr

pytestmark = pytest.mark.realdata


@pytest.fixture
def public_data(root, real_data, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(root / "examples")
    module, served = importlib.import_module("public_data"), tmp_path / "served"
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
    folder, paths = public_data.iberia(), sorted((real_data / "iberia").glob("*.nc"))
    assert len(paths) == 4
    for path in paths:
        found, expected = xr.load_dataset(folder / path.name), xr.load_dataset(path)
        xr.testing.assert_equal(found, expected)
        assert all(found[name].attrs == each.attrs for name, each in expected.data_vars.items())


def test_the_stations_and_frankfurt(public_data, real_data):
    for path in public_data.stations():
        assert path.read_bytes() == (real_data / path.name).read_bytes()
    table, expected = (
        public_data.frankfurt(),
        pd.read_csv(real_data / "forecasts/frankfurt_rain.csv.gz"),
    )
    pairs = expected[expected.part != "knowledge"][["pred", "obs"]]
    np.testing.assert_allclose(table.loc["2013":], pairs, atol=1e-4)
    scores = importlib.import_module("frankfurt").main()
    assert scores["2-WD²"]["tuned map"] < scores["2-WD²"]["raw"]
    assert scores["CRPS"]["distribution"] < 0.75 * scores["CRPS"]["raw"]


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
