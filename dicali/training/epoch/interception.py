"""Read each batch's predictions from inside the step, and give calibrated ones back."""

from collections.abc import Callable, Sequence

import torch
from torch import nn

from dicali.core.map import LeadMap
from dicali.support.aliases import Nested
from dicali.training.epoch.collecting import Reading
from dicali.training.epoch.evaluation import Evaluation
from dicali.training.epoch.predictions import Predictions
from dicali.training.provenance import WeightsInUse
from dicali.training.reading.batches import BatchParts, arrays_in
from dicali.training.reading.first_look import FirstLook
from dicali.training.reading.refusals import STEP_NAMES, Step, refuse_calls, refuse_outputs
from dicali.training.reading.steps import Call
from dicali.training.reading.watching import WatchedStep, watch_next_step


class Interception:
    """Feeds one ``Evaluation``. In a sanity check, it only makes sure that it could.

    Attributes:
        weights: Those that made the predictions, if a map is to be fitted. They may be averaged.
        picks_whole: Whether ``extract`` gave one of the model's tensors as it was.
        shape: That of the first batch's predictions.
    """

    def __init__(
        self, evaluation: Evaluation, module: nn.Module, first_look: FirstLook, sanity_check: bool
    ) -> None:
        self._first_look = first_look
        self.shape: tuple[int, ...] | None = None
        self.evaluation = evaluation
        self._module = module
        self._sanity_check = sanity_check
        self.weights = (
            WeightsInUse(module) if evaluation.maps is None and not sanity_check else None
        )
        self.picks_whole: bool | None = None
        self.cancel: Callable[[], None] = lambda: None
        self._reader = evaluation.reader
        self._stage = evaluation.stage
        #: The loaders from which a batch has been read.
        self._started: set[int] = set()
        #: The first step that gave no predictions, and whether it returned anything.
        self._skipped: tuple[Step, bool] | None = None
        self._warned_of_leads = False
        self.predictions = Predictions(evaluation)

    def intercept(self, batch: Nested, loader: int) -> None:
        """Call this just before a step."""
        if self.weights:
            self.weights.before_step()
        self.cancel = watch_next_step(
            self._module,
            self._reader,
            stage=self._stage,
            batch=batch,
            loader=loader,
            first_look=self._first_look,
            handle=self._handle,
        )

    def refuse_if_all_skipped(self, alone: bool = False) -> None:
        """A step may leave out a batch, but one that leaves out all has no predictions to give."""
        has_read = bool(self._started)
        if not (alone or self._sanity_check):
            has_read = any(self.evaluation.processes.gather(has_read))
        if self._skipped is None or has_read:
            return
        step, returned = self._skipped
        if self._stage not in self._reader.captures:
            refuse_outputs("nothing", step)
        if returned or not self._sanity_check:
            refuse_calls(0, step)

    @torch.no_grad()
    def _handle(self, watched: WatchedStep) -> Nested:
        """Take in each batch that a step drew, and return what the step is to return."""
        if self.weights:
            self.weights.after_step()
        n_batches = len(watched.batches)
        if n_batches > 1 and (len(watched.calls) % n_batches or self._stage == "predict"):
            raise ValueError(
                f"{STEP_NAMES[self._stage]} drew {n_batches} batches from dataloader_iter, and "
                "its predictions cannot be matched to them. Draw one in each step, or outside "
                "predict, capture a submodule that runs equally often for each."
            )
        outputs = watched.outputs
        for number, (parts, loader) in enumerate(watched.batches):
            n_calls = len(watched.calls) // n_batches
            calls = watched.calls[number * n_calls : (number + 1) * n_calls]
            step = self._reader.step(
                self._stage,
                self._module,
                parts.batch,
                loader=self.evaluation.loader(loader),
                is_first=loader not in self._started,
            )
            if self._is_skipped(calls, step):
                self._skipped = self._skipped or (step, watched.returned is not None)
                self.evaluation.epoch(loader).skip()
                self.predictions.skip(loader)
            else:
                outputs = self._take(
                    watched.returned,
                    outputs=outputs,
                    calls=calls,
                    parts=parts,
                    step=step,
                    loader=loader,
                )
        return outputs

    def _is_skipped(self, calls: Sequence[Call], step: Step) -> bool:
        if self._stage in self._reader.captures:
            return not calls
        if calls[0].live is not None:
            return False
        try:  # extract may take the predictions from elsewhere, such as an attribute of the module
            self._reader.unpack(None, step)
        except (TypeError, ValueError, AttributeError):
            return True
        return False

    def _take(
        self,
        raw: Nested,
        outputs: Nested,
        calls: list[Call],
        parts: BatchParts,
        step: Step,
        loader: int,
    ) -> Nested:
        """Read one batch into the epoch, and return the step's outputs, perhaps calibrated."""
        evaluation = self.evaluation
        reader = self._reader
        by_lead = [
            channel_map
            for channel_map in (evaluation.maps or {}).values()
            if isinstance(channel_map, LeadMap)
        ]
        ndim = by_lead[0].ndim if by_lead else None
        if ndim is not None and reader.layout.channels:
            ndim += 1
        sources = [call.copy for call in calls]
        hints = []
        if self._stage == "predict" and ndim is None:
            hints = [tuple(array.shape) for array in arrays_in(raw)]
        values = reader.read(sources, parts, step, hints, ndim)
        if evaluation.tunes and values.target is None:
            raise ValueError(
                "objective tunes on the validation labels, but validation has no targets. Say "
                'where they are with target=, or return {"preds": ..., "target": ...} from '
                "validation_step."
            )
        reading = Reading.of(values, reader.layout, list(evaluation.knowledge))
        self._first_look.check(values, step.source)
        if step.is_first:
            if not self._started:
                self.shape = tuple(values.raw.shape)
                reader.layout.warn_if_ambiguous(tuple(values.preds.shape))
            self._started.add(loader)
            picked = reader.unpack(sources[0], step).preds
            self.picks_whole = any(picked is array for array in arrays_in(sources[0]))
        if by_lead:
            self._check_leads(by_lead[0], reading)

        epoch = evaluation.epoch(loader)
        if self._sanity_check:
            epoch.lay_out(reading)
            return outputs
        if self._stage != "predict" or evaluation.maps is None:
            evaluation.add(loader, reading)
        if self._stage != "predict" or not (evaluation.maps is not None or evaluation.returned):
            return outputs
        return self.predictions.take(
            raw,
            outputs=outputs,
            values=values,
            calls=calls,
            step=step,
            epoch=epoch,
            reading=reading,
            loader=loader,
        )

    def _check_leads(self, fitted: LeadMap, reading: Reading) -> None:
        if (reading.lead_axis, len(reading.shape)) != (fitted.axis, fitted.ndim):
            raise ValueError(
                f"The map was fitted to a variable with {fitted.ndim} axes and its leads on axis "
                f"{fitted.axis}, but here one has the shape {reading.shape} and lead_axis is "
                f"{self._reader.layout.lead_axis}. Give every stage the same axes, with extract."
            )
        if reading.shape[fitted.axis] > len(fitted.leads) and not self._warned_of_leads:
            self._warned_of_leads = True
            fitted.warn_if_beyond(reading.shape[fitted.axis])
