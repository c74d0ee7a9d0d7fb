"""Stand between Lightning and a module's step for one batch, and leave the module as it was."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import torch
from lightning_utilities import apply_to_collection
from torch import nn
from torch.utils._pytree import tree_map_only

from dicali.support.aliases import Nested
from dicali.support.arguments import require_known

#: What a step returned, and what the callbacks so far have made of that.
Outputs = tuple[Any, Any]


def shadow(module: nn.Module, name: str, replacement: Callable[..., Any]) -> Callable[[], None]:
    """Put ``replacement`` in a method's place on this one object, and return what undoes that."""
    own = vars(module)
    earlier = {name: own[name]} if name in own else {}
    own[name] = replacement

    def undo() -> None:
        own.pop(name, None)
        own.update(earlier)

    return undo


@contextmanager
def standing_in(owner: Any, **methods: Callable[..., Any]) -> Iterator[None]:
    """Replace some methods of one object for a while."""
    with ExitStack() as stack:
        for name, replacement in methods.items():
            stack.callback(shadow(owner, name, replacement))
        yield


def do_nothing(*_: Any, **__: Any) -> None:
    """Stands in for a method that must not run, such as ``log``."""


def wrap_next_step(
    module: nn.Module, name: str, around: Callable[..., Outputs]
) -> Callable[[], None]:
    """Have a step's next call go through ``around(run, *args)``, and return what cancels that.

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

        def run(*args: Any) -> Outputs:
            if hasattr(step, "both_outputs"):  # another callback's wrapper
                return step.both_outputs(*args, **kwargs)
            outputs = step(*args, **kwargs)
            return outputs, outputs

        return around(run, *args)

    @functools.wraps(
        getattr(step, "__wrapped__", step), updated=()
    )  # Lightning reads its signature
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return both_outputs(*args, **kwargs)[1]

    wrapper.both_outputs = both_outputs  # type: ignore[attr-defined]
    undo = shadow(module, name, wrapper)
    return cancel


class Call(NamedTuple):
    """A submodule's output, and a copy from before the step could change it in place."""

    live: Nested
    copy: Nested


class _EnoughCalls(BaseException):
    """Not an ``Exception``, which a step might catch."""


class _Link:
    """A call and those before it. Compiled code can add to such a chain without being compiled
    again for each number of calls, as it would be for a list."""

    def __init__(self, earlier: Any = None, live: Nested = None, copy: Nested = None) -> None:
        self.earlier, self.live, self.copy = earlier, live, copy


class Capture:
    """Records the output of a submodule, by its dotted name, or of the module's own ``forward``.

    It stands in for the method, since a module that calls ``self.forward(x)`` runs no hooks.
    """

    def __init__(self, name: str) -> None:
        if not isinstance(name, str):
            raise TypeError(f'capture is {name!r}. Give a submodule\'s dotted name, or "forward".')
        self.name = name
        self._method: Any = None
        self._last, self._left = _Link(), 0

    def find(self, module: nn.Module) -> nn.Module:
        named = dict(module.named_modules(remove_duplicate=False))
        found = {name.replace("._orig_mod", ""): each for name, each in reversed(named.items())}
        found = dict(reversed(found.items())) | named | {"forward": module}
        del found[""]
        if self.name not in found:
            shallow = sorted(found, key=lambda name: name.count("."))[:30]
            require_known([self.name], shallow, f"a submodule of {type(module).__name__}")
        return found[self.name]

    def method_of(self, module: nn.Module) -> tuple[nn.Module, str]:
        """The submodule, and the name of the method to stand in for."""
        watched = self.find(module)
        # A module that was compiled in place is watched from outside its graph.
        return watched, "_compiled_call_impl" if watched._compiled_call_impl else "forward"

    @contextmanager
    def watching(self, module: nn.Module, stop_after: int = 0) -> Iterator[list[Call]]:
        """Yield a list, which has the calls once the block has ended.

        The block is cut short after ``stop_after`` calls, unless those run in compiled code.
        """
        (watched, name), calls = self.method_of(module), list[Call]()
        self._method, undo = getattr(watched, name), shadow(watched, name, self)
        self._left = stop_after
        try:
            with suppress(_EnoughCalls):
                yield calls
        finally:
            undo()
            link, self._method, self._last = self._last, None, _Link()
            while link.earlier:
                calls.insert(0, Call(link.live, link.copy))
                link = link.earlier

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        output = self._method(*args, **kwargs)
        if torch.compiler.is_compiling():
            copy = tree_map_only(torch.Tensor, torch.clone, output)
        else:
            copy = apply_to_collection(output, torch.Tensor, torch.clone, allow_frozen=True)
        self._last = _Link(self._last, output, copy)
        if not torch.compiler.is_compiling():
            self._left -= 1
            if not self._left:
                raise _EnoughCalls
        return output
