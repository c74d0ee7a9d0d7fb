"""The calibration options, declared once for every entry point."""

import difflib
import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to calibrate. The defaults are Algorithm 1 of Hou et al. 2025.

    Args:
        normalize: Match the knowledge's mean and standard deviation first.
        step_size: RMS move per step, in standard deviations of the predictions.
        patience: Steps without a better 2-WD² before stopping.
        max_steps: The most steps to take. 0 gives normalisation alone.
        bandwidth: RBF width, in standard deviations.
        transport: Share of the remaining distance to the exact quantiles, covered after the
            descent. 1 is quantile mapping.
        skill: Multiplies the result's anomalies about the knowledge's mean.
        strength: Share of the whole move that is applied. "auto" applies as much as the
            evidence supports.
        effective_size: How many independent values each group is worth, for strength="auto".
            By default it is estimated from the autocorrelation of the values in their order.
    """

    normalize: bool = True
    step_size: float = 0.01
    patience: int = 20
    max_steps: int = 200
    bandwidth: float = 3.0
    transport: float = 0.0
    skill: float = 1.0
    strength: float | Literal["auto"] = 1.0
    effective_size: float | None = None

    def __post_init__(self) -> None:
        if self.normalize not in (True, False):
            raise ValueError(f"normalize is {self.normalize!r}. Use True or False.")
        # Plain Python numbers, because a NumPy scalar would break a weights-only checkpoint.
        plain = {
            "normalize": bool(self.normalize),
            "step_size": positive("step_size", self.step_size),
            "patience": whole("patience", self.patience, 1),
            "max_steps": whole("max_steps", self.max_steps, 0),
            "bandwidth": positive("bandwidth", self.bandwidth),
            "transport": number("transport", self.transport, 0, 1),
            "skill": number("skill", self.skill, 0),
        }
        if self.strength != "auto":
            plain["strength"] = number("strength", self.strength, 0, 1, also=', or "auto"')
        if self.effective_size is not None:
            plain["effective_size"] = number("effective_size", self.effective_size, 1)
        for name, value in plain.items():
            object.__setattr__(self, name, value)


OPTION_NAMES = [field.name for field in fields(Options)]


def parse_options(**options: Any) -> Options:
    """``Options``, with a suggestion for a misspelt name."""
    require_known(options, OPTION_NAMES, "an option", TypeError)
    return Options(**options)


def describe(name: str) -> str:
    """An option's meaning, from the docstring above, and its default."""
    found = re.search(rf"{name}: (.*?)(?=\n\s*\w+: |\Z)", Options.__doc__ or "", re.DOTALL)
    meaning = " ".join(found[1].split()) if found else ""
    return f"{meaning} Default: {getattr(Options, name)}."


def require_known(
    given: Iterable[Any], names: Collection[str], what: str, error: type[Exception] = ValueError
) -> None:
    """Refuse the first of ``given`` that is not in ``names``, and suggest the nearest."""
    for name in given:
        if name not in names:
            close = difflib.get_close_matches(str(name), names, n=1)
            remedy = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(names)}."
            raise error(f"{name!r} is not {what}. {remedy}")


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def number(name: str, value: Any, low: float, high: float = math.inf, *, also: str = "") -> float:
    if not (_is_finite(value) and low <= value <= high):
        span = f"from {low} to {high}" if high < math.inf else f"of {low} or more"
        raise ValueError(f"{name} is {value!r}. Use a number {span}{also}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if not (_is_finite(value) and value > 0):
        raise ValueError(f"{name} is {value!r}. Use a positive number.")
    return float(value)


def memory_bytes(memory_limit: Any) -> int:
    """From a number of bytes, or from text such as "2GB" or "500 MiB"."""
    pattern = r"\s*(\d+\.?\d*(?:e\+?\d+)?|\.\d+)\s*(?:([kmgtp])(i?))?b?\s*"
    found = re.fullmatch(pattern, str(memory_limit).lower())
    if found is None:
        raise ValueError(f"memory_limit is {memory_limit!r}. Write it like '2GB'.")
    count, prefix, binary = found.groups()
    return int(float(count) * (1024 if binary else 1000) ** " kmgtp".index(prefix or " "))


def whole(name: str, value: Any, low: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise ValueError(f"{name} is {value!r}. Use a whole number of {low} or more.")
    return int(value)
