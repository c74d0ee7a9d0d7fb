"""Pick the targets, groups and weights out of a batch, before a step can change them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from numbers import Integral
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection

from dicali.support.aliases import Array, Nested, Selector
from dicali.training.reading.units import imported

ARRAYS = (torch.Tensor, np.ndarray)
_ABSENT = object()


class BatchParts:
    """A batch, and copies of the parts of it that selectors name, on their own device."""

    def __init__(self, batch: Nested, selectors: Mapping[str, Selector]) -> None:
        self.batch = batch
        self._selectors = selectors
        self._early = {}
        for name, given in selectors.items():
            # The step may skip this batch, or add the part to it. If not, ``get`` raises the error.
            with suppress(Exception):
                self._early[name] = (
                    _copied(pick(given, batch, name)) if is_selector(given) else given
                )

    def get(self, name: str) -> Array:
        if name in self._early or name not in self._selectors:
            return self._early.get(name)
        return pick(self._selectors[name], self.batch, name)

    def follows_samples(self, name: str) -> bool:
        """Whether a part has an entry for each sample: whether a shorter batch gives a shorter one.

        What a step returned, or a selector that cannot take a shorter batch, is taken to have.
        """
        if name not in self._selectors:
            return True
        length = len(self.get(name))

        def shortened(array: Array) -> Array:
            return array[:-1] if array.ndim and len(array) == length else array

        try:
            shorter = with_replaced(self.batch, ARRAYS, shortened)
            part = pick(self._selectors[name], shorter, name)
        except Exception:
            return True
        is_sliced = isinstance(part, ARRAYS) and any(
            array.ndim and len(array) == length - 1 for array in arrays_in(shorter)
        )
        return len(part) < length or not is_sliced


class WatchedIterator(Iterator):
    """Stands in for a step's ``dataloader_iter``, and reports each batch that the step draws."""

    def __init__(self, batches: Iterator, report: Callable[[Nested, int], None]) -> None:
        self._batches = batches
        self._report = report

    def __next__(self) -> tuple[Nested, int, int]:
        batch, index, loader = next(self._batches)
        self._report(batch, loader)
        return batch, index, loader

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


def with_replaced(
    nested: Nested, kinds: type | tuple[type, ...], replace: Callable[[Array], Array]
) -> Nested:
    """A copy in which each leaf of these ``kinds`` is replaced. A mapping keeps its attributes."""

    def rebuilt(node: Nested) -> Nested:
        if not isinstance(node, Mapping):
            return replace(node)
        old = dict(node.items())
        new = {key: with_replaced(value, kinds, replace) for key, value in old.items()}
        return new if type(node) is dict else _mapping_like(node, old, new)

    return apply_to_collection(nested, (kinds, Mapping), rebuilt, allow_frozen=True)


def _mapping_like(original: Mapping, old: dict, new: dict) -> Mapping:
    """A mapping of the original's type, with the ``new`` values in the place of the ``old``."""
    # Not every mapping can be copied, or holds its values as they are.
    with suppress(Exception):
        copied = deepcopy(original, memo={id(old[key]): new[key] for key in old})
        if all(copied[key] is new[key] for key in new):
            return copied
    try:
        return type(original)(new)  # type: ignore[call-arg]
    except TypeError:
        return new


def arrays_in(nested: Nested) -> list[Array]:
    arrays: list[Array] = []
    apply_to_collection(nested, ARRAYS, arrays.append, allow_frozen=True)
    return arrays


def _copied(part: Array) -> Array:
    if isinstance(part, torch.Tensor):
        return part.clone()
    return part.copy() if isinstance(part, np.ndarray | list) else part


def is_selector(given: object) -> bool:
    """Whether ``given`` says where in a batch to look, as opposed to being an array itself."""
    return isinstance(given, str | Integral) or callable(given)


def pick(given: object, batch: Nested, name: str) -> Array:
    """By a key, an index, a function, or a dotted path of keys or to a function."""
    if not is_selector(given):
        return given
    if callable(given):
        return given(batch)
    part = _entry(batch, given)
    if part is _ABSENT and isinstance(given, str) and "." in given:
        first, *rest = given.split(".")
        part = _entry(batch, first)
        if part is _ABSENT:
            return imported(given, name)(batch)
        for key in rest:
            part = _entry(part, key)
    if part is _ABSENT:
        holds = f"a {type(batch).__name__}"
        if isinstance(batch, Mapping):
            holds += f" with keys {list(batch)}"
        elif isinstance(batch, list | tuple):
            holds += f" of {len(batch)}"
        raise ValueError(
            f"{name}={given!r} is not in the batch, which is {holds}. Give one of its keys or "
            "indices, or a function of the batch."
        )
    return part


def _entry(container: Nested, key: Selector) -> Nested:
    if isinstance(container, ARRAYS):  # an index would give one sample
        return _ABSENT
    if isinstance(container, list | tuple) and str(key).lstrip("-").isdigit():
        return container[int(key)] if -len(container) <= int(key) < len(container) else _ABSENT
    if isinstance(container, Mapping):
        return container.get(key, _ABSENT)
    return getattr(container, key, _ABSENT) if isinstance(key, str) else _ABSENT
