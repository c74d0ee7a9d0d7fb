"""Correct each state inside an unedited module's rollout."""

import math
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningModule, Trainer
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor, nn

from dicali.core.samples.processes import ONE_PROCESS
from dicali.core.samples.torch_processes import current_processes
from dicali.fields.guard import ClimateGuard
from dicali.layer import KSDLayer
from dicali.support.aliases import Array, Nested, Selector
from dicali.support.arguments import whole
from dicali.support.warning import warn
from dicali.training.between_steps import BetweenSteps
from dicali.training.checks import callbacks_of, defines
from dicali.training.logs import feedback_figure, log_on_every_rank, send_figure
from dicali.training.pickling import PicklesAsArguments
from dicali.training.reading.batches import BatchParts, is_selector
from dicali.training.reading.reader import STAGES
from dicali.training.reading.states import state_in, with_state
from dicali.training.reading.steps import Capture, Outputs, shadow, wrap_next_step
from dicali.training.spawning import expect_results, send_home

#: What is added up over the members, for each lead.
_SUMS = ("members", "acted", "squared_change", "hidden")


class FeedbackCallback(PicklesAsArguments):
    """Corrects what a submodule returns, so that the rollout goes on from the corrected state.

    It acts in validation, test and predict, and never in training. Each call of the submodule
    within one step of the module is one lead. ``KSDCalibrationCallback`` sees the corrected states.
    A rollout in the module's own hook, such as ``on_validation_epoch_end``, is corrected too.
    One that another callback makes is not, and gets a warning.

    It logs ``{stage}/feedback/acted``, the share of states that the correction changed, and
    ``{stage}/feedback/change``, the RMS of the change in the states' own units. Both are also
    logged for leads 1, 2, 5, 10, 20 and so on, as in ``test/feedback/acted/lead_20``.

    Args:
        correction: A function of a batch of states, such as a ``ClimateGuard``. An unfitted
            ``KSDLayer`` gives the online method of Hou et al. 2025. A module is moved to the
            model's device and put in evaluation mode. One that a function hides is not.
        capture: The dotted name of the submodule that takes one step, or "forward".
        groups: For a guard with groups: a key or an index into the batch, or a function of the
            batch, that gives the label of each member's state at each lead, as (member, lead).
        key: Picks the state, if the submodule returns a tuple, a dict or a dataclass.
        increment: The submodule returns a change, which the module adds to the submodule's first
            argument. That sum is corrected, and the change is adjusted to give it.
        every: Correct only at every so many leads.

    Attributes:
        scores: A DataFrame of the last epoch's ``acted`` and ``change``, by lead. In a
            distributed predict, it covers this rank's batches alone.

    >>> from dicali import ClimateGuard
    >>> guard = ClimateGuard.fit(torch.randn(200, 1, 32))
    >>> trainer = Trainer(callbacks=[FeedbackCallback(guard, capture="net")], logger=False)
    """

    def __init__(
        self,
        correction: Callable[..., Tensor],
        *,
        capture: str,
        groups: Selector = None,
        key: int | str | None = None,
        increment: bool = False,
        every: int = 1,
    ) -> None:
        earlier_attributes = set(vars(self))
        if not callable(correction) or isinstance(correction, type):
            raise TypeError(
                f"correction is {correction!r}. Give a function of a batch of states, such as "
                "ClimateGuard.fit(snapshots)."
            )
        self.correction = correction
        self.key = key
        self.increment = increment
        self.every = whole("every", every, 1)
        self.groups = groups
        _refuse_settings(correction, groups, self.every)
        self._capture = Capture(capture)
        self._between_steps = BetweenSteps(capture)
        self._submodule: weakref.ref[nn.Module] | None = None
        #: The present batch's labels, and whether a module's hook runs in the place of a step.
        self._labels: Array | None = None
        self._is_in_hook = False
        self._awaits_hook = False
        self.scores: pd.DataFrame | None = None
        self._sums: dict[int, Tensor] = {}
        self._lead = 0
        #: Of this epoch: the most leads that a rollout has had, and the number of batches.
        self._longest = 0
        self._batches = 0
        self._address = expect_results(self)
        self._joined = False
        self._undo = ExitStack()
        self._figures: dict[str, Callable[[str], Figure]] = {}
        self._note_own_attributes(earlier_attributes)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._submodule = weakref.ref(self._capture.find(pl_module))
        self._joined = False

    def on_train_batch_start(self, *_: object, **__: object) -> None:
        self._between_steps.stop()

    def on_train_batch_end(self, *_: object, **__: object) -> None:
        self._watch_between_steps()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(self.correction, nn.Module):
            with torch.inference_mode(False):
                self.correction.to(pl_module.device)
        self._watch_between_steps()
        self._correct_in_hook(trainer, pl_module, "start")

    on_test_start = on_predict_start = on_validation_start

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._correct_in_hook(trainer, pl_module, "end")

    on_test_end = on_predict_end = on_validation_end

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._forget_epoch()
        self._correct_in_hook(trainer, pl_module, "epoch_start")

    on_test_epoch_start = on_predict_epoch_start = on_validation_epoch_start

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Nested, *_: object, **__: object
    ) -> None:
        self._between_steps.stop()
        # This comes before any callback watches the step, so all of them see corrected states.
        self._stand_in(pl_module, self._undo)
        self._batches += 1
        if self.groups is not None:
            self._labels = BatchParts(batch, {"groups": self.groups}).get("groups")

    on_test_batch_start = on_predict_batch_start = on_validation_batch_start

    def on_validation_batch_end(self, trainer: Trainer, *_: object, **__: object) -> None:
        self._warn_of_spare_labels()
        _let_all_go(trainer)
        self._watch_between_steps()

    on_test_batch_end = on_predict_batch_end = on_validation_batch_end

    def on_exception(self, trainer: Trainer, *_: object, **__: object) -> None:
        _let_all_go(trainer)
        self._between_steps.stop()

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._awaits_hook = self._correct_in_hook(trainer, pl_module, "epoch_end")
        self._log(trainer, pl_module, "val")

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._awaits_hook = self._correct_in_hook(trainer, pl_module, "epoch_end")
        self._log(trainer, pl_module, "test")

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._awaits_hook = self._correct_in_hook(trainer, pl_module, "epoch_end")
        metrics = self._finish(trainer, "predict")
        if not metrics:
            return
        for logger in trainer.loggers:  # a module may not log in predict
            logger.log_metrics(metrics, trainer.global_step)
            logger.save()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._between_steps.stop()
        # Lightning skips the whole loop on a rank with no batches; the others are waiting for it.
        if stage in ("validate", "test") and not self._joined and trainer.world_size > 1:
            self._forget_epoch()
            self._finish(trainer, STAGES[stage])
        for key, draw in self._figures.items():
            send_figure(trainer, key, draw)
        self._figures.clear()
        send_home(trainer, self, self._address, {"scores": self.scores})

    def _constructor_arguments(self) -> dict[str, Any]:
        return {
            "correction": self.correction,
            "capture": self._capture.name,
            "groups": self.groups,
            "key": self.key,
            "increment": self.increment,
            "every": self.every,
        }

    def _progress_so_far(self) -> dict[str, Any]:
        return {"scores": self.scores, "address": expect_results(self)}

    def _build_again(self, arguments: dict[str, Any], progress: dict[str, Any]) -> None:
        FeedbackCallback.__init__(self, **arguments)
        self.scores = progress["scores"]
        self._address = progress["address"]

    def _build_from_attributes(self, attributes: dict[str, Any]) -> None:
        arguments = {name: attributes[name] for name in ("correction", "key", "increment", "every")}
        FeedbackCallback.__init__(self, capture=attributes["_capture"].name, **arguments)
        self.scores = attributes["scores"]

    def _watch_between_steps(self) -> None:
        submodule = None if self._submodule is None else self._submodule()
        if submodule is not None:
            self._between_steps.start(submodule, is_corrected=lambda: self._is_in_hook)

    def _forget_epoch(self) -> None:
        self._sums = {}
        self._longest = 0
        self._batches = 0

    def _stand_in(self, module: LightningModule, undo: ExitStack) -> None:
        """Correct the captured submodule's outputs, from lead 1, until ``undo`` is closed."""
        watched, name = self._capture.method_of(module)
        undo.callback(shadow(watched, name, partial(self._step, getattr(watched, name))))
        if isinstance(self.correction, nn.Module):
            for layer in self.correction.modules():
                undo.callback(setattr, layer, "training", layer.training)
            self.correction.eval()
        self._lead = 0

    def _correct_in_hook(self, trainer: Trainer, module: LightningModule, moment: str) -> bool:
        """Correct within the module's own hook, which comes next, if it has one for this moment."""
        stage = "predict" if trainer.predicting else "test" if trainer.testing else "validation"
        name = f"on_{stage}_{moment}"
        if not defines(module, name):
            return False

        def around(run: Callable[[], Outputs]) -> Outputs:
            with ExitStack() as undo:
                self._stand_in(module, undo)
                undo.callback(setattr, self, "_is_in_hook", False)
                self._is_in_hook = True
                outputs = run()
            if moment == "epoch_end" and self._batches and not trainer.sanity_checking:
                self._refuse_no_calls(stage, self._longest)
            return outputs

        wrap_next_step(module, name, around)
        return True

    def _labels_at_lead(self, n_members: int) -> Array:
        labels = self._labels if isinstance(self._labels, Tensor) else np.asarray(self._labels)
        by_lead = labels[:, None] if labels.ndim == 1 else labels
        if by_lead.ndim != 2 or len(by_lead) != n_members or by_lead.shape[1] < self._lead:
            raise ValueError(
                f"groups has the shape {tuple(labels.shape)}, but the rollout has {n_members} "
                f"member(s) and has reached lead {self._lead}. Give a label for each member and "
                "lead, as (member, lead)."
            )
        return by_lead[:, self._lead - 1]

    def _warn_of_spare_labels(self) -> None:
        """A batch's times often begin with those of its inputs, which are no leads."""
        if self._labels is None or not self._lead or np.ndim(self._labels) != 2:
            return
        n_labels = np.shape(self._labels)[1]
        if n_labels > self._lead:
            warn(
                f"groups has {n_labels} labels for each member, but the rollout had {self._lead} "
                "lead(s). The first label was taken for the first predicted state. If it is that "
                "of an input, every lead had the wrong group. Give the leads' labels alone, as in "
                f"groups=lambda batch: batch['month'][:, -{self._lead}:]."
            )

    def _step(self, method: Callable[..., Nested], *args: Any, **kwargs: Any) -> Nested:
        previous = next(iter([*args, *kwargs.values()]), None) if self.increment else None
        return self._corrected(method(*args, **kwargs), previous)

    @torch.compiler.disable
    def _corrected(self, output: Nested, previous: Array) -> Nested:
        """The submodule's output with its state corrected. An increment is to ``previous``."""
        self._lead += 1
        self._longest = max(self._longest, self._lead)
        given = state_in(output, self.key, self._capture.name)
        if self.increment:
            self._require_same_shape(given, previous)
        if self._lead % self.every:
            return output
        state = previous + given if self.increment else given
        if self.groups is not None and self._is_in_hook:
            warn(
                f"The module calls {self._capture.name} outside its steps, as at an epoch's end, "
                "where there is no batch to take groups from. That rollout is not corrected. Call "
                "the guard there yourself, or move the rollout into a step."
            )
            return output
        labels = {} if self.groups is None else {"groups": self._labels_at_lead(len(state))}
        corrected = self.correction(state.clone(), **labels)  # which may work in place
        if not isinstance(corrected, Tensor) or corrected.shape != state.shape:
            got = tuple(corrected.shape) if isinstance(corrected, Tensor) else type(corrected)
            raise ValueError(
                f"correction returned {got} for states of the shape {tuple(state.shape)}. It "
                "must return a tensor of that shape."
            )
        changed = (corrected != state) & ~(corrected.isnan() & state.isnan())
        if not self._is_in_hook:
            self._count(state.detach(), corrected.detach(), changed)
        if self.increment:
            corrected = torch.where(changed, corrected - previous, given)
        return with_state(output, self.key, corrected.to(given.dtype))

    def _require_same_shape(self, increment: Tensor, previous: Array) -> None:
        shape = getattr(previous, "shape", None)
        if shape != increment.shape:
            actual = "is none" if shape is None else f"has the shape {tuple(shape)}"
            raise ValueError(
                f"With increment=True, the output of {self._capture.name}, of the shape "
                f"{tuple(increment.shape)}, is added to its first argument, which {actual}. "
                "Capture a submodule that takes the state alone, or one that returns the whole "
                "next state."
            )

    def _count(self, state: Tensor, corrected: Tensor, changed: Tensor) -> None:
        """Add to this lead's ``_SUMS``, which stay on the device until the epoch ends."""

        def by_member(values: Tensor) -> Tensor:
            return torch.atleast_1d(values)[..., None].flatten(1)

        change = by_member(corrected - state).float()
        squares = change.where(change.isfinite(), torch.nan).square().nanmean(1)
        acted = by_member(changed).any(1)
        hidden = by_member(corrected.isfinite() & ~state.isfinite()).any(1)
        sums = torch.stack([torch.ones_like(squares), acted, squares, hidden])
        self._sums[self._lead] = self._sums.get(self._lead, 0) + sums.nansum(1)

    def _log(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if not trainer.sanity_checking:
            log_on_every_rank(module, self._finish(trainer, stage))

    def _finish(self, trainer: Trainer, stage: str) -> dict[str, float]:
        """Keep the scores, and return the metrics. Except in predict, all ranks must call this."""
        self._joined = True
        together = trainer.world_size > 1 and stage != "predict"
        sums: NDArray = np.zeros((0, len(_SUMS)))
        if self._sums:
            sums = torch.stack(list(self._sums.values())).cpu().double().numpy()
        leads = pd.Index(list(self._sums), dtype=int, name="lead")
        local_table = pd.DataFrame(sums, index=leads, columns=_SUMS)
        processes = current_processes() if together else ONE_PROCESS
        tables, longest, batches = zip(
            *processes.gather((local_table, self._longest, self._batches)), strict=True
        )
        by_lead = pd.concat(tables).groupby("lead").sum()
        self.scores = pd.DataFrame(_scores(by_lead))
        if any(batches) and (max(longest) or not self._awaits_hook):
            self._warn_of_no_feedback(stage, max(longest))
        if not by_lead.members.sum():
            return {}
        totals = by_lead.sum()
        prefix = self._prefix(trainer, stage)
        self._warn_of_results(totals)
        self._figures[f"{prefix}/leads"] = partial(feedback_figure, self.scores)
        metrics = {f"{prefix}/{name}": float(value) for name, value in _scores(totals).items()}
        for lead in filter(self._is_logged, self.scores.index):
            for name, value in self.scores.loc[lead].items():
                metrics[f"{prefix}/{name}/lead_{lead}"] = value
        return metrics

    def _prefix(self, trainer: Trainer, stage: str) -> str:
        """The second such callback of a Trainer logs under feedback_2, and so on."""
        callbacks = callbacks_of(trainer)
        earlier = callbacks[: callbacks.index(self)]
        number = 1 + sum(isinstance(callback, FeedbackCallback) for callback in earlier)
        return f"{stage}/feedback" if number == 1 else f"{stage}/feedback_{number}"

    def _is_logged(self, lead: int) -> bool:
        """Whether this is correction 1, 2, 5, 10, 20, 50 and so on."""
        count = lead // self.every
        return count / 10 ** math.floor(math.log10(count)) in (1, 2, 5)

    def _refuse_no_calls(self, stage: str, longest: int) -> None:
        if not longest:
            raise ValueError(
                f"{self._capture.name} was never called in {stage}, so nothing was corrected. Give "
                "the name of the submodule that the rollout calls at each step as capture."
            )

    def _warn_of_no_feedback(self, stage: str, longest: int) -> None:
        """Refuse or warn if the captured submodule was not called once for each lead."""
        name = self._capture.name
        self._refuse_no_calls(stage, longest)
        if stage == "val":  # many modules validate on one step, and roll out only later
            return
        if longest < self.every:
            warn(
                f"{name} was called at most {longest} time(s) in a {stage} step, and every is "
                f"{self.every}, so nothing was corrected. Lower every."
            )
        elif longest == 1:
            warn(
                f"{name} was called only once in each {stage} step, so no correction was fed back "
                "within it. If it runs the whole rollout, capture what takes one step of it."
            )

    def _warn_of_results(self, totals: pd.Series) -> None:
        """Warn if the correction hid a broken rollout, or made most of its climate."""
        if totals.hidden:
            warn(
                f"The correction made NaN or infinite values finite in {totals.hidden:.0f} "
                "state(s). Unless those values are land, the rollout had already broken, and what "
                "follows only looks plausible. Correct at every lead, or let such states stay NaN."
            )
        scores = _scores(totals)
        # The paper's method and added errors change every state, whatever the model's climate.
        always_acts = isinstance(self.correction, KSDLayer) or _adds_errors(self.correction)
        if scores["acted"] > 0.5 and not always_acts:
            warn(
                f"The correction acted on {scores['acted']:.0%} of the states, by "
                f"{scores['change']:.2g} RMS. So the model's own climate is wrong in some respect, "
                "and there the rollout's statistics come from the correction. Check that the "
                "states still move as the true ones do. If not, fit the guard with preds."
            )


def _let_all_go(trainer: Trainer) -> None:
    for callback in reversed(callbacks_of(trainer)):  # the last to stand in lets go first
        if isinstance(callback, FeedbackCallback):
            callback._undo.close()


def _adds_errors(correction: object) -> bool:
    return isinstance(correction, ClimateGuard) and correction.errors is not None


def _refuse_settings(correction: object, groups: Selector, every: int) -> None:
    if groups is not None and not is_selector(groups):
        raise TypeError(
            f"groups is a {type(groups).__name__}. Give a key or an index into the batch, or a "
            "function of the batch."
        )
    if isinstance(correction, ClimateGuard) and (groups is None) != (correction.seasons is None):
        raise ValueError(
            "Give groups to both ClimateGuard.fit and FeedbackCallback, or to neither of them."
        )
    if _adds_errors(correction) and every > 1:
        raise ValueError("The guard adds the errors of one step, so it needs every=1.")


def _scores(sums: pd.DataFrame | pd.Series) -> dict[str, Any]:
    return {
        "acted": sums.acted / sums.members,
        "change": (sums.squared_change / sums.members) ** 0.5,
    }
