from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn

from dicali.testbeds.emulator import systems
from dicali.testbeds.emulator.config import METHODS
from dicali.testbeds.emulator.findings import verdict
from dicali.testbeds.emulator.real.record import IPSL_FILE, Record, fetch_ipsl
from dicali.testbeds.emulator.rollouts import roll_out
from dicali.testbeds.emulator.training import StateMMD

TINY = (
    "snapshots=300 seeds=[0] width=4 training_steps=3 tuning_steps=2 hybrid_weights=[0.1] "
    "noise_levels=[0.1,0.2] members=2 steps=24 validation_steps=24"
)


def test_the_solver_follows_the_equation():
    start = np.fft.rfft(np.sin(np.arange(128) * np.pi / 8) + np.cos(np.arange(128) * np.pi / 16))
    step = systems._Stepper(0.25)
    actual = start
    for _ in range(8):
        actual = step(actual)

    def rate(_, spectrum):
        k = 2 * np.pi * np.arange(65) / 64
        u = np.fft.irfft(spectrum)
        return (k**2 - k**4) * spectrum - np.fft.rfft(u * np.fft.irfft(1j * k * spectrum))

    expected = solve_ivp(rate, (0, 2), start, rtol=1e-6).y[:, -1]
    np.testing.assert_allclose(np.fft.irfft(actual), np.fft.irfft(expected), atol=1e-3)


class Shift(nn.Module):
    def __init__(self, cells, gain=1):
        super().__init__()
        self.cells = cells
        self.gain = gain

    def forward(self, states):
        return self.gain * states.roll(self.cells, -1)


def test_the_scores_of_a_perfect_a_frozen_and_an_unstable_model():
    start = torch.randn(1, 64)
    truth = torch.stack([start.roll(time, -1) for time in range(128)])
    models = {"perfect": Shift(1), "frozen": Shift(0), "raw": Shift(1, 1.1)}
    rows = [roll_out(net, truth, 3, 40) | {"method": name} for name, net in models.items()]
    perfect, frozen, raw = rows
    scores = [perfect[key] for key in ("stable", "movement", "skill", "mse", "spectrum_error")]
    assert scores == pytest.approx([1, 1, 40, 0, 0], abs=1e-4) and perfect["w2sq"] < 1e-3
    assert (frozen["stable"], frozen["movement"], frozen["skill"]) == (1, 0, 0)
    assert raw["stable"] == 0 and raw["survival"] == pytest.approx(7 / 40)
    text = " ".join(verdict(pd.DataFrame(rows)))
    assert "0% stay in range" in text and "perfect (" in text and "frozen" not in text


def test_the_mmd_of_states_is_zero_for_the_truth():
    loss = StateMMD(torch.randn(4000, 1, 8))
    assert abs(loss(torch.randn(500, 1, 8))) < 0.003 < 0.05 < loss(2 * torch.randn(500, 1, 8))


@pytest.mark.parametrize("system", ["ks", "qg"])
@pytest.mark.filterwarnings("ignore::dicali.CalibrationWarning")
def test_the_command(cli, root, system, monkeypatch, request):
    monkeypatch.setattr(systems, "_QG_GRIDS", (32, 16))
    monkeypatch.setattr(systems, "_QG_HOURS", 50)
    monkeypatch.setitem(systems.SPINUP_HOURS, "eddy", 0)
    monkeypatch.setattr("os.cpu_count", lambda: 1)  # so that no workers need start
    methods = list(METHODS) if system == "ks" else ["hybrid_ksd", "guard"]
    changes = [*TINY.split(), f"methods=[{','.join(methods)}]"]
    command = ["compare", "emulator", "--config", root / f"configs/emulator_{system}.yaml"]
    command += ["--output", "out", *(word for change in changes for word in ("--set", change))]
    logger = "wandb" if system == "qg" else "csv"
    code, printed, error = cli(*command, "--logger", logger)
    assert code == 0, error
    assert pd.read_csv("out/results.csv").method.tolist() == methods
    assert "Simulated" in Path("out/report.html").read_text()
    assert len(list(Path("out").glob("wandb/offline-run-*"))) == (2 if system == "qg" else 0)
    if system == "ks":
        monkeypatch.setattr("dicali.testbeds.emulator.study.train", None)
        request.getfixturevalue("no_pictures")  # which the first run has drawn
        assert cli(*command)[1] == printed


@pytest.mark.realdata
@pytest.mark.usefixtures("no_pictures")
def test_errors_give_a_real_record_weather_that_moves(cli, real_data):
    record = real_data / "iberia/ncep_1983-2002.nc"
    brief = ["--set", "training_steps=300", "--set", "steps=120", "--logger", "wandb"]
    methods = ["--set", "methods=[guard,guard_with_errors]"]
    code, _, error = cli(
        "compare", "emulator", "--data", record, "--output", "out", *brief, *methods
    )
    assert code == 0, error
    results = pd.read_csv("out/results.csv", index_col="method")
    assert results.stable.tolist() == [0, 1]
    assert results.movement["guard_with_errors"] == pytest.approx(1, abs=0.2)
    assert results.mse_mean["guard_with_errors"] < 1.2
    assert len(list(Path("out").glob("wandb/offline-run-*"))) == 2


@pytest.mark.realdata
def test_the_default_record_is_checked_in_the_cache(real_data, monkeypatch, tmp_path):
    monkeypatch.setenv("DICALI_CACHE", str(tmp_path))
    cached = tmp_path / "data/mesmer" / IPSL_FILE
    cached.parent.mkdir(parents=True)
    cached.write_bytes((real_data / "originals" / IPSL_FILE).read_bytes())
    record = Record.read(fetch_ipsl(), None, detrend=True)
    months = record.labels_after(record.starts(3, 1), 600)
    assert (months.diff() % 12 == 1).all()
