"""``joint=True``: reorder a Dataset's calibrated variables, cell by cell and season by season."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dicali.joint.reordering import fit_reordering, random_rotations, reorder, table_size
from dicali.labelled.adjusting.cellwise import Cell, each_cell
from dicali.labelled.adjusting.trends import REACH
from dicali.labelled.chunks.blocks import UNLABELLED, Block
from dicali.labelled.chunks.operands import Operand, Running, over_cells
from dicali.labelled.inputs import MatchedInputs
from dicali.support.warning import warn

STEPS_DIMS = ("joint_group", "joint_entry")
ROTATIONS_DIMS = ("joint_step", "joint_row", "joint_column")
#: With a window, values are reordered within this many parts of the year.
SEASONS = 12
_CROSSINGS = (("tasmin", "tasmax"), ("tmin", "tmax"), ("tn", "tx"))


def fit_steps(
    matched: Mapping[Any, MatchedInputs], results: Mapping[Any, xr.DataArray], running: Running
) -> dict[str, xr.Variable]:
    """Each cell's steps from the variables as calibrated one by one, and the rotations."""
    first = next(iter(matched.values()))
    operands = _operands({name: each.operands["preds"] for name, each in matched.items()}, results)
    references = {name: each.operands["reference"] for name, each in matched.items()}
    _require_alike(references, "the reference")
    operands |= {f"reference_{n}": each for n, each in enumerate(references.values())}
    n_groups = len(first.grouping.keys) * (SEASONS if first.how.method.window else 1)
    rotations = random_rotations(len(matched), seed=0)
    conversions = [each.how.conversion for each in matched.values()]
    function = partial(_fit_block, rotations=rotations, conversions=conversions, n_groups=n_groups)
    sizes = dict(zip(STEPS_DIMS, (n_groups, table_size(len(matched))), strict=True))
    steps = over_cells(function, operands, [], sizes, np.float64, running)
    return {"steps": steps, "rotations": xr.Variable(ROTATIONS_DIMS, rotations)}


def reordered(
    inputs: Mapping[Any, Operand],
    results: Mapping[Any, xr.DataArray],
    steps: xr.Variable,
    rotations: NDArray,
    scales: list[float],
    running: Running,
) -> dict[Any, xr.DataArray]:
    """``scales`` take each variable from the units that the steps were fitted in to its own."""
    operands = _operands(inputs, results) | {"steps": Operand(steps, list(STEPS_DIMS), [])}
    function = partial(_reorder_block, rotations=rotations, scales=scales)
    kind = np.result_type(*(each.dtype for each in results.values()))
    stacked = over_cells(
        function,
        operands,
        operands["preds"].pooled,
        {"joint_variable": len(results)},
        kind,
        running,
    )
    return {
        name: result.copy(
            data=stacked[..., number].transpose(*result.dims).data.astype(result.dtype)
        )
        for number, (name, result) in enumerate(results.items())
    }


def _operands(
    inputs: Mapping[Any, Operand], results: Mapping[Any, xr.DataArray]
) -> dict[str, Operand]:
    """The calibrated values, with the groups and dates of the raw ones. The first is "preds"."""
    _require_alike(inputs, "preds")
    first = next(iter(inputs.values()))
    dates = {key: value for key, value in first.extras.items() if key in ("day", "year")}
    found = {
        f"preds_{n}": Operand(each.variable, first.pooled, [])
        for n, each in enumerate(results.values())
    }
    return {"preds": replace(found.pop("preds_0"), terms=first.terms, extras=dates)} | found


def _require_alike(operands: Mapping[Any, Operand], name: str) -> None:
    (first, own), *others = operands.items()
    for other, operand in others:
        if dict(operand.values.sizes) != dict(own.values.sizes) or operand.pooled != own.pooled:
            raise ValueError(
                f"joint=True needs all variables at the same points, but in {name}, {first} has "
                f"{dict(own.values.sizes)} and {other} has {dict(operand.values.sizes)}."
            )


def _columns(blocks: list[Block], cell: Cell) -> NDArray:
    return np.stack([block.at(cell).reshape(-1) for block in blocks], axis=-1)


