"""LightGBM, tuned with Optuna on a validation set."""

from collections.abc import Mapping
from typing import Any

from dicali.testbeds.tensors import Rows


def require_trees() -> tuple[Any, Any]:
    try:
        import lightgbm
        import optuna
    except ImportError as error:
        raise ImportError(
            "The paper's toy study needs LightGBM and Optuna. Run: pip install lightgbm optuna"
        ) from error
    return lightgbm, optuna


def tuned_trees(splits: Mapping[str, Rows], trials: int, seed: int) -> Any:
    """The booster with the lowest validation MSE. The paper does not give its search space."""
    lightgbm, optuna = require_trees()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    train = [tensor.numpy() for tensor in splits["train"].tensors]
    val = [tensor.numpy() for tensor in splits["val"].tensors]
    boosters = []

    def validation_error(trial: Any) -> float:
        parameters = {
            "learning_rate": trial.suggest_float("learning_rate", 0.01, 0.3, log=True),
            "num_leaves": trial.suggest_int("num_leaves", 4, 64, log=True),
            "min_data_in_leaf": trial.suggest_int("min_data_in_leaf", 2, 30, log=True),
            "feature_fraction": trial.suggest_float("feature_fraction", 0.6, 1.0),
            "bagging_fraction": trial.suggest_float("bagging_fraction", 0.6, 1.0),
        }
        fixed = {"bagging_freq": 1, "seed": seed, "num_threads": 1, "verbose": -1}
        rounds = trial.suggest_int("rounds", 50, 300)
        boosters.append(lightgbm.train(parameters | fixed, lightgbm.Dataset(*train), rounds))
        return float(((boosters[-1].predict(val[0], num_threads=1) - val[1]) ** 2).mean())

    sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=max(1, trials // 2))
    study = optuna.create_study(sampler=sampler)
    study.optimize(validation_error, n_trials=trials)
    return boosters[study.best_trial.number]
