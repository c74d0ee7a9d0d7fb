"""Which axes of a module's predictions hold the variables and the leads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import torch

from dicali.core.discrepancy.scores import check_target_shape
from dicali.core.inputs.alignment import fit_shape
from dicali.core.inputs.arrays import same_when_squeezed
from dicali.core.map import check_channels
from dicali.support.warning import warn

Shape = tuple[int, ...]


class SpecialAxes(NamedTuple):
    """The axes of the variables and of the leads, counted from 0, where there are such."""

    channel: int | None
    lead: int | None

    @property
    def lead_in_channel(self) -> int | None:
        """The axis of the leads within one channel's values."""
        if self.lead is not None and self.channel is not None and self.channel < self.lead:
            return self.lead - 1
        return self.lead


@dataclass(frozen=True)
class Layout:
    """The callback's arguments of these names."""

    channels: Sequence[str] | None = None
    channel_axis: int | None = None
    lead_axis: int | None = None

    def __post_init__(self) -> None:
        for name in ("channel_axis", "lead_axis"):
            axis = getattr(self, name)
            if axis is not None and (isinstance(axis, bool) or not isinstance(axis, Integral)):
                raise TypeError(f"{name} is {axis!r}. Give an axis's number, as in {name}=-1.")
            object.__setattr__(self, name, None if axis is None else int(axis))

    def axes(self, shape: Shape) -> SpecialAxes:
        """Those of predictions of this shape, which is refused if it cannot have them."""
        lead = _within(self.lead_axis, shape, "lead_axis", "the leads")
        channel = _within(self.channel_axis, shape, "channel_axis", "the variables")
        if self.channels is None:
            if channel is not None and shape[channel] > 1:
                raise ValueError(
                    f"channel_axis is given, but the {shape[channel]} variables along it have no "
                    'names. Add channels=["t", "u", ...], and give the knowledge by those names.'
                )
            return SpecialAxes(None, lead)
        channel = 1 if channel is None else channel
        if channel == lead:
            raise ValueError(
                f"The variables and the leads are both on axis {lead} of preds, of shape {shape}. "
                "Give each its own, as in lead_axis=1, channel_axis=-1."
            )
        check_channels(self.channels, shape, channel)
        return SpecialAxes(channel, lead)

    def warn_if_ambiguous(self, shape: Shape) -> None:
        lead = self.axes(shape).lead
        if self.channels and self.channel_axis is None and len(self.channels) > 1:
            later = [
                axis for axis in range(2, len(shape)) if shape[axis] == shape[1] and axis != lead
            ]
            if later:
                warn(
                    f"channels is taken to name axis 1 of preds, of shape {shape}, but axis "
                    f"{later[-1]} has the same length. Say which holds the variables, with "
                    f"channel_axis=1 or channel_axis={later[-1]}."
                )

    def stacks(self, call: Shape, n_calls: int, hints: Sequence[Shape], ndim: int | None) -> bool:
        """Whether each call of a captured submodule gives one lead, with no axis for it.

        If not, the calls have a lead axis of their own. ``hints`` are shapes that the whole may
        have, such as its target's, and ``ndim`` is the number of axes that it had before.
        """
        if self.lead_axis is None:
            return False
        whole = [hint for hint in hints if math.prod(hint) == n_calls * math.prod(call)]
        for count in [*map(len, whole), ndim]:
            if count in (len(call), len(call) + 1):
                return count > len(call)
        if n_calls == 1 and hints:  # the target may have more leads than the one call gave
            return any(_without(hint, self.lead_axis) == call for hint in hints)
        return n_calls > 1

    def join(self, calls: Sequence[torch.Tensor], stacks: bool) -> torch.Tensor:
        """The outputs of a captured submodule's calls as one tensor."""
        if self.lead_axis is None or (len(calls) == 1 and not stacks):
            return calls[0]
        shape = tuple(calls[0].shape)
        _within(self.lead_axis, (*shape, len(calls)) if stacks else shape, "lead_axis", "the leads")
        try:
            return (torch.stack if stacks else torch.cat)(list(calls), self.lead_axis)
        except RuntimeError:
            shapes = list(dict.fromkeys(tuple(call.shape) for call in calls))
            raise ValueError(
                f"The captured submodule gave outputs of the shapes {shapes} in one step, so they "
                "are not leads. Capture a submodule that runs once for each lead."
            ) from None

    def spread_target(self, target: torch.Tensor, shape: Shape) -> torch.Tensor:
        """A view of the targets in the predictions' shape. Ensemble members may share a target."""
        target_shape = tuple(target.shape)
        if same_when_squeezed(target_shape, shape):
            return target.reshape(shape)
        # Samples, channels and leads are never members.
        members = set(range(1, len(shape))) - set(self.axes(shape))
        fits = []
        for axis in members:
            with_one_member = (*shape[:axis], 1, *shape[axis + 1 :])
            if target_shape in (with_one_member, _without(shape, axis)):
                fits.append(with_one_member)
        if len(fits) > 1:
            raise ValueError(
                f"target of shape {target_shape} leaves it open which axis of preds, of shape "
                f"{shape}, holds the ensemble's members. Give target an axis of length 1 there."
            )
        if not fits:
            self._refuse_other_leads(target_shape, shape)
            check_target_shape(target_shape, shape)
        return target.reshape(fits[0]).expand(shape)

    def _refuse_other_leads(self, target: Shape, shape: Shape) -> None:
        """Refuse a target that differs from the predictions only in its number of leads."""
        lead = self.axes(shape).lead
        if lead is None or _without(shape, lead) not in (target, _without(target, lead)):
            return
        count = target[lead] if len(target) == len(shape) else 1
        raise ValueError(
            f"preds has {shape[lead]} lead(s) but target has {count}: their shapes are {shape} and "
            f"{target}. Each call of a captured submodule counts as a lead. Pick the leads that "
            f"were predicted, as in target=lambda batch: batch[1][{':, ' * lead}:{shape[lead]}], "
            "or capture a submodule that runs once for each lead."
        )


def without_channels(array_shape: Shape, shape: Shape, channel: int) -> Shape:
    """The shape in which groups or weights go with one channel.

    They are meant to broadcast against one channel. But those that only broadcast against all the
    predictions, with a length of 1 for the channels, are plain too.
    """
    one = _without(shape, channel) or ()
    place = channel - len(shape)
    by_sample = array_shape + (1,) * (len(one) - len(array_shape))
    if len(array_shape) <= len(one) and (fit_shape(array_shape, one) or fit_shape(by_sample, one)):
        return array_shape
    spans_channels = -place <= len(array_shape) <= len(shape) and array_shape[place] == 1
    return (_without(array_shape, place) or ()) if spans_channels else array_shape


def _without(shape: Shape, axis: int) -> Shape | None:
    if not -len(shape) <= axis < len(shape):
        return None
    return tuple(size for place, size in enumerate(shape) if place != axis % len(shape))


def _within(axis: int | None, shape: Shape, name: str, what: str) -> int | None:
    if axis is not None and not -len(shape) <= axis < len(shape):
        raise ValueError(
            f"{name}={axis} is out of range, since preds has only {len(shape)} axes. Give the axis "
            f"of {what}, from {-len(shape)} to {len(shape) - 1}, as in {name}="
            f"{1 if name == 'lead_axis' else -1}."
        )
    return None if axis is None else axis % len(shape)
