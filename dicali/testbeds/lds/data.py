"""The linear dynamical system as a DataModule."""

from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from dicali.core.knowledge import Knowledge
from dicali.support.arguments import whole
from dicali.testbeds.lds.system import load_systems, seeded_systems
from dicali.testbeds.tensors import Rows, TensorDataModule


class LDSDataModule(TensorDataModule):
    """The simulated toy problem of Hou et al. 2025: predict ‖X′‖ / 100 from a 6-vector X.

    Batches are ``(inputs, target)``. A random fifth of the training run is the validation set.
    Inputs are scaled by the training run's spread; targets are left in their units.

    Args:
        n_train: States in the training run, validation included.
        n_test: States in the test run.
        shift: Whether the test run has its own noise covariance.
        matrices: An .npz file of ``A_chaotic_adjusted``, ``Sigma`` and ``test_Sigma``. By default
            they are drawn from ``matrix_seed``.
        matrix_seed: Seeds the matrices.
        seed: Seeds the runs.
        interval: Steps between the states that are kept.
        batch_size: Of training.

    >>> inputs, target = next(iter(LDSDataModule(n_test=100).test_dataloader()))
    >>> inputs.shape, target.shape
    (torch.Size([100, 6]), torch.Size([100]))
    """

    def __init__(
        self,
        *,
        n_train: int = 1000,
        n_test: int = 1000,
        shift: bool = True,
        matrices: str | Path | None = None,
        matrix_seed: int = 0,
        seed: int = 0,
        interval: int = 10,
        batch_size: int = 128,
    ) -> None:
        super().__init__()
        self.n_train = whole("n_train", n_train, 10)
        self.n_test = whole("n_test", n_test, 1)
        self.seed = whole("seed", seed, 0)
        self.interval = whole("interval", interval, 1)
        self.batch_size = whole("batch_size", batch_size, 1)
        systems = seeded_systems(matrix_seed) if matrices is None else load_systems(matrices)
        self._train_system = systems[0]
        self._test_system = systems[bool(shift)]

    @cached_property
    def knowledge(self) -> Knowledge:
        """Fitted to 10,000 steady-state targets, drawn apart from the test run."""
        return Knowledge.fit(self._test_system.independent_targets(10_000, self._rng(2)))

    @cached_property
    def splits(self) -> dict[str, Rows]:
        """The two runs, as inputs that are scaled by the training run and their targets."""
        rng = self._rng(0)
        x, y = self._train_system.trajectory(self.n_train, self.interval, rng)
        val, train = np.split(rng.permutation(self.n_train), [self.n_train // 5])
        test = self._test_system.trajectory(self.n_test, self.interval, self._rng(1))
        scale = x[train].std()
        pairs = {"train": (x[train], y[train]), "val": (x[val], y[val]), "test": test}
        return {
            name: Rows(torch.tensor(inputs / scale).float(), torch.tensor(target).float())
            for name, (inputs, target) in pairs.items()
        }

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])
