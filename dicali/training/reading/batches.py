"""Pick the targets, groups and weights out of a batch, before a step can change them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import torch

from dicali.support.aliases import Nested
from dicali.training.reading.units import imported

ARRAYS = (torch.Tensor, np.ndarray)


class BatchParts:
    """A batch, and copies of the parts of it that selectors name, on their own device."""

    def __init__(self, batch: Nested, selectors: Mapping[str, Any]) -> None:
        self.batch, self._selectors, self._early = batch, selectors, {}
        for name, given in selectors.items():
            # The step may skip this batch, or add the part to it. If not, ``get`` raises the error.
            with suppress(Exception):
                self._early[name] = (
                    _copied(pick(given, batch, name)) if is_selector(given) else given
                )

    def get(self, name: str) -> Any:
        if name in self._early or name not in self._selectors:
            return self._early.get(name)
        return pick(self._selectors[name], self.batch, name)


class WatchedIterator(Iterator):
    """Stands in for a step's ``dataloader_iter``, and reports each batch that the step draws."""

    def __init__(self, batches: Iterator, report: Callable[[Nested, int], None]) -> None:
        self._batches, self._report = batches, report

    def __next__(self) -> tuple[Nested, int, int]:
        batch, _, loader = drawn = next(self._batches)
        self._report(batch, loader)
        return drawn

    def __getattr__(self, name: str) -> Any:
        return getattr(self._batches, name)


def reporting_batches(
    args: tuple[Any, ...], batch: Nested, loader: int, report: Callable[[Nested, int], None]
) -> tuple[Any, ...]:
    """A step's arguments. Its batch is reported now, or as it draws from ``dataloader_iter``."""
    if args and isinstance(args[0], Iterator) and hasattr(args[0], "data_fetcher"):
        return (WatchedIterator(args[0], report), *args[1:])
    report(batch, loader)
    return args


def _copied(part: Any) -> Any:
    if isinstance(part, torch.Tensor):
        return part.clone()
    return part.copy() if isinstance(part, np.ndarray | list) else part


def is_selector(given: Any) -> bool:
    """Whether ``given`` says where in a batch to look, as opposed to being an array itself."""
    return isinstance(given, str | Integral) or callable(given)


def pick(given: Any, batch: Nested, name: str) -> Any:
    """By a key, an index, a function, or a dotted path of keys or to a function."""
    if not is_selector(given):
        return given
    if callable(given):
        return given(batch)
    found = _entry(batch, given)
    if found is _ABSENT and isinstance(given, str) and "." in given:
        first, *rest = given.split(".")
        found = _entry(batch, first)
        if found is _ABSENT:
            return imported(given, name)(batch)
        for key in rest:
            found = _entry(found, key)
    if found is _ABSENT:
        holds = f"a {type(batch).__name__}"
        if isinstance(batch, Mapping | list | tuple):
            holds += (
                f" with keys {list(batch)}" if isinstance(batch, Mapping) else f" of {len(batch)}"
            )
        raise ValueError(
            f"{name}={given!r} is not in the batch, which is {holds}. Give one of its keys or "
            "indices, or a function of the batch."
        )
    return found


_ABSENT = object()


def _entry(container: Any, key: Any) -> Any:
    if isinstance(container, ARRAYS):  # an index would give one sample
        return _ABSENT
    if isinstance(container, list | tuple) and str(key).lstrip("-").isdigit():
        return container[int(key)] if -len(container) <= int(key) < len(container) else _ABSENT
    if isinstance(container, Mapping):
        return container.get(key, _ABSENT)
    return getattr(container, key, _ABSENT) if isinstance(key, str) else _ABSENT
