"""Every file in configs/ and examples/ runs, and so does the README's example."""

import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import wandb
import xarray as xr

from dicali import CalibrationMap

TINY_QG = (
    "nx=32 coarse_nx=16 spinup_hours=50 n_snapshots=3 snapshot_hours=50 calibrate_every=50 "
    "references=1 members=2 processes=1 network.epochs=1 network.width=0.05"
)
COMPARISONS = {
    "lds_paper.yaml": ("lds", "repeats=2 trials=2 sizes=[100]", 28),
    "lds_measured.yaml": ("lds", "seeds=[0] hybrid_weights=[1] max_epochs=1 networks=[relu]", 19),
    "qg_measured.yaml": ("qg", TINY_QG, 28),
    "qg_paper.yaml": ("qg", TINY_QG + " network.discrepancy=mmd", 14),
}
EMULATORS = ["emulator_ks.yaml", "emulator_qg.yaml"]  # which test_emulator.py runs
TRAININGS = ["lds.yaml", "pco2_hybrid.yaml"]


def test_no_file_is_left_out(root):
    assert {path.name for path in (root / "configs").iterdir()} == {
        *COMPARISONS,
        *TRAININGS,
        *EMULATORS,
    }
    assert {path.stem for path in (root / "examples").glob("*.py")} == {
        "downscaling",
        "downscaling_comparison",
        "emulator",
        "frankfurt",
        "joint",
        "public_data",
        "quickstart",
        "observations",
        "stations",
    }


@pytest.mark.parametrize("name", COMPARISONS)
@pytest.mark.filterwarnings("ignore:The result hangs on the reference")  # after one epoch
@pytest.mark.usefixtures("no_pictures")
def test_comparisons(cli, root, name):
    study, changes, rows = COMPARISONS[name]
    overrides = [word for change in changes.split() for word in ("--set", change)]
    code, _, error = cli(
        "compare", study, "--config", root / "configs" / name, *overrides, "--output", "out"
    )
    assert code == 0, error
    results = pd.read_csv("out/results.csv")
    assert len(results) == rows and np.isfinite(results[["seed", "mse", "w2sq", "seconds"]]).all(
        axis=None
    )
    assert "imulated" in Path("out/report.html").read_text()


@pytest.mark.filterwarnings("ignore:The dirpath has changed", "ignore:.*fewer than 8 values")
@pytest.mark.parametrize("name", TRAININGS)
def test_the_trainer_commands(cli, root, name):
    shared = ["--config", root / "configs" / name, "--trainer.max_epochs=1"]
    if name == "pco2_hybrid.yaml":
        shared.append("--data.init_args.resolution=15")
    code, _, error = cli("fit", *shared)
    assert code == 0, error
    shared += ["--ckpt_path", next(Path().rglob("*.ckpt"))]
    expected = {"test": "test/calibrated/w2sq"}
    if name == "lds.yaml":
        expected |= {"predict": "Wrote", "validate": "val/raw/mse"}
    for command, key in expected.items():
        wandb.finish()  # as the end of the last command's process would
        code, printed, error = cli(command, *shared)
        assert code == 0 and key in printed, error
    if "predict" in expected:
        assert len(torch.load(next(Path().rglob("predictions*.pt")))) > 0
    wandb.finish()
    wandb.teardown()  # its service would otherwise stay in this test's folder


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("transport:", "transprot:", "transprot"),
        ("max_epochs", "max_epoch", "max_epoch"),
        ("{shift: true}", "{matrices: absent.npz}", "absent.npz"),
    ],
)
def test_a_bad_trainer_configuration_is_one_line(refused, root, old, new, message):
    Path("c.yaml").write_text((root / "configs/lds.yaml").read_text().replace(old, new))
    assert message in refused("fit", "--config", "c.yaml")
    assert not Path("outputs").exists()


@pytest.mark.usefixtures("no_pictures")
def test_the_readme_begins_with_the_quickstart_and_runs_on_from_it(root):
    example = root / "examples/quickstart.py"
    readme = (root / "README.md").read_text()
    first_block, *later_blocks = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    assert first_block in example.read_text()
    names = runpy.run_path(str(example))
    scores = names["trainer"].callback_metrics
    assert scores["test/calibrated/w2sq"] < scores["test/raw/w2sq"]
    assert np.isfinite(CalibrationMap.load("map.json")([20.0]))
    for block in later_blocks:
        exec(block, names)
    assert names["results"].attrs["recommended"] == "tuned"


@pytest.mark.realdata
def test_socat_observations(root, real_data):
    main = runpy.run_path(str(root / "examples/observations.py"))["main"]
    scores = main(real_data / "socat_1982-2022.csv.gz")
    assert scores["2-WD²"]["calibrated"] <= scores["2-WD²"]["raw"] / 3
    raw = scores.loc["raw"]
    mean = scores.loc["forecast, mean"]
    assert scores["MSE"].filter(like="skill").max() <= 0.95 * raw["MSE"]
    assert mean["MSE"] <= 0.9 * raw["MSE"] and 87 <= mean["in the 90% interval, %"] <= 93
    assert mean["CRPS"] <= 0.95 * scores["CRPS"]["raw + validation residuals"]
    assert scores["2-WD²"]["forecast, one draw"] <= 0.4 * raw["2-WD²"]


