"""Fit the maps of a block of cells. This runs wherever dask sends it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.algorithm import calibrate_groups
from dicali.core.caveats import Caveats
from dicali.core.curves import Curves
from dicali.core.group import Groups
from dicali.core.inputs.arrays import chunks
from dicali.core.knowledge.bounds import ROUNDING, Bounds, as_row, bound_holding
from dicali.core.knowledge.distribution import Knowledge, stack_of
from dicali.core.knowledge.fitting import find_bounds, from_samples
from dicali.core.knowledge.stack import BODY, TABLE_LEVELS, KnowledgeStack
from dicali.core.options import Options
from dicali.core.pooled import GROUPS_A_BLOCK, pool_with_sizes
from dicali.core.samples.grouped import Columns
from dicali.core.samples.moments import moments_by_group
from dicali.core.samples.pool import MIN_VALUES, Pool
from dicali.core.samples.quantiles import LEVELS
from dicali.labelled.adjusting.applying import read_preds, with_units
from dicali.labelled.adjusting.caveats import CellCaveats, Observer, report
from dicali.labelled.adjusting.members import Members, acted_on, in_window
from dicali.labelled.adjusting.outcome import REFERENCE_COLUMNS, reference_columns
from dicali.labelled.adjusting.transfer import MapOptions, Transfers, jitter_dry_days, thinned
from dicali.labelled.adjusting.trends import QUANTILE_LEVELS, refuse_both_signs
from dicali.labelled.chunks.blocks import Block, Cells, Slab
from dicali.support.threads import in_parallel


class _Offer(NamedTuple):
    """What the reference has for each map of a slab."""

    #: Whether there is anything, and whether that is enough to be a knowledge.
    offered: NDArray
    usable: NDArray
    bounds: NDArray
    #: The reference's samples, if the knowledge is to be fitted.
    pool: Pool | None = None


class SlabFit(NamedTuple):
    slab: Slab
    members: Members
    transfers: Transfers
    caveats: CellCaveats
    #: The maps that had a knowledge, its quantiles at ``LEVELS``, and its lowest and highest value.
    rows: NDArray
    quantiles: NDArray
    ends: NDArray

    def reference_columns(self) -> NDArray:
        return reference_columns(self.members.n_maps, self.rows, self.quantiles, self.ends)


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
        shape = self.n_maps, 2, 1 + n_knots + self.method.n_statistics + REFERENCE_COLUMNS
        packed = np.empty((*preds.cell_shape, *shape))

        def pack_slab(cells: Cells) -> CellCaveats:
            fit = self._fit_slab(cells, preds, reference, remember=True)
            tables = fit.transfers.pack(n_knots, self.method.n_statistics)
            tables = np.concatenate([tables, fit.reference_columns()], axis=2)
            packed.reshape(-1, *shape)[cells.part] = tables.reshape(-1, *shape)
            if self.observer and self.observer.outcome:
                self._observe(fit, fit.transfers(fit.slab, self.n_groups, self.method)[0])
            return fit.caveats

        report(preds.each_slab(pack_slab, self._cells_a_slab, threads), self.observer)
        return packed

    def _observe(self, fit: SlabFit, mapped: NDArray) -> None:
        if outcome := self.observer and self.observer.outcome:
            ends = fit.reference_columns()[:, [0, 1], [0, -1]].reshape(len(mapped), -1)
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
        slab, window = (
            read_preds(preds, cells, self.check_fill, self.n_groups, self.method),
            self.method.window,
        )
        members, offer = (
            Members.of(slab, self.n_groups, window, in_window),
            self._offer(reference, cells),
        )
        raw_moments, values = None, members.values
        if self.method.adapt_frequency:
            flat = members.flat()
            raw_moments = moments_by_group(flat.values, flat.codes, members.n_maps)
            values = jitter_dry_days(members, offer.bounds[:, 0], raw_moments[:, 1])
        columns = Columns(values, members.codes, members.extras.get("weights"))
        pool, sizes = pool_with_sizes(columns, members.n_maps, self.options)

        needed = (members.counts() if pool.weighted else pool.counts) > 0
        if window is not None:
            needed &= Members.of(slab, self.n_groups, window, acted_on).counts() > 0
        rows, poor = np.flatnonzero(needed & offer.usable), needed & offer.offered & ~offer.usable
        unlabelled = (
            int(((slab.numbers < 0) & ~np.isnan(slab.values)).any(axis=1).sum())
            if slab.numbers.min() < 0
            else 0
        )
        unfitted = Caveats(int(needed.sum()) - rows.size + unlabelled, int(poor.sum()) + unlabelled)
        caveats = CellCaveats(unfitted, cells=np.unique(rows // self.n_maps).size)

        moments, fitted = np.zeros((2, members.n_maps, 2)), np.zeros(members.n_maps, bool)

        def fit_block(own: NDArray) -> tuple[Curves, Caveats, NDArray]:
            known = self._knowledge(offer, own)
            groups = Groups.of(
                pool.take(own), known, self.options, None if sizes is None else sizes[own]
            )
            fits = calibrate_groups(groups, self.options, self.trim, record=False)
            moments[:, own] = np.swapaxes(
                [(groups.knots.mean, groups.knots.std), known.clipped_moments], 1, 2
            )
            fitted[own] = ~groups.left_alone
            return fits.curves, Caveats.of(groups, fits, self.options), known.table

        blocks = in_parallel(fit_block, [rows[part] for part in chunks(rows.size, GROUPS_A_BLOCK)])
        for _, of_block, _ in blocks:
            caveats.groups.add(of_block)
        curves = Curves.join([each for each, _, _ in blocks] or [self._identity()])
        if rows.size < members.n_maps:
            order = np.where(poor, len(curves), -1)
            order[rows] = np.arange(rows.size)
            curves = Curves.join([curves, self._identity()]).take(order)
        self._compare_units(moments, needed & offer.usable, caveats)

        transfers = Transfers.plain(curves)
        if remember:
            plain = Pool.of(values, members.codes, members.n_maps) if pool.weighted else pool
            transfers = self._remembering(curves, plain, raw_moments, fitted)
        table = np.concatenate([each for *_, each in blocks] or [np.empty((0, TABLE_LEVELS.size))])
        return SlabFit(slab, members, transfers, caveats, rows, table[:, BODY], table[:, [0, -1]])

    def _compare_units(self, moments: NDArray, counted: NDArray, caveats: CellCaveats) -> None:
        """``moments`` is (2, maps, 2): the mean and the standard deviation of both inputs."""
        if self.units:
            own, other = moments.reshape(2, -1, self.n_maps, 2)
            what = with_units("the reference", *self.units)
            caveats.compare_units(own, other, counted.reshape(-1, self.n_maps), what)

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
        if reference is None:
            usable = np.tile([each is not None for each in self.knowledge], cells.size)
            own = [as_row(each.bounds if each else (None, None)) for each in self.knowledge]
            return _Offer(np.ones(usable.size, bool), usable, np.tile(own, (cells.size, 1)))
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
    (scale, offset), each = conversion, reference.extras.get("scale")
    if each is None and (scale, offset) == (1, 0):
        return reference.values
    return reference.values.astype(np.float64) * (scale if each is None else each) + offset
