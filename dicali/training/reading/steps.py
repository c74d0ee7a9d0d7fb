"""Stand between Lightning and a module's step for one batch, and leave the module as it was."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.utils._pytree import tree_map_only

from dicali.support.aliases import Nested
from dicali.support.arguments import require_known
from dicali.training.reading.batches import with_replaced

#: What a step returned, and what the callbacks so far have made of that.
Outputs = tuple[Nested, Nested]


def shadow(owner: object, name: str, replacement: Callable[..., Any]) -> Callable[[], None]:
    """Put ``replacement`` in a method's place on this one object, and return what undoes that."""
    attributes = vars(owner)
    earlier = {name: attributes[name]} if name in attributes else {}
    attributes[name] = replacement

    def undo() -> None:
        attributes.pop(name, None)
        attributes.update(earlier)

    return undo


@contextmanager
def standing_in(owner: object, **methods: Callable[..., Any]) -> Iterator[None]:
    """Replace some methods of one object for a while."""
    with ExitStack() as stack:
        for name, replacement in methods.items():
            stack.callback(shadow(owner, name, replacement))
        yield


def run_step(step: Callable[..., Nested], batch: Nested, batch_idx: int) -> Nested:
    """Call a module's step as Lightning does, with the batch's index only if the step takes it."""
    parameters = inspect.signature(step).parameters.values()
    positional = [item for item in parameters if item.kind <= item.POSITIONAL_OR_KEYWORD]
    if len(positional) >= 2 or any(item.kind == item.VAR_POSITIONAL for item in parameters):
        return step(batch, batch_idx)
    return step(batch)


def do_nothing(*_: object, **__: object) -> None:
    """Stands in for a method that must not run, such as ``log``."""


def wrap_next_step(
    module: nn.Module, name: str, around: Callable[..., Outputs]
) -> Callable[[], None]:
    """Have a step's next call go through ``around(run, *args)``, and return what cancels that.

    Lightning lets no callback replace a step's outputs, and hands them to each in turn. Only
    from inside the step can all of them be given calibrated values.
    """
    step = getattr(module, name)
    undo = ExitStack()

    def both_outputs(*args: Any, **kwargs: Any) -> Outputs:
        undo.close()

        def run(*args: Any) -> Outputs:
            if hasattr(step, "both_outputs"):  # another callback's wrapper
                return step.both_outputs(*args, **kwargs)
            outputs = step(*args, **kwargs)
            return outputs, outputs

        return around(run, *args)

    # Lightning reads the step's signature.
    @functools.wraps(getattr(step, "__wrapped__", step), updated=())
    def wrapper(*args: Any, **kwargs: Any) -> Nested:
        _, outputs = both_outputs(*args, **kwargs)
        return outputs

    wrapper.both_outputs = both_outputs  # type: ignore[attr-defined]
    undo.callback(shadow(module, name, wrapper))
    return undo.close


class Call(NamedTuple):
    """A submodule's output, and a copy from before the step could change it in place."""

    live: Nested
    copy: Nested


class _EnoughCalls(BaseException):
    """Not an ``Exception``, which a step might catch."""


class _Link:
    """A call and those before it.

    Compiled code can add to such a chain. With a list, it would be compiled again for each length.
    """

    def __init__(
        self, earlier: "_Link | None" = None, live: Nested = None, copy: Nested = None
    ) -> None:
        self.earlier = earlier
        self.live = live
        self.copy = copy


class Capture:
    """Records the output of a submodule, by its dotted name, or of the module's own ``forward``.

    It stands in for the method, since a module that calls ``self.forward(x)`` runs no hooks.
    """

    def __init__(self, name: str) -> None:
        if not isinstance(name, str):
            raise TypeError(f'capture is {name!r}. Give a submodule\'s dotted name, or "forward".')
        self.name = name
        self._method: Any = None
        self._last = _Link()
        self._left = 0

    @property
    def latest(self) -> Nested:
        """The output of the last call so far, while it is watching."""
        return self._last.live

    def find(self, module: nn.Module) -> nn.Module:
        """The submodule of this name, whether or not any part of the module was compiled."""
        named = dict(module.named_modules(remove_duplicate=False))
        submodules: dict[str, nn.Module] = {}
        for name, submodule in named.items():
            submodules.setdefault(name.replace("._orig_mod", ""), submodule)
        submodules |= named | {"forward": module}
        del submodules[""]
        if self.name not in submodules:
            shallow = sorted(submodules, key=lambda name: name.count("."))[:30]
            require_known([self.name], shallow, f"a submodule of {type(module).__name__}")
        return submodules[self.name]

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
        watched, name = self.method_of(module)
        calls: list[Call] = []
        self._method = getattr(watched, name)
        undo = shadow(watched, name, self)
        self._left = stop_after
        try:
            with suppress(_EnoughCalls):
                yield calls
        finally:
            undo()
            link = self._last
            self._method = None
            self._last = _Link()
            while link.earlier:
                calls.insert(0, Call(link.live, link.copy))
                link = link.earlier

    @contextmanager
    def overlooking(self) -> Iterator[None]:
        """Forget the calls of a block, which are another callback's."""
        last = self._last
        try:
            yield
        finally:
            self._last = last

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        output = self._method(*args, **kwargs)
        if torch.compiler.is_compiling():
            copy = tree_map_only(torch.Tensor, torch.clone, output)
        else:
            copy = with_replaced(output, torch.Tensor, torch.clone)
        self._last = _Link(self._last, output, copy)
        if not torch.compiler.is_compiling():
            self._left -= 1
            if not self._left:
                raise _EnoughCalls
        return output
