"""A field's energy by scale, in bands of half an octave.

Everything here works on states of the shape (batch, channel, *grid).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from dicali.fields.wavenumbers import wavenumbers

#: "periodic" or "bounded", one of those for each axis, or "unstructured".
Grid = str | Sequence[str]
#: On an unstructured grid, this many principal components stand in for waves.
MAX_COMPONENTS = 64


def parse_grid(grid: Grid, shape: Sequence[int]) -> list[bool] | None:
    """Whether each axis is periodic, or None if the grid is unstructured."""
    if isinstance(grid, str) and grid == "unstructured":
        return None
    kinds = list(grid) if isinstance(grid, list | tuple) else [grid] * len(shape)
    if any(kind not in ("periodic", "bounded") for kind in kinds):
        raise ValueError(
            f'grid is {grid!r}. Use "periodic", "bounded" or "unstructured", or one of the first '
            'two for each axis, as in ("bounded", "periodic") for latitude and longitude.'
        )
    if len(kinds) != len(shape):
        raise ValueError(
            f"grid describes {len(kinds)} axes, but apart from time and the channels, the "
            f"snapshots have the shape {tuple(shape)}. Give one word for each of those axes, or "
            "channel_axis=None if there are no channels."
        )
    if len(shape) > 3:
        raise ValueError(
            f"Apart from time and the channels, the snapshots have the shape {tuple(shape)}, but "
            "a grid has at most three axes. Join members or leads to the first axis, and levels "
            "to the channels."
        )
    return [kind == "periodic" for kind in kinds]


def without_autocast(device: torch.device) -> torch.autocast:
    """Half precision would lose the weak bands, and change states that are in range."""
    kind = device.type
    return torch.autocast(kind if kind in ("cuda", "xpu", "mps") else "cpu", enabled=False)


class FullPrecision(nn.Module):
    """A module whose buffers follow a model to another device, but not to a lower precision."""

    def _apply(self, fn: Callable[..., Tensor], recurse: bool = True) -> Self:
        def moved(tensor: Tensor) -> Tensor:
            device = fn(torch.zeros(0, device=tensor.device)).device
            narrow = device.type == "mps" and tensor.dtype == torch.float64
            return tensor.to(device, torch.float32 if narrow else tensor.dtype)

        return super()._apply(moved, recurse)


class Bands(FullPrecision):
    """Splits states into coefficients, each of which belongs to one band, and joins them again."""

    #: (coefficients,): the band that each is in.
    band: Tensor
    #: (coefficients, bands): what each one's square adds to each band's energy.
    shares: Tensor

    def __init__(self, octaves: NDArray, shares: NDArray) -> None:
        super().__init__()
        band = torch.from_numpy(np.unique(np.floor(2 * octaves + 1e-6), return_inverse=True)[1])
        self.count = int(band.max()) + 1
        table = torch.zeros(len(band), self.count, dtype=torch.float32)
        table.scatter_(1, band[:, None], torch.from_numpy(shares).float()[:, None])
        self.register_buffer("band", band, persistent=False)
        self.register_buffer("shares", table, persistent=False)

    def split(self, states: Tensor) -> Tensor:
        """The real coefficients, as (batch, channel, coefficients)."""
        raise NotImplementedError

    def join(self, coefficients: Tensor) -> Tensor:
        """The inverse of ``split``."""
        raise NotImplementedError

    def energy(self, coefficients: Tensor) -> Tensor:
        """(batch, channel, band). The bands' energies add up to the state's mean square."""
        return coefficients.square() @ self.shares.to(coefficients.dtype)

    def scaled(self, coefficients: Tensor, gains: Tensor) -> Tensor:
        """The states, with each band's amplitude multiplied by its gain."""
        return self.join(gains.gather(-1, self.band.expand_as(coefficients)).mul_(coefficients))


