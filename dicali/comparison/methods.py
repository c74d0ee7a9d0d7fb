"""The methods that a comparison can run, by name, and the budget that they share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple

import pydantic

from dicali.comparison.posthoc import Corrected, PostHoc
from dicali.comparison.settings import CalibrationOptions, Distinct, Settings, method_of
from dicali.core.options import Options
from dicali.losses import DISCREPANCIES


@dataclass(frozen=True)
class Method:
    """How a model is trained, and what is then done to its predictions.

    Attributes:
        words: Its name in a report.
        correct: Makes the method's test predictions from the raw ones.
        options: Those that it changes, if it is a plain call of ``calibrate``.
        discrepancy: For a hybrid, the distance in its loss.
        unlabelled: Whether that distance is taken on the test inputs.
    """

    words: str
    correct: Callable[[PostHoc], Corrected] = PostHoc.unchanged
    options: dict[str, Any] | None = None
    needs_validation: bool = False
    is_forecast: bool = False
    discrepancy: str | None = None
    unlabelled: bool = False


def _calibration(words: str, **options: Any) -> Method:
    return Method(words, partial(PostHoc.calibrated, **options), options)


def _validated(words: str, correct: Callable[[PostHoc], Corrected]) -> Method:
    return Method(words, correct, needs_validation=True)


def _forecast(words: str, correct: Callable[[PostHoc], Corrected]) -> Method:
    return Method(words, correct, needs_validation=True, is_forecast=True)


def _hybrids(discrepancy: str) -> dict[str, Method]:
    """The four methods of one distance: on either kind of batch, and calibrated or not."""
    methods = {}
    for suffix, unlabelled in (("", False), ("_unlabelled", True)):
        name = f"hybrid_{discrepancy}{suffix}"
        methods[name] = Method("the hybrid loss", discrepancy=discrepancy, unlabelled=unlabelled)
        methods[name + CALIBRATED] = replace(
            _calibration("the hybrid loss, then calibrated"),
            discrepancy=discrepancy,
            unlabelled=unlabelled,
        )
    return methods


#: A hybrid's name with this suffix is that hybrid, followed by the paper's calibration.
CALIBRATED = "_calibrated"
_NO_DESCENT = {"max_steps": 0, "skill": 1, "strength": 1}
METHODS = {
    "raw": Method("raw"),
    "normalized": _calibration("normalisation", transport=0, **_NO_DESCENT),
    "ksd": _calibration("the paper's calibration"),
    "ksd_auto": _calibration("calibration of automatic strength", strength="auto"),
    "ksd_skill": _validated("calibration by skill", partial(PostHoc.with_skill, share=1)),
    "ksd_balanced": _validated("calibration by half skill", partial(PostHoc.with_skill, share=0.5)),
    "ksd_transport": _calibration("calibration with transport", transport=0.5),
    "quantile_mapping": _calibration("quantile mapping", transport=1, **_NO_DESCENT),
    "mean_shift": Method("a shift of the mean", PostHoc.mean_shifted),
    "validation_bias": _validated("removing the validation bias", PostHoc.without_validation_bias),
    "tuned": _validated("tuned calibration", PostHoc.tuned),
    "forecast_mean": _forecast("a forecast's mean", PostHoc.forecast_mean),
    "forecast_draw": _forecast("a forecast's draw", PostHoc.forecast_draw),
}
for _discrepancy in DISCREPANCIES:
    METHODS |= _hybrids(_discrepancy)
#: The methods that need labelled validation data.
VALIDATED = [name for name, method in METHODS.items() if method.needs_validation]


class Regime(NamedTuple):
    """One way to train. Several methods can share its model."""

    discrepancy: str | None = None
    unlabelled: bool = False
    weight: float | None = None

    @classmethod
    def of(cls, method: str, weight: float | None) -> "Regime":
        return cls(METHODS[method].discrepancy, METHODS[method].unlabelled, weight)

    @property
    def setting(self) -> str:
        return "" if self.weight is None else f"weight={self.weight:g}"

    @property
    def method(self) -> str:
        """The method that is this training and no more."""
        if self.discrepancy is None:
            return "raw"
        return f"hybrid_{self.discrepancy}{'_unlabelled' if self.unlabelled else ''}"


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
    choose_by: Literal["reference", "validation"] = "reference"
    max_epochs: pydantic.PositiveInt = 30
    #: Epochs without a better validation loss before stopping. None trains for ``max_epochs``.
    patience: pydantic.PositiveInt | None = None
    #: None leaves a ``RegressionModule`` its own rate.
    lr: pydantic.PositiveFloat | None = None
    options: CalibrationOptions = Options()
    #: As for ``tune``.
    trust: Annotated[float, pydantic.Field(ge=0, le=1)] | Literal["auto"] = "auto"

    def methods_by_regime(self) -> dict[Regime, list[str]]:
        """Each training, and the methods that are scored on its model.

        If any hybrid is to be calibrated, all are, so that the report can show the chosen one so.
        """
        calibrates_hybrids = any(name.endswith(CALIBRATED) for name in self.methods)
        by_regime: dict[Regime, list[str]] = {}
        for name in self.methods:
            for weight in self.hybrid_weights if METHODS[name].discrepancy else [None]:
                by_regime.setdefault(Regime.of(name, weight), []).append(name)
        for regime, names in by_regime.items():
            if calibrates_hybrids and regime.weight and regime.method + CALIBRATED not in names:
                names.append(regime.method + CALIBRATED)
        return by_regime
