import numpy as np
import pytest
import torch

from dicali import CalibrationWarning, FieldCalibrator, Knowledge, calibrate


def ring_energy(fields, low, high):
    ny, nx = fields.shape[-2:]
    k = max(ny, nx) * np.hypot(np.fft.fftfreq(ny)[:, None], np.fft.fftfreq(nx))
    return (np.abs(np.fft.fft2(fields))[..., (k >= low) & (k < high)] ** 2).mean(axis=-1)


def test_the_default_is_one_gaussian_for_each_level(rng):
    snapshots = rng.gamma(2, size=(5, 2, 16, 16)) * [[[1e-5]], [[1e-7]]]
    state = rng.uniform(size=(2, 16, 16))
    calibrated = FieldCalibrator.fit(snapshots)(torch.tensor(state))
    for level in range(2):
        knowledge = Knowledge.normal(snapshots[:, level].mean(), snapshots[:, level].std())
        np.testing.assert_allclose(calibrated[level], calibrate(state[level], knowledge).values)


@pytest.mark.parametrize("shape", [(32, 32), (15, 33)])
def test_bands_restore_each_rings_energy_and_keep_the_rest(rng, shape):
    snapshots = 1e-6 * rng.normal(size=(200, 2, *shape))
    state = 1e-6 * rng.normal(size=(2, *shape)).cumsum(axis=-1) + 3e-6
    before = state.copy()
    after = FieldCalibrator.fit(snapshots, band_width=2, max_wavenumber=11.99)(state)
    np.testing.assert_array_equal(state, before)
    for low in (2, 6, 10):
        wanted = ring_energy(snapshots, low, low + 2).mean(axis=0)
        np.testing.assert_allclose(ring_energy(after, low, low + 2), wanted, rtol=1e-6)
    np.testing.assert_allclose(ring_energy(after, 12, 99), ring_energy(state, 12, 99))
    np.testing.assert_allclose(after.mean(axis=(1, 2)), state.mean(axis=(1, 2)))
    np.testing.assert_allclose(np.angle(np.fft.fft2(after) / np.fft.fft2(state)), 0, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"transport": 1}])
@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, shape: rng.gamma(0.7, 5, shape) * (rng.random(shape) < 0.3),
        lambda rng, shape: rng.normal(0.6, 0.6, shape).clip(0, 1),
    ],
    ids=["rain", "ice"],
)
def test_a_bounded_field_keeps_its_moments_and_point_masses(rng, draw, options):
    snapshots = draw(rng, (20, 2, 64, 64))
    state = draw(rng, (2, 64, 64)) / 2
    after = FieldCalibrator.fit(snapshots, **options)(state)
    for statistic in (np.mean, np.std, np.min, lambda field: np.mean(field == 0)):
        assert statistic(after) == pytest.approx(statistic(snapshots), rel=0.05)
    with pytest.warns(CalibrationWarning, match="Level 0 of snapshots piles up at 0"):
        FieldCalibrator.fit(snapshots, band_width=2)


def test_a_state_at_rest_stays_finite(rng):
    calibrator = FieldCalibrator.fit(rng.normal(size=(4, 1, 8, 8)), band_width=2, max_steps=5)
    np.testing.assert_array_equal(calibrator(np.zeros((1, 8, 8))), 0)


def test_bad_input(rng):
    snapshots = rng.normal(size=(4, 2, 8, 8))
    with pytest.raises(ValueError, match=r"\(time, level, y, x\)"):
        FieldCalibrator.fit(snapshots[0])
    with pytest.raises(ValueError, match=r"snapshots had \(2, 8, 8\)"):
        FieldCalibrator.fit(snapshots)(snapshots[0, :1])
    with pytest.raises(ValueError, match="no spectrum"):
        FieldCalibrator.fit(snapshots, band_width=2)(snapshots[0] * np.nan)
