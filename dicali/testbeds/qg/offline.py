"""The offline test: forecast each coarsened snapshot from the one before, and calibrate it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import r2_score

from dicali.testbeds.qg.driver import Run
from dicali.testbeds.qg.ensemble import Member, run_members


def offline_scores(
    snapshots: NDArray,
    run: Run,
    calibrators: Mapping[str, Callable[[NDArray], NDArray]],
    **pool: Any,
) -> list[dict[str, Any]]:
    """R² and MSE of q for each level. ``pool`` is passed to ``run_members``."""
    leg = replace(run, n_snapshots=2)
    runs = run_members([Member(leg, state) for state in snapshots[:-1]], **pool)
    finished = [index for index, run in enumerate(runs) if "blew_up" not in run.attrs]
    forecasts = np.array([runs[index].q.values[-1] for index in finished], dtype=np.float64)
    rows = []
    methods: dict[str, Any] = {"low_res": np.asarray, **calibrators}
    for method, calibrator in methods.items():
        calibrated = np.array([calibrator(state) for state in forecasts])
        for level in range(2):
            truth = snapshots[1:][finished, level].ravel()
            preds = calibrated[:, level].ravel()
            mse = float(np.square(preds - truth).mean())
            rows.append(
                {"method": method, "level": level + 1, "r2": r2_score(truth, preds), "mse": mse}
            )
    return rows
