"""Read each batch's predictions from inside the step, and give calibrated ones back."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn

from dicali.core.map import LeadMap
from dicali.support.aliases import Nested
from dicali.training.epoch.collecting import Reading
from dicali.training.epoch.evaluation import Evaluation
from dicali.training.epoch.predictions import Predictions
from dicali.training.provenance import WeightsInUse
from dicali.training.reading.batches import BatchParts, reporting_batches
from dicali.training.reading.outputs import arrays_in
from dicali.training.reading.refusals import STEP_NAMES, Step, refuse_calls, refuse_outputs
from dicali.training.reading.steps import Call, Outputs, wrap_next_step


class Interception:
    """Feeds one ``Evaluation``. In a sanity check, it only makes sure that it could.

    Attributes:
        weights: Those that made the predictions, if a map is to be fitted. They may be averaged.
        picks_whole: Whether ``extract`` gave one of the model's tensors as it was.
    """

    def __init__(self, evaluation: Evaluation, module: nn.Module, sanity_check: bool) -> None:
        self.evaluation, self._module, self._sanity_check = evaluation, module, sanity_check
        self.weights = (
            WeightsInUse(module) if evaluation.maps is None and not sanity_check else None
        )
        self.picks_whole: bool | None = None
        self.cancel: Callable[[], None] = lambda: None
        self._reader, self._stage = evaluation.reader, evaluation.stage
        self._started: set[int] = set()
        self._skipped: tuple[Step, bool] | None = None
        self._warned_of_leads = False
        self.predictions = Predictions(evaluation)

    def intercept(self, batch: Nested, loader: int) -> None:
        """Call this just before a step."""
        capture = self._reader.captures.get(self._stage)
        drawn: list[tuple[BatchParts, int]] = []

        def note(batch: Nested, loader: int) -> None:
            drawn.append((self._reader.before_step(batch, self._stage), loader))

        def around(run: Callable[..., Outputs], *args: Any) -> Outputs:
            args = reporting_batches(args, batch, loader, note)
            if self.weights:
                self.weights.before_step()
            with self._reader.watching(self._module, self._stage) as calls:
                raw, outputs = run(*args)
            if self.weights:
                self.weights.after_step()
            with torch.no_grad():
                return raw, self._handle(
                    raw, outputs, calls if capture else [Call(raw, raw)], drawn
                )

        self.cancel = wrap_next_step(self._module, STEP_NAMES[self._stage], around)

    def refuse_if_all_skipped(self, alone: bool = False) -> None:
        """A step may leave out a batch, but one that leaves out all has no predictions to give."""
        own = bool(self._started)
        read = own if alone or self._sanity_check else any(self.evaluation.processes.gather(own))
        if self._skipped is None or read:
            return
        step, returned = self._skipped
        if self._stage not in self._reader.captures:
            refuse_outputs("nothing", step)
        if returned or not self._sanity_check:
            refuse_calls(0, step)

    def _handle(
        self, raw: Nested, outputs: Nested, calls: list[Call], drawn: list[tuple[BatchParts, int]]
    ) -> Nested:
        """``raw`` is what the step returned, and ``outputs`` what other callbacks made of it."""
        if len(drawn) > 1 and (len(calls) % len(drawn) or self._stage == "predict"):
            raise ValueError(
                f"{STEP_NAMES[self._stage]} drew {len(drawn)} batches from dataloader_iter, and "
                "its predictions cannot be matched to them. Draw one in each step, or outside "
                "predict, capture a submodule that runs equally often for each."
            )
        for number, (parts, loader) in enumerate(drawn):
            count = len(calls) // len(drawn)
            own = calls[number * count : (number + 1) * count]
            source, first = self._reader.source(self._stage), loader not in self._started
            where = self._module, parts.batch, self.evaluation.loader(loader), source
            step = Step(self._stage, *where, first, self._reader.capture_by_stage)
            if self._is_skipped(own, step):
                self._skipped = self._skipped or (step, raw is not None)
                self.evaluation.epoch(loader).skip()
                self.predictions.skip(loader)
            else:
                outputs = self._take(raw, outputs, own, parts, step, loader)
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
        evaluation, reader = self.evaluation, self._reader
        by_lead = [each for each in (evaluation.maps or {}).values() if isinstance(each, LeadMap)]
        ndim = by_lead[0].ndim + bool(reader.layout.channels) if by_lead else None
        sources, hints = [call.copy for call in calls], []
        if self._stage == "predict" and ndim is None:
            hints = [tuple(each.shape) for each in arrays_in(raw)]
        values = reader.read(sources, parts, step, hints, ndim)
        if evaluation.tunes and values.target is None:
            raise ValueError(
                "objective tunes on the validation labels, but validation has no targets. Say "
                'where they are with target=, or return {"preds": ..., "target": ...} from '
                "validation_step."
            )
        reading = Reading.of(values, reader.layout, list(evaluation.knowledge))
        if step.is_first:
            if not self._started:
                reader.layout.warn_if_ambiguous(tuple(values.preds.shape))
            self._started.add(loader)
            picked = reader.unpack(sources[0], step)[0]
            self.picks_whole = any(picked is each for each in arrays_in(sources[0]))
        for fitted in by_lead[:1]:
            self._check_leads(fitted, reading)

        epoch = evaluation.epoch(loader)
        if self._sanity_check:
            epoch.lay_out(reading)
            return outputs
        if self._stage != "predict" or evaluation.maps is None:
            evaluation.add(loader, reading)
        if self._stage != "predict" or not (evaluation.maps is not None or evaluation.returned):
            return outputs
        return self.predictions.take(raw, outputs, values, calls, step, epoch, reading, loader)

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
