"""A batch's values in their groups, as tensors on its device."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

#: A processor takes values so many at a time, so that they stay in its cache.
_PIECE = 1 << 16


class GroupedBatch(NamedTuple):
    #: Flat, finite, and standardised by each group's knowledge.
    z: Tensor
    #: Positive, or None if all are 1. Whole numbers are repeats.
    weights: Tensor | None
    #: Each value's group, or None if there is only one.
    codes: Tensor | None
    #: For each group: its knowledge's row, how many values it has, and their weight.
    rows: Tensor
    counts: Tensor
    totals: Tensor

    def by_value(self, by_group: Tensor, part: slice = slice(None)) -> Tensor:
        """From something for each group, along its last axis, to the same for each value."""
        return by_group if self.codes is None else by_group.index_select(-1, self.codes[part])

    def sums(self, terms: Tensor) -> Tensor:
        return sums_by(terms, self.codes, len(self.rows))

    def pieces(self) -> Iterator[slice]:
        size = _PIECE if self.z.device.type == "cpu" else 64 * _PIECE
        return (slice(start, start + size) for start in range(0, len(self.z), size))


def sums_by(terms: Tensor, codes: Tensor | None, n_groups: int) -> Tensor:
    if codes is None:
        return terms.sum().reshape(1)
    return terms.new_zeros(n_groups).scatter_add_(0, codes, terms)


def widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64
