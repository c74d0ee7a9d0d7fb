"""Adjust a climate projection toward weather stations, beside xsdba and ibicus.

    python examples/stations.py [CanESM2_1950-2100.nc ahccd_1950-2013.nc]

With no files, the script downloads them; see public_data.py.

Every method is fitted on 1950–1980. Days are not paired, so the score is 2-WD² to the stations in
1981–2010, as a mean over stations and months, in the stations' units. The change is from the
fitted period to 2071–2100, and its error is against the model's own: in K at the worst station
for the mean of tasmax, and in points of percentage for rain's 90th and 99th percentiles.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np
import pandas as pd
import xarray as xr

import dicali

FIT = {"time": slice("1950", "1980")}
SCORE = {"time": slice("1981", "2010")}
FUTURE = {"time": slice("2071", "2100")}
WINDOW = {"by": "time.dayofyear", "window": 31}
#: From the model's units to the stations'. dicali converts by itself; the scores and peers need it.
CONVERT = {"tasmax": lambda kelvin: kelvin - 273.15, "pr": lambda flux: flux * 86_400}
TRENDS = {"tasmax": "additive", "pr": "multiplicative"}


def by_dicali(model: xr.DataArray, stations: xr.DataArray) -> Iterator[tuple[str, xr.DataArray]]:
    trend = {"trend": TRENDS[str(model.name)]}
    for label, options in {
        "by month": {"by": "time.month"},
        "by month, transport=1": {"by": "time.month", "transport": 1},
        "whole year, trend": trend,
        "window, trend": WINDOW | trend,
        "window, trend, transport=1": WINDOW | trend | {"transport": 1},
    }.items():
        fitted = dicali.XarrayMap.fit(model.sel(FIT), stations.sel(FIT), dim="time", **options)
        yield f"dicali, {label}", fitted(model)


def by_xsdba(model: xr.DataArray, stations: xr.DataArray) -> Iterator[tuple[str, xr.DataArray]]:
    """Its quantile delta mapping ranks within all that it is given, so each period goes alone."""
    import xsdba

    days = xsdba.Grouper("time.dayofyear", window=31)
    kind = "*" if model.name == "pr" else "+"
    methods = [
        ("quantile mapping by month", xsdba.EmpiricalQuantileMapping, "time.month", 50),
        ("quantile delta mapping, window", xsdba.QuantileDeltaMapping, days, 20),
        ("quantile delta mapping, window", xsdba.QuantileDeltaMapping, days, 50),
        ("detrended quantile mapping, window", xsdba.DetrendedQuantileMapping, days, 50),
    ]
    for label, method, group, nquantiles in methods:
        options = {"group": group, "nquantiles": nquantiles, "kind": kind}
        fitted = method.train(stations.sel(FIT), model.sel(FIT), **options)
        periods = [fitted.adjust(model.sel(period)) for period in (FIT, SCORE, FUTURE)]
        yield f"xsdba, {label}, {nquantiles} quantiles", xr.concat(periods, "time")


def by_ibicus(model: xr.DataArray, stations: xr.DataArray) -> Iterator[tuple[str, xr.DataArray]]:
    """It has no settings for tasmax, so those of tas serve. Its own units are K and kg m-2 s-1."""
    from ibicus.debias import ISIMIP

    rain = model.name == "pr"
    scale = 1 / 86_400 if rain else 1
    offset = 0 if rain else 273.15
    debiaser = ISIMIP.from_variable("pr" if rain else "tas")

    def adjusted(observed: xr.DataArray, past: xr.DataArray, run: xr.DataArray) -> xr.DataArray:
        observed = observed.dropna("time")
        values = debiaser.apply_location(
            *(series.values.astype(float) * scale + offset for series in (observed, past, run)),
            time_obs=days_of(observed),
            time_cm_hist=days_of(past),
            time_cm_future=days_of(run),
        )
        return run.copy(data=(values - offset) / scale)

    periods = []
    for period in (FIT, SCORE, FUTURE):
        inputs = (stations.sel(FIT), model.sel(FIT), model.sel(period))
        places = [
            adjusted(*(data.isel(location=place) for data in inputs))
            for place in range(model.sizes["location"])
        ]
        periods.append(xr.concat(places, "location", coords="different", compat="equals"))
    yield "ibicus, ISIMIP", xr.concat(periods, "time")


def days_of(series: xr.DataArray) -> np.ndarray:
    return np.array([str(day)[:10] for day in series.time.values], "datetime64[D]")


def distance(values: xr.DataArray, stations: xr.DataArray) -> float:
    distances = []
    for place, month in itertools.product(stations.location.values, range(1, 13)):
        pair = (a.sel(location=place, time=a.time.dt.month == month) for a in (values, stations))
        distances.append(dicali.squared_wasserstein(*pair).item())
    return float(np.mean(distances))


def largest_step(values: xr.DataArray) -> xr.DataArray:
    """The mean change from a month's last day to the next one's first, at its largest."""
    steps = values.diff("time")
    return abs(steps.sel(time=steps.time.dt.day == 1).groupby("time.month").mean()).max("month")


def ratio_of_quantiles(values: xr.DataArray, level: float) -> xr.DataArray:
    return values.sel(FUTURE).quantile(level, "time") / values.sel(FIT).quantile(level, "time")


def scores(values: xr.DataArray, model: xr.DataArray, stations: xr.DataArray) -> dict[str, float]:
    figures = {"2-WD²": distance(values.sel(SCORE), stations.sel(SCORE))}
    if model.name == "tasmax":
        change = values.sel(FUTURE).mean("time") - values.sel(FIT).mean("time")
        raw = model.sel(FUTURE).mean("time") - model.sel(FIT).mean("time")
        step = largest_step(values.sel(SCORE)) - largest_step(stations.sel(SCORE))
        return figures | {
            "error of the change, K": abs(change - raw).max().item(),
            "excess step, K": step.max().item(),
        }
    for level in (0.9, 0.99):
        change = ratio_of_quantiles(values, level)
        raw = ratio_of_quantiles(model, level)
        figures[f"p{100 * level:.0f}: mean error"] = 100 * (change - raw).mean().item()
        figures[f"p{100 * level:.0f}: worst error"] = 100 * abs(change - raw).max().item()
    return figures


def main(model_path: str, stations_path: str, peers: bool = True) -> dict[str, pd.DataFrame]:
    models = xr.load_dataset(model_path)
    observed = xr.load_dataset(stations_path)
    tables = {}
    methods = {"dicali": by_dicali} | ({"xsdba": by_xsdba, "ibicus": by_ibicus} if peers else {})
    for name, convert in CONVERT.items():
        stations = observed[name]
        model = convert(models[name]).assign_attrs(units=stations.units)
        rows = {"raw": scores(model, model, stations)}
        for package, method in methods.items():
            if find_spec(package) is None:
                print(f"{package} is not installed, so it is left out.")
                continue
            with warnings.catch_warnings(action="ignore"):
                for label, values in method(model, stations):
                    rows[label] = scores(values, model, stations)
        tables[name] = pd.DataFrame(rows).T
    return tables


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("paths", nargs="*", help="the model's netCDF file, and the stations'")
    paths = parser.parse_args().paths
    if not paths:
        import public_data  # which needs more packages

        paths = public_data.stations()
    if len(paths) != 2:
        parser.error("give both files, or neither")
    for name, table in main(*paths).items():
        print(f"\n{name}\n{table.round(2).to_string()}")
