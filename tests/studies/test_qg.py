import itertools
import sys
from pathlib import Path

import gcm_filters
import numpy as np
import pyqg
import pytest
import torch
import xarray as xr

from dicali import FieldCalibrator, HybridLossModule, QGDataModule
from dicali.testbeds.qg import driver
from dicali.testbeds.qg.coarsening import TARGET_CHANNELS, as_q_tendency, coarsen, subgrid_target
from dicali.testbeds.qg.driver import SPECTRA, BlowUpError, Run, make_model, set_state, simulate
from dicali.testbeds.qg.ensemble import Member, run_members
from dicali.testbeds.qg.fcnn import FCNN, INPUT_CHANNELS, Closure, FCNNModule
from dicali.testbeds.qg.methods import Backscatter
from dicali.testbeds.qg.physics import Grid
from dicali.training.quiet import quiet_trainer

BRIEF = Run(nx=16, n_snapshots=4, snapshot_hours=100)


def eddies(n, seed=0, reach=5):
    """A smooth, energetic state with no mean."""
    k = np.sqrt(Grid(n, length=2 * np.pi).k2)
    spectrum = np.fft.rfft2(np.random.default_rng(seed).normal(size=(2, n, n))) * (
        (k > 0) & (k < reach)
    )
    q = np.fft.irfft2(spectrum)
    return q / q.std() * [[[5e-6]], [[1e-6]]]


@pytest.fixture
def saved():
    """A user's own pyqg dataset."""
    model = pyqg.QGModel(nx=32, dt=3600, tmax=3600 * 200, log_level=0)
    model.q = eddies(32, reach=10)
    snapshots = [
        model.to_dataset()[["q"]].copy(deep=True)
        for _ in model.run_with_snapshots(tsnapint=3600 * 20)
    ]
    dataset = xr.concat(snapshots, "time")
    dataset.attrs = {key: value for key, value in dataset.attrs.items() if isinstance(value, float)}
    dataset.to_netcdf("run.nc")
    return "run.nc"


@pytest.mark.parametrize("regime", ["eddy", "jet"])
def test_the_operators_agree_with_pyqg(regime):
    model = make_model(Run(32, regime))
    q = eddies(32)
    grid = Grid.of(regime, 32)
    set_state(model, q)
    np.testing.assert_allclose(grid.velocities(q), [model.u, model.v], atol=1e-13)
    model._do_advection()
    model._do_friction()
    np.testing.assert_allclose(grid.tendency(q), np.fft.irfft2(model.dqhdt), atol=1e-22)


def test_coarsening_agrees_with_gcm_filters_and_keeps_large_scales(rng):
    field = xr.DataArray(rng.normal(size=(2, 32, 32)), dims=("lev", "y", "x"))
    smooth = gcm_filters.Filter(4, 1, gcm_filters.FilterShape.GAUSSIAN).apply(
        field, dims=["y", "x"]
    )
    np.testing.assert_allclose(
        coarsen(field.values, 8, "gcm"), smooth.coarsen(x=4, y=4).mean(), atol=1e-12
    )
    wave = np.cos(2 * np.pi * 2 * np.arange(64) / 64) * np.ones((64, 1))
    np.testing.assert_allclose(coarsen(wave, 16, "sharp"), wave[::4, ::4], atol=1e-12)
    np.testing.assert_allclose(
        coarsen(wave, 16, "gaussian"), wave[::4, ::4] * np.exp(-((np.pi / 2) ** 2) / 24), atol=1e-12
    )


def test_the_five_targets_imply_consistent_tendencies():
    q = eddies(64, reach=7)
    fine = Grid(64)
    coarse = Grid(32)
    implied = {
        t: as_q_tendency(subgrid_target(q, fine, coarse, "gaussian", t), coarse, t)
        for t in TARGET_CHANNELS
    }
    missing = coarsen(fine.tendency(q), 32, "gaussian") - coarse.tendency(
        coarsen(q, 32, "gaussian")
    )
    for target in ("q_forcing", "q_forcing_total", "q_flux"):
        np.testing.assert_allclose(implied[target], missing, atol=1e-6 * missing.std())
    np.testing.assert_allclose(implied["uv_flux"], implied["uv_forcing"], atol=1e-6 * missing.std())
    assert np.corrcoef(implied["uv_forcing"].ravel(), missing.ravel())[0, 1] > 0.1


