"""Open what the file commands name, and say what was understood."""

from argparse import Namespace
from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import xarray as xr

from dicali.core.knowledge import Knowledge
from dicali.core.options import OPTION_NAMES, parse_options
from dicali.core.samples.pool import MIN_VALUES
from dicali.files.formats import is_json
from dicali.files.source import Arrays, Tables, open_source
from dicali.support.aliases import Dims, Reference
from dicali.support.warning import warn
from dicali.xarray.arguments import FitArguments
from dicali.xarray.chunks.blocks import outside
from dicali.xarray.inputs import MatchedInputs
from dicali.xarray.matching.conventions import valid_range, with_range_settled
from dicali.xarray.matching.labels import date_part, labels_of
from dicali.xarray.matching.meaning import kind_of, kind_of_dim
from dicali.xarray.matching.nearest import on_nearest_cells
from dicali.xarray.matching.stations import station_of
from dicali.xarray.matching.tables import Pivot, key_columns, pivot
from dicali.xarray.matching.times import dates_of, find_time


@dataclass
class Side:
    """The files of the predictions or of the reference, and their variables."""

    source: Arrays | Tables
    names: list[str]
    units: list[str | None]
    fill_values: list[float]
    #: Closes the files of both sides when the command ends.
    files: ExitStack

    @classmethod
    def open(
        cls,
        arguments: Namespace,
        paths: list[str],
        names: list[str],
        units: list[str | None] | None,
        files: ExitStack,
        date_format: str | None = None,
    ) -> "Side":
        """Open one side's files, with a name and perhaps a unit for each variable."""
        for flag, given in (("-var", names), ("-units", units or names)):
            if len(given) != len(arguments.var):
                raise ValueError(
                    f"--var names {len(arguments.var)} variable(s), but {given} has {len(given)}. "
                    f"Give one for each in any option that ends in {flag}."
                )
        dialect = {key: getattr(arguments, key) for key in ("encoding", "decimal")}
        dialect["date_format"] = date_format or arguments.date_format
        source = open_source(paths, names, files, **dialect)
        if isinstance(source, Arrays) and getattr(arguments, "cells", None) == "nearest":
            source.find_positions()
        return cls(source, names, units or [None] * len(names), arguments.fill_value, files)

    def read(
        self, number: int, wanted: Sequence[str], places: Sequence[Hashable] = ()
    ) -> xr.DataArray:
        """One variable, with the units and the fill values that the command gave."""
        data = self.source.read(self.names[number], wanted, places).copy(deep=False)
        if self.units[number]:
            data.attrs["units"] = self.units[number]
        if self.fill_values:
            # Declared like this, they are masked lazily, as a file's own fill values are.
            kind = np.result_type(data.dtype, np.float32)
            data = with_range_settled(data)
            data.attrs["missing_value"] = np.array(self.fill_values, kind)
            data.encoding = {}
        return data


@dataclass
class FileVariable:
    """One variable of the predictions, and the cells that a table's rows were sorted into."""

    name: str
    data: xr.DataArray
    cells: Pivot | None = None
    #: Whether the data has been taken to another input's cells, and so no longer fits its file.
    is_moved: bool = False

    def move_to_nearest(self, other: Reference, name: str) -> str:
        """Put the data on the other input's cells, and say what was done."""
        if self.data.dims == ("row",):
            raise ValueError("--cells nearest takes the predictions from a grid, and not a table.")
        self.data, note = on_nearest_cells(self.data, other, name)
        self.is_moved = True
        return note

    def in_cells(self, other: xr.DataArray, grouped: Sequence[str]) -> xr.DataArray:
        """A table has cells where its columns name the other input's places."""
        places = [dim for dim in other.dims if kind_of_dim(other, dim) != "time" or other.ndim == 1]
        is_long = self.data.dims == ("row",) or station_of(self.data) is not None
        keys = key_columns(self.data, other, places) if is_long else []
        if keys and not _names_and_kinds(keys) & _names_and_kinds(grouped):
            cells = pivot(self.data, keys)
            self.cells = cells if len(cells.rows) * MIN_VALUES <= self.data.size else None
        return self.data if self.cells is None else self.cells.data

    def as_read(self, result: xr.DataArray) -> xr.DataArray:
        return result if self.cells is None else self.cells.undo(result, self.data)


def _names_and_kinds(names: Sequence[Hashable]) -> set[Hashable]:
    return {*names, *filter(None, map(kind_of, names))}


def matched_inputs(
    arguments: Namespace, preds: Side
) -> tuple[dict[str, FileVariable], dict[Hashable, MatchedInputs]]:
    """Read each variable and its reference, match them, and say what was understood."""
    years = getattr(arguments, "years", None)
    labels = [*(arguments.by or []), *(["time.year"] if years else [])]
    weights = [arguments.weights] if arguments.weights else []
    samples = _open_reference(arguments, preds.files)
    variables = {}
    matched: dict[Hashable, MatchedInputs] = {}
    for number, name in enumerate(preds.names):
        data = _within(preds.read(number, [*labels, *weights]), years, "preds")
        reference: Reference
        if samples is None:
            reference = Knowledge.load(arguments.reference[0])
        else:
            lacks_weights = isinstance(samples.source, Tables) and not samples.source.has(*weights)
            wanted = labels if lacks_weights else [*labels, *weights]
            reference = _within(samples.read(number, wanted, [*data.coords]), years, "reference")
        variables[name] = FileVariable(name, data)
        matched[name] = _match(arguments, variables[name], reference)
    return variables, matched


