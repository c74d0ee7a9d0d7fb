import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from dicali import CalibrationWarning, ClimateGuard

GRIDS = ["periodic", "bounded", ("bounded", "periodic"), "unstructured"]


def weather(count, seed=0, shape=(2, 12, 16)):
    """Simulated smooth fields, with a standard deviation of about 1."""
    noise = np.random.default_rng(seed).normal(size=(count, *shape))
    fields = gaussian_filter(noise, 1, mode="wrap", axes=range(2, noise.ndim))
    return torch.tensor(fields / fields.std(), dtype=torch.float32)


def rms(values):
    return float(values.square().nanmean().sqrt())


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("count", [30, 600])
def test_true_states_stay_and_others_come_back(grid, count):
    guard = ClimateGuard.fit(280 + weather(count), grid=grid)
    new = weather(200, 1)
    changes = guard(280 + new) - (280 + new)
    assert rms(changes) < 0.01 and (changes == 0).flatten(1).all(1).float().mean() > 0.9
    assert rms(guard(280 + weather(count)) - 280 - weather(count)) < 0.005
    strong = guard(280 + 6 * new) - 280
    weak = guard(280 + new / 10) - 280
    assert 1 < rms(strong) < 3 and 0.1 < rms(weak) < 1
    assert np.corrcoef(strong.flatten(), new.flatten())[0, 1] > 0.8


@given(st.integers(0, 99), st.sampled_from(GRIDS), st.sampled_from([1e-14, 1.0, 1e12]))
def test_units_layout_and_other_members_do_not_matter(seed, grid, unit):
    snapshots = weather(40, seed)
    states = weather(3, seed + 1) * torch.tensor([1, 4])[:, None, None]
    expected = ClimateGuard.fit(snapshots, grid=grid)(states)
    guard = ClimateGuard.fit(unit * snapshots.movedim(1, -1), channel_axis=-1, grid=grid)
    alone = torch.cat([guard(unit * state[None].movedim(1, -1)) for state in states])
    torch.testing.assert_close(alone.movedim(-1, 1) / unit, expected, atol=2e-3, rtol=0)


def test_a_long_record_gives_a_narrow_range_however_often_it_is_sampled():
    often = torch.tensor(gaussian_filter(weather(6000).numpy(), 12, axes=0))
    seldom = ClimateGuard.fit(often[::20], grid="periodic")
    often = ClimateGuard.fit(often, grid="periodic")
    assert (often.energies[1] < 1.3 * seldom.energies[1]).all()


def test_only_the_band_that_is_out_of_range_changes():
    guard = ClimateGuard.fit(weather(500, shape=(1, 64)), grid="periodic")
    state = weather(1, 1, (1, 64))
    zigzag = torch.tensor([1.0, -1.0]).repeat(32)
    change = torch.fft.rfft(guard(state + zigzag) - state).abs()[0, 0] / 64
    assert change[:32].max() < 1e-6 and change[32] < 0.02


def test_a_record_heatwave_a_little_beyond_the_snapshots_is_left():
    snapshots = 285 + weather(400) + torch.randn(400, 1, 1, 1)
    guard = ClimateGuard.fit(snapshots)
    hottest = snapshots[snapshots.amax((1, 2, 3)).argmax()]
    warmest = snapshots[snapshots.mean((1, 2, 3)).argmax()]
    records = torch.stack([hottest, warmest]) + 0.5
    assert records.max() > snapshots.max() and torch.equal(guard(records), records)
    assert guard(records + 8).mean() < warmest.mean() + 2


@pytest.mark.parametrize(
    ("transform", "low", "high"),
    [
        (lambda x: (x - 0.5).clamp(min=0) ** 2, 0, np.inf),  # rain
        (lambda x: (x - 0.5).clamp(min=0) - 0.25, -0.25, np.inf),  # rain, standardised
        (lambda x: x.exp(), 0, np.inf),
        (lambda x: (0.5 + x).clamp(0, 1), 0, 1),  # sea ice
        (lambda x: 100 * x.sigmoid(), 0, 100),
    ],
)
def test_bounds_and_the_domains_mean_both_hold(transform, low, high):
    snapshots = transform(weather(300))
    guard = ClimateGuard.fit(snapshots)
    means = snapshots.mean((2, 3))
    states = snapshots[:50] + snapshots.std() * (3 * weather(50, 1) + 3 * torch.randn(50, 2, 1, 1))
    guarded = guard(states)
    room = (means.max() - means.min()) / 2
    assert low <= guarded.min() and guarded.max() <= high
    assert means.min() - room < guarded.mean((2, 3)).min()
    assert guarded.mean((2, 3)).max() < means.max() + room


