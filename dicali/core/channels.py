"""A calibration of several variables that lie along axis 1 of one array."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dicali.core.map import CalibrationMap
from dicali.core.samples.arrays import like, to_numpy


class ChannelMap(CalibrationMap):
    """A ``CalibrationMap`` for each calibrated channel, by name. The others pass through.

    It takes the whole array, and groups that broadcast against one channel.
    """

    def __init__(self, channels: Sequence[str], maps: Mapping[str, CalibrationMap]) -> None:
        self.channels, self.maps = list(channels), dict(maps)

    def __getitem__(self, channel: str) -> CalibrationMap:
        return self.maps[channel]

    def __call__(self, preds: Any, groups: Any = None) -> Any:
        values = np.array(to_numpy(preds, "preds"))
        check_channels(self.channels, values.shape)
        for channel, fitted in self.maps.items():
            place = self.channels.index(channel)
            values[:, place] = fitted(values[:, place], groups)
        return like(values, preds)

    def __repr__(self) -> str:
        return f"CalibrationMap(channels {', '.join(self.maps)})"

    @property
    def curves(self) -> Any:
        raise ValueError(
            f"The map has the channels {list(self.maps)}, but this takes one variable's. Choose "
            f"one, as in map[{next(iter(self.maps))!r}]."
        )

    def to_dict(self) -> dict[str, Any]:
        maps = {channel: fitted.to_dict() for channel, fitted in self.maps.items()}
        return {"channels": self.channels, "maps": maps}


def check_channels(channels: Sequence[str], shape: tuple[int, ...]) -> None:
    if shape[1:2] != (len(channels),):
        raise ValueError(
            f"channels names {len(channels)} variables, but preds has shape {tuple(shape)}. Name "
            "every entry of axis 1, or move the variables there with extract."
        )
