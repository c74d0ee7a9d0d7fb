"""Part a step's values by channel, and lay its groups and weights against one, on their device."""

from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from dicali.core.inputs.alignment import compact
from dicali.support.aliases import Array
from dicali.training.reading.axes import Axes
from dicali.training.reading.batches import is_selector
from dicali.training.reading.layout import Layout, without_channels
from dicali.training.reading.reader import Reader, StepValues


class ChannelParts(NamedTuple):
    values: dict[str | None, Tensor]
    #: The axis of the leads within one channel.
    lead_axis: int | None


def by_channel(layout: Layout, values: Tensor) -> ChannelParts:
    axes = layout.axes(tuple(values.shape))
    if axes.channel is None:
        return ChannelParts({None: values}, axes.lead)
    parts = zip(layout.channels or (), values.unbind(axes.channel), strict=True)
    return ChannelParts(dict(parts), axes.lead_in_channel)


class GroupsAndWeights:
    """Lays them out batch by batch, and remembers which axes they run along."""

    def __init__(self, reader: Reader) -> None:
        self._layout = reader.layout
        given = {"groups": reader.groups, "weights": reader.weights}
        self._is_fixed = {
            name: argument is not None and not is_selector(argument)
            for name, argument in given.items()
        }
        self._axes = {name: Axes(name, per_batch=not self._is_fixed[name]) for name in given}

    def against(self, values: StepValues, preds: Tensor) -> dict[str, Array]:
        """Those that a step has, so that they broadcast against ``preds``: one channel, or all."""
        whole_shape = tuple(values.preds.shape)
        shape = tuple(preds.shape)
        channel_axis = self._layout.axes(whole_shape).channel
        laid_out = {}
        for name, axes in self._axes.items():
            array = getattr(values, name)
            if array is None:
                continue
            if not isinstance(array, Tensor):
                array = np.asarray(array)
            if channel_axis is not None and shape != whole_shape:
                array = array.reshape(
                    without_channels(tuple(array.shape), whole_shape, channel_axis)
                )
            if self._is_fixed[name]:
                axes.narrow(array, shape)
                laid_out[name] = compact(axes.spread(array, shape))
            else:
                follows_samples = partial(values.parts.follows_samples, name)
                laid_out[name] = axes.at_once(array, shape, follows_samples)
        return laid_out
