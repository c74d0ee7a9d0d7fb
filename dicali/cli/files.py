"""``dicali calibrate``, ``fit-map`` and ``apply-map``."""

from argparse import Namespace
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask
import xarray as xr
from tqdm.dask import TqdmCallback

from dicali.cli.outcomes import save_figure, say_outcome
from dicali.cli.reading import FileVariable, Side, masked_counts, matched_inputs, require_dates, say
from dicali.core.map import CalibrationMap
from dicali.files.archives import expand
from dicali.files.formats import is_json, output_format
from dicali.files.source import write_alone
from dicali.support.storage import atomic_path
from dicali.xarray.adjusting.caveats import Observer
from dicali.xarray.adjusting.outcome import Outcome
from dicali.xarray.chunks.operands import ChunkSettings
from dicali.xarray.map import XarrayMap
from dicali.xarray.variable_map import MatchedMap, VariableMap
from dicali.xarray.variables import Observers, apply_all, calibrate_all, fit_all


def calibrate(arguments: Namespace) -> None:
    """``dicali calibrate``: calibrate the variables of a file, and write the result."""
    if arguments.figure and len(arguments.var) > 1:
        raise ValueError("--figure shows one variable. Give one --var.")
    observers = _observers(arguments)
    with _command(arguments, arguments.reference, writes_values=True) as preds:
        variables, matched = matched_inputs(arguments, preds)
        if arguments.dry_run:
            return
        chunking = ChunkSettings(arguments.memory_limit, lazy=True)
        results = _as_read(arguments, variables, calibrate_all(matched, chunking, observers))
        with atomic_path(arguments.output) as draft:
            _write(preds, variables, results, draft)
            _report(observers)
    _conclude(arguments, observers, variables)


def fit_map(arguments: Namespace) -> None:
    """``dicali fit-map``: fit each variable's maps, and save them."""
    observers = _observers(arguments)
    with _command(arguments, arguments.reference, writes_values=False) as preds:
        variables, matched = matched_inputs(arguments, preds)
        if arguments.dry_run:
            return
        maps = fit_all(matched, ChunkSettings(arguments.memory_limit, lazy=True), observers)
        for variable_map in maps.values():
            variable_map.dataset.attrs["history"] += f"; {arguments.command_line}"
        maps = maps if len(maps) > 1 else {None: maps[arguments.var[0]]}
        with atomic_path(arguments.output) as draft:
            XarrayMap(maps).save(draft)
            _report(observers)
    _conclude(arguments, observers, variables)


def apply_map(arguments: Namespace) -> None:
    """``dicali apply-map``: apply saved maps to a file, and write the result."""
    observers = _observers(arguments)
    variables = {}
    matched = {}
    with _command(arguments, [arguments.map], writes_values=True) as preds:
        fitted = _load_map(arguments)
        for number, name in enumerate(arguments.var):
            variable_map = fitted.map_of(name)
            labels = arguments.by or variable_map.label_names
            places = list(variable_map.dataset.curves.coords)
            variables[name] = FileVariable(name, preds.read(number, labels, places))
            matched[name] = _match_map(arguments, variables[name], fitted)
        if arguments.dry_run:
            return
        chunking = ChunkSettings(arguments.memory_limit, lazy=True)
        applied = apply_all(fitted.maps, matched, chunking, observers)
        results = _as_read(arguments, variables, applied)
        with atomic_path(arguments.output) as draft:
            _write(preds, variables, results, draft)
    for observer in observers.values():
        observer.caveats.warn()
    _conclude(arguments, observers, variables)


def _observers(arguments: Namespace) -> Observers:
    return {name: Observer(Outcome()) for name in arguments.var}


def _load_map(arguments: Namespace) -> XarrayMap:
    """The map of ``apply-map``, which must serve all the variables that the command names."""
    if is_json(Path(arguments.map)):
        plain = VariableMap.of(CalibrationMap.load(arguments.map), arguments.by or [])
        fitted = XarrayMap({None: plain})
    else:
        fitted = XarrayMap.load(arguments.map)
    if len(arguments.var) > 1 and None in fitted.maps:
        raise ValueError(f"{arguments.map} is the map of one variable. Give one --var.")
    fitted.require_all(arguments.var)
    return fitted


