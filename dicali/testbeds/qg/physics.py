"""The two-layer model's parameters, and its spectral operators without pyqg."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: pyqg's keyword arguments for the two configurations of Ross et al. 2023.
REGIMES = {
    "eddy": {"rek": 5.787e-7, "delta": 0.25, "beta": 1.5e-11},
    "jet": {"rek": 7e-8, "delta": 0.1, "beta": 1e-11},
}
#: The jet's weak bottom drag makes it slow to settle.
SPINUP_HOURS = {"eddy": 31_000, "jet": 87_000}
#: pyqg's filter leaves k dx below this untouched.
FILTER_CUTOFF = 0.65 * np.pi


@dataclass(frozen=True)
class Grid:
    """A doubly periodic square of side ``length``, with two layers. Fields are (..., 2, n, n)."""

    n: int
    length: float = 1e6
    deformation_radius: float = 15_000.0
    depth_ratio: float = 0.25
    beta: float = 1.5e-11
    drag: float = 5.787e-7
    #: The background zonal flow of each layer.
    flow: tuple[float, float] = (0.025, 0.0)

    @classmethod
    def of(cls, regime: str, n: int, attrs: Mapping[Hashable, Any] | None = None) -> "Grid":
        """A regime's grid, with any parameters that a pyqg dataset's ``attrs`` record."""
        saved = {str(key).removeprefix("pyqg:"): value for key, value in (attrs or {}).items()}
        given = {"L": cls.length, "rd": cls.deformation_radius} | REGIMES[regime] | saved
        upper_flow, lower_flow = cls.flow
        return cls(
            n=n,
            length=float(given["L"]),
            deformation_radius=float(given["rd"]),
            depth_ratio=float(given["delta"]),
            beta=float(given["beta"]),
            drag=float(given["rek"]),
            flow=(float(given.get("U1", upper_flow)), float(given.get("U2", lower_flow))),
        )

    @property
    def coupling(self) -> tuple[float, float]:
        """F₁ and F₂, with 1 + δ as pyqg has it; the paper's appendix prints 1 + δ²."""
        f1 = self.deformation_radius**-2 / (1 + self.depth_ratio)
        return f1, self.depth_ratio * f1

    @cached_property
    def kx(self) -> NDArray:
        return 2 * np.pi * np.fft.rfftfreq(self.n, self.length / self.n)[None, :]

    @cached_property
    def ky(self) -> NDArray:
        return 2 * np.pi * np.fft.fftfreq(self.n, self.length / self.n)[:, None]

    @cached_property
    def k2(self) -> NDArray:
        return self.kx**2 + self.ky**2

    def ddx(self, field: NDArray) -> NDArray:
        return np.fft.irfft2(1j * self.kx * np.fft.rfft2(field))

    def ddy(self, field: NDArray) -> NDArray:
        return np.fft.irfft2(1j * self.ky * np.fft.rfft2(field))

    def divergence(self, x: NDArray, y: NDArray) -> NDArray:
        return self.ddx(x) + self.ddy(y)

    def curl(self, x: NDArray, y: NDArray) -> NDArray:
        return self.ddx(y) - self.ddy(x)

    def streamfunction(self, q: NDArray) -> NDArray:
        """Invert q₁ = ∇²ψ₁ + F₁(ψ₂ − ψ₁) and q₂ = ∇²ψ₂ + F₂(ψ₁ − ψ₂)."""
        f1, f2 = self.coupling
        upper, lower = np.moveaxis(np.fft.rfft2(q), -3, 0)
        determinant = np.where(self.k2 > 0, self.k2 * (self.k2 + f1 + f2), np.inf)
        layers = [(self.k2 + f2) * upper + f1 * lower, f2 * upper + (self.k2 + f1) * lower]
        return np.fft.irfft2(-np.stack(layers, axis=-3) / determinant)

    def velocities(self, q: NDArray) -> tuple[NDArray, NDArray]:
        psi = self.streamfunction(q)
        return -self.ddy(psi), self.ddx(psi)

    def tendency(self, q: NDArray) -> NDArray:
        """∂q/∂t from advection, the background gradient and bottom drag."""
        u, v = self.velocities(q)
        f1, f2 = self.coupling
        shear = self.flow[0] - self.flow[1]
        flow = np.reshape(self.flow, (2, 1, 1))
        gradient = np.reshape([self.beta + f1 * shear, self.beta - f2 * shear], (2, 1, 1))
        drag = np.reshape([0, self.drag], (2, 1, 1))
        return -self.divergence((u + flow) * q, v * q) - gradient * v - drag * self.curl(u, v)
