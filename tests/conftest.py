import functools
import importlib.metadata
import io

import numpy as np
import pytest
import xarray as xr
from PIL import Image

_date_range = functools.cache(xr.date_range)


@pytest.fixture(scope="session", autouse=True)
def _plugins_are_looked_for_once():
    """Each new Trainer would read the entry points of every installed package again."""
    with pytest.MonkeyPatch.context() as patch:
        entry_points = functools.cache(importlib.metadata.entry_points)
        patch.setattr(
            "lightning.fabric.utilities.registry.entry_points", entry_points, raising=False
        )
        yield


@pytest.fixture
def no_pictures(monkeypatch):
    """Reports still make their figures, but do not render them. The studies' own tests do that."""
    dot = io.BytesIO()
    Image.new("L", (1, 1)).save(dot, format="png")
    monkeypatch.setattr(
        "dicali.report.page.Section.png",
        property(lambda section: dot.getvalue() if section.figure else b""),
    )


@pytest.fixture
def series(rng):
    """Makes daily values at three stations."""

    def make(mean=0.0, std=1.0, days=730, start="2000", calendar="noleap", units="K"):
        time = _date_range(start, periods=days, calendar=calendar)
        values = mean + std * rng.normal(size=(days, 3)) + np.array([0, 10, 20])
        coords = {"time": time, "station": ["a", "b", "c"], "height": ("station", [1, 2, 3])}
        return xr.DataArray(values, coords, ("time", "station"), "tas", {"units": units})

    return make
