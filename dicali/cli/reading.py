"""Open what the file commands name, and say what was understood."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dicali.core.knowledge import Knowledge
from dicali.core.options import OPTION_NAMES, parse_options
from dicali.core.samples.pool import MIN_VALUES
from dicali.files.formats import is_json
from dicali.files.source import Arrays, Tables, open_source
from dicali.labelled.arguments import FitArguments
from dicali.labelled.chunks.blocks import outside
from dicali.labelled.inputs import MatchedInputs
from dicali.labelled.matching.conventions import valid_range, with_range_settled
from dicali.labelled.matching.labels import date_part, labels_of
from dicali.labelled.matching.meaning import kind_of, kind_of_dim
from dicali.labelled.matching.stations import station_of
from dicali.labelled.matching.tables import Pivot, key_columns, pivot
from dicali.labelled.matching.times import dates_of, find_time
from dicali.support.warning import warn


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
        units: Any,
        files: ExitStack,
        date_format: str | None = None,
    ) -> "Side":
        for flag, given in (("-var", names), ("-units", units or names)):
            if len(given) != len(arguments.var):
                raise ValueError(
                    f"--var names {len(arguments.var)} variable(s), but {given} has {len(given)}. "
                    f"Give one for each in any option that ends in {flag}."
                )
        dialect = {key: getattr(arguments, key) for key in ("encoding", "decimal")}
        dialect["date_format"] = date_format or arguments.date_format
        source = open_source(paths, names, files, **dialect)
        return cls(source, names, units or [None] * len(names), arguments.fill_value, files)

    def read(self, number: int, wanted: Sequence[str], places: Sequence[Any] = ()) -> xr.DataArray:
        data = self.source.read(self.names[number], wanted, places).copy(deep=False)
        if self.units[number]:
            data.attrs["units"] = self.units[number]
        if self.fill_values:
            # Declared like this, they are masked lazily, as a file's own fill values are.
            data, kind = with_range_settled(data), np.result_type(data.dtype, np.float32)
            data.attrs["missing_value"], data.encoding = np.array(self.fill_values, kind), {}
        return data


@dataclass
class FileVariable:
    """One variable of the predictions, and the cells that a table's rows were sorted into."""

    name: str
    data: xr.DataArray
    cells: Pivot | None = None

    def in_cells(self, other: xr.DataArray, grouped: Sequence[str]) -> xr.DataArray:
        """A table has cells where its columns name the other input's places."""
        places = [dim for dim in other.dims if kind_of_dim(other, dim) != "time" or other.ndim == 1]
        is_long = self.data.dims == ("row",) or station_of(self.data) is not None
        keys = key_columns(self.data, other, places) if is_long else []
        if keys and not {*keys, *map(kind_of, keys)} & {*grouped, *map(kind_of, grouped)} - {None}:
            cells = pivot(self.data, keys)
            self.cells = cells if len(cells.rows) * MIN_VALUES <= self.data.size else None
        return self.data if self.cells is None else self.cells.data

    def as_read(self, result: xr.DataArray) -> xr.DataArray:
        return result if self.cells is None else self.cells.undo(result, self.data)


def matched_inputs(
    arguments: Namespace, preds: Side
) -> tuple[dict[str, FileVariable], dict[str, MatchedInputs]]:
    years, by = getattr(arguments, "years", None), arguments.by or []
    wanted = [*by, *(["time.year"] if years else [])]
    weights = [arguments.weights] if arguments.weights else []
    knowledge = is_json(Path(arguments.reference[0]))
    if len(arguments.var) > 1 and (knowledge or arguments.bounds):
        raise ValueError("A saved knowledge, or --bounds, is for one variable. Give one --var.")
    if not knowledge:
        names = arguments.reference_var or arguments.var
        side = Side.open(
            arguments,
            arguments.reference,
            names,
            arguments.reference_units,
            preds.files,
            arguments.reference_date_format,
        )

    variables, matched = {}, {}
    for number, name in enumerate(preds.names):
        variable = FileVariable(
            name, _within(preds.read(number, [*wanted, *weights]), years, "preds")
        )
        data, dim = variable.data, arguments.dim
        if knowledge:
            reference: Any = Knowledge.load(arguments.reference[0])
        else:
            own = (
                weights if not isinstance(side.source, Tables) or side.source.has(*weights) else []
            )
            reference = _within(
                side.read(number, [*wanted, *own], [*data.coords]), years, "reference"
            )
        if dim and data.dims == ("row",):
            data = data if knowledge else variable.in_cells(reference, by)
            dim = None if variable.cells is None else data.dims[-1]
            if dim is None and _may_have_cells(data, by):
                warn("A table's rows are pooled, whatever --dim says. Separate them with --by.")
        settings = _settings(arguments, data, dim).for_variable(name)
        if settings.trend:
            require_dates(data, "--trend")
        inputs = MatchedInputs.of(data, reference, settings)
        sides = {"preds": data} | ({} if knowledge else {"the reference": reference})
        say(name, inputs.notes + masked_counts(sides, arguments.fill_value))
        variables[name], matched[name] = variable, inputs
    return variables, matched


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
        valid, values = valid_range(data), data.variable.chunk("auto")
        if valid:
            count = int(outside(values, valid).sum())
            notes.append(
                f"masked {count:,} value(s) of {name} outside {valid[0]:g} to {valid[1]:g}"
            )
        if fill_values:
            count = int(sum((values == fill).sum() for fill in data.attrs["missing_value"]))
            notes.append(f"masked {count:,} fill value(s) of {name}")
    return notes


def _settings(arguments: Namespace, preds: xr.DataArray, dim: Any) -> FitArguments:
    given = {
        each.name: vars(arguments)[each.name]
        for each in fields(FitArguments)
        if each.name in arguments
    }
    # A grid of labels is passed as itself, so that it serves a file that lacks it.
    gridded = [key for key in arguments.by or [] if key in preds.coords and preds[key].ndim > 1]
    by = [
        preds[key] if key in gridded and dim != preds.dims[-1] else key
        for key in arguments.by or []
    ]
    bounds = arguments.bounds and [None if b.lower() == "none" else b for b in arguments.bounds]
    options = parse_options(**{name: getattr(arguments, name) for name in OPTION_NAMES})
    given |= {"dim": dim, "by": by, "bounds": bounds, "check_fill": not arguments.no_fill_check}
    if trends := given.get("trend"):
        if len(trends) not in (1, len(arguments.var)):
            raise ValueError("Give --trend once, or once for each of --var.")
        own = trends * len(arguments.var) if len(trends) == 1 else trends
        given["trend"] = {
            name: each for name, each in zip(arguments.var, own, strict=True) if each != "none"
        }
    return FitArguments(options=options, **given)


def _within(data: xr.DataArray, years: list[int] | None, name: str) -> xr.DataArray:
    if years is None:
        return data
    year = labels_of(data, "start.year", name)  # a forecast belongs to the year that it starts in
    if year.ndim != 1:
        year = labels_of(data.reset_coords(drop=True), "time.year", name)
    return data.isel({year.dims[0]: (year.values >= years[0]) & (year.values <= years[1])})
