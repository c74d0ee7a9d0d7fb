"""Fitted curves with what they remember of their period, and how they are applied."""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.curves import Curves
from dicali.core.knowledge.bounds import OPEN, finite_limits
from dicali.core.samples.grouped_values import Columns, GroupedValues
from dicali.core.samples.quantiles import spread_ranks
from dicali.support.arguments import require_known, whole
from dicali.xarray.adjusting.members import Members, acted_on, acted_on_or_in_window
from dicali.xarray.adjusting.packing import MOMENT_COLUMNS, PackedMaps, SavedReference
from dicali.xarray.adjusting.seasons import YEAR, Window
from dicali.xarray.adjusting.trends import QUANTILE_LEVELS, TRENDS, Periods, keep_change
from dicali.xarray.chunks.blocks import Slab

#: There are many windows, so each one's curve is thinned to at most this many points.
WINDOW_KNOTS = 82


@dataclass(frozen=True)
class MapOptions:
    """The arguments of these names, which matter both in fitting and in applying."""

    window: Window | None = None
    trend: str | None = None
    adapt_frequency: bool = False

    @classmethod
    def of(cls, window: int | None, trend: str | None, adapt_frequency: object) -> "MapOptions":
        if window is not None and whole("window", window, 1) > YEAR:
            raise ValueError(f"window is {window}. Use a number of days from 1 to {YEAR}.")
        if trend is not None:
            require_known([trend], TRENDS, "a kind of trend")
        return cls(None if window is None else Window(int(window)), trend, bool(adapt_frequency))

    @property
    def n_anchors(self) -> int:
        return 1 if self.window is None else self.window.anchors.size

    @property
    def n_statistics(self) -> int:
        """How many columns the moments and the quantiles take in ``PackedMaps``."""
        return MOMENT_COLUMNS + (QUANTILE_LEVELS.size // 2 if self.trend else 0)

    @property
    def notes(self) -> list[str]:
        window = [f"a window of {self.window.days} days"] if self.window else []
        trend = [f"{self.trend} trend"] if self.trend else []
        dry_days = ["dry days adapted"] if self.adapt_frequency else []
        return window + trend + dry_days

    def with_draws(self, slab: Slab, n_groups: int) -> Slab:
        """With a random number for each value, to break the ties of dry days.

        Each group's are seeded by its own values, so chunks and other cells play no part.
        """
        if not self.adapt_frequency:
            return slab
        places = np.arange(slab.values.size, dtype=np.float64).reshape(slab.values.shape)
        columns = Columns(slab.values, slab.codes(n_groups), companions=places)
        groups = GroupedValues.gather([columns], len(places) * n_groups)
        draws = np.zeros(places.shape)
        assert groups.companions is not None
        for group in map(slice, groups.starts, groups.stops):
            rng = np.random.default_rng(zlib.crc32(groups.values[group].tobytes()))
            draws.flat[groups.companions[group].astype(np.int64)] = rng.random(
                group.stop - group.start
            )
        return slab._replace(extras=slab.extras | {"draws": draws})


class Transfers(NamedTuple):
    """The maps of a slab. Their statistics are NaN where a group was left as it was."""

    curves: Curves
    #: (maps, 2, 2): the mean and the standard deviation in the fitted period, before and after.
    moments: NDArray
    #: The model's quantiles in that period, for a trend.
    quantiles: NDArray

    @classmethod
    def plain(cls, curves: Curves) -> "Transfers":
        return cls(curves, np.full((len(curves), 2, 2), np.nan), np.empty((len(curves), 0)))

    def pack(self, n_knots: int, reference: SavedReference | None = None) -> PackedMaps:
        """With no reference, they are plain maps that remember no period either."""
        bounds = self.curves.bounds
        has_curve = self.curves.counts[:, None] > 0
        moments = self.moments.cumsum(axis=2)
        return PackedMaps(
            bounds=np.where(np.isfinite(bounds) & has_curve, bounds, np.nan),
            points=self.curves.padded(n_knots),
            moments=moments[..., :0] if reference is None else moments,
            quantiles=self.quantiles,
            reference=SavedReference(np.empty((len(bounds), 0)))
            if reference is None
            else reference,
        )

    @classmethod
    def unpack(cls, packed: PackedMaps) -> "Transfers":
        x, y = packed.points.swapaxes(0, 1)
        curves = Curves.through(x, y, np.where(np.isnan(packed.bounds), OPEN, packed.bounds))
        if not packed.moments.size:
            return cls.plain(curves)
        return cls(curves, np.diff(packed.moments, prepend=0), packed.quantiles)

    def __call__(self, slab: Slab, n_groups: int, options: MapOptions) -> tuple[NDArray, Members]:
        """The slab's new values, and the values that each map has acted on.

        A value with no curve becomes NaN, and one with no label is left as it is.
        """
        wanted = acted_on_or_in_window if options.trend else acted_on
        members = Members.of(slab, n_groups, options.window, wanted)
        kind = slab.values.dtype
        if options == MapOptions():
            return self.curves(slab.values, members.codes), members
        members = members.flat()
        limits = finite_limits(self.curves.bounds, kind)[members.codes].T
        mapped = self._through(members, limits, options.trend).clip(*limits).astype(kind)
        result = slab.values.copy()
        if members.shares is None:
            result.reshape(-1)[members.places] = mapped
        else:
            blended = _blend(mapped, members, (mapped == limits).any(axis=0), result.size)
            np.copyto(result, blended.reshape(result.shape), where=slab.numbers >= 0)
        return result, members

    def _through(self, members: Members, limits: NDArray, trend: str | None) -> NDArray:
        """Each member's value through its map, keeping the model's change if there is a trend."""
        codes = members.codes
        fitted = ~np.isnan(self.moments[:, 0, 0])
        lows = np.where(fitted, self.curves.bounds[:, 0], -np.inf)
        x = jitter_dry_days(members, lows, self.moments[:, 0, 1])
        if trend is None or not self.quantiles.size:
            return self.curves(x, codes)
        # Dry days are tied, and must stay so.
        has_ties = np.bincount(codes, (members.values == limits).any(axis=0), members.n_maps) > 0
        x = x.astype(np.float64)
        detrend = ~has_ties & (trend == "additive")
        periods = Periods.of(members.extras.get("year"), codes, members.n_maps)
        ranked, stretch = periods.without_warming(x, detrend, np.diff(self.moments[..., 1])[:, 0])
        levels = periods.levels(ranked)
        if trend == "additive" and "in_fitted_period" in members.extras:
            # Those years are ranked as they were in the fit, with their warming left in.
            in_period = np.flatnonzero(members.extras["in_fitted_period"])
            levels[in_period] = Periods.of(None, codes[in_period], members.n_maps).levels(
                x[in_period]
            )
            stretch[in_period] = 0
        mapped = np.full(x.size, np.nan)
        acts = np.full(x.size, True) if members.shares is None else members.shares > 0
        kept = np.flatnonzero(acts & fitted[codes])
        plain = np.flatnonzero(acts & ~fitted[codes])
        mapped[kept] = stretch[kept] + keep_change(
            x[kept],
            levels=levels[kept],
            codes=codes[kept],
            curves=self.curves,
            quantiles=self.quantiles,
            trend=trend,
        )
        mapped[plain] = self.curves(x[plain], codes[plain])
        return mapped


def jitter_dry_days(members: Members, lows: NDArray, spreads: NDArray) -> NDArray:
    """Lower each dry day by a tiny random amount, so that dry days can be ranked.

    Then just the knowledge's share of them stays dry, and the others become the lightest rain.
    ``lows`` and ``spreads`` are each map's lower bound and standard deviation.
    """
    if "draws" not in members.extras:
        return members.values
    # Through float32, the spread is the same before and after its map is saved.
    hairs = 1e-6 * np.where(spreads > 0, spreads.astype(np.float32).astype(np.float64), 1)
    values = members.values
    low = lows[members.codes]
    lowered = low - hairs[members.codes] * (1 + members.extras["draws"])
    return np.where(values <= low.astype(values.dtype), lowered, values)


def _blend(mapped: NDArray, members: Members, on_bound: NDArray, size: int) -> NDArray:
    """Each value's results at its two anchors, weighted by their shares."""
    assert members.places is not None and members.shares is not None
    kept = np.flatnonzero((members.shares > 0) & ~np.isnan(mapped))
    places = members.places[kept]
    shares = members.shares[kept]
    mapped = mapped[kept]
    with np.errstate(invalid="ignore"):
        blended = np.bincount(places, shares * mapped, size) / np.bincount(places, shares, size)
    # A blend of dry and wet is wet, which would add wet days. So the nearer anchor decides.
    if on_bound.any():
        largest = np.zeros(size)
        np.maximum.at(largest, places, shares)
        dry = on_bound[kept] & (shares == largest[places])
        blended[places[dry]] = mapped[dry]
    return blended


def thinned(curves: Curves) -> Curves:
    """Fewer points, among them those where a curve leaves or meets a bound, or the origin."""
    held = curves.counts > 0
    starts = curves.starts[:-1][held]
    stops = curves.starts[1:][held]
    origin = (curves.x[starts + 1] == 0) & (curves.y[starts + 1] == 0) & (stops - starts > 5)
    firsts = starts + 1 + 2 * origin
    keep = np.zeros(curves.x.size, bool)
    keep[firsts[:, None] + spread_ranks(stops - 1 - firsts, WINDOW_KNOTS - 8)] = True
    keep[starts] = keep[starts + 1] = keep[firsts - 1] = keep[stops - 1] = True
    owners = np.repeat(np.arange(len(curves)), curves.counts)
    for on_bound in (curves.y <= curves.bounds[owners, 0], curves.y >= curves.bounds[owners, 1]):
        edge = np.flatnonzero(on_bound[1:] != on_bound[:-1])
        keep[edge] = keep[edge + 1] = True
    offsets = np.append(0, keep.cumsum())[curves.starts]
    return Curves(curves.x[keep], curves.y[keep], offsets, curves.bounds)
