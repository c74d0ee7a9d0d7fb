"""One variable's maps, for every cell and group, as the Dataset that is saved."""

import json
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from dicali.core.map import CalibrationMap
from dicali.core.prepared import LARGE_ABOVE
from dicali.support.warning import warn
from dicali.version import __version__
from dicali.xarray.adjusting.applying import CellMapping
from dicali.xarray.adjusting.caveats import Observer
from dicali.xarray.adjusting.packing import REFERENCE_COLUMNS, PackedMaps
from dicali.xarray.adjusting.seasons import YEAR
from dicali.xarray.adjusting.transfer import WINDOW_KNOTS, MapOptions, Transfers
from dicali.xarray.adjusting.trends import MIN_YEARS
from dicali.xarray.chunks.operands import ChunkSettings, Operand, over_cells
from dicali.xarray.inputs import MatchedInputs, dated
from dicali.xarray.matching.cells import Match, match_cells
from dicali.xarray.matching.conventions import decoded, finished, valid_range
from dicali.xarray.matching.forecasts import DAY, ForecastTimes
from dicali.xarray.matching.labels import By, LabelNumbering, as_list, is_day_of_year, labels_of
from dicali.xarray.matching.meaning import SPATIAL, kind_of, kind_of_dim
from dicali.xarray.matching.times import durations, time_step, warn_of_other_step
from dicali.xarray.matching.units import Quantity, convert

CORE = ("map_group", "map_side", "map_knot")


