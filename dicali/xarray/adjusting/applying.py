"""Apply saved maps to a block of cells. This runs wherever dask sends it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.moments import moments_by_group
from dicali.core.samples.pool import Pool
from dicali.support.storage import reporting_damage
from dicali.xarray.adjusting.caveats import CellCaveats, Observer, report
from dicali.xarray.adjusting.members import Members
from dicali.xarray.adjusting.outcome import Outcome
from dicali.xarray.adjusting.packing import SAVED_LEVELS, PackedMaps, SavedReference
from dicali.xarray.adjusting.transfer import MapOptions, Transfers
from dicali.xarray.adjusting.trends import refuse_both_signs
from dicali.xarray.chunks.blocks import Block, Cells, Slab

#: Fewer values than this, as of one forecast, may well be unlike the fitted period.
_ENOUGH_TO_COMPARE = 100
#: A slab unpacks about this many numbers of its maps at most.
_NUMBERS_A_SLAB = 1_000_000


@dataclass(frozen=True)
class CellMapping:
    """How to apply the transfers that ``CellCalibration.fit`` packed."""

    method: MapOptions
    n_statistics: int
    check_fill: bool
    #: ``(scale, offset)`` from the map's units to the predictions'.
    conversion: tuple[float, float]
    #: The units that the map and the predictions state, if both do.
    units: tuple[str, str] | None
    #: Whether the curves are read lazily, and so could not be checked as they were loaded.
    unchecked: bool
    #: How many last columns describe the reference. Maps before version 3 have none.
    n_reference: int = 0
    #: A forecast's map is meant to rescale anomalies, where a projection's is not.
    is_for_forecasts: bool = False
    observer: Observer | None = None

    def __call__(self, preds: Block, curves: Block, *, threads: int) -> NDArray:
        """A value with no curve becomes NaN, and one with no label is left as it is."""
        scale, offset = self.conversion
        result, rows = preds.blank()
        n_maps, _, width = curves.pooled_shape
        n_groups = n_maps // self.method.n_anchors

        def map_slab(cells: Cells) -> CellCaveats:
            slab = read_preds(preds, cells, self.check_fill, n_groups, self.method)
            table = curves.rows(cells).reshape(-1, 2, width)
            if self.unchecked:
                with reporting_damage("The map", "Fit it again."):
                    PackedMaps.split(table, self.n_statistics, self.n_reference).check()
            packed = PackedMaps.split(table * scale + offset, self.n_statistics, self.n_reference)
            transfers = Transfers.unpack(packed)
            rows[cells.part], members = transfers(slab, n_groups, self.method)
            if self.observer and self.observer.outcome:
                outcome = self.observer.outcome
                _observe(outcome, slab.values, rows[cells.part], members, packed.reference)
            if not self.n_statistics:
                return CellCaveats()
            return self._compared(members.flat(), rows[cells.part], transfers)

        at_most = _NUMBERS_A_SLAB // (2 * n_maps * width)
        report(preds.each_slab(map_slab, at_most, threads), self.observer)
        return result

    def _compared(self, members: Members, mapped: NDArray, transfers: Transfers) -> CellCaveats:
        """Compare each cell's moments, before and after, with those of its fitted period."""
        by_cell = (len(mapped), -1)
        before_and_after = [
            moments_by_group(values, members.codes, members.n_maps, members.shares)
            for values in (members.values, np.nan_to_num(mapped.reshape(-1)[members.places]))
        ]
        # (cell, map, before or after, mean or standard deviation)
        now = np.stack(before_and_after, axis=1).reshape(len(mapped), -1, 2, 2)
        then = transfers.moments.reshape(now.shape)
        sizes = np.bincount(members.codes, members.shares, members.n_maps).reshape(by_cell)
        sizes = np.where(np.isnan(then[..., 0, 0]), 0, sizes)
        caveats = CellCaveats(cells=int(sizes.any(axis=1).sum()))
        if self.method.trend and self.observer and self.observer.outcome:
            self.observer.outcome.add_changes((now - then)[..., 0].reshape(-1, 2), sizes.ravel())

        enough = sizes.sum(axis=1) >= _ENOUGH_TO_COMPARE
        if self.units:
            what = with_units("what the map was fitted to", *self.units)
            counted = (sizes > 0) & enough[:, None]
            enough &= ~caveats.compare_units(now[:, :, 0], then[:, :, 0], counted, what)
        if enough.any() and not (self.method.trend or self.is_for_forecasts):
            shares = sizes[enough] / sizes[enough].sum(axis=1, keepdims=True)
            now = np.einsum("cg,cgij->cij", shares, np.nan_to_num(now[enough]))
            then = np.einsum("cg,cgij->cij", shares, np.nan_to_num(then[enough]))
            from_zero = (transfers.curves.bounds[:, 0].reshape(by_cell) == 0) & (sizes > 0)
            caveats.compare_signals(now[..., 0], then, from_zero.any(axis=1)[enough])
        return caveats


def _observe(
    outcome: Outcome, raw: NDArray, mapped: NDArray, members: Members, reference: SavedReference
) -> None:
    outcome.add_values(raw, mapped, reference.ends.reshape(len(raw), -1))
    if reference.table.size:
        rows = np.flatnonzero(~np.isnan(reference.quantiles[:, 0]))
        outcome.add_groups(members, mapped, rows, reference.quantiles[rows], SAVED_LEVELS)


def read_preds(
    preds: Block, cells: Cells, check_fill: bool, n_groups: int, method: MapOptions
) -> Slab:
    slab = preds.slab(cells, check_fill)
    if method.trend == "multiplicative":
        refuse_both_signs(
            Pool.of(slab.values, slab.codes(n_groups), cells.size * n_groups), "preds"
        )
    return method.with_draws(slab, n_groups)


def with_units(what: str, given: str, wanted: str) -> str:
    same = f"{what}, also in {given!r},"
    return same if given == wanted else f"{what}, taken from {given!r} to {wanted!r},"
