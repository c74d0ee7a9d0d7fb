"""Calibrate a block cell by cell. These functions run wherever dask sends them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.algorithm import calibrate_group
from dicali.core.fit import Caveats
from dicali.core.group import summarise
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import Bounds, bound_holding, bounds_by_group, parse_bounds
from dicali.core.knowledge.fitting import from_sample
from dicali.core.map import Curve
from dicali.core.options import Options
from dicali.core.samples.pool import Pool
from dicali.core.samples.sample import MIN_VALUES, Sample
from dicali.core.threads import in_parallel
from dicali.labelled.blocks import UNLABELLED, Block, Series
from dicali.labelled.caveats import CellCaveats, Observer, report

#: Cells are shared out over threads only if a block has this many values for each.
_VALUES_A_THREAD = 2_000


class CellFit(NamedTuple):
    series: dict[int, Series]
    #: A group has no curve where the reference has no values at all.
    curves: dict[int, Curve]
    knowledge: dict[int, Knowledge]
    caveats: CellCaveats


@dataclass(frozen=True)
class CellCalibration:
    """How to calibrate every cell."""

    options: Options
    check_fill: bool
    bounds: Bounds | None
    n_components: int
    #: The knowledge of each group number, where it is not fitted from a reference.
    knowledge: Sequence[Knowledge | None] = ()
    #: ``(scale, offset)`` from the reference's units to the predictions'.
    conversion: tuple[float, float] = (1.0, 0.0)
    #: The units that the reference and the predictions state, if both do.
    units: tuple[str, str] | None = None
    trim: int = 0
    #: Without one, each block warns for itself.
    observer: Observer | None = None

    def calibrate(self, preds: Block, reference: Block | None = None, *, threads: int) -> NDArray:
        result, rows = preds.blank()
        watch = self.observer and self.observer.watch

        def calibrate_cell(cell: tuple[int, ...]) -> CellCaveats:
            fit = self._fit_cell(cell, preds, reference)
            for group, (where, values, _) in fit.series.items():
                mapped = fit.curves[group](values) if group in fit.curves else values * np.nan
                rows[cell][where] = mapped
                if watch and group in fit.knowledge:
                    watch(values, mapped, fit.knowledge[group])
            return fit.caveats

        report(_each_cell(calibrate_cell, preds, threads), self.observer)
        return result

    def fit(
        self,
        preds: Block,
        reference: Block | None = None,
        *,
        threads: int,
        n_groups: int,
        n_knots: int,
    ) -> NDArray:
        """The packed curve of each cell and group. It is all NaN where there is none."""
        packed = np.full((*preds.cell_shape, n_groups, 2, 1 + n_knots), np.nan)

        def pack_cell(cell: tuple[int, ...]) -> CellCaveats:
            fit = self._fit_cell(cell, preds, reference)
            for group in fit.curves.keys() - {UNLABELLED}:
                packed[cell][group] = pack(fit.curves[group], n_knots)
            return fit.caveats

        report(_each_cell(pack_cell, preds, threads), self.observer)
        return packed

    def _fit_cell(self, cell: tuple[int, ...], preds: Block, reference: Block | None) -> CellFit:
        series = preds.by_group(cell, self.check_fill)
        wanted = [group for group in series if group != UNLABELLED]
        if reference is None:
            offered = {group: self.knowledge[group] for group in wanted}
        else:
            offered = self._fit_reference(reference, cell, wanted) if wanted else {}
        known = {group: knowledge for group, knowledge in offered.items() if knowledge}
        weights = (
            [series[g].extras["weights"] for g in known] if "weights" in preds.extras else None
        )
        groups = summarise(
            [series[g].values for g in known], [*known.values()], self.options, weights
        )
        fits = (calibrate_group(group, self.options, self.trim, record=False) for group in groups)
        curves = {group: fit.curve for group, fit in zip(known, fits, strict=True)}

        unchanged = (offered.keys() - known.keys()) | (series.keys() & {UNLABELLED})
        curves |= {group: Curve.identity(parse_bounds(self.bounds)) for group in unchanged}
        caveats = CellCaveats(Caveats.of(groups), cells=bool(groups))
        caveats.groups.add(Caveats(len(series) - len(groups), len(unchanged)))
        if self.units and groups:
            own = [(group.knots.mean, group.knots.std) for group in groups]
            what = "the reference, taken from {!r} to {!r},".format(*self.units)
            caveats.compare_units(own, [(each.mean, each.std) for each in known.values()], what)
        return CellFit(series, curves, known, caveats)

    def _fit_reference(
        self, reference: Block, cell: tuple[int, ...], wanted: list[int]
    ) -> dict[int, Knowledge | None]:
        """The knowledge of each wanted group that has a sample, or None if that is too poor."""
        found = reference.by_group(cell, self.check_fill)
        values = [self._converted(series) for series in found.values()]
        weighted = "weights" in reference.extras
        pool = Pool.of(values, [s.extras["weights"] for s in found.values()] if weighted else None)
        samples = {
            group: each for group, each in zip(found, pool.samples, strict=True) if each.size
        }
        bounds = dict(zip(samples, bounds_by_group([*samples.values()], self.bounds), strict=True))
        # Only the descent uses the mixture, so without one there is no need to fit it.
        n_components = self.n_components if self.options.max_steps else 1

        def fit(sample: Sample, within: Bounds) -> Knowledge | None:
            flat = sample.constant and bound_holding(sample, within) is None
            if flat or sample.size < MIN_VALUES:
                return None
            return Knowledge.of(from_sample(sample, within, n_components, seed=0))

        return {group: fit(samples[group], bounds[group]) for group in wanted if group in samples}

    def _converted(self, series: Series) -> NDArray:
        (scale, offset), each = self.conversion, series.extras.get("scale")
        if each is None and (scale, offset) == (1, 0):
            return series.values
        return series.values.astype(np.float64) * (scale if each is None else each) + offset


def pack(curve: Curve, n_knots: int) -> NDArray:
    """Two rows, padded with NaN: the lower bound and then x, the upper bound and then y."""
    table = np.full((2, 1 + n_knots), np.nan)
    table[:, 0] = np.array(curve.bounds, dtype=np.float64)
    table[:, 1 : 1 + curve.x.size] = curve.x, curve.y
    return table


def apply_curves(
    preds: Block,
    curves: Block,
    *,
    threads: int,
    check_fill: bool,
    conversion: tuple[float, float],
    observer: Observer | None,
) -> NDArray:
    """Map a block by the curves that ``CellCalibration.fit`` packed.

    A value with no curve becomes NaN, and one with no label is left as it is.
    """
    (scale, offset), (result, rows) = conversion, preds.blank()

    def map_cell(cell: tuple[int, ...]) -> None:
        for group, (where, values, _) in preds.by_group(cell, check_fill).items():
            if group != UNLABELLED:
                table = curves.at(cell)[group] * scale + offset
                x, y = table[:, 1:][:, ~np.isnan(table[0, 1:])]
                low, high = (None if math.isnan(bound) else bound for bound in table[:, 0].tolist())
                rows[cell][where] = Curve(x, y, (low, high))(values) if x.size else np.nan

    _each_cell(map_cell, preds, threads)
    return result


def _each_cell(function: Callable, preds: Block, threads: int) -> list:
    worthwhile = preds.values.size // _VALUES_A_THREAD
    return in_parallel(function, preds.cells, at_most=min(threads, worthwhile))
