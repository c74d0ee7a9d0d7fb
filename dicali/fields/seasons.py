"""A climate that differs by group, such as by month or by hour of the day."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dicali.core.inputs.arrays import as_array
from dicali.core.inputs.groups import Label, as_label
from dicali.fields.bands import FullPrecision
from dicali.fields.climate import Survey
from dicali.fields.snapshots import MIN_SNAPSHOTS, Snapshots
from dicali.support.aliases import Array
from dicali.support.axes import along_axis

#: A group's variance is drawn toward that of all groups as if by this many snapshots.
_BORROWED = 30


def number_snapshots(groups: Array) -> tuple[list[Label], Tensor]:
    """The distinct labels, and each snapshot's number among them."""
    given = as_array(groups, "groups")
    if given.ndim != 1 or (given != given).any():
        raise ValueError(
            f"groups has the shape {given.shape}, or a NaN. Give one label for each snapshot."
        )
    labels, rows = np.unique(given, return_inverse=True)
    return [as_label(label) for label in labels], torch.from_numpy(rows)


def _variance_factors(energies: NDArray, rows: NDArray, n_groups: int) -> NDArray:
    """Each group's mean energy over that of all. A small group's is nearly 1."""
    overall = energies.mean(0)
    sums = np.zeros((n_groups, *overall.shape))
    np.add.at(sums, rows, energies / np.where(overall > 0, overall, 1))
    counts = along_axis(np.bincount(rows, minlength=n_groups), 0, sums.ndim)
    return (sums + _BORROWED) / (counts + _BORROWED)


class Seasons(FullPrecision):
    """Each group's mean, and how far its ranges are stretched against the common ones."""

    #: (group, channel, *grid), (group, channel, band) and (group, channel).
    means: Tensor
    energy_factors: Tensor
    offset_factors: Tensor
    #: The labels as a tensor, or None unless all are whole numbers.
    numbers: Tensor | None

    def __init__(
        self, labels: Sequence[Label], means: Tensor, energy_factors: Tensor, offset_factors: Tensor
    ) -> None:
        super().__init__()
        self.labels = list(labels)
        self.register_buffer("means", means.contiguous())
        self.register_buffer("energy_factors", energy_factors)
        self.register_buffer("offset_factors", offset_factors)
        are_whole = all(isinstance(label, int) for label in labels)
        self.register_buffer("numbers", torch.tensor(labels) if are_whole else None, False)

    @classmethod
    def fit(
        cls, labels: Sequence[Label], snapshots: Snapshots, survey: Survey
    ) -> tuple["Seasons", Survey]:
        """Also the survey without the groups' differences, from which the common ranges come.

        A snapshot is nearer to its group's mean than a new state will be, by (n − 1) / (n + 1).
        """
        counts = snapshots.group_counts.double().numpy()
        has_others = counts[survey.rows.numpy()] > 1
        if has_others.sum() < MIN_SNAPSHOTS:
            raise ValueError(
                f"groups has {len(labels)} labels for {snapshots.count} snapshots, so few share "
                "one. Use wider groups, such as months and not dates."
            )
        rows = survey.rows.numpy()[has_others]
        to_true = (counts[rows] / (counts[rows] - 1))[:, None]
        energies = survey.energies.double().numpy()[has_others] * to_true[..., None]
        offsets = survey.offsets.double().numpy()[has_others] * np.sqrt(to_true)
        energy_factors = _variance_factors(energies, rows, len(labels))
        offset_factors = np.sqrt(_variance_factors(offsets**2, rows, len(labels)))
        common = survey._replace(
            energies=torch.from_numpy(energies / energy_factors[rows]),
            offsets=torch.from_numpy(offsets / offset_factors[rows]),
            is_new=survey.is_new[has_others],
            rows=survey.rows[has_others],
        )
        to_new = (1 + 1 / counts)[:, None]
        means = snapshots.group_means.nan_to_num(0.0)
        seasons = cls(
            labels=labels,
            means=means,
            energy_factors=torch.from_numpy(energy_factors * to_new[..., None]).to(means),
            offset_factors=torch.from_numpy(offset_factors * np.sqrt(to_new)).to(means),
        )
        return seasons, common

    def rows_of(self, groups: Array, n_members: int) -> tuple[Tensor, Tensor]:
        """Each member's row, and whether its label is unknown, which compiled code cannot refuse.

        One label may stand for all members. A tensor of them stays on its device.
        """
        given = groups if isinstance(groups, Tensor) else as_array(groups, "groups")
        if given.ndim > 1 or (given.ndim == 1 and len(given) != n_members):
            raise ValueError(
                f"groups has the shape {tuple(given.shape)}, but there are {n_members} states. "
                "Give one label for each, or one for all."
            )
        if isinstance(given, Tensor) and self.numbers is not None:
            matches = given.to(self.numbers.device).reshape(-1, 1) == self.numbers
        else:
            labels = [as_label(label) for label in as_array(given, "groups").reshape(-1)]
            table = [[label == known for known in self.labels] for label in labels]
            matches = torch.tensor(table).to(self.means.device)
        matches = matches.expand(n_members, -1)
        is_unknown = ~matches.any(1)
        if not (torch.compiler.is_compiling() or matches.is_meta) and is_unknown.any():
            label = as_array(given, "groups").reshape(-1)[int(is_unknown.int().argmax())]
            raise ValueError(
                f"The guard was not fitted to the group {as_label(label)!r}, but to "
                f"{self.labels[:30]}. Label the states in the same way, or fit it to snapshots of "
                "that group too."
            )
        return matches.int().argmax(1), is_unknown
