"""Check an argument, and say what to write instead if it is wrong."""

import difflib
import math
import re
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any


def shortened(value: object, length: int = 200) -> str:
    """A value for an error message, which stays one short line however large the value is."""
    text = " ".join(str(value)[: 4 * length].split())
    return text if len(text) <= length else f"{text[:length]}…"


def require_known(
    given: Iterable[Any], names: Collection[str], what: str, error: type[Exception] = ValueError
) -> None:
    """Refuse the first of ``given`` that is not in ``names``, and suggest the nearest."""
    for name in given:
        if name not in names:
            close = difflib.get_close_matches(shortened(name), names, n=1)
            remedy = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(names)}."
            raise error(f"{shortened(repr(name))} is not {what}. {remedy}")


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def number(name: str, value: Any, low: float, high: float = math.inf, *, also: str = "") -> float:
    if not (_is_finite(value) and low <= value <= high):
        span = f"from {low} to {high}" if high < math.inf else f"of {low} or more"
        raise ValueError(f"{name} is {shortened(repr(value))}. Use a number {span}{also}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if not (_is_finite(value) and value > 0):
        raise ValueError(f"{name} is {shortened(repr(value))}. Use a positive number.")
    return float(value)


def memory_bytes(memory_limit: object) -> int:
    """From a number of bytes, or from text such as "2GB" or "500 MiB"."""
    pattern = r"\s*(\d+\.?\d*(?:e\+?\d+)?|\.\d+)\s*(?:([kmgtp])(i?))?b?\s*"
    match = re.fullmatch(pattern, str(memory_limit).lower())
    if match is None:
        raise ValueError(f"memory_limit is {memory_limit!r}. Write it like '2GB'.")
    count, prefix, binary = match.groups()
    return int(float(count) * (1024 if binary else 1000) ** " kmgtp".index(prefix or " "))


def whole(name: str, value: object, low: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise ValueError(
            f"{name} is {shortened(repr(value))}. Use a whole number of {low} or more."
        )
    return int(value)