@pytest.mark.parametrize("grid", GRIDS)
def test_land_and_constant_channels(grid):
    snapshots = weather(100, shape=(3, 12, 16))
    land = torch.zeros(3, 12, 16, dtype=torch.bool)
    land[0, :4, :5] = land[1, 8:] = True
    snapshots[:, 2] = 1000 * torch.rand(12, 16)
    snapshots[:, land] = torch.nan
    guard = ClimateGuard.fit(snapshots, grid=grid)
    states = snapshots[:4].clone()
    assert rms(guard(states) - states) < 0.002
    states[:, :2] *= 5
    guarded = guard(states)
    filled = guard(states.nan_to_num(7))
    assert torch.equal(guarded.isnan(), states.isnan()) and rms(guarded[:, :2]) < 3
    assert torch.equal(filled, guarded.nan_to_num(7)) and torch.equal(guarded[:, 2], states[:, 2])


@pytest.mark.parametrize("grid", ["periodic", "unstructured"])
def test_an_unstable_model_stays_in_range_and_keeps_moving(grid):
    guard = ClimateGuard.fit(weather(400), grid=grid)
    state = weather(4, 1)
    for _ in range(300):
        before = state
        state = guard(1.1 * state.roll(1, -1) + 0.01)
    assert rms(state) < 3 and rms(state - before) > 0.5


def test_a_flat_state_is_not_made_into_weather():
    snapshots = 280 + weather(50)
    flat = snapshots.mean(0, keepdim=True)
    assert rms(ClimateGuard.fit(snapshots)(flat) - flat) < 1e-3


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf, 1e30])
def test_a_broken_member_comes_back_as_nan_and_leaves_the_others(value):
    guard = ClimateGuard.fit(weather(50))
    states = 3 * weather(3, 1)
    expected = guard(states)
    states[1, 0, 2, 2] = value
    with pytest.warns(CalibrationWarning, match="already NaN or infinite"):
        guarded = guard(states)
    assert guarded[1].isnan().all() and torch.equal(guarded[::2], expected[::2])


def test_states_in_other_units_get_a_warning():
    with pytest.warns(CalibrationWarning, match="snapshots' units"):
        ClimateGuard.fit(280 + 5 * weather(50))(weather(2))


@pytest.mark.parametrize("grid", ["bounded", "unstructured"])
def test_a_loader_or_any_array_gives_the_same_guard(grid):
    snapshots = weather(70)
    states = 3 * weather(2, 1)
    expected = ClimateGuard.fit(snapshots, grid=grid)(states)
    for source in (
        DataLoader(TensorDataset(snapshots, torch.zeros(70)), batch_size=9),
        DataLoader(snapshots, batch_size=1),
        [{"state": part.numpy()} for part in snapshots.split(50)],
        xr.DataArray(snapshots.numpy()).chunk(dim_0=20),
    ):
        actual = ClimateGuard.fit(source, grid=grid)(states.numpy())
        np.testing.assert_allclose(actual, expected, atol=1e-3)


def test_a_shuffled_loader_keeps_components_and_ranges_apart():
    shuffled = DataLoader(weather(100), batch_size=7, shuffle=True)
    guard = ClimateGuard.fit(shuffled, grid="unstructured")
    new = weather(200, 1)
    assert rms(guard(new) - new) < 0.01


def with_one(value):
    snapshots = weather(30)
    snapshots[7, 0, 0, 0] = value
    return snapshots


