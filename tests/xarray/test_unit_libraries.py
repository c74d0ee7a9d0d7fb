"""Where cf-units cannot be installed, Pint gives its answers or none."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from dicali.xarray.matching.unit_libraries import by_pint, by_udunits
from dicali.xarray.matching.units import _respelled

FAMILIES = [
    "K|kelvin|Kelvin|degC|Celsius|degrees_C|°F|degK|mK",
    "K/day|degC s-1|K.h-1",
    "mm|m|cm|inches|in|ft|km|Meters|metre|gpm",
    "mm/day|mm d-1|mm day^-1|m s**-1|mm/3hr|mm/hr|mm.h-1|knots|km/h|mph|(mm) s-1|mm/yr|mm/month",
    "kg m-2 s-1|kg/m2/s|kg m**-2 s**-1|g/m^2/day|kg.m-2.s-1|kg/(m2 s)|kg m⁻² s⁻¹",
    "kg m-2|g cm-2|(kg m-2 s-1) s1",
    "Pa|hPa|mb|mbar|kPa|uatm|µatm|dbar|N m-2",
    "1|%|percent|1e-3|0.001|g/kg|kg kg-1|ppm|ppb|ppmv|mol mol-1|fraction",
    "W m-2|W/m2|MJ m-2 d-1|kW/m^2",
    "m3 s-1|cfs|kcfs|l/s|ML/day|cumecs|sverdrup|cubic feet per second",
    "mol m-3|umol/L|mmol m-3",
]


def test_both_libraries_agree():
    pytest.importorskip("cf_units")
    families = [[_respelled(spelling) for spelling in family.split("|")] for family in FAMILIES]
    for family in families:
        for pair in [*((spelling, family[0]) for spelling in family), *itertools.pairwise(family)]:
            assert by_pint(*pair) == pytest.approx(by_udunits(*pair), rel=1e-8, abs=1e-30), pair
            assert by_pint(*pair) is not None, pair
    for pair in itertools.combinations([family[0] for family in families], 2):
        assert by_pint(*pair) is None


@pytest.mark.parametrize(
    "units", ["dB", "foo", "m @ 3", "days since 2000", "9**9**9", "(", "0", "-1"]
)
def test_what_pint_cannot_read_is_refused(units):
    assert by_pint(units, "1") is None and by_pint(units, "m") is None


def test_the_readmes_command_converts_temperature_and_rain_without_cf_units(rng):
    time = xr.date_range("2001", periods=730)
    heat, rain = rng.gamma(9, size=(2, 730))
    sides = {
        "model.nc": ((heat + 275, "K"), (rain / 43_200, "kg m-2 s-1")),
        "stations.nc": ((heat, "degC"), (rain, "mm/day")),
    }
    for path, variables in sides.items():
        pairs = zip(("tasmax", "pr"), variables, strict=True)
        fields = {name: ("time", values, {"units": units}) for name, (values, units) in pairs}
        xr.Dataset(fields, {"time": time}).to_netcdf(path)
    script = "import sys; sys.modules['cf_units'] = None; from dicali.cli.main import main; main()"
    words = "calibrate model.nc --reference stations.nc --var tasmax pr --dim time --by time.month"
    subprocess.run([sys.executable, "-c", script, *words.split(), "--output", "out.nc"], check=True)
    out = xr.load_dataset("out.nc")
    np.testing.assert_allclose(out.tasmax.mean(), heat.mean() + 273.15, atol=0.1)
    np.testing.assert_allclose(out.pr.mean(), rain.mean() / 86_400, rtol=0.01)
