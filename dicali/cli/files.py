"""``dicali calibrate``, ``fit-map`` and ``apply-map``."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from tqdm.dask import TqdmCallback

from dicali.cli.outcomes import save_figure, say_outcome
from dicali.cli.reading import FileVariable, Side, masked_counts, matched_inputs, require_dates, say
from dicali.core.map import CalibrationMap
from dicali.files.archives import expand
from dicali.files.formats import is_json, output_format
from dicali.labelled.adjusting.caveats import Observer
from dicali.labelled.adjusting.outcome import Outcome
from dicali.labelled.chunks.operands import ChunkSettings
from dicali.labelled.map import XarrayMap
from dicali.labelled.together import apply_all, calibrate_all, fit_all
from dicali.labelled.variable_map import VariableMap
from dicali.support.storage import atomic_path


def calibrate(arguments: Namespace) -> None:
    if arguments.figure and len(arguments.var) > 1:
        raise ValueError("--figure shows one variable. Give one --var.")
    observers = {name: Observer(Outcome()) for name in arguments.var}
    with _command(arguments, arguments.reference, writes_values=True) as preds:
        variables, matched = matched_inputs(arguments, preds)
        if arguments.dry_run:
            return
        chunking = ChunkSettings(arguments.memory_limit, lazy=True)
        results = _as_read(arguments, variables, calibrate_all(matched, chunking, observers))
        with atomic_path(arguments.output) as draft:
            preds.source.write(results, draft)
            _report(observers)
    _conclude(arguments, observers, results)


def fit_map(arguments: Namespace) -> None:
    observers = {name: Observer(Outcome()) for name in arguments.var}
    with _command(arguments, arguments.reference, writes_values=False) as preds:
        _, matched = matched_inputs(arguments, preds)
        if arguments.dry_run:
            return
        maps = fit_all(matched, ChunkSettings(arguments.memory_limit, lazy=True), observers)
        for each in maps.values():
            each.dataset.attrs["history"] += f"; {arguments.command_line}"
        maps = maps if len(maps) > 1 else {None: maps[arguments.var[0]]}
        with atomic_path(arguments.output) as draft:
            XarrayMap(maps).save(draft)
            _report(observers)
    _conclude(arguments, observers, {name: each.preds for name, each in matched.items()})


def apply_map(arguments: Namespace) -> None:
    observers, variables, matched = {name: Observer(Outcome()) for name in arguments.var}, {}, {}
    with _command(arguments, [arguments.map], writes_values=True) as preds:
        if is_json(Path(arguments.map)):
            plain = VariableMap.of(CalibrationMap.load(arguments.map), arguments.by or [])
            fitted = XarrayMap({None: plain})
        else:
            fitted = XarrayMap.load(arguments.map)
        if len(arguments.var) > 1 and None in fitted.maps:
            raise ValueError(f"{arguments.map} is the map of one variable. Give one --var.")
        fitted.require_all(arguments.var)
        for number, name in enumerate(arguments.var):
            own = fitted.map_of(name)
            labels, curves = arguments.by or own.label_names, own.dataset.curves
            variable = FileVariable(name, preds.read(number, labels, [*curves.coords]))
            data = variable.in_cells(curves, []) if own.cells else variable.data
            if own.method.trend:
                require_dates(data, "The map's trend")
            application = own.match(data, arguments.by, not arguments.no_fill_check, fitted.joint)
            say(name, application.notes + masked_counts({"preds": data}, arguments.fill_value))
            variables[name], matched[name] = variable, application
        if arguments.dry_run:
            return
        chunking = ChunkSettings(arguments.memory_limit, lazy=True)
        results = _as_read(
            arguments, variables, apply_all(fitted.maps, matched, chunking, observers)
        )
        with atomic_path(arguments.output) as draft:
            preds.source.write(results, draft)
    for observer in observers.values():
        observer.caveats.warn()
    _conclude(arguments, observers, results)


def _conclude(
    arguments: Namespace, observers: dict[str, Observer], variables: dict[str, Any]
) -> None:
    for name, observer in observers.items():
        outcome, units = observer.outcome, variables[name].attrs.get("units")
        assert outcome is not None
        say_outcome(name, outcome, units)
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
    arguments: Namespace, variables: dict[str, FileVariable], results: dict[str, Any]
) -> dict[str, Any]:
    """In the input's own layout, and with the command in their history."""
    for result in results.values():
        result.attrs["history"] += f"; {arguments.command_line}"
    return {name: variable.as_read(results[name]) for name, variable in variables.items()}


def _named(paths: Sequence[str]) -> str:
    return paths[0] if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"


def _check_outputs(arguments: Namespace, inputs: Sequence[Path]) -> None:
    figure, sources = getattr(arguments, "figure", None), [path.resolve() for path in inputs]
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


def _report(observers: dict[str, Observer]) -> None:
    for name, observer in observers.items():
        if not observer.caveats.groups.groups:
            raise ValueError(f"{name} has no values: it is all NaN. Check --var and --fill-value.")
        observer.caveats.warn()
