"""The term σ² × D of a hybrid loss, from what a step predicted."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dicali.core.inputs.alignment import compact
from dicali.fields.spectrum import SpectrumLoss
from dicali.losses import DISCREPANCIES, DistributionLoss
from dicali.support.aliases import Array
from dicali.training.reading.axes import Axes
from dicali.training.reading.batches import is_selector
from dicali.training.reading.layout import Shape, without_channels
from dicali.training.reading.reader import Reader, StepValues
from dicali.training.source import knowledge_by_channel


def loss_named(name: str) -> type[DistributionLoss]:
    if name not in DISCREPANCIES:
        raise ValueError(f"discrepancy is {name!r}. Use one of {list(DISCREPANCIES)}.")
    return DISCREPANCIES[name]


def by_sample(labels: Any, preds: Tensor) -> Any:
    """A batch's labels, with any that go with the first axes made to broadcast against all."""
    if isinstance(labels, Tensor | np.ndarray) and 0 < labels.ndim < preds.ndim:
        pairs = zip(labels.shape, preds.shape, strict=False)
        if len(labels) == len(preds) and all(own in (1, size) for own, size in pairs):
            return labels.reshape(*labels.shape, *[1] * (preds.ndim - labels.ndim))
    return labels


def for_one_channel(reader: Reader, values: StepValues, name: str, one: Tensor) -> Array:
    """A step's ``groups`` or ``weights``, so that they broadcast against ``one`` channel."""
    found, given = getattr(values, name), getattr(reader, name)
    if found is None:
        return None
    shape: Shape = tuple(values.preds.shape)
    found, axis = (
        found if isinstance(found, Tensor) else np.asarray(found),
        reader.layout.axes(shape)[0],
    )
    if axis is not None:
        found = found.reshape(without_channels(tuple(found.shape), shape, axis))
    if given is None or is_selector(given):
        return by_sample(found, one)
    axes = Axes(name, per_batch=False)
    axes.narrow(found, tuple(one.shape))
    return compact(axes.spread(found, tuple(one.shape)))


def by_channel(reader: Reader, values: Tensor) -> tuple[dict[Any, Tensor], int | None]:
    """Each channel's values, and the axis of the leads within one."""
    axis, lead = reader.layout.axes(tuple(values.shape))
    if axis is None:
        return {None: values}, lead
    each = dict(zip(reader.layout.channels or (), values.unbind(axis), strict=True))
    return each, lead - 1 if lead is not None and axis < lead else lead


class Term:
    """D has no units, and σ² is the knowledge's variance in the model's own."""

    def __init__(self, reader: Reader, knowledge: Any, discrepancy: str | nn.Module) -> None:
        self._reader, channels = reader, reader.layout.channels
        if isinstance(discrepancy, SpectrumLoss) and not (reader.groups is reader.weights is None):
            raise ValueError("SpectrumLoss takes whole states. Leave out groups and weights.")
        self._discrepancy = discrepancy
        self._variances: dict[Any, float] = {}
        #: A loss for each channel. With no knowledge, a foreign one takes all channels at once.
        self._losses: dict[Any, Any] = {None: discrepancy}
        #: The losses whose knowledge gives σ².
        self._scales: dict[Any, DistributionLoss] = {}
        if knowledge is not None:
            kind = loss_named(discrepancy if isinstance(discrepancy, str) else "mmd")
            tables = knowledge_by_channel(knowledge, channels)
            self._scales = {name: kind(table) for name, table in tables.items()}
            own = isinstance(discrepancy, str)
            self._losses = self._scales if own else dict.fromkeys(tables, discrepancy)
        elif isinstance(discrepancy, DistributionLoss):
            self._losses = self._scales = dict.fromkeys(channels or [None], discrepancy)  # type: ignore[list-item]

    def __call__(self, values: StepValues) -> Tensor:
        """The mean over channels."""
        if isinstance(self._discrepancy, SpectrumLoss):
            return self._spectrum_term(values.preds, self._discrepancy)
        if not self._scales:
            return self._losses[None].to(values.preds.device)(
                values.preds, **self._groups_and_weights(values, values.preds, whole=True)
            )
        each, lead = by_channel(self._reader, values.preds)
        self._variances = self._variances or self._in_model_units(values.preds.detach())
        one, terms = next(iter(each.values())), []
        more = self._groups_and_weights(values, one)
        for name, loss in self._losses.items():
            leads = {"lead_axis": lead} if isinstance(loss, DistributionLoss) else {}
            terms.append(self._variances[name] * loss.to(one.device)(each[name], **more, **leads))
        return torch.stack(terms).mean()

    def _spectrum_term(self, preds: Tensor, loss: SpectrumLoss) -> Tensor:
        """It takes whole states, with all of their channels."""
        lead = self._reader.layout.axes(tuple(preds.shape))[1]
        self._variances = self._variances or self._in_model_units(preds.detach())
        variance = float(np.mean(list(self._variances.values()) or 1))
        return variance * loss.to(preds.device)(preds if lead is None else preds.movedim(lead, 0))

    def _groups_and_weights(
        self, values: StepValues, one: Tensor, whole: bool = False
    ) -> dict[str, Array]:
        """The groups and the weights, where there are any."""
        given = [name for name in ("groups", "weights") if getattr(values, name) is not None]
        if whole:
            return {name: by_sample(getattr(values, name), one) for name in given}
        return {name: for_one_channel(self._reader, values, name, one) for name in given}

    def _in_model_units(self, preds: Tensor) -> dict[Any, float]:
        """From what takes the knowledge's mean up by σ, which is exact for a mean and a std."""
        unscale, found = self._reader.unscale, {}
        for name, loss in self._scales.items():
            found[name] = loss.variance
            if unscale is not None and loss.variance:
                low, high = (
                    unscale.inverse(loss.mean + k * loss.variance**0.5, preds) for k in (0, 1)
                )
                widths = by_channel(self._reader, high - low)[0][name]
                found[name] = 1 / widths.where(widths > 0, torch.nan).pow(-2).nanmean().item()
            if not np.isfinite(found[name]):
                raise ValueError(
                    f"unscale does not rise through the knowledge's mean, {loss.mean:.4g}, so the "
                    "term cannot be put in the model's units. Give (mean, std) instead."
                )
        return found
