"""Fit the fixed map of ``tune`` in each cell, from values that share their valid times."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dicali.core.caveats import Caveats
from dicali.core.curves import Curves
from dicali.core.knowledge.bounds import as_row
from dicali.core.samples.pool import MIN_VALUES, Pool
from dicali.core.samples.quantiles import LEVELS
from dicali.forecast.choice import MIN_PAIRS, fixed_map, has_skill
from dicali.forecast.folds import PairTable
from dicali.labelled.adjusting.caveats import CellCaveats
from dicali.labelled.adjusting.fitting import CellCalibration, SlabFit, converted
from dicali.labelled.adjusting.members import Members, in_window
from dicali.labelled.chunks.blocks import Block, Cells, Slab


@dataclass(frozen=True)
class PairedCalibration(CellCalibration):
    """Both inputs have an extra, "moment", which is equal where two values belong together."""

    def _fit_slab(
        self, cells: Cells, preds: Block, reference: Block | None, remember: bool
    ) -> SlabFit:
        assert reference is not None
        slab, seen = (each.slab(cells, self.check_fill) for each in (preds, reference))
        seen = seen._replace(values=converted(seen, self.conversion))
        slab = slab._replace(extras=slab.extras | {"target": _targets(slab, seen)})
        members = Members.of(slab, self.n_groups, self.method.window, in_window).flat()
        complete = ~np.isnan(members.extras["target"]) & (members.extras.get("weights", 1) > 0)
        # By cell, and then in the order of time, since the folds are stretches of it.
        order = np.lexsort([members.extras["moment"], members.codes // self.n_maps])
        columns = members.values.astype(np.float64), members.extras["target"], members.codes
        pairs = PairTable(*columns, members.extras.get("weights")).take(order[complete[order]])
        edges = np.searchsorted(pairs.codes // self.n_maps, np.arange(cells.size + 1))

        parts, unskilled = [], np.zeros(cells.size, bool)
        for cell in range(cells.size):
            own = pairs.take(np.arange(edges[cell], edges[cell + 1]))
            own = own._replace(codes=own.codes % self.n_maps)
            if np.bincount(own.codes).max(initial=0) < MIN_PAIRS:
                parts.append(self._identity().take(np.zeros(self.n_maps, int)))
                continue
            bounds = None if self.bounds is None else as_row(self.bounds)
            if self.may_be_a_fraction and own.target.max() <= 1:
                bounds = np.array([0.0, 1.0])
            parts.append(fixed_map(own, self.n_maps, bounds))
            unskilled[cell] = not has_skill(own, self.n_maps)

        labels, pool = Pool.of(pairs.target, pairs.codes, members.n_maps), members.pool(False)
        largest = labels.counts.reshape(cells.size, -1).max(axis=1).repeat(self.n_maps)
        fitted, needed = (labels.counts >= MIN_VALUES) & (largest >= MIN_PAIRS), pool.counts > 0
        # A cell that was never observed has no map. Other groups of too few pairs are left alone.
        has_map = needed & ~np.isnan(seen.values).all(axis=1).repeat(self.n_maps)
        curves = Curves.join(parts).take(np.where(has_map, np.arange(has_map.size), -1))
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
        return SlabFit(slab, members, transfers, caveats, rows, known.quantiles(LEVELS), known.ends)


def _targets(preds: Slab, reference: Slab) -> NDArray:
    """For each prediction, the reference's value at its moment, or NaN."""
    found = np.full(preds.values.shape, np.nan)
    wanted, offered = (
        np.broadcast_to(each.extras["moment"], each.values.shape) for each in (preds, reference)
    )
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
            found[cell, matches] = values[valid][first][nearest[matches]]
    return found