def _match_map(arguments: Namespace, variable: FileVariable, fitted: XarrayMap) -> MatchedMap:
    """Match one variable to its map, and say what was understood."""
    variable_map = fitted.map_of(variable.name)
    curves = variable_map.dataset.curves
    notes = []
    if variable_map.takes_nearest:
        notes.append(variable.move_to_nearest(curves, "the map"))
    data = variable.in_cells(curves, []) if variable_map.cells else variable.data
    if variable_map.method.trend:
        require_dates(data, "The map's trend")
    matched = variable_map.match(
        data, by=arguments.by, check_fill=not arguments.no_fill_check, joint=fitted.joint
    )
    notes += matched.notes + masked_counts({"preds": data}, arguments.fill_value)
    say(variable.name, notes)
    return matched


def _write(
    preds: Side, variables: dict[str, FileVariable], results: dict[str, xr.DataArray], path: Path
) -> None:
    """A copy of the input with the results, or if those are on other cells, the results alone."""
    if any(variable.is_moved for variable in variables.values()):
        write_alone(results, path)
    else:
        preds.source.write(results, path)


def _conclude(
    arguments: Namespace, observers: Observers, variables: dict[str, FileVariable]
) -> None:
    for name, variable in variables.items():
        outcome = observers[name].outcome
        units = variable.data.attrs.get("units")
        assert outcome is not None
        say_outcome(name, outcome, units, variable.is_moved)
        if getattr(arguments, "figure", None) and outcome.sample:
            save_figure(outcome, arguments.figure, f"{name} ({units})" if units else name)
    print(f"Wrote {arguments.output}")


@contextmanager
def _command(arguments: Namespace, others: Sequence[str], writes_values: bool) -> Iterator[Side]:
    """Open the predictions, and see that any error names the files that it is about.

    One chunk is worked on at a time, with its cells shared out over threads.
    """
    inputs = [*expand(arguments.preds), *expand(others)]
    if arguments.output:
        if writes_values:
            output_format(arguments.output)
        _check_outputs(arguments, inputs)
    try:
        with (
            ExitStack() as files,
            dask.config.set(scheduler="synchronous"),
            TqdmCallback(desc=", ".join(arguments.var), disable=None, leave=False),
        ):
            yield Side.open(arguments, arguments.preds, arguments.var, arguments.units, files)
    except (ValueError, TypeError, RuntimeError) as error:
        message = str(error)
        if isinstance(error, RuntimeError):  # how HDF5 and the Zarr codecs report a damaged chunk
            message = f"An input cannot be read to its end ({error}). Copy it again."
        if not any(str(path) in message for path in inputs):
            message = f"{_named(arguments.preds)} with {_named(others)}: {message}"
        raise ValueError(message) from error


def _as_read(
    arguments: Namespace, variables: dict[str, FileVariable], results: dict[Hashable, xr.DataArray]
) -> dict[str, xr.DataArray]:
    """In the input's own layout, and with the command in their history."""
    for result in results.values():
        result.attrs["history"] += f"; {arguments.command_line}"
    return {name: variable.as_read(results[name]) for name, variable in variables.items()}


def _named(paths: Sequence[str]) -> str:
    return paths[0] if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"


def _check_outputs(arguments: Namespace, inputs: Sequence[Path]) -> None:
    """Refuse outputs that would overwrite an input, each other, or a file unasked."""
    figure = getattr(arguments, "figure", None)
    sources = [path.resolve() for path in inputs]
    names = [name for name in (arguments.output, figure) if name]
    if len({Path(name).resolve() for name in names}) < len(names):
        raise ValueError("--output and --figure are the same file. Give each its own.")
    for name in names:
        path = Path(name).resolve()
        for source in sources:
            same = path.exists() and source.exists() and path.samefile(source)
            if same or path.is_relative_to(source) or source.is_relative_to(path):
                raise ValueError(
                    f"Writing {name} would overwrite the input {source}. Choose another."
                )
        if path.exists() and not (arguments.overwrite or arguments.dry_run):
            raise FileExistsError(f"{name} exists. Choose another name, or pass --overwrite.")
        if path.is_dir() and not any((path / mark).exists() for mark in ("zarr.json", ".zgroup")):
            raise FileExistsError(f"{name} is a folder but not a Zarr store. Choose another name.")
    if figure and Path(figure).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise ValueError(f"--figure is {figure}. End its name in .png, .pdf, .svg or .jpg.")


def _report(observers: Observers) -> None:
    for name, observer in observers.items():
        if not observer.caveats.groups.groups:
            raise ValueError(f"{name} has no values: it is all NaN. Check --var and --fill-value.")
        observer.caveats.warn()
