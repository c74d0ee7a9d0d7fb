"""The term σ² × D of a hybrid loss, from what a step predicted."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from dicali.core.knowledge.sources import KnowledgeTable
from dicali.fields.spectrum import SpectrumLoss
from dicali.losses import DISCREPANCIES, DistributionLoss
from dicali.support.aliases import KnowledgeSource
from dicali.support.axes import along_axis
from dicali.training.reading.channels import GroupsAndWeights, by_channel
from dicali.training.reading.reader import Reader, StepValues
from dicali.training.source import knowledge_by_channel


def loss_named(name: str) -> type[DistributionLoss]:
    if name not in DISCREPANCIES:
        raise ValueError(f"discrepancy is {name!r}. Use one of {list(DISCREPANCIES)}.")
    return DISCREPANCIES[name]


class Term:
    """D has no units, and σ² is the knowledge's variance in the model's own."""

    def __init__(
        self, reader: Reader, knowledge: KnowledgeSource, discrepancy: str | nn.Module
    ) -> None:
        self._reader = reader
        channels = reader.layout.channels
        if isinstance(discrepancy, SpectrumLoss) and not (reader.groups is reader.weights is None):
            raise ValueError("SpectrumLoss takes whole states. Leave out groups and weights.")
        self._discrepancy = discrepancy
        self._groups_and_weights = GroupsAndWeights(reader)
        self._variances: dict[str | None, float] = {}
        #: A loss for each channel. With no knowledge, a foreign one takes all channels at once.
        self._losses: dict[str | None, Any] = {None: discrepancy}
        #: The losses whose knowledge gives σ².
        self._scales: dict[str | None, DistributionLoss] = {}
        if knowledge is not None:
            kind = loss_named(discrepancy if isinstance(discrepancy, str) else "mmd")
            tables = knowledge_by_channel(knowledge, channels)
            self._scales = {name: kind(table) for name, table in tables.items()}
            is_by_name = isinstance(discrepancy, str)
            self._losses = self._scales if is_by_name else dict.fromkeys(tables, discrepancy)
        elif isinstance(discrepancy, DistributionLoss):
            self._losses = self._scales = dict.fromkeys(channels or [None], discrepancy)  # type: ignore[list-item]

    @property
    def tables(self) -> dict[str | None, KnowledgeTable]:
        """The knowledge that it was given, by channel."""
        if self._scales is self._losses and not isinstance(self._discrepancy, str):
            return {}  # which came with the loss
        return {channel: loss.knowledge_table for channel, loss in self._scales.items()}

    def __call__(self, values: StepValues) -> Tensor:
        """The mean over channels."""
        if isinstance(self._discrepancy, SpectrumLoss):
            return self._spectrum_term(values.preds, self._discrepancy)
        if not self._scales:
            labels = self._groups_and_weights.against(values, values.preds)
            return self._losses[None].to(values.preds.device)(values.preds, **labels)
        preds, lead_axis = by_channel(self._reader.layout, values.preds)
        self._variances = self._variances or self._in_model_units(values.preds.detach())
        labels = self._groups_and_weights.against(values, next(iter(preds.values())))
        terms = []
        for channel, loss in self._losses.items():
            leads = {"lead_axis": lead_axis} if isinstance(loss, DistributionLoss) else {}
            discrepancy = loss.to(values.preds.device)(preds[channel], **labels, **leads)
            terms.append(self._variances[channel] * discrepancy)
        return torch.stack(terms).mean()

    def _spectrum_term(self, preds: Tensor, loss: SpectrumLoss) -> Tensor:
        """It takes whole states, with all of their channels."""
        lead = self._reader.layout.axes(tuple(preds.shape)).lead
        self._variances = self._variances or self._in_model_units(preds.detach())
        variance = float(np.mean(list(self._variances.values()) or 1))
        return variance * loss.to(preds.device)(preds if lead is None else preds.movedim(lead, 0))

    def _in_model_units(self, preds: Tensor) -> dict[str | None, float]:
        """From what takes the knowledge's mean up by σ, which is exact for a mean and a std."""
        unscale = self._reader.unscale
        variances = {name: loss.variance for name, loss in self._scales.items()}
        if unscale is None or not any(variances.values()):
            return variances
        # All channels are inverted at once, since unscale takes them all.
        means = {name: loss.mean for name, loss in self._scales.items()}
        tops = {name: means[name] + variances[name] ** 0.5 for name in means}
        low = unscale.inverse(self._along_channels(means, preds), preds)
        high = unscale.inverse(self._along_channels(tops, preds), preds)
        widths_by_channel = by_channel(self._reader.layout, high - low).values
        for name in filter(variances.get, means):
            widths = widths_by_channel[name]
            variances[name] = 1 / widths.where(widths > 0, torch.nan).pow(-2).nanmean().item()
            if not np.isfinite(variances[name]):
                raise ValueError(
                    f"unscale does not rise through the knowledge's mean, {means[name]:.4g}, so "
                    "the term cannot be put in the model's units. Give (mean, std) instead."
                )
        return variances

    def _along_channels(self, numbers: dict[str | None, float], preds: Tensor) -> NDArray:
        """A number for each channel, in the shape to broadcast against the predictions."""
        layout = self._reader.layout
        axis = layout.axes(tuple(preds.shape)).channel
        if axis is None:
            return np.array(numbers[None])
        column = np.array([numbers.get(name, 0.0) for name in layout.channels or ()])
        return along_axis(column, axis, preds.dim())
