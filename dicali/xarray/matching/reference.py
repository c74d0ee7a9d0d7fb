"""Put a reference on the predictions' cells, and say what is pooled or left over."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from dicali.support.warning import warn
from dicali.xarray.matching.cells import match_cells, paired_coordinates
from dicali.xarray.matching.keys import as_text
from dicali.xarray.matching.meaning import SPATIAL, kind_of_dim
from dicali.xarray.matching.tables import PLACE, key_columns, pivot
from dicali.xarray.matching.times import find_time

_NO_PLACES = ("time", "lead", "member")


def on_cells(
    reference: xr.DataArray, preds: xr.DataArray, cells: Sequence[Hashable], notes: list[str]
) -> tuple[xr.DataArray, list[Hashable]]:
    """The reference on the predictions' cells, and its dimensions of samples."""
    keys = key_columns(reference, preds, cells)
    is_table = bool(keys) and reference.dims[0] not in cells
    if is_table:
        pivoted = pivot(reference, keys).data
        is_table = pivoted.sizes[PLACE] <= reference.size / 2
        if not is_table:  # as of ships, which never come back to a place
            _warn_of_pooling(keys)
        reference = pivoted if is_table else reference.drop_vars(keys)

    match = match_cells(preds, cells, reference, "reference")
    if is_table and PLACE in match.indexers:
        unused = ~np.isin(np.arange(reference.sizes[PLACE]), match.indexers[PLACE].values)
        left = reference.isel({PLACE: unused})
        count_unmatched_rows(
            " and ".join(map(str, keys)), left[keys[0]].variable, left.notnull().variable
        )
    sampled = [dim for dim in reference.dims if dim not in match.indexers]
    if not sampled:
        raise ValueError(
            f"reference has only the dimensions {reference.dims}, so one value for each "
            "cell. Give it a dimension of samples, or pool more dimensions with dim."
        )
    unmatched = [dim for dim in cells if dim not in match.dims]
    if doubtful := _pooled_over_space(reference, sampled, preds, cells, unmatched):
        _warn_of_pooling(keys if is_table else doubtful)
    if match.basis:
        notes.append(match.describe(preds))
    if unmatched:
        notes.append(f"the same reference for every {', '.join(map(str, unmatched))}")
    notes.append(f"pooled the reference's {', '.join(map(str, sampled))}")
    return match.select(reference, preds), sampled


def count_unmatched_rows(name: str, labels: xr.Variable, unmatched: xr.Variable) -> None:
    if count := int(unmatched.sum()):
        spread = labels.set_dims(dict(unmatched.sizes)).values[unmatched.values]
        shown = ", ".join(list(dict.fromkeys(map(as_text, spread[:10_000])))[:5])
        warn(
            f"{count} row(s) of the reference have a {name} that preds lacks, such as {shown}, "
            "and are not used. If those are other spellings, make them the same."
        )


def _pooled_over_space(
    reference: xr.DataArray,
    sampled: Sequence[Hashable],
    preds: xr.DataArray,
    cells: Sequence[Hashable],
    unmatched: Sequence[Hashable],
) -> list[Hashable]:
    """The reference's pooled dimensions that may be places, where preds does not pool them."""
    kinds = {dim: kind_of_dim(reference, dim) for dim in sampled if reference.sizes[dim] > 1}
    pooled = [dim for dim in preds.dims if dim not in cells]
    also_pooled = {kind_of_dim(preds, dim) for dim in pooled} & set(SPATIAL)
    others = [dim for dim, kind in kinds.items() if dim not in pooled and kind not in _NO_PLACES]
    spatial = [dim for dim in others if kinds[dim] in SPATIAL and kinds[dim] not in also_pooled]
    unknown = [dim for dim in others if kinds[dim] is None]
    if len(kinds) == len(others):  # with no time axis, the longest holds the samples
        unknown = sorted(unknown, key=reference.sizes.__getitem__)[:-1]
    places = [
        dim
        for dim in unmatched
        if preds.sizes[dim] > 1 and kind_of_dim(preds, dim) not in ("member", "lead")
    ]
    located = any(
        pair.kind in SPATIAL and not pair.of_preds.ndim and pair.other.ndim
        for pair in paired_coordinates(preds, cells, reference)
    )
    has_cells = any(
        preds.sizes[dim] > 1 and kind_of_dim(preds, dim) not in _NO_PLACES for dim in cells
    )
    time = find_time(reference)
    if places and reference.ndim == 1 and time is not None and time.ndim:
        # A table whose dates come again may be of several places, in a column that is not known.
        return [*reference.dims] if time.to_index().has_duplicates else spatial
    if places:
        return spatial + unknown
    return spatial if located or (has_cells and not also_pooled) else []


def _warn_of_pooling(dims: Sequence[Hashable]) -> None:
    warn(
        f"The reference is pooled over {' and '.join(map(str, dims))}, since nothing there matches "
        "the cells of preds, so different places get the same distribution. Give both the same "
        "names or coordinates. If pooling is meant, pass the reference's values as one sample."
    )