@pytest.mark.realdata
def test_a_projection_keeps_its_change_and_its_seasons(root, real_data):
    main = runpy.run_path(str(root / "examples/stations.py"))["main"]
    tables = main(real_data / "CanESM2_1950-2100.nc", real_data / "ahccd_1950-2013.nc", peers=False)
    heat = tables["tasmax"].loc["dicali, window, trend, transport=1"]
    rain = tables["pr"]
    assert heat["error of the change, K"] <= 0.2 and heat["excess step, K"] <= 1
    assert (
        heat["2-WD²"] <= 1.5 < tables["tasmax"].loc["dicali, by month, transport=1", "2-WD²"] < 2.5
    )
    assert rain.loc["dicali, window, trend", "2-WD²"] <= 1.57  # ISIMIP's
    assert (rain.loc["dicali, window, trend, transport=1"].filter(like="mean").abs() <= 5).all()
    assert (rain.loc["dicali, whole year, trend"].filter(like="worst") <= 5).all()


@pytest.mark.realdata
def test_eight_variables_together(root, real_data):
    main = runpy.run_path(str(root / "examples/joint.py"))["main"]
    model = xr.load_dataset(real_data / "cccma_canesm2.nc")
    scores = main(model, xr.load_dataset(real_data / "cccma_canrcm4.nc"), peers=False)
    assert (scores.loc["dicali, joint, trend, transport=1"] <= [0.0028, 0.030, 0.336 * 1.03]).all()


@pytest.fixture
def coarse_iberia(real_data):
    """The Iberian files, with every ninth cell of the observations."""
    folder = Path("iberia")
    folder.mkdir()
    for path in (real_data / "iberia").glob("*.nc"):
        shutil.copyfile(path, folder / path.name)
    observed = folder / "eobs_1983-2002.nc"
    xr.load_dataset(observed).thin(lat=3, lon=3).to_netcdf(observed)
    return folder


@pytest.mark.filterwarnings("ignore:.*too far from the bound")
@pytest.mark.realdata
def test_downscaling(root, coarse_iberia):
    main = runpy.run_path(str(root / "examples/downscaling.py"))["main"]
    tables = main(coarse_iberia, Path("maps.png"), hybrid=False, max_epochs=12)
    scores, driven, forecasts = tables.values()
    crps = forecasts["rain: CRPS"]
    assert crps["forecast"] <= 0.9 * crps["raw + validation residuals"]
    raw = scores.loc["raw"]
    mapped = scores.loc["transport=1"]
    assert abs(mapped["wet days ÷ observed"] - 1) <= (raw["wet days ÷ observed"] - 1) / 2
    assert mapped["rain: 2-WD²"] <= 0.6 * raw["rain: 2-WD²"]
    assert driven.loc["fixed map", "rain: 2-WD²"] < driven.loc["raw", "rain: 2-WD²"] / 2
    assert Path("maps.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore::dicali.CalibrationWarning")
def test_the_comparison_on_the_tutorials_module(root, coarse_iberia, monkeypatch):
    monkeypatch.syspath_prepend(root / "examples")
    main = runpy.run_path(str(root / "examples/downscaling_comparison.py"))["main"]
    brief = {"methods": ["raw", "hybrid_wasserstein"], "hybrid_weights": [1], "seeds": [0]}
    results = main(coarse_iberia, None, max_epochs=2, **brief)
    w2sq = results.set_index(["channel", "method"]).w2sq
    assert w2sq["pr", "hybrid_wasserstein"] < w2sq["pr", "raw"]


@pytest.mark.filterwarnings("ignore::dicali.CalibrationWarning")
def test_tuning_harms_no_real_forecast(root, real_data):
    skill = runpy.run_path(str(root / "benchmarks/skill.py"))
    table = pd.DataFrame(skill["scores"](task) for _, task in skill["tables"](real_data))
    assert len(table) == 8
    assert table[["tune", "its map", "mse", "mse map"]].max(axis=None) <= 1.02


@pytest.mark.realdata
@pytest.mark.filterwarnings("ignore::dicali.CalibrationWarning")
def test_tuning_asks_wherever_a_real_reference_does_harm(root, real_data):
    skill = runpy.run_path(str(root / "benchmarks/skill.py"))
    table = pd.DataFrame(skill["scores"](task) for _, task in skill["tables"](real_data, "tasks"))
    harmed = table[(table.tune > 1.05) & (table["its map"] <= 1.05)]
    assert len(harmed) and harmed.asks.all()
    assert table.asks.mean() < 0.5


@pytest.mark.realdata
@pytest.mark.filterwarnings("ignore:The correction acted on")
def test_the_guard_holds_an_emulator_of_era5(root, real_data):
    main = runpy.run_path(str(root / "examples/emulator.py"))["main"]
    xr.load_dataset(real_data / "era5_uk_t2m.nc").thin(y=2, x=2).to_netcdf("coarse.nc")
    table = main(Path("coarse.nc"), Path("e.png"), epochs=1)
    raw, guard, living, true = table.to_dict("records")
    moves = "change from day to day, K"
    assert 0.6 < living[moves] / true[moves] < 1.6
    assert 250 < guard["lowest, K"] < guard["highest, K"] < 300
    assert guard["RMSE at 24 h, K"] <= 1.03 * raw["RMSE at 24 h, K"] and Path("e.png").exists()
