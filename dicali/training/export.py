"""A callback's map as a module, to follow the model when it is exported."""

import numpy as np
import torch
from torch import nn

from dicali.core.inputs.groups import Label, encode, label_array
from dicali.core.map import CalibrationMap, ChannelMap, LeadMap
from dicali.layer import KSDLayer
from dicali.support.aliases import Array
from dicali.training.reading.batches import is_selector
from dicali.training.reading.layout import Layout, without_channels
from dicali.training.reading.reader import Reader


def as_layer(fitted: CalibrationMap, reader: Reader) -> nn.Module:
    """A ``KSDLayer``, wrapped if there is more to do than to apply one map."""
    fixed = reader.groups is not None and not is_selector(reader.groups)
    if isinstance(fitted, ChannelMap | LeadMap) or reader.unscale is not None or fixed:
        return CalibratedOutput(fitted, reader, reader.groups if fixed else None).eval()
    return KSDLayer(fitted).eval()


class CalibratedOutput(nn.Module):
    """Unscales a model's output, and gives each channel and lead to its own ``KSDLayer``."""

    #: A pickle of version 0.2.0 has none of its own.
    layout = Layout()

    def __init__(self, fitted: CalibrationMap, reader: Reader, groups: Array | None) -> None:
        super().__init__()
        maps: list[CalibrationMap | None] = [fitted]
        self.by_channel = isinstance(fitted, ChannelMap)
        self.layout = reader.layout
        if isinstance(fitted, ChannelMap):
            maps = [fitted.maps.get(channel) for channel in fitted.channels]
        # Traced code takes only numbers as labels, so the callback's own array is numbered.
        names, codes = encode(label_array(groups, None))
        self.register_buffer("groups", None if codes is None else torch.tensor(codes.astype(int)))
        self.unscale = reader.unscale or nn.Identity()
        self.layers = nn.ModuleList(
            _layer(channel_map, None if codes is None else names) for channel_map in maps
        )

    def forward(self, preds: torch.Tensor, groups: Array = None) -> torch.Tensor:
        if self.training:
            return preds
        if self.groups is not None and groups is not None:
            raise ValueError("This layer has the callback's groups built in. Pass only preds.")
        groups = self.groups if groups is None else groups
        if not self.by_channel:
            return self.layers[0](self.unscale(preds), groups)
        axis = self.layout.axes(tuple(preds.shape)).channel
        axis = 1 if axis is None else axis
        if hasattr(groups, "reshape"):
            groups = groups.reshape(without_channels(tuple(groups.shape), tuple(preds.shape), axis))
        pairs = zip(self.layers, self.unscale(preds).unbind(axis), strict=True)
        return torch.stack([layer(channel, groups) for layer, channel in pairs], dim=axis)


def _layer(fitted: CalibrationMap | None, names: list[Label] | None) -> nn.Module:
    if isinstance(fitted, LeadMap):
        return _ByLead(fitted, names)
    if fitted is None:
        return _Unchanged()
    return KSDLayer(fitted if names is None else _numbered(fitted, names))


class _ByLead(nn.Module):
    """A layer for each lead. Leads beyond the fitted ones take the last layer."""

    def __init__(self, fitted: LeadMap, names: list[Label] | None) -> None:
        super().__init__()
        self.fitted = fitted
        self.axis = fitted.axis
        self.layers = nn.ModuleList(_layer(lead_map, names) for lead_map in fitted.leads)

    def forward(self, preds: torch.Tensor, groups: Array) -> torch.Tensor:
        self.fitted.check(tuple(preds.shape))
        if not torch.compiler.is_compiling():
            self.fitted.warn_if_beyond(preds.shape[self.axis])
        # Counted from the last axis, which is how groups broadcast.
        axis = self.axis - preds.dim()
        results = []
        groups = groups if groups is None or hasattr(groups, "shape") else np.asarray(groups)
        for lead, values in enumerate(preds.unbind(axis)):
            layer = self.layers[min(lead, len(self.layers) - 1)]
            results.append(layer(values, _at_lead(groups, axis, lead)))
        return torch.stack(results, dim=axis)


def _at_lead(groups: Array, axis: int, lead: int) -> Array:
    """One lead's labels, where they have that axis. It counts from the last."""
    if groups is None or groups.ndim < -axis:
        return groups
    index: list[slice | int] = [slice(None)] * groups.ndim
    index[axis] = lead if groups.shape[axis] > 1 else 0
    return groups[tuple(index)]


class _Unchanged(nn.Module):
    def forward(self, preds: torch.Tensor, groups: Array) -> torch.Tensor:
        return preds.to(torch.promote_types(preds.dtype, torch.float32))


def _numbered(fitted: CalibrationMap, names: list[Label]) -> CalibrationMap:
    """The map with each label's place among ``names`` as its label."""
    curves = fitted.curves
    if None in curves:
        return fitted
    return CalibrationMap({code: curves[name] for code, name in enumerate(names) if name in curves})
