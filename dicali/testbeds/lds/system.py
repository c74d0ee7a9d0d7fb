"""The linear dynamical system X′ = A X + ε, whose target is ‖X′‖ / 100."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_lyapunov

from dicali.support.storage import PathLike

#: The arrays in a matrices file: A, and the noise covariances for training and for testing.
MATRIX_NAMES = ("A_chaotic_adjusted", "Sigma", "test_Sigma")
#: With the paper's matrices, the shift multiplies the target's root mean square by this.
SHIFT = 2.4


@dataclass(frozen=True)
class System:
    transition: NDArray
    noise: NDArray

    def trajectory(
        self, size: int, interval: int, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """Every ``interval``-th state of one stationary run, and its target."""
        states = np.empty((size * interval + 1, len(self.noise)))
        states[0] = self._stationary(1, rng)[0]
        for step, noise in enumerate(_draw(self.noise, size * interval, rng)):
            states[step + 1] = self.transition @ states[step] + noise
        return states[:-1:interval], _target(states[1::interval])

    def independent_targets(self, size: int, rng: np.random.Generator) -> NDArray:
        """Targets of independent draws from the steady state."""
        states = self._stationary(size, rng)
        return _target(states @ self.transition.T + _draw(self.noise, size, rng))

    def _stationary(self, size: int, rng: np.random.Generator) -> NDArray:
        return _draw(solve_discrete_lyapunov(self.transition, self.noise), size, rng)


def seeded_systems(seed: int) -> tuple[System, System]:
    """The training and the shifted system, by the paper's recipe and with its size of shift.

    Two covariances drawn alike often give the target the same distribution, which is no shift.
    """
    rng = np.random.default_rng(seed)
    transition = rng.normal(size=(6, 6))
    transition *= 0.99 / np.abs(np.linalg.eigvals(transition)).max()
    train, test = np.tril(rng.normal(0, 100, size=(2, 6, 6)))
    train = train @ train.T
    test = test @ test.T
    before = np.trace(solve_discrete_lyapunov(transition, train))
    after = np.trace(solve_discrete_lyapunov(transition, test))
    return System(transition, train), System(transition, test * SHIFT**2 * before / after)


def load_systems(path: PathLike) -> tuple[System, System]:
    """The training and the shifted system from an .npz file."""
    remedy = f"Give an .npz file with the square matrices {', '.join(MATRIX_NAMES)}."
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no matrices file at {path}. {remedy}")
    try:
        with np.load(path) as archive:
            arrays = dict(archive)
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a readable .npz file. {remedy}") from error
    if not set(MATRIX_NAMES) <= set(arrays):
        raise ValueError(f"{path} holds {', '.join(arrays) or 'nothing'}. {remedy}")
    transition, train, test = matrices = [arrays[name] for name in MATRIX_NAMES]
    if {m.shape for m in matrices} != {transition.shape[:1] * 2}:
        raise ValueError(f"{path} holds the shapes {[m.shape for m in matrices]}. {remedy}")
    if np.abs(np.linalg.eigvals(transition)).max() >= 1:
        raise ValueError(f"A in {path} has no steady state. Scale its eigenvalues to below 1.")
    return System(transition, train), System(transition, test)


def _draw(covariance: NDArray, size: int, rng: np.random.Generator) -> NDArray:
    """Gaussian draws through the symmetric square root, which is the same on every machine."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T
    return rng.normal(size=(size, len(root))) @ root


def _target(states: NDArray) -> NDArray:
    return np.linalg.norm(states, axis=1) / 100
