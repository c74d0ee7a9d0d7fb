"""Look at a run's first steps for values that would be calibrated wrongly and in silence."""

from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import Tensor, nn

from dicali.core.inputs.arrays import as_array
from dicali.support.aliases import Array, Nested
from dicali.support.warning import warn
from dicali.training.reading.channels import GroupsAndWeights, by_channel
from dicali.training.reading.increments import IncrementWatch, can_watch
from dicali.training.reading.land import N_SAMPLES, constant_cells, is_pooled_with_sea
from dicali.training.reading.reader import Reader, StepValues


class FirstLook:
    """Belongs to one callback, and gives each of its warnings once."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._must_watch = True
        self._increments: IncrementWatch | None = None
        #: By channel, and by "preds" or "target". It is None once land has been looked for.
        self._samples: dict[tuple[str | None, str], list[Tensor]] | None = defaultdict(list)

    def watching(self, module: nn.Module, stage: str, batch: Nested) -> AbstractContextManager:
        """Run a step within this.

        It watches the first step that has a ``capture`` and no ``extract``, and the next few if
        their labels are needed to look for land.
        """
        capture = self._reader.captures.get(stage)
        if not self._must_watch or capture is None or stage in ("predict", *self._reader.extracts):
            return nullcontext()
        self._must_watch = False
        if not can_watch(module):
            return nullcontext()
        self._increments = IncrementWatch(capture, batch)
        return self._increments

    @torch.no_grad()
    def check(self, values: StepValues, source: str | None) -> None:
        """Call this with each step's values."""
        watch = self._increments
        self._increments = None
        label = None
        if watch is not None and self._shows_an_increment(watch, values):
            _warn_of_an_increment(watch, source)
        elif watch is not None and values.target is None:
            shape = values.preds.shape
            label = next((label for label in watch.labels if label.shape == shape), None)
        if self._samples is None or values.preds.dim() < 2:
            return
        # A loss that masks the land leaves it only in the label, which only the watch can find.
        if label is not None:
            with_label = values._replace(target=self._reader.unscaled(label))
            self._look_for_land(with_label, self._samples)
            self._must_watch = self._samples is not None
        else:
            self._look_for_land(values, self._samples)

    def _shows_an_increment(self, watch: IncrementWatch, values: StepValues) -> bool:
        """A target that the output fits better than the state does is itself the increment."""
        state = watch.implied_state if watch.state is None else watch.state
        if state is None:
            return False
        if values.target is None or state.numel() != values.target.numel():
            return watch.state is not None  # a difference alone may well be an anomaly
        state = self._reader.unscaled(state.reshape(values.target.shape))
        as_state = (state - values.target).square().nanmean()
        return not (values.preds - values.target).square().nanmean() < as_state

    def _look_for_land(
        self, values: StepValues, samples: dict[tuple[str | None, str], list[Tensor]]
    ) -> None:
        """Gather samples until there are enough, and then warn once of cells that never change."""
        layout = self._reader.layout
        for name, tensor in (("preds", values.preds), ("target", values.target)):
            fields = {} if tensor is None else by_channel(layout, tensor).values
            for channel, field in fields.items():
                samples[channel, name] += field[:N_SAMPLES].clone().unbind()
        if max(map(len, samples.values()), default=0) < N_SAMPLES:
            return
        self._samples = None
        for (channel, name), fields_seen in samples.items():
            if len({field.shape for field in fields_seen}) != 1 or len(fields_seen) < N_SAMPLES:
                continue
            filled = constant_cells(torch.stack(fields_seen))
            if filled is None:
                continue
            land, constant = filled
            if self._is_pooled(land, values, channel):
                of_channel = "" if channel is None else f" of {channel}"
                warn(
                    f"{land.float().mean():.0%} of the cells of {name}{of_channel} hold "
                    f"{constant:g} in every sample, as land does that is filled with a constant. "
                    "They are pooled with the sea, which distorts the result. Pass the sea's mask "
                    "as weights=, or set the land to NaN in extract."
                )
                return

    def _is_pooled(self, land: Tensor, values: StepValues, channel: str | None) -> bool:
        """Whether neither the groups nor the weights keep the land apart from the sea."""
        field = by_channel(self._reader.layout, values.preds).values[channel]
        if field.shape[1:] != land.shape:
            return False
        try:
            laid_out = GroupsAndWeights(self._reader).against(values, field)
        except ValueError:
            # The axes are not settled yet, and the user has given these some thought.
            return False
        groups = laid_out.get("groups")
        weights = laid_out.get("weights")
        return is_pooled_with_sea(
            land.expand_as(field).cpu(),
            groups=None if groups is None else _numbered(groups),
            weights=None if weights is None else torch.tensor(as_array(weights, "weights")),
        )


def _warn_of_an_increment(watch: IncrementWatch, source: str | None) -> None:
    if watch.state is None:
        use = f"scores the output of {source} against a difference of two parts"
    else:
        use = f"combines the output of {source} with a part"
    warn(
        f"The module {use} of its batch, so that output seems to be an increment, and no state. "
        "If the knowledge is of states, capture what returns the sum, or add it up, as in "
        "extract=lambda increment, batch: batch[0] + increment. If it is of increments, say so "
        "with extract=lambda increment, batch: increment."
    )


def _numbered(groups: Array) -> Tensor:
    labels = as_array(groups, "groups")
    _, numbers = np.unique(labels.astype(str), return_inverse=True)
    return torch.tensor(numbers.reshape(labels.shape))
