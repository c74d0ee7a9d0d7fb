"""Score rollouts against the later part of a record."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dicali.core.discrepancy.differentiable import squared_wasserstein
from dicali.fields.bands import Waves
from dicali.testbeds.emulator.real.record import Record
from dicali.testbeds.emulator.rollouts import spectrum_error

#: The share of the true movement below which a rollout is frozen, and so not stable.
FROZEN = 0.5
_NO_CLIMATE = dict.fromkeys(("w2sq", "movement", "anomalies", "cycle", "spectrum_error"), np.nan)


class Weather(NamedTuple):
    """States, as (time, member, channel, y, x), with their labels and whether each follows on."""

    states: Tensor
    labels: Tensor
    follows: Tensor

    @classmethod
    def of_record(cls, record: Record, times: slice) -> "Weather":
        return cls(record.states[times, None], record.labels[times, None], record.follows[times])


def climate_scores(record: Record, weather: Weather) -> dict[str, Any]:
    """Each score is a mean over channels, of the members that stay in range."""
    truth = Weather.of_record(record, slice(record.n_training, None))
    limit = 2 * record.states.abs().amax((0, 2, 3))
    in_range = (weather.states.abs().amax((0, 3, 4)) <= limit).all(1)
    if not in_range.any():
        return {"stable": 0.0} | _NO_CLIMATE
    kept = Weather(weather.states[:, in_range], weather.labels[:, in_range], weather.follows)
    ours = _Statistics.of(record, kept)
    true = _Statistics.of(record, truth)
    movements = (ours.movements / true.movements).mean(-1)
    distances = [
        squared_wasserstein(values, wanted) / wanted.var()
        for values, wanted in zip(ours.values, true.values, strict=True)
    ]
    return {
        "stable": float((movements > FROZEN).sum() / len(in_range)),
        "w2sq": float(torch.stack(distances).mean()),
        "movement": float(movements.mean()),
        "anomalies": float((ours.anomalies / true.anomalies).mean()),
        "cycle": float((ours.cycle * true.cycle).sum() / true.cycle.square().sum()),
        "spectrum_error": spectrum_error(ours.energies.numpy(), true.energies.numpy()),
        "energies": ours.energies.numpy(),
    }


class _Statistics(NamedTuple):
    #: For each channel, all of its values.
    values: list[Tensor]
    #: (member, channel): the RMS change of the anomalies in a step. (channel,): their own RMS.
    movements: Tensor
    anomalies: Tensor
    #: (label, channel, y, x): each label's mean, less the mean of those.
    cycle: Tensor
    #: (channel, band): the anomalies' mean energy.
    energies: Tensor

    @classmethod
    def of(cls, record: Record, weather: Weather) -> "_Statistics":
        states = weather.states
        anomalies = record.anomalies(states, weather.labels)
        changes = anomalies.diff(dim=0)[weather.follows[1:]]
        test_labels = record.labels[record.n_training :].unique()
        means = torch.stack([states[weather.labels == label].mean(0) for label in test_labels])
        bands = Waves(states.shape[-2:], [False, False])
        return cls(
            values=[
                states[:, :, channel][..., cells].flatten()
                for channel, cells in enumerate(record.has_values)
            ],
            movements=changes.square().mean((0, 3, 4)).sqrt(),
            anomalies=anomalies.square().mean((0, 1, 3, 4)).sqrt(),
            cycle=(means - means.nanmean(0)).nan_to_num(),
            energies=bands.energy(bands.split(anomalies.flatten(0, 1))).mean(0),
        )
