"""``tune`` on simulated forecasts, whose best map is known."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import dicali
from dicali import CalibrationWarning, Knowledge, tune
from dicali.core.discrepancy.scores import errors
from dicali.tuning.folds import Folds, PairTable

NORMAL = Knowledge.normal(0, 1)
asks_about_trust = pytest.mark.filterwarnings("ignore:The result hangs on the reference")


def pairs(n=4000, rho=0.6, seed=0, shift=0.0):
    """Predictions with a bias of 3 and twice the spread, and a standard normal truth."""
    z, noise = np.random.default_rng(seed).normal(size=(2, n))
    return 3 + 2 * (z + shift), shift + rho * z + np.sqrt(1 - rho**2) * noise


def rain(score, dry=0.5):
    return stats.gamma(0.8, scale=6).ppf(((stats.norm.cdf(score) - dry) / (1 - dry)).clip(0))


def total(values, target, groups=None):
    return sum(errors(values, target, groups, weighted=False).values())


@pytest.mark.parametrize(("objective", "slope"), [("mse", 0.6), ("balanced", 0.8)])
def test_normal_data_gets_the_known_optimum(objective, slope):
    fitted = tune(*pairs(50_000), objective=objective).map
    np.testing.assert_allclose(fitted([1.0, 3, 5]), [-slope, 0, slope], atol=0.03)


@pytest.mark.parametrize("seed", range(8))
@asks_about_trust
def test_any_model_keeps_its_order_and_is_not_harmed(seed):
    rng = np.random.default_rng(seed)
    z, noise = rng.normal(size=(2, 2, 3000))
    rho = rng.uniform(0.3, 0.99)
    shape = [rain, np.tanh, np.exp, np.round][seed % 4]
    truth = shape(rho * z + np.sqrt(1 - rho**2) * noise)
    preds = shape(z * rng.uniform(0.6, 1.1) + rng.normal(0, 0.3))
    groups = np.arange(3000) % 3
    tuned = tune(preds[0], truth[0], truth[0], groups=groups)
    for values in (tuned.map(preds[1], groups), tuned(preds[1], groups).values):
        assert total(values, truth[1], groups) < 1.02 * total(preds[1], truth[1], groups)
        assert (np.diff(values[::3][preds[1, ::3].argsort()]) >= 0).all()


def test_perfect_predictions_stay():
    x = pairs()[0]
    np.testing.assert_allclose(tune(x, x).map(x), x)


def test_units_do_not_matter():
    x, y = pairs()
    new = pairs(seed=1)[0]
    plain = tune(x, y, NORMAL)(new)
    scaled = tune(1e-6 * x + 1, 1e-6 * y + 1, Knowledge.normal(1, 1e-6))(1e-6 * new + 1)
    np.testing.assert_allclose((scaled.values - 1) * 1e6, plain.values, atol=1e-3)


def test_dry_days_stay_dry_and_rain_is_never_negative():
    x, y = pairs(rho=0.9)
    preds = 1.5 * rain((x - 3) / 2, 0.3)
    truth = rain(y)
    values = tune(preds, truth).map(preds)
    assert values.min() == 0
    assert np.mean(values == 0) == pytest.approx(0.5, abs=0.03)


@asks_about_trust
def test_given_bounds_hold():
    x, y = pairs()
    tuned = tune(x, y.clip(-1, 1), Knowledge.normal(0, 1, bounds=(-1, 1)))
    for values in (tuned.map(5 * x), tuned(5 * x).values):
        assert np.abs(values).max() == 1


def test_gaps_and_weights_of_zero_leave_pairs_out():
    x, y = pairs()
    kept = np.arange(x.size) % 3 > 0
    expected = tune(x[kept], y[kept]).map(x)
    np.testing.assert_allclose(tune(x, np.where(kept, y, np.nan)).map(x), expected)
    weighted = tune(x, np.where(kept, y, 50), weights=kept).map(x)
    np.testing.assert_allclose(weighted, expected, atol=0.03)


def test_weights_choose_whose_bias_counts():
    x, y = pairs()
    odd = np.arange(x.size) % 2
    fitted = tune(x, y + 4 * odd, weights=np.where(odd, 1e-4, 1)).map
    assert fitted(x).mean() == pytest.approx(0, abs=0.1)


def test_tensors_keep_their_kind_and_their_gaps():
    x, y = (torch.tensor(column).float().reshape(-1, 4) for column in pairs())
    x[0, 0] = torch.nan
    values = tune(x, y, NORMAL, groups=np.arange(4))(x, np.arange(4)).values
    assert values.dtype == torch.float32
    assert torch.equal(values.isnan(), x.isnan())


@asks_about_trust
def test_trust_follows_the_evidence():
    later = pairs(seed=1, shift=1)[0]
    # The model follows a warming, of which the knowledge knows nothing.
    stale = tune(*pairs(shift=0.1), NORMAL)(later)
    assert stale.trust < 0.05
    # The validation period was unusually cold, and the knowledge is right.
    fresh = tune(*pairs(), Knowledge.normal(1, 1))(later)
    assert fresh.trust > 0.95
    assert fresh.values.mean() == pytest.approx(1, abs=0.05)


def test_a_given_trust_blends():
    later = pairs(seed=1)[0]
    none = tune(*pairs(), Knowledge.normal(2, 1), trust=0)(later)
    half = tune(*pairs(), Knowledge.normal(2, 1), trust=0.5)(later)
    full = tune(*pairs(), Knowledge.normal(2, 1), trust=1)(later)
    np.testing.assert_allclose(none.values, tune(*pairs()).map(later))
    np.testing.assert_allclose(half.values, (none.values + full.values) / 2)
    assert (half.trust, full.values.mean()) == (0.5, pytest.approx(2, abs=0.05))


def test_a_cross_validated_value_never_saw_its_own_fold():
    x, y = pairs(400)

    def values(target):
        table = PairTable(x, target, np.zeros(400, int), None)
        return Folds(table, np.array([[-np.inf, np.inf]]), False).cross_validated("balanced")

    plain = values(y)
    changed = values(y + 9 * (np.arange(400) < 100))
    np.testing.assert_array_equal(plain[:100], changed[:100])
    assert (plain[100:] != changed[100:]).all()


@pytest.mark.parametrize("fold", range(4))
def test_a_held_out_fold_is_matched_without_its_own_labels(fold):
    preds, target = pairs(400)
    in_fold = np.arange(400) // 100 == fold

    def held_out(labels):
        table = PairTable(preds, labels, np.zeros(400, int), None)
        return Folds(table, np.array([[-np.inf, np.inf]]), False).held_out()

    plain = held_out(target)
    changed = held_out(target + 9 * in_fold)
    np.testing.assert_array_equal(plain.terms[:, in_fold], changed.terms[:, in_fold])
    assert (plain.terms[0, ~in_fold] != changed.terms[0, ~in_fold]).all()


@asks_about_trust
def test_it_saves_and_pickles():
    x, y = pairs()
    groups = np.array(["a", "b"]).repeat(2000)
    tuned = tune(x, y, {"a": NORMAL, "b": Knowledge.normal(1, 1)}, groups=groups)
    tuned.save("t.json")
    for copy in (tune.load("t.json"), pickle.loads(pickle.dumps(tuned))):
        np.testing.assert_allclose(copy(x, groups).values, tuned(x, groups).values)
        assert str(copy) == tuned.summary
    saved = json.loads(Path("t.json").read_text())
    saved["choice"]["paired"][1] = -1
    Path("t.json").write_text(json.dumps(saved))
    with pytest.raises(ValueError, match="t.json is damaged"):
        tune.load("t.json")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": np.arange(4000) // 5}, "Too few labelled pairs"),
        ({"objective": "mae"}, "not an objective"),
        ({"trust": 2, "knowledge": NORMAL}, "trust"),
        ({"trust": 1}, "no knowledge to trust"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        tune(*pairs(), **arguments)


def test_a_group_that_validation_never_saw():
    x, y = pairs()
    tuned = tune(x, y, groups=np.arange(4000) % 2)
    with pytest.warns(CalibrationWarning, match="had no validation data"):
        np.testing.assert_allclose(tuned(x, np.full(4000, 7)).values, x)
    with pytest.raises(ValueError, match="7"):
        tuned.map(x, 7)


@pytest.mark.parametrize("constant", [False, True])
def test_a_model_with_no_skill_is_told_so(constant):
    x, y = pairs(rho=0)
    with pytest.warns(CalibrationWarning, match="no skill"):
        tuned = dicali.tune(np.full(4000, 3.0) if constant else x, y, objective="mse")
    assert np.abs(tuned.map([3.0])) < 0.1


def test_a_season_with_no_rain_gives_no_negative_rain():
    preds = rain(pairs()[1])
    with pytest.warns(CalibrationWarning, match="no skill"):
        assert tune(preds, 0 * preds).map(preds).min() == 0


def test_a_knowledge_in_other_units_is_not_trusted_in_silence():
    x, y = pairs()
    with pytest.warns(CalibrationWarning, match="Check its units"):
        tune(x, y, Knowledge.normal(273, 1))(x)
