"""A guard with groups and errors, on simulated weather whose true statistics are known."""

import pickle

import numpy as np
import pytest
import torch
from helpers import loader, trainer
from lightning.pytorch import LightningModule
from scipy.ndimage import gaussian_filter
from torch import nn
from torch.utils.data import DataLoader

from dicali import CalibrationWarning, ClimateGuard, FeedbackCallback
from dicali.fields import step_errors

MEMORY = 0.8
MONTHS = torch.arange(720) % 12
CYCLE = (
    6
    * torch.cos(torch.arange(12) * torch.pi / 6).reshape(-1, 1, 1, 1)
    * torch.rand(2, 12, 16, generator=torch.Generator().manual_seed(0))
)


def anomalies(count=720, seed=0, shape=(2, 12, 16)):
    """Smooth fields of unit variance, whose two channels are correlated."""
    noise = np.random.default_rng(seed).normal(size=(count, *shape))
    noise[:, -1] += noise[:, 0]
    fields = torch.tensor(gaussian_filter(noise, 1, mode="wrap", axes=(2, 3))).float()
    for time in range(1, count):
        fields[time] = MEMORY * fields[time - 1] + (1 - MEMORY**2) ** 0.5 * fields[time]
    return fields / fields.std((0, 2, 3), keepdim=True)


STATES = CYCLE[MONTHS] + anomalies()


def living_guard(model=lambda state: MEMORY * state, **more):
    return ClimateGuard.fit(STATES[1:], groups=MONTHS[1:], preds=model(STATES[:-1]), **more)


@pytest.mark.parametrize("grid", ["bounded", "periodic", "unstructured"])
@pytest.mark.parametrize("gain", [MEMORY, 1.1], ids=["damped", "unstable"])
def test_a_rollout_has_the_seasons_the_variance_and_the_movement(grid, gain):
    torch.manual_seed(0)
    guard = living_guard(lambda state: gain * state, grid=grid)
    state = STATES[:1].expand(8, -1, -1, -1)
    states = torch.stack([state := guard(gain * state, groups=month) for month in MONTHS[1:121]])
    departures = states - CYCLE[MONTHS[1:121], None]
    assert departures.std() == pytest.approx(1, abs=0.1)
    assert departures.diff(dim=0).std() == pytest.approx((2 - 2 * MEMORY) ** 0.5, rel=0.1)
    together = torch.corrcoef(departures.movedim(2, 0).flatten(1))[0, 1]
    assert together == pytest.approx(0.5**0.5, abs=0.07)
    assert torch.pdist(states[0].flatten(1)).min() > 0


def test_each_group_has_its_own_mean_and_a_small_one_borrows_its_range():
    labels = np.array(list("abcdefghijkl"))[MONTHS]
    kept = (MONTHS != 3) | (torch.arange(720) < 40)  # four of "d"
    guard = ClimateGuard.fit(STATES[kept], groups=labels[kept])
    new = CYCLE[MONTHS] + anomalies(seed=1)
    changes = guard(new, labels) - new
    assert changes[MONTHS == 3].std() < 0.05 and changes.std() < 0.02
    assert (guard(new[6::12], "a") - CYCLE[0]).std() < 2


def test_loaders_give_the_same_guard_as_arrays():
    preds = MEMORY * STATES[:-1]
    batched = ClimateGuard.fit(
        loader(STATES[1:], size=50), groups=MONTHS[1:], preds=loader(preds, size=33)
    )
    torch.testing.assert_close(
        batched.state_dict(), living_guard().state_dict(), atol=1e-4, rtol=1e-3
    )


def test_the_errors_stay_within_their_limit(monkeypatch):
    monkeypatch.setattr(step_errors, "MAX_BYTES", 400_000)
    assert 300_000 < living_guard().errors.errors.nbytes <= 400_000


