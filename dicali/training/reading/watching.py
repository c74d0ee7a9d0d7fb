"""Watch one step of a module: the batch that it takes, and what it and its submodule return."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

from torch import nn

from dicali.support.aliases import Nested
from dicali.training.reading.batches import BatchParts, reporting_batches
from dicali.training.reading.first_look import FirstLook
from dicali.training.reading.reader import Reader
from dicali.training.reading.refusals import STEP_NAMES
from dicali.training.reading.steps import Call, Outputs, wrap_next_step


class DrawnBatch(NamedTuple):
    """A batch as it was before the step ran, and the number of its loader."""

    parts: BatchParts
    loader: int


class WatchedStep(NamedTuple):
    #: What the step returned, and what the callbacks so far have made of that.
    returned: Nested
    outputs: Nested
    #: The calls of the captured submodule. With no capture, the step itself is the one call.
    calls: list[Call]
    #: There is one, unless the step draws its own from ``dataloader_iter``.
    batches: list[DrawnBatch]


def watch_next_step(
    module: nn.Module,
    reader: Reader,
    *,
    stage: str,
    batch: Nested,
    loader: int = 0,
    first_look: FirstLook | None = None,
    handle: Callable[[WatchedStep], Nested],
) -> Callable[[], None]:
    """Give the next step of ``stage`` to ``handle``, whose result Lightning gets as the step's.

    Call this just before the step. It returns a function that cancels the watch.
    """

    def around(run: Callable[..., Outputs], *arguments: Any) -> Outputs:
        batches: list[DrawnBatch] = []

        def note(batch: Nested, loader: int) -> None:
            batches.append(DrawnBatch(reader.before_step(batch, stage), loader))

        arguments = reporting_batches(arguments, batch, loader, note)
        looking = first_look.watching(module, stage, batch) if first_look else nullcontext()
        with reader.watching(module, stage) as calls, looking:
            returned, outputs = run(*arguments)
        if stage not in reader.captures:
            calls = [Call(live=returned, copy=returned)]
        return returned, handle(WatchedStep(returned, outputs, calls, batches))

    return wrap_next_step(module, STEP_NAMES[stage], around)
