"""The methods that a comparison can run, by name, and the budget that they share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import pydantic

from dicali.comparison.settings import CalibrationOptions, Distinct, Settings, method_of
from dicali.core.options import Options
from dicali.losses import DISCREPANCIES

FORECASTS = ("forecast_mean", "forecast_draw")
#: The methods that are fitted to the validation labels.
FITTED = ("validation_bias", "tuned", *FORECASTS)


@dataclass(frozen=True)
class Method:
    """How a model is trained, and the options that then calibrate it, if any."""

    discrepancy: str | None = None
    unlabelled: bool = False
    options: dict[str, Any] | None = None
    #: Gives the option ``skill``, from the correlation on the validation set.
    skill: Callable[[float], float] | None = None


@dataclass(frozen=True)
class Training:
    """One way to train. Several methods can share its model."""

    discrepancy: str | None
    unlabelled: bool
    weight: float | None


METHODS = {
    "raw": Method(),
    "normalized": Method(options={"max_steps": 0, "transport": 0, "skill": 1, "strength": 1}),
    "ksd": Method(options={}),
    "ksd_auto": Method(options={"strength": "auto"}),
    "ksd_skill": Method(options={}, skill=lambda rho: rho),
    "ksd_balanced": Method(options={}, skill=lambda rho: (1 + rho) / 2),
    "ksd_transport": Method(options={"transport": 0.5}),
    "quantile_mapping": Method(options={"max_steps": 0, "transport": 1, "skill": 1, "strength": 1}),
    **dict.fromkeys(["mean_shift", *FITTED], Method()),
}
#: The methods that need labelled validation data.
VALIDATED = [name for name, method in METHODS.items() if method.skill or name in FITTED]
for _name in DISCREPANCIES:
    METHODS[f"hybrid_{_name}"] = Method(_name)
    METHODS[f"hybrid_{_name}_calibrated"] = Method(_name, options={})
    METHODS[f"hybrid_{_name}_unlabelled"] = Method(_name, unlabelled=True)


MethodName = Annotated[str, method_of(METHODS)]


class Protocol(Settings):
    """What is compared, and on what terms."""

    methods: Distinct[MethodName] = [
        "raw",
        "mean_shift",
        "normalized",
        "ksd",
        "ksd_auto",
        "ksd_skill",
        "ksd_balanced",
        "quantile_mapping",
        "validation_bias",
        "tuned",
        "forecast_mean",
        "forecast_draw",
        "hybrid_ksd",
        "hybrid_wasserstein",
        "hybrid_mmd",
        "hybrid_wasserstein_unlabelled",
        "hybrid_ksd_calibrated",
    ]
    seeds: Distinct[pydantic.NonNegativeInt] = [0, 1, 2]
    hybrid_weights: Distinct[pydantic.PositiveFloat] = [0.01, 0.1, 1.0]
    max_epochs: pydantic.PositiveInt = 30
    #: Epochs without a better validation loss before stopping. None trains for ``max_epochs``.
    patience: pydantic.PositiveInt | None = None
    lr: pydantic.PositiveFloat = 1e-3
    options: CalibrationOptions = Options()