def _open_reference(arguments: Namespace, files: ExitStack) -> Side | None:
    """The files of the reference's samples, or None if it is a saved knowledge."""
    is_knowledge = is_json(Path(arguments.reference[0]))
    if len(arguments.var) > 1 and (is_knowledge or arguments.bounds):
        raise ValueError("A saved knowledge, or --bounds, is for one variable. Give one --var.")
    if is_knowledge:
        return None
    return Side.open(
        arguments,
        paths=arguments.reference,
        names=arguments.reference_var or arguments.var,
        units=arguments.reference_units,
        files=files,
        date_format=arguments.reference_date_format,
    )


def _match(arguments: Namespace, variable: FileVariable, reference: Reference) -> MatchedInputs:
    """Match one variable with its reference, and say what was understood."""
    has_samples = not isinstance(reference, Knowledge)
    by = arguments.by or []
    dim = arguments.dim
    notes = []
    if arguments.cells == "nearest":
        notes.append(variable.move_to_nearest(reference, "reference"))
    data = variable.data
    if dim and data.dims == ("row",):
        if has_samples:
            data = variable.in_cells(reference, by)
        dim = None if variable.cells is None else data.dims[-1]
        if dim is None and _may_have_cells(data, by):
            warn("A table's rows are pooled, whatever --dim says. Separate them with --by.")
    settings = _settings(arguments, data, dim).for_variable(variable.name)
    if settings.trend:
        require_dates(data, "--trend")
    inputs = MatchedInputs.of(data, reference, settings)
    inputs.check_now()
    sides = {"preds": data, "the reference": reference} if has_samples else {"preds": data}
    say(variable.name, notes + inputs.notes + masked_counts(sides, arguments.fill_value))
    return inputs


def require_dates(data: xr.DataArray, purpose: str) -> None:
    """Without them, a century would be ranked as one period, and its warming rescaled."""
    dates_of(data, purpose, "preds")


def _may_have_cells(table: xr.DataArray, by: Sequence[str]) -> bool:
    """A table in which no date comes twice is one series, as ``--dim time`` takes it to be."""
    time = find_time(table)
    return time is None or (time.to_index().has_duplicates and all(map(date_part, by)))


def say(name: str, notes: Sequence[str]) -> None:
    print(f"{name}: {'; '.join(notes)}.", flush=True)


def masked_counts(sides: dict[str, xr.DataArray], fill_values: Sequence[float]) -> list[str]:
    """This reads an input once more, but only if it has values to mask."""
    notes = []
    for name, data in sides.items():
        valid = valid_range(data)
        values = data.variable.chunk("auto")
        if valid:
            count = int(outside(values, valid).sum())
            low, high = valid
            notes.append(f"masked {count:,} value(s) of {name} outside {low:g} to {high:g}")
        if fill_values:
            count = int(sum((values == fill).sum() for fill in data.attrs["missing_value"]))
            notes.append(f"masked {count:,} fill value(s) of {name}")
    return notes


def _settings(arguments: Namespace, preds: xr.DataArray, dim: Dims) -> FitArguments:
    """The command's flags as the arguments of a fit."""
    given = {
        field.name: vars(arguments)[field.name]
        for field in fields(FitArguments)
        if field.name in arguments
    }
    # A grid of labels is passed as itself, so that it serves a file that lacks it.
    gridded = [key for key in arguments.by or [] if key in preds.coords and preds[key].ndim > 1]
    by = [
        preds[key] if key in gridded and dim != preds.dims[-1] else key
        for key in arguments.by or []
    ]
    bounds = arguments.bounds
    if bounds:
        bounds = [None if bound.lower() == "none" else bound for bound in bounds]
    options = parse_options(**{name: getattr(arguments, name) for name in OPTION_NAMES})
    given |= {"dim": dim, "by": by, "bounds": bounds, "check_fill": not arguments.no_fill_check}
    if trends := given.get("trend"):
        if len(trends) not in (1, len(arguments.var)):
            raise ValueError("Give --trend once, or once for each of --var.")
        trend_by_variable = trends * len(arguments.var) if len(trends) == 1 else trends
        given["trend"] = {
            name: trend
            for name, trend in zip(arguments.var, trend_by_variable, strict=True)
            if trend != "none"
        }
    return FitArguments(options=options, **given)


def _within(data: xr.DataArray, years: list[int] | None, name: str) -> xr.DataArray:
    if years is None:
        return data
    year = labels_of(data, "start.year", name)  # a forecast belongs to the year that it starts in
    if year.ndim != 1:
        year = labels_of(data.reset_coords(drop=True), "time.year", name)
    first, last = years
    return data.isel({year.dims[0]: (year.values >= first) & (year.values <= last)})
