"""Everything about one variable's calibration that is settled before its values are all read."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from dicali.core.inputs.groups import Label, as_label
from dicali.core.inputs.weights import as_weights
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import parse_bounds
from dicali.core.knowledge.sources import knowledge_of_each
from dicali.support.aliases import Reference
from dicali.support.arguments import whole
from dicali.tuning.choice import MIN_PAIRS
from dicali.xarray.adjusting.fitting import CellCalibration
from dicali.xarray.adjusting.pairs import PairedCalibration
from dicali.xarray.adjusting.seasons import share_of_year
from dicali.xarray.adjusting.transfer import MapOptions
from dicali.xarray.arguments import FitArguments, refuse_beside_pairs
from dicali.xarray.checking.check import Check
from dicali.xarray.chunks.operands import Operand
from dicali.xarray.dividing import divided, warn_of_forecasts
from dicali.xarray.matching.conventions import (
    decoded,
    has_opposite_direction,
    may_be_a_fraction,
    physical_bounds,
    refuse_directions,
    valid_range,
)
from dicali.xarray.matching.forecasts import DAY, ForecastTimes
from dicali.xarray.matching.labels import (
    LabelNumbering,
    date_part,
    label_names,
    labels_of,
)
from dicali.xarray.matching.meaning import is_dated
from dicali.xarray.matching.reference import count_unmatched_rows, on_cells
from dicali.xarray.matching.times import (
    dates_of,
    days_in_year,
    durations,
    find_time,
    moments_of,
    time_step,
    warn_of_other_step,
    year_of,
)
from dicali.xarray.matching.units import Quantity, convert
from dicali.xarray.matching.weights import weights_of_preds, weights_of_reference

#: More than any time is as a moment, so that values with other labels are never paired.
_MOMENTS_A_LABEL = 2**34


@dataclass
class MatchedInputs:
    """The predictions and their reference, cell by cell, and how each cell is to be calibrated."""

    preds: xr.DataArray
    settings: FitArguments
    operands: dict[str, Operand]
    grouping: LabelNumbering
    calibration: CellCalibration
    #: The days of the year that labels count in, where there are such labels.
    year_length: int | None = None
    #: What was understood, in words.
    notes: list[str] = field(default_factory=list)
    #: The comparison of the two inputs, until it has run.
    waiting_check: Check | None = None

    @classmethod
    def of(
        cls, preds: xr.DataArray, reference: Reference, settings: FitArguments
    ) -> "MatchedInputs":
        """Decode both inputs, match their cells, labels and units, and note what was done."""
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
        grouping = LabelNumbering.of(labels, label_names(keys))
        operand = Operand(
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
        if (forecast := ForecastTimes.of(preds)) and forecast.lead.size > 1:
            notes.append(f"a forecast, whose lead is {forecast.lead.name}")
        if "year" in operand.extras and method.trend:
            operand.extras["in_fitted_period"] = operand.extras["year"].notnull()
        weights = weights_of_preds(settings.weights, preds)
        if weights is not None:
            operand.extras["weights"] = _checked(weights)

        calibration = _calibration(preds, reference, settings, len(grouping.keys), notes)
        inputs = cls(
            preds=preds,
            settings=settings,
            operands={"preds": operand},
            grouping=grouping,
            calibration=calibration,
            year_length=year_length,
            notes=notes,
        )
        if isinstance(reference, xr.DataArray):
            inputs._add_reference(reference, sampled, weights)
            if not (preds.chunks or reference.chunks):
                inputs.check_now()
        elif method.window or settings.joint:
            raise ValueError("window and joint need the reference's own days. Give it with dates.")
        else:
            knowledge = _by_number(reference, grouping, calibration)
            inputs.calibration = replace(calibration, knowledge=knowledge)
            if weights is not None:
                notes.append("weighted preds")
        return inputs

    def _add_reference(
        self, reference: xr.DataArray, sampled: list[Hashable], weights: xr.DataArray | None
    ) -> None:
        """Add the reference as an operand, with its groups, its units and its weights."""
        preds = self.preds
        keys = self.settings.keys
        grouping = self.grouping
        labels = [labels_of(reference, key, "reference", self.year_length) for key in keys]
        grouping.require_within(LabelNumbering.of(labels, grouping.names), "reference")
        terms = grouping.encode(labels)
        for name, label_array, term in zip(grouping.names, labels, terms, strict=True):
            if not date_part(name):  # the reference may well cover more of the year
                count_unmatched_rows(name, label_array, term < 0)
        operand = Operand(reference.variable, sampled, terms, {}, valid_range(reference))
        self.operands["reference"] = operand
        step = time_step(preds)
        other_step = time_step(reference)
        if window := self.calibration.method.window:
            days_of_preds = self.operands["preds"].extras["day"]
            days = share_of_year(
                dates_of(reference, "window", "reference", self.settings.window_axis)
            )
            operand.extras["day"] = window.reference_days(days_of_preds, days, (step or 0) / DAY)
        if self.settings.paired:
            self._pair(reference)
        warn_of_forecasts(preds, reference, self.settings)

        time = find_time(preds)
        if time is not None and set(time.dims) & set(self.operands["preds"].pooled):
            warn_of_other_step(step, other_step, "reference")
        source = Quantity.of(reference.name, reference.attrs, durations(reference, other_step))
        target = Quantity.of(preds.name, preds.attrs, durations(preds, step))
        scale, offset, done = convert(source, target, "reference")
        if has_opposite_direction(preds, reference):
            scale = -scale
            self.notes.append("turned the reference's sign, since it counts the other direction")
        self.waiting_check = Check(
            preds,
            reference,
            pooled=self.operands["preds"].pooled,
            sampled=sampled,
            conversion=(float(np.mean(scale)), offset),
            settings=self.settings,
        )
        if isinstance(scale, xr.Variable):
            operand.extras["scale"] = scale
            scale = 1.0
        units = (source.units, target.units) if source.units and target.units else None
        self.calibration = replace(self.calibration, conversion=(scale, offset), units=units)
        if done:
            self.notes.append(f"converted the reference from {done}")

        if weights is not None:
            reference_weights = weights_of_reference(self.settings.weights, weights, reference)
            self.notes.append(
                "weighted preds only" if reference_weights is None else "weighted both"
            )
            if reference_weights is not None:
                operand.extras["weights"] = _checked(reference_weights)

    def check_now(self) -> None:
        """Compare the two inputs at once, even if that reads a sample of a lazy one."""
        if self.waiting_check is not None:
            self.notes.append(self.waiting_check.run())
            self.waiting_check = None

    def checked(self, result: xr.Variable) -> xr.Variable:
        """A result that is not computed before the inputs have been compared."""
        if result.chunks is None:
            self.check_now()
        return result if self.waiting_check is None else self.waiting_check.tied_to(result)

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
                if not date_part(key):
                    moments = moments + term.astype(np.int64) * _MOMENTS_A_LABEL
            operand.extras["moment"] = moments


def _calibration(
    preds: xr.DataArray,
    reference: Reference,
    settings: FitArguments,
    n_groups: int,
    notes: list[str],
) -> CellCalibration:
    """How each cell is to be calibrated, within the bounds that were given or that physics has."""
    is_given = settings.bounds is not None
    bounds = parse_bounds(settings.bounds) if is_given else physical_bounds(preds, reference)
    if bounds and not is_given:
        highest = bounds[1]
        notes.append("kept from 0 up" if highest is None else f"kept from 0 to {highest:g}")
    kind = PairedCalibration if settings.paired else CellCalibration
    return kind(
        options=settings.options,
        check_fill=settings.check_fill,
        bounds=bounds,
        bounds_given=is_given,
        n_components=whole("n_components", settings.n_components, 1),
        n_groups=n_groups,
        method=MapOptions.of(settings.window, settings.trend, settings.adapt_frequency),
        trim=whole("trim", settings.trim, 0),
        may_be_a_fraction=(
            bounds == (0, None) and not is_given and may_be_a_fraction(preds, reference)
        ),
    )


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


def _year_length(keys: Sequence[Any], preds: xr.DataArray, reference: Reference) -> int | None:
    """The longest year that both inputs have every day of."""
    dated = [key for key in map(date_part, keys) if key and key.part == "dayofyear"]
    if not dated:
        return None
    purpose = f"by='{'.'.join(dated[0])}'"
    axis = dated[0].axis
    length_in_preds = days_in_year(dates_of(preds, purpose, "preds", axis))
    if isinstance(reference, xr.DataArray):
        return min(length_in_preds, days_in_year(dates_of(reference, purpose, "reference", axis)))
    lacks_leap_day = isinstance(reference, Mapping) and len(keys) == 1 and 366 not in reference
    return 365 if length_in_preds == 366 and lacks_leap_day else length_in_preds


def _by_number(
    reference: Reference, grouping: LabelNumbering, calibration: CellCalibration
) -> list[Knowledge | None]:
    """The knowledge of each group number. A combination that is not given is left alone."""

    def convert_each(sources: Mapping[Any, Any]) -> dict[Any, Knowledge]:
        return knowledge_of_each(
            sources, calibration.n_components, calibration.bounds, given=calibration.bounds_given
        )

    if not isinstance(reference, Mapping):
        return [convert_each({None: reference})[None]] * len(grouping.keys)
    table = convert_each({_as_labels(key): source for key, source in reference.items()})
    if {len(key) for key in table} != {len(grouping.levels)}:
        raise ValueError(
            f"The knowledge has keys such as {next(iter(reference), None)!r}, but by has "
            f"{len(grouping.levels)} item(s). Give each key one label for each."
        )
    levels = [list(dict.fromkeys(labels)) for labels in zip(*table, strict=True)]
    grouping.require_within(LabelNumbering(levels, grouping.names), "the knowledge")
    labels = [xr.Variable("key", np.array(column, object)) for column in zip(*table, strict=True)]
    numbers = np.sum([term.values for term in grouping.encode(labels)], axis=0)
    by_number = dict(zip(numbers.tolist(), table.values(), strict=True))
    return [by_number.get(number) for number in range(len(grouping.keys))]


def _as_labels(key: object) -> tuple[Label, ...]:
    return tuple(map(as_label, key if isinstance(key, tuple) else [key]))
