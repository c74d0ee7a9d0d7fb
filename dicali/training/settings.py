"""What a fitted map depends on besides the weights, so that a checkpoint's can be checked."""

import sys
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from dicali.core.knowledge.distribution import stack_of
from dicali.core.knowledge.sources import KnowledgeTable
from dicali.core.options import Options
from dicali.support.aliases import Array
from dicali.training.describing import describe, digest
from dicali.training.epoch.tuned import Goal
from dicali.training.reading.batches import ARRAYS
from dicali.training.reading.channels import by_channel
from dicali.training.reading.layout import Shape
from dicali.training.reading.reader import Reader

#: By the name of an argument: plain values, which a checkpoint can hold. None means "not known".
Settings = dict[str, Any]
#: Numbers count as the same within this share of their spread, since a fit to the same samples
#: rounds differently on another machine.
_TOLERANCE = 1e-3
#: ``unscale`` is tried on values up to this size, as standardised ones are, and so many are kept.
_WIDEST_PROBE = 4
_N_PROBED = 32
#: Functions are told apart by their compiled code, which only one version of Python can compare.
_SELECTORS = f"selectors on Python {sys.version_info.major}.{sys.version_info.minor}"


def settings_of(
    knowledge: Mapping[str | None, KnowledgeTable | None],
    options: Options,
    goal: Goal | None,
    reader: Reader,
    shape: Shape | None,
) -> Settings:
    """``shape`` is that of a batch of predictions, on which ``unscale`` is tried."""
    layout = reader.layout
    capture = reader.captures.get("val")
    return {
        "knowledge": {
            str(channel): _summary(table, only_bounds=goal is not None)
            for channel, table in knowledge.items()
        },
        "objective": goal.objective if goal else "none",
        **{name: repr(value) for name, value in asdict(options).items()},
        "unscale": _effect_of_unscale(reader, shape),
        "channels": str(layout.channels),
        "capture": capture and capture.name,
        "weights": _moments(reader.weights) if isinstance(reader.weights, ARRAYS) else None,
        "shape": shape and list(shape),
        _SELECTORS: _selectors(reader, is_tuned=goal is not None),
    }


def _selectors(reader: Reader, is_tuned: bool) -> Settings:
    """The arguments that picked the validation's values. Only a tuning depends on the target.

    One that is not given is not known, since prediction may well do without it.
    """
    selectors = {
        "extract": reader.extracts.get("val"),
        "groups": reader.groups,
        "weights": None if isinstance(reader.weights, ARRAYS) else reader.weights,
        "target": reader.target if is_tuned else None,
    }
    return {
        name: None if selector is None else digest(describe(selector))
        for name, selector in selectors.items()
    }


def differing(stored: Settings, present: Settings) -> list[str]:
    """The names of the arguments that are known on both sides, and differ."""
    return [
        name
        for name, value in present.items()
        if name != _SELECTORS
        and value is not None
        and stored.get(name) is not None
        and not _same(value, stored[name])
    ]


def differing_selectors(stored: Settings, present: Settings) -> list[str]:
    """Likewise for keys and functions, which may differ and yet pick the same values."""
    return differing(stored.get(_SELECTORS, {}), present[_SELECTORS])


def _summary(table: KnowledgeTable | None, only_bounds: bool) -> dict[str, list[float]]:
    """Each group's bounds and some quantiles. A tuning takes nothing but the bounds."""
    if not table:
        return {}
    stack = stack_of(list(table.values()))
    if only_bounds:
        given = {label: known.bounds for label, known in table.items() if known.bounds_given}
        bounds = {str(label): np.array(pair, float) for label, pair in given.items()}
        return {label: pair.tolist() for label, pair in bounds.items() if np.isfinite(pair).any()}
    columns = np.linspace(0, stack.table.shape[1] - 1, 33).astype(int)[1:-1]
    limits = np.array([known.bounds for known in table.values()], float)
    rows = np.column_stack([stack.mean, stack.mean + stack.std, stack.table[:, columns], limits])
    return dict(zip(map(str, table), rows.tolist(), strict=True))


def _effect_of_unscale(reader: Reader, shape: Shape | None) -> dict[str, list[float]] | str | None:
    """What it makes of some values, which tells two functions apart as well as two means.

    Each channel has its own list, so that pressure's tolerance cannot hide a change in humidity.
    """
    if reader.unscale is None:
        return "none"
    if shape is None:
        return None
    steps = torch.arange(int(np.prod(shape)), dtype=torch.float64).reshape(shape)
    probe = _WIDEST_PROBE * steps.sin().float()
    try:
        with torch.no_grad():
            fields = by_channel(reader.layout, reader.unscale(probe)).values
    except Exception:  # the function may need tensors of its own device
        return None
    return {str(name): _some_of(field.cpu().double().numpy()) for name, field in fields.items()}


def _some_of(values: NDArray) -> list[float]:
    """A few values from all over an array, and its moments."""
    places = np.linspace(0, values.size - 1, _N_PROBED).astype(int)
    return [*values.ravel()[places].tolist(), *_moments(values)]


def _moments(array: Array) -> list[float]:
    """The mean of the first half and of all, and a standard deviation above that."""
    values = np.nan_to_num(np.asarray(array, float).ravel(), posinf=0, neginf=0)
    first_half = values[: (values.size + 1) // 2]
    return [float(first_half.mean()), float(values.mean()), float(values.mean() + values.std())]


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(first[k], second[k]) for k in first)
    if isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
        finite = np.array(first)[np.isfinite(first)]
        margin = _TOLERANCE * np.ptp(finite) if finite.size else 0
        return np.allclose(first, second, rtol=1e-6, atol=margin, equal_nan=True)
    return first == second
