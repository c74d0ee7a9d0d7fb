"""Calibrate several variables together, so that their dependence follows the reference's too."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.core.calibrate import calibrate
from dicali.core.inputs.alignment import fit_shape
from dicali.core.inputs.arrays import is_a, like, to_numpy
from dicali.core.inputs.groups import Index, Label, as_label, label_array, look_up, split
from dicali.core.knowledge.sources import as_knowledge_table
from dicali.core.map import CalibrationMap
from dicali.joint.reordering import fit_reordering, random_rotations, reorder
from dicali.support.aliases import Array
from dicali.support.arguments import whole
from dicali.support.warning import warn


@dataclass(frozen=True, eq=False, repr=False)
class JointMap:
    """Each variable's own map, and the steps that reorder the results.

    A row's result depends on the rows that it comes with, so apply it to whole periods.
    """

    marginals: list[CalibrationMap]
    rotations: NDArray
    #: The steps of each group, or None where there were too few rows to fit them.
    tables: dict[Label, NDArray | None]
    #: The variables' names, if they had any.
    names: list[Hashable] | None

    def __call__(self, preds: Array, groups: Array = None) -> Array:
        """Calibrate ``preds`` of shape (..., variables), and return the same shape and kind."""
        values, places = _variables(preds, "preds", self.names, len(self.marginals))
        labels = None if None in self.tables else _row_labels(groups, preds)
        columns = [fitted(values[..., k], labels) for k, fitted in enumerate(self.marginals)]
        result = self.reordered(np.stack(columns, axis=-1), labels)
        return like(result[..., np.argsort(places)], preds)

    def reordered(self, values: NDArray, labels: NDArray | None) -> NDArray:
        """Reorder, in place, values that have been calibrated one variable at a time."""
        rows = values.reshape(-1, values.shape[-1])
        members = _members(values, labels)
        tables = look_up(self.tables, members, "map")
        for index, table in zip(members.values(), tables, strict=True):
            if table is not None:
                rows[index] = reorder(rows[index], table, self.rotations)
        return rows.reshape(values.shape)


@dataclass(frozen=True, eq=False)
class JointCalibration:
    """The result of ``calibrate_joint``: the calibrated ``values``, and a ``map`` for others."""

    values: Array = field(repr=False)
    map: JointMap


def calibrate_joint(
    preds: Array,
    reference: Array | Mapping[Label, Array],
    *,
    groups: Array = None,
    seed: int = 0,
    **options: Any,
) -> JointCalibration:
    """Calibrate each variable, and then reorder its values toward the reference's dependence.

    Each variable keeps exactly the values that ``calibrate`` gives it. A row with a gap keeps
    its own. It costs about 60 sorts of each variable.

    Args:
        preds: (..., variables). Columns that have names are matched by them.
        reference: Samples of any number, (..., variables), or a mapping from group to such.
        groups: Labels for the rows of ``preds``, and of a reference in the same shape.
        seed: Chooses the rotations.
        **options: See ``Options``. A numeric ``strength`` also applies to the reordering.

    >>> x, y, z = np.random.default_rng(0).normal(size=(3, 2000))
    >>> result = calibrate_joint(np.stack([x, y], -1), np.stack([z, z + 0.75 * y], -1))
    >>> np.corrcoef(result.values.T)[0, 1].round(1)
    np.float64(0.8)
    """
    values, _ = _variables(preds, "preds", None, None)
    names = _names(preds)
    count = values.shape[-1]
    labels = _row_labels(groups, preds)
    samples = _samples(reference, names, count, labels, values.shape)
    marginals = []
    columns = []
    for k in range(count):
        knowledge = as_knowledge_table({label: rows[:, k] for label, rows in samples.items()})
        result = calibrate(values[..., k], knowledge, groups=labels, **options)
        marginals.append(result.map)
        columns.append(result.values.reshape(-1))

    rows = np.stack(columns, axis=-1)
    members = _members(values, labels)
    rotations = random_rotations(count, whole("seed", seed, 0))
    tables = {}
    references = look_up(samples, members, "reference")
    for (label, index), sample in zip(members.items(), references, strict=True):
        tables[label] = fit_reordering(rows[index], sample, rotations, options.get("strength", 1))
    if unordered := sum(table is None for table in tables.values()):
        warn(
            f"{unordered} of {len(tables)} group(s) have too few rows without a gap, so their "
            "variables are only calibrated one by one. Pool more rows into each."
        )
    fitted = JointMap(marginals, rotations, tables, names)
    reordered = fitted.reordered(rows.reshape(values.shape), labels)
    return JointCalibration(like(reordered, preds), fitted)


def _names(array: Array) -> list[Hashable] | None:
    if is_a(array, "pandas", "DataFrame"):
        return list(array.columns)
    index = array.indexes.get(array.dims[-1]) if is_a(array, "xarray", "DataArray") else None
    return None if index is None else list(index)


def _variables(
    array: Array, name: str, names: list[Hashable] | None, count: int | None
) -> tuple[NDArray, NDArray]:
    """The values with their variables in the order of ``names``, and where each came from."""
    values = to_numpy(array, name)
    given_names = _names(array)
    if names is not None and given_names is not None and given_names != names:
        missing = [key for key in names + given_names if (key in names) != (key in given_names)]
        if missing:
            raise ValueError(
                f"The variable {missing[0]!r} is on one side only. Give both the same."
            )
        places = np.array([given_names.index(variable) for variable in names])
        return values[..., places], places
    if values.ndim < 2 or values.shape[-1] != (count or values.shape[-1]) or not values.size:
        raise ValueError(
            f"{name} has shape {values.shape}, but should be (..., {count or 'variables'}), with "
            "the same variables along the last axis of both inputs."
        )
    if values.shape[-1] > 50 and values.shape[-1] ** 2 > values.size:
        raise ValueError(
            f"{name} has shape {values.shape}, so more variables than rows. Put the variables last."
        )
    return values, np.arange(values.shape[-1])


def _row_labels(groups: Array, preds: Array) -> NDArray | None:
    """Labels that broadcast against one variable."""
    if is_a(preds, "pandas", "DataFrame"):
        return label_array(groups, preds.iloc[:, 0])
    values = preds if is_a(preds, "xarray", "DataArray") else to_numpy(preds, "preds")
    return label_array(groups, values[..., 0])


def _members(values: NDArray, labels: NDArray | None) -> dict[Label, Index]:
    """Each group's rows that have any value."""
    return split(np.where(np.isnan(values).all(axis=-1), np.nan, 0.0), labels)


def _samples(
    reference: Array | Mapping[Label, Array],
    names: list[Hashable] | None,
    count: int,
    labels: NDArray | None,
    shape: tuple[int, ...],
) -> dict[Label, NDArray]:
    """The reference's rows by group. Under the one key None, they serve every group."""
    if isinstance(reference, Mapping):
        by_label = {}
        for key, sample in reference.items():
            values, _ = _variables(sample, "reference", names, count)
            by_label[as_label(key)] = values.reshape(-1, count)
        return by_label
    values, _ = _variables(reference, "reference", names, count)
    if labels is not None and fit_shape(labels.shape, values.shape[:-1]) is None:
        raise ValueError(
            f"groups labels the rows of preds, of shape {shape}, but reference has shape "
            f"{values.shape}. Give reference as a mapping from group to its samples."
        )
    rows = values.reshape(-1, count)
    return {label: rows[index] for label, index in _members(values, labels).items()}
