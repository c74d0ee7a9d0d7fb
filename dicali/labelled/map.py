"""Maps for every cell and group of a labelled array: fit once, save, and apply elsewhere."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dicali.core.options import parse_options
from dicali.labelled.adjusting.dependence import ROTATIONS_DIMS, STEPS_DIMS
from dicali.labelled.arguments import FitArguments
from dicali.labelled.calibrate import Labelled
from dicali.labelled.chunks.operands import ChunkSettings
from dicali.labelled.damage import check_saved_map
from dicali.labelled.datasets import open_dataset
from dicali.labelled.matching.conventions import variable_of
from dicali.labelled.matching.labels import By, as_list
from dicali.labelled.matching.times import find_time
from dicali.labelled.together import apply_all, fit_all
from dicali.labelled.variable_map import CORE, VariableMap
from dicali.labelled.variables import match_variables, require_same, shared_variables, with_results
from dicali.support.damage import require
from dicali.support.storage import (
    FORMAT_VERSIONS,
    PathLike,
    atomic_path,
    check_version,
    parse_json,
    reporting_damage,
)

_KIND = "labelled-map"


class XarrayMap:
    """A ``CalibrationMap`` for each cell and group. Use ``fit`` or ``load``.

    A plain map is a fixed function of the value, so it stretches a trend as it stretches the
    spread. With ``trend``, the model's change in each quantile is kept.

    >>> rng = np.random.default_rng(0)
    >>> past = xr.DataArray(rng.normal(0, 1, 500), dims="time")
    >>> fitted = XarrayMap.fit(past, 3 * past + 5, trend="additive")
    >>> float(fitted(past + 2).mean().round())  # the bias of 5, and the model's warming of 2
    7.0
    """

    def __init__(self, maps: Mapping[Any, VariableMap]) -> None:
        #: By variable. The one key of a DataArray's map is None.
        self.maps = dict(maps)

    @classmethod
    def fit(
        cls,
        preds: xr.DataArray | xr.Dataset,
        reference: Any,
        *,
        paired: bool = False,
        dim: str | Sequence[str] | None = None,
        by: By = None,
        weights: Any = None,
        window: int | None = None,
        trend: Any = None,
        adapt_frequency: Any = False,
        joint: bool = False,
        bounds: Any = None,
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
        return cls(
            fit_all(match_variables(preds, reference, settings), ChunkSettings(memory_limit), {})
        )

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
        """
        if isinstance(preds, xr.Dataset):
            known: dict[Any, VariableMap] = {
                self._name_of(name): each for name, each in self.maps.items()
            }
            wanted = [*as_list(by), *(name for each in known.values() for name in each.label_names)]
            time = find_time(preds)
            names = shared_variables(
                preds, known, None if time is None or not time.ndim else "time", wanted, "the map"
            )
            arrays = {name: variable_of(preds, name, wanted) for name in names}
        else:
            arrays = {getattr(preds, "name", None): preds}
        self.require_all(list(arrays))
        matched = {
            name: self.map_of(name).match(data, by, check_fill, self.joint)
            for name, data in arrays.items()
        }
        return with_results(preds, apply_all(self.maps, matched, ChunkSettings(memory_limit), {}))

    def save(self, path: PathLike) -> None:
        """Write a versioned netCDF file. The variables of a Dataset each get a group."""
        header: dict[str, Any] = {"format": f"dicali.{_KIND}", "version": FORMAT_VERSIONS[_KIND]}
        how: dict[str, Any] = {
            "engine": "netcdf4",
            "encoding": {"curves": {"zlib": True, "complevel": 1}},
        }
        with atomic_path(path) as draft:
            if None in self.maps:
                self.maps[None].dataset.assign_attrs(header).to_netcdf(draft, **how)
                return
            header["variables"] = json.dumps(list(self.maps))
            xr.Dataset(attrs=header).to_netcdf(draft, engine="netcdf4")
            for number, each in enumerate(self.maps.values()):
                each.dataset.to_netcdf(draft, mode="a", group=f"variable_{number}", **how)

    @classmethod
    def load(cls, path: PathLike) -> "XarrayMap":
        """Read a file from ``save`` or ``dicali fit-map``. One over 256 MB is read lazily."""
        with open_dataset(path) as root:
            header = root.attrs
        if header.get("format") != f"dicali.{_KIND}":
            raise ValueError(f"{path} is not a map file. Give one from XarrayMap or fit-map.")
        version = header.get("version")
        check_version(_KIND, int(version) if isinstance(version, np.integer) else None, path)
        if "variables" not in header:
            return cls({None: _read(path, None)})
        with reporting_damage(path, "Fit the map again."):
            names = list(parse_json(header["variables"], "Its list of variables"))
            require(names and len(set(names)) == len(names), "it lacks a list of its variables")
        return cls({name: _read(path, f"variable_{number}") for number, name in enumerate(names)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        first_release = "_dataset" in state
        vars(self).update(
            {"maps": {None: VariableMap(state["_dataset"])}} if first_release else state
        )

    # What follows serves the commands, and is no part of the public API.

    @property
    def joint(self) -> bool:
        return any("steps" in each.dataset for each in self.maps.values())

    def require_all(self, names: list[Any]) -> None:
        if self.joint:
            require_same(names, list(self.maps), "the map")

    def map_of(self, name: Any) -> VariableMap:
        if name not in self.maps and None not in self.maps:
            raise ValueError(f"The map is for {list(self.maps)}, not {name!r}. Choose one of them.")
        return self.maps[name if name in self.maps else None]

    def _name_of(self, key: Any) -> Any:
        return self.maps[None].dataset.attrs.get("variable") if key is None else key


def _read(path: PathLike, group: str | None) -> VariableMap:
    dataset = open_dataset(path, group=group)
    if "curves" not in dataset or not {"by", "levels"} <= set(dataset.attrs):
        dataset.close()
        raise ValueError(f"{path} has lost its curves or its labels. Fit the map again.")
    if dataset.nbytes > 256e6:
        chunks = dict.fromkeys(dataset.dims, "auto") | {
            d: -1 for d in dataset.dims if d in (*CORE, *STEPS_DIMS, *ROTATIONS_DIMS)
        }
        dataset = dataset.drop_encoding().chunk(chunks)
    else:
        with dataset:
            dataset = dataset.load().drop_encoding()
    with reporting_damage(path, "Fit the map again."):
        check_saved_map(dataset)
    return VariableMap(dataset)
