"""A simulated ocean, so that the study runs with no files.

It is a sketch drawn from the physics, not a model of it. pCO2 follows the atmosphere with a lag,
rises 4.23% per °C of seasonal or anomalous warming (Takahashi et al. 1993), rises where deep
mixing and upwelling bring carbon up, and falls in blooms. Some of the carbon comes from ocean
circulation that no driver shows. Members share all of this, and differ in their weather.
"""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.signal import lfilter

from dicali.testbeds.pco2.gridded import MONTHS

#: Continents as ellipses: centre latitude and longitude, and both radii, in degrees.
_LAND = [
    (50, 260, 22, 38), (20, 258, 12, 10), (73, 320, 10, 18), (-8, 300, 18, 20), (-35, 293, 20, 8),
    (15, 15, 20, 30), (-12, 25, 22, 14), (52, 80, 22, 75), (25, 95, 15, 25), (-25, 134, 11, 19),
]  # fmt: skip
#: Ship routes: the latitude and longitude of both ends, and how often they are sailed.
_ROUTES = [
    (50, 350, 38, 290, 6), (48, 352, 15, 298, 4), (60, 355, 62, 315, 3), (35, 142, 48, 232, 6),
    (33, 140, 21, 203, 3), (34, 238, -35, 178, 2), (33, 138, -20, 155, 2), (8, 190, -5, 270, 2),
    (45, 350, -34, 312, 1), (-55, 295, -65, 298, 1), (-43, 147, -66, 140, 0.5),
    (-21, 56, -50, 72, 0.5),
]  # fmt: skip


def simulate_member(seed: int, resolution: float = 4.0) -> xr.Dataset:
    """One member, in the form that ``gridded_source`` takes. ``resolution`` is in degrees."""
    if not 0 < resolution <= 15 or 180 % resolution:
        raise ValueError(f"resolution is {resolution}. Use 15 degrees or less, dividing 180.")
    lats = np.arange(resolution / 2, 180, resolution) - 90
    lons = np.arange(resolution / 2, 360, resolution)
    lat, lon = np.meshgrid(lats.astype(np.float32), lons.astype(np.float32), indexing="ij")
    years = ((np.arange(MONTHS, dtype=np.float32) + 0.5) / 12)[:, None, None]
    rng = np.random.default_rng(seed)

    def weather(memory: float) -> NDArray:
        return _smooth_noise(rng, lats, lons, memory)

    def season(peak_month: float) -> NDArray:
        """+1 in this northern month, half a year later in the south, and 0 on the equator."""
        return np.cos(2 * np.pi * (years - (peak_month - 0.5) / 12)) * np.tanh(lat / 15)

    def near(centre: float, width: float) -> NDArray:
        return np.exp(-(((np.abs(lat) - centre) / width) ** 2))

    nino = _red_noise(rng.normal(size=MONTHS), 0.92).astype(np.float32)[:, None, None]
    upwelling = near(0, 8) * np.exp(-(((lon - 255) / 55) ** 2)) * (1 - 0.3 * nino)
    southern = near(58, 9) * (lat < 0)

    mean_sst = 30 * np.cos(np.radians(lat) * 1.15) ** 2 - 1.5
    warmth = (1 + 4 * near(40, 16)) * np.where(lat > 0, 1, 0.65).astype(np.float32) * season(8)
    warmth = warmth + 0.5 * weather(0.8)
    sst = np.maximum(mean_sst + warmth - 3.5 * upwelling + 0.015 * years, -1.8)
    sss = 34 + 2 * near(24, 13) - 1.5 * near(80, 18) * (lat > 0) + 0.15 * weather(0.9)
    mixing = (0.25 + 0.7 * near(52, 20)) * season(2) + 0.2 * weather(0.4)
    mld = 35 * np.exp(0.7 * near(55, 15) + mixing)
    bloom = 0.9 * near(58, 18) * (1 - 0.5 * southern) * season(6) + 0.25 * weather(0.5)
    chl = 0.07 * np.exp(1.6 * near(60, 20) + 1.2 * upwelling + bloom)

    def atmosphere(t: NDArray) -> NDArray:
        return 340.5 + 1.35 * t + 0.0135 * t**2

    xco2 = atmosphere(years) + 2 * np.cos(2 * np.pi * (years - 0.3))
    circulation = 0.08 * southern + 0.02 * weather(0.97) + 0.01 * weather(0.3)
    disequilibrium = 0.0423 * warmth + 0.09 * mixing - 0.11 * bloom + 0.25 * upwelling
    pco2 = atmosphere(years - 2) * np.exp(disequilibrium - 0.08 * near(45, 20) + circulation)

    ocean = (lat > -72) & (lat < 82)
    for north, east, height, width in _LAND:
        ocean &= np.hypot((lat - north) / height, ((lon - east + 180) % 360 - 180) / width) > 1
    fields = {"sst": sst, "sss": sss, "mld": mld, "chl": chl, "pco2": pco2}
    fields["observed"] = pco2 * _ship_tracks(ocean, resolution)
    dims = ("time", "lat", "lon")
    land = np.where(ocean, 0, np.nan).astype(np.float32)
    variables = {name: (dims, (field + land).astype(np.float32)) for name, field in fields.items()}
    dataset = xr.Dataset(variables, {"lat": lats, "lon": lons}, {"source": "Simulated by dicali"})
    return dataset.assign(xco2=("time", xco2.ravel()))


def _red_noise(white: NDArray, memory: float) -> NDArray:
    """AR(1) along the first axis, with unit variance from the start."""
    shocks = white * np.sqrt(1 - memory**2)
    shocks[0] = white[0]
    return lfilter([1], [1, -memory], shocks, axis=0)


def _smooth_noise(rng: np.random.Generator, lats: NDArray, lons: NDArray, memory: float) -> NDArray:
    """Unit variance, in patches some 20° wide, and the same pattern at any resolution."""

    def spread(distances: NDArray) -> NDArray:
        weights = np.exp(-((distances / 12) ** 2))
        return (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)

    north = spread(lats[:, None] - np.arange(-90, 91, 10))
    east = spread((lons[:, None] - np.arange(0, 360, 10) + 180) % 360 - 180)
    return north @ _red_noise(rng.normal(size=(MONTHS, 19, 36)), memory).astype(np.float32) @ east.T


def _ship_tracks(ocean: NDArray, resolution: float) -> NDArray:
    """The sampled cells, the same in every member: 0.5% of the ocean at first, and 2.5% at last."""
    rng = np.random.default_rng(1982)
    routes = np.array(_ROUTES)
    sampled = np.zeros((MONTHS, *ocean.shape), dtype=bool)
    along = np.linspace(0, 1, int(240 / resolution))[:, None]
    for month, share in zip(sampled, np.linspace(0.005, 0.025, MONTHS), strict=True):
        while (wanted := max(1, round(share * ocean.sum())) - month.sum()) > 0:
            route = rng.choice(routes, p=routes[:, 4] / routes[:, 4].sum())
            start, end = rng.permutation(route[:4].reshape(2, 2) + rng.normal(0, 4, (2, 2)))
            row, column = ((start + along * (end - start) + [90, 0]) // resolution).astype(int).T
            cells = pd.unique(
                np.ravel_multi_index((row, column), ocean.shape, mode=("clip", "wrap"))
            )
            month.flat[cells[ocean.flat[cells] & ~month.flat[cells]][:wanted]] = True
    return sampled
