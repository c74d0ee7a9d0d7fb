"""Adjust a climate model toward weather stations, by station and month, beside xsdba.

    python examples/stations.py CanESM2_1950-2100.nc ahccd_1950-2013.nc

The maps are fitted on 1950–1980 and scored on 1981–2010. Days are not paired, so the score is
2-WD² to the stations, as a mean over stations and months, in the stations' units.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import dicali

FIT, SCORE = {"time": slice("1950", "1980")}, {"time": slice("1981", "2010")}
OPTIONS = {
    "dicali, defaults": {},
    "dicali, transport=1": {"transport": 1},
    "dicali, transport=1, trim=3": {"transport": 1, "trim": 3},
}
#: From the model's units to the stations'. dicali converts by itself; the scores and xsdba need it.
CONVERT = {"tasmax": lambda kelvin: kelvin - 273.15, "pr": lambda flux: flux * 86_400}


def score(values: xr.DataArray, stations: xr.DataArray) -> float:
    distances = []
    for place, month in itertools.product(stations.location.values, range(1, 13)):
        pair = (a.sel(location=place, time=a.time.dt.month == month) for a in (values, stations))
        distances.append(dicali.squared_wasserstein(*pair).item())
    return float(np.mean(distances))


def by_xsdba(model: xr.DataArray, stations: xr.DataArray, nquantiles: int) -> xr.DataArray:
    import xsdba

    rain, model = model.name == "pr", model.assign_attrs(units=stations.units)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        how = {"group": "time.month", "nquantiles": nquantiles, "kind": "*" if rain else "+"}
        fitted = xsdba.EmpiricalQuantileMapping.train(stations.sel(FIT), model.sel(FIT), **how)
        return fitted.adjust(model.sel(SCORE))


def main(model_path: str, stations_path: str) -> pd.DataFrame:
    models, observed, scores = xr.load_dataset(model_path), xr.load_dataset(stations_path), {}
    for name, convert in CONVERT.items():
        model, stations = models[name], observed[name]
        results = {"raw": convert(model.sel(SCORE))}
        for label, options in OPTIONS.items():
            fitted = dicali.XarrayMap.fit(
                model.sel(FIT), stations.sel(FIT), dim="time", by="time.month", **options
            )
            results[label] = convert(fitted(model.sel(SCORE)))
        try:
            results["xsdba, 20 quantiles (its default)"] = by_xsdba(convert(model), stations, 20)
            results["xsdba, 50 quantiles"] = by_xsdba(convert(model), stations, 50)
        except ImportError:
            print("xsdba is not installed, so it is left out.")
        scores[name] = {label: score(v, stations.sel(SCORE)) for label, v in results.items()}
    return pd.DataFrame(scores)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model_path", help="the climate model's netCDF file")
    parser.add_argument("stations_path", help="the stations' netCDF file")
    print(main(**vars(parser.parse_args())).round(3))
