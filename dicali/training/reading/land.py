"""Notice land that is filled with a constant, which must not be pooled with the sea."""

import torch
from torch import Tensor

#: The check takes this many samples, each of at least this many cells.
N_SAMPLES = 4
_MIN_CELLS = 10
#: At most this share of rounded values is taken to meet a constant by chance.
_BY_CHANCE = 0.05


def constant_cells(samples: Tensor) -> tuple[Tensor, float] | None:
    """The mask of the cells that hold one constant in every sample, and that constant.

    No other cell may ever hold it. That tells land from dry days, whose cells change. But rounded
    values may meet it by chance, if it lies in the midst of them, as 0 does among anomalies.
    """
    if samples[0].numel() < _MIN_CELLS:
        return None
    is_still = (samples == samples[0]).all(0)
    if is_still.sum() < 2:
        return None
    constant = samples[0][is_still].mode().values
    land = is_still & (samples[0] == constant)
    moving = ~is_still & ~samples[0].isnan()
    share = land.sum() / (land | moving).sum()
    if land.sum() < 2 or not 0.02 <= share <= 0.95:
        return None
    sea = samples[:, moving]
    is_amid = (sea < constant).any() and (sea > constant).any()
    if (sea == constant).float().mean() > (_BY_CHANCE if is_amid else 0):
        return None
    return land, constant.item() or 0.0  # a product with a mask may leave -0


def is_pooled_with_sea(land: Tensor, groups: Tensor | None, weights: Tensor | None) -> bool:
    """Whether some land has a weight and shares its group. Both broadcast against ``land``."""
    counts = torch.ones_like(land) if weights is None else (weights > 0).expand_as(land)
    if groups is None:
        return bool((land & counts).any())
    groups = groups.expand_as(land)
    return bool(torch.isin(groups[land & counts], groups[~land & counts]).any())
