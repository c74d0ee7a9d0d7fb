"""Transport, skill, strength, the frontier and the goodness-of-fit test."""

import numpy as np
import pytest
from scipy import signal, stats

from dicali import Knowledge, calibrate, estimate_skill, frontier, ksd, ksd_test
from dicali.core.samples.dependence import effective_sizes
from dicali.core.samples.grouped_values import Columns, GroupedValues
from dicali.core.strength import chance_distance

STANDARD = Knowledge.normal(0, 1)


def autoregressive(rng, n, memory):
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=n + 200))[200:]


def test_the_options_compose_in_order(rng):
    preds = rng.gamma(2, size=400)
    knowledge = Knowledge.normal(5, 2)
    exact = stats.norm(5, 2).ppf((stats.rankdata(preds) - 0.5) / 400)
    np.testing.assert_allclose(calibrate(preds, knowledge, transport=1).values, exact)
    moved = 5 + 0.7 * (0.75 * calibrate(preds, knowledge).values + 0.25 * exact - 5)
    result = calibrate(preds, knowledge, transport=0.25, skill=0.7, strength=0.4)
    np.testing.assert_allclose(result.values, 0.6 * preds + 0.4 * moved)
    assert result.strength == 0.4


@pytest.mark.parametrize("n", [1000, 20_000])
def test_transport_gives_dry_days(rng, n):
    rain = rng.normal(size=50_000).clip(0) ** 2
    drizzle = rng.gamma(0.7, size=n)
    values = calibrate(drizzle, rain, transport=1).values
    assert np.mean(values == 0) == pytest.approx(0.5, abs=0.015)


def test_skill_is_the_correlation_and_minimises_mse(rng):
    truth, noise = rng.normal(size=(2, 20_000))
    skill = estimate_skill(truth + noise, truth)
    assert skill == pytest.approx(0.5**0.5, abs=0.01)
    mse = [
        np.mean((calibrate(truth + noise, STANDARD, skill=s).values - truth) ** 2)
        for s in (skill - 0.1, skill, skill + 0.1)
    ]
    assert np.argmin(mse) == 1
    season = np.arange(20_000) % 2
    assert estimate_skill(noise + 9 * season, truth + 9 * season, groups=season) < 0.03


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_auto_leaves_true_samples_alone_and_corrects_a_shift(rng, memory):
    samples = np.array([autoregressive(rng, 1000, memory) for _ in range(200)])
    options = {"groups": np.arange(200)[:, None], "strength": "auto", "max_steps": 0}
    result = calibrate(samples, STANDARD, **options)
    alone = np.array(list(result.strength.values())) == 0
    assert alone.mean() > 0.92
    np.testing.assert_array_equal(result.values[alone], samples[alone])
    assert min(calibrate(samples + 2, STANDARD, **options).strength.values()) > 0.9


def test_auto_takes_the_users_effective_size_and_says_why(rng):
    preds = rng.normal(0.3, 1, 2000)
    assert calibrate(preds, STANDARD, strength="auto").strength > 0.9
    trace = calibrate(preds, STANDARD, strength="auto", effective_size=10).history[None]
    assert trace.strength == 0 and "10 independent values" in trace.strength_reason


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_effective_size_against_the_closed_form(rng, memory):
    samples = [autoregressive(rng, 5000, memory) for _ in range(30)]
    sizes = effective_sizes(
        GroupedValues.gather([Columns(np.array(samples), np.arange(30)[:, None])], 30)
    )
    assert np.median(sizes) == pytest.approx(5000 * (1 - memory) / (1 + memory), rel=0.2)


def test_chance_distance_against_simulation(rng):
    levels = np.arange(1, 1000) / 1000
    truth = stats.norm()
    quantiles = np.quantile(rng.normal(size=(400, 2000)), levels, axis=1).T
    simulated = np.mean((quantiles - truth.ppf(levels)) ** 2)
    assert chance_distance(STANDARD.stack, np.array([2000])).item() == pytest.approx(
        simulated, rel=0.1
    )


def test_the_frontier_is_what_calibrate_gives_and_lies_above_its_floor(rng):
    truth, noise = 1e-7 * rng.gamma(2, size=(2, 600))
    actual = frontier(truth + noise, truth, truth[::-1])
    table = actual.table.set_index(["option", "value"])
    for option, value in (("skill", 0.7), ("transport", 0.5), ("strength", "auto")):
        values = calibrate(truth + noise, truth, **{option: value}).values
        assert table.mse[option, value] == pytest.approx(
            np.mean((values - truth) ** 2), rel=1e-12, abs=0
        )
    assert table.mse.idxmin()[0] == "isotonic"
    assert actual.figure().axes[0].get_ylabel() == "MSE"
    assert actual.figure().axes[0].get_ylim()[0] < table.mse.min()


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_false_alarms_are_at_the_nominal_level(rng, memory):
    trials = 300
    p = np.array(
        [
            ksd_test(autoregressive(rng, 400, memory), STANDARD, n_bootstrap=199).p_value
            for _ in range(trials)
        ]
    )
    for level in (0.05, 0.2):
        assert np.mean(p <= level) == pytest.approx(
            level, abs=3 * np.sqrt(level * (1 - level) / trials)
        )


def test_the_test_detects_a_shift_and_a_wrong_spread(rng):
    shifted = autoregressive(rng, 2000, 0.8) + 0.5
    result = ksd_test(shifted, STANDARD)
    assert result.p_value < 0.01
    assert result.statistic == pytest.approx(ksd(shifted, STANDARD).item())
    assert ksd_test(rng.normal(0, 1.3, 1000), STANDARD, bandwidth=0.5).p_value < 0.01