def test_the_driver_agrees_with_plain_pyqg_and_leaves_the_global_generator():
    state = (np.random.get_state()[1].copy(), np.random.get_state()[2])
    ours = simulate(BRIEF, initial=eddies(16))
    assert (np.random.get_state()[1] == state[0]).all() and np.random.get_state()[2] == state[1]
    model = pyqg.QGModel(nx=16, dt=3600, tmax=3600 * 300, tavestart=0, taveint=3600, log_level=0)
    model.q = eddies(16)
    model.run()
    np.testing.assert_allclose(ours.q[-1], model.q, atol=1e-11)
    for name in SPECTRA:
        theirs = pyqg.diagnostic_tools.calc_ispec(model, model.get_diagnostic(name))[1]
        np.testing.assert_allclose(ours[name], theirs, atol=0.02 * np.abs(theirs).max())


def test_calibration_reaches_the_running_model():
    calibrator = FieldCalibrator.fit(2 * eddies(16)[None], max_steps=0)
    q = simulate(BRIEF, initial=eddies(16), calibrator=calibrator, calibrate_every=200).q
    wanted = 2 * eddies(16)[0].std()
    assert q[1, 0].std() < 0.7 * wanted and q[3, 0].std() > 0.8 * wanted
    assert q[2, 0].std().item() == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize(("every", "spinup"), [(100, 0), (50, 0), (200, 0), (150, 70), (30, 0)])
def test_snapshots_in_mid_cycle_are_half_a_cycle_old_on_average(every, spinup):
    run = Run(16, "eddy", 0, spinup, 7, 100)
    hours = []
    calibrated = []

    def progress(hour):
        hours.extend([hour] * (len(calibrated) - len(hours)))

    def calibrator(q):
        calibrated.append(q)
        return q

    schedule = {"calibrate_every": every, "mid_cycle": True}
    snapshots = simulate(run, calibrator=calibrator, progress=progress, **schedule).hour.values[1:]
    ages = (snapshots - hours[0]) % every
    assert set(np.diff(hours)) == {every} and ages.min() > 0 and ages.mean() == every / 2


def test_without_feedback_the_model_runs_free_and_the_output_is_calibrated():
    free = simulate(BRIEF, initial=eddies(16))
    doubled = simulate(BRIEF, initial=eddies(16), calibrator=lambda q: 2 * q, feedback=False)
    np.testing.assert_allclose(doubled.q, 2 * free.q, atol=1e-11)
    # The two fluxes are cubic in q, and the other two spectra are quadratic.
    for name, factor in zip(SPECTRA, (8, 8, 4, 4), strict=True):
        wanted = factor * free[name].values
        np.testing.assert_allclose(doubled[name], wanted, atol=1e-6 * np.abs(wanted).max())
    with pytest.raises(ValueError, match="feedback=True, or no closure"):
        simulate(BRIEF, closure=Backscatter(), calibrator=np.asarray, feedback=False)


def test_backscatter_is_pyqgs_own_and_its_energy_is_counted():
    ours = simulate(BRIEF, initial=eddies(16), closure=Backscatter((0.1, 1.2)))
    hourly = {"dt": 3600, "tmax": 3600 * 300, "tavestart": 0, "taveint": 3600, "log_level": 0}
    model = pyqg.QGModel(nx=16, parameterization=pyqg.BackscatterBiharmonic(0.1, 1.2), **hourly)
    model.q = eddies(16)
    model.run()
    np.testing.assert_allclose(ours.q[-1], model.q, atol=1e-11)
    share = model.get_diagnostic("paramspec_KEflux")
    _, (alone, both) = zip(
        *(
            pyqg.diagnostic_tools.calc_ispec(model, model.get_diagnostic("KEflux") + extra)
            for extra in (0, share)
        ),
        strict=True,
    )
    assert np.abs(ours.KEflux - both).max() < 0.1 * np.abs(alone - both).max()


def test_every_difference_between_members_has_its_own_cached_run():
    calibrator = FieldCalibrator.fit(eddies(16)[None])
    changes = [
        {},
        {"closure": Backscatter()},
        {"closure": Backscatter((0.1, 1.2))},
        {"calibrator": calibrator},
        {"calibrator": calibrator, "calibrate_every": 10},
        {"calibrator": calibrator, "mid_cycle": True},
        {"calibrator": calibrator, "feedback": False},
    ]
    assert len({Member(BRIEF, **change).filename() for change in changes}) == len(changes)


