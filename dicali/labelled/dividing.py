"""Divide forecasts by their leads, and ragged arrays by their stations."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dicali.labelled.arguments import FitArguments
from dicali.labelled.matching.forecasts import DAY, Forecast, accumulates, seconds_of
from dicali.labelled.matching.labels import (
    as_list,
    date_part,
    label_names,
    pooled_dims,
)
from dicali.labelled.matching.meaning import is_start, kind_of, kind_of_dim, namesake
from dicali.labelled.matching.stations import station_of
from dicali.labelled.matching.times import (
    find_time,
)
from dicali.support.warning import warn


def divided(
    preds: xr.DataArray, reference: Any, settings: FitArguments
) -> tuple[list[Hashable], FitArguments, Any]:
    """The pooled dimensions, with ``by`` and the reference made to suit leads and stations."""
    dim, by = settings.dim, as_list(settings.by)
    if settings.paired and dim is None:  # pairs are of one place, so cells and leads stay apart
        dim = [
            each for each in preds.dims if kind_of_dim(preds, each) in ("time", "member")
        ] or None
    pooled, is_labelled = pooled_dims(preds, dim), isinstance(reference, xr.DataArray)
    for key in [each for each in by if isinstance(each, str) and is_labelled]:
        lead = namesake(preds, key)
        if lead is None or kind_of(lead, preds[lead]) != "lead":
            continue
        if lead in preds.dims and pooled != [lead]:
            # As cells, leads are matched by their length, and a plain series serves them all.
            pooled = [each for each in pooled if each != lead]
            by = [each for each in by if each is not key]
        elif namesake(reference, key) is None:
            if (time := find_time(reference)) is not None:  # which must not pass for a start
                valid = time.assign_attrs(standard_name="time").variable
                reference = reference.assign_coords({time.name: valid})
            reference = reference.expand_dims({key: np.unique(preds[lead])})
    station, names = station_of(preds), label_names(by)
    if settings.dim is not None and station is not None and station not in names:
        if isinstance(reference, Mapping) or "station" in map(kind_of, names):
            return pooled, replace(settings, by=by), reference
        by = [station, *by]  # a ragged array has its stations along the dimension of time
        if is_labelled and reference.ndim == 1 and namesake(reference, station, "station") is None:
            reference = reference.expand_dims({station: np.unique(preds[station])})
    elif (
        settings.dim is not None and preds.ndim == 1 and set(names) <= set(filter(date_part, names))
    ):
        _warn_of_repeated_dates(preds)
    return pooled, replace(settings, by=by), reference


def _warn_of_repeated_dates(preds: xr.DataArray) -> None:
    time = find_time(preds)
    if time is not None and time.ndim and np.unique(time).size <= time.size / 2:
        warn(
            "The dates of preds come again, as those of several stations do in a ragged array, and "
            "all are pooled. Pass the whole Dataset, or name the stations' coordinate in by."
        )


def warn_of_forecasts(preds: xr.DataArray, reference: xr.DataArray, settings: FitArguments) -> None:
    if (in_preds := accumulates(preds)) != accumulates(reference):
        own, other = ("preds", "the reference") if in_preds else ("the reference", "preds")
        warn(
            f"The values of {own} only grow along the lead, so they seem to be totals that "
            f"accumulate from the start, and those of {other} are not. Take the differences along "
            "the lead first, as in data.diff('step')."
        )
    forecast = Forecast.of(preds)
    by_start = [
        p for p in map(date_part, label_names(as_list(settings.by))) if p and is_start(p[0])
    ]
    leads = seconds_of(forecast.lead) if forecast and by_start else None
    if leads is not None and leads.max() > 15 * DAY and Forecast.of(reference) is None:
        warn(
            f"by goes by the start, so a forecast {leads.max() / DAY:.0f} days ahead gets the "
            "observations of the season that it starts in. For that of its valid_time, use "
            f"'time.{by_start[0][1]}'."
        )
