"""Read each batch's predictions from inside the step, and give calibrated ones back."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

from torch import nn

from dicali.core.map import CalibrationMap
from dicali.support.aliases import Nested
from dicali.training.epoch.collecting import Epoch
from dicali.training.epoch.evaluation import Evaluation
from dicali.training.provenance import fingerprint
from dicali.training.reading.batches import Reading
from dicali.training.reading.outputs import Writer, writer
from dicali.training.reading.refusals import Step, refuse_a_loss
from dicali.training.reading.steps import Capture, wrap_next_step
from dicali.training.source import maps_by_channel

_STEPS = {"val": "validation_step", "test": "test_step", "predict": "predict_step"}


class Interception:
    """Feeds one ``Evaluation``. In a sanity check, it only makes sure that it could."""

    def __init__(self, evaluation: Evaluation, capture: Capture | None, sanity_check: bool) -> None:
        self.evaluation, self._capture, self._sanity_check = evaluation, capture, sanity_check
        #: The fingerprint of the weights that made the predictions, which may be averaged ones.
        self.weights: int | None = None
        self.cancel: Callable[[], None] = lambda: None
        self._started: set[int] = set()
        self._waiting: dict[int, list[tuple[Epoch, Reading, Writer]]] = defaultdict(list)

    def intercept(self, module: nn.Module, batch: Nested, loader: int) -> None:
        """Call this just before a step."""
        name, evaluation = _STEPS[self.evaluation.stage], self.evaluation
        source = name if self._capture is None else f"capture={self._capture.name!r}"
        source = source if evaluation.reader.extract is None else "extract"
        step = Step(name, module, batch, evaluation.loader(loader), source)

        def around(run: Callable[[], tuple[Any, Any]]) -> tuple[Any, Any]:
            with self._capture.watching(module) if self._capture else nullcontext():
                raw, outputs = run()
            return raw, self._handle(raw, outputs, step, loader)

        self.cancel = wrap_next_step(module, name, around)

    def write_back(self, loader: int, outputs: list[Any], fitted: CalibrationMap) -> None:
        """Calibrate, in place, the list of a loader's outputs that Lightning has kept."""
        maps, pairs = maps_by_channel(fitted), zip(self._waiting.pop(loader), outputs, strict=True)
        outputs[:] = [
            write(old, epoch.mapped(reading, maps)) for (epoch, reading, write), old in pairs
        ]

    def _handle(self, raw: Any, outputs: Nested, step: Step, loader: int) -> Any:
        """``raw`` is what the step returned, and ``outputs`` what other callbacks made of it."""
        evaluation, reader = self.evaluation, self.evaluation.reader
        live, copy = self._capture.take(step.name) if self._capture else (raw, raw)
        preds, target, groups = reader.unpack(copy, step)
        if loader not in self._started:
            self._started.add(loader)
            explicit = isinstance(copy, Mapping) and reader.extract is None
            if not explicit and target is None:
                refuse_a_loss(preds, step)
            if evaluation.maps is None and self.weights is None and not self._sanity_check:
                self.weights = fingerprint(step.module)
        reading, epoch = reader.read(preds, target, groups, step), evaluation.epoch(loader)
        if self._sanity_check:
            epoch.lay_out(reading)
            return outputs
        if evaluation.stage != "predict" or evaluation.maps is None:
            evaluation.add(loader, reading)
        if evaluation.stage != "predict":
            return outputs

        place = preds if live is copy else reader.unpack(live, step)[0]
        write = writer(raw, place, captured=self._capture is not None)
        if evaluation.maps is not None:
            return write(outputs, epoch.mapped(reading, evaluation.maps))
        if evaluation.returned:
            self._waiting[loader].append((epoch, reading, write))
        return outputs
