"""Statistics of many sorted groups, whose values may be spread over several processes.

Calibration needs only sizes, two moments and some order statistics. Each is found exactly while
the values stay where they are, so one process and many run the same algorithm. Every array that
goes in or comes out has one row for each group.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.grouped_values import Columns, GroupedValues
from dicali.core.samples.moments import combined_moments
from dicali.core.samples.processes import ONE_PROCESS, Processes
from dicali.core.samples.quantiles import neighbours
from dicali.core.samples.repeats import WeightSummary
from dicali.core.samples.selection import select_across_processes
from dicali.support.compiled import compiled, compiled_strictly

#: A group with fewer values has no distribution to speak of.
MIN_VALUES = 8
#: A rank's value is the one that covers this point of the rank's unit of weight. It is a little
#: off the middle, where sums of weights such as ½ would leave the choice to rounding.
WITHIN_RANK = 0.5 - 1e-6
#: What a compiled function takes for "no weights".
NO_WEIGHTS = np.empty(0)


class Pool:
    """Sorted groups of finite values. Every process has the same groups, and makes the same calls.

    With weights, a value takes up as many ranks as it has repeats.

    Attributes:
        local: This process's values, with their weights as numbers of repeats.
        counts: How many values each group has, in all processes.
        sizes: How many ranks each group has, which is its count where there are no weights.
        units: How much of the weight that was given makes one repeat.
        pair_units: Likewise for the KSD; see ``WeightSummary``.
        relative: Whether each group's weights are relative.
        running: The local weight of a group up to and including each value, if there are weights.
    """

    def __init__(
        self, local: GroupedValues, processes: Processes = ONE_PROCESS, units: NDArray | None = None
    ) -> None:
        """``local`` is sorted, and its weights are used up. ``units`` overrides their reading."""
        self.local = local
        self.processes = processes
        self.counts = self.sizes = processes.sum(local.counts)
        self.units = np.ones(len(self))
        self.relative = np.zeros(len(self), bool)
        self.pair_units = self.units
        self.running = NO_WEIGHTS
        if any(processes.gather(local.weights is not None)):
            if local.weights is None:
                self.local = replace(local, weights=np.ones(local.values.size))
            if units is None:
                summary = self._weight_summary()
                summary.warn_if_in_doubt()
                units = summary.units()
                self.relative = summary.relative
                self.pair_units = summary.pair_units()
            self._count_repeats(units)

    @classmethod
    def of(
        cls,
        values: NDArray,
        codes: NDArray | None = None,
        n_groups: int = 1,
        weights: NDArray | None = None,
        processes: Processes = ONE_PROCESS,
    ) -> "Pool":
        """Group and sort the values, with the arguments of ``Columns``."""
        return cls(
            GroupedValues.gather([Columns(values, codes, weights)], n_groups).sort(), processes
        )

    def __len__(self) -> int:
        return self.local.starts.size

    @property
    def weighted(self) -> bool:
        return self.local.weights is not None

    @property
    def repeats(self) -> NDArray:
        """The local weights, as compiled functions take them."""
        return NO_WEIGHTS if self.local.weights is None else self.local.weights

    @cached_property
    def local_weight(self) -> NDArray:
        return self.weight_before(self.local.stops[:, None])[:, 0]

    @cached_property
    def weight(self) -> NDArray:
        """Each group's repeats in all processes, which ``sizes`` rounds."""
        return self.processes.sum(self.local_weight)

    @cached_property
    def ends(self) -> NDArray:
        """The least and the greatest value, which are 0 in an empty group."""
        local = self.local
        ends = self.at(np.stack([local.starts, local.stops - 1], axis=1))
        ends[local.counts == 0] = np.inf, -np.inf
        if self.processes.size > 1:
            every = np.array(self.processes.gather(ends))
            ends = np.stack([every[..., 0].min(0), every[..., 1].max(0)], axis=1)
        return np.where(self.counts[:, None] > 0, ends, 0.0)

    @property
    def constant(self) -> NDArray:
        return self.ends[:, 0] == self.ends[:, 1]

    @cached_property
    def scale(self) -> NDArray:
        """A power of two near each group's largest magnitude. In this unit no square overflows."""
        return np.ldexp(0.5, np.frexp(np.abs(self.ends).max(axis=1))[1].clip(-1000))

    @cached_property
    def moments(self) -> tuple[NDArray, NDArray]:
        """The mean and the standard deviation."""
        local = self.local
        weight = self.local_weight
        # The median is within a standard deviation of the mean, so little cancels about it.
        median = self.at(self.index_of((weight // 2).astype(np.int64)[:, None]))[:, 0]
        median[local.counts == 0] = 0
        sums = self.power_sums(np.stack([local.starts, local.stops], axis=1), median)[..., 0]
        offset, square = sums / np.where(weight > 0, weight, 1)
        mean = median / self.scale + offset
        std = np.sqrt((square - offset**2).clip(0))
        if self.processes.size > 1:
            every = np.stack(self.processes.gather([mean, std, weight]), axis=-1)
            mean, std = combined_moments(*every)
        return mean * self.scale, std * self.scale

    def at(self, index: NDArray) -> NDArray:
        """The local values at flat indices, as float64. An empty group's are meaningless."""
        if not self.local.values.size:
            return np.zeros(index.shape)
        return self.local.values.take(index, mode="clip").astype(np.float64, copy=False)

    def search(self, x: NDArray, side: Literal["left", "right"]) -> NDArray:
        """``np.searchsorted`` in each local group, as flat indices.

        ``x`` is rounded to the values' own type, so that a float32 value can be on a bound.
        """
        if self.local.values.dtype == np.float32:
            with np.errstate(over="ignore"):
                x = x.astype(np.float32)
        return self._search(self.local.values, x, side)

    def index_of(self, ranks: NDArray) -> NDArray:
        """The flat indices of local ranks."""
        if not self.weighted:
            return self.local.starts[:, None] + ranks
        index = self.index_covering(ranks + WITHIN_RANK)
        return np.minimum(index, self.local.stops[:, None] - 1)

    def index_covering(self, positions: NDArray) -> NDArray:
        """The first local value at which the running weight passes each position."""
        return self._search(self.running, positions, "right")

    def weight_before(self, index: NDArray) -> NDArray:
        """The local weight of a group's values before flat indices."""
        passed = index - self.local.starts[:, None]
        if not self.running.size:
            return passed.astype(np.float64)
        return np.where(passed > 0, self.running.take(index - 1, mode="clip"), 0.0)

    def weight_below(self, x: NDArray) -> NDArray:
        return self.processes.sum(self.weight_before(self.search(x, "left")))

    def weight_through(self, x: NDArray) -> NDArray:
        """The weight of the values up to and including ``x``."""
        return self.processes.sum(self.weight_before(self.search(x, "right")))

    def select(self, ranks: NDArray) -> NDArray:
        """The order statistics at ``ranks``, counted from 0."""
        if self.processes.size == 1:
            return self.at(self.index_of(ranks))
        return self.covering(ranks + WITHIN_RANK)

    def covering(self, positions: NDArray) -> NDArray:
        """The values that cover these points of the weight, counted over all processes."""

        def weight_below(x: NDArray) -> NDArray:
            index = self._search(self.local.values, x, "left")
            return self.processes.sum(self.weight_before(index))

        return select_across_processes(weight_below, positions).clip(*self.ends.T[..., None])

    def quantiles(self, levels: NDArray) -> NDArray:
        """``np.quantile`` of each group."""
        # A grid's groups have few different sizes.
        sizes, rows = np.unique(self.sizes.clip(1), return_inverse=True)
        (below, above), share = neighbours(levels, sizes[:, None])
        lower = self.select(below[rows])
        upper = self.select(above[rows])
        upper -= lower
        upper *= share[rows]
        return lower + upper

    def power_sums(self, edges: NDArray, centre: NDArray) -> NDArray:
        """Σ w z and Σ w z² between neighbouring flat indices, with z = (x − centre) / scale."""
        gain = 1 / self.scale
        edges = np.ascontiguousarray(edges)
        sums = np.empty((2, len(edges), edges.shape[1] - 1))
        _power_sums(self.local.values, self.repeats, edges, gain, centre * gain, sums)
        return sums

    def take(self, groups: slice | NDArray) -> "Pool":
        """Some of the groups."""
        local = self.local
        taken = self._fresh()
        taken.local = local.take(groups)
        if self.weighted:
            taken.running = (
                GroupedValues(self.running, local.starts, local.stops).take(groups).values
            )
        for name in ("counts", "sizes", "units", "pair_units", "relative"):
            setattr(taken, name, getattr(self, name)[groups])
        return taken

    def repeated(self, groups: NDArray) -> "Pool":
        """A view of the local values, in which a group may have several rows."""
        view = self._fresh()
        view.local = self.local.narrowed(self.local.starts[groups], self.local.stops[groups])
        return view

    def between(self, limits: NDArray) -> "Pool":
        """The values strictly between each group's two limits. Relative weights stay relative."""
        starts = self.search(limits[:, :1], "right")
        stops = self.search(limits[:, 1:], "left")
        inner = self._fresh()
        inner.local = self.local.narrowed(starts[:, 0], stops[:, 0])
        inner.counts = inner.sizes = self.processes.sum(inner.local.counts)
        if self.weighted:
            inner.local = replace(inner.local, weights=self.repeats.copy())
            mean = inner._weight_summary().mean
            inner._count_repeats(np.where(self.relative & (mean > 0), mean, 1.0))
        return inner

    def with_values(self, values: NDArray) -> "Pool":
        """The same groups and weights, with other values that are sorted too."""
        changed = self._fresh()
        changed.local = replace(self.local, values=values)
        return changed

    def _fresh(self) -> "Pool":
        twin = copy.copy(self)
        for name in ("local_weight", "weight", "ends", "scale", "moments"):
            vars(twin).pop(name, None)
        return twin

    def _search(self, array: NDArray, x: NDArray, side: str) -> NDArray:
        x = np.require(x, np.float64, ["C", "W"])
        places = np.empty(x.shape, np.int64)
        _search(array, self.local.starts, self.local.stops, x, side == "right", places)
        return places

    def _weight_summary(self) -> WeightSummary:
        local_summary = WeightSummary.of(self.local.weights, self.local.starts, self.local.stops)
        return WeightSummary.merge(self.processes.gather(local_summary))

    def _count_repeats(self, units: NDArray) -> None:
        self.units = units
        self.running = np.zeros(self.repeats.size)
        _scale_and_sum(self.repeats, self.local.starts, self.local.stops, units, self.running)
        self.sizes = np.rint(self.weight).astype(np.int64)


@compiled
def _search(
    array: NDArray, starts: NDArray, stops: NDArray, x: NDArray, right: bool, places: NDArray
) -> None:
    """A row of ``x`` mostly rises, so each search strides on from where the last one ended."""
    for group in range(x.shape[0]):
        low = starts[group]
        stop = stops[group]
        for i in range(x.shape[1]):
            key = x[group, i]
            stride = 1
            growing = True
            if i > 0 and not key >= x[group, i - 1]:
                low = starts[group]
            while stride:
                value = array[np.uint64(low + stride - 1)] if low + stride <= stop else np.nan
                if value < key or (right and value == key):
                    low += stride
                else:
                    growing = False
                stride = stride * 2 if growing else stride >> 1
            places[group, i] = low


@compiled
def _power_sums(
    values: NDArray, weights: NDArray, edges: NDArray, gain: NDArray, centre: NDArray, sums: NDArray
) -> None:
    """The first two weighted power sums of each part of each group, scaled and centred."""
    for group in range(edges.shape[0]):
        for part in range(edges.shape[1] - 1):
            first = second = 0.0
            for i in range(np.uint64(edges[group, part]), np.uint64(edges[group, part + 1])):
                z = values[i] * gain[group] - centre[group]
                weighted = z * weights[i] if weights.size else z
                first += weighted
                second += weighted * z
            sums[0, group, part] = first
            sums[1, group, part] = second


@compiled_strictly
def _scale_and_sum(
    weights: NDArray, starts: NDArray, stops: NDArray, units: NDArray, running: NDArray
) -> None:
    """Divide the weights by their group's unit, in place, and write each group's running sum."""
    for group in range(starts.size):
        total = 0.0
        for i in range(starts[group], stops[group]):
            weights[i] /= units[group]
            total += weights[i]
            running[i] = total
