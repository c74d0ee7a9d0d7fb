"""Train on a table of pCO2 observations, and calibrate month by month through the callback.

    python examples/observations.py socat.csv.gz

The model trains on 1982–2009. The knowledge comes from 2011, 2013 and 2015, and the scores from
2010, 2012, 2014 and 2016, as means over the twelve months. docs/pco2.md describes the table.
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


def main(path: str) -> pd.DataFrame:
    table = read_observations(path)
    train = table[table.year.between(1982, 2009)]
    known = table[table.year.isin([2011, 2013, 2015])]
    test = table[table.year.isin([2010, 2012, 2014, 2016])]
    knowledge = {month: rows.pco2 for month, rows in known.groupby("month")}

    # The last training years, held out of a trial model, show its skill on years to come.
    early, late = train[train.year < 2005], train[train.year >= 2005]
    skill = dicali.estimate_skill(predict(Trees(early), late), late.pco2, groups=late.month)

    model = Trees(train)
    methods = {
        "raw": [],
        "normalized": [dicali.KSDCalibrationCallback(knowledge, max_steps=0)],
        "calibrated": [dicali.KSDCalibrationCallback(knowledge)],
        f"calibrated, skill={skill:.2f}": [dicali.KSDCalibrationCallback(knowledge, skill=skill)],
    }
    scores = {name: monthly_scores(predict(model, test, *c), test) for name, c in methods.items()}
    return pd.DataFrame.from_dict(scores, orient="index", columns=["MSE", "2-WD²"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the table of observations")
    print(main(parser.parse_args().path).round(1))
