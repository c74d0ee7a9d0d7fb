"""Add a distribution term to the loss of any LightningModule."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from types import MethodType
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn

from dicali.support.aliases import Extract, KnowledgeSource, Nested, Selector, Unscaling
from dicali.support.arguments import number
from dicali.training.checks import TRANSFER_HOOKS, defines
from dicali.training.hybrid.finders import hybrid_callbacks, keep_terms_in_searches
from dicali.training.hybrid.term import Term, loss_named
from dicali.training.hybrid.traces import leaving_no_trace, refusing_recomputed_statistics
from dicali.training.hybrid.unlabelled import Unlabelled
from dicali.training.pickling import PicklesAsArguments
from dicali.training.reading.batches import BatchParts
from dicali.training.reading.first_look import FirstLook
from dicali.training.reading.reader import Reader, StepValues
from dicali.training.reading.refusals import likely_network, refuse_outputs
from dicali.training.reading.steps import Call, do_nothing, run_step, standing_in
from dicali.training.reading.watching import WatchedStep, watch_next_step
from dicali.training.source import FROM_DATAMODULE, is_deferred, knowledge_argument, offered_by

#: A module that gives no loss in so many first steps is taken never to give one.
_MOST_SKIPPED = 3
_BY_HAND = (
    "add weight * term.variance * term(preds) to its loss, with "
    "term = dicali.WassersteinLoss(knowledge)"
)


class HybridLossCallback(PicklesAsArguments):
    """Adds weight × σ² × D to the loss that an unedited ``training_step`` returns.

    D compares each batch's predictions with the knowledge, and has no units. σ² is the knowledge's
    variance in the model's own units, so a weight of 1 makes the term comparable to an MSE. It is
    the mean over channels and leads, and is logged as ``train/hybrid/{discrepancy}``. Several
    callbacks with one discrepancy add the name of what each captures, or else a number.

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
        unlabelled: Iterable[Nested] | None = None,
        capture: dict[str, str | None] | str | None = None,
        extract: Extract | dict[str, Any] | None = None,
        target: Selector = None,
        groups: Selector = None,
        weights: Selector = None,
        channels: Sequence[str] | None = None,
        channel_axis: int | None = None,
        lead_axis: int | None = None,
        unscale: Unscaling = None,
    ) -> None:
        earlier_attributes = set(vars(self))
        self.weight = number("weight", weight, 0)
        self.discrepancy = discrepancy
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
        self._unlabelled: Unlabelled | None = None
        if isinstance(unlabelled, Unlabelled):
            self._unlabelled = unlabelled
        elif unlabelled is not None:
            self._unlabelled = Unlabelled(unlabelled)
        self._cancel: Callable[[], None] = do_nothing
        self._is_first = True
        self._n_skipped = 0
        self._first_look = FirstLook(self._reader)
        #: Its place among a Trainer's callbacks of the same kind, and the key that it logs.
        self._number: int | None = None
        self._log_key = f"train/hybrid/{self._name}"
        self._note_own_attributes(earlier_attributes)

    @property
    def state_key(self) -> str:
        """Lightning refuses two equal keys, before ``setup`` can number the callbacks."""
        number = id(self) if self._number is None else self._number
        if number:
            return self._generate_state_key(**self._kind(), number=number)
        return self._generate_state_key(**self._kind())

    def state_dict(self) -> dict[str, Any]:
        return {"unlabelled": list(self._unlabelled.state)} if self._unlabelled else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._unlabelled and state_dict:
            self._unlabelled.restore(state_dict["unlabelled"])

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        callbacks = hybrid_callbacks(trainer)
        self._number = [other for other in callbacks if other._kind() == self._kind()].index(self)
        self._log_key = f"train/hybrid/{self._name}"
        namesakes = [other for other in callbacks if other._name == self._name]
        if len(namesakes) > 1:
            captures = [other._reader.captures.get("train") for other in namesakes]
            heads = [capture and capture.name for capture in captures]
            place = namesakes.index(self)
            are_distinct = all(heads) and len(set(heads)) == len(heads)
            self._log_key += f"/{heads[place] if are_distinct else place}"
        keep_terms_in_searches(trainer)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._is_first = True
        self._n_skipped = 0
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
        unlabelled = self._unlabelled.next_batch(pl_module) if self._unlabelled else None

        def add_term(watched: WatchedStep) -> Nested:
            outputs = self._with_term(pl_module, watched, unlabelled, batch_idx)
            watch()  # some optimisers, such as L-BFGS, run the step several times
            return outputs

        def watch() -> None:
            self._cancel = watch_next_step(
                pl_module,
                self._reader,
                stage="train",
                batch=batch,
                first_look=self._first_look,
                handle=add_term,
            )

        watch()

    def on_train_batch_end(self, trainer: Trainer, *_: object, **__: object) -> None:
        for callback in reversed(hybrid_callbacks(trainer)):  # the last to wrap lets go first
            callback.let_go_of_step()

    on_exception = on_train_epoch_end = on_train_batch_end

    def let_go_of_step(self) -> None:
        """Stop watching the training step. This serves the package, and is no public API."""
        self._cancel()
        self._cancel = do_nothing

    def _kind(self) -> dict[str, Any]:
        return {"discrepancy": self._name, "unlabelled": bool(self._unlabelled)}

    def _constructor_arguments(self) -> dict[str, Any]:
        knowledge = FROM_DATAMODULE if self._term is None else knowledge_argument(self._term.tables)
        return {
            "knowledge": knowledge,
            "weight": self.weight,
            "discrepancy": self.discrepancy,
            "unlabelled": self._unlabelled and self._unlabelled.loader,
            **self._reader.arguments(),
        }

    def _progress_so_far(self) -> dict[str, Any]:
        return HybridLossCallback.state_dict(self)

    def _build_again(self, arguments: dict[str, Any], progress: dict[str, Any]) -> None:
        HybridLossCallback.__init__(self, **arguments)
        HybridLossCallback.load_state_dict(self, progress)

    def _build_from_attributes(self, attributes: dict[str, Any]) -> None:
        old = object.__new__(HybridLossCallback)
        vars(old).update(attributes)
        self._build_again(old._constructor_arguments(), old._progress_so_far())

    def _with_term(
        self, module: LightningModule, watched: WatchedStep, unlabelled: Nested, batch_idx: int
    ) -> Nested:
        """What the training step returned, with the term added to its loss."""
        outputs = watched.outputs
        loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        if loss is None:  # Lightning skips this batch
            self._n_skipped += 1
            if self._is_first and (
                self._n_skipped >= _MOST_SKIPPED or module.trainer.is_last_batch
            ):
                raise ValueError(
                    "training_step returned no loss, so there is nothing to add the term to. "
                    f"Return the loss, or a dict with the key 'loss'. Or in that step, {_BY_HAND}."
                )
            return outputs

        parts = watched.batches[-1].parts
        values = self._read(module, watched.calls, parts)
        self._first_look.check(values, self._reader.source("train"))
        if unlabelled is not None:
            values = self._predict(
                module,
                unlabelled,
                batch_idx=batch_idx,
                like=parts.batch,
                n_calls=len(watched.calls),
                ndim=values.preds.dim(),
            )
        self._is_first = False
        assert self._term is not None
        term = self.weight * self._term(values)
        module.log(self._log_key, term.detach(), batch_size=len(values.preds))
        if isinstance(outputs, Mapping):
            return {**outputs, "loss": loss + term}
        return loss + term

    def _read(
        self, module: nn.Module, calls: list[Call], parts: BatchParts, ndim: int | None = None
    ) -> StepValues:
        """The predictions of a step, which must have a gradient."""
        reader = self._reader
        step = reader.step("train", module, parts.batch, is_first=False)
        sources = [call.copy for call in calls]
        if step.source is None and torch.is_tensor(sources[0]) and sources[0].numel() == 1:
            refuse_outputs("only its loss", step)
        values = reader.read(sources, parts, step, ndim=ndim)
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
        self,
        module: LightningModule,
        batch: Nested,
        *,
        batch_idx: int,
        like: Nested,
        n_calls: int,
        ndim: int,
    ) -> StepValues:
        """Run a step on an unlabelled batch, as far as the captured submodule's last call.

        That is the training step if the batch has the form of the training batch ``like``.
        """
        assert self._unlabelled is not None
        returned = None
        with ExitStack() as stack:
            if self._is_first:
                stack.enter_context(refusing_recomputed_statistics(module))
            stack.enter_context(self._unseen_by_others(module))
            stack.enter_context(leaving_no_trace(module, _datamodule_with_hooks(module.trainer)))
            stack.enter_context(standing_in(module, log=do_nothing, log_dict=do_nothing))
            batch = self._unlabelled.transferred(batch, module)
            parts = self._reader.before_step(batch, "predict")
            step: Callable[..., Nested] = type(module).training_step
            if _form(batch) != _form(like):
                step = type(module).predict_step
                if not defines(module, "predict_step") and isinstance(batch, list | tuple):
                    batch = batch[0]
            with self._reader.watching(module, "train", stop_after=n_calls) as calls:
                returned = run_step(MethodType(step, module), batch, batch_idx)
        if "train" not in self._reader.captures:
            calls = [Call(live=returned, copy=returned)]
        return self._read(module, calls, parts, ndim)

    @contextmanager
    def _unseen_by_others(self, module: LightningModule) -> Iterator[None]:
        """The other terms may still be watching the training step."""
        with ExitStack() as stack:
            for other in hybrid_callbacks(module.trainer):
                if other is not self and "train" in other._reader.captures:
                    stack.enter_context(other._reader.captures["train"].overlooking())
            yield


def _datamodule_with_hooks(trainer: Trainer) -> object:
    """The Trainer's DataModule, if batches pass through it, and else None."""
    datamodule = getattr(trainer, "datamodule", None)
    if datamodule is not None and any(defines(datamodule, hook) for hook in TRANSFER_HOOKS):
        return datamodule
    return None


def _form(batch: Nested) -> object:
    """What two batches share if one step can take both."""
    if isinstance(batch, Mapping):
        return set(batch)
    return len(batch) if isinstance(batch, list | tuple) else type(batch)
