"""A good reference is used in full, a doubtful one raises a question, and bounds hold."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from dicali import CalibrationWarning, ErrorModel, Knowledge, tune

QUESTION = "Does the reference describe this place and period.*trust=1.*trust=0"


def unbiased_pairs(rng, mean=20.0, error=3.0, size=4000):
    """As after a random split of the training set: the errors sum to 0."""
    preds = rng.normal(mean, 4, size)
    errors = rng.normal(0, error, size)
    return preds, preds + errors - errors.mean()


@pytest.mark.parametrize("objective", ["balanced", "mse"])
@pytest.mark.parametrize("seed", range(4))
def test_full_trust_gives_each_group_the_references_mean(seed, objective):
    rng = np.random.default_rng(seed)
    groups = np.arange(4000) % 2
    means = rng.uniform(0, 40, 2)
    known = {group: Knowledge.normal(mean, 5) for group, mean in enumerate(means)}
    tuned = tune(*unbiased_pairs(rng), known, groups=groups, trust=1, objective=objective)
    values = tuned(rng.normal(20, 4, 4000), groups).values
    np.testing.assert_allclose(values.reshape(-1, 2).mean(axis=0), means, atol=0.02)


def test_full_trust_takes_the_references_spread_too(rng):
    # ρ is 0.8, so the balanced optimum has (1 + ρ) / 2 of the reference's spread.
    tuned = tune(*unbiased_pairs(rng, size=50_000), Knowledge.normal(25, 10), trust=1)
    assert tuned(rng.normal(20, 4, 5000)).values.std() == pytest.approx(9, rel=0.03)


def test_a_perfect_model_still_follows_a_trusted_reference(rng):
    preds = rng.normal(20, 4, 1000)
    values = tune(preds, preds, Knowledge.normal(25, 5), trust=1)(preds).values
    assert values.mean() == pytest.approx(25, abs=0.02)


@pytest.mark.parametrize("unit", [1e-5, 1, 1e4])
def test_the_question_gives_both_results(rng, unit):
    preds, target = np.multiply(unbiased_pairs(rng, error=0.8), unit)
    tuned = tune(preds, target, Knowledge.normal(23.5 * unit, 4 * unit))
    with pytest.warns(CalibrationWarning, match=QUESTION) as caught:
        tuned(preds)
    (warning,) = caught
    means = np.array(re.findall(r"a mean of ([\d.]+)", str(warning.message)), float)
    np.testing.assert_allclose(means / unit, [20, 23.5], atol=0.2)


def test_groups_that_part_in_opposite_directions_raise_the_question(rng):
    groups = np.arange(4000) % 2
    known = {0: Knowledge.normal(16, 5), 1: Knowledge.normal(24, 5)}
    preds, target = unbiased_pairs(rng)
    with pytest.warns(CalibrationWarning, match=QUESTION):
        tune(preds, target, known, groups=groups)(preds, groups)


@pytest.mark.parametrize(("mean", "trust"), [(20.3, "auto"), (30, 0), (30, 0.5), (30, 1)])
def test_nothing_is_asked_if_little_is_at_stake_or_the_user_has_answered(rng, recwarn, mean, trust):
    preds, target = unbiased_pairs(rng)
    tune(preds, target, Knowledge.normal(mean, 5), trust=trust)(preds)
    assert not recwarn


def test_a_tuning_that_was_saved_without_its_score_asks_too(rng):
    preds, target = unbiased_pairs(rng)
    tuned = tune(preds, target, Knowledge.normal(30, 5))
    tuned.save("tuning.json")
    saved = json.loads(Path("tuning.json").read_text())
    score = saved["choice"].pop("held_out_score")
    Path("tuning.json").write_text(json.dumps(saved))
    loaded = tune.load("tuning.json")
    assert loaded.choice.held_out_score == pytest.approx(score, rel=1e-3)
    with pytest.warns(CalibrationWarning, match=QUESTION):
        loaded(preds)


@pytest.mark.parametrize("ranks", ["batch", "fitted"])
@pytest.mark.parametrize("known", [Knowledge.normal(14, 5), Knowledge.normal(20, 2)])
def test_a_forecast_asks_about_a_reference_that_would_break_its_intervals(rng, ranks, known):
    model = ErrorModel.fit(*unbiased_pairs(rng))
    preds, truth = unbiased_pairs(rng)
    with pytest.warns(CalibrationWarning, match=QUESTION) as caught:
        low, high = model.predict(preds, known, ranks=ranks).quantile([0.05, 0.95])
    stated = int(re.search(r"cover only (\d+)%", str(caught[0].message))[1]) / 100
    assert stated == pytest.approx(np.mean((low <= truth) & (truth <= high)), abs=0.04)


def test_a_forecast_asks_nothing_if_the_model_follows_the_reference(rng, recwarn):
    model = ErrorModel.fit(*unbiased_pairs(rng))
    model.predict(unbiased_pairs(rng, mean=24)[0], Knowledge.normal(24, 5))
    model.predict([31.0], Knowledge.normal(20, 5), ranks="fitted")
    assert not recwarn


def test_a_forecast_takes_either_answer(rng):
    model = ErrorModel.fit(*unbiased_pairs(rng))
    preds = unbiased_pairs(rng)[0]
    known = Knowledge.normal(10, 5)
    assert model.predict(preds, known, trust=1).mean.mean() == pytest.approx(10, abs=0.05)
    without = model.predict(preds, known, trust=0)
    np.testing.assert_array_equal(without.mean, model.predict(preds).mean)
    with pytest.raises(ValueError, match="not from a blend"):
        model.predict(preds, known, trust=0.5)


@pytest.mark.parametrize("seed", range(8))
def test_a_positive_quantity_is_never_mapped_below_zero(seed):
    rng = np.random.default_rng(seed)
    signal, later = rng.gamma(rng.uniform(0.8, 2), size=(2, 2000))
    groups = np.arange(2000) % 2
    preds = rng.uniform(0.02, 1) + signal
    flow = 0.1 + signal ** rng.uniform(1, 1.5) * rng.lognormal(0, 0.3, 2000)
    reference = 0.05 + later * rng.uniform(0.3, 1)
    sweep = np.linspace(-1, 30, 2000)
    for trust in (0, 0.4, 1):
        tuned = tune(preds, flow, reference, groups=groups, trust=trust)
        for fitted in (tuned.map, tuned(later + 0.5, groups).map):
            assert fitted(sweep, groups).min() >= 0


@pytest.mark.parametrize("seed", range(4))
def test_wind_speeds_stay_positive_and_summer_temperatures_need_not(seed):
    rng = np.random.default_rng(seed)
    wind = 7 * rng.weibull(2, 3000)
    tuned = tune(3 + 0.5 * wind + rng.random(3000), wind)
    assert tuned.map(np.linspace(0, 5, 50)).min() == 0
    summer = rng.normal(18, 4, 3000)
    assert tune(summer + rng.normal(0, 1, 3000), summer).map([-5.0]) < -3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sign", [1, -1])
def test_full_trust_gives_a_drier_references_mean_in_spite_of_the_bound(seed, sign):
    rng = np.random.default_rng(seed)

    def rain(signal):
        return sign * np.maximum(signal, 0) ** 2

    signal, noise, later, other = rng.normal(size=(4, 3000))
    reference = rain(other - 1.2)
    tuned = tune(rain(0.7 * signal + 0.4 * noise + 0.3), rain(signal), reference, trust=1)
    values = tuned(rain(0.8 * later)).values
    assert values.mean() == pytest.approx(reference.mean(), rel=0.08)
    assert (sign * values).min() == 0


def test_a_reference_with_negative_values_lifts_that_bound(rng):
    preds = 0.1 + rng.gamma(1.2, size=2000)
    tuned = tune(preds, preds * rng.lognormal(0, 0.2, 2000), Knowledge.normal(0.5, 2), trust=1)
    assert tuned(preds).values.min() < -2
