"""A callback's map as a module, to follow the model when it is exported."""

from typing import Any

import torch
from torch import nn

from dicali.core.inputs.groups import encode, label_array
from dicali.core.map import CalibrationMap, ChannelMap
from dicali.layer import KSDLayer
from dicali.training.reading.batches import Reader, is_selector


def as_layer(fitted: CalibrationMap, reader: Reader) -> nn.Module:
    """A ``KSDLayer``, wrapped if there is more to do than to apply one map."""
    fixed = reader.groups is not None and not is_selector(reader.groups)
    if isinstance(fitted, ChannelMap) or reader.unscale is not None or fixed:
        return CalibratedOutput(fitted, reader, reader.groups if fixed else None).eval()
    return KSDLayer(fitted).eval()


class CalibratedOutput(nn.Module):
    """Unscales a model's output, and gives each channel to its own ``KSDLayer``."""

    def __init__(self, fitted: CalibrationMap, reader: Reader, groups: Any) -> None:
        super().__init__()
        maps: list[CalibrationMap | None] = [fitted]
        self.by_channel = isinstance(fitted, ChannelMap)
        if isinstance(fitted, ChannelMap):
            maps = [fitted.maps.get(channel) for channel in fitted.channels]
        # Traced code takes only numbers as labels, so the callback's own array is numbered.
        names, codes = encode(label_array(groups, None))
        self.register_buffer("groups", None if codes is None else torch.tensor(codes.astype(int)))
        if codes is not None:
            maps = [each and _numbered(each, names) for each in maps]
        self.unscale = reader.unscale or nn.Identity()
        self.layers = nn.ModuleList(KSDLayer(each) if each else _Unchanged() for each in maps)

    def forward(self, preds: torch.Tensor, groups: Any = None) -> torch.Tensor:
        if self.training:
            return preds
        if self.groups is not None and groups is not None:
            raise ValueError("This layer has the callback's groups built in. Pass only preds.")
        values, groups = self.unscale(preds), self.groups if groups is None else groups
        if not self.by_channel:
            return self.layers[0](values, groups)
        pairs = zip(self.layers, values.unbind(1), strict=True)
        return torch.stack([layer(channel, groups) for layer, channel in pairs], dim=1)


class _Unchanged(nn.Module):
    def forward(self, preds: torch.Tensor, groups: Any) -> torch.Tensor:
        return preds.to(torch.promote_types(preds.dtype, torch.float32))


def _numbered(fitted: CalibrationMap, names: list[Any]) -> CalibrationMap:
    """The map with each label's place among ``names`` as its label."""
    curves = fitted.curves
    if None in curves:
        return fitted
    return CalibrationMap({code: curves[name] for code, name in enumerate(names) if name in curves})
