"""pCO2 from a testbed folder, a table or a simulation, behind one DataModule."""

import warnings
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from dicali.core.inputs.groups import split
from dicali.core.knowledge import Knowledge
from dicali.core.knowledge.sources import knowledge_of_each
from dicali.support.aliases import Array
from dicali.support.arguments import whole
from dicali.testbeds.pco2.gridded import gridded_source
from dicali.testbeds.pco2.large_ensemble import testbed_source
from dicali.testbeds.pco2.observations import table_source
from dicali.testbeds.pco2.ocean import simulate_member
from dicali.testbeds.pco2.records import VALIDATION_YEARS, Records, Source
from dicali.testbeds.pco2.somffn import MIN_OBSERVATIONS, N_PROVINCES, find_provinces
from dicali.testbeds.tensors import Rows, TensorDataModule

#: A group with fewer knowledge samples than this borrows from the neighbouring months.
MIN_KNOWLEDGE = 30


class PCO2DataModule(TensorDataModule):
    """Sparse pCO2 observations of 1982–2009 to train on, and 2010–2016 to evaluate.

    A batch is ``(inputs, target, groups)``. An input row is five drivers and their anomalies,
    scaled, and then the province, 1 to 16. A group is 100 × province + month, and ``knowledge``
    has a five-component mixture for each. 2005 and 2008 are the validation set.

    Args:
        path: A Large Ensemble testbed folder, or a CSV table of observations. By default, a
            simulated ocean.
        member: The testbed's member that is the truth.
        knowledge_member: The member that gives the knowledge.
        resolution: The simulated ocean's, in degrees.
        seed: Seeds the simulated ocean and the self-organising map.
        batch_size: Of training.
        decimal: A table's decimal mark, if the table leaves it in doubt.

    >>> inputs, target, groups = next(iter(PCO2DataModule(resolution=10).test_dataloader()))
    >>> inputs.shape[1], bool((groups // 100 == inputs[:, -1]).all())
    (11, True)
    """

    evaluation_batch_size = 65_536

    def __init__(
        self,
        path: str | Path | None = None,
        *,
        member: str = "CESM001",
        knowledge_member: str = "CESM002",
        resolution: float = 4.0,
        seed: int = 0,
        batch_size: int = 2048,
        decimal: str | None = None,
    ) -> None:
        super().__init__()
        self.path = None if path is None else Path(path)
        if self.path is not None and not self.path.exists():
            raise FileNotFoundError(
                f"There is no table or testbed folder at {path}. Check the path."
            )
        self.member = member
        self.knowledge_member = knowledge_member
        self.decimal = decimal
        self.resolution = resolution
        self.seed = whole("seed", seed, 0)
        self.batch_size = whole("batch_size", batch_size, 1)

    @cached_property
    def source(self) -> Source:
        if self.path is None:
            truth = simulate_member(2 * self.seed + 1, self.resolution)
            other = simulate_member(2 * self.seed + 2, self.resolution)
            return gridded_source(truth, other, "A simulated ocean")
        if self.path.is_dir():
            return testbed_source(self.path, self.member, self.knowledge_member)
        return table_source(self.path, decimal=self.decimal)

    def provinces(self, records: Records) -> NDArray:
        return self._provinces[records.climate]

    def groups(self, records: Records) -> NDArray:
        return _group(self.provinces(records), records.month)

    @cached_property
    def sparse_provinces(self) -> list[int]:
        """The provinces with too few observations for a network of their own."""
        counts = np.bincount(self.provinces(self._records["train"]), minlength=1 + N_PROVINCES)
        sparse = (np.flatnonzero(counts[1:] < MIN_OBSERVATIONS) + 1).tolist()
        if sparse:
            note = (
                f"Province(s) {', '.join(map(str, sparse))} have fewer than {MIN_OBSERVATIONS} "
                "training observations, and fall back on a shared network."
            )
            self.source.notes.append(note)
            warnings.warn(note, stacklevel=1)
        return sparse

    @cached_property
    def splits(self) -> dict[str, Rows]:
        """Features that are scaled by the training years, with the province last."""
        features = self._records["train"].features.astype(np.float64)
        mean = features.mean(0).astype(np.float32)
        std = features.std(0).astype(np.float32)
        splits = {}
        for name, records in self._records.items():
            scaled = (records.features - mean) / np.where(std > 0, std, 1)
            inputs = np.column_stack([scaled, self.provinces(records).astype(np.float32)])
            target = torch.from_numpy(records.pco2.astype(np.float32))
            groups = torch.from_numpy(self.groups(records))
            splits[name] = Rows(torch.from_numpy(inputs), target, groups)
        return splits

    @cached_property
    def knowledge(self) -> dict[int, Knowledge]:
        """For every province and month, so that any cell can be calibrated."""
        known = self.source.known
        members = split(known.pco2, self.groups(known))
        by_group = {group: known.pco2[rows] for group, rows in members.items()}
        samples = {}
        borrowed = set()
        for province, month in product(range(1, 1 + N_PROVINCES), range(1, 13)):
            group = _group(province, month)
            for reach in range(7):
                months = {(month - 1 + step) % 12 + 1 for step in range(-reach, reach + 1)}
                parts = [
                    by_group.get(_group(province, near), np.empty(0)) for near in sorted(months)
                ]
                sample = np.concatenate(parts)
                if sample.size >= MIN_KNOWLEDGE and np.ptp(sample) > 0:
                    break
                borrowed.add(group)
            else:
                sample = known.pco2
            samples[group] = sample
        borrowed &= set(np.unique(self.groups(self.source.evaluated)).tolist())
        if borrowed:
            self.source.notes.append(
                f"{len(borrowed)} evaluated groups have fewer than {MIN_KNOWLEDGE} knowledge "
                "samples, and borrow from the nearest months, or failing that the whole ocean."
            )
        return knowledge_of_each(samples)

    @cached_property
    def _provinces(self) -> NDArray:
        return find_provinces(self.source.climates, self.source.training_climates, self.seed)

    @cached_property
    def _records(self) -> dict[str, Records]:
        """The rows of each split. Whole years are held out for validation."""
        observed = self.source.observed
        held_out = np.isin(observed.year, VALIDATION_YEARS)
        if held_out.all() or not held_out.any():
            held_out = observed.year == observed.year.max()
        if held_out.all():
            raise ValueError("All observations are of one year. Give two, so one can validate.")
        return {
            "train": observed[~held_out],
            "val": observed[held_out],
            "test": self.source.evaluated,
        }


def _group(province: Array, month: Array) -> Array:
    return 100 * province + month
