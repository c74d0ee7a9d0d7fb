"""The turbulence study's score on known answers, and the fairness of its comparison."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wandb
import xarray as xr
import yaml

from dicali import CalibrationMap, QGDataModule
from dicali.report.figures import style_of
from dicali.testbeds.qg import study
from dicali.testbeds.qg.config import QGStudy
from dicali.testbeds.qg.driver import SPECTRA
from dicali.testbeds.qg.findings import best_score
from dicali.testbeds.qg.methods import METHODS
from dicali.testbeds.qg.physics import Grid
from dicali.testbeds.qg.spectra import Yardstick, improvement_matrices

#: A 16² grid's filter begins at 0.65 × 8 = 5.2 waves, so the first five bins count.
WAVES = np.arange(1, 13)
TRUTH = np.arange(1, 5)[:, None] * np.sin(WAVES)
GRIDS = {"nx": 32, "coarse_nx": 16, "spinup_hours": 50, "n_snapshots": 3, "snapshot_hours": 100}
TINY = GRIDS | {
    "calibrate_every": 100,
    "processes": 1,
    "cache": "cache",
    "network": {"epochs": 1, "width": 0.05},
}


def run_of(spectra, **attrs):
    variables = {name: ("k", row) for name, row in zip(SPECTRA, spectra, strict=True)}
    return xr.Dataset(variables, {"k": WAVES * 2 * np.pi / Grid.length}, attrs)


YARDSTICK = Yardstick.of([run_of(TRUTH - 1), run_of(TRUTH + 1)], Grid(16))
LOW_RES = [run_of(0.5 * TRUTH)]


@pytest.mark.parametrize(
    ("factor", "score"), [(1, 1), (0.5, 0), (0.75, 0.5), (1.25, 0.5), (1.5, 0), (0, -1), (3, -3)]
)
def test_the_score_is_the_share_of_the_gap_that_is_closed(factor, score):
    actual = YARDSTICK.improvement([run_of(factor * TRUTH)], LOW_RES)
    np.testing.assert_allclose(actual, [score] * 4, atol=1e-12)
    assert YARDSTICK.relative_error(run_of(factor * TRUTH)) == pytest.approx((1 - factor) ** 2)


def test_each_spectrum_is_scored_by_itself_and_below_the_cut_off():
    spectra = np.where(WAVES <= 5, TRUTH, 1e9)
    spectra[2, 4] += np.linalg.norm(0.5 * TRUTH[2, :5])
    actual = YARDSTICK.improvement([run_of(spectra)], LOW_RES)
    np.testing.assert_allclose(actual, [1, 1, 0, 1], atol=1e-12)


def test_a_mean_of_more_runs_scores_higher_by_chance_alone(rng):
    """Why the ceiling needs as many runs as a method: noise falls as the root of their number."""
    runs = [run_of(TRUTH * rng.normal(1, 0.1, TRUTH.shape)) for _ in range(400)]
    alone, in_fours = (
        1 - np.mean([YARDSTICK.improvement(runs[i : i + n], LOW_RES) for i in range(0, 400, n)])
        for n in (1, 4)
    )
    assert in_fours / alone == pytest.approx(0.5, rel=0.1)


def test_the_standard_error_is_that_of_a_mean_where_the_score_is_linear():
    factors = np.array([0.6, 0.7, 0.75, 0.9])
    actual = YARDSTICK.standard_error([run_of(f * TRUTH) for f in factors], LOW_RES * 4)
    assert actual == pytest.approx((2 * factors - 1).std(ddof=1) / 2)
    assert np.isnan(YARDSTICK.standard_error([run_of(TRUTH)], LOW_RES))


def test_one_blow_up_leaves_a_method_without_a_score():
    runs = [run_of(TRUTH), run_of(TRUTH, blew_up="at hour 5")]
    assert np.isnan(YARDSTICK.improvement(runs, LOW_RES)).all()


def test_the_pairwise_table_is_each_row_over_each_column():
    _, table = improvement_matrices(YARDSTICK, {"a": LOW_RES, "b": [run_of(0.9 * TRUTH)]})
    actual = table[table.spectrum == "KEflux"][["a", "b"]]
    np.testing.assert_allclose(actual, [[0, -4], [0.8, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("error", "members", "ending"),
    [
        (0.02, 5, "exceeds the 95% margin of chance over members, 0.08."),  # 2.776 × 0.02 × √2
        (0.03, 5, "is within"),
        (0.02, 2, "is within"),
        (np.nan, 1, "is from one"),
    ],
)
def test_the_answer_weighs_the_lead_and_leaves_out_the_ceiling(error, members, ending):
    scores = {"low_res": 0, "a": 0.5, "blew up": np.nan, "b": 0.6, "high_res": 0.9}
    answer = best_score(
        pd.DataFrame({"method": [*scores], "mean": [*scores.values()], "±": error}), members
    )
    assert answer.startswith("b has the best spectra, with a score of 0.60")
    assert f"ceiling is 0.90; its lead over a, 0.10, {ending}" in answer


def test_every_method_has_its_own_style():
    assert len({tuple(style_of(name).values()) for name in [*METHODS, "high_res"]}) > len(METHODS)


@pytest.mark.parametrize("operator", ["gcm", "sharp"])
def test_every_calibrator_has_the_same_knowledge(operator):
    methods = ["low_res", "normalized", "band"]
    config = QGStudy(**TINY, operator=operator, methods=methods, band={"max_wavenumber": 99})
    data = QGDataModule(**GRIDS, seeds=[0], operator=operator, cache="cache")
    known = data.snapshots()
    for calibrator in study._calibrators(config, data).values():
        actual = calibrator(0.3 * known[1]).std(axis=(1, 2))
        np.testing.assert_allclose(actual, known.std(axis=(0, 2, 3)), rtol=1e-4)


@pytest.mark.usefixtures("no_pictures")
def test_the_study_compares_like_with_like_and_logs_to_wandb(cli, offline_runs):
    methods = ["low_res", "ksd", "ksd_output", "hybrid_wasserstein"]
    given = TINY | {"methods": methods, "hybrid_weights": [0.1, 10], "references": 2}
    Path("c.yaml").write_text(yaml.safe_dump(given))
    command = ["compare", "qg", "--config", "c.yaml", "--output", "out", "--logger", "wandb"]
    code, printed, error = cli(*command)
    wandb.teardown()
    assert code == 0 and "has the best spectra" in printed, error
    assert "high_res has" not in printed
    results = pd.read_csv("out/results.csv").set_index("method")
    assert results.groupby("method").size().to_dict() == dict.fromkeys(
        ["low_res", "ksd", "ksd_output", "high_res"], 2
    ) | {"hybrid_wasserstein": 4}
    assert len(pd.read_csv("out/tables/networks.csv")) == 2

    # Seeds 1 and 2 are the references, so the ceiling is seeds 0 and 3.
    data = QGDataModule(**GRIDS, seeds=range(4), cache="cache")
    yardstick = Yardstick.of(data.runs[1:3], Grid(16))
    ceiling = [yardstick.relative_error(run) for run in data.runs[::3]]
    np.testing.assert_allclose(results.mse["high_res"], ceiling)

    fitted = CalibrationMap.load("out/maps/ksd.json")
    known = data.snapshots()[1:]
    mapped = fitted(known, groups=np.arange(2)[:, None, None])
    np.testing.assert_allclose(mapped.std(axis=(0, 2, 3)), known.std(axis=(0, 2, 3)), rtol=0.3)

    runs = offline_runs("out")
    assert set(runs) == {*methods, "high_res"}
    history = runs["ksd"]["history"]
    assert history["KEflux"] == pytest.approx(results.KEflux["ksd"].mean())
    assert {"results", "spectra", "densities", "sweep"} <= {key.split(".")[0] for key in history}
    assert "map-ksd" in [artifact["name"] for artifact in runs["ksd"]["artifact"]]
    assert {"mse", "weight=0.1/mse", "weight=10/mse"} <= set(runs["hybrid_wasserstein"]["history"])


@pytest.mark.filterwarnings("always::RuntimeWarning")
def test_a_study_in_which_a_method_blows_up_says_so_and_scores_the_rest(cli, monkeypatch):
    monkeypatch.setitem(study.TUNED_BACKSCATTER, "eddy", (1e3, 1e3))
    given = TINY | {"methods": ["low_res", "backscatter_tuned", "band"], "members": 1}
    Path("c.yaml").write_text(yaml.safe_dump(given | {"band": {"operator": "sharp"}}))
    code, printed, error = cli("compare", "qg", "--config", "c.yaml", "--output", "out")
    assert code == 0 and "backscatter_tuned, member 0: The 16² model" in printed, error
    assert "not like for like" in printed
    results = pd.read_csv("out/results.csv")
    assert results.method[results.mse.isna()].tolist() == ["backscatter_tuned"]
