"""Fitted curves with what they remember of their period, and how they are applied."""

import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.curves import Curves
from dicali.core.knowledge.bounds import OPEN, finite_limits
from dicali.core.samples.grouped import Columns, Grouped
from dicali.core.samples.quantiles import spread_ranks
from dicali.labelled.adjusting.members import Members, acted_on, acted_on_or_in_window
from dicali.labelled.adjusting.seasons import YEAR, Window
from dicali.labelled.adjusting.trends import QUANTILE_LEVELS, TRENDS, Periods, keep_change
from dicali.labelled.chunks.blocks import Slab
from dicali.support.arguments import require_known, whole
from dicali.support.damage import require

#: There are many windows, so each one's curve is thinned to at most this many points.
WINDOW_KNOTS = 82


@dataclass(frozen=True)
class MapOptions:
    """The arguments of these names, which matter both in fitting and in applying."""

    window: Window | None = None
    trend: str | None = None
    adapt_frequency: bool = False

    @classmethod
    def of(cls, window: Any, trend: Any, adapt_frequency: Any) -> "MapOptions":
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
        """The columns that ``Transfers.pack`` adds to a curve's."""
        return 2 + (QUANTILE_LEVELS.size // 2 if self.trend else 0)

    @property
    def notes(self) -> list[str]:
        window = [f"a window of {self.window.days} days"] if self.window else []
        trend = [f"{self.trend} trend"] if self.trend else []
        return window + trend + ["dry days adapted"] * self.adapt_frequency

    def with_draws(self, slab: Slab, n_groups: int) -> Slab:
        """With a random number for each value, to break the ties of dry days.

        Each group's are seeded by its own values, so chunks and other cells play no part.
        """
        if not self.adapt_frequency:
            return slab
        places = np.arange(slab.values.size, dtype=np.float64).reshape(slab.values.shape)
        columns = Columns(slab.values, slab.codes(n_groups), companions=places)
        groups, draws = Grouped.gather([columns], len(places) * n_groups), np.zeros(places.shape)
        assert groups.companions is not None
        for own in map(slice, groups.starts, groups.stops):
            rng = np.random.default_rng(zlib.crc32(groups.values[own].tobytes()))
            draws.flat[groups.companions[own].astype(np.int64)] = rng.random(own.stop - own.start)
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

    def pack(self, n_knots: int, n_statistics: int) -> NDArray:
        """Two rows for each map, padded with NaN, which all convert to other units as values do.

        They are the lower bound and x, and the upper bound and y. Their last columns have the mean
        and the mean plus a standard deviation, and then the model's quantiles, half in each row.
        """
        bounds, held = self.curves.bounds, self.curves.counts[:, None] > 0
        columns = [np.where(np.isfinite(bounds) & held, bounds, np.nan)[..., None]]
        columns += [self.curves.padded(n_knots), self.moments.cumsum(axis=2)]
        columns.append(self.quantiles.reshape(len(bounds), 2, self.quantiles.shape[1] // 2))
        return np.concatenate(columns, axis=2)[..., : 1 + n_knots + n_statistics]

    @classmethod
    def unpack(cls, tables: NDArray, n_statistics: int) -> "Transfers":
        points, statistics = np.split(tables[..., 1:], [tables.shape[2] - 1 - n_statistics], axis=2)
        x, y, bounds = (
            points[:, 0],
            points[:, 1],
            np.where(np.isnan(tables[..., 0]), OPEN, tables[..., 0]),
        )
        unpacked = cls.plain(Curves.through(x, y, bounds))
        if not n_statistics:
            return unpacked
        quantiles = statistics[..., 2:].reshape(len(tables), 2 * n_statistics - 4)
        return cls(unpacked.curves, np.diff(statistics[..., :2], prepend=0), quantiles)

    def __call__(self, slab: Slab, n_groups: int, options: MapOptions) -> tuple[NDArray, Members]:
        """The slab's new values, and the values that each map has acted on.

        A value with no curve becomes NaN, and one with no label is left as it is.
        """
        wanted = acted_on_or_in_window if options.trend else acted_on
        members, kind = Members.of(slab, n_groups, options.window, wanted), slab.values.dtype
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
        codes, fitted = members.codes, ~np.isnan(self.moments[:, 0, 0])
        lows = np.where(fitted, self.curves.bounds[:, 0], -np.inf)
        x = jitter_dry_days(members, lows, self.moments[:, 0, 1])
        if trend is None or not self.quantiles.size:
            return self.curves(x, codes)
        # Dry days are tied, and must stay so.
        has_ties = np.bincount(codes, (members.values == limits).any(axis=0), members.n_maps) > 0
        x, detrend = x.astype(np.float64), ~has_ties & (trend == "additive")
        periods = Periods.of(members.extras.get("year"), codes, members.n_maps)
        ranked, stretch = periods.without_warming(x, detrend, np.diff(self.moments[..., 1])[:, 0])
        levels = periods.levels(ranked)
        if trend == "additive" and "in_fitted_period" in members.extras:
            # Those years are ranked as they were in the fit, with their warming left in.
            own = np.flatnonzero(members.extras["in_fitted_period"])
            levels[own], stretch[own] = (
                Periods.of(None, codes[own], members.n_maps).levels(x[own]),
                0,
            )
        mapped = np.full(x.size, np.nan)
        acts = np.full(x.size, True) if members.shares is None else members.shares > 0
        kept, plain = np.flatnonzero(acts & fitted[codes]), np.flatnonzero(acts & ~fitted[codes])
        mapped[kept] = stretch[kept] + keep_change(
            x[kept], levels[kept], codes[kept], self.curves, self.quantiles, trend
        )
        mapped[plain] = self.curves(x[plain], codes[plain])
        return mapped


def check_packed(tables: NDArray, n_statistics: int) -> None:
    """Refuse what ``Transfers.pack`` cannot have given."""
    points, statistics = np.split(tables[..., 1:], [tables.shape[2] - 1 - n_statistics], axis=2)
    (x, y), (held, also_held) = points.swapaxes(0, 1), ~np.isnan(points.swapaxes(0, 1))
    gapless = (held == also_held).all() and not (held[:, 1:] > held[:, :-1]).any()
    require(gapless and not np.isinf(tables).any(), "a curve is not finite numbers")
    require((held[:, :2].sum(axis=1) != 1).all(), "a curve has only one point")
    require(not ((x[:, 1:] <= x[:, :-1]) | (y[:, 1:] < y[:, :-1])).any(), "a curve is not monotone")
    require(not (tables[:, 0, 0] >= tables[:, 1, 0]).any(), "a lower bound is above the upper")
    lacking = np.isnan(statistics).reshape(len(tables), 2 * n_statistics)
    require((lacking == lacking[:, :1]).all(), "some statistics are missing")
    quantiles = statistics[..., 2:].reshape(len(tables), 2 * max(n_statistics - 2, 0))
    require(not (np.diff(quantiles) < -1e-9 * np.abs(quantiles[:, 1:])).any(), "quantiles fall")


def jitter_dry_days(members: Members, lows: NDArray, spreads: NDArray) -> NDArray:
    """Lower each dry day by a tiny random amount, so that dry days can be ranked.

    Then just the knowledge's share of them stays dry, and the others become the lightest rain.
    ``lows`` and ``spreads`` are each map's lower bound and standard deviation.
    """
    if "draws" not in members.extras:
        return members.values
    # Through float32, the spread is the same before and after its map is saved.
    hairs = 1e-6 * np.where(spreads > 0, spreads.astype(np.float32).astype(np.float64), 1)
    values, low = members.values, lows[members.codes]
    lowered = low - hairs[members.codes] * (1 + members.extras["draws"])
    return np.where(values <= low.astype(values.dtype), lowered, values)


def _blend(mapped: NDArray, members: Members, on_bound: NDArray, size: int) -> NDArray:
    """Each value's results at its two anchors, weighted by their shares."""
    assert members.places is not None and members.shares is not None
    kept = np.flatnonzero((members.shares > 0) & ~np.isnan(mapped))
    places, shares, mapped = members.places[kept], members.shares[kept], mapped[kept]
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
    starts, stops = curves.starts[:-1][held], curves.starts[1:][held]
    origin = (curves.x[starts + 1] == 0) & (curves.y[starts + 1] == 0) & (stops - starts > 5)
    firsts, keep = starts + 1 + 2 * origin, np.zeros(curves.x.size, bool)
    keep[firsts[:, None] + spread_ranks(stops - 1 - firsts, WINDOW_KNOTS - 8)] = True
    keep[starts] = keep[starts + 1] = keep[firsts - 1] = keep[stops - 1] = True
    owners = np.repeat(np.arange(len(curves)), curves.counts)
    for on_bound in (curves.y <= curves.bounds[owners, 0], curves.y >= curves.bounds[owners, 1]):
        edge = np.flatnonzero(on_bound[1:] != on_bound[:-1])
        keep[edge] = keep[edge + 1] = True
    offsets = np.append(0, keep.cumsum())[curves.starts]
    return Curves(curves.x[keep], curves.y[keep], offsets, curves.bounds)
