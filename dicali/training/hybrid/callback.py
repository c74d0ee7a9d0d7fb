"""Add a distribution term to the loss of any LightningModule."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn

from dicali.support.aliases import KnowledgeSource, Nested
from dicali.support.arguments import number
from dicali.training.checks import callbacks_of, defines
from dicali.training.hybrid.term import Term, loss_named
from dicali.training.hybrid.unlabelled import Unlabelled
from dicali.training.reading.batches import BatchParts, reporting_batches
from dicali.training.reading.reader import Reader, StepValues
from dicali.training.reading.refusals import Step, likely_network, refuse_outputs
from dicali.training.reading.steps import Call, Outputs, do_nothing, standing_in, wrap_next_step
from dicali.training.source import is_deferred, offered_by

_BY_HAND = (
    "add weight * term.variance * term(preds) to its loss, with "
    "term = dicali.WassersteinLoss(knowledge)"
)


class HybridLossCallback(Callback):
    """Adds weight × σ² × D to the loss that an unedited ``training_step`` returns.

    D compares each batch's predictions with the knowledge, and has no units. σ² is the knowledge's
    variance in the model's own units, so a weight of 1 makes the term comparable to an MSE. It is
    the mean over channels and leads, and is logged as ``train/hybrid/{discrepancy}``.

    Args:
        knowledge: As for ``KSDCalibrationCallback``. It may be None if ``discrepancy`` is a module.
        weight: The term's weight. With 0, the callback does nothing.
        discrepancy: "wasserstein", "ksd", "mmd", or a loss module, which is called with the
            predictions, and with ``groups=`` and ``weights=`` if there are any.
        unlabelled: A loader of evaluation batches, best shuffled. D is then taken on the
            predictions for one of these in each step, which is where the knowledge holds.
        capture: This and the rest say where the values are, as for ``KSDCalibrationCallback``.
        extract: Likewise.
        target: Likewise. It serves only to tell the leads' axis.
        groups: Likewise.
        weights: Likewise.
        channels: Likewise.
        channel_axis: Likewise.
        lead_axis: Likewise.
        unscale: Likewise.

    >>> from dicali import Knowledge, RegressionModule
    >>> callback = HybridLossCallback(Knowledge.normal(0, 1), capture="model")
    >>> quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    >>> trainer = Trainer(callbacks=[callback], max_epochs=1, enable_model_summary=False, **quiet)
    >>> batches = torch.utils.data.DataLoader([(x, x) for x in torch.randn(16, 1)], batch_size=16)
    >>> trainer.fit(RegressionModule(nn.Linear(1, 1)), batches)
    >>> sorted(trainer.callback_metrics)
    ['train/hybrid/wasserstein', 'train/loss']
    """

    def __init__(
        self,
        knowledge: KnowledgeSource,
        *,
        weight: float = 1.0,
        discrepancy: str | nn.Module = "wasserstein",
        unlabelled: Iterable[Any] | None = None,
        capture: dict[str, str | None] | str | None = None,
        extract: Callable[[Any, Any], Any] | dict[str, Any] | None = None,
        target: Any = None,
        groups: Any = None,
        weights: Any = None,
        channels: Sequence[str] | None = None,
        channel_axis: int | None = None,
        lead_axis: int | None = None,
        unscale: Any = None,
    ) -> None:
        self.weight, self.discrepancy = number("weight", weight, 0), discrepancy
        if not isinstance(discrepancy, nn.Module):
            loss_named(discrepancy)
            if knowledge is None:
                raise TypeError("The knowledge is None. Give one, or a loss module as discrepancy.")
        self._name = discrepancy if isinstance(discrepancy, str) else type(discrepancy).__name__
        self._reader = Reader(
            capture=capture,
            extract=extract,
            target=target,
            groups=groups,
            weights=weights,
            channels=channels,
            unscale=unscale,
            channel_axis=channel_axis,
            lead_axis=lead_axis,
        )
        self._term = None if is_deferred(knowledge) else Term(self._reader, knowledge, discrepancy)
        self._unlabelled = None if unlabelled is None else Unlabelled(unlabelled)
        self._cancel: Callable[[], None] = do_nothing
        self._is_first = True

    @property
    def state_key(self) -> str:
        return self._generate_state_key(discrepancy=self._name, unlabelled=bool(self._unlabelled))

    def state_dict(self) -> dict[str, Any]:
        return {"unlabelled": list(self._unlabelled.state)} if self._unlabelled else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._unlabelled and state_dict:
            self._unlabelled.restore(state_dict["unlabelled"])

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._is_first = True
        if self.weight and not pl_module.automatic_optimization:
            raise ValueError(
                "The module optimises manually, so a term that is added to what training_step "
                f"returns would never reach the weights. In that step, {_BY_HAND}."
            )
        if self._term is None:
            offered = offered_by(getattr(trainer, "datamodule", None))
            self._term = Term(self._reader, offered, self.discrepancy)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Nested, batch_idx: int
    ) -> None:
        if not self.weight:
            return
        other = [self._unlabelled.next_batch(pl_module)] if self._unlabelled else []

        def around(run: Callable[..., Outputs], *args: Any) -> Outputs:
            outputs = self._step(pl_module, run, args, batch, other)
            arm()  # some optimisers, such as L-BFGS, run the step several times
            return outputs

        def arm() -> None:
            self._cancel = wrap_next_step(pl_module, "training_step", around)

        arm()

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        for each in reversed(callbacks_of(trainer)):  # the last to wrap the step lets go first
            if isinstance(each, HybridLossCallback):
                each._cancel()
                each._cancel = do_nothing

    on_exception = on_train_epoch_end = on_train_batch_end

    def _step(
        self,
        module: LightningModule,
        run: Callable[..., Outputs],
        args: tuple[Any, ...],
        batch: Nested,
        other: list[Nested],
    ) -> Outputs:
        drawn: list[BatchParts] = []

        def note(batch: Nested, _: int) -> None:
            drawn.append(self._reader.before_step(batch, "train"))

        args = reporting_batches(args, batch, 0, note)
        with self._reader.watching(module, "train") as calls:
            raw, outputs = run(*args)
        loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        if loss is None and self._is_first:
            raise ValueError(
                "training_step returned no loss, so there is nothing to add the term to. Return "
                f"the loss, or a dict with the key 'loss'. Or in that step, {_BY_HAND}."
            )
        if loss is None:  # Lightning skips this batch
            return raw, outputs

        values = self._read(module, raw, calls, drawn[-1])
        for each in other:
            values = self._predict(module, each, drawn[-1].batch, len(calls), values.preds.shape)
        self._is_first = False
        assert self._term is not None
        term = self.weight * self._term(values)
        module.log(f"train/hybrid/{self._name}", term.detach(), batch_size=len(values.preds))
        return raw, {**outputs, "loss": loss + term} if isinstance(
            outputs, Mapping
        ) else loss + term

    def _read(
        self,
        module: nn.Module,
        raw: Nested,
        calls: list[Call],
        parts: BatchParts,
        shape: Any = None,
    ) -> StepValues:
        reader = self._reader
        step = Step(
            "train",
            module,
            parts.batch,
            None,
            reader.source("train"),
            False,
            reader.capture_by_stage,
        )
        if step.source is None and isinstance(raw, torch.Tensor) and raw.numel() == 1:
            refuse_outputs("only its loss", step)
        sources = [call.copy for call in calls] if "train" in reader.captures else [raw]
        values = reader.read(sources, parts, step, ndim=shape and len(shape))
        if self._is_first:
            reader.layout.warn_if_ambiguous(tuple(values.preds.shape))
        if not values.preds.requires_grad:
            raise ValueError(
                f"The predictions from {step.source or 'the step'} have no gradient, so the term "
                "could not train the model. They may be detached, frozen, or made under no_grad or "
                "a reentrant checkpoint. Capture a submodule that is being trained, as in "
                f'capture="{likely_network(module)}", and do not detach it in extract or unscale.'
            )
        return values

    def _predict(
        self, module: Any, batch: Nested, labelled: Nested, n_calls: int, shape: Any
    ) -> StepValues:
        """Run a step on an unlabelled batch, as far as the captured submodule's last call."""
        kind, raw = type(module), None
        parts = self._reader.before_step(batch, "predict")
        if _form(batch) == _form(labelled):
            step = kind.training_step
        else:
            step = kind.predict_step
            if not defines(module, "predict_step") and isinstance(batch, list | tuple):
                batch = batch[0]
        takes = len(inspect.signature(step).parameters)
        with (
            self._reader.watching(module, "train", n_calls) as calls,
            standing_in(module, log=do_nothing, log_dict=do_nothing),
        ):
            raw = step(*(module, batch, 0)[:takes])
        return self._read(module, raw, calls, parts, shape)


def _form(batch: Nested) -> Any:
    if isinstance(batch, Mapping):
        return set(batch)
    return len(batch) if isinstance(batch, list | tuple) else type(batch)