@dataclass
class VariableMap:
    dataset: xr.Dataset

    @classmethod
    def fit(
        cls, inputs: MatchedInputs, chunking: ChunkSettings, observer: Observer | None = None
    ) -> "VariableMap":
        """Fit the maps, lazily under dask, and record what applying them will need."""
        preds = inputs.operands["preds"]
        method = inputs.calibration.method
        n_groups = len(inputs.grouping.keys) * method.n_anchors
        n_knots = WINDOW_KNOTS if method.window else _most_knots(preds)
        calibration = replace(inputs.calibration, observer=observer)
        function = partial(calibration.fit, n_knots=n_knots)
        width = PackedMaps.width(n_knots, method.n_statistics)
        sizes = dict(zip(CORE, (n_groups, 2, width), strict=True))
        curves = over_cells(
            function,
            operands=inputs.operands,
            pooled=[],
            new_dims=sizes,
            dtype=np.float64,
            chunking=chunking,
        )
        curves = inputs.checked(curves)
        curves.attrs["description"] = "Side 0 is the lower bound, then x; side 1 the upper, then y."

        data = inputs.preds
        quantity = Quantity.of(data.name, data.attrs)
        difference = "" if quantity.is_difference is False else " difference"
        attrs = {
            "by": json.dumps(inputs.grouping.names),
            "levels": json.dumps(inputs.grouping.levels),
            "variable": str(data.name or ""),
            "value_units": quantity.units,
            "value_words": quantity.words + difference,
            "time_step": time_step(data) or 0.0,
            "year_length": inputs.year_length or 0,
            "statistics": method.n_statistics,
            "window": method.window.days if method.window else 0,
            "trend": method.trend or "",
            "adapt_frequency": int(method.adapt_frequency),
            "years": _years(preds),
            "days": json.dumps(_days(preds)),
            "period": json.dumps(_period(preds)),
            "window_axis": inputs.settings.window_axis,
            "reference_columns": REFERENCE_COLUMNS,
            "paired": int(inputs.settings.paired),
            "cells": inputs.settings.cells,
            "history": f"dicali {__version__}: fitted with {inputs.settings.describe()}",
        }
        dataset = xr.Dataset({"curves": curves}, attrs=attrs)
        for number, key in enumerate(inputs.settings.keys):
            if isinstance(key, xr.DataArray):
                dataset[f"labels_{number}"] = labels_of(data, key, "preds")
        return cls(dataset.assign_coords(_places(data, dataset)))

    @classmethod
    def of(cls, fitted: CalibrationMap, by: Sequence[str]) -> "VariableMap":
        """A plain map, the same for every cell, whose groups are the labels named in ``by``."""
        curves = fitted.stack
        labels = fitted.labels
        has_groups = None not in labels
        if has_groups and len(by) != 1:
            raise ValueError("The map has groups, so name their labels with one --by.")
        if by and not has_groups:
            raise ValueError("The map has no groups, so drop --by.")
        packed = Transfers.plain(curves).pack(int(curves.counts.max())).joined()
        attrs = {"by": json.dumps(list(by)), "levels": json.dumps([labels] if by else [])}
        return cls(xr.Dataset({"curves": (CORE, packed)}, attrs=attrs))

    @property
    def label_names(self) -> list[str]:
        return json.loads(self.dataset.attrs["by"])

    @property
    def method(self) -> MapOptions:
        attrs = self.dataset.attrs
        window = int(attrs.get("window", 0)) or None
        trend = attrs.get("trend") or None
        return MapOptions.of(window, trend, attrs.get("adapt_frequency"))

    @property
    def takes_nearest(self) -> bool:
        return self.dataset.attrs.get("cells") == "nearest"

    @property
    def cells(self) -> list[Hashable]:
        return [dim for dim in self.dataset.curves.dims if dim not in CORE]

    def match(
        self, preds: xr.DataArray, by: By, check_fill: bool, joint: bool = False
    ) -> "MatchedMap":
        """Match the map's cells, labels and units to new predictions."""
        preds = decoded(preds, "preds")
        attrs = self.dataset.attrs
        curves = self.dataset.curves
        method = self.method
        dates = self._for_dates(preds)
        match = self._match_cells(preds)

        def on_cells(array: xr.DataArray) -> xr.Variable:
            unmatched = [dim for dim in self.cells if dim not in match.indexers]
            return match.select(array, preds).squeeze(unmatched).variable

        notes = [match.describe(preds)] if match.basis else []
        pooled = [dim for dim in preds.dims if dim not in match.dims]
        if pooled:
            notes.append(f"the same map along {', '.join(map(str, pooled))}")
        if not (joint or method.trend or method.adapt_frequency):
            pooled = _innermost(pooled, preds)
        operand = Operand(
            values=preds.variable,
            pooled=pooled,
            terms=self._terms(dates, by),
            extras=dated(dates, method, joint, attrs.get("window_axis", "time")),
            valid_range=valid_range(preds),
        )
        operands = {"preds": operand, "curves": Operand(on_cells(curves), list(CORE), [])}
        if method.window:
            wanted = (np.array(_days(operand)) - 0.5) / YEAR
            fitted = (np.array(json.loads(attrs["days"])) - 0.5) / YEAR
            method.window.require_near(wanted, fitted, "the map")

        step = time_step(dates)
        warn_of_other_step(step, float(attrs.get("time_step", 0)) or None, "the map")
        target = Quantity.of(preds.name, preds.attrs, durations(preds, step))
        source = self._quantity(default_units=target.units)
        scale, offset, done = convert(source, target, "the map")
        if done:
            notes.append(f"converted the map from {done}")
        if method.trend:
            self._compare_years(operand)
        units = (source.units, target.units) if source.units and target.units else None
        mapping = CellMapping(
            method=method,
            n_statistics=int(attrs.get("statistics", 0)),
            check_fill=check_fill,
            conversion=(scale, offset),
            units=units,
            unchecked=bool(curves.chunks),
            n_reference=int(attrs.get("reference_columns", 0)),
            is_for_forecasts=bool(attrs.get("paired")),
        )
        steps = on_cells(self.dataset.steps) if "steps" in self.dataset else None
        fitted_with = str(attrs.get("history", "")).partition(": ")[2]
        action = "applied a fitted map" + (f" ({fitted_with})" if fitted_with else "")
        return MatchedMap(
            preds=preds,
            operands=operands,
            mapping=mapping,
            notes=notes + method.notes,
            steps=steps,
            action=action,
        )

    def _match_cells(self, preds: xr.DataArray) -> Match:
        curves = self.dataset.curves
        candidates = [
            dim for dim in preds.dims if dim in curves.dims or kind_of_dim(preds, dim) != "time"
        ]
        match = match_cells(preds, candidates, curves, "The map")
        lacking = [dim for dim in self.cells if dim not in match.indexers and curves.sizes[dim] > 1]
        if lacking:
            raise ValueError(
                f"The map has one curve for each of {lacking}, but preds has the dimensions "
                f"{preds.dims}. Apply it to data on the same grid."
            )
        return match

    def _quantity(self, default_units: str) -> Quantity:
        """What the map's values are. A month is no fixed length of time to convert totals by."""
        attrs = self.dataset.attrs
        words = attrs.get("value_words", "")
        stated = {
            "units": attrs.get("value_units", default_units),
            "long_name": words,
            "units_metadata": "difference" if words.endswith(" difference") else "on_scale",
        }
        step = float(attrs.get("time_step", 0))
        return Quantity.of("", stated, step if 0 < step < 27 * DAY else None)

    def _compare_years(self, preds: Operand) -> None:
        """For a trend: mark the values of the fitted period, and warn of too short a run."""
        attrs = self.dataset.attrs
        period = json.loads(attrs.get("period", "[]"))
        years = preds.extras.get("year")
        if period and years is not None and np.isin(period, years).all():
            first, last = period
            preds.extras["in_fitted_period"] = (years >= first) & (years <= last)
        n_years = _years(preds)
        if n_years and n_years < min(attrs["years"], MIN_YEARS):
            warn(
                f"preds covers {n_years} year(s), and the map {attrs['years']}. A trend ranks each "
                "value within its period, so a short one passes its weather off as a change. Apply "
                "the map to about 30 years at once, and cut the result."
            )

    def _for_dates(self, preds: xr.DataArray) -> xr.DataArray:
        """Before version 3, a map of forecasts went by their start. It must be applied likewise."""
        dataset = self.dataset
        forecast = ForecastTimes.of(preds)
        has_leads = any(
            coordinate.ndim and kind_of(name, coordinate) == "lead"
            for name, coordinate in dataset.coords.items()
        )
        if "window_axis" in dataset.attrs or not has_leads or forecast is None:
            return preds
        if self.method.window or any(name.startswith("time.") for name in self.label_names):
            warn(
                "This map is from an earlier dicali, which could take a forecast's season from its "
                "start. It is applied as it was fitted. Fit it again to go by the valid_time."
            )
        return preds.drop_vars([forecast.lead.name])

    def _terms(self, preds: xr.DataArray, by: By) -> list[xr.Variable]:
        """Each value's labels, in the numbers that they had when the map was fitted."""
        dataset = self.dataset
        names = self.label_names
        keys = [key for key in as_list(by) if not (self.method.window and is_day_of_year(key))]
        if not keys:
            for number, name in enumerate(names):
                saved = dataset.get(f"labels_{number}")
                keys.append(name if saved is None else saved.rename(name))
        if len(keys) != len(names):
            raise ValueError(f"The map was fitted by {names}. Give by {len(names)} item(s).")
        levels = json.loads(dataset.attrs["levels"])
        grouping = LabelNumbering(levels, names)
        year_length = int(dataset.attrs.get("year_length", 0)) or None
        for name, level in zip(names, levels, strict=True):
            # Version 1 has only its labels to go by.
            if name.endswith(".dayofyear") and not year_length and max(level) in (360, 365):
                year_length = max(level)
        labels = [labels_of(preds, key, "preds", year_length) for key in keys]
        LabelNumbering.of(labels, names).require_within(grouping, "the map")
        return grouping.encode(labels)