def test_it_saves_pickles_and_compiles():
    guard = living_guard()
    guard.save("guard.npz")
    compiled = torch.compile(guard, backend="eager", fullgraph=True)
    results = []
    for copy in (
        guard,
        ClimateGuard.load("guard.npz"),
        pickle.loads(pickle.dumps(guard)),
        compiled,
    ):
        torch.manual_seed(0)
        results.append(copy(STATES[:5], MONTHS[:5]))
    torch.testing.assert_close(results[1:], results[:1] * 3)
    assert compiled(STATES[:5], MONTHS[:5] + 8)[:, 0, 0, 0].isnan().tolist() == [False] * 4 + [True]


def test_a_checkpoint_from_before_the_cells_ranges_loads():
    guard = ClimateGuard.fit(STATES)
    old = {key: value for key, value in guard.state_dict().items() if not key.startswith("cells")}
    guard.load_state_dict(old)
    assert guard.cells is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": MONTHS[1:]}, "719 labels, but there are 720 snapshots"),
        ({"groups": torch.arange(720)}, "few share one"),
        ({"preds": STATES[1:]}, "preds has the shape .719"),
        ({"preds": STATES[..., :8]}, "preds has the shape"),
        ({"preds": STATES + 273}, "do not line up"),
        ({"preds": STATES[np.random.default_rng(0).permutation(720)]}, "do not line up"),
    ],
)
def test_what_does_not_line_up_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ClimateGuard.fit(STATES, **arguments)


@pytest.mark.parametrize(("start", "word"), [(2, "after"), (0, "before")])
def test_shifted_predictions_are_warned_of(start, word):
    states = anomalies()
    with pytest.warns(CalibrationWarning, match=f"shifted by a step.*snapshot {word}"):
        ClimateGuard.fit(states[2:], preds=MEMORY * states[start:][:718])


@pytest.mark.parametrize("kind", ["rain", "scaled by cell", "drizzle", "ice"])
def test_ties_at_a_bound_keep_their_share_in_each_season(kind):
    torch.manual_seed(0)
    latent = anomalies(shape=(1, 12, 16)) + 0.7 * torch.cos(MONTHS * torch.pi / 6).view(-1, 1, 1, 1)
    amounts = latent.clamp(0, 1) if kind == "ice" else latent.clamp(min=0) ** 2
    if kind == "drizzle":
        amounts += 1e-4 * torch.rand_like(amounts)
    dry = -torch.rand(12, 16) if kind == "scaled by cell" else 0
    truth = amounts + dry

    def step(state):
        return 0.7 * state + 0.3 * truth.mean(0)

    ClimateGuard.fit(truth[1:], groups=MONTHS[1:], preds=step(truth[:-1])).save("rain.npz")
    guard = ClimateGuard.load("rain.npz")
    state = truth[:1].expand(8, -1, -1, -1)
    states = torch.stack([state := guard(step(state), month) for month in MONTHS[1:241]]) - dry
    assert states.min() >= -1e-6
    assert float(states.mean() / amounts.mean()) == pytest.approx(1, abs=0.1)
    for month in (0, 6):
        made = states[MONTHS[1:241] == month]
        true = amounts[month == MONTHS]
        assert share(made < 0.01) == pytest.approx(share(true < 0.01), abs=0.05)
        assert share(made >= 1) == pytest.approx(share(true >= 1), abs=0.06)


def share(is_so):
    return float(is_so.float().mean())


def test_a_fit_with_ties_leaves_the_random_state_and_other_channels_as_they_were():
    mixed = torch.stack([STATES[:, 0], STATES[:, 1].clamp(min=0)], 1)
    before = torch.get_rng_state()
    guard = ClimateGuard.fit(mixed[1:], preds=MEMORY * mixed[:-1])
    assert torch.equal(torch.get_rng_state(), before)
    assert (guard.ties.slopes[:, 0] == 1).all() and not guard.ties.intercepts[:, 0].any()
    assert living_guard().ties is None
    compiled = torch.compile(guard, backend="eager", fullgraph=True)
    assert compiled(mixed[:4].double())[:, 1].min() == 0


def test_unknown_labels_are_refused():
    guard = living_guard()
    with pytest.raises(ValueError, match="not fitted to the group 12"):
        guard(STATES[:2], torch.tensor([3, 12]))
    with pytest.raises(ValueError, match="fitted with groups"):
        guard(STATES[:2])


