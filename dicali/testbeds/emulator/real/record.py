"""Read a gridded record, and split it into a part to train on and a later one to test on."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pooch
import torch
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor

from dicali.support.storage import default_cache

#: Monthly temperature of a CMIP6 run, as the project MESMER publishes it.
_IPSL_URL = (
    "https://raw.githubusercontent.com/MESMER-group/mesmer/53220f4b1702276bfbdcebf35840eef1aa6954a8"
    "/data/cmip6-ng/tas/mon/g025/"
)
IPSL_FILE = "tas_mon_IPSL-CM6A-LR_ssp585_r2i1p1f1_g025.nc"
_IPSL_SHA256 = "9be02fbb1f50f0280eb8b1d8612cf0a4de12af0571624e882bb2e8ca538de26d"
IPSL_CREDIT = "IPSL-CM6A-LR's simulation of SSP5-8.5 for CMIP6 (CC BY-NC-SA 4.0)"
_TRAINING_SHARE = 0.7
_FEWEST_STEPS = 200


def fetch_ipsl() -> Path:
    """Download the default record, unless the cache has it."""
    folder = default_cache() / "data" / "mesmer"
    try:
        return Path(pooch.retrieve(_IPSL_URL + IPSL_FILE, _IPSL_SHA256, IPSL_FILE, folder))
    except (OSError, ValueError) as error:  # no network, or another file than the pinned one
        raise OSError(
            f"{IPSL_FILE} could not be downloaded ({error}). Get it from {_IPSL_URL} on another "
            f"machine and put it in {folder}, or give a record of your own as --data."
        ) from error


class Record(NamedTuple):
    #: (time, channel, y, x), standardised by the training part, and 0 where there are gaps.
    states: Tensor
    #: (channel, y, x): the cells that have no gaps.
    has_values: Tensor
    #: (time,): each state's hour if there are several a day, and else its month.
    labels: Tensor
    #: (time,): whether a state follows the one before it by one step.
    follows: Tensor
    n_training: int
    cycle: str

    @classmethod
    def read(cls, path: Path, variables: list[str] | None, detrend: bool) -> "Record":
        """With ``detrend``, each cell's linear trend over the whole record is taken out."""
        dataset = xr.load_dataset(path)
        fields = [
            str(name) for name, data in dataset.items() if data.ndim == 3 and "time" in data.dims
        ]
        names = variables or fields
        if not names or set(names) - set(fields) or dataset.sizes["time"] < _FEWEST_STEPS:
            raise ValueError(
                f"{path} has the fields {fields}, and the study needs {variables or 'one'} with "
                f"the dimensions time, y and x, and at least {_FEWEST_STEPS} steps."
            )
        values = dataset[names].to_dataarray().transpose("time", "variable", ...).values
        has_values = np.isfinite(values).all(0)
        values = np.where(has_values, values, 0).astype(np.float64)
        seconds = (dataset.time.values - dataset.time.values[0]).astype("m8[s]").astype(float)
        if detrend:
            values = _without_trend(values, seconds)
        n_training = int(_TRAINING_SHARE * len(values))
        seen = {"axis": (0, 2, 3), "keepdims": True, "where": has_values}
        values = (values - values[:n_training].mean(**seen)) / values[:n_training].std(**seen)
        steps = np.diff(seconds)
        is_hourly = np.median(steps) < 86_400
        labels = dataset.time.dt.hour if is_hourly else dataset.time.dt.month
        return cls(
            states=torch.from_numpy(values * has_values).float(),
            has_values=torch.from_numpy(has_values),
            labels=torch.tensor(labels.values),
            follows=torch.from_numpy(np.r_[False, steps < 1.5 * np.median(steps)]),
            n_training=n_training,
            cycle="daily" if is_hourly else "seasonal",
        )

    @property
    def training_steps(self) -> Tensor:
        """The times of the training states that can be predicted from the one before."""
        return self.follows[: self.n_training].nonzero()[:, 0]

    def starts(self, count: int, n_leads: int) -> Tensor:
        """Times spread over the test part, each of which is followed by ``n_leads`` steps."""
        times = torch.arange(self.n_training, len(self.states) - n_leads)
        times = times[self.follows[times[:, None] + torch.arange(1, n_leads + 1)].all(1)]
        return times[torch.linspace(0, len(times) - 1, count).long()]

    def labels_after(self, starts: Tensor, n_leads: int) -> Tensor:
        """(member, lead). Beyond the record's end, its calendar goes on from an earlier cycle."""
        labels = self.labels
        begins = (labels[1:] != labels[:-1]) & (labels[1:] == labels.min())
        beginnings = (begins.nonzero()[:, 0] + 1).tolist()
        if len(beginnings) < 2:
            beginnings = [0, len(labels)]
        first, *_, last = beginnings
        times = starts[:, None] + torch.arange(1, n_leads + 1)
        return labels[times.where(times < last, first + (times - last) % (last - first))]

    def anomalies(self, states: Tensor, labels: Tensor) -> Tensor:
        """From the training part's mean for each label."""
        seen = self.states[: self.n_training]
        means = torch.zeros(int(self.labels.max()) + 1, *seen.shape[1:])
        for label in self.labels[: self.n_training].unique():
            means[label] = seen[self.labels[: self.n_training] == label].mean(0)
        return states - means[labels]


def _without_trend(values: NDArray, seconds: NDArray) -> NDArray:
    time = (seconds - seconds.mean()) / seconds.std()
    slopes = np.tensordot(time, values, 1) / len(time)
    return values - time[:, None, None, None] * slopes