@dataclass
class MatchedMap:
    """A map that has been matched to predictions."""

    preds: xr.DataArray
    operands: dict[str, Operand]
    mapping: CellMapping
    notes: list[str]
    #: The steps of a joint calibration, which the first variable's map holds.
    steps: xr.Variable | None
    #: What to write into the result's history.
    action: str

    def run(self, chunking: ChunkSettings, observer: Observer | None = None) -> xr.DataArray:
        pooled = self.operands["preds"].pooled
        function = replace(self.mapping, observer=observer)
        result = over_cells(
            function,
            operands=self.operands,
            pooled=pooled,
            new_dims={},
            dtype=self.preds.dtype,
            chunking=chunking,
        )
        return finished(result, self.preds, self.action)


def _innermost(pooled: list[Hashable], preds: xr.DataArray) -> list[Hashable]:
    """A plain map is a function of each value alone, so a large pool can be cut into chunks."""
    while len(pooled) > 1 and np.prod([preds.sizes[dim] for dim in pooled[1:]]) > 10_000:
        pooled = pooled[1:]
    return pooled


def _most_knots(preds: Operand) -> int:
    """No group is larger than the commonest label of any one item of ``by``."""
    largest = preds.pool
    for term in preds.terms:
        repeats = np.prod([preds.values.sizes[dim] for dim in preds.pooled if dim not in term.dims])
        _, counts = np.unique(term.values, return_counts=True)
        largest = min(largest, int(counts.max() * repeats))
    return min(largest, LARGE_ABOVE + 4) + 4  # with those at the bounds and the ends


def _days(preds: Operand) -> list[int]:
    """Those of a year of 365 that there are values for, where there is a window."""
    return np.unique(np.ceil(np.asarray(preds.extras.get("day", [])) * YEAR)).astype(int).tolist()


def _period(preds: Operand) -> list[int]:
    """The first and the last year, where years matter."""
    years = np.asarray(preds.extras.get("year", []))
    return [int(np.nanmin(years)), int(np.nanmax(years))] if years.size else []


def _years(preds: Operand) -> int:
    return np.unique(preds.extras["year"]).size if "year" in preds.extras else 0


def _places(preds: xr.DataArray, dataset: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The coordinates that say where a map's cells and labels are."""
    places = {}
    for name, coordinate in preds.coords.items():
        says_where = (
            name in coordinate.dims
            or kind_of(name, coordinate) in (*SPATIAL, "lead")
            or coordinate.dtype.kind in "OSU"
        )
        stacked = coordinate.dtype.kind == "O" and isinstance(coordinate.values.flat[0], tuple)
        if says_where and not stacked and set(coordinate.dims) <= set(dataset.dims):
            attrs = {key: value for key, value in coordinate.attrs.items() if key != "bounds"}
            places[name] = xr.Variable(
                coordinate.dims, coordinate.data if coordinate.chunks else coordinate.values, attrs
            )
    return places
