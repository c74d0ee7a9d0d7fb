"""Stand between Lightning and a module's step for one batch, and leave the module as it was."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torch import nn

from dicali.support.arguments import require_known

#: What a step returned, and what the callbacks so far have made of that.
Outputs = tuple[Any, Any]


def _shadow(module: nn.Module, name: str, replacement: Callable[..., Any]) -> Callable[[], None]:
    """Put ``replacement`` in a method's place on this one object, and return what undoes that."""
    own = vars(module)
    earlier = {name: own[name]} if name in own else {}
    own[name] = replacement

    def undo() -> None:
        own.pop(name, None)
        own.update(earlier)

    return undo


def wrap_next_step(
    module: nn.Module, name: str, around: Callable[[Callable[[], Outputs]], Outputs]
) -> Callable[[], None]:
    """Have the next call of a step go through ``around(run)``, and return what cancels that.

    Lightning lets no callback replace a step's outputs, and hands them to each in turn. Only
    from inside the step can all of them be given calibrated values.
    """
    step, waiting = getattr(module, name), [True]

    def cancel() -> None:
        if waiting:
            waiting.clear()
            undo()

    def both_outputs(*args: Any, **kwargs: Any) -> Outputs:
        cancel()

        def run() -> Outputs:
            if hasattr(step, "both_outputs"):  # another callback's wrapper
                return step.both_outputs(*args, **kwargs)
            outputs = step(*args, **kwargs)
            return outputs, outputs

        return around(run)

    @functools.wraps(
        getattr(step, "__wrapped__", step), updated=()
    )  # Lightning reads its signature
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return both_outputs(*args, **kwargs)[1]

    wrapper.both_outputs = both_outputs  # type: ignore[attr-defined]
    undo = _shadow(module, name, wrapper)
    return cancel


class Capture:
    """Records the output of a submodule, by its dotted name, or of the module's own ``forward``.

    It stands in for the method, since a module that calls ``self.forward(x)`` runs no hooks.
    """

    def __init__(self, name: str) -> None:
        if not isinstance(name, str):
            raise TypeError(f'capture is {name!r}. Give a submodule\'s dotted name, or "forward".')
        self.name = name
        self._forward: Any = None
        self._calls: list[tuple[Any, Any]] = []

    def find(self, module: nn.Module) -> nn.Module:
        named = dict(module.named_modules(remove_duplicate=False))
        found = {name.replace("._orig_mod", ""): each for name, each in reversed(named.items())}
        found = dict(reversed(found.items())) | named | {"forward": module}
        del found[""]
        if self.name not in found:
            shallow = sorted(found, key=lambda name: name.count("."))[:30]
            require_known([self.name], shallow, f"a submodule of {type(module).__name__}")
        return found[self.name]

    @contextmanager
    def watching(self, module: nn.Module) -> Iterator[None]:
        watched = self.find(module)
        self._forward, self._calls = watched.forward, []
        undo = _shadow(watched, "forward", self)
        try:
            yield
        finally:
            undo()
            self._forward = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        output = self._forward(*args, **kwargs)
        self._record(output)
        return output

    def take(self, step: str) -> tuple[Any, Any]:
        """The output itself, and a copy from before the step could change it in place."""
        calls, self._calls = self._calls, []
        if len(calls) != 1:
            raise ValueError(
                f"capture={self.name!r} ran {len(calls)} times in one {step}, so it gives no one "
                "set of predictions. Capture a submodule that runs once, or take them from the "
                "step's output with extract."
            )
        return calls[0]

    @torch.compiler.disable
    def _record(self, output: Any) -> None:
        copy = apply_to_collection(output, torch.Tensor, torch.clone, allow_frozen=True)
        self._calls.append((output, copy))
