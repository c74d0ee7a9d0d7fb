"""Correct each state inside an unedited module's rollout."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from numpy.typing import NDArray
from torch import Tensor, nn

from dicali.core.samples.processes import ONE_PROCESS
from dicali.core.samples.torch_processes import current_processes
from dicali.layer import KSDLayer
from dicali.support.aliases import Nested
from dicali.support.arguments import whole
from dicali.support.warning import warn
from dicali.training.checks import callbacks_of
from dicali.training.logs import feedback_figure, send_figure
from dicali.training.reading.states import state_in, with_state
from dicali.training.reading.steps import Capture, shadow
from dicali.training.spawning import expect_results, send_home

#: What is added up over the members, for each lead.
_SUMS = "members", "acted", "squared_change", "hidden"


class FeedbackCallback(Callback):
    """Corrects what a submodule returns, so that the rollout goes on from the corrected state.

    It acts in validation, test and predict, and never in training. Each call of the submodule
    within one step of the module is one lead. ``KSDCalibrationCallback`` sees the corrected states.

    It logs ``{stage}/feedback/acted``, the share of states that the correction changed, and
    ``{stage}/feedback/change``, the RMS of the change in the states' own units. Both are also
    logged for leads 1, 2, 5, 10, 20 and so on, as in ``test/feedback/acted/lead_20``.

    Args:
        correction: A function of a batch of states, such as a ``ClimateGuard``. An unfitted
            ``KSDLayer`` gives the online method of Hou et al. 2025. A module is moved to the
            model's device and put in evaluation mode. One that a function hides is not.
        capture: The dotted name of the submodule that takes one step, or "forward".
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
        correction: Callable[[Tensor], Tensor],
        *,
        capture: str,
        key: int | str | None = None,
        increment: bool = False,
        every: int = 1,
    ) -> None:
        if not callable(correction) or isinstance(correction, type):
            raise TypeError(
                f"correction is {correction!r}. Give a function of a batch of states, such as "
                "ClimateGuard.fit(snapshots)."
            )
        self.correction, self.key, self.increment = correction, key, increment
        self.every, self._capture = whole("every", every, 1), Capture(capture)
        self.scores: pd.DataFrame | None = None
        self._sums: dict[int, Tensor] = {}
        self._lead = self._longest = self._batches = 0
        self._undo, self._joined, self._address = ExitStack(), False, expect_results(self)
        self._figures: dict[str, Any] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._capture.find(pl_module)
        self._joined = False

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._sums, self._longest, self._batches = {}, 0, 0
        if isinstance(self.correction, nn.Module):
            with torch.inference_mode(False):
                self.correction.to(pl_module.device)

    on_test_epoch_start = on_predict_epoch_start = on_validation_epoch_start

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any
    ) -> None:
        # This comes before any callback watches the step, so all of them see corrected states.
        watched, name = self._capture.method_of(pl_module)
        self._undo.callback(shadow(watched, name, partial(self._step, getattr(watched, name))))
        if isinstance(self.correction, nn.Module):
            for each in self.correction.modules():
                self._undo.callback(setattr, each, "training", each.training)
            self.correction.eval()
        self._lead, self._batches = 0, self._batches + 1

    on_test_batch_start = on_predict_batch_start = on_validation_batch_start

    def on_validation_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        for each in reversed(callbacks_of(trainer)):  # the last to stand in lets go first
            if isinstance(each, FeedbackCallback):
                each._undo.close()

    on_test_batch_end = on_predict_batch_end = on_exception = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._log(trainer, pl_module, "val")

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._log(trainer, pl_module, "test")

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics = self._finish(trainer, "predict")
        for logger in trainer.loggers if metrics else ():  # a module may not log in predict
            logger.log_metrics(metrics, trainer.global_step)
            logger.save()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # Lightning skips the whole loop on a rank with no batches; the others are waiting for it.
        if stage in ("validate", "test") and not self._joined and trainer.world_size > 1:
            self.on_validation_epoch_start(trainer, pl_module)
            self._finish(trainer, "val" if stage == "validate" else stage)
        for key, draw in self._figures.items():
            send_figure(trainer, key, draw)
        self._figures.clear()
        send_home(trainer, self, self._address, {"scores": self.scores})

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_address": expect_results(self), "_undo": ExitStack()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        expect_results(self)
        vars(self).update(state)

    def _step(self, method: Callable[..., Nested], *args: Any, **kwargs: Any) -> Nested:
        first = next(iter([*args, *kwargs.values()]), None) if self.increment else None
        return self._corrected(method(*args, **kwargs), first)

    @torch.compiler.disable
    def _corrected(self, output: Nested, first: Any) -> Nested:
        self._lead += 1
        self._longest = max(self._longest, self._lead)
        given = state_in(output, self.key, self._capture.name)
        if self.increment and getattr(first, "shape", None) != given.shape:
            found = f"has the shape {tuple(first.shape)}" if hasattr(first, "shape") else "is none"
            raise ValueError(
                f"With increment=True, the output of {self._capture.name}, of the shape "
                f"{tuple(given.shape)}, is added to its first argument, which {found}. Capture a "
                "submodule that takes the state alone, or one that returns the whole next state."
            )
        if self._lead % self.every:
            return output
        state = first + given if self.increment else given
        corrected = self.correction(state.clone())  # which may work in place
        if not isinstance(corrected, Tensor) or corrected.shape != state.shape:
            got = tuple(corrected.shape) if isinstance(corrected, Tensor) else type(corrected)
            raise ValueError(
                f"correction returned {got} for states of the shape {tuple(state.shape)}. It "
                "must return a tensor of that shape."
            )
        changed = (corrected != state) & ~(corrected.isnan() & state.isnan())
        self._count(state.detach(), corrected.detach(), changed)
        if self.increment:
            corrected = torch.where(changed, corrected - first, given)
        return with_state(output, self.key, corrected.to(given.dtype))

    def _count(self, state: Tensor, corrected: Tensor, changed: Tensor) -> None:
        """Add to this lead's ``_SUMS``, which stay on the device until the epoch ends."""
        rows = len(state) if state.dim() else 1, -1 if state.numel() else 0
        change = (corrected - state).float().reshape(rows)
        hidden = (corrected.isfinite() & ~state.isfinite()).reshape(rows).any(1)
        squares = change.where(change.isfinite(), torch.nan).square().nanmean(1)
        sums = torch.stack(
            [torch.ones_like(squares), changed.reshape(rows).any(1), squares, hidden]
        )
        self._sums[self._lead] = self._sums.get(self._lead, 0) + sums.nansum(1)

    def _log(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if not trainer.sanity_checking:
            # Every rank has the same values. These two flags mean "do not sync, or warn".
            how: Any = {"add_dataloader_idx": False, "sync_dist": True, "rank_zero_only": True}
            module.log_dict(self._finish(trainer, stage), **how)

    def _finish(self, trainer: Trainer, stage: str) -> dict[str, float]:
        """Keep the scores, and return the metrics. Except in predict, all ranks must call this."""
        self._joined, together = True, trainer.world_size > 1 and stage != "predict"
        sums: NDArray = np.zeros((0, len(_SUMS)))
        if self._sums:
            sums = torch.stack(list(self._sums.values())).cpu().double().numpy()
        own = pd.DataFrame(sums, pd.Index(list(self._sums), int, name="lead"), _SUMS)
        processes = current_processes() if together else ONE_PROCESS
        tables, longest, batches = zip(
            *processes.gather((own, self._longest, self._batches)), strict=True
        )
        by_lead = pd.concat(tables).groupby("lead").sum()
        self.scores = pd.DataFrame(_scores(by_lead))
        if any(batches):
            self._warn_of_no_feedback(stage, max(longest))
        if not by_lead.members.sum():
            return {}
        totals, prefix = by_lead.sum(), self._prefix(trainer, stage)
        self._warn_of_results(totals)
        self._figures[f"{prefix}/leads"] = partial(feedback_figure, self.scores)
        metrics = {f"{prefix}/{name}": float(value) for name, value in _scores(totals).items()}
        for lead in filter(self._is_logged, self.scores.index):
            metrics |= {f"{prefix}/{k}/lead_{lead}": v for k, v in self.scores.loc[lead].items()}
        return metrics

    def _prefix(self, trainer: Trainer, stage: str) -> str:
        number = [each for each in callbacks_of(trainer) if isinstance(each, FeedbackCallback)]
        return f"{stage}/feedback" + (f"_{number.index(self) + 1}" if number.index(self) else "")

    def _is_logged(self, lead: int) -> bool:
        count = lead // self.every
        return count / 10 ** math.floor(math.log10(count)) in (1, 2, 5)

    def _warn_of_no_feedback(self, stage: str, longest: int) -> None:
        name = self._capture.name
        if not longest:
            raise ValueError(
                f"{name} was never called in {stage}, so nothing was corrected. Give the name of "
                "the submodule that the rollout calls at each step as capture."
            )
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
        if totals.hidden:
            warn(
                f"The correction made NaN or infinite values finite in {totals.hidden:.0f} "
                "state(s). Unless those values are land, the rollout had already broken, and what "
                "follows only looks plausible. Correct at every lead, or let such states stay NaN."
            )
        scores = _scores(totals)
        # The paper's method changes every state, whatever the model's climate.
        if scores["acted"] > 0.5 and not isinstance(self.correction, KSDLayer):
            warn(
                f"The correction acted on {scores['acted']:.0%} of the states, by "
                f"{scores['change']:.2g} RMS. So the model's own climate is wrong in some respect, "
                "and there the rollout's statistics come from the correction. Check that the "
                "states still move as the true ones do, or train the model on longer rollouts."
            )


def _scores(sums: Any) -> dict[str, Any]:
    return {
        "acted": sums.acted / sums.members,
        "change": (sums.squared_change / sums.members) ** 0.5,
    }
