"""``joint=True``: reorder a Dataset's calibrated variables, cell by cell and season by season."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dicali.joint.reordering import fit_reordering, random_rotations, reorder, table_size
from dicali.support.warning import warn
from dicali.xarray.adjusting.fitting import converted
from dicali.xarray.adjusting.trends import REACH
from dicali.xarray.chunks.blocks import UNLABELLED, Block, Cells, Slab
from dicali.xarray.chunks.operands import ChunkSettings, Operand, over_cells
from dicali.xarray.inputs import MatchedInputs

STEPS_DIMS = ("joint_group", "joint_entry")
ROTATIONS_DIMS = ("joint_step", "joint_row", "joint_column")
#: With a window, values are reordered within this many parts of the year.
SEASONS = 12
_CROSSINGS = (("tasmin", "tasmax"), ("tmin", "tmax"), ("tn", "tx"))


def fit_steps(
    matched: Mapping[Hashable, MatchedInputs],
    results: Mapping[Hashable, xr.DataArray],
    chunking: ChunkSettings,
) -> dict[str, xr.Variable]:
    """Each cell's steps from the variables as calibrated one by one, and the rotations."""
    first = next(iter(matched.values()))
    operands = _operands(
        {name: inputs.operands["preds"] for name, inputs in matched.items()}, results
    )
    references = {name: inputs.operands["reference"] for name, inputs in matched.items()}
    _require_alike(references, "the reference")
    operands |= {f"reference_{n}": operand for n, operand in enumerate(references.values())}
    n_groups = len(first.grouping.keys) * (SEASONS if first.calibration.method.window else 1)
    rotations = random_rotations(len(matched), seed=0)
    conversions = [inputs.calibration.conversion for inputs in matched.values()]
    function = partial(
        _fit_block,
        rotations=rotations,
        conversions=conversions,
        n_groups=n_groups,
        strength=first.calibration.options.strength,
    )
    sizes = dict(zip(STEPS_DIMS, (n_groups, table_size(len(matched))), strict=True))
    steps = over_cells(
        function, operands=operands, pooled=[], new_dims=sizes, dtype=np.float64, chunking=chunking
    )
    return {"steps": steps, "rotations": xr.Variable(ROTATIONS_DIMS, rotations)}


def reordered(
    inputs: Mapping[Hashable, Operand],
    results: Mapping[Hashable, xr.DataArray],
    steps: xr.Variable,
    rotations: NDArray,
    scales: list[float],
    chunking: ChunkSettings,
) -> dict[Hashable, xr.DataArray]:
    """``scales`` take each variable from the units that the steps were fitted in to its own."""
    operands = _operands(inputs, results) | {"steps": Operand(steps, list(STEPS_DIMS), [])}
    function = partial(_reorder_block, rotations=rotations, scales=scales)
    kind = np.result_type(*(array.dtype for array in results.values()))
    stacked = over_cells(
        function,
        operands=operands,
        pooled=operands["preds"].pooled,
        new_dims={"joint_variable": len(results)},
        dtype=kind,
        chunking=chunking,
    )
    return {
        name: result.copy(
            data=stacked[..., number].transpose(*result.dims).data.astype(result.dtype)
        )
        for number, (name, result) in enumerate(results.items())
    }


def _operands(
    inputs: Mapping[Hashable, Operand], results: Mapping[Hashable, xr.DataArray]
) -> dict[str, Operand]:
    """The calibrated values, with the groups and dates of the raw ones. The first is "preds"."""
    _require_alike(inputs, "preds")
    first = next(iter(inputs.values()))
    dates = {key: value for key, value in first.extras.items() if key in ("day", "year")}
    operands = {
        f"preds_{n}": Operand(array.variable, first.pooled, [])
        for n, array in enumerate(results.values())
    }
    return {"preds": replace(operands.pop("preds_0"), terms=first.terms, extras=dates)} | operands


def _require_alike(operands: Mapping[Hashable, Operand], name: str) -> None:
    """Refuse variables that are not at the same points."""
    (first, first_operand), *others = operands.items()
    for other, operand in others:
        if (
            dict(operand.values.sizes) != dict(first_operand.values.sizes)
            or operand.pooled != first_operand.pooled
        ):
            raise ValueError(
                f"joint=True needs all variables at the same points, but in {name}, {first} has "
                f"{dict(first_operand.values.sizes)} and {other} has {dict(operand.values.sizes)}."
            )


