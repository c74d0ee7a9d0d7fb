"""Fit and apply maps cell by cell. These functions run wherever dask sends them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from dicali.core.algorithm import calibrate_group
from dicali.core.caveats import Caveats
from dicali.core.group import summarise
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.bounds import Bounds, bound_holding, bounds_by_group, parse_bounds
from dicali.core.knowledge.fitting import from_sample
from dicali.core.map import Curve
from dicali.core.options import Options
from dicali.core.samples.pool import Pool
from dicali.core.samples.sample import MIN_VALUES, Sample
from dicali.labelled.adjusting.caveats import CellCaveats, Observer, report
from dicali.labelled.adjusting.transfer import (
    Method,
    Transfer,
    moments_of,
    shares,
    transferred,
    untied,
)
from dicali.labelled.adjusting.trends import refuse_both_signs
from dicali.labelled.chunks.blocks import UNLABELLED, Block, Series
from dicali.support.threads import in_parallel

Cell = tuple[int, ...]
T = TypeVar("T")
#: Cells are shared out over threads only if a block has this many values for each.
_VALUES_A_THREAD = 2_000
#: Fewer values than this, as of one forecast, may well be unlike the fitted period.
_ENOUGH_TO_COMPARE = 100


class CellFit(NamedTuple):
    groups: dict[int, Series]
    #: By group, or with a window by group and anchor. There is none where the reference is empty.
    transfers: dict[int, Transfer]
    knowledge: dict[int, Knowledge]
    caveats: CellCaveats


@dataclass(frozen=True)
class CellCalibration:
    """How to calibrate every cell."""

    options: Options
    check_fill: bool
    bounds: Bounds | None
    n_components: int
    method: Method = field(default_factory=Method)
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
        watch, method = None if self.observer is None else self.observer.watch, self.method

        def calibrate_cell(cell: Cell) -> CellCaveats:
            fit = self._fit_cell(cell, preds, reference, remember=method != Method())
            for group, series in fit.groups.items():
                if group == UNLABELLED:
                    mapped = Curve.identity(parse_bounds(self.bounds))(series.values)
                else:
                    mapped = transferred(series, _anchors(fit.transfers, group, method), method)
                rows[cell][series.where] = mapped
                known = _anchors(fit.knowledge, group, method) if watch else {}
                for anchor, knowledge in known.items():
                    own = (
                        method.window.within(anchor, series.extras["day"])
                        if method.window
                        else slice(None)
                    )
                    watch(series.values[own], mapped[own], knowledge)  # type: ignore[misc]
            return fit.caveats

        report(each_cell(calibrate_cell, preds, threads, self._descends), self.observer)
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
        """The packed transfer of each cell and group. It is all NaN where there is none."""
        n_statistics = self.method.n_statistics
        packed = np.full((*preds.cell_shape, n_groups, 2, 1 + n_knots + n_statistics), np.nan)

        def pack_cell(cell: Cell) -> CellCaveats:
            fit = self._fit_cell(cell, preds, reference, remember=True)
            for number, transfer in fit.transfers.items():
                packed[cell][number] = transfer.pack(n_knots, n_statistics)
            return fit.caveats

        report(each_cell(pack_cell, preds, threads, self._descends), self.observer)
        return packed

    @property
    def _descends(self) -> bool:
        return self.options.max_steps > 0 and self.options.transport < 1

    def converted(self, series: Series) -> NDArray:
        """The reference's values in the predictions' units."""
        (scale, offset), each = self.conversion, series.extras.get("scale")
        if each is None and (scale, offset) == (1, 0):
            return series.values
        return series.values.astype(np.float64) * (scale if each is None else each) + offset

    def _fit_cell(
        self, cell: Cell, preds: Block, reference: Block | None, remember: bool
    ) -> CellFit:
        """``remember`` adds to each curve the statistics that a saved map has."""
        groups, window = _read(preds, cell, self.check_fill, self.method), self.method.window
        labelled = {group: series for group, series in groups.items() if group != UNLABELLED}
        series = labelled if window is None else window.split(labelled, needed=True)
        if reference is None:
            offered = {number: self.knowledge[number] for number in series}
        else:
            offered = self._fit_reference(reference, cell, [*series]) if series else {}
        known = {number: knowledge for number, knowledge in offered.items() if knowledge}
        values = [series[number].values for number in known]
        if self.method.adapt_frequency:
            values = [
                untied(series[n], k.bounds[0], moments_of(series[n].values)[1])
                for n, k in known.items()
            ]
        weights = (
            [series[n].extras["weights"] for n in known] if "weights" in preds.extras else None
        )
        summaries = summarise(values, [*known.values()], self.options, weights)

        identity = Transfer(Curve.identity(parse_bounds(self.bounds)))
        transfers = dict.fromkeys(offered.keys() - known.keys(), identity)
        unchanged = len(transfers) + (UNLABELLED in groups)
        fits = [calibrate_group(each, self.options, self.trim, record=False) for each in summaries]
        for number, summary, fit, fitted_to in zip(known, summaries, fits, values, strict=True):
            transfers[number] = Transfer(fit.curve)
            if remember and not summary.obstacle:
                transfers[number] = Transfer.of(
                    fit.curve, series[number].values, fitted_to, self.method
                )

        caveats = CellCaveats(Caveats.of(summaries, fits, self.options), cells=bool(summaries))
        caveats.groups.add(Caveats(len(series) + (UNLABELLED in groups) - len(known), unchanged))
        if self.units and summaries:
            own = [(each.knots.mean, each.knots.std) for each in summaries]
            what = _with_units("the reference", *self.units)
            caveats.compare_units(own, [each.clipped_moments for each in known.values()], what)
        return CellFit(groups, transfers, known, caveats)

    def _fit_reference(
        self, reference: Block, cell: Cell, wanted: list[int]
    ) -> dict[int, Knowledge | None]:
        """The knowledge of each wanted group that has a sample, or None if that is too poor."""
        found = reference.by_group(cell, self.check_fill)
        for series in found.values() if self.method.trend == "multiplicative" else ():
            refuse_both_signs(self.converted(series), "the reference")
        found = found if self.method.window is None else self.method.window.split(found)
        weights = (
            [s.extras["weights"] for s in found.values()] if "weights" in reference.extras else None
        )
        pool = Pool.of([self.converted(series) for series in found.values()], weights)
        samples = {
            number: each for number, each in zip(found, pool.samples, strict=True) if each.size
        }
        bounds = dict(zip(samples, bounds_by_group([*samples.values()], self.bounds), strict=True))
        # Only the descent uses the mixture, so without one there is no need to fit it.
        n_components = self.n_components if self._descends else 1

        def fit(sample: Sample, within: Bounds) -> Knowledge | None:
            flat = sample.constant and bound_holding(sample, within) is None
            if flat or sample.size < MIN_VALUES:
                return None
            return Knowledge.of(from_sample(sample, within, n_components, seed=0))

        return {n: fit(samples[n], bounds[n]) for n in wanted if n in samples}


@dataclass(frozen=True)
class CellMapping:
    """How to apply the transfers that ``CellCalibration.fit`` packed."""

    method: Method
    n_statistics: int
    check_fill: bool
    #: ``(scale, offset)`` from the map's units to the predictions'.
    conversion: tuple[float, float]
    #: The units that the map and the predictions state, if both do.
    units: tuple[str, str] | None
    observer: Observer | None = None

    def __call__(self, preds: Block, curves: Block, *, threads: int) -> NDArray:
        """A value with no curve becomes NaN, and one with no label is left as it is."""
        (scale, offset), (result, rows) = self.conversion, preds.blank()
        count = self.method.n_anchors

        def map_cell(cell: Cell) -> CellCaveats:
            now, then, sizes, bounds = [], [], [], parse_bounds(None)
            for group, series in _read(preds, cell, self.check_fill, self.method).items():
                if group == UNLABELLED:
                    continue
                tables = curves.at(cell)[group * count : (group + 1) * count] * scale + offset
                unpacked = enumerate(Transfer.unpack(table, self.n_statistics) for table in tables)
                transfers = {anchor: each for anchor, each in unpacked if each is not None}
                rows[cell][series.where] = mapped = transferred(series, transfers, self.method)
                for anchor, index, share in shares(series, transfers, self.method):
                    curve, fitted, _ = transfers[anchor]
                    if fitted is not None:
                        now.append(
                            [moments_of(each[index], share) for each in (series.values, mapped)]
                        )
                        then.append(fitted)
                        sizes.append(share.sum())
                        bounds = curve.bounds
            caveats = CellCaveats(cells=bool(sizes))
            if sum(sizes) >= _ENOUGH_TO_COMPARE:
                own, other = np.array(now), np.array(then)
                if self.units:
                    what = _with_units("what the map was fitted to", *self.units)
                    caveats.compare_units(own[:, 0].tolist(), other[:, 0].tolist(), what)
                if not (self.method.trend or caveats.faults):
                    means = [np.average(each, axis=0, weights=sizes) for each in (own, other)]
                    caveats.compare_signals(means[0][:, 0], means[1], bounds)
            return caveats

        report(each_cell(map_cell, preds, threads), self.observer)
        return result


def each_cell(function: Callable, preds: Block, threads: int, descends: bool = False) -> list:
    """Small groups with no descent spend their time in Python, where threads only collide."""
    whole = not preds.terms and "day" not in preds.extras
    worthwhile = preds.values.size // _VALUES_A_THREAD if descends or whole else 1
    return in_parallel(function, preds.cells, at_most=min(threads, worthwhile))


def _read(preds: Block, cell: Cell, check_fill: bool, method: Method) -> dict[int, Series]:
    groups = preds.by_group(cell, check_fill)
    for series in groups.values() if method.trend == "multiplicative" else ():
        refuse_both_signs(series.values, "preds")
    return {group: method.with_draws(series) for group, series in groups.items()}


def _anchors(by_number: Mapping[int, T], group: int, method: Method) -> dict[int, T]:
    """One group's entries, by anchor."""
    numbers = enumerate(range(group * method.n_anchors, (group + 1) * method.n_anchors))
    return {anchor: by_number[number] for anchor, number in numbers if number in by_number}


def _with_units(what: str, given: str, wanted: str) -> str:
    same = f"{what}, also in {given!r},"
    return same if given == wanted else f"{what}, taken from {given!r} to {wanted!r},"
