"""What each method makes of one trained model."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicali.comparison.baselines import ResidualForecast, coverage, mean_shift, validation_bias
from dicali.comparison.methods import FORECASTS, METHODS
from dicali.comparison.task import EvaluationSet, Task
from dicali.core.discrepancy.scores import estimate_skill
from dicali.core.options import Options
from dicali.forecast.errors import ErrorModel, Forecast
from dicali.forecast.tuning import tune
from dicali.support.warning import warn
from dicali.training.callback import KSDCalibrationCallback
from dicali.training.modules import RegressionModule

#: The central intervals whose coverage is drawn.
LEVELS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)


@dataclass
class Trained:
    task: Task
    module: RegressionModule
    options: Options
    seed: int

    def predict(self, name: str) -> tuple[NDArray, dict[str, Any]]:
        """A method's predictions for the test set, and what its row records besides."""
        test, knowledge, method = self.task.test, self.task.knowledge, METHODS[name]
        if name in FORECASTS:
            if self._forecast is None:
                return self._raw * np.nan, {}
            mean = name == "forecast_mean"
            return self._forecast.mean if mean else self._forecast.sample(1, self.seed)[0], {}
        if name == "mean_shift":
            return mean_shift(self._raw, knowledge, test.groups), {}
        if name == "validation_bias":
            return validation_bias(self._validation, self._raw, knowledge, test.groups), {}
        if name == "tuned":
            return self._tuned()
        if method.options is None:
            return test.predict(self.module), {}
        record: dict[str, Any] = {}
        if method.skill:
            preds, target, groups = self._validation
            record["skill"] = method.skill(estimate_skill(preds, target, groups=groups))
        callback: Any = KSDCalibrationCallback(
            knowledge, **asdict(self.options) | method.options | record
        )
        preds = test.predict(self.module, callback)
        traces = [
            {"ksd": trace.ksd.tolist(), "w2sq": trace.w2sq.tolist(), "best_step": trace.best_step}
            for trace in callback.result.history.values()
        ]
        return preds, record | {"map": callback.map.to_dict(), "traces": traces}

    @cached_property
    def forecast_scores(self) -> dict[str, Any]:
        """The forecast's CRPS and coverage, beside those of the validation residuals."""
        test = self.task.test
        residuals = ResidualForecast(self._validation, self._raw, self.task.knowledge, test.groups)
        rivals: dict[str, Any] = {"forecast": self._forecast, "raw + residuals": residuals}
        found: dict[str, Any] = {
            name: {
                "crps": float(np.nanmean(each.crps(test.target))),
                "coverage": [coverage(each, test.target, level) for level in LEVELS],
            }
            for name, each in rivals.items()
        }
        return {"crps": found["forecast"]["crps"], "forecasts": found}

    def _tuned(self) -> tuple[NDArray, dict[str, Any]]:
        preds, target, groups = self._validation
        try:
            tuning = tune(preds, target, self.task.knowledge, groups=groups)
        except ValueError as error:
            warn(f"The comparison has no tuned row. {error}")
            return self._raw * np.nan, {}
        return tuning(self._raw, self.task.test.groups).values, {}

    @cached_property
    def _raw(self) -> NDArray:
        return self.task.test.predict(self.module)

    @cached_property
    def _validation(self) -> tuple[NDArray, NDArray, NDArray | None]:
        rows = EvaluationSet(self.task.datamodule.val_dataloader())
        return rows.predict(self.module), rows.target, rows.groups

    @cached_property
    def _forecast(self) -> Forecast | None:
        preds, target, groups = self._validation
        try:
            errors = ErrorModel.fit(preds, target, groups=groups)
        except ValueError as error:
            warn(f"The comparison has no forecast. {error}")
            return None
        return errors.predict(self._raw, self.task.knowledge, groups=self.task.test.groups)
