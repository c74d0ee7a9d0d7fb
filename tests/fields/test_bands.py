import numpy as np
import pytest
import scipy.fft
import torch
from hypothesis import given
from hypothesis import strategies as st

from dicali import SpectrumLoss
from dicali.fields.bands import MAX_COMPONENTS, Components, Waves

AXES = st.lists(st.tuples(st.integers(2, 9), st.booleans()), min_size=1, max_size=3)


@given(AXES)
def test_bands_hold_all_of_the_energy_and_give_the_state_back(axes):
    shape, periodic = zip(*axes, strict=True)
    bands = Waves(shape, periodic)
    states = torch.randn(2, 3, *shape, dtype=torch.float64)
    coefficients = bands.split(states)
    energy = bands.energy(coefficients)
    torch.testing.assert_close(energy.sum(-1).float(), states.square().flatten(2).mean(-1).float())
    gains = torch.rand_like(energy)
    torch.testing.assert_close(bands.join(coefficients), states)
    scaled = bands.energy(bands.split(bands.scaled(coefficients, gains)))
    torch.testing.assert_close(scaled, gains**2 * energy)


@pytest.mark.parametrize("shape", [(7,), (8,), (5, 6)])
def test_bounded_axes_take_scipys_cosine_transform(shape):
    state = torch.randn(*shape, dtype=torch.float64)
    actual = Waves(shape, [False] * len(shape)).split(state[None, None]).reshape(shape)
    np.testing.assert_allclose(actual * 2 ** len(shape), scipy.fft.dctn(state.numpy()), atol=1e-12)


def test_a_wave_is_in_one_band_and_twice_its_wavenumber_is_two_bands_on():
    bands = Waves([64], [True])
    x = torch.arange(64) * 2 * torch.pi / 64
    energy = bands.energy(bands.split(torch.stack([(6 * x).sin(), (12 * x).cos()])[None]))[0]
    torch.testing.assert_close(energy.amax(1), torch.tensor([0.5, 0.5]))
    assert energy.argmax(1).diff() == 2


def test_components_are_bounded_in_number_and_one_band_has_the_rest():
    bands = Components.fit(torch.randn(300, 2, 500))
    states = torch.randn(4, 2, 500)
    coefficients = bands.split(states)
    energy = bands.energy(coefficients)
    assert bands.vectors.shape == (2, MAX_COMPONENTS, 500)
    torch.testing.assert_close(energy.sum(-1), states.square().mean(-1))
    torch.testing.assert_close(bands.join(coefficients), states)
    assert energy[..., -1].mean() == pytest.approx(1 - MAX_COMPONENTS / 500, abs=0.06)


@pytest.mark.parametrize("grid", ["periodic", "bounded", "unstructured"])
@pytest.mark.parametrize("unit", [1, 1e-15])
def test_the_spectrum_loss_is_the_squared_log_ratio_in_any_units(grid, unit):
    loss = SpectrumLoss(unit * torch.randn(2000, 2, 16), grid=grid)
    states = unit * torch.randn(2000, 2, 16)
    assert loss(states) < 0.01
    assert float(loss(2 * states)) == pytest.approx(np.log(4) ** 2, rel=0.2)
    assert loss(states.reshape(500, 4, 2, 16)) == loss(states)


def test_the_spectrum_loss_has_gradients_at_sea_and_none_on_land():
    snapshots = torch.randn(40, 6, 5, 2, dtype=torch.float64)
    snapshots[:, 0, :2] = torch.nan
    loss = SpectrumLoss(snapshots, channel_axis=-1)
    states = (2 * snapshots[:3]).requires_grad_()
    (gradient,) = torch.autograd.grad(loss(states), states)
    assert ((gradient == 0) == states.isnan()).all()
    assert torch.autograd.gradcheck(loss, states.nan_to_num(), fast_mode=True)
    with pytest.raises(ValueError, match=r"each snapshot had the shape \(6, 5, 2\)"):
        loss(states[:, 1:])
