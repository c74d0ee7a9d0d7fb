"""One variable's maps, for every cell and group, as the Dataset that is saved."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dicali.core.group import LARGE_ABOVE
from dicali.core.map import CalibrationMap
from dicali.labelled.adjusting.applying import CellMapping
from dicali.labelled.adjusting.caveats import Observer
from dicali.labelled.adjusting.outcome import REFERENCE_COLUMNS
from dicali.labelled.adjusting.seasons import YEAR
from dicali.labelled.adjusting.transfer import WINDOW_KNOTS, MapOptions, Transfers
from dicali.labelled.adjusting.trends import MIN_YEARS
from dicali.labelled.chunks.operands import ChunkSettings, Operand, over_cells
from dicali.labelled.inputs import MatchedInputs, dated
from dicali.labelled.matching.cells import match_cells
from dicali.labelled.matching.conventions import decoded, finished, valid_range
from dicali.labelled.matching.forecasts import DAY, Forecast
from dicali.labelled.matching.labels import By, Grouping, as_list, is_day_of_year, labels_of
from dicali.labelled.matching.meaning import SPATIAL, kind_of, kind_of_dim
from dicali.labelled.matching.times import durations, time_step, warn_of_other_step
from dicali.labelled.matching.units import Quantity, convert
from dicali.support.warning import warn
from dicali.version import __version__

CORE = ("map_group", "map_side", "map_knot")


@dataclass
class VariableMap:
    dataset: xr.Dataset

    @classmethod
    def fit(
        cls, inputs: MatchedInputs, chunking: ChunkSettings, observer: Observer | None = None
    ) -> "VariableMap":
        preds, method = inputs.operands["preds"], inputs.how.method
        n_groups = len(inputs.grouping.keys) * method.n_anchors
        # No group is larger than the commonest label of any one item of ``by``.
        largest = preds.pool
        for term in preds.terms:
            spread = np.prod([preds.values.sizes[d] for d in preds.pooled if d not in term.dims])
            largest = min(
                largest, int(np.unique(term.values, return_counts=True)[1].max() * spread)
            )
        n_knots = min(largest, LARGE_ABOVE + 4) + 4  # with those at the bounds and the ends
        n_knots = WINDOW_KNOTS if method.window else n_knots
        how = replace(inputs.how, observer=observer)
        function = partial(how.fit, n_knots=n_knots)
        width = 1 + n_knots + method.n_statistics + REFERENCE_COLUMNS
        sizes = dict(zip(CORE, (n_groups, 2, width), strict=True))
        curves = over_cells(function, inputs.operands, [], sizes, np.float64, chunking)
        curves.attrs["description"] = "Side 0 is the lower bound, then x; side 1 the upper, then y."

        data = inputs.preds
        quantity = Quantity.of(data.name, data.attrs)
        attrs = {
            "by": json.dumps(inputs.grouping.names),
            "levels": json.dumps(inputs.grouping.levels),
            "variable": str(data.name or ""),
            "value_units": quantity.units,
            "value_words": quantity.words + " difference" * (quantity.is_difference is not False),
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
        curves, labels = fitted.stack, fitted.labels
        if len(by) != (None not in labels):
            need = (
                "no groups, so drop --by"
                if None in labels
                else "groups, so name their labels with one --by"
            )
            raise ValueError(f"The map has {need}.")
        packed = Transfers.plain(curves).pack(int(curves.counts.max()), 0)
        attrs = {"by": json.dumps(list(by)), "levels": json.dumps([labels] if by else [])}
        return cls(xr.Dataset({"curves": (CORE, packed)}, attrs=attrs))

    @property
    def label_names(self) -> list[str]:
        return json.loads(self.dataset.attrs["by"])

    @property
    def method(self) -> MapOptions:
        attrs = self.dataset.attrs
        window, trend = int(attrs.get("window", 0)) or None, attrs.get("trend") or None
        return MapOptions.of(window, trend, attrs.get("adapt_frequency"))

    @property
    def cells(self) -> list[Any]:
        return [dim for dim in self.dataset.curves.dims if dim not in CORE]

    def match(
        self, preds: xr.DataArray, by: By, check_fill: bool, joint: bool = False
    ) -> "MatchedMap":
        preds, attrs, notes = decoded(preds, "preds"), self.dataset.attrs, []
        curves, method = self.dataset.curves, self.method
        dates = self._for_dates(preds)
        candidates = [d for d in preds.dims if d in curves.dims or kind_of_dim(preds, d) != "time"]
        match = match_cells(preds, candidates, curves, "The map")
        if loose := [
            dim for dim in self.cells if dim not in match.indexers and curves.sizes[dim] > 1
        ]:
            raise ValueError(
                f"The map has one curve for each of {loose}, but preds has the dimensions "
                f"{preds.dims}. Apply it to data on the same grid."
            )
        loose = [dim for dim in self.cells if dim not in match.indexers]

        def on_cells(array: xr.DataArray) -> xr.Variable:
            return match.select(array, preds).squeeze(loose).variable

        notes += [match.describe(preds)] if match.basis else []

        pooled = [dim for dim in preds.dims if dim not in match.dims]
        notes += [f"the same map along {', '.join(map(str, pooled))}"] if pooled else []
        # A plain map is a function of each value alone, so a large pool can be cut into chunks.
        plain = not (joint or method.trend or method.adapt_frequency)
        while plain and len(pooled) > 1 and np.prod([preds.sizes[d] for d in pooled[1:]]) > 10_000:
            pooled = pooled[1:]
        operands = {
            "preds": Operand(
                preds.variable,
                pooled,
                self._terms(dates, by),
                dated(dates, method, joint, attrs.get("window_axis", "time")),
                valid_range(preds),
            ),
            "curves": Operand(on_cells(curves), list(CORE), []),
        }

        extras, period = operands["preds"].extras, json.loads(attrs.get("period", "[]"))
        if method.trend and period and "year" in extras and np.isin(period, extras["year"]).all():
            extras["in_fitted_period"] = (extras["year"] >= period[0]) & (
                extras["year"] <= period[1]
            )
        if method.window:
            wanted, fitted = (
                (np.array(days) - 0.5) / YEAR
                for days in (_days(operands["preds"]), json.loads(attrs["days"]))
            )
            method.window.require_near(wanted, fitted, "the map")
        step = float(attrs.get("time_step", 0)) or None
        own_step = time_step(dates)
        warn_of_other_step(own_step, step, "the map")
        target = Quantity.of(preds.name, preds.attrs, durations(preds, own_step))
        stated = {
            "units": attrs.get("value_units", target.units),
            "long_name": (words := attrs.get("value_words", "")),
            "units_metadata": "difference" if words.endswith(" difference") else "on_scale",
        }
        fixed_step = step if step and step < 27 * DAY else None
        scale, offset, done = convert(Quantity.of("", stated, fixed_step), target, "the map")
        notes += [f"converted the map from {done}"] if done else []
        if method.trend and 0 < (years := _years(operands["preds"])) < min(
            attrs["years"], MIN_YEARS
        ):
            warn(
                f"preds covers {years} year(s), and the map {attrs['years']}. A trend ranks each "
                "value within its period, so a short one passes its weather off as a change. Apply "
                "the map to about 30 years at once, and cut the result."
            )
        units = (stated["units"], target.units) if stated["units"] and target.units else None
        mapping = CellMapping(
            method,
            int(attrs.get("statistics", 0)),
            check_fill,
            (scale, offset),
            units,
            bool(curves.chunks),
            int(attrs.get("reference_columns", 0)),
            bool(attrs.get("paired")),
        )
        steps = on_cells(self.dataset.steps) if "steps" in self.dataset else None
        fitted_with = str(attrs.get("history", "")).partition(": ")[2]
        action = "applied a fitted map" + (f" ({fitted_with})" if fitted_with else "")
        return MatchedMap(preds, operands, mapping, notes + method.notes, steps, action)

    def _for_dates(self, preds: xr.DataArray) -> xr.DataArray:
        """Before version 3, a map of forecasts went by their start. It must be applied likewise."""
        dataset, forecast = self.dataset, Forecast.of(preds)
        leads = [
            n for n, each in dataset.coords.items() if each.ndim and kind_of(n, each) == "lead"
        ]
        if "window_axis" in dataset.attrs or not leads or forecast is None:
            return preds
        if self.method.window or any(name.startswith("time.") for name in self.label_names):
            warn(
                "This map is from an earlier dicali, which could take a forecast's season from its "
                "start. It is applied as it was fitted. Fit it again to go by the valid_time."
            )
        return preds.drop_vars([forecast.lead.name])

    def _terms(self, preds: xr.DataArray, by: By) -> list[xr.Variable]:
        dataset, names = self.dataset, self.label_names
        keys = [key for key in as_list(by) if not (self.method.window and is_day_of_year(key))] or [
            dataset[f"labels_{n}"].rename(name) if f"labels_{n}" in dataset else name
            for n, name in enumerate(names)
        ]
        if len(keys) != len(names):
            raise ValueError(f"The map was fitted by {names}. Give by {len(names)} item(s).")
        grouping = Grouping(json.loads(dataset.attrs["levels"]), names)
        year_length = int(dataset.attrs.get("year_length", 0)) or None
        for name, level in zip(names, json.loads(dataset.attrs["levels"]), strict=True):
            # Version 1 has only its labels to go by.
            if name.endswith(".dayofyear") and not year_length and max(level) in (360, 365):
                year_length = max(level)
        labels = [labels_of(preds, key, "preds", year_length) for key in keys]
        Grouping.of(labels, names).require_within(grouping, "the map")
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
        pooled, function = self.operands["preds"].pooled, replace(self.mapping, observer=observer)
        result = over_cells(function, self.operands, pooled, {}, self.preds.dtype, chunking)
        return finished(result, self.preds, self.action)


def _days(preds: Operand) -> list[int]:
    """Those of a year of 365 that there are values for, where there is a window."""
    return np.unique(np.ceil(np.asarray(preds.extras.get("day", [])) * YEAR)).astype(int).tolist()


def _period(preds: Operand) -> list[int]:
    """The first and the last year, where years matter."""
    years = np.asarray(preds.extras.get("year", []))
    return [int(np.nanmin(years)), int(np.nanmax(years))] if years.size else []


def _years(preds: Operand) -> int:
    return np.unique(preds.extras["year"]).size if "year" in preds.extras else 0


def _places(preds: xr.DataArray, dataset: xr.Dataset) -> dict[Any, xr.Variable]:
    """The coordinates that say where a map's cells and labels are."""
    places = {}
    for name, each in preds.coords.items():
        says_where = (
            name in each.dims
            or kind_of(name, each) in (*SPATIAL, "lead")
            or each.dtype.kind in "OSU"
        )
        stacked = each.dtype.kind == "O" and isinstance(each.values.flat[0], tuple)
        if says_where and not stacked and set(each.dims) <= set(dataset.dims):
            attrs = {key: value for key, value in each.attrs.items() if key != "bounds"}
            places[name] = xr.Variable(each.dims, each.data if each.chunks else each.values, attrs)
    return places
