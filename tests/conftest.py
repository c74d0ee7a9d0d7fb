import numpy as np
import pytest
import xarray as xr


@pytest.fixture
def series(rng):
    """Makes daily values at three stations."""

    def make(mean=0.0, std=1.0, days=730, start="2000", calendar="noleap", units="K"):
        time = xr.date_range(start, periods=days, calendar=calendar)
        values = mean + std * rng.normal(size=(days, 3)) + np.array([0, 10, 20])
        coords = {"time": time, "station": ["a", "b", "c"], "height": ("station", [1, 2, 3])}
        return xr.DataArray(values, coords, ("time", "station"), "tas", {"units": units})

    return make
