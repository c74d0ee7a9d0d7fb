"""Fit the maps of a block of cells. This runs wherever dask sends it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.algorithm import calibrate_groups
from dicali.core.blocks import GROUPS_A_BLOCK, pool_with_sizes
from dicali.core.caveats import Caveats
from dicali.core.curves import Curves
from dicali.core.inputs.arrays import chunks
from dicali.core.knowledge.bounds import ROUNDING, Bounds, as_row, bound_holding
from dicali.core.knowledge.distribution import Knowledge, stack_of
from dicali.core.knowledge.fitting import find_bounds, from_samples
from dicali.core.knowledge.stack import BODY, TABLE_LEVELS, KnowledgeStack
from dicali.core.options import Options
from dicali.core.prepared import PreparedGroups
from dicali.core.samples.grouped_values import Columns
from dicali.core.samples.moments import moments_by_group
from dicali.core.samples.pool import MIN_VALUES, Pool
from dicali.core.samples.quantiles import LEVELS
from dicali.support.threads import in_parallel
from dicali.xarray.adjusting.applying import read_preds, with_units
from dicali.xarray.adjusting.caveats import CellCaveats, Observer, report
from dicali.xarray.adjusting.members import Members, acted_on, in_window
from dicali.xarray.adjusting.packing import PackedMaps, SavedReference
from dicali.xarray.adjusting.transfer import MapOptions, Transfers, jitter_dry_days, thinned
from dicali.xarray.adjusting.trends import QUANTILE_LEVELS, refuse_both_signs
from dicali.xarray.chunks.blocks import Block, Cells, Slab


class _Offer(NamedTuple):
    """What the reference has for each map of a slab."""

    #: Whether there is anything, and whether that is enough to be a knowledge.
    offered: NDArray
    usable: NDArray
    bounds: NDArray
    #: The reference's samples, if the knowledge is to be fitted.
    pool: Pool | None = None


class _BlockFit(NamedTuple):
    curves: Curves
    caveats: Caveats
    #: The knowledges' quantiles at ``TABLE_LEVELS``.
    table: NDArray


class SlabFit(NamedTuple):
    slab: Slab
    members: Members
    transfers: Transfers
    caveats: CellCaveats
    #: The maps that had a knowledge, its quantiles at ``LEVELS``, and its lowest and highest value.
    rows: NDArray
    quantiles: NDArray
    ends: NDArray

    @property
    def saved_reference(self) -> SavedReference:
        return SavedReference.of(self.members.n_maps, self.rows, self.quantiles, self.ends)


@dataclass(frozen=True)
class CellCalibration:
    """How to calibrate every cell."""

    options: Options
    check_fill: bool
    bounds: Bounds | None
    #: Whether the user gave the bounds, as opposed to their following from a standard name.
    bounds_given: bool
    n_components: int
    n_groups: int
    method: MapOptions = field(default_factory=MapOptions)
    #: The knowledge of each group number, where it is not fitted from a reference.
    knowledge: Sequence[Knowledge | None] = ()
    #: ``(scale, offset)`` from the reference's units to the predictions'.
    conversion: tuple[float, float] = (1.0, 0.0)
    #: The units that the reference and the predictions state, if both do.
    units: tuple[str, str] | None = None
    trim: int = 0
    #: Whether a cell whose reference stays within 1 is bounded there.
    may_be_a_fraction: bool = False
    #: Without one, each block warns for itself.
    observer: Observer | None = None

    @property
    def n_maps(self) -> int:
        """How many maps each cell has."""
        return self.n_groups * self.method.n_anchors

    def calibrate(self, preds: Block, reference: Block | None = None, *, threads: int) -> NDArray:
        """Fit a block's maps, a slab at a time, and apply each at once."""
        result, rows = preds.blank()

        def calibrate_slab(cells: Cells) -> CellCaveats:
            fit = self._fit_slab(cells, preds, reference, remember=self.method != MapOptions())
            mapped, _ = fit.transfers(fit.slab, self.n_groups, self.method)
            if self.bounds is not None and fit.slab.numbers.min() < 0:
                mapped = self._identity()(mapped, np.where(fit.slab.numbers < 0, 0, -1))
            rows[cells.part] = mapped
            self._observe(fit, mapped)
            return fit.caveats

        report(preds.each_slab(calibrate_slab, self._cells_a_slab, threads), self.observer)
        return result

    def fit(
        self, preds: Block, reference: Block | None = None, *, threads: int, n_knots: int
    ) -> NDArray:
        """The packed transfer of each cell and group. It is all NaN where there is none."""
        width = PackedMaps.width(n_knots, self.method.n_statistics)
        packed = np.empty((*preds.cell_shape, self.n_maps, 2, width))
        by_cell = packed.reshape(-1, self.n_maps, 2, width)

        def pack_slab(cells: Cells) -> CellCaveats:
            fit = self._fit_slab(cells, preds, reference, remember=True)
            table = fit.transfers.pack(n_knots, fit.saved_reference).joined()
            by_cell[cells.part] = table.reshape(-1, self.n_maps, 2, width)
            if self.observer and self.observer.outcome:
                self._observe(fit, fit.transfers(fit.slab, self.n_groups, self.method)[0])
            return fit.caveats

        report(preds.each_slab(pack_slab, self._cells_a_slab, threads), self.observer)
        return packed

    def _observe(self, fit: SlabFit, mapped: NDArray) -> None:
        if outcome := self.observer and self.observer.outcome:
            ends = fit.saved_reference.ends.reshape(len(mapped), -1)
            outcome.add_values(fit.slab.values, mapped, ends)
            outcome.add_groups(fit.members, mapped, fit.rows, fit.quantiles, LEVELS)

    @property
    def _cells_a_slab(self) -> int:
        return GROUPS_A_BLOCK // self.n_maps

    def _identity(self) -> Curves:
        return Curves.identity(as_row(self.bounds or (None, None))[None])

    def _fit_slab(
        self, cells: Cells, preds: Block, reference: Block | None, remember: bool
    ) -> SlabFit:
        """``remember`` adds to each curve the statistics that a saved map has."""
        slab = read_preds(preds, cells, self.check_fill, self.n_groups, self.method)
        window = self.method.window
        members = Members.of(slab, self.n_groups, window, in_window)
        offer = self._offer(reference, cells)
        raw_moments = None
        values = members.values
        if self.method.adapt_frequency:
            flat = members.flat()
            raw_moments = moments_by_group(flat.values, flat.codes, members.n_maps)
            values = jitter_dry_days(members, offer.bounds[:, 0], raw_moments[:, 1])
        columns = Columns(values, members.codes, members.extras.get("weights"))
        pool, sizes = pool_with_sizes(columns, members.n_maps, self.options)

        needed = (members.counts() if pool.weighted else pool.counts) > 0
        if window is not None:
            needed &= Members.of(slab, self.n_groups, window, acted_on).counts() > 0
        rows = np.flatnonzero(needed & offer.usable)
        poor = needed & offer.offered & ~offer.usable
        unlabelled = _cells_with_unlabelled(slab)
        unfitted = Caveats(int(needed.sum()) - rows.size + unlabelled, int(poor.sum()) + unlabelled)
        caveats = CellCaveats(unfitted, cells=np.unique(rows // self.n_maps).size)

        # Each map's mean and standard deviation, of the predictions and of the reference.
        moments = np.zeros((2, members.n_maps, 2))
        predicted, observed = moments
        fitted = np.zeros(members.n_maps, bool)

        def fit_block(block_rows: NDArray) -> _BlockFit:
            known = self._knowledge(offer, block_rows)
            block_sizes = None if sizes is None else sizes[block_rows]
            groups = PreparedGroups.of(pool.take(block_rows), known, self.options, block_sizes)
            fits = calibrate_groups(groups, self.options, self.trim, record=False)
            predicted[block_rows] = np.column_stack([groups.knots.mean, groups.knots.std])
            observed[block_rows] = np.column_stack(known.clipped_moments)
            fitted[block_rows] = ~groups.left_alone
            return _BlockFit(fits.curves, Caveats.of(groups, fits, self.options), known.table)

        blocks = in_parallel(fit_block, [rows[part] for part in chunks(rows.size, GROUPS_A_BLOCK)])
        for block in blocks:
            caveats.groups.add(block.caveats)
        curves = Curves.join([block.curves for block in blocks] or [self._identity()])
        if rows.size < members.n_maps:  # a poor reference gives the identity, and none gives NaN
            order = np.where(poor, len(curves), -1)
            order[rows] = np.arange(rows.size)
            curves = Curves.join([curves, self._identity()]).take(order)
        self._compare_units(moments, needed & offer.usable, caveats)

        transfers = Transfers.plain(curves)
        if remember:
            plain = Pool.of(values, members.codes, members.n_maps) if pool.weighted else pool
            transfers = self._remembering(curves, plain, raw_moments, fitted)
        table = np.vstack([np.empty((0, TABLE_LEVELS.size)), *(block.table for block in blocks)])
        return SlabFit(
            slab=slab,
            members=members,
            transfers=transfers,
            caveats=caveats,
            rows=rows,
            quantiles=table[:, BODY],
            ends=table[:, [0, -1]],
        )

    def _compare_units(self, moments: NDArray, counted: NDArray, caveats: CellCaveats) -> None:
        """``moments`` is (2, maps, 2): the mean and the standard deviation of both inputs."""
        if self.units:
            predicted, other = moments.reshape(2, -1, self.n_maps, 2)
            what = with_units("the reference", *self.units)
            caveats.compare_units(predicted, other, counted.reshape(-1, self.n_maps), what)

    def _remembering(
        self, curves: Curves, pool: Pool, raw_moments: NDArray | None, fitted: NDArray
    ) -> Transfers:
        """With the statistics of the values that the curves were fitted to."""
        curves = curves if self.method.window is None else thinned(curves)
        before = np.transpose(pool.moments) if raw_moments is None else raw_moments
        after = np.transpose(curves.of_pool(pool, np.arange(len(pool))).moments)
        moments = np.where(fitted[:, None, None], np.stack([before, after], axis=1), np.nan)
        quantiles = (
            pool.quantiles(QUANTILE_LEVELS) if self.method.trend else np.empty((len(pool), 0))
        )
        return Transfers(curves, moments, np.where(fitted[:, None], quantiles, np.nan))

    def _offer(self, reference: Block | None, cells: Cells) -> _Offer:
        """What the reference, or else the given knowledge, has for each map of these cells."""
        if reference is None:
            usable = np.tile([known is not None for known in self.knowledge], cells.size)
            bounds_of_groups = [
                as_row(known.bounds if known else (None, None)) for known in self.knowledge
            ]
            return _Offer(
                np.ones(usable.size, bool), usable, np.tile(bounds_of_groups, (cells.size, 1))
            )
        slab = reference.slab(cells, self.check_fill)
        slab = slab._replace(values=converted(slab, self.conversion))
        pool = Members.of(slab, self.n_groups, self.method.window, in_window).pool()
        if self.method.trend == "multiplicative":
            refuse_both_signs(pool, "the reference")
        pool, bounds = find_bounds(pool, self.bounds, self.bounds_given, self.n_maps)
        if self.may_be_a_fraction:
            highest = np.fmax.reduce(slab.values, axis=1).repeat(self.n_maps)
            bounds[highest <= 1 + ROUNDING, 1] = 1
        flat = pool.constant & np.isnan(bound_holding(pool, bounds))
        return _Offer(pool.sizes > 0, ~flat & (pool.sizes >= MIN_VALUES), bounds, pool)

    def _knowledge(self, offer: _Offer, rows: NDArray) -> KnowledgeStack:
        if offer.pool is None:
            return stack_of([self.knowledge[number] for number in rows % self.n_maps])
        # Only the descent uses the mixture, so without one there is no need to fit it.
        descends = self.options.max_steps > 0 and self.options.transport < 1
        n_components = self.n_components if descends else 1
        return from_samples(
            offer.pool.take(rows), offer.bounds[rows], self.bounds_given, n_components, 0
        )


def converted(reference: Slab, conversion: tuple[float, float]) -> NDArray:
    """The reference's values in the predictions' units."""
    scale, offset = conversion
    scale_by_value = reference.extras.get("scale")
    if scale_by_value is None and (scale, offset) == (1, 0):
        return reference.values
    return (
        reference.values.astype(np.float64) * (scale if scale_by_value is None else scale_by_value)
        + offset
    )


def _cells_with_unlabelled(slab: Slab) -> int:
    """How many cells have a value that belongs to no group."""
    if slab.numbers.min() >= 0:
        return 0
    return int(((slab.numbers < 0) & ~np.isnan(slab.values)).any(axis=1).sum())
