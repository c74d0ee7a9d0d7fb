"""Which values of a slab each map is fitted to, and which it acts on.

Without a window, a value belongs to the one map of its cell and group. With a window it belongs
to those of several anchors, and appears once for each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicali.core.samples.pool import Pool
from dicali.xarray.adjusting.seasons import Neighbours, Window
from dicali.xarray.chunks.blocks import Slab


class Members(NamedTuple):
    """Values, and the number of the map that each belongs to. Maps are numbered cell by cell."""

    values: NDArray
    codes: NDArray
    extras: dict[str, NDArray]
    n_maps: int
    #: Each value's flat position in the slab, or None while the values are in the slab's shape.
    places: NDArray | None = None
    #: With a window, the map's share in each value's result.
    shares: NDArray | None = None

    @classmethod
    def of(
        cls,
        slab: Slab,
        n_groups: int,
        window: Window | None,
        wanted: Callable[[Neighbours], NDArray],
    ) -> "Members":
        """``wanted`` picks, among the anchors around each day, those that it belongs to."""
        codes = slab.codes(n_groups)
        n_maps = len(slab.values) * n_groups
        if window is None:
            return cls(slab.values, codes, slab.extras, n_maps)
        shape = slab.values.shape
        around = window.around(slab.extras["day"])
        chosen = wanted(around) & (~np.isnan(slab.values) & (codes >= 0))[..., None]
        places = np.repeat(np.arange(slab.values.size), np.count_nonzero(chosen, axis=2).ravel())
        members = cls(slab.values, codes, slab.extras, n_maps * window.anchors.size)._at(places)
        anchors = np.broadcast_to(around.anchors, (*shape, around.anchors.shape[-1]))[chosen]
        shares = np.broadcast_to(around.shares, (*shape, around.shares.shape[-1]))[chosen]
        return members._replace(
            codes=members.codes * np.int32(window.anchors.size) + anchors, shares=shares
        )

    def flat(self) -> "Members":
        """Only the values that are valid and labelled."""
        if self.places is not None:
            return self
        return self._at(np.flatnonzero(~np.isnan(self.values) & (self.codes >= 0)))

    def counts(self) -> NDArray:
        return np.bincount(self.flat().codes, minlength=self.n_maps)

    def pool(self, weighted: bool = True) -> Pool:
        weights = self.extras.get("weights") if weighted else None
        return Pool.of(self.values, self.codes, self.n_maps, weights)

    def _at(self, places: NDArray) -> "Members":
        def at(array: NDArray) -> NDArray:
            return np.broadcast_to(array, self.values.shape).reshape(-1).take(places)

        extras = {name: at(extra) for name, extra in self.extras.items() if name != "day"}
        return Members(at(self.values), at(self.codes), extras, self.n_maps, places)


def in_window(around: Neighbours) -> NDArray:
    """The values that an anchor's map is fitted to."""
    return around.within


def acted_on(around: Neighbours) -> NDArray:
    return around.shares > 0


def acted_on_or_in_window(around: Neighbours) -> NDArray:
    """The values that a trend ranks among each other."""
    return around.within | (around.shares > 0)
