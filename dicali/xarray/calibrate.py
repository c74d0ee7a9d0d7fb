"""``calibrate_xarray``: calibrate each cell and group of a DataArray."""

from collections.abc import Sequence
from typing import Any, Literal, TypeVar

import xarray as xr

from dicali.core.options import parse_options
from dicali.support.aliases import Array, GivenBounds, Reference
from dicali.xarray.arguments import FitArguments
from dicali.xarray.chunks.operands import ChunkSettings
from dicali.xarray.matching.labels import By
from dicali.xarray.variables import calibrate_all, match_variables, on_chosen_cells, with_results

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def calibrate_xarray(
    preds: Labelled,
    reference: Reference,
    *,
    dim: str | Sequence[str] | None = None,
    by: By = None,
    cells: Literal["same", "nearest"] = "same",
    weights: Array = None,
    window: int | None = None,
    adapt_frequency: Any = False,
    joint: bool = False,
    bounds: GivenBounds = None,
    n_components: int = 5,
    check_fill: bool = True,
    memory_limit: int | str = "2GB",
    **options: Any,
) -> Labelled:
    """Calibrate each cell of ``preds`` toward the same cell of ``reference``.

    The result keeps the name, attributes, coordinates, dimension order and units of ``preds``.
    The inputs are never aligned along pooled dimensions, so periods and calendars may differ. A
    sample of both is compared first, and you are warned if they seem to describe different things.
    Dask input stays lazy. For a projection, use ``XarrayMap.fit`` with ``trend``.

    Args:
        preds: The predictions. Of a Dataset, each variable that the reference also has.
        reference: A DataArray of samples, whose units are converted; or any knowledge, or a
            mapping from label to knowledge, whose keys are tuples if ``by`` has several items.
            For a Dataset, a Dataset or a mapping from variable to one of these.
        dim: The dimensions that are pooled. By default, all.
        by: "time.month", "time.season", a coordinate's name, a DataArray of labels, or a list
            of these. Each combination of labels is calibrated on its own.
        cells: With "nearest", the result is on the reference's cells or stations, each from the
            nearest cell of ``preds`` that has values. One over two cell widths away is NaN.
        weights: A DataArray, a variable's name, or "area" for the cell measure or else the
            cosine of latitude. They also weigh a reference that has them, or the same grid.
        window: With ``by="time.dayofyear"``, each day is calibrated by the values within a
            window of this many days, so that nothing steps at the turn of a month.
        adapt_frequency: Where ``preds`` has too many dry days, wet the missing share at random.
            It may be a mapping by variable.
        joint: For Datasets, also reorder the values so that the variables depend on each other as
            the reference's do. See ``calibrate_joint``.
        bounds: ``(low, high)`` in the units of ``preds``, or a mapping from variable to that. By
            default they follow from the ``standard_name``, or from a point mass.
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
    if "trend" in options:
        raise TypeError("A trend is a change from one period to another. Use XarrayMap.fit.")
    settings = FitArguments(
        options=parse_options(**options),
        dim=dim,
        by=by,
        cells=cells,
        weights=weights,
        window=window,
        adapt_frequency=adapt_frequency,
        joint=joint,
        bounds=bounds,
        n_components=n_components,
        check_fill=check_fill,
    )
    preds = on_chosen_cells(preds, reference, settings)
    matched = match_variables(preds, reference, settings)
    return with_results(preds, calibrate_all(matched, ChunkSettings(memory_limit), {}))
