"""Warn of set-ups whose results would look plausible and be wrong."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from lightning.pytorch import Callback

from dicali.core.inputs.fill import may_be_fill, warn_of_fill
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import limits
from dicali.core.knowledge.distribution import number_knowledge
from dicali.core.samples.moments import combined_moments
from dicali.core.samples.pool import MIN_VALUES, Pool
from dicali.core.samples.quantiles import spread_ranks
from dicali.support.warning import warn

#: The hooks of a module or a DataModule through which each batch passes.
TRANSFER_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_LIGHTNING = ("lightning", "pytorch_lightning")


def callbacks_of(trainer: object) -> list[Any]:
    return vars(trainer)["callbacks"]  # which the Trainer's own class does not declare


def is_named(instance: object, name: str) -> bool:
    """By class name, so that both Lightning packages' classes, and subclasses, are found."""
    return any(kind.__name__ == name for kind in type(instance).__mro__)


def warn_of_raw_readers(callback: Callback, callbacks: Sequence[Any], module: object) -> None:
    """A map that is fitted at the epoch's end comes too late for whatever reads each batch."""
    early = []
    for place, other in enumerate(callbacks):
        has_own_hook = not _is_lightnings(other, "on_predict_batch_end")
        if is_named(other, "BasePredictionWriter") and not has_own_hook:
            reads = other.interval.on_batch or place < callbacks.index(callback)
        else:
            reads = has_own_hook
        if reads and not isinstance(other, type(callback)):
            early.append(type(other).__name__)
    if defines(module, "on_predict_batch_end"):
        early.append(f"{type(module).__name__}.on_predict_batch_end")
    if early:
        warn(
            f'{", ".join(early)} will see raw predictions, since refit="always" calibrates only '
            'when the epoch ends. Use refit="validation", or refit="never" with a map, which '
            "calibrate each batch. Or write by epoch, and list the writer after the callback."
        )


def _is_lightnings(callback: Callback, hook: str) -> bool:
    package = getattr(getattr(callback, hook), "__module__", "").partition(".")[0]
    return package in _LIGHTNING


def warn_of_fills(pool: Pool, name: str) -> None:
    local = pool.local
    if may_be_fill(pool.ends).any():
        some = pool.at(local.starts[:, None] + spread_ranks(local.counts, 64))
        warn_of_fill(some[local.counts > 0], name)


def warn_of_other_units(target: Pool, knowledge: Sequence[Knowledge], name: str) -> None:
    """Compare the targets of all groups together with their knowledge."""
    if target.sizes.sum() < MIN_VALUES:
        return
    distinct, rows = number_knowledge(knowledge)
    means, stds = np.array([known.clipped_moments for known in distinct])[rows].T
    low, high = np.array([limits(known.bounds) for known in distinct])[rows].T
    weights = target.weight * target.units
    mean, std = map(float, combined_moments(*target.moments, weights))
    known_mean, known_std = map(float, combined_moments(means, stds, weights))
    with np.errstate(over="ignore"):
        low = low[:, None] - 0.1 * std
        high = high[:, None] + 0.1 * std
    inside = (target.weight_through(high) - target.weight_below(low)).sum()
    outside = 1 - inside / target.weight.sum()

    gap = abs(mean - known_mean)
    ratio = max(std, known_std) / (min(std, known_std) or math.nan)
    standardised = abs(mean) < 0.3 and 0.7 < std < 1.4 and (ratio > 3 or gap > 1.5 * known_std)
    if gap > 5 * max(std, known_std) or ratio > 10 or outside > 0.2 or standardised:
        warn(
            f"{name} has mean {mean:.4g} and standard deviation {std:.3g}, but the knowledge has "
            f"{known_mean:.4g} and {known_std:.3g}, so they seem to be in different units, and "
            "the calibrated scores would mean nothing. If the model works in standardised units, "
            "pass unscale=(mean, std)."
        )


def defines(module: object, name: str) -> bool:
    """Whether a module has its own method of this name, and not only Lightning's or torch's."""
    owner = next((kind for kind in type(module).__mro__ if name in vars(kind)), object)
    package, _, _ = owner.__module__.partition(".")
    return package not in ("builtins", "torch", *_LIGHTNING)
