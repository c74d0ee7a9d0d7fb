"""Put calibrated values in predict's outputs: at once with a fixed map, or else at the end."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch

from dicali.core.map import CalibrationMap
from dicali.support.aliases import Nested
from dicali.support.axes import along_axis
from dicali.support.warning import warn
from dicali.training.epoch.collecting import Channel, Epoch, Reading
from dicali.training.epoch.evaluation import Evaluation
from dicali.training.reading.batches import ARRAYS
from dicali.training.reading.outputs import Placement
from dicali.training.reading.reader import StepValues
from dicali.training.reading.refusals import Step
from dicali.training.reading.steps import Call
from dicali.training.source import maps_by_channel


class _Pending(NamedTuple):
    """A batch of predict whose calibrated values are still to be written into its outputs."""

    epoch: Epoch
    reading: Reading
    placement: Placement
    shape: tuple[int, ...]
    #: All the predictions, unless the outputs hold them.
    whole: torch.Tensor | None


class Predictions:
    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation = evaluation
        self._reader = evaluation.reader
        self._warned = False
        self._pending: dict[int, list[_Pending | None]] = defaultdict(list)

    def skip(self, loader: int) -> None:
        if self._evaluation.returned and self._evaluation.maps is None:
            self._pending[loader].append(None)

    def take(
        self,
        raw: Nested,
        outputs: Nested,
        values: StepValues,
        calls: list[Call],
        step: Step,
        epoch: Epoch,
        reading: Reading,
        loader: int,
    ) -> Nested:
        """What the step is to return, which is calibrated only if there is a map already."""
        placement = self._placement(raw, values, calls, step)
        shape = tuple(values.preds.shape)
        if self._evaluation.maps is not None:
            batch = _Pending(epoch, reading, placement, shape, values.preds)
            return self._written(outputs, batch, self._evaluation.maps)
        pending = self._pending[loader]
        if pending and pending[-1] and pending[-1].placement.same_as(placement):
            placement = pending[-1].placement  # which saves keeping its indices again
        whole = None if placement.indices else values.preds.to("cpu", copy=True)
        pending.append(_Pending(epoch, reading, placement, shape, whole))
        # The channels that pass through never leave the outputs, so they are unscaled there now.
        some_pass_through = len(epoch.channels) < len(self._reader.layout.channels or ())
        if some_pass_through and self._reader.unscale:
            return placement.write(outputs, values.preds)
        return outputs

    def write_back(self, loader: int, outputs: list[Nested], fitted: CalibrationMap) -> None:
        """Calibrate, in place, the list of a loader's outputs that Lightning has kept."""
        maps = maps_by_channel(fitted)
        pairs = zip(self._pending.pop(loader), outputs, strict=True)
        outputs[:] = [
            old if batch is None else self._written(old, batch, maps) for batch, old in pairs
        ]

    def _placement(
        self, raw: Nested, values: StepValues, calls: list[Call], step: Step
    ) -> Placement:
        """Where in a step's outputs the predictions are. It warns once if they are nowhere."""

        def join(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
            return self._reader.layout.join(tensors, values.stacked)

        def pick(sources: Sequence[Nested]) -> torch.Tensor:
            picked = [self._reader.unpack(source, step).preds for source in sources]
            return join(list(map(torch.as_tensor, picked)))

        placement = Placement.find(raw, values.raw, calls, pick, join)
        captured = step.stage in self._reader.captures
        if raw is None and captured and not self._warned:
            self._warned = True
            warn(
                "predict_step returns nothing, and whatever it saves by itself is uncalibrated. "
                "Save what trainer.predict returns, or return the predictions from the step, and "
                'save them in on_predict_batch_end with refit="validation".'
            )
        surprising = raw is not None and (captured or isinstance(raw, ARRAYS))
        if not placement.indices and surprising and not self._warned:
            self._warned = True
            remedy = "To scale the values, use unscale in the place of extract."
            if captured:
                name = self._reader.captures[step.stage].name
                remedy = (
                    "To calibrate what the step returns, write "
                    f'capture={{"val": "{name}", "test": "{name}", "predict": None}}, with '
                    'refit="always" unless the stages are in the same units.'
                )
            warn(
                f"predict_step does not return what {step.source} gives, so it may have rescaled "
                'or rearranged it. Its own output is kept, uncalibrated, as {"preds": calibrated, '
                f'"outputs": its output}}. {remedy}'
            )
        return placement

    def _written(
        self, outputs: Nested, batch: _Pending, maps: Mapping[Channel, CalibrationMap]
    ) -> Nested:
        """A step's outputs with the calibrated values."""
        layout = self._reader.layout
        where = None
        new = torch.from_numpy(batch.epoch.mapped(batch.reading, maps))
        axis = layout.axes(batch.shape).channel
        if axis is None or layout.channels is None:
            values = new[0] if batch.whole is None else new[0].to(batch.whole.device)
        else:
            places = torch.tensor([layout.channels.index(name) for name in batch.epoch.channels])
            others = new.new_zeros(batch.shape) if batch.whole is None else batch.whole
            values = others.index_copy(
                axis, places.to(others.device), new.movedim(0, axis).to(others)
            )
            if batch.whole is None:
                where = torch.zeros(batch.shape[axis], dtype=torch.bool).index_fill(0, places, True)
                where = along_axis(where, axis, len(batch.shape))
        if batch.placement.indices:
            return batch.placement.write(outputs, values, where)
        return values if outputs is None else {"preds": values, "outputs": outputs}