@pytest.mark.parametrize("constant", [0.0, -5.0])
def test_constant_land_stays_and_one_bad_cell_comes_back(constant):
    latitudes = torch.linspace(-30, 30, 48)[:, None]
    sea = torch.arange(64) >= 8
    states = (latitudes + anomalies(400, shape=(1, 48, 64))).where(sea, constant)
    guard = ClimateGuard.fit(states)
    state = states[-1:].clone()
    state[0, 0, 20, 40] = latitudes[20] + 9
    assert guard(state)[0, 0, 20, 40] - latitudes[20] < 7.5
    assert (guard((1.5 * state).where(sea, constant))[..., ~sea] == constant).all()


def test_many_channels_give_few_false_alarms():
    sizes = torch.tensor(np.random.default_rng(0).lognormal(0, 0.15, (700, 70, 1, 1))).float()
    states = sizes * anomalies(700, shape=(70, 8, 8))
    guarded = ClimateGuard.fit(states[:400], grid="periodic")(states[400:])
    assert (guarded != states[400:]).flatten(1).any(1).float().mean() < 0.1


class Emulator(LightningModule):
    def __init__(self, gain):
        super().__init__()
        self.gain = gain
        self.network = nn.Identity()

    def roll_out(self, state):
        return torch.stack([state := self.network(self.gain * state) for _ in range(24)], 1)

    def predict_step(self, batch):
        return self.roll_out(batch[0])

    def validation_step(self, batch):
        pass

    def on_validation_epoch_end(self):
        self.last = self.roll_out(STATES[:4])[:, -1]


def test_the_callback_gives_each_lead_its_label():
    months = (MONTHS[:4, None] + torch.arange(1, 25)) % 12
    feedback = FeedbackCallback(living_guard(), capture="network", groups=1)
    (rollout,) = trainer(feedback).predict(Emulator(MEMORY), loader(STATES[:4], months))
    assert (rollout - CYCLE[months]).std() == pytest.approx(1, abs=0.15)
    with pytest.raises(ValueError, match="has reached lead 11"):
        trainer(feedback).predict(Emulator(MEMORY), loader(STATES[:4], months[:, :10]))
    with pytest.raises(ValueError, match="groups to both"):
        FeedbackCallback(living_guard(), capture="network")


def test_labels_that_begin_with_the_inputs_own_get_a_warning():
    months = (MONTHS[:4, None] + torch.arange(25)) % 12
    feedback = FeedbackCallback(living_guard(), capture="network", groups=1)
    with pytest.warns(CalibrationWarning, match="25 labels for each member.*had 24 lead"):
        trainer(feedback).predict(Emulator(MEMORY), loader(STATES[:4], months))


def test_a_rollout_at_the_epochs_end_is_guarded_or_warned_of():
    module = Emulator(1.3)
    feedback = FeedbackCallback(ClimateGuard.fit(STATES), capture="network")
    trainer(feedback).validate(module, loader(STATES[:4]), verbose=False)
    assert module.last.std() < 3 * STATES.std() and "forward" not in vars(module.network)
    feedback = FeedbackCallback(living_guard(), capture="network", groups=1)
    with pytest.warns(CalibrationWarning, match="at an epoch's end.*not corrected"):
        trainer(feedback).validate(module, loader(STATES[:4], MONTHS[:4]), verbose=False)


@pytest.mark.parametrize("batch_size", [1, 7, 720])
def test_a_shuffled_loader_does_not_line_up_with_its_groups(batch_size):
    shuffled = DataLoader(STATES, batch_size, shuffle=True)
    with pytest.raises(ValueError, match=r"do not line up with groups.*shuffle=False"):
        ClimateGuard.fit(shuffled, groups=MONTHS)
    guard = ClimateGuard.fit(DataLoader(STATES, batch_size), groups=MONTHS)
    torch.testing.assert_close(guard.seasons.means[0], STATES[::12].mean(0))
