"""The ``Calibration`` that a callback keeps of an epoch."""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import torch
from numpy.typing import NDArray

from dicali.core.calibrate import Calibration
from dicali.core.curves import Curves
from dicali.core.fit import Trace, Traces
from dicali.core.inputs.groups import Label
from dicali.core.map import CalibrationMap
from dicali.training.epoch.pooling import Held


class EpochCalibration(Calibration):
    """An epoch's ``Calibration``. Its values and history are worked out on first use.

    Args:
        map: The calibration as a function.
        keys: Those of the history, one for each row of ``traces``.
        traces: What the descent did, if there was one.
        held: The epoch's predictions, or None if they were summarised.
        stages: The curves of "calibrated" and perhaps "normalized".
        rows: For each group number in ``held``, its curve.
    """

    #: Where a tuning was blended with the knowledge, its share; with leads, that of each.
    trust: float | list[float] | None = None
    _keys: list[Any]
    _traces: Traces | None = None
    _held: Held | None = None
    _stages: dict[str, Curves]
    _rows: NDArray

    def __init__(
        self,
        map: CalibrationMap,
        keys: list[Any],
        traces: Traces | None,
        held: Held | None,
        stages: dict[str, Curves],
        rows: NDArray,
    ) -> None:
        # A Calibration is frozen, so its attributes cannot be assigned.
        vars(self).update(
            map=map, _keys=keys, _traces=traces, _held=held, _stages=stages, _rows=rows
        )

    @cached_property
    def values(self) -> torch.Tensor | None:
        return self._mapped("values", "calibrated")

    @cached_property
    def normalized(self) -> torch.Tensor | None:
        return self._mapped("normalized", "normalized")

    @cached_property
    def history(self) -> dict[Label, Trace]:
        if self._traces is None:
            return {}
        return dict(zip(self._keys, self._traces.by_group(), strict=True))

    def _mapped(self, name: str, stage: str) -> torch.Tensor | None:
        if self._held is None:
            raise ValueError(
                f"The epoch passed memory_limit and was summarised, so result.{name} was not kept. "
                "Raise memory_limit, or apply result.map to the predictions that you need."
            )
        if stage not in self._stages:
            return None
        return torch.from_numpy(self._held.mapped(self._stages[stage], self._rows))


#: One loader's result: a calibration, or with channels one by name. A spoilt epoch has None.
Result = Calibration | dict[str, Calibration | None] | None


def as_plain(result: Result) -> Any:
    """A result with no class in it but that of its maps, for a pickle."""
    if result is None:
        return None
    if isinstance(result, dict):
        return {"channels": {name: as_plain(channel) for name, channel in result.items()}}
    plain = {
        "map": result.map,
        "history": {key: asdict(trace) for key, trace in result.history.items()},
        "trust": getattr(result, "trust", None),
    }
    try:
        return plain | {"values": result.values, "normalized": result.normalized}
    except ValueError:  # the epoch was summarised
        return plain


def from_plain(plain: Any) -> Result:
    if plain is None:
        return None
    if "channels" in plain:
        return {name: from_plain(channel) for name, channel in plain["channels"].items()}  # type: ignore[misc]
    result = object.__new__(EpochCalibration)
    history = {key: Trace(**fields) for key, fields in plain["history"].items()}
    vars(result).update(plain, history=history)
    return result
