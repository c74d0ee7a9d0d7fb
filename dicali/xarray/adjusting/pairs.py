"""Fit the fixed map of ``tune`` in each cell, from values that share their valid times."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dicali.core.caveats import Caveats
from dicali.core.curves import Curves
from dicali.core.knowledge.bounds import as_row
from dicali.core.samples.pool import MIN_VALUES, Pool
from dicali.core.samples.quantiles import LEVELS
from dicali.tuning.by_cell import fixed_maps
from dicali.tuning.choice import MIN_PAIRS, has_skill
from dicali.tuning.folds import PairTable
from dicali.xarray.adjusting.caveats import CellCaveats
from dicali.xarray.adjusting.fitting import CellCalibration, SlabFit, converted
from dicali.xarray.adjusting.members import Members, in_window
from dicali.xarray.chunks.blocks import Block, Cells, Slab


@dataclass(frozen=True)
class PairedCalibration(CellCalibration):
    """Both inputs have an extra, "moment", which is equal where two values belong together."""

    def _fit_slab(
        self, cells: Cells, preds: Block, reference: Block | None, remember: bool
    ) -> SlabFit:
        """Pair each prediction with its observation, and tune each cell on its pairs."""
        assert reference is not None
        slab = preds.slab(cells, self.check_fill)
        seen = reference.slab(cells, self.check_fill)
        seen = seen._replace(values=converted(seen, self.conversion))
        slab = slab._replace(extras=slab.extras | {"target": _targets(slab, seen)})
        members = Members.of(slab, self.n_groups, self.method.window, in_window).flat()
        complete = ~np.isnan(members.extras["target"]) & (members.extras.get("weights", 1) > 0)
        # By cell, and then in the order of time, since the folds are stretches of it.
        order = np.lexsort([members.extras["moment"], members.codes // self.n_maps])
        pairs = PairTable(
            preds=members.values.astype(np.float64),
            target=members.extras["target"],
            codes=members.codes,
            weights=members.extras.get("weights"),
        ).take(order[complete[order]])
        maps, unskilled = self._fixed_maps(pairs, cells.size)

        labels = Pool.of(pairs.target, pairs.codes, members.n_maps)
        pool = members.pool(False)
        largest = labels.counts.reshape(cells.size, -1).max(axis=1).repeat(self.n_maps)
        fitted = (labels.counts >= MIN_VALUES) & (largest >= MIN_PAIRS)
        needed = pool.counts > 0
        # A cell that was never observed has no map. Other groups of too few pairs are left alone.
        has_map = needed & ~np.isnan(seen.values).all(axis=1).repeat(self.n_maps)
        curves = maps.take(np.where(has_map, np.arange(has_map.size), -1))
        rows = np.flatnonzero(fitted)
        caveats = CellCaveats(
            Caveats(int(needed.sum()), int((has_map & ~fitted).sum())),
            cells=np.unique(rows // self.n_maps).size,
        )
        caveats.note("skill", unskilled, "")
        self._compare_units(
            np.transpose([pool.moments, labels.moments], (0, 2, 1)), fitted, caveats
        )
        known = labels.take(rows)
        transfers = self._remembering(curves, pool, None, fitted)
        return SlabFit(
            slab=slab,
            members=members,
            transfers=transfers,
            caveats=caveats,
            rows=rows,
            quantiles=known.quantiles(LEVELS),
            ends=known.ends,
        )

    def _fixed_maps(self, pairs: PairTable, n_cells: int) -> tuple[Curves, NDArray]:
        """Every cell's maps, and which cells show no skill. One of too few pairs is left alone."""
        n_maps = self.n_maps
        counts = np.bincount(pairs.codes, minlength=n_cells * n_maps).reshape(n_cells, n_maps)
        is_fitted = counts.max(axis=1) >= MIN_PAIRS
        n_fitted = int(is_fitted.sum())
        maps = self._identity().take(np.zeros(n_cells * n_maps, int))
        unskilled = np.zeros(n_cells, bool)
        if not n_fitted:
            return maps, unskilled

        rows = np.flatnonzero(is_fitted.repeat(n_maps))
        pairs = pairs.take(is_fitted[pairs.codes // n_maps])
        pairs = pairs._replace(codes=rows.searchsorted(pairs.codes))
        bounds = None if self.bounds is None else np.tile(as_row(self.bounds), (n_fitted, 1))
        if self.may_be_a_fraction and bounds is not None:
            beyond_one = np.bincount(pairs.codes // n_maps, pairs.target > 1, n_fitted)
            bounds[beyond_one == 0] = (0.0, 1.0)
        unskilled[is_fitted] = ~has_skill(pairs, n_maps, n_fitted)
        return maps.replaced(rows, fixed_maps(pairs, n_fitted, n_maps, bounds)), unskilled


def _targets(preds: Slab, reference: Slab) -> NDArray:
    """For each prediction, the reference's value at its moment, or NaN."""
    targets = np.full(preds.values.shape, np.nan)
    wanted = np.broadcast_to(preds.extras["moment"], preds.values.shape)
    offered = np.broadcast_to(reference.extras["moment"], reference.values.shape)
    for cell, values in enumerate(reference.values):
        valid = ~np.isnan(values)
        moments, first, places = np.unique(offered[cell, valid], True, True)
        if (values[valid] != values[valid][first][places]).any():
            raise ValueError(
                "paired needs one observation for each time and cell, but the reference has "
                "several that differ. Average its members or places, or match them with preds'."
            )
        if moments.size:
            nearest = moments.searchsorted(wanted[cell]).clip(max=moments.size - 1)
            matches = moments[nearest] == wanted[cell]
            targets[cell, matches] = values[valid][first][nearest[matches]]
    return targets
