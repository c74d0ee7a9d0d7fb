"""What each method makes of one trained model's predictions of one variable."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dicali.comparison.baselines import ResidualForecast, coverage, mean_shift, validation_bias
from dicali.comparison.variable import Leads, Split, Variable
from dicali.core.calibrate import calibrate
from dicali.core.discrepancy.scores import estimate_skill
from dicali.core.fit import Trace
from dicali.core.inputs.groups import Label
from dicali.core.knowledge.sources import KnowledgeTable
from dicali.core.map import CalibrationMap, Curve
from dicali.core.options import Options
from dicali.forecast.errors import ErrorModel, Forecast
from dicali.training.epoch.scoring import nearest_lead
from dicali.tuning.tune import Tuning, tune

#: The central intervals whose coverage is drawn.
LEVELS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)


class NotFittedError(ValueError):
    """The validation set does not suffice for a method, which therefore has no score."""


@dataclass
class Corrected:
    """A method's test predictions, and what it fitted to make them."""

    preds: NDArray
    map: CalibrationMap | None = None
    tuning: Tuning | None = None
    traces: list[Trace] = field(default_factory=list)
    #: What the method's row records beside its scores.
    columns: dict[str, float] = field(default_factory=dict)


@dataclass
class PostHoc:
    """The corrections that can follow a training. None of them reads a test label."""

    variable: Variable
    options: Options
    trust: float | Literal["auto"]
    seed: int

    def unchanged(self) -> Corrected:
        return Corrected(self.variable.test.preds)

    def calibrated(self, **changes: Any) -> Corrected:
        """``calibrate``, with some of the comparison's options changed."""
        return self.calibrate(self.variable.test, changes)

    def with_skill(self, share: float) -> Corrected:
        """Calibrated with a ``skill`` that is ``share`` of the way from 1 to the correlation."""
        validation = self._validation
        correlation = estimate_skill(validation.preds, validation.target, groups=validation.groups)
        skill = share * correlation + (1 - share)
        corrected = self.calibrated(skill=skill)
        corrected.columns["skill"] = skill
        return corrected

    def mean_shifted(self) -> Corrected:
        test = self.variable.test
        return Corrected(mean_shift(test.preds, self.variable.knowledge, test.groups, test.weights))

    def without_validation_bias(self) -> Corrected:
        """Less each group's mean error on the validation set."""
        test = self.variable.test
        validation = self._validation
        preds = validation_bias(
            (validation.preds, validation.target, validation.groups),
            test.preds,
            self.variable.knowledge,
            groups=test.groups,
            validation_weights=validation.weights,
        )
        return Corrected(preds)

    def tuned(self) -> Corrected:
        """``tune`` on the validation set, applied to the test set as a whole period."""
        test = self.variable.test
        if self.variable.leads is not None:
            return self._tuned_by_lead(self.variable.leads)
        tuning = self._tuning(self._validation, self.variable.knowledge)
        period = tuning(test.preds, test.groups, weights=test.weights)
        return Corrected(period.values, period.map, tuning)

    def forecast_mean(self) -> Corrected:
        return Corrected(self._forecast.mean)

    def forecast_draw(self) -> Corrected:
        return Corrected(self._forecast.sample(1, self.seed)[0])

    def calibrate(self, split: Split, changes: dict[str, Any]) -> Corrected:
        result = calibrate(
            split.preds,
            self.variable.knowledge,
            groups=split.groups,
            weights=split.weights,
            **asdict(self.options) | changes,
        )
        return Corrected(result.values, result.map, traces=list(result.history.values()))

    @cached_property
    def forecast_scores(self) -> dict[str, dict[str, Any]]:
        """The forecast's CRPS and coverage on the test set, and those of a simple rival."""
        test = self.variable.test
        validation = self._validation
        residuals = ResidualForecast(
            (validation.preds, validation.target, validation.groups),
            test.preds,
            self.variable.knowledge,
            groups=test.groups,
        )
        rivals: dict[str, Forecast | ResidualForecast] = {
            "forecast": self._forecast,
            "raw + residuals": residuals,
        }
        return {
            name: {
                "crps": float(np.nanmean(forecast.crps(test.target))),
                "coverage": [coverage(forecast, test.target, level) for level in LEVELS],
            }
            for name, forecast in rivals.items()
        }

    @property
    def _validation(self) -> Split:
        assert self.variable.labelled is not None
        return self.variable.labelled

    def _tuning(self, validation: Split, knowledge: KnowledgeTable) -> Tuning:
        try:
            return tune(
                validation.preds,
                validation.target,
                knowledge,
                groups=validation.groups,
                weights=validation.weights,
                trust=self.trust,
            )
        except ValueError as error:
            raise NotFittedError(f"The comparison has no tuned row. {error}") from error

    def _tuned_by_lead(self, leads: Leads) -> Corrected:
        """As the callback does it: each lead alone, and a later one by the last lead's tuning."""
        known = self.variable.knowledge
        knowledge = {label: known[number] for number, (_, label) in enumerate(leads.keys)}
        tunings = {
            lead: self._tuning(validation, knowledge)
            for lead, validation in leads.apart(self._validation).items()
        }
        numbers = {key: number for number, key in enumerate(leads.keys)}
        curves: dict[Label, Curve] = {}
        for lead, test in leads.apart(self.variable.test).items():
            tuning = tunings[nearest_lead(tunings, lead)]
            period = tuning(test.preds, test.groups, weights=test.weights)
            for label, curve in period.map.curves.items():
                curves[numbers[lead, label]] = curve
        fitted = CalibrationMap(curves)
        test = self.variable.test.within(curves)
        return Corrected(fitted(test.preds, test.groups), fitted)

    @cached_property
    def _forecast(self) -> Forecast:
        test = self.variable.test
        validation = self._validation
        try:
            errors = ErrorModel.fit(validation.preds, validation.target, groups=validation.groups)
        except ValueError as error:
            raise NotFittedError(f"The comparison has no forecast. {error}") from error
        # These rows are those of the knowledge's forecast. The tuned row asks about the knowledge.
        return errors.predict(test.preds, self.variable.knowledge, groups=test.groups, trust=1)
