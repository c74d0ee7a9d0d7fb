"""Keep the hybrid terms in training while Lightning searches for a learning rate or a batch size.

Its finders take all other callbacks out of the Trainer. The module's own hooks still run, so the
terms' hooks are called from those.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from dicali.support.aliases import Nested
from dicali.training.checks import callbacks_of, is_named
from dicali.training.reading.steps import standing_in

_SEARCHES = {"LearningRateFinder": "lr_find", "BatchSizeFinder": "scale_batch_size"}


def keep_terms_in_searches(trainer: Trainer) -> None:
    for finder in callbacks_of(trainer):
        for kind, method in _SEARCHES.items():
            if is_named(finder, kind):
                vars(finder)[method] = partial(_search, getattr(type(finder), method), finder)


def hybrid_callbacks(trainer: Trainer) -> Sequence[Any]:
    return [other for other in callbacks_of(trainer) if is_named(other, "HybridLossCallback")]


def _search(
    method: Callable[..., None], finder: Callback, trainer: Trainer, pl_module: LightningModule
) -> None:
    """Run a finder's ``method`` with the terms in each step, and leave them as they were."""
    terms = hybrid_callbacks(trainer) if trainer.state.fn == "fit" else []
    states = [term.state_dict() for term in terms]
    module_start = pl_module.on_train_batch_start
    module_end = pl_module.on_train_batch_end

    def let_go() -> None:
        for term in reversed(terms):
            term.let_go_of_step()

    def start(batch: Nested, batch_idx: int) -> int | None:
        for term in terms:
            term.on_train_batch_start(trainer, pl_module, batch, batch_idx)
        return module_start(batch, batch_idx)

    def end(*arguments: Any) -> None:
        let_go()
        module_end(*arguments)

    for term in terms:
        term.on_train_start(trainer, pl_module)
    try:
        with standing_in(pl_module, on_train_batch_start=start, on_train_batch_end=end):
            method(finder, trainer, pl_module)
    finally:
        let_go()
        for term, state in zip(terms, states, strict=True):
            term.load_state_dict(state)
