"""Calibrate eight variables together, beside xsdba's MBCn.

    python examples/joint.py cccma_canesm2.nc cccma_canrcm4.nc

The files are ``cccma`` of the R package MBC: a global model, and a regional one as the reference.
Methods are fitted on years 1–12 and scored on 13–24, with each variable standardised by the
reference's years 1–12.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr

import dicali

FIT, SCORE = {"time": slice("0001", "0012")}, {"time": slice("0013", "0024")}
#: The variables that cannot be negative, whose changes are kept as ratios.
RATIOS = ("pr", "dtr", "sfcWind", "huss")


def by_xsdba(model: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
    import xsdba

    ref, hist, sim = (
        xsdba.stack_variables(each)
        for each in (reference.sel(FIT), model.sel(FIT), model.sel(SCORE))
    )
    fitted = xsdba.MBCn.train(ref, hist, base_kws={"nquantiles": 50, "group": "time"}, n_iter=20)
    kinds = {name: {"kind": "*" if name in RATIOS else "+"} for name in model.data_vars}
    return xsdba.unstack_variables(fitted.adjust(sim, ref, hist, base_kws_vars=kinds))


def scores(values: xr.Dataset, reference: xr.Dataset) -> dict[str, float]:
    mean, std = reference.sel(FIT).mean(), reference.sel(FIT).std()
    x, y = (
        ((each - mean) / std)[list(reference)].to_dataarray().transpose("time", ...).values
        for each in (values, reference.sel(SCORE))
    )
    gaps = np.abs(spearmanr(x).statistic - spearmanr(y).statistic)
    return {
        "energy distance": 2 * cdist(x, y).mean() - cdist(x, x).mean() - cdist(y, y).mean(),
        "Spearman error": gaps[np.triu_indices_from(gaps, 1)].mean(),
        "MSE": np.mean((x - y) ** 2),
    }


def main(model_path: str, reference_path: str, peers: bool = True) -> pd.DataFrame:
    model, reference = xr.load_dataset(model_path), xr.load_dataset(reference_path)
    trend = {name: "multiplicative" if name in RATIOS else "additive" for name in model.data_vars}
    results = {"raw": model.sel(SCORE)}
    with warnings.catch_warnings(action="ignore"):
        for label, how in {
            "one by one, trend, transport=1": {"trend": trend, "transport": 1},
            "joint": {"joint": True},
            "joint, transport=1": {"joint": True, "transport": 1},
            "joint, trend, transport=1": {"joint": True, "trend": trend, "transport": 1},
        }.items():
            fitted = dicali.XarrayMap.fit(model.sel(FIT), reference.sel(FIT), **how)
            results[f"dicali, {label}"] = fitted(model.sel(SCORE))
        if peers:
            np.random.seed(0)  # xsdba draws its rotations from the global generator
            results["xsdba, MBCn"] = by_xsdba(model, reference)
    return pd.DataFrame({label: scores(each, reference) for label, each in results.items()}).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model_path", help="the global model's netCDF file")
    parser.add_argument("reference_path", help="the regional model's netCDF file")
    print(main(**vars(parser.parse_args())).round(4).to_string())
