"""Calibrate eight variables together, beside xsdba's MBCn.

    python examples/joint.py [MODEL.nc REFERENCE.nc]

With no files, the script downloads ``cccma`` of the R package MBC; see public_data.py. It has a
global model, and a regional one as the reference. Methods are fitted on years 1–12 and scored on
13–24, with each variable standardised by the reference's years 1–12.
"""

import argparse
import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr

import dicali

FIT = {"time": slice("0001", "0012")}
SCORE = {"time": slice("0013", "0024")}
#: The variables that cannot be negative, whose changes are kept as ratios.
RATIOS = ("pr", "dtr", "sfcWind", "huss")


def by_xsdba(model: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
    import xsdba

    ref = xsdba.stack_variables(reference.sel(FIT))
    hist = xsdba.stack_variables(model.sel(FIT))
    sim = xsdba.stack_variables(model.sel(SCORE))
    fitted = xsdba.MBCn.train(ref, hist, base_kws={"nquantiles": 50, "group": "time"}, n_iter=20)
    kinds = {name: {"kind": "*" if name in RATIOS else "+"} for name in model.data_vars}
    return xsdba.unstack_variables(fitted.adjust(sim, ref, hist, base_kws_vars=kinds))


def scores(values: xr.Dataset, reference: xr.Dataset) -> dict[str, float]:
    mean = reference.sel(FIT).mean()
    std = reference.sel(FIT).std()

    def standardised(dataset: xr.Dataset) -> np.ndarray:
        variables = ((dataset - mean) / std)[list(reference)]
        return variables.to_dataarray().transpose("time", ...).values

    x = standardised(values)
    y = standardised(reference.sel(SCORE))
    gaps = np.abs(spearmanr(x).statistic - spearmanr(y).statistic)
    return {
        "energy distance": 2 * cdist(x, y).mean() - cdist(x, x).mean() - cdist(y, y).mean(),
        "Spearman error": gaps[np.triu_indices_from(gaps, 1)].mean(),
        "MSE": np.mean((x - y) ** 2),
    }


def main(model: xr.Dataset, reference: xr.Dataset, peers: bool = True) -> pd.DataFrame:
    trend = {name: "multiplicative" if name in RATIOS else "additive" for name in model.data_vars}
    results = {"raw": model.sel(SCORE)}
    with warnings.catch_warnings(action="ignore"):
        for label, options in {
            "one by one, trend, transport=1": {"trend": trend, "transport": 1},
            "joint": {"joint": True},
            "joint, transport=1": {"joint": True, "transport": 1},
            "joint, trend, transport=1": {"joint": True, "trend": trend, "transport": 1},
        }.items():
            fitted = dicali.XarrayMap.fit(model.sel(FIT), reference.sel(FIT), **options)
            results[f"dicali, {label}"] = fitted(model.sel(SCORE))
        if peers:
            np.random.seed(0)  # xsdba draws its rotations from the global generator
            results["xsdba, MBCn"] = by_xsdba(model, reference)
    return pd.DataFrame({label: scores(values, reference) for label, values in results.items()}).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("paths", nargs="*", help="the model's netCDF file, and the reference's")
    paths = parser.parse_args().paths
    if len(paths) not in (0, 2):
        parser.error("give both files, or neither")
    if paths:
        datasets = [xr.load_dataset(path) for path in paths]
    else:
        import public_data  # which needs more packages

        datasets = public_data.cccma()
    print(main(*datasets, peers=find_spec("xsdba") is not None).round(4).to_string())
