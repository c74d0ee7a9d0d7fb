"""One group's fitted map with what it remembers of its period, and how that is applied."""

import math
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.knowledge.bounds import limits
from dicali.core.map import Curve
from dicali.core.samples.quantiles import spread_ranks
from dicali.core.samples.sample import Sample
from dicali.labelled.adjusting.seasons import YEAR, Window
from dicali.labelled.adjusting.trends import QUANTILE_LEVELS, TRENDS, keep_change, levels_in_period
from dicali.labelled.chunks.blocks import Series
from dicali.support.arguments import require_known, whole

#: There are many windows, so each one's curve is thinned to about this many points.
WINDOW_KNOTS = 80


@dataclass(frozen=True)
class Method:
    """The arguments of these names, which matter both in fitting and in applying."""

    window: Window | None = None
    trend: str | None = None
    adapt_frequency: bool = False

    @classmethod
    def of(cls, window: Any, trend: Any, adapt_frequency: Any) -> "Method":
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
        """The columns that ``Transfer.pack`` adds to a curve's."""
        return 2 + (QUANTILE_LEVELS.size // 2 if self.trend else 0)

    @property
    def notes(self) -> list[str]:
        window = [f"a window of {self.window.days} days"] if self.window else []
        trend = [f"{self.trend} trend"] if self.trend else []
        return window + trend + ["dry days adapted"] * self.adapt_frequency

    def with_draws(self, series: Series) -> Series:
        """With a random number for each value, to break the ties of dry days.

        They are seeded by the values themselves, so chunks and other cells play no part.
        """
        if not self.adapt_frequency:
            return series
        rng = np.random.default_rng(zlib.crc32(np.ascontiguousarray(series.values).tobytes()))
        return series._replace(extras=series.extras | {"draws": rng.random(series.values.size)})


class Transfer(NamedTuple):
    curve: Curve
    #: Rows of the mean and the standard deviation, before and after, in the fitted period.
    moments: NDArray | None = None
    #: The model's quantiles in that period, for a trend.
    quantiles: NDArray | None = None

    @classmethod
    def of(cls, curve: Curve, raw: NDArray, untied: NDArray, method: Method) -> "Transfer":
        """From the values that the curve was fitted to, with and without their ties."""
        curve = curve if method.window is None else _thinned(curve)
        moments = np.array([moments_of(raw), moments_of(curve(untied))])
        return cls(
            curve, moments, Sample.of(untied).quantiles(QUANTILE_LEVELS) if method.trend else None
        )

    def pack(self, n_knots: int, n_statistics: int) -> NDArray:
        """Two rows, padded with NaN, which all convert to other units as values do.

        They are the lower bound and x, and the upper bound and y. Their last columns have the mean
        and the mean plus a standard deviation, and then the model's quantiles, half in each row.
        """
        table = np.full((2, 1 + n_knots + n_statistics), np.nan)
        table[:, 0] = np.array(self.curve.bounds, dtype=np.float64)
        table[:, 1 : 1 + self.curve.x.size] = self.curve.x, self.curve.y
        if self.moments is not None:
            table[:, 1 + n_knots : 3 + n_knots] = self.moments.cumsum(axis=1)
        if self.quantiles is not None:
            table[:, 3 + n_knots :] = self.quantiles.reshape(2, -1)
        return table

    @classmethod
    def unpack(cls, table: NDArray, n_statistics: int) -> "Transfer | None":
        points, statistics = np.hsplit(table[:, 1:], [table.shape[1] - 1 - n_statistics])
        x, y = points[:, ~np.isnan(points[0])]
        low, high = (None if math.isnan(bound) else bound for bound in table[:, 0].tolist())
        if not x.size:
            return None
        if not statistics.size or np.isnan(statistics[0, 0]):
            return cls(Curve(x, y, (low, high)))
        moments, quantiles = np.diff(statistics[:, :2], prepend=0), statistics[:, 2:].ravel()
        return cls(Curve(x, y, (low, high)), moments, quantiles if quantiles.size else None)


def untied(series: Series, low: float | None, spread: float) -> NDArray:
    """The values, with those at the lower bound a random hair below it, if there are draws.

    They then have ranks of their own, so just the knowledge's share of them stays dry, and the
    others become the lightest rain.
    """
    if low is None or "draws" not in series.extras:
        return series.values
    # Through float32, the spread is the same before and after its map is saved.
    hair = 1e-6 * float(np.float32(spread) or 1) * (1 + series.extras["draws"])
    return np.where(series.values <= series.values.dtype.type(low), low - hair, series.values)


def transferred(series: Series, transfers: Mapping[int, Transfer], method: Method) -> NDArray:
    """One group's values through the transfers of its anchors. They are NaN where it has none."""
    if method.window is None:
        return _through(series, slice(None), slice(None), transfers.get(0), method)
    total, weight, nearest = (np.zeros(series.values.size) for _ in range(3))
    dry = np.full(series.values.size, np.nan)
    for anchor, index, share in shares(series, transfers, method):
        among = method.window.within(anchor, series.extras["day"]) if method.trend else index
        mapped = _through(series, index, among, transfers[anchor], method)
        total[index] += share * mapped
        weight[index] += share
        # A blend of dry and wet is wet, which would add wet days. So the nearer anchor decides.
        on_bound = np.isin(mapped, limits(transfers[anchor].curve.bounds, mapped.dtype))
        nearer = share > nearest[index]
        dry[index[nearer]], nearest[index[nearer]] = (
            np.where(on_bound, mapped, np.nan)[nearer],
            share[nearer],
        )
    blended = np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0)
    return np.where(np.isnan(dry), blended, dry).astype(series.values.dtype)


