"""Divide forecasts by their leads, and ragged arrays by their stations."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dicali.support.aliases import Dims, Reference
from dicali.support.warning import warn
from dicali.xarray.arguments import FitArguments
from dicali.xarray.matching.forecasts import DAY, ForecastTimes, accumulates, seconds_of
from dicali.xarray.matching.labels import as_list, date_part, label_names, pooled_dims
from dicali.xarray.matching.meaning import is_start, kind_of, kind_of_dim, namesake
from dicali.xarray.matching.stations import station_of
from dicali.xarray.matching.times import find_time
from dicali.xarray.matching.units import plain_conversion


def divided(
    preds: xr.DataArray, reference: Reference, settings: FitArguments
) -> tuple[list[Hashable], FitArguments, Reference]:
    """The pooled dimensions, with ``by`` and the reference made to suit leads and stations."""
    dim: Dims = settings.dim
    by = as_list(settings.by)
    if settings.paired and dim is None:  # pairs are of one place, so cells and leads stay apart
        dim = [name for name in preds.dims if kind_of_dim(preds, name) in ("time", "member")]
        dim = dim or None
    pooled = pooled_dims(preds, dim)
    is_labelled = isinstance(reference, xr.DataArray)
    for key in [item for item in by if isinstance(item, str) and is_labelled]:
        lead = namesake(preds, key)
        if lead is None or kind_of(lead, preds[lead]) != "lead":
            continue
        if lead in preds.dims and pooled != [lead]:
            # As cells, leads are matched by their length, and a plain series serves them all.
            pooled = [name for name in pooled if name != lead]
            by = [item for item in by if item is not key]
        elif namesake(reference, key) is None:
            reference = _for_every_lead(reference, key, np.unique(preds[lead]))
    if settings.dim is not None:
        by, reference = _with_stations_apart(preds, reference, by)
    return pooled, replace(settings, by=by), reference


def _for_every_lead(reference: xr.DataArray, name: str, leads: NDArray) -> xr.DataArray:
    time = find_time(reference)
    if time is not None:  # which must not pass for a start
        valid = time.assign_attrs(standard_name="time").variable
        reference = reference.assign_coords({time.name: valid})
    return reference.expand_dims({name: leads})


def _with_stations_apart(
    preds: xr.DataArray, reference: Reference, by: list
) -> tuple[list, Reference]:
    """A ragged array has its stations along the dimension of time, so they become groups."""
    station = station_of(preds)
    names = label_names(by)
    if station is None or station in names:
        if preds.ndim == 1 and all(map(date_part, names)):
            _warn_of_repeated_dates(preds)
        return by, reference
    if isinstance(reference, Mapping) or "station" in map(kind_of, names):
        return by, reference
    is_series = isinstance(reference, xr.DataArray) and reference.ndim == 1
    if is_series and namesake(reference, station, "station") is None:
        reference = reference.expand_dims({station: np.unique(preds[station])})
    return [station, *by], reference


def _warn_of_repeated_dates(preds: xr.DataArray) -> None:
    time = find_time(preds)
    if time is not None and time.ndim and np.unique(time).size <= time.size / 2:
        warn(
            "The dates of preds come again, as those of several stations do in a ragged array, and "
            "all are pooled. Pass the whole Dataset, or name the stations' coordinate in by."
        )


def warn_of_forecasts(preds: xr.DataArray, reference: xr.DataArray, settings: FitArguments) -> None:
    """Warn of totals that accumulate on one side alone, and of seasons taken at the start."""
    is_temperature = plain_conversion(preds.attrs.get("units"), "K") is not None
    if not is_temperature and (in_preds := accumulates(preds)) != accumulates(reference):
        growing = "preds" if in_preds else "the reference"
        other = "the reference" if in_preds else "preds"
        warn(
            f"The values of {growing} only grow along the lead, so they seem to be totals that "
            f"accumulate from the start, and those of {other} are not. Take the differences along "
            "the lead first, as in data.diff('step')."
        )
    forecast = ForecastTimes.of(preds)
    parts = filter(None, map(date_part, label_names(as_list(settings.by))))
    by_start = [part for axis, part in parts if is_start(axis)]
    leads = seconds_of(forecast.lead) if forecast and by_start else None
    if leads is not None and leads.max() > 15 * DAY and ForecastTimes.of(reference) is None:
        warn(
            f"by goes by the start, so a forecast {leads.max() / DAY:.0f} days ahead gets the "
            "observations of the season that it starts in. For that of its valid_time, use "
            f"'time.{by_start[0]}'."
        )