class Waves(Bands):
    """A Fourier transform along periodic axes, and a cosine transform along bounded ones."""

    def __init__(self, shape: Sequence[int], periodic: Sequence[bool]) -> None:
        waves = wavenumbers(shape, periodic)
        shares = np.full(shape, 1 / math.prod(shape) ** 2)
        self.shape = tuple(shape)
        axes = range(-len(shape), 0)
        self.periodic = [axis for axis in axes if periodic[axis]]
        self.bounded = [axis for axis in axes if not periodic[axis]]
        for axis in self.bounded:
            np.moveaxis(shares, axis, 0)[1:] *= 2
        if self.periodic:  # half of the last such axis is stored, as real and imaginary parts
            axis = self.periodic[-1]
            size = shape[self.periodic[-1]]
            np.moveaxis(shares, axis, 0)[1 : (size + 1) // 2] *= 2
            waves = np.stack([waves.take(range(size // 2 + 1), axis)] * 2, -1)
            shares = np.stack([shares.take(range(size // 2 + 1), axis)] * 2, -1)
        self.layout = waves.shape
        longest = waves[waves > 0].min()
        super().__init__(np.log2(waves.clip(longest) / longest).ravel(), shares.ravel())

    def split(self, states: Tensor) -> Tensor:
        for axis in self.bounded:
            states = _cosine_transform(states, axis)
        if self.periodic:
            states = torch.view_as_real(torch.fft.rfftn(states, dim=self.periodic))
        return states.flatten(2)

    def join(self, coefficients: Tensor) -> Tensor:
        states = coefficients.unflatten(2, self.layout)
        if self.periodic:
            sizes = [self.shape[axis] for axis in self.periodic]
            states = torch.fft.irfftn(torch.view_as_complex(states), sizes, self.periodic)
        for axis in self.bounded:
            states = _inverse_cosine_transform(states, axis)
        return states


class Components(Bands):
    """Each channel's leading principal components, by rank, and one band for all that is left."""

    #: (channel, component, cell), orthonormal.
    vectors: Tensor

    def __init__(self, shape: Sequence[int], vectors: Tensor) -> None:
        count, cells = vectors.shape[1:]
        # Waves come in pairs, and so do the components of a field that travels.
        octaves = np.log2(np.arange(count) // 2 + 1)
        octaves = np.r_[octaves, np.full(cells, octaves[-1] + 1)]
        super().__init__(octaves, np.full(len(octaves), 1 / cells))
        self.shape = tuple(shape)
        self.register_buffer("vectors", vectors)

    @classmethod
    def fit(cls, anomalies: Tensor) -> "Components":
        rows = anomalies.flatten(2).unbind(1)
        count = min(MAX_COMPONENTS, len(anomalies) // 2, rows[0].shape[1])
        vectors = [
            torch.linalg.svd(matrix.double(), full_matrices=False).Vh[:count].to(matrix.dtype)
            for matrix in rows
        ]
        return cls(anomalies.shape[2:], torch.stack(vectors).contiguous())

    def split(self, states: Tensor) -> Tensor:
        cells = states.flatten(2)
        amplitudes = torch.einsum("bcn,ckn->bck", cells, self.vectors.to(cells.dtype))
        return torch.cat([amplitudes, cells - self._field(amplitudes)], -1)

    def join(self, coefficients: Tensor) -> Tensor:
        amplitudes, rest = coefficients.split(list(self.vectors.shape[1:]), -1)
        return (self._field(amplitudes) + rest).unflatten(2, self.shape)

    def _field(self, amplitudes: Tensor) -> Tensor:
        return torch.einsum("bck,ckn->bcn", amplitudes, self.vectors.to(amplitudes.dtype))


def _cosine_transform(values: Tensor, axis: int) -> Tensor:
    """Σ x[j] cos(π k (j + ½) / n), by one FFT of the same length (Makhoul 1980)."""
    size = values.shape[axis]
    order, turns = _cosine_plan(values, axis, size)
    half = torch.fft.rfft(values.index_select(axis, order), dim=axis) * turns
    upper = half.imag.narrow(axis, 1, (size - 1) // 2).flip(axis)
    return torch.cat([half.real, -upper], axis)


def _inverse_cosine_transform(coefficients: Tensor, axis: int) -> Tensor:
    size = coefficients.shape[axis]
    order, turns = _cosine_plan(coefficients, axis, size)
    lower = coefficients.narrow(axis, 0, size // 2 + 1)
    upper = coefficients.narrow(axis, size - size // 2, size // 2).flip(axis)
    upper = torch.cat([torch.zeros_like(lower.narrow(axis, 0, 1)), -upper], axis)
    values = torch.fft.irfft(torch.complex(lower, upper) / turns, size, axis)
    return values.index_select(axis, order.argsort())


def _cosine_plan(like: Tensor, axis: int, size: int) -> tuple[Tensor, Tensor]:
    """The even cells followed by the odd ones backwards, and each wave's shift of half a cell."""
    cells = torch.arange(size, device=like.device)
    angles = cells[: size // 2 + 1].to(like.dtype) * (-math.pi / (2 * size))
    turns: Any = torch.complex(angles.cos(), angles.sin())
    return torch.cat([cells[::2], cells[1::2].flip(0)]), turns.reshape(-1, *[1] * (-1 - axis))
