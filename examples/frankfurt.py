"""Calibrate ECMWF's forecasts of rain at Frankfurt, and turn them into probabilities.

    python examples/frankfurt.py [FOLDER]

With no FOLDER that holds rain.rda, the script downloads it. The forecasts of 2013 and 2014 are the
validation data, and those from 2015 on are scored.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from public_data import frankfurt

import dicali


def scores(values: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    return {
        "MSE": np.mean((values - truth) ** 2),
        "2-WD²": float(dicali.squared_wasserstein(values, truth)),
        "CRPS": np.mean(np.abs(values - truth)),  # which for a single value is its error
        "days over 1 mm, %": 100 * np.mean(values > 1),
    }


def main(folder: Path | None = None) -> pd.DataFrame:
    table = frankfurt(folder)
    past = table.loc["2013":"2014"]
    new = table.loc["2015":]
    preds = new.pred.to_numpy()
    truth = new.obs.to_numpy()

    tuned = dicali.tune(past.pred, past.obs)
    forecast = dicali.ErrorModel.fit(past.pred, past.obs).predict(preds)
    print(tuned)

    results = {"raw": preds, "tuned map": tuned.map(preds), "observed": truth}
    rows = {name: scores(values, truth) for name, values in results.items()}
    rows["distribution"] = {
        "MSE": np.mean((forecast.mean - truth) ** 2),
        "CRPS": forecast.crps(truth).mean(),
        "days over 1 mm, %": 100 * forecast.exceedance(1).mean(),
    }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", help="by default, the data is downloaded")
    print(main(**vars(parser.parse_args())).round(2).to_string(na_rep=""))