@pytest.mark.parametrize(
    ("snapshots", "arguments", "message"),
    [
        (weather(5), {}, "5 snapshots, too few"),
        ([], {}, "0 snapshots, too few"),
        (with_one(torch.nan), {}, "Snapshot 7 has"),
        (with_one(torch.inf), {}, "Snapshot 7 has"),
        (weather(30) * torch.nan, {}, "all NaN"),
        (torch.randn(30, 64), {}, "channel_axis=None"),
        (weather(30), {"channel_axis": 0}, "time first"),
        (weather(30), {"grid": "sphere"}, "Use .periodic."),
        (weather(30), {"grid": ("periodic",)}, "one word for each"),
        (torch.randn(30, 1, 2, 2, 2, 2), {}, "at most three"),
        (weather(30), {"level": 0.5}, "small share"),
        ([weather(30), weather(30)[:, :1]], {}, "one grid"),
        (iter([weather(30)]), {}, "only once"),
        ([{"a": weather(30), "b": 1}], {}, "keys"),
    ],
)
def test_bad_snapshots_are_refused(snapshots, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ClimateGuard.fit(snapshots, **arguments)


@pytest.mark.parametrize("shape", [(2, 12, 16), (1, 2, 16, 12), (1, 1, 12, 16), (1, 3, 2, 12, 16)])
def test_another_grid_is_refused(shape):
    with pytest.raises(ValueError, match=r"each snapshot had the shape \(2, 12, 16\)"):
        ClimateGuard.fit(weather(30))(torch.zeros(shape))


@pytest.mark.parametrize("grid", GRIDS[1:])
def test_gradients_are_exact_and_finite(grid):
    with torch.inference_mode():
        guard = ClimateGuard.fit(weather(60, shape=(1, 4, 6)).double(), grid=grid)
    sizes = torch.tensor([0.1, 1, 5]).reshape(3, 1, 1, 1)
    states = (weather(3, 1, (1, 4, 6)) * sizes).double().requires_grad_()
    assert torch.autograd.gradcheck(guard, states, fast_mode=True)
    flat = guard.climate.mean[None].clone().requires_grad_()
    assert torch.autograd.grad(guard(flat).sum(), flat)[0].isfinite().all()


@pytest.mark.parametrize("grid", GRIDS[2:])
def test_it_compiles_as_one_graph(grid):
    guard = ClimateGuard.fit(weather(30), grid=grid)
    states = 3 * weather(2, 1)
    torch.compiler.reset()
    compiled = torch.compile(guard, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(states), guard(states))
    states[0, 0, 0, 0] = torch.inf
    assert compiled(states)[0].isnan().all()


def test_half_precision_does_not_reach_it():
    guard = ClimateGuard.fit(280 + weather(60))
    states = 280 + 3 * weather(2, 1)
    expected = guard(states)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(nn.Sequential(guard).half()(states), expected)
    assert guard(states.half()).dtype == torch.float16
    assert guard.to("meta")(states.to("meta")).shape == states.shape


@pytest.mark.parametrize("grid", GRIDS)
def test_it_saves_and_copies(grid):
    guard = ClimateGuard.fit(weather(40), grid=grid)
    states = 3 * weather(2, 1)
    guard.save("guard")
    other = ClimateGuard.fit(weather(40, 5).index_fill(2, torch.tensor(0), torch.nan), grid=grid)
    other.load_state_dict(guard.state_dict())
    twins = (
        ClimateGuard.load("guard"),
        other,
        copy.deepcopy(guard),
        pickle.loads(pickle.dumps(guard)),
    )
    assert all(torch.equal(twin(states), guard(states)) for twin in twins)


def test_a_damaged_file_is_refused():
    ClimateGuard.fit(weather(30)).save("guard.npz")
    whole = Path("guard.npz").read_bytes()
    with np.load("guard.npz") as archive:
        arrays = dict(archive)
    for content in (b"", whole[:500], b"{}", whole[:300] + b"x" * 99 + whole[399:]):
        Path("bad.npz").write_bytes(content)
        with pytest.raises(ValueError, match="truncated or is not a guard"):
            ClimateGuard.load("bad.npz")
    for change in (lambda x: x[::-1], lambda x: x * np.nan, lambda x: x[..., 1:]):
        np.savez("bad.npz", **arrays | {"energies": change(arrays["energies"])})
        with pytest.raises(ValueError, match="is damaged"):
            ClimateGuard.load("bad.npz")


@pytest.mark.realdata
@pytest.mark.parametrize("grid", ["bounded", "unstructured"])
def test_later_days_of_era5_hardly_move(real_data, grid):
    t2m = xr.load_dataset(real_data / "era5_uk_t2m.nc").t2m
    guard = ClimateGuard.fit(t2m[:504], channel_axis=None, grid=grid)
    later = t2m[504:].values
    assert np.sqrt(np.mean((guard(later) - later) ** 2)) < 0.01 * later.std()