def shares(
    series: Series, transfers: Mapping[int, Transfer], method: Method
) -> Iterator[tuple[int, NDArray, NDArray]]:
    """Each anchor that has a transfer, which values it acts on, and its share in each."""
    size = series.values.size
    whole_group = [(0, np.arange(size), np.ones(size))]
    blend = whole_group if method.window is None else method.window.blend(series.extras["day"])
    return (each for each in blend if each[0] in transfers)


def _through(
    series: Series, index: Any, among: Any, transfer: Transfer | None, method: Method
) -> NDArray:
    """The values at ``index``, which a trend ranks ``among`` others."""
    kind = series.values.dtype
    if transfer is None:
        return series.values[index] * kind.type(np.nan)
    curve, moments, quantiles = transfer
    if moments is None:  # it was left as it was
        return curve(series.values[index])
    if quantiles is None or method.trend is None:
        mapped = curve(untied(series.take(index), curve.bounds[0], moments[0, 1]))
    else:
        among = among if isinstance(among, slice) else np.union1d(among, index)
        peers = series.take(among)
        x = untied(peers, curve.bounds[0], moments[0, 1]).astype(np.float64)
        # Dry days are tied, and must stay so.
        detrend = (
            method.trend == "additive"
            and not np.isin(peers.values, limits(curve.bounds, kind)).any()
        )
        levels = levels_in_period(x, peers.extras.get("year"), detrend)
        own = index if isinstance(among, slice) else among.searchsorted(index)
        mapped = keep_change(x[own], levels[own], curve, quantiles, method.trend)
    return mapped.clip(*limits(curve.bounds, kind)).astype(kind, copy=False)


def _thinned(curve: Curve) -> Curve:
    """Fewer points, among them those where the curve leaves or meets a bound."""
    keep = np.zeros(curve.x.size, bool)
    keep[[0, -1]] = keep[1:-1][spread_ranks(curve.x.size - 2, WINDOW_KNOTS - 6)] = True
    for on_bound in (curve.y <= limits(curve.bounds)[0], curve.y >= limits(curve.bounds)[1]):
        edge = np.flatnonzero(on_bound[1:] != on_bound[:-1])
        keep[edge] = keep[edge + 1] = True
    return Curve(curve.x[keep], curve.y[keep], curve.bounds)


def moments_of(values: NDArray, weights: NDArray | None = None) -> tuple[float, float]:
    wide = values.astype(np.float64)
    share = 1 / wide.size if weights is None else weights / weights.sum()
    mean = float((wide * share).sum())
    return mean, math.sqrt(float((np.square(wide - mean) * share).sum()))
