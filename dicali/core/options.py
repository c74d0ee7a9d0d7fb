"""The calibration options, declared once for every entry point."""

import re
from dataclasses import dataclass, fields
from typing import Any, Literal

from dicali.support.arguments import number, positive, require_known, whole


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

    @property
    def needs_order(self) -> bool:
        """Whether effective sizes have to be estimated, from the order of the values."""
        return self.strength == "auto" and self.effective_size is None


OPTION_NAMES = [field.name for field in fields(Options)]


def parse_options(**options: Any) -> Options:
    """``Options``, with a suggestion for a misspelt name."""
    require_known(options, OPTION_NAMES, "an option", TypeError)
    return Options(**options)


def describe(name: str) -> str:
    """An option's meaning, from the docstring above, and its default."""
    match = re.search(rf"{name}: (.*?)(?=\n\s*\w+: |\Z)", Options.__doc__ or "", re.DOTALL)
    meaning = " ".join(match[1].split()) if match else ""
    return f"{meaning} Default: {getattr(Options, name)}."
