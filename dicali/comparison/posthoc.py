"""What each method makes of one trained model's predictions of one variable."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.comparison.baselines import ResidualForecast, coverage, mean_shift, validation_bias
from dicali.comparison.methods import FORECASTS, METHODS
from dicali.comparison.variable import Variable
from dicali.core.calibrate import calibrate
from dicali.core.discrepancy.scores import estimate_skill
from dicali.core.options import Options
from dicali.forecast.errors import ErrorModel, Forecast
from dicali.forecast.tuning import tune
from dicali.support.warning import warn

#: The central intervals whose coverage is drawn.
LEVELS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)


@dataclass
class Predicted:
    variable: Variable
    #: The model's predictions for the test set, and for the validation set if there is one.
    raw: NDArray
    raw_validation: NDArray | None
    options: Options
    seed: int

    def by(self, name: str) -> tuple[NDArray, dict[str, Any]]:
        """A method's predictions for the test set, and what its row records besides."""
        (_, groups, weights), knowledge, method = (
            self.variable.test,
            self.variable.knowledge,
            METHODS[name],
        )
        if name in FORECASTS:
            if self._forecast is None:
                return self.raw * np.nan, {}
            mean = name == "forecast_mean"
            return self._forecast.mean if mean else self._forecast.sample(1, self.seed)[0], {}
        if name == "mean_shift":
            return mean_shift(self.raw, knowledge, groups, weights), {}
        if name == "validation_bias":
            return validation_bias(
                self._validation, self.raw, knowledge, groups, self._validation_weights
            ), {}
        if name == "tuned":
            return self._tuned(), {}
        if method.options is None:
            return self.raw, {}
        record: dict[str, Any] = {}
        if method.skill:
            preds, target, seen = self._validation
            record["skill"] = method.skill(estimate_skill(preds, target, groups=seen))
        options = asdict(self.options) | method.options | record
        result = calibrate(self.raw, knowledge, groups=groups, weights=weights, **options)
        record["traces"] = [
            {"ksd": trace.ksd.tolist(), "w2sq": trace.w2sq.tolist(), "best_step": trace.best_step}
            for trace in result.history.values()
        ]
        return result.values, record | (
            {"map": result.map.to_dict()} if self.variable.has_own_groups else {}
        )

    def validation_error(self, name: str) -> float:
        """A hybrid's MSE + 2-WD² on the validation set, as a share of the labels' variance."""
        labels, preds, options = (
            self.variable.validation,
            self.raw_validation,
            METHODS[name].options,
        )
        assert labels is not None
        if options is not None:
            how = {
                "groups": labels.groups,
                "weights": labels.weights,
                **asdict(self.options) | options,
            }
            preds = calibrate(preds, self.variable.knowledge, **how).values
        return sum(labels.errors(preds).values()) / float(np.nanvar(labels.target) or 1)  # type: ignore[arg-type]

    @cached_property
    def forecast_scores(self) -> dict[str, Any]:
        """The forecast's CRPS and coverage, beside those of the validation residuals."""
        test = self.variable.test
        residuals = ResidualForecast(
            self._validation, self.raw, self.variable.knowledge, test.groups
        )
        rivals: dict[str, Any] = {"forecast": self._forecast, "raw + residuals": residuals}
        found: dict[str, Any] = {
            name: {
                "crps": float(np.nanmean(each.crps(test.target))),
                "coverage": [coverage(each, test.target, level) for level in LEVELS],
            }
            for name, each in rivals.items()
        }
        return {"crps": found["forecast"]["crps"], "forecasts": found}

    def _tuned(self) -> NDArray:
        (preds, target, groups), test = self._validation, self.variable.test
        try:
            tuning = tune(
                preds,
                target,
                self.variable.knowledge,
                groups=groups,
                weights=self._validation_weights,
            )
        except ValueError as error:
            warn(f"The comparison has no tuned row. {error}")
            return self.raw * np.nan
        return tuning(self.raw, test.groups, weights=test.weights).values

    @property
    def _validation(self) -> tuple[Any, NDArray, NDArray | None]:
        assert self.variable.validation is not None
        return self.raw_validation, *self.variable.validation[:2]

    @property
    def _validation_weights(self) -> NDArray | None:
        return self.variable.validation and self.variable.validation.weights

    @cached_property
    def _forecast(self) -> Forecast | None:
        preds, target, groups = self._validation
        try:
            errors = ErrorModel.fit(preds, target, groups=groups)
        except ValueError as error:
            warn(f"The comparison has no forecast. {error}")
            return None
        return errors.predict(self.raw, self.variable.knowledge, groups=self.variable.test.groups)