def _seasons(block: Block, cell: Cell, rows: NDArray) -> Iterator[tuple[int, NDArray]]:
    """The rows of each group, or of each of its seasons where there is a window."""
    for group, series in block.by_group(cell, check_fill=False).items():
        index = np.arange(len(rows))[series.where]
        if group != UNLABELLED and "day" not in series.extras:
            yield group, index
        elif group != UNLABELLED:
            season = np.floor(series.extras["day"] * SEASONS)
            yield from ((group * SEASONS + n, index[season == n]) for n in range(SEASONS))


def _periods(block: Block, cell: Cell, index: NDArray) -> list[NDArray]:
    """Stretches of about 30 years, so that no value is moved into another climate."""
    if "year" not in block.extras or not index.size:
        return [index]
    years = block.extra_at("year", cell)[index]
    span = np.ptp(years) + 1
    period = (years.max() - years) * max(1, round(span / (2 * REACH))) // span
    return [index[period == each] for each in np.unique(period)]


def _fit_block(
    *,
    rotations: NDArray,
    conversions: list[tuple[float, float]],
    n_groups: int,
    threads: int,
    **blocks: Block,
) -> NDArray:
    own, other = (
        [b for name, b in blocks.items() if name.startswith(side)]
        for side in ("preds", "reference")
    )
    steps = np.full((*own[0].cell_shape, n_groups, table_size(len(own))), np.nan)

    def fit_cell(cell: Cell) -> int:
        rows, samples = _columns(own, cell), _columns(other, cell).astype(np.float64)
        for column, block, (scale, offset) in zip(samples.T, other, conversions, strict=True):
            column *= block.extra_at("scale", cell) if "scale" in block.extras else scale
            column += offset
        sampled, unordered = dict(_seasons(other[0], cell, samples)), 0
        for number, index in _seasons(own[0], cell, rows):
            if index.size and number in sampled:
                table = fit_reordering(rows[index], samples[sampled[number]], rotations)
                steps[cell][number] = np.nan if table is None else table
                unordered += table is None
        return unordered

    if unordered := sum(each_cell(fit_cell, own[0], threads)):
        warn(
            f"{unordered} cell group(s) have too few days with every variable, so their variables "
            "are only calibrated one by one. Pool more values into each."
        )
    return steps


def _reorder_block(
    *, rotations: NDArray, scales: list[float], steps: Block, threads: int, **blocks: Block
) -> NDArray:
    own = list(blocks.values())
    kind = np.result_type(*(block.values.dtype for block in own))
    result = np.empty((*own[0].values.shape, len(own)), kind)

    def reorder_cell(cell: Cell) -> None:
        rows = _columns(own, cell)
        for number, season in _seasons(own[0], cell, rows):
            table = steps.at(cell)[number].copy()
            table[: len(own) ** 2] /= np.repeat(scales, len(own))
            for index in [] if np.isnan(table[0]) else _periods(own[0], cell, season):
                rows[index] = reorder(rows[index], table, rotations)
        result[cell] = rows.reshape(result[cell].shape)

    each_cell(reorder_cell, own[0], threads)
    return result


def with_crossings_checked(results: dict[Any, xr.DataArray]) -> dict[Any, xr.DataArray]:
    """Warn, when the values are computed, where a day's minimum has come out above its maximum."""
    names: dict[str, Hashable] = {str(name).lower(): name for name in results}
    for low, high in ((names[a], names[b]) for a, b in _CROSSINGS if {a, b} <= set(names)):
        if results[low].attrs.get("units") == results[high].attrs.get("units"):
            pair = results[low].variable, results[high].variable
            check = partial(_warn_of_crossing, names=(low, high))
            checked = xr.apply_ufunc(
                check, *pair, dask="parallelized", output_dtypes=[pair[0].dtype]
            )
            results = results | {low: results[low].copy(data=checked.transpose(*pair[0].dims).data)}
    return results


def _warn_of_crossing(low: NDArray, high: NDArray, names: tuple[Hashable, Hashable]) -> NDArray:
    if count := np.count_nonzero(low > high):
        warn(
            f"{names[0]} is above {names[1]} at {count:,} of {low.size:,} points. To keep it "
            f"below, calibrate {names[1]} and their difference, bounded at 0, and subtract."
        )
    return low
