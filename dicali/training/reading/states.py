"""Pick the state from what a submodule returned, and put another in its place."""

import dataclasses
from collections.abc import Mapping
from copy import copy
from typing import Any

from torch import Tensor

from dicali.support.aliases import Nested


def state_in(output: Nested, key: Any, name: str) -> Tensor:
    """``name`` is that of the submodule that gave the output."""
    state = output
    if key is not None and not isinstance(output, Tensor):
        by_name = isinstance(key, str) and not isinstance(output, Mapping)
        try:
            state = getattr(output, str(key)) if by_name else output[key]
        except (LookupError, TypeError, AttributeError):
            state = None
    elif key is not None:
        raise ValueError(
            f"key is {key!r}, but {name} returned one tensor. Leave key "
            "out. To correct some channels alone, do that inside the correction."
        )
    if not isinstance(state, Tensor):
        keys = f" with the keys {list(output)}" if isinstance(output, Mapping) else ""
        raise ValueError(
            f"{name} returned a {type(output).__name__}{keys}, and "
            f"key={key!r} picks no tensor from it. Give the state's index or name as key."
        )
    return state


def with_state(output: Nested, key: Any, state: Tensor) -> Nested:
    """A copy of ``output`` with a new state."""
    if key is None:
        return state
    if isinstance(output, tuple):
        parts = list(output)
        named = getattr(output, "_fields", None)
        parts[named.index(key) if named and isinstance(key, str) else key] = state
        return type(output)(*parts) if named else tuple(parts)
    if dataclasses.is_dataclass(output) and not isinstance(output, Mapping | type):
        return dataclasses.replace(output, **{key: state})
    output = copy(output)
    if isinstance(output, Mapping | list):
        output[key] = state  # type: ignore[index]
    else:
        setattr(output, key, state)
    return output
