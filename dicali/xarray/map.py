"""Maps for every cell and group of a labelled array: fit once, save, and apply elsewhere."""

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import xarray as xr

from dicali.core.options import parse_options
from dicali.support.aliases import Array, GivenBounds, Reference
from dicali.support.damage import require
from dicali.support.storage import (
    PathLike,
    atomic_path,
    check_header,
    header_of,
    parse_json,
    reporting_damage,
)
from dicali.xarray.adjusting.dependence import ROTATIONS_DIMS, STEPS_DIMS
from dicali.xarray.arguments import FitArguments
from dicali.xarray.calibrate import Labelled
from dicali.xarray.chunks.operands import ChunkSettings
from dicali.xarray.damage import check_saved_map
from dicali.xarray.matching.conventions import variable_of
from dicali.xarray.matching.labels import By, as_list
from dicali.xarray.matching.times import find_time
from dicali.xarray.opening import open_dataset
from dicali.xarray.variable_map import CORE, VariableMap
from dicali.xarray.variables import (
    apply_all,
    fit_all,
    match_variables,
    on_cells_of,
    on_chosen_cells,
    require_same,
    shared_variables,
    with_results,
)

_KIND = "labelled-map"
_LARGEST_LOADED = 256_000_000


class XarrayMap:
    """A ``CalibrationMap`` for each cell and group. Use ``fit`` or ``load``.

    A plain map is a fixed function of the value, so it stretches a trend as it stretches the
    spread. With ``trend``, the model's change in each quantile is kept.

    >>> from numpy.random import default_rng
    >>> rng = default_rng(0)
    >>> past = xr.DataArray(rng.normal(0, 1, 500), dims="time")
    >>> fitted = XarrayMap.fit(past, 3 * past + 5, trend="additive")
    >>> float(fitted(past + 2).mean().round())  # the bias of 5, and the model's warming of 2
    7.0
    """

    #: By variable. The one key of a DataArray's map is None.
    maps: dict[Hashable, VariableMap]

    def __init__(self, maps: Mapping[Hashable, VariableMap]) -> None:
        self.maps = dict(maps)

    @classmethod
    def fit(
        cls,
        preds: xr.DataArray | xr.Dataset,
        reference: Reference,
        *,
        paired: bool = False,
        dim: str | Sequence[str] | None = None,
        by: By = None,
        cells: Literal["same", "nearest"] = "same",
        weights: Array = None,
        window: int | None = None,
        trend: str | Mapping[str, str] | None = None,
        adapt_frequency: bool | Mapping[str, bool] = False,
        joint: bool = False,
        bounds: GivenBounds = None,
        n_components: int = 5,
        trim: int = 0,
        check_fill: bool = True,
        memory_limit: int | str = "2GB",
        **options: Any,
    ) -> "XarrayMap":
        """Fit, with the arguments of ``calibrate_xarray``. Dask input stays lazy.

        ``paired`` is for forecasts. It matches past forecasts with the reference by their valid
        time, and fits the fixed map of ``tune`` for each cell and lead. That map corrects only as
        much as the pairs support, so the options of ``Options`` do not apply. By default it pools
        the start and the members.

        ``trend`` is "additive", "multiplicative", or a mapping from variable to these. A value's
        rank within the 31 years around it then picks the correction that was fitted at that rank.

        ``trim`` leaves that many of the most extreme values at each end out of a map, which goes
        on at its overall slope there. With ``transport`` on a long tail such as rain's, the last
        few pairs are mostly chance, and ``trim=3`` carries better to other periods.
        """
        settings = FitArguments(
            options=parse_options(**options),
            dim=dim,
            by=by,
            cells=cells,
            weights=weights,
            window=window,
            trend=trend,
            adapt_frequency=adapt_frequency,
            joint=joint,
            bounds=bounds,
            n_components=n_components,
            trim=trim,
            paired=paired,
            check_fill=check_fill,
        )
        preds = on_chosen_cells(preds, reference, settings)
        matched = match_variables(preds, reference, settings)
        return cls(fit_all(matched, ChunkSettings(memory_limit), observers={}))

    def __call__(
        self,
        preds: Labelled,
        *,
        by: By = None,
        check_fill: bool = True,
        memory_limit: int | str = "2GB",
    ) -> Labelled:
        """Calibrate ``preds``, which may cover another period, or only some of the cells.

        ``by`` is needed only to replace labels that were given as a DataArray and differ here.
        Where no map was fitted, because an input was all NaN, the result is NaN.
        A map that was fitted with ``cells="nearest"`` gives a result on its own cells.
        """
        if any(variable_map.takes_nearest for variable_map in self.maps.values()):
            preds = self._on_own_cells(preds, by)
        arrays = self._variables_of(preds, by)
        self.require_all(list(arrays))
        matched = {
            name: self.map_of(name).match(data, by, check_fill, self.joint)
            for name, data in arrays.items()
        }
        return with_results(preds, apply_all(self.maps, matched, ChunkSettings(memory_limit), {}))

    def _on_own_cells(self, preds: Labelled, by: By) -> Labelled:
        places: Reference
        if isinstance(preds, xr.Dataset):
            places = {name: fitted.dataset.curves for name, fitted in self._by_name().items()}
        else:
            places = self.map_of(getattr(preds, "name", None)).dataset.curves
        return on_cells_of(preds, places, "the map", as_list(by))

    def _variables_of(self, preds: Labelled, by: By) -> dict[Hashable, xr.DataArray]:
        """Those that there are maps for, each with the labels that it needs."""
        if not isinstance(preds, xr.Dataset):
            return {getattr(preds, "name", None): preds}
        maps: Mapping[Hashable, VariableMap] = self._by_name()
        labels = [*as_list(by), *(name for fitted in maps.values() for name in fitted.label_names)]
        time = find_time(preds)
        dim = "time" if time is not None and time.ndim else None
        names = shared_variables(preds, maps, dim, labels, "the map")
        return {name: variable_of(preds, name, labels) for name in names}

    def _by_name(self) -> dict[Hashable, VariableMap]:
        """The map of a DataArray goes by the name that the array had."""
        if None in self.maps:
            return {self.maps[None].dataset.attrs.get("variable"): self.maps[None]}
        return self.maps

    def save(self, path: PathLike) -> None:
        """Write a versioned netCDF file. The variables of a Dataset each get a group."""
        header = header_of(_KIND)
        options: dict[str, Any] = {
            "engine": "netcdf4",
            "encoding": {"curves": {"zlib": True, "complevel": 1}},
        }
        with atomic_path(path) as draft:
            if None in self.maps:
                self.maps[None].dataset.assign_attrs(header).to_netcdf(draft, **options)
                return
            header["variables"] = json.dumps(list(self.maps))
            xr.Dataset(attrs=header).to_netcdf(draft, engine="netcdf4")
            for number, variable_map in enumerate(self.maps.values()):
                variable_map.dataset.to_netcdf(
                    draft, mode="a", group=f"variable_{number}", **options
                )

    @classmethod
    def load(cls, path: PathLike) -> "XarrayMap":
        """Read a file from ``save`` or ``dicali fit-map``. One over 256 MB is read lazily."""
        with open_dataset(path) as root:
            header = root.attrs
        check_header(
            _KIND, header, path, "It is not a map file. Give one from XarrayMap or fit-map."
        )
        if "variables" not in header:
            return cls({None: _read(path, None)})
        with reporting_damage(path, "Fit the map again."):
            names = list(parse_json(header["variables"], "Its list of variables"))
            require(names and len(set(names)) == len(names), "it lacks a list of its variables")
        return cls({name: _read(path, f"variable_{number}") for number, name in enumerate(names)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_dataset" in state:  # as the first release pickled it
            state = {"maps": {None: VariableMap(state["_dataset"])}}
        vars(self).update(state)

    # What follows serves the commands, and is no part of the public API.

    @property
    def joint(self) -> bool:
        return any("steps" in variable_map.dataset for variable_map in self.maps.values())

    def require_all(self, names: list[Hashable]) -> None:
        if self.joint:
            require_same(names, list(self.maps), "the map")

    def map_of(self, name: Hashable) -> VariableMap:
        if name not in self.maps and None not in self.maps:
            raise ValueError(f"The map is for {list(self.maps)}, not {name!r}. Choose one of them.")
        return self.maps[name if name in self.maps else None]


def _read(path: PathLike, group: str | None) -> VariableMap:
    """One variable's checked maps, which stay on disk if they are large."""
    dataset = open_dataset(path, group=group)
    if "curves" not in dataset or not {"by", "levels"} <= set(dataset.attrs):
        dataset.close()
        raise ValueError(f"{path} has lost its curves or its labels. Fit the map again.")
    if dataset.nbytes > _LARGEST_LOADED:
        whole = (*CORE, *STEPS_DIMS, *ROTATIONS_DIMS)
        chunks = {dim: -1 if dim in whole else "auto" for dim in dataset.dims}
        dataset = dataset.drop_encoding().chunk(chunks)
    else:
        with dataset:
            dataset = dataset.load().drop_encoding()
    with reporting_damage(path, "Fit the map again."):
        check_saved_map(dataset)
    return VariableMap(dataset)
