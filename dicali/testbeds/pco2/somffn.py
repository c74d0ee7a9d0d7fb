"""SOM-FFN (Landschützer et al. 2016): provinces from a self-organising map, and a network each.

A 4 × 4 map finds 16 provinces from SST, SSS, log MLD and a pCO2 climatology. Each has a network of
100 tanh units on SST, SSS, log MLD, log Chl, xCO2 and their deseasonalised anomalies. The networks
stop early together, and not one by one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from minisom import MiniSom
from numpy.typing import NDArray
from sklearn.metrics import pairwise_distances_argmin
from torch import nn

from dicali.testbeds.pco2.records import DRIVERS
from dicali.training.modules import RegressionModule

N_PROVINCES = 16
N_FEATURES = 2 * len(DRIVERS)
#: A province with fewer training observations than this uses the shared network.
MIN_OBSERVATIONS = 200


def find_provinces(climates: NDArray, training: NDArray, seed: int) -> NDArray:
    """Each climate's province, 1 to 16, by a 4 × 4 map fitted to the ``training`` rows."""
    standard = (climates - climates[training].mean(axis=0)) / (
        climates[training].std(axis=0) + 1e-12
    )
    sample = standard[np.random.default_rng(seed).choice(training, 20_000)]
    som = MiniSom(4, 4, sample.shape[1], sigma=1.5, learning_rate=0.3, random_seed=seed)
    som.random_weights_init(sample)
    som.train(sample, len(sample))
    return 1 + pairwise_distances_argmin(standard, som.get_weights().reshape(N_PROVINCES, -1))


class ProvinceNetworks(nn.Module):
    """One hidden layer of tanh units for each province, and one shared by the sparse provinces.

    An input row is the ten scaled features and then the province.
    """

    network_of: torch.Tensor
    scale: torch.Tensor

    def __init__(self, hidden: int = 100) -> None:
        super().__init__()
        self.networks = nn.ModuleList(
            nn.Sequential(nn.Linear(N_FEATURES, hidden), nn.Tanh(), nn.Linear(hidden, 1))
            for _ in range(1 + N_PROVINCES)
        )
        self.register_buffer("network_of", torch.arange(1 + N_PROVINCES))  # network 0 is shared
        self.register_buffer("scale", torch.tensor([0.0, 1.0]))

    def adapt(self, mean: float, std: float, sparse: Sequence[int]) -> "ProvinceNetworks":
        """Set the scale of the output, and which provinces fall back on the shared network."""
        self.scale[:] = torch.tensor([mean, std])
        self.network_of[list(sparse)] = 0
        return self

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        network = self.network_of[inputs[:, -1].long()]
        if self.training and (self.network_of[1:] == 0).any():
            network[::8] = 0  # so that the shared network learns from every province
        order = network.argsort()
        counts = network.bincount(minlength=len(self.networks)).tolist()
        shares = zip(self.networks, inputs[order, :-1].split(counts), strict=True)
        outputs = torch.cat([subnetwork(rows) for subnetwork, rows in shares if len(rows)])
        return self.scale[0] + self.scale[1] * outputs[order.argsort(), 0]


class SOMFFN(RegressionModule):
    """Trains ``ProvinceNetworks`` on a ``PCO2DataModule``, from which it takes its scale."""

    model: ProvinceNetworks

    def __init__(self, hidden: int = 100, lr: float = 1e-2) -> None:
        super().__init__(ProvinceNetworks(hidden), lr=lr)
        self._remember(hidden=hidden)

    def adapt(self, datamodule: Any) -> "SOMFFN":
        target = datamodule.splits["train"].tensors[1]
        self.model.adapt(target.mean().item(), target.std().item(), datamodule.sparse_provinces)
        return self

    def on_fit_start(self) -> None:
        datamodule = getattr(self.trainer, "datamodule", None)
        if datamodule is not None:
            self.adapt(datamodule)
