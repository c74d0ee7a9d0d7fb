"""``calibrate_xarray``: calibrate each cell and group of a DataArray."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import xarray as xr

from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import Bounds, parse_bounds
from dicali.core.knowledge.sources import as_knowledge, is_sample
from dicali.core.options import Options, parse_options, whole
from dicali.core.samples.groups import as_label
from dicali.labelled.blocks import Job, Tally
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
    plan = Plan.of(preds, reference, dim, by, bounds, n_components, check_fill, options)
    return plan.calibrate(memory_limit)


@dataclass
class Plan:
    """Everything about a calibration that can be settled without reading the values."""

    preds: xr.DataArray
    operands: dict[str, Operand]
    grouping: Grouping
    job: Job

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
    ) -> "Plan":
        settings, preds, keys = parse_options(**options), decoded(preds, "preds"), as_list(by)
        pooled, labels = pooled_dims(preds, dim), [labels_of(preds, key, "preds") for key in keys]
        grouping = Grouping.of(labels)
        operands = {"preds": Operand(preds.variable, pooled, grouping.encode(labels))}
        bounds = None if bounds is None else parse_bounds(bounds)
        n_components = whole("n_components", n_components, 1)
        job = Job(
            settings,
            len(pooled),
            len(keys),
            check_fill,
            None,
            bounds=bounds,
            n_components=n_components,
        )
        if not isinstance(reference, xr.DataArray | xr.Dataset):
            return cls(
                preds,
                operands,
                grouping,
                replace(job, knowledge=_by_number(reference, grouping, job)),
            )

        reference = decoded(reference, "reference")
        shared = [name for name in reference.dims if name in operands["preds"].cells]
        reference = aligned(reference, preds, shared, "reference")
        theirs = [name for name in reference.dims if name not in shared]
        if not theirs:
            raise ValueError(
                f"reference has only the dimensions {reference.dims}, so one value for each "
                "cell. Give it a dimension of samples, or pool more dimensions with dim."
            )
        labels = [labels_of(reference, key, "reference") for key in keys]
        grouping.require_within(Grouping.of(labels), label_names(keys), "reference")
        operands["reference"] = Operand(reference.variable, theirs, grouping.encode(labels))
        units = reference.attrs.get("units"), preds.attrs.get("units")
        job = replace(
            job, n_pooled_reference=len(theirs), conversion=to_units_of_preds(*units, "reference")
        )
        # A wet month can lack the pile of zeros that would otherwise show the bound.
        if bounds is None and any(
            "precipitation" in a.attrs.get("standard_name", "") for a in (preds, reference)
        ):
            job = replace(job, bounds=(0.0, None))
        return cls(preds, operands, grouping, job)

    def calibrate(
        self, memory_limit: int | str, tally: Tally | None = None, lazy: bool = False
    ) -> xr.DataArray:
        ours = self.operands["preds"]
        job, size = replace(self.job, tally=tally), ours.pool * ours.values.dtype.itemsize
        result = over_cells(job.calibrate, self.operands, ours.pooled, size, memory_limit, lazy)
        changed = [f for f in fields(Options) if getattr(job.options, f.name) != f.default]
        described = "".join(f", {f.name}={getattr(job.options, f.name)}" for f in changed)
        return finished(
            result, self.preds, f"calibrated over {', '.join(map(str, ours.pooled))}{described}"
        )


def label_names(keys: Sequence[Any]) -> list[str]:
    return [key if isinstance(key, str) else str(key.name or "labels") for key in keys]


def _by_number(reference: Any, grouping: Grouping, job: Job) -> list[Knowledge | None]:
    """The knowledge of each group number. A combination that is not given is left alone."""

    def convert(source: Any) -> Knowledge:
        if is_sample(source):
            return Knowledge.fit(source, n_components=job.n_components, bounds=job.bounds)
        known = as_knowledge(source)
        return known if job.bounds is None else replace(known, bounds=job.bounds)

    if not isinstance(reference, Mapping):
        return [convert(reference)] * len(grouping.keys)
    table = {
        tuple(map(as_label, key if isinstance(key, tuple) else [key])): convert(source)
        for key, source in reference.items()
    }
    if {len(key) for key in table} != {len(grouping.levels)}:
        raise ValueError(
            f"The knowledge has keys such as {next(iter(reference), None)!r}, but by has "
            f"{len(grouping.levels)} item(s). Give each key one label for each."
        )
    covered = Grouping([list(dict.fromkeys(labels)) for labels in zip(*table, strict=True)])
    grouping.require_within(covered, ["the label"] * len(covered.levels), "the knowledge")
    return [table.get(key) for key in grouping.keys]
