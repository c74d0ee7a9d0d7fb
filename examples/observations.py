"""Train on a table of pCO2 observations, and calibrate month by month through the callback.

    python examples/observations.py socat.csv.gz [--last-year 1995]

The model trains on 1982–2009, or up to --last-year. The knowledge comes from 2011, 2013 and 2015,
and the scores from 2010, 2012, 2014 and 2016, as means over the twelve months.
docs/studies/pco2.md describes the table.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningModule, Trainer
from sklearn.ensemble import HistGradientBoostingRegressor
from torch.utils.data import DataLoader

import dicali
from dicali.comparison.baselines import ResidualForecast, coverage, mean_shift
from dicali.testbeds.pco2.observations import read_observations


class Trees(LightningModule):
    """The callback needs only a step that returns predictions, so any model will do."""

    def __init__(self, rows: pd.DataFrame) -> None:
        super().__init__()
        self.drivers = rows.columns.drop(["year", "month", "lat", "lon", "pco2"])
        self.trees = HistGradientBoostingRegressor(random_state=0).fit(
            rows[self.drivers], rows.pco2
        )

    def predict_step(self, rows: pd.DataFrame) -> dict[str, Any]:
        preds = torch.from_numpy(self.trees.predict(rows[self.drivers]))
        return {"preds": preds, "groups": rows.month.to_numpy()}


def predict(model: Trees, rows: pd.DataFrame, *callbacks: Any) -> np.ndarray:
    batches = DataLoader(range(len(rows)), batch_size=8192, collate_fn=lambda i: rows.iloc[i])
    trainer = Trainer(callbacks=[*callbacks], devices=1, logger=False, enable_checkpointing=False)
    return torch.cat([batch["preds"] for batch in trainer.predict(model, batches)]).numpy()


def monthly_scores(preds: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
    scores = []
    for _, month in rows.assign(preds=preds).groupby("month"):
        mse = ((month.preds - month.pco2) ** 2).mean()
        scores.append([mse, dicali.squared_wasserstein(month.preds, month.pco2).item()])
    return np.mean(scores, axis=0)


def main(path: str, last_year: int = 2009) -> pd.DataFrame:
    table = read_observations(path)
    train = table[table.year.between(1982, last_year)]
    known = table[table.year.isin([2011, 2013, 2015])]
    test = table[table.year.isin([2010, 2012, 2014, 2016])]
    knowledge = dicali.Knowledge.by_group(known.pco2, known.month)
    months = test.month.to_numpy()

    # The last five training years, held out of a trial model, show its skill on years to come.
    early = train[train.year <= last_year - 5]
    late = train[train.year > last_year - 5]
    late_preds = predict(Trees(early), late)
    late_target = late.pco2.to_numpy()
    late_months = late.month.to_numpy()
    rho = dicali.estimate_skill(late_preds, late_target, groups=late_months)

    model = Trees(train)
    raw = predict(model, test)
    results = {"raw": raw, "mean shift": mean_shift(raw, knowledge, months)}
    for name, options in {
        "normalized": {"max_steps": 0},
        "calibrated": {},
        'calibrated, strength="auto"': {"strength": "auto"},
        f"calibrated, skill=ρ={rho:.2f}": {"skill": rho},
        "calibrated, skill=(1 + ρ)/2": {"skill": (1 + rho) / 2},
    }.items():
        results[name] = predict(model, test, dicali.KSDCalibrationCallback(knowledge, **options))

    errors = dicali.ErrorModel.fit(late_preds, late_target, groups=late_months)
    forecast = errors.predict(raw, knowledge, groups=months)
    results |= {"forecast, mean": forecast.mean, "forecast, one draw": forecast.sample(1)[0]}
    rows = {name: monthly_scores(values, test) for name, values in results.items()}
    scores = pd.DataFrame(rows, index=["MSE", "2-WD²"]).T
    target = test.pco2.to_numpy()
    residuals = ResidualForecast((late_preds, late_target, late_months), raw, knowledge, months)
    distributions = {"forecast, mean": forecast, "raw + validation residuals": residuals}
    for name, distribution in distributions.items():
        by_month = pd.Series(distribution.crps(target)).groupby(months).mean()
        scores.loc[name, "CRPS"] = by_month.mean()
        scores.loc[name, "in the 90% interval, %"] = 100 * coverage(distribution, target, 0.9)
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the table of observations")
    parser.add_argument("--last-year", type=int, default=2009, help="of the training data")
    print(main(**vars(parser.parse_args())).round(1).to_string(na_rep=""))
