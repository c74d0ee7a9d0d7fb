"""``calibrate_xarray``: calibrate each cell and group of a DataArray."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import xarray as xr

from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import Bounds, parse_bounds
from dicali.core.knowledge.sources import knowledge_of_each
from dicali.core.options import Options, parse_options, whole
from dicali.core.samples.groups import as_label
from dicali.labelled.cellwise import CellCalibration, Observer
from dicali.labelled.conventions import decoded, finished
from dicali.labelled.layout import By, Grouping, aligned, as_list, labels_of, pooled_dims
from dicali.labelled.operands import Operand, over_cells
from dicali.labelled.units import to_units_of_preds


def calibrate_xarray(
    preds: xr.DataArray,
    reference: Any,
    *,
    dim: str | Sequence[str] | None = None,
    by: By = None,
    bounds: Bounds | None = None,
    n_components: int = 5,
    check_fill: bool = True,
    memory_limit: int | str = "2GB",
    **options: Any,
) -> xr.DataArray:
    """Calibrate each cell of ``preds`` toward the same cell of ``reference``.

    The result keeps the name, attributes, coordinates, dimension order and units of ``preds``.
    The inputs are never aligned along pooled dimensions, so periods and calendars may differ.
    Dask input stays lazy. To keep a trend, fit an ``XarrayMap`` on one period and apply it.

    Args:
        preds: The predictions.
        reference: A DataArray of samples, whose units are converted; or any knowledge, or a
            mapping from label to knowledge, whose keys are tuples if ``by`` has several items.
        dim: The dimensions that are pooled. By default, all.
        by: "time.month", "time.season", a coordinate's name, a DataArray of labels, or a list
            of these. Each combination of labels is calibrated on its own.
        bounds: ``(low, high)`` in the units of ``preds``, as for ``Knowledge.fit``.
        n_components: As for ``Knowledge.fit``.
        check_fill: Refuse a value such as -999 that looks like an undeclared fill value.
        memory_limit: For dask input. It sizes the chunks, and a larger pool is refused.
        **options: See ``Options``.

    >>> from numpy.random import default_rng
    >>> rng = default_rng(0)
    >>> model = xr.DataArray(rng.normal(280, 1, (99, 2)), dims=("time", "x"), attrs={"units": "K"})
    >>> seen = xr.DataArray(rng.normal(9, 0.1, (2, 9)), dims=("x", "time"), attrs={"units": "degC"})
    >>> calibrate_xarray(model, seen, dim="time").mean("time").values.round()
    array([282., 282.])
    """
    inputs = MatchedInputs.of(preds, reference, dim, by, bounds, n_components, check_fill, options)
    return inputs.calibrate(memory_limit)


@dataclass
class MatchedInputs:
    """Everything about a calibration that can be settled without reading the values."""

    preds: xr.DataArray
    operands: dict[str, Operand]
    grouping: Grouping
    how: CellCalibration

    @classmethod
    def of(
        cls,
        preds: xr.DataArray,
        reference: Any,
        dim: Any,
        by: By,
        bounds: Bounds | None,
        n_components: int,
        check_fill: bool,
        options: Mapping[str, Any],
    ) -> "MatchedInputs":
        settings, preds, keys = parse_options(**options), decoded(preds, "preds"), as_list(by)
        pooled, labels = pooled_dims(preds, dim), [labels_of(preds, key, "preds") for key in keys]
        grouping = Grouping.of(labels)
        operands = {"preds": Operand(preds.variable, pooled, grouping.encode(labels))}
        bounds = None if bounds is None else parse_bounds(bounds)
        n_components = whole("n_components", n_components, 1)
        how = CellCalibration(settings, check_fill, bounds, n_components)
        if not isinstance(reference, xr.DataArray | xr.Dataset):
            knowledge = _by_number(reference, grouping, how)
            return cls(preds, operands, grouping, replace(how, knowledge=knowledge))

        reference = decoded(reference, "reference")
        shared = [name for name in reference.dims if name in operands["preds"].cells]
        reference = aligned(reference, preds, shared, "reference")
        sampled = [name for name in reference.dims if name not in shared]
        if not sampled:
            raise ValueError(
                f"reference has only the dimensions {reference.dims}, so one value for each "
                "cell. Give it a dimension of samples, or pool more dimensions with dim."
            )
        labels = [labels_of(reference, key, "reference") for key in keys]
        grouping.require_within(Grouping.of(labels), label_names(keys), "reference")
        operands["reference"] = Operand(reference.variable, sampled, grouping.encode(labels))
        units = reference.attrs.get("units"), preds.attrs.get("units")
        how = replace(how, conversion=to_units_of_preds(*units, "reference"))
        # A wet month can lack the pile of zeros that would otherwise show the bound.
        if bounds is None and any(
            "precipitation" in a.attrs.get("standard_name", "") for a in (preds, reference)
        ):
            how = replace(how, bounds=(0.0, None))
        return cls(preds, operands, grouping, how)

    def calibrate(
        self, memory_limit: int | str, observer: Observer | None = None, lazy: bool = False
    ) -> xr.DataArray:
        preds, how = self.operands["preds"], replace(self.how, observer=observer)
        size = preds.pool * preds.values.dtype.itemsize
        result = over_cells(how.calibrate, self.operands, preds.pooled, size, memory_limit, lazy)
        changed = [f for f in fields(Options) if getattr(how.options, f.name) != f.default]
        described = "".join(f", {f.name}={getattr(how.options, f.name)}" for f in changed)
        return finished(
            result, self.preds, f"calibrated over {', '.join(map(str, preds.pooled))}{described}"
        )


def label_names(keys: Sequence[Any]) -> list[str]:
    return [key if isinstance(key, str) else str(key.name or "labels") for key in keys]


def _by_number(reference: Any, grouping: Grouping, how: CellCalibration) -> list[Knowledge | None]:
    """The knowledge of each group number. A combination that is not given is left alone."""
    if not isinstance(reference, Mapping):
        (known,) = knowledge_of_each({None: reference}, how.n_components, how.bounds).values()
        return [known] * len(grouping.keys)
    given = {
        tuple(map(as_label, key if isinstance(key, tuple) else [key])): source
        for key, source in reference.items()
    }
    table = knowledge_of_each(given, how.n_components, how.bounds)
    if {len(key) for key in table} != {len(grouping.levels)}:
        raise ValueError(
            f"The knowledge has keys such as {next(iter(reference), None)!r}, but by has "
            f"{len(grouping.levels)} item(s). Give each key one label for each."
        )
    covered = Grouping([list(dict.fromkeys(labels)) for labels in zip(*table, strict=True)])
    grouping.require_within(covered, ["the label"] * len(covered.levels), "the knowledge")
    return [table.get(key) for key in grouping.keys]
