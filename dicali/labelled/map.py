"""Maps for every cell and group of a labelled array: fit once, save, and apply elsewhere."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dicali.core.group import LARGE_ABOVE
from dicali.core.knowledge.bounds import Bounds
from dicali.core.map import CalibrationMap
from dicali.core.options import whole
from dicali.core.storage import FORMAT_VERSIONS, PathLike, atomic_path, check_version
from dicali.files.datasets import open_dataset
from dicali.labelled.calibrate import MatchedInputs, label_names
from dicali.labelled.cellwise import Observer, apply_curves, pack
from dicali.labelled.conventions import decoded, finished
from dicali.labelled.layout import By, Grouping, aligned, as_list, labels_of
from dicali.labelled.operands import Operand, over_cells
from dicali.labelled.units import to_units_of_preds

_KIND = "labelled-map"
_CORE = ("map_group", "map_side", "map_knot")


class XarrayMap:
    """A ``CalibrationMap`` for each cell and group. Use ``fit`` or ``load``.

    A map is a fixed function of the value, so a trend in what it is applied to survives.

    >>> rng = np.random.default_rng(0)
    >>> past = xr.DataArray(rng.normal(0, 1, 500), dims="time")
    >>> fitted = XarrayMap.fit(past, past + 5, max_steps=0)
    >>> float(fitted(past + 2).mean().round())  # the bias of 5 is added, and the warming stays
    7.0
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @classmethod
    def fit(
        cls,
        preds: xr.DataArray,
        reference: Any,
        *,
        dim: str | Sequence[str] | None = None,
        by: By = None,
        bounds: Bounds | None = None,
        n_components: int = 5,
        trim: int = 0,
        check_fill: bool = True,
        memory_limit: int | str = "2GB",
        **options: Any,
    ) -> "XarrayMap":
        """Fit, with the arguments of ``calibrate_xarray``. Dask input stays lazy.

        ``trim`` leaves that many of the most extreme values at each end out of a map, which goes
        on at its overall slope there. With ``transport`` on a long tail such as rain's, the last
        few pairs are mostly chance, and ``trim=3`` carries better to other periods.
        """
        inputs = MatchedInputs.of(
            preds, reference, dim, by, bounds, n_components, check_fill, options
        )
        return cls.from_inputs(inputs, by, trim, memory_limit)

    def __call__(
        self,
        preds: xr.DataArray,
        *,
        by: By = None,
        check_fill: bool = True,
        memory_limit: int | str = "2GB",
    ) -> xr.DataArray:
        """Calibrate ``preds``, which may cover another period, or only some of the cells.

        ``by`` is needed only to replace labels that were given as a DataArray and differ here.
        Where no map was fitted, because an input was all NaN, the result is NaN.
        """
        return self.apply(preds, by, check_fill, memory_limit)

    def save(self, path: PathLike) -> None:
        """Write a versioned netCDF file."""
        with atomic_path(path) as draft:
            packing = {"zlib": True, "complevel": 1}
            self._dataset.to_netcdf(draft, engine="netcdf4", encoding={"curves": packing})

    @classmethod
    def load(cls, path: PathLike) -> "XarrayMap":
        """Read a file from ``save`` or ``dicali fit-map``. One over 256 MB is read lazily."""
        dataset = open_dataset(path)
        try:
            if dataset.attrs.get("format") != f"dicali.{_KIND}":
                raise ValueError(f"{path} is not a map file. Give one from XarrayMap or fit-map.")
            version = dataset.attrs.get("version")
            check_version(_KIND, int(version) if isinstance(version, np.integer) else None, path)
            if "curves" not in dataset or not {"by", "levels"} <= set(dataset.attrs):
                raise ValueError(f"{path} has lost its curves or its labels. Fit the map again.")
        except ValueError:
            dataset.close()
            raise
        if dataset.nbytes > 256e6:
            return cls(
                dataset.drop_encoding().chunk(
                    dict.fromkeys(dataset.dims, "auto") | dict.fromkeys(_CORE, -1)
                )
            )
        with dataset:
            return cls(dataset.load().drop_encoding())

    # What follows serves the commands, and is no part of the public API.

    @property
    def label_names(self) -> list[str]:
        return json.loads(self._dataset.attrs["by"])

    @classmethod
    def from_inputs(
        cls,
        inputs: MatchedInputs,
        by: By,
        trim: int,
        memory_limit: int | str,
        observer: Observer | None = None,
        lazy: bool = False,
    ) -> "XarrayMap":
        preds, n_groups = inputs.operands["preds"], len(inputs.grouping.keys)
        # No group is larger than the commonest label of any one item of ``by``.
        largest = preds.pool
        for term in preds.terms:
            spread = np.prod([preds.values.sizes[d] for d in preds.pooled if d not in term.dims])
            largest = min(
                largest, int(np.unique(term.values, return_counts=True)[1].max() * spread)
            )
        n_knots = min(largest, LARGE_ABOVE + 4) + 2  # with two points for each bound and end
        how = replace(inputs.how, observer=observer, trim=whole("trim", trim, 0))
        function = partial(how.fit, n_groups=n_groups, n_knots=n_knots)
        sizes = dict(zip(_CORE, (n_groups, 2, 1 + n_knots), strict=True))
        curves = over_cells(
            function, inputs.operands, sizes, 16 * n_groups * n_knots, memory_limit, lazy
        )
        curves.attrs["description"] = "Side 0 is the lower bound, then x; side 1 the upper, then y."

        keys = as_list(by)
        attrs = {
            "format": f"dicali.{_KIND}",
            "version": FORMAT_VERSIONS[_KIND],
            "by": json.dumps(label_names(keys)),
            "levels": json.dumps(inputs.grouping.levels),
            "value_units": inputs.preds.attrs.get("units", ""),
        }
        dataset = xr.Dataset({"curves": curves}, attrs=attrs)
        for number, key in enumerate(keys):
            if isinstance(key, xr.DataArray):
                dataset[f"labels_{number}"] = labels_of(inputs.preds, key, "preds")
        coords = {
            dim: inputs.preds[dim].variable for dim in dataset.dims if dim in inputs.preds.indexes
        }
        return cls(dataset.assign_coords(coords))

    @classmethod
    def from_map(cls, fitted: CalibrationMap, by: Sequence[str]) -> "XarrayMap":
        """A plain map, the same for every cell, whose groups are the labels named in ``by``."""
        curves = fitted.curves
        if len(by) != (None not in curves):
            need = (
                "no groups, so drop --by"
                if None in curves
                else "groups, so name their labels with one --by"
            )
            raise ValueError(f"The map has {need}.")
        n_knots = max(curve.x.size for curve in curves.values())
        packed = np.array([pack(curve, n_knots) for curve in curves.values()])
        attrs = {"by": json.dumps(list(by)), "levels": json.dumps([list(curves)] if by else [])}
        return cls(xr.Dataset({"curves": (_CORE, packed)}, attrs=attrs))

    def apply(
        self,
        preds: xr.DataArray,
        by: By,
        check_fill: bool,
        memory_limit: int | str,
        lazy: bool = False,
    ) -> xr.DataArray:
        preds, dataset, names = decoded(preds, "preds"), self._dataset, self.label_names
        keys = as_list(by) or [
            dataset[f"labels_{n}"].rename(name) if f"labels_{n}" in dataset else name
            for n, name in enumerate(names)
        ]
        if len(keys) != len(names):
            raise ValueError(f"The map was fitted by {names}. Give by {len(names)} item(s).")
        labels = [labels_of(preds, key, "preds") for key in keys]
        grouping = Grouping(json.loads(dataset.attrs["levels"]))
        Grouping.of(labels).require_within(grouping, names, "the map")

        curves, cells = dataset.curves, dataset.curves.dims[: -len(_CORE)]
        gridded = preds.expand_dims([d for d in cells if d in preds.coords and d not in preds.dims])
        if not set(cells) <= set(gridded.dims):
            raise ValueError(
                f"The map has one curve for each of {cells}, but preds has the dimensions "
                f"{preds.dims}. Apply it to data on the same grid."
            )
        # The map is a function of each value alone, so a large pool can be cut into chunks.
        pooled = [dim for dim in gridded.dims if dim not in cells]
        while len(pooled) > 1 and np.prod([gridded.sizes[dim] for dim in pooled[1:]]) > 10_000:
            pooled = pooled[1:]
        operands = {
            "preds": Operand(gridded.variable, pooled, grouping.encode(labels)),
            "curves": Operand(aligned(curves, gridded, cells, "The map").variable, list(_CORE), []),
        }
        units = preds.attrs.get("units")
        conversion = to_units_of_preds(dataset.attrs.get("value_units", units), units, "the map")
        function = partial(apply_curves, check_fill=check_fill, conversion=conversion)
        size = operands["preds"].pool * preds.dtype.itemsize
        result = over_cells(function, operands, pooled, size, memory_limit, lazy)
        result = result.squeeze([dim for dim in cells if dim not in preds.dims])
        return finished(result, preds, "applied a fitted map")
