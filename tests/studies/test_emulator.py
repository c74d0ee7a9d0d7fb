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
from dicali.testbeds.emulator.rollouts import roll_out
from dicali.testbeds.emulator.training import StateMMD

TINY = (
    "snapshots=300 seeds=[0] width=4 training_steps=3 tuning_steps=2 hybrid_weights=[0.1] "
    "noise_levels=[0.1,0.2] members=2 steps=24 validation_steps=24"
)


def test_the_solver_follows_the_equation():
    start = np.fft.rfft(np.sin(np.arange(128) * np.pi / 8) + np.cos(np.arange(128) * np.pi / 16))
    step, found = systems._Stepper(0.25), start
    for _ in range(8):
        found = step(found)

    def rate(_, spectrum):
        k, u = 2 * np.pi * np.arange(65) / 64, np.fft.irfft(spectrum)
        return (k**2 - k**4) * spectrum - np.fft.rfft(u * np.fft.irfft(1j * k * spectrum))

    expected = solve_ivp(rate, (0, 2), start, rtol=1e-6).y[:, -1]
    np.testing.assert_allclose(np.fft.irfft(found), np.fft.irfft(expected), atol=1e-3)


class Shift(nn.Module):
    def __init__(self, cells, gain=1):
        super().__init__()
        self.cells, self.gain = cells, gain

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
def test_the_command(cli, root, system, monkeypatch):
    monkeypatch.setattr(systems, "_QG_GRIDS", (32, 16))
    monkeypatch.setattr(systems, "_QG_HOURS", 50)
    monkeypatch.setitem(systems.SPINUP_HOURS, "eddy", 0)
    methods = list(METHODS) if system == "ks" else ["hybrid_ksd", "guard"]
    changes = [*TINY.split(), f"methods=[{','.join(methods)}]"]
    command = ["compare", "emulator", "--config", root / f"configs/emulator_{system}.yaml"]
    command += ["--output", "out", *(word for each in changes for word in ("--set", each))]
    code, printed, error = cli(*command, *["--logger", "wandb"] * (system == "qg"))
    assert code == 0, error
    assert pd.read_csv("out/results.csv").method.tolist() == methods
    assert "Simulated" in Path("out/report.html").read_text()
    assert len(list(Path("out").glob("wandb/offline-run-*"))) == (2 if system == "qg" else 0)
    if system == "ks":
        monkeypatch.setattr("dicali.testbeds.emulator.study.train", None)
        assert cli(*command)[1] == printed
