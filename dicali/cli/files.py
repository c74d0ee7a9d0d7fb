"""``dicali calibrate``, ``fit-map`` and ``apply-map``."""

import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from tqdm.dask import TqdmCallback

from dicali.core.knowledge import Knowledge
from dicali.core.map import CalibrationMap
from dicali.core.options import Options
from dicali.core.samples.quantiles import LEVELS
from dicali.core.samples.sample import Sample
from dicali.core.storage import atomic_path
from dicali.files.variables import FileVariable, output_format
from dicali.labelled.calibrate import MatchedInputs
from dicali.labelled.cellwise import Observer
from dicali.labelled.layout import labels_of
from dicali.labelled.map import XarrayMap


def calibrate(arguments: Namespace) -> None:
    output_format(arguments.output)
    _check_outputs(arguments, arguments.reference, arguments.figure)
    preds, inputs = _inputs(arguments)
    distances = _Distances()
    observer = Observer(distances.add)
    with _computing(arguments):
        result = inputs.calibrate(arguments.memory_limit, observer, lazy=True)
        with atomic_path(arguments.output) as draft:
            preds.write(result, draft)
            _require_work(observer)
    observer.warn()
    if distances.count:
        before, after = distances.squares / distances.count
        units = preds.data.attrs.get("units")
        print(f"2-WD² to the reference: {before:.4g} before, {after:.4g} after", end="")
        print(f", in ({units})²" if units else "")
        if arguments.figure:
            distances.save_figure(
                arguments.figure, f"{arguments.var} ({units})" if units else arguments.var
            )
    print(f"Wrote {arguments.output}")


def fit_map(arguments: Namespace) -> None:
    _check_outputs(arguments, arguments.reference)
    _, inputs = _inputs(arguments)
    observer = Observer()
    with _computing(arguments), atomic_path(arguments.output) as draft:
        XarrayMap.from_inputs(
            inputs,
            _by(arguments, inputs.preds),
            arguments.trim,
            arguments.memory_limit,
            observer,
            lazy=True,
        ).save(draft)
        _require_work(observer)
    observer.warn()
    print(f"Wrote {arguments.output}")


def apply_map(arguments: Namespace) -> None:
    output_format(arguments.output)
    _check_outputs(arguments, arguments.map)
    if _is_json(arguments.map):
        fitted = XarrayMap.from_map(CalibrationMap.load(arguments.map), arguments.by or [])
    else:
        fitted = XarrayMap.load(arguments.map)
    preds = _open(arguments, arguments.preds, arguments.var, arguments.by or fitted.label_names)
    with _computing(arguments), atomic_path(arguments.output) as draft:
        check_fill = not arguments.no_fill_check
        result = fitted.apply(
            preds.data, arguments.by, check_fill, arguments.memory_limit, lazy=True
        )
        preds.write(result, draft)
    print(f"Wrote {arguments.output}")


def _open(arguments: Namespace, path: str, name: str, labels: list[str]) -> FileVariable:
    dialect = {key: getattr(arguments, key) for key in ("encoding", "decimal", "date_format")}
    return FileVariable.open(path, name, labels, arguments.fill_value, **dialect)


def _by(arguments: Namespace, preds: xr.DataArray) -> list[Any]:
    """A grid of labels is passed as itself, so that it serves a file that lacks it."""
    return [
        preds[key] if key in preds.coords and preds[key].ndim > 1 else key
        for key in arguments.by or []
    ]


def _inputs(arguments: Namespace) -> tuple[FileVariable, MatchedInputs]:
    years = getattr(arguments, "years", None)
    labels = [*(arguments.by or []), *(["time.year"] if years else [])]
    preds = _open(arguments, arguments.preds, arguments.var, labels)
    data, dim = _within(preds.data, years), arguments.dim
    if _is_json(arguments.reference):
        reference: Any = Knowledge.load(arguments.reference)
    else:
        name = arguments.reference_var or arguments.var
        reference = _within(_open(arguments, arguments.reference, name, labels).data, years)
    if dim and data.dims == ("row",):
        warnings.warn(
            "A table's rows are pooled, whatever --dim says. Separate them with --by.", stacklevel=1
        )
        dim = None
    bounds: Any = arguments.bounds and [
        None if b.lower() == "none" else b for b in arguments.bounds
    ]
    options = {field.name: getattr(arguments, field.name) for field in fields(Options)}
    fitting = bounds, arguments.n_components, not arguments.no_fill_check, options
    return preds, MatchedInputs.of(data, reference, dim, _by(arguments, data), *fitting)


def _within(data: xr.DataArray, years: list[int] | None) -> xr.DataArray:
    if years is None:
        return data
    year = labels_of(data, "time.year", "The file")
    return data.isel({year.dims[0]: (year.values >= years[0]) & (year.values <= years[1])})


def _is_json(path: str) -> bool:
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as stream:
        return stream.read(64).lstrip().startswith(b"{")


def _check_outputs(arguments: Namespace, other_input: str, figure: str | None = None) -> None:
    sources = [Path(path).resolve() for path in (arguments.preds, other_input)]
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
        if path.exists() and not arguments.overwrite:
            raise FileExistsError(f"{name} exists. Choose another name, or pass --overwrite.")
        if path.is_dir() and not any((path / mark).exists() for mark in ("zarr.json", ".zgroup")):
            raise FileExistsError(f"{name} is a folder but not a Zarr store. Choose another name.")
    if figure and Path(figure).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise ValueError(f"--figure is {figure}. End its name in .png, .pdf, .svg or .jpg.")


def _require_work(observer: Observer) -> None:
    if not observer.caveats.groups:
        raise ValueError("preds has no values: it is all NaN. Check --var and --fill-value.")


@contextmanager
def _computing(arguments: Namespace) -> Iterator[None]:
    """One chunk at a time, whose cells are shared out over threads, and a progress bar."""
    try:
        with (
            dask.config.set(scheduler="synchronous"),
            TqdmCallback(desc=arguments.var, disable=None),
        ):
            yield
    except RuntimeError as error:  # how HDF5 and the Zarr codecs report a damaged chunk
        raise ValueError(f"An input cannot be read to its end ({error}). Copy it again.") from error


class _Distances:
    """2-WD² before and after, averaged over cells and groups, and a sample for the figure."""

    def __init__(self) -> None:
        self.squares, self.count = np.zeros(2), 0
        self._kept: list[NDArray] = []
        self._seen, self._stride, self._lock = 0, 1, threading.Lock()

    def add(self, before: NDArray, after: NDArray, knowledge: Knowledge) -> None:
        quantiles = [Sample.of(values).quantiles(LEVELS) for values in (before, after)]
        squares = np.square(quantiles - knowledge.level_quantiles).mean(axis=1)
        with self._lock:
            self.squares += before.size * squares
            self.count += before.size
            if self._seen % self._stride == 0:
                self._kept.append(np.array([*quantiles, knowledge.level_quantiles]))
            if len(self._kept) > 500:  # thin out, so that memory does not grow with the grid
                self._kept, self._stride = self._kept[::2], 2 * self._stride
            self._seen += 1

    def save_figure(self, path: str, label: str) -> None:
        from dicali.training.densities import Densities

        samples = np.hstack(self._kept)
        densities = Densities.of(
            dict(zip(("raw", "calibrated", "knowledge"), samples, strict=True))
        )
        with atomic_path(path) as draft:
            densities.figure(label=label).savefig(draft, dpi=130)
