"""Everything about one variable's calibration that can be settled without reading its values."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from dicali.core.inputs.groups import as_label
from dicali.core.inputs.weights import as_weights
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import parse_bounds
from dicali.core.knowledge.sources import knowledge_of_each
from dicali.forecast.choice import MIN_PAIRS
from dicali.labelled.adjusting.fitting import CellCalibration
from dicali.labelled.adjusting.pairs import PairedCalibration
from dicali.labelled.adjusting.seasons import share_of_year
from dicali.labelled.adjusting.transfer import MapOptions
from dicali.labelled.arguments import FitArguments, refuse_beside_pairs
from dicali.labelled.chunks.operands import Operand
from dicali.labelled.dividing import divided, warn_of_forecasts
from dicali.labelled.matching.conventions import (
    decoded,
    may_be_a_fraction,
    physical_bounds,
    refuse_directions,
    valid_range,
)
from dicali.labelled.matching.forecasts import DAY, Forecast
from dicali.labelled.matching.labels import (
    Grouping,
    date_part,
    label_names,
    labels_of,
)
from dicali.labelled.matching.meaning import is_dated
from dicali.labelled.matching.reference import count_unmatched_rows, on_cells
from dicali.labelled.matching.times import (
    dates_of,
    days_in_year,
    durations,
    find_time,
    moments_of,
    time_step,
    warn_of_other_step,
    year_of,
)
from dicali.labelled.matching.units import Quantity, convert
from dicali.labelled.matching.weights import weights_of_preds, weights_of_reference
from dicali.support.arguments import whole


@dataclass
class MatchedInputs:
    """The predictions and their reference, cell by cell, and how each cell is to be calibrated."""

    preds: xr.DataArray
    settings: FitArguments
    operands: dict[str, Operand]
    grouping: Grouping
    how: CellCalibration
    #: The days of the year that labels count in, where there are such labels.
    year_length: int | None = None
    #: What was understood, in words.
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, preds: xr.DataArray, reference: Any, settings: FitArguments) -> "MatchedInputs":
        preds = decoded(preds, "preds")
        if settings.bounds is None:
            refuse_directions(preds, reference)
        if settings.paired:
            refuse_beside_pairs(settings, reference)
        pooled, settings, reference = divided(preds, reference, settings)
        keys = settings.keys
        method = MapOptions.of(settings.window, settings.trend, settings.adapt_frequency)
        cells = [dim for dim in preds.dims if dim not in pooled]
        notes: list[str] = []
        if isinstance(reference, xr.DataArray | xr.Dataset):
            reference, sampled = on_cells(decoded(reference, "reference"), preds, cells, notes)

        year_length = _year_length(keys, preds, reference)
        labels = [labels_of(preds, key, "preds", year_length) for key in keys]
        grouping = Grouping.of(labels, label_names(keys))
        own = Operand(
            preds.variable,
            pooled,
            grouping.encode(labels),
            dated(preds, method, settings.joint, settings.window_axis),
            valid_range(preds),
        )
        notes.append(f"pooled {', '.join(map(str, pooled))}")
        if keys:
            notes.append(f"{len(grouping.keys)} groups by {' and '.join(grouping.names)}")
        notes += method.notes
        if (forecast := Forecast.of(preds)) and forecast.lead.size > 1:
            notes.append(f"a forecast, whose lead is {forecast.lead.name}")
        if "year" in own.extras and method.trend:
            own.extras["in_fitted_period"] = own.extras["year"].notnull()
        weights = weights_of_preds(settings.weights, preds)
        if weights is not None:
            own.extras["weights"] = _checked(weights)

        bounds = None if settings.bounds is None else parse_bounds(settings.bounds)
        if bounds is None and (bounds := physical_bounds(preds, reference)):
            notes.append("kept from " + ("0 up" if bounds[1] is None else f"0 to {bounds[1]:g}"))
        n_components, trim = (
            whole("n_components", settings.n_components, 1),
            whole("trim", settings.trim, 0),
        )
        how = (PairedCalibration if settings.paired else CellCalibration)(
            options=settings.options,
            check_fill=settings.check_fill,
            bounds=bounds,
            bounds_given=settings.bounds is not None,
            n_components=n_components,
            n_groups=len(grouping.keys),
            method=method,
            trim=trim,
            may_be_a_fraction=bounds == (0, None)
            and settings.bounds is None
            and may_be_a_fraction(preds, reference),
        )
        inputs = cls(preds, settings, {"preds": own}, grouping, how, year_length, notes)
        if isinstance(reference, xr.DataArray):
            inputs._add_reference(reference, sampled, weights)
        elif method.window or settings.joint:
            raise ValueError("window and joint need the reference's own days. Give it with dates.")
        else:
            knowledge = _by_number(reference, grouping, how)
            inputs.how = replace(how, knowledge=knowledge)
            notes += [] if weights is None else ["weighted preds"]
        return inputs

    def _add_reference(
        self, reference: xr.DataArray, sampled: list[Hashable], weights: xr.DataArray | None
    ) -> None:
        preds, keys, grouping = self.preds, self.settings.keys, self.grouping
        labels = [labels_of(reference, key, "reference", self.year_length) for key in keys]
        grouping.require_within(Grouping.of(labels, grouping.names), "reference")
        terms = grouping.encode(labels)
        for name, each, term in zip(grouping.names, labels, terms, strict=True):
            if not date_part(name):  # the reference may well cover more of the year
                count_unmatched_rows(name, each, term < 0)
        operand = Operand(reference.variable, sampled, terms, {}, valid_range(reference))
        self.operands["reference"] = operand
        step, other_step = time_step(preds), time_step(reference)
        if window := self.how.method.window:
            own, days = (
                self.operands["preds"].extras["day"],
                share_of_year(
                    dates_of(reference, "window", "reference", self.settings.window_axis)
                ),
            )
            operand.extras["day"] = window.reference_days(own, days, (step or 0) / DAY)
        if self.settings.paired:
            self._pair(reference)
        warn_of_forecasts(preds, reference, self.settings)

        time = find_time(preds)
        if time is not None and set(time.dims) & set(self.operands["preds"].pooled):
            warn_of_other_step(step, other_step, "reference")
        source = Quantity.of(reference.name, reference.attrs, durations(reference, other_step))
        target = Quantity.of(preds.name, preds.attrs, durations(preds, step))
        scale, offset, done = convert(source, target, "reference")
        if isinstance(scale, xr.Variable):
            operand.extras["scale"], scale = scale, 1.0
        units = (source.units, target.units) if source.units and target.units else None
        self.how = replace(self.how, conversion=(scale, offset), units=units)
        self.notes += [f"converted the reference from {done}"] if done else []

        if weights is not None:
            found = weights_of_reference(self.settings.weights, weights, reference)
            self.notes.append("weighted preds only" if found is None else "weighted both")
            if found is not None:
                operand.extras["weights"] = _checked(found)

    def _pair(self, reference: xr.DataArray) -> None:
        """Give each value a moment: its time, and its label where that is no part of a date."""
        sides = {"preds": self.preds, "reference": reference}
        times = {name: moments_of(data, name) for name, data in sides.items()}
        shared = np.intersect1d(times["preds"], times["reference"]).size
        if shared < MIN_PAIRS:
            first = [dates_of(data, "paired", name).values.flat[0] for name, data in sides.items()]
            raise ValueError(
                f"paired needs at least {MIN_PAIRS} valid times that both inputs have, but they "
                f"share {shared}: preds begins at {first[0]}, and the reference at {first[1]}. "
                "Give them the same period and the same time of day, or fit without paired."
            )
        self.notes.append(f"paired {shared:,} valid times")
        for name, moments in times.items():
            operand = self.operands[name]
            for key, term in zip(self.grouping.names, operand.terms, strict=True):
                moments = moments if date_part(key) else moments + term.astype(np.int64) * 2**34
            operand.extras["moment"] = moments


def dated(
    preds: xr.DataArray, method: MapOptions, joint: bool = False, axis: str = "time"
) -> dict[str, xr.Variable]:
    """The day for a window, and the year if the values have dates and it may matter."""
    extras = {}
    if method.window:
        extras["day"] = share_of_year(dates_of(preds, "window", "preds", axis))
    time = find_time(preds)
    if (method.trend or joint) and time is not None and is_dated(time):
        extras["year"] = year_of(dates_of(preds, "trend" if method.trend else "joint", "preds"))
    return extras


def _checked(weights: xr.DataArray) -> xr.Variable:
    """Lazy weights are checked cell by cell, when they are computed."""
    variable = weights.variable.to_base_variable().astype(np.float64)
    if variable.chunks is None:
        as_weights(
            np.nan_to_num(variable.values, nan=0, posinf=np.inf), None, np.zeros(variable.shape)
        )
    return variable


def _year_length(keys: Sequence[Any], preds: xr.DataArray, reference: Any) -> int | None:
    """The longest year that both inputs have every day of."""
    dated = [part for part in map(date_part, keys) if part and part[1] == "dayofyear"]
    if not dated:
        return None
    purpose, axis = f"by='{'.'.join(dated[0])}'", dated[0][0]
    own = days_in_year(dates_of(preds, purpose, "preds", axis))
    if isinstance(reference, xr.DataArray):
        return min(own, days_in_year(dates_of(reference, purpose, "reference", axis)))
    return (
        365
        if own == 366 and isinstance(reference, Mapping) and len(keys) == 1 and 366 not in reference
        else own
    )


def _by_number(reference: Any, grouping: Grouping, how: CellCalibration) -> list[Knowledge | None]:
    """The knowledge of each group number. A combination that is not given is left alone."""

    def convert_each(sources: Mapping[Any, Any]) -> dict[Any, Knowledge]:
        return knowledge_of_each(sources, how.n_components, how.bounds, given=how.bounds_given)

    if not isinstance(reference, Mapping):
        return [convert_each({None: reference})[None]] * len(grouping.keys)
    table = convert_each(
        {tuple(map(as_label, k if isinstance(k, tuple) else [k])): v for k, v in reference.items()}
    )
    if {len(key) for key in table} != {len(grouping.levels)}:
        raise ValueError(
            f"The knowledge has keys such as {next(iter(reference), None)!r}, but by has "
            f"{len(grouping.levels)} item(s). Give each key one label for each."
        )
    levels = [list(dict.fromkeys(labels)) for labels in zip(*table, strict=True)]
    grouping.require_within(Grouping(levels, grouping.names), "the knowledge")
    labels = [xr.Variable("key", np.array(each, object)) for each in zip(*table, strict=True)]
    by_number = dict(zip(sum(grouping.encode(labels)).values.tolist(), table.values(), strict=True))  # type: ignore[union-attr]
    return [by_number.get(number) for number in range(len(grouping.keys))]
