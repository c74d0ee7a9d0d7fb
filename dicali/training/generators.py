"""Wind back the random generators that a user's data keeps for itself, which no seed reaches."""

import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import ModuleType
from typing import TypeAlias, TypeVar

import numpy as np
import torch

from dicali.training.checks import is_named

Holder = TypeVar("Holder")
Generator: TypeAlias = torch.Generator | np.random.Generator | np.random.RandomState | random.Random

#: Far enough for a DataModule's dict of subsets, whose dataset has a list of transforms.
_DEPTH = 6
#: A collection with more items than this holds samples, and is not searched.
_MOST_ITEMS = 32
#: These are seeded for each training, and SciPy's distributions hold NumPy's.
_GLOBAL = (torch.default_generator, np.random.mtrand._rand)


class Generators:
    """The states that some generators had when they were first seen."""

    def __init__(self) -> None:
        self._rewinders: dict[int, Callable[[], object]] = {}

    def note(self, holder: Holder) -> Holder:
        """Remember the generators within an object, such as a loader, and return the object."""
        for generator in generators_in(holder):
            self._rewinders.setdefault(id(generator), _rewinder_of(generator))
        return holder

    def rewind(self) -> None:
        """Give each its state back, and forget it."""
        for rewinder in self._rewinders.values():
            rewinder()
        self._rewinders.clear()


def generators_in(holder: object) -> list[Generator]:
    return [
        member
        for member in _members(holder)
        if isinstance(member, Generator)
        and not isinstance(member, random.SystemRandom)
        and not any(member is generator for generator in _GLOBAL)
    ]


@contextmanager
def rewinding(generators: list[Generator]) -> Iterator[None]:
    """Let a block draw from these, and leave them as they were."""
    with ExitStack() as undo:
        for generator in generators:
            undo.callback(_rewinder_of(generator))
        yield


def _rewinder_of(generator: Generator) -> Callable[[], object]:
    """What puts a generator back in its present state."""
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if isinstance(generator, random.Random):
        return partial(generator.setstate, generator.getstate())
    return partial(generator.set_state, generator.get_state())  # type: ignore[arg-type]


def _members(holder: object) -> Iterator[object]:
    """The object, its attributes and items, theirs, and so on. Each comes once."""
    seen = {id(holder)}
    level = [holder]
    for _ in range(_DEPTH):
        yield from level
        children = {id(child): child for parent in level for child in _children(parent)}
        level = [child for key, child in children.items() if key not in seen]
        seen.update(children)
    yield from level


def _children(parent: object) -> list[object]:
    if isinstance(parent, type | ModuleType) or is_named(parent, "Trainer"):
        return []
    if isinstance(parent, list | tuple | dict):
        items = parent.values() if isinstance(parent, dict) else parent
        return list(items) if len(parent) <= _MOST_ITEMS else []
    return list(getattr(parent, "__dict__", {}).values())