def test_an_interrupted_run_resumes_exactly(monkeypatch):
    monkeypatch.setattr(driver, "CHECKPOINT_SECONDS", 0)

    def interrupt(hour):
        if hour > 160:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate(BRIEF, initial=eddies(16), checkpoint=Path("c.npz"), progress=interrupt)
    hours = []
    resumed = simulate(BRIEF, initial=eddies(16), checkpoint=Path("c.npz"), progress=hours.append)
    assert hours[0] > 160
    xr.testing.assert_allclose(resumed, simulate(BRIEF, initial=eddies(16)), rtol=1e-6, atol=1e-16)


def test_a_blow_up_stops_clearly_and_keeps_the_snapshots():
    wild = FieldCalibrator.fit(1e4 * eddies(16)[None], max_steps=0)
    member = Member(BRIEF, eddies(16), calibrator=wild, calibrate_every=150)
    with pytest.raises(BlowUpError, match="blew up at hour 176") as caught:
        simulate(**vars(member))
    with pytest.warns(RuntimeWarning, match="2 snapshots were kept"):
        (kept,) = run_members([member], cache="cache")
    xr.testing.assert_equal(kept.q, caught.value.partial.q)


def test_members_run_in_parallel_by_seed_and_are_cached(monkeypatch):
    members = [Member(Run(16, seed=seed, n_snapshots=2, snapshot_hours=50)) for seed in (0, 1)]
    first = run_members(members, cache="cache", processes=2)
    np.testing.assert_allclose(first[1].q, simulate(members[1].run).q, atol=1e-12)
    assert not first[0].q.equals(first[1].q) and len(list(Path("cache").iterdir())) == 2
    monkeypatch.setitem(sys.modules, "pyqg", None)
    xr.testing.assert_identical(run_members(members, cache="cache")[0], first[0])
    with pytest.raises(ImportError, match="dicali install-pyqg"):
        run_members([Member(BRIEF)], cache="cache")


def test_the_network_is_the_papers():
    convolutions = [m for m in FCNN(["q"]).layers[0] if isinstance(m, torch.nn.Conv2d)]
    assert [(c.out_channels, c.kernel_size[0]) for c in convolutions] == [
        (128, 5),
        (64, 5),
        *[(32, 3)] * 5,
        (1, 3),
    ]
    network = FCNN(["q"], width=0.1).eval()
    x = torch.randn(1, 2, 1, 8, 8)
    torch.testing.assert_close(network(x.roll(3, -1)), network(x).roll(3, -1))


def test_all_35_forms_come_from_a_saved_dataset_without_pyqg(saved, monkeypatch):
    torch.manual_seed(0)
    model = make_model(BRIEF)
    monkeypatch.setitem(sys.modules, "pyqg", None)
    subsets = [s for n in (1, 2, 3) for s in itertools.combinations(INPUT_CHANNELS, n)]
    for inputs, target in itertools.product(subsets, TARGET_CHANNELS):
        data = QGDataModule(saved, coarse_nx=16, inputs=inputs, target=target)
        network = FCNN(inputs, target, 0.25).take_scales(data).eval()
        x, y, _ = data.splits["train"][:1]
        assert network(x).shape == y.shape
        # Inside pyqg the network sees what it saw in training.
        set_state(model, data.snapshots()[0])
        expected = as_q_tendency(
            (network(x)[0] * data.scales[1]).detach().double().numpy(), Grid(16), target
        )
        np.testing.assert_allclose(Closure(network)(model), expected, atol=0.02 * expected.std())
        assert abs(expected.mean()) < 1e-6 * expected.std()


@pytest.mark.parametrize("hybrid", [False, True])
def test_a_closure_learns_and_runs_inside_pyqg(saved, hybrid):
    torch.manual_seed(0)
    data = QGDataModule(saved, coarse_nx=16, batch_size=2)
    module = FCNNModule(width=0.25, lr=0.01)
    if hybrid:
        module = HybridLossModule(
            module.model.take_scales(data), data.knowledge, weight=0.1, lr=0.01
        )
    quiet_trainer(max_epochs=12).fit(module, data)
    x, y, _ = data.splits["train"].tensors
    assert (module(x) - y).square().mean() < 0.8
    plain = simulate(BRIEF, initial=data.snapshots()[0], closure=None)
    closed = simulate(BRIEF, initial=data.snapshots()[0], closure=Closure(module.model, every=25))
    assert np.isfinite(closed.q).all() and np.abs(closed.q - plain.q).max() > 0.01 * plain.q.std()
