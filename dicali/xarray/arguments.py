"""The arguments that say how a labelled variable is to be calibrated."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from dicali.core.options import Options
from dicali.support.aliases import Array, GivenBounds, Reference
from dicali.support.arguments import require_known
from dicali.xarray.matching.labels import (
    By,
    as_list,
    date_part,
    is_day_of_year,
    label_names,
)

#: The arguments that may differ between the variables of a Dataset.
BY_VARIABLE = ("bounds", "trend", "adapt_frequency")


@dataclass(frozen=True, kw_only=True)
class FitArguments:
    """The arguments of ``calibrate_xarray`` and ``XarrayMap.fit`` that have these names."""

    options: Options
    dim: str | Sequence[str] | None = None
    by: By = None
    weights: Array = None
    bounds: GivenBounds = None
    n_components: int = 5
    trim: int = 0
    check_fill: bool = True
    window: int | None = None
    trend: Any = None
    adapt_frequency: Any = False
    joint: bool = False
    paired: bool = False
    cells: str = "same"

    def __post_init__(self) -> None:
        require_known([self.cells], ["same", "nearest"], "a choice of cells")

    @property
    def keys(self) -> list[Any]:
        """The items of ``by`` that make groups. A window takes the day of the year's place."""
        keys = as_list(self.by)
        if self.window is None:
            return keys
        if not any(map(is_day_of_year, keys)):
            raise ValueError('window moves over the day of the year. Give by="time.dayofyear" too.')
        return [key for key in keys if not is_day_of_year(key)]

    @property
    def window_axis(self) -> str:
        """The time axis whose day of the year a window moves over."""
        names = label_names([key for key in as_list(self.by) if is_day_of_year(key)])
        return next((part[0] for part in map(date_part, names) if part), "time")

    def describe(self) -> str:
        """Every option, for a result's history."""

        def shown(value: Array) -> object:
            if isinstance(value, list | tuple):
                return [shown(item) for item in value]
            return f"<{getattr(value, 'name', None) or 'array'}>" if np.ndim(value) else value

        given = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        every = given | asdict(self.options)
        return ", ".join(f"{name}={shown(value)}" for name, value in every.items())

    def for_variable(self, name: Hashable) -> "FitArguments":
        """With this variable's own entry, of each argument that is a mapping by variable."""
        given = {key: getattr(self, key) for key in BY_VARIABLE}
        entries: Any = {
            key: argument.get(name)
            for key, argument in given.items()
            if isinstance(argument, Mapping)
        }
        return replace(self, **entries)


def refuse_beside_pairs(settings: FitArguments, reference: Reference) -> None:
    """Refuse the arguments that ``paired`` would ignore."""
    if not isinstance(reference, xr.DataArray):
        raise ValueError("paired matches values by their time. Give a reference with dates.")
    unused = [
        name for name in ("trend", "adapt_frequency", "joint", "trim") if vars(settings)[name]
    ]
    unused += [
        field.name
        for field in fields(Options)
        if vars(settings.options)[field.name] != field.default
    ]
    if unused:
        raise ValueError(
            f"With paired, the pairs choose the map, so {' and '.join(unused)} would have no "
            "effect. Leave that out, or fit without paired."
        )