def _seasons(cell: Slab) -> Iterator[tuple[int, NDArray]]:
    """Where each group is in one cell, or each of its seasons where there is a window."""
    numbers = np.where(np.isnan(cell.values), UNLABELLED, cell.numbers)[0]
    if "day" in cell.extras:
        season = np.floor(cell.extras["day"][0] * SEASONS)
        numbers = np.where(np.isnan(season), UNLABELLED, numbers * SEASONS + season).astype(int)
    for number in np.unique(numbers[numbers >= 0]).tolist():
        yield number, np.flatnonzero(numbers == number)


def _periods(cell: Slab, index: NDArray) -> list[NDArray]:
    """Stretches of about 30 years, so that no value is moved into another climate."""
    if "year" not in cell.extras:
        return [index]
    years = np.broadcast_to(cell.extras["year"], cell.values.shape)[0, index]
    span = np.ptp(years) + 1
    period = (years.max() - years) * max(1, round(span / (2 * REACH))) // span
    return [index[period == number] for number in np.unique(period)]


def _fit_block(
    *,
    rotations: NDArray,
    conversions: list[tuple[float, float]],
    n_groups: int,
    strength: float | str,
    threads: int,
    **blocks: Block,
) -> NDArray:
    """The steps of the joint reordering, for each cell and group of a block."""
    pred_blocks = [block for name, block in blocks.items() if name.startswith("preds")]
    reference_blocks = [block for name, block in blocks.items() if name.startswith("reference")]
    steps = np.full((*pred_blocks[0].cell_shape, n_groups, table_size(len(pred_blocks))), np.nan)

    def fit_cell(cell: Cells) -> int:
        preds = [block.slab(cell, check_fill=False) for block in pred_blocks]
        references = [block.slab(cell, check_fill=False) for block in reference_blocks]
        rows = np.stack([slab.values[0] for slab in preds], axis=-1)
        samples = np.stack([*map(converted, references, conversions)], axis=-1)[0]
        sampled = dict(_seasons(references[0]))
        unordered = 0
        for number, index in _seasons(preds[0]):
            if number in sampled:
                table = fit_reordering(rows[index], samples[sampled[number]], rotations, strength)
                if table is None:
                    unordered += 1
                else:
                    by_cell[cell.part, number] = table
        return unordered

    by_cell = steps.reshape(-1, *steps.shape[-2:])
    if unordered := sum(pred_blocks[0].each_slab(fit_cell, 1, threads)):
        warn(
            f"{unordered} cell group(s) have too few days with every variable, so their variables "
            "are only calibrated one by one. Pool more values into each."
        )
    return steps


def _reorder_block(
    *, rotations: NDArray, scales: list[float], steps: Block, threads: int, **blocks: Block
) -> NDArray:
    """Reorder the variables of each cell of a block, which come back along a last axis."""
    all_blocks = list(blocks.values())
    kind = np.result_type(*(block.values.dtype for block in all_blocks))
    result = np.empty((*all_blocks[0].values.shape, len(all_blocks)), kind)

    def reorder_cell(cell: Cells) -> None:
        slabs = [block.slab(cell, check_fill=False) for block in all_blocks]
        rows = np.stack([variable_slab.values[0] for variable_slab in slabs], axis=-1)
        for number, season in _seasons(slabs[0]):
            table = steps.rows(cell)[0, number].copy()
            if np.isnan(table[0]):
                continue
            # The table begins with a matrix that has a row in each variable's units.
            table[: len(all_blocks) ** 2] /= np.repeat(scales, len(all_blocks))
            for index in _periods(slabs[0], season):
                rows[index] = reorder(rows[index], table, rotations)
        result.reshape(-1, *rows.shape)[cell.part] = rows

    all_blocks[0].each_slab(reorder_cell, 1, threads)
    return result


def with_crossings_checked(results: dict[Hashable, xr.DataArray]) -> dict[Hashable, xr.DataArray]:
    """Warn, when the values are computed, where a day's minimum has come out above its maximum."""
    names: dict[str, Hashable] = {str(name).lower(): name for name in results}
    for low, high in ((names[a], names[b]) for a, b in _CROSSINGS if {a, b} <= set(names)):
        if results[low].attrs.get("units") == results[high].attrs.get("units"):
            lows = results[low].variable
            checked = xr.apply_ufunc(
                partial(_warn_of_crossing, names=(low, high)),
                lows,
                results[high].variable,
                dask="parallelized",
                output_dtypes=[lows.dtype],
            )
            results = results | {low: results[low].copy(data=checked.transpose(*lows.dims).data)}
    return results


def _warn_of_crossing(low: NDArray, high: NDArray, names: tuple[Hashable, Hashable]) -> NDArray:
    if count := np.count_nonzero(low > high):
        warn(
            f"{names[0]} is above {names[1]} at {count:,} of {low.size:,} points. To keep it "
            f"below, calibrate {names[1]} and their difference, bounded at 0, and subtract."
        )
    return low
