"""A table of ship observations, such as gridded SOCAT, with its gaps and outliers.

Gaps and suspected fill values are reported, and filled with the month's mean in a 10° box, which is
also what anomalies are taken from. A row's province comes from its own drivers.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dicali.core.inputs.fill import suspected_fill
from dicali.files.csv.table import CSVTable
from dicali.support.storage import PathLike
from dicali.testbeds.pco2.records import (
    DRIVERS,
    FIRST_YEAR,
    LAST_TRAINING_YEAR,
    Records,
    Source,
    transformed,
)

KNOWLEDGE_YEARS = (2011, 2013, 2015)
EVALUATION_YEARS = (2010, 2012, 2014, 2016)
PLAUSIBLE_PCO2 = (100, 800)
_PLACE = ("year", "month", "lat", "lon")


def read_observations(path: PathLike, **dialect: Any) -> pd.DataFrame:
    """The rows with a place, a time and 100 < pco2 < 800. Drivers may have gaps.

    ``attrs["dropped"]`` counts the other rows. A suspected fill value is reported, and becomes a
    gap. ``dialect`` is as for ``CSVTable``.
    """
    table = CSVTable(path, "pco2", **dialect)
    optional = ["pco2_climatology"] if table.has("pco2_climatology") else []
    columns = {name: table.numbers(name) for name in (*_PLACE, *DRIVERS, *optional, "pco2")}
    for name, values in columns.items():
        while (fill := suspected_fill(values)) is not None:
            warnings.warn(
                f"{path} has {np.count_nonzero(values == fill)} value(s) of {fill:g} in {name}, "
                "which looks like a fill value. They are treated as gaps.",
                stacklevel=2,
            )
            values[values == fill] = np.nan
    everything = pd.DataFrame(columns)
    rows = everything.dropna(subset=list(_PLACE))
    rows = rows[rows.pco2.between(*PLAUSIBLE_PCO2, inclusive="neither")]
    for name, valid, rule in (
        ("month", rows.month.isin(range(1, 13)), "1 to 12"),
        ("lat", rows.lat.abs() <= 90, "degrees from -90 to 90"),
    ):
        if not valid.all():
            raise ValueError(f"{path} has {name} {rows[name][~valid].iloc[0]:g}. Use {rule}.")
    rows = rows.astype({"year": int, "month": int}).assign(lon=rows.lon % 360)
    rows.attrs["dropped"] = len(everything) - len(rows)
    return rows


def table_source(path: PathLike, **dialect: Any) -> Source:
    """From a table of observations, whose gaps are filled from the training years."""
    rows = read_observations(path, **dialect)
    training = rows.year.between(FIRST_YEAR, LAST_TRAINING_YEAR)
    filled = {}
    anomalies = {}
    for name in (*DRIVERS, *rows.columns.intersection(["pco2_climatology"])):
        values = pd.Series(transformed(name, rows[name].to_numpy()), rows.index)
        usual = _climatology(values.where(training), rows)
        if training.any() and usual.isna().any():
            raise ValueError(f"{path} has no {name} in the training years. Fill that column.")
        filled[name] = values.fillna(usual)
        anomalies[name] = filled[name] - usual
    features = np.column_stack([table[name] for table in (filled, anomalies) for name in DRIVERS])
    place = (rows[name].to_numpy() for name in (*_PLACE, "pco2"))
    records = Records(*place, np.arange(len(rows)), features.astype(np.float32))  # type: ignore[call-arg]
    gaps = int(rows[list(DRIVERS)].isna().any(axis=1).sum())
    return Source(
        f"The observations in {Path(path).name}",
        observed=records[training.to_numpy()],
        evaluated=records[np.isin(records.year, EVALUATION_YEARS)],
        known=records[np.isin(records.year, KNOWLEDGE_YEARS)],
        climates=np.column_stack([v for name, v in filled.items() if name not in ("chl", "xco2")]),
        training_climates=np.flatnonzero(training),
        notes=[
            "The knowledge is from 2011, 2013 and 2015, and the scores from 2010, 2012, 2014 and "
            f"2016. {rows.attrs['dropped']:,} rows lacked a place or a pCO2 within 100–800 and "
            f"were dropped; {gaps:,} had gaps, which were filled from the climatology."
        ],
    )


def _climatology(values: pd.Series, rows: pd.DataFrame) -> pd.Series:
    """The month's mean in each row's 10° box, or in the smallest region that has any data."""
    band = rows.lat // 10
    box = rows.lon // 10
    usual = pd.Series(np.nan, rows.index)
    for keys in ([rows.month, band, box], [rows.month, band], [rows.month]):
        usual = usual.fillna(values.groupby(keys).transform("mean"))
    return usual.fillna(values.mean())
