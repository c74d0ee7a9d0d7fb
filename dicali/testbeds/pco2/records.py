"""What every source of pCO2 data is reduced to."""

from dataclasses import dataclass, field, fields

import numpy as np
from numpy.typing import NDArray

#: The drivers, in the order of the features. MLD and Chl enter as logarithms.
DRIVERS = ("sst", "sss", "mld", "chl", "xco2")
FIRST_YEAR = 1982
LAST_TRAINING_YEAR = 2009
LAST_YEAR = 2016
#: Whole years, so that validation is not flattered by neighbouring points of one ship track.
VALIDATION_YEARS = (2005, 2008)


def transformed(name: str, values: NDArray) -> NDArray:
    """A driver as the network takes it. A depth or a concentration of 0 or less is a gap."""
    if name not in ("mld", "chl"):
        return values
    return np.log(np.where(values > 0, values, np.nan))


@dataclass
class Records:
    """Monthly cells as rows."""

    year: NDArray
    month: NDArray
    lat: NDArray
    lon: NDArray
    pco2: NDArray
    #: Which row of ``Source.climates`` describes the cell in that month.
    climate: NDArray
    #: The five drivers and then their five anomalies, or no columns where none are needed.
    features: NDArray

    def __len__(self) -> int:
        return len(self.year)

    def __getitem__(self, rows: NDArray | slice) -> "Records":
        return Records(*(getattr(self, column.name)[rows] for column in fields(self)))

    @classmethod
    def join(cls, parts: list["Records"]) -> "Records":
        return cls(*(np.concatenate([getattr(p, c.name) for p in parts]) for c in fields(cls)))


@dataclass
class Source:
    """The observations to train on, the cells to score, and the samples of the knowledge."""

    description: str
    observed: Records
    evaluated: Records
    known: Records
    #: The variables that provinces are found from, and the rows that may be used to find them.
    climates: NDArray
    training_climates: NDArray
    #: The latitudes and longitudes of a gridded source.
    grid: tuple[NDArray, NDArray] | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        needs = {
            f"observations in {FIRST_YEAR}–{LAST_TRAINING_YEAR} to train on": self.observed,
            "values in the years that are evaluated": self.evaluated,
            "values in the years of the knowledge": self.known,
        }
        for need, records in needs.items():
            if len(records) < 50:
                raise ValueError(
                    f"{self.description} has only {len(records)} {need}. Give data with at least "
                    "50; docs/studies/pco2.md lists the years."
                )
