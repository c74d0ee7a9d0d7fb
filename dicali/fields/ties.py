"""Give rain its dry days back after errors have been added, and likewise any tie at a bound.

Added errors have the right variance, but smear the values that are tied at a cell's bound. In each
cell and group, a straight line and a clip put the true share of them on the bound again. Where
only one bound has ties, the line's slope keeps the cell's mean.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from dicali.fields.bands import FullPrecision
from dicali.fields.snapshots import Snapshots

#: A value this many standard deviations from a cell's extreme is on it, as a model's drizzle is.
_TOLERANCE = 0.02
#: An extreme is a bound if this share of the cell's values are on it, and at least so many.
_TIED_SHARE = 0.03
_FEWEST_TIES = 5
_NO_BOUND = torch.finfo(torch.float32).max


class TiesAtBounds(FullPrecision):
    #: (2, channel, *grid): each cell's lower and upper bound.
    bounds: Tensor
    #: (group, channel, *grid): the line. It changes nothing in a cell that has no ties.
    slopes: Tensor
    intercepts: Tensor

    def __init__(self, bounds: Tensor, slopes: Tensor, intercepts: Tensor) -> None:
        super().__init__()
        self.register_buffer("bounds", bounds.contiguous())
        self.register_buffer("slopes", slopes.contiguous())
        self.register_buffer("intercepts", intercepts.contiguous())

    @classmethod
    def fit(cls, snapshots: Snapshots, with_errors: Iterator[Tensor]) -> "TiesAtBounds | None":
        """None if no cell has ties. ``with_errors`` gives each group's noisy predictions."""
        lowest = snapshots.cell_extremes[0].amin(0)
        highest = snapshots.cell_extremes[1].amax(0)
        extremes = torch.stack([lowest, highest])
        counts = _count_ties(snapshots, extremes)
        enough = max(_TIED_SHARE * snapshots.count, _FEWEST_TIES)
        is_bound = (counts.sum(0) >= enough) & (lowest < highest)
        if not is_bound.any():
            return None
        lines = [
            _line(states, extremes, shares=is_bound * ties / n_snapshots, mean=mean)
            for states, ties, n_snapshots, mean in zip(
                with_errors, counts, snapshots.group_counts, snapshots.group_means, strict=True
            )
        ]
        lower = lowest.where(is_bound[0], -_NO_BOUND)
        upper = highest.where(is_bound[1], _NO_BOUND)
        slopes, intercepts = map(torch.stack, zip(*lines, strict=True))
        return cls(torch.stack([lower, upper]), slopes, intercepts)

    def restored(self, states: Tensor, rows: Tensor | None) -> Tensor:
        slopes = self.slopes if rows is None else self.slopes.index_select(0, rows)
        intercepts = self.intercepts if rows is None else self.intercepts.index_select(0, rows)
        return self.clipped(intercepts.to(states.dtype).addcmul(slopes.to(states.dtype), states))

    def clipped(self, states: Tensor) -> Tensor:
        return states.clamp(*self.bounds.to(states.dtype))


def _count_ties(snapshots: Snapshots, extremes: Tensor) -> Tensor:
    """(group, 2, channel, *grid): how many snapshots are on each cell's lowest and highest."""
    tolerance = _TOLERANCE * snapshots.cell_variance.sqrt().to(extremes)
    counts = extremes.new_zeros(len(snapshots.group_counts), *extremes.shape)
    for rows, states in snapshots.with_rows():
        is_tied = (states[:, None] - extremes).abs_() <= tolerance
        counts.index_add_(0, rows, is_tied.to(counts))
    return counts


def _line(states: Tensor, extremes: Tensor, shares: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """The slope and the intercept that put these ``shares`` of the states on the two extremes."""
    lowest, highest = extremes
    has_low, has_high = shares > 0
    ordered = states.sort(0).values
    start = _quantile(ordered, shares[0])
    end = _quantile(ordered, 1 - shares[1])

    slope_from_low = (mean - lowest) / (states - start).relu_().mean(0)
    slope_from_high = (highest - mean) / (end - states).relu_().mean(0)
    slope = torch.where(has_low, slope_from_low, slope_from_high)
    slope = torch.where(has_low & has_high, (highest - lowest) / (end - start), slope)
    intercept = torch.where(has_low, lowest - slope * start, highest - slope * end)

    # No slope can be found where all of a group's states are alike, as in a month with no rain.
    is_flat = ~slope.isfinite()
    slope = slope.masked_fill(is_flat, 0)
    intercept = torch.where(is_flat, mean, intercept)
    has_ties = has_low | has_high
    return slope.where(has_ties, 1.0), intercept.where(has_ties, 0.0)


def _quantile(ordered: Tensor, levels: Tensor) -> Tensor:
    """Along the first axis, with a level for each cell."""
    last = len(ordered) - 1
    place = (levels * len(ordered) - 0.5).clamp(0, last)
    below = ordered.gather(0, place.floor().long()[None])[0]
    above = ordered.gather(0, place.ceil().long()[None])[0]
    return below.lerp(above, place.frac())
