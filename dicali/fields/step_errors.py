"""A model's own errors over one step, which give a rollout back the variability that it lacks.

In each band, the true anomaly is regressed on the predicted one: truth = gain × prediction + error.
A step takes that gain and one of those errors, so it keeps the climate's variance in every band.
A plain error would not, since a network's errors are correlated with its own predictions.
"""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from dicali.fields.bands import Bands, FullPrecision
from dicali.fields.climate import Climate
from dicali.fields.snapshots import Snapshots
from dicali.support.warning import warn

#: At most so many errors are kept for each group, and so many bytes for all.
_MOST_ERRORS = 2000
MAX_BYTES = 1 << 28
#: A group has at least this many to draw from, if need be those of other groups.
_FEWEST_ERRORS = 32
#: The alignment is checked on so many cells of so many snapshots.
_CHECKED_CELLS = 512
_CHECKED_SNAPSHOTS = 4000


class StepErrors(FullPrecision):
    """Its tensors end in the bands, or their coefficients, and then the mean over the domain."""

    #: (channel, band + 1), from 0 to 1.
    gains: Tensor
    #: (group, draw, channel, coefficient + 1), in units of the climate's scale.
    errors: Tensor

    def __init__(self, gains: Tensor, errors: Tensor) -> None:
        super().__init__()
        self.register_buffer("gains", gains)
        self.register_buffer("errors", errors)

    @classmethod
    def fit(
        cls, snapshots: Snapshots, preds: Snapshots, climate: Climate, bands: Bands
    ) -> "StepErrors":
        """Keep errors that are spread evenly over each group's part of the record."""
        _refuse_mismatch(snapshots, preds, climate)
        _check_alignment(snapshots, preds, climate)

        def anomalies(states: Tensor, means: Tensor) -> Tensor:
            offset, rest = climate.departures(states.to(means), means)
            return torch.cat([bands.split(rest), offset[..., None]], -1)

        def by_band(products: Tensor) -> Tensor:
            shares = bands.shares.to(products)
            return torch.cat([products[..., :-1] @ shares, products[..., -1:]], -1).sum(0).double()

        means = snapshots.group_means.nan_to_num(0.0)
        pred_means = preds.group_means.nan_to_num(0.0).to(means)
        covariance = variance = torch.zeros(())
        for rows, truth, predicted in _pairs(snapshots, preds):
            pred_anomalies = anomalies(predicted, pred_means[rows])
            covariance = covariance + by_band(pred_anomalies * anomalies(truth, means[rows]))
            variance = variance + by_band(pred_anomalies.square())
        gains = (covariance / variance).nan_to_num(1.0).clamp(0, 1).to(means)

        counts = snapshots.group_counts.tolist()
        columns = _columns(bands)
        n_draws = _n_draws(counts, len(gains) * len(columns) * gains.element_size())
        errors = gains.new_zeros(len(counts), n_draws, len(gains), len(columns))
        seen = [0] * len(counts)
        for rows, truth, predicted in _pairs(snapshots, preds):
            kept = gains[:, columns] * anomalies(predicted, means[rows])
            for row, error in zip(rows.tolist(), anomalies(truth, means[rows]) - kept, strict=True):
                errors[row, seen[row] * min(n_draws, counts[row]) // counts[row]] = error
                seen[row] += 1
        _fill_small_groups(errors, [min(count, n_draws) for count in counts])
        return cls(gains, errors)

    @property
    def n_draws(self) -> int:
        """How many errors each group has."""
        return self.errors.shape[1]

    def added_to(
        self, coefficients: Tensor, offset: Tensor, bands: Bands, rows: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Each member gets a whole error, and another one as long as there are enough."""
        n_draws = self.n_draws
        shuffled = torch.rand(n_draws, device=offset.device).argsort()
        draws = shuffled[torch.arange(len(offset), device=offset.device) % n_draws]
        places = draws if rows is None else rows * n_draws + draws
        errors = self.errors.flatten(0, 1).index_select(0, places).to(offset.dtype)
        gains = self.gains.to(offset.dtype)
        band_gains = gains.gather(-1, bands.band.expand(len(gains), -1))
        return (
            errors[..., :-1].addcmul(band_gains, coefficients),
            errors[..., -1].addcmul(gains[:, -1], offset),
        )


def _columns(bands: Bands) -> Tensor:
    """For each coefficient, and then for the domain's mean, its column among the gains."""
    return torch.cat([bands.band, torch.tensor([bands.count])])


def _n_draws(counts: list[int], error_bytes: int) -> int:
    room = max(MAX_BYTES // (error_bytes * len(counts)), 1)
    if room < min(_FEWEST_ERRORS // 2, max(counts)):
        warn(
            f"Only {room} error(s) for each group fit in {MAX_BYTES >> 20} MB, so members will "
            "repeat each other's. Use fewer groups, or a guard for a few channels."
        )
    return min(max(*counts, _FEWEST_ERRORS), _MOST_ERRORS, room)


def _pairs(snapshots: Snapshots, preds: Snapshots) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """A few snapshots at a time, with their groups' rows and their predictions."""
    predictions = itertools.chain.from_iterable(preds)
    for rows, truth in snapshots.with_rows():
        yield rows, truth, torch.stack(list(itertools.islice(predictions, len(truth))))


def _fill_small_groups(fields: Tensor, counts: list[int]) -> None:
    """Fill each group's empty places, in place.

    A large group repeats its own errors. A small one takes the others', about its own mean error.
    """
    biases = [fields[row, :count].mean(0) for row, count in enumerate(counts)]
    kept = [(row, place) for row, count in enumerate(counts) for place in range(count)]
    for row, count in enumerate(counts):
        lenders = [pair for pair in kept if pair[0] != row and counts[pair[0]] > 1]
        if count >= _FEWEST_ERRORS or not lenders:
            lenders = [(row, place) for place in range(count)]
        n_empty = fields.shape[1] - count
        for number in range(n_empty):
            lender, place = lenders[number * len(lenders) // n_empty]
            fields[row, count + number] = fields[lender, place] - biases[lender] + biases[row]


def _refuse_mismatch(snapshots: Snapshots, preds: Snapshots, climate: Climate) -> None:
    shape = (snapshots.count, *snapshots.shape)
    if (preds.count, *preds.shape) != shape:
        raise ValueError(
            f"preds has the shape {(preds.count, *preds.shape)}, and snapshots {shape}. Give the "
            "model's prediction of each snapshot, as in fit(states[1:], preds=model(states[:-1]))."
        )
    if (preds.mean.isnan() & ~climate.land).any():
        raise ValueError("preds is NaN where the snapshots have values. Check the model's mask.")


def _series(snapshots: Snapshots, climate: Climate) -> Tensor:
    """(time, cell): the departures of some cells from the mean, in the first part of the record."""
    sea = (~climate.land).flatten().nonzero()[:, 0]
    cells = sea[:: math.ceil(len(sea) / _CHECKED_CELLS)]
    states = itertools.islice(itertools.chain.from_iterable(snapshots), _CHECKED_SNAPSHOTS)
    mean = climate.mean.flatten()[cells]
    scale = climate.scale[cells // climate.mean[0].numel()]
    return (torch.stack([state.flatten()[cells] for state in states]) - mean).double() / scale


def _check_alignment(snapshots: Snapshots, predictions: Snapshots, climate: Climate) -> None:
    """A prediction is made from the snapshot before its own, and so resembles those two most."""
    truth = _series(snapshots, climate)
    preds = _series(predictions, climate)

    def gap(lag: int) -> float:
        return float((preds[2:-1] - truth[2 + lag : len(truth) - 1 + lag]).square().mean())

    if gap(0) > 1.5 * float(truth.square().mean()) and gap(-1) > 0.8 * gap(0):
        raise ValueError(
            "preds are further from their snapshots than the snapshots' mean is, so they do not "
            "line up. Give both in the same units and in the order of time, with no shuffling."
        )
    errors = truth - preds
    # What was predicted from the snapshot itself has an "error" that is only the model's damping.
    is_damping = torch.cosine_similarity(errors.flatten(), preds.flatten(), dim=0) > 0.7
    is_early = gap(1) < 0.85 * gap(-1) or not errors.any() or (is_damping and gap(0) < gap(-1))
    is_late = gap(-2) < 0.85 * gap(-1) < 0.85 * gap(0)
    if is_early or is_late:
        warn(
            f"preds seem to be shifted by a step: each looks like a prediction of the snapshot "
            f"{'after' if is_early else 'before'} its own. Pair them as in "
            "fit(states[1:], preds=model(states[:-1]))."
        )
