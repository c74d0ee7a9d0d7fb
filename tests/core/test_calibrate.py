import numpy as np
import pytest
import torch

from dicali import CalibrationMap, CalibrationWarning, Knowledge, Options, calibrate, ksd
from dicali.core.algorithm import normalise
from dicali.core.descent import descend
from dicali.core.samples.knots import knots_of
from dicali.core.samples.pool import Pool

NORMAL = Knowledge.normal(10, 2)
BIMODAL = Knowledge.mixture([0.5, 0.5], [-0.8, 0.8], [0.6, 0.6])


def by_the_book(preds, knowledge, steps=200, patience=20):
    """Algorithm 1, written plainly on ``ksd``, which is itself tested against the pairwise sum."""
    levels = np.arange(1, 1000) / 1000
    x = (preds - preds.mean()) / preds.std() * knowledge.std + knowledge.mean
    iterates = []
    distances = []
    for step in range(steps + 1):
        iterates.append(x)
        distances.append(np.mean((np.quantile(x, levels) - knowledge.quantile(levels)) ** 2))
        if step - np.argmin(distances) >= patience:
            break
        tensor = torch.tensor(x, requires_grad=True)
        gradient = torch.autograd.grad(ksd(tensor, knowledge), tensor)[0].numpy()
        gradient = gradient.clip(-5 * np.median(abs(gradient)), 5 * np.median(abs(gradient)))
        x = np.sort(x - 0.01 * x.std() * gradient / np.sqrt(np.mean(gradient**2)))
    return iterates[np.argmin(distances)], distances


@pytest.mark.parametrize("knowledge", [NORMAL, BIMODAL])
def test_the_defaults_are_the_papers_algorithm(rng, knowledge):
    preds = np.sort(rng.gamma(3, size=301))
    expected, distances = by_the_book(preds, knowledge, steps=40)
    result = calibrate(preds, knowledge, max_steps=40)
    trace = result.history[None]
    np.testing.assert_allclose(result.values, expected, atol=1e-5)
    np.testing.assert_allclose(trace.w2sq, distances, rtol=1e-4)
    assert trace.best_step > 5
    assert trace.ksd[0] == pytest.approx(ksd(result.normalized, knowledge).item(), abs=1e-7)


def test_why_it_stopped(rng):
    trace = calibrate(rng.normal(size=200), NORMAL, patience=3).history[None]
    assert (trace.stop_reason, len(trace.w2sq)) == ("patience", trace.best_step + 4)
    result = calibrate(rng.gamma(2, size=5000), NORMAL, max_steps=0)
    assert result.history[None].stop_reason == "max_steps"
    np.testing.assert_allclose(result.values, result.normalized)
    assert (result.values.mean(), result.values.std()) == pytest.approx((10, 2))


@pytest.mark.parametrize(
    ("draw", "knowledge", "error"),
    [
        (lambda rng: rng.uniform(size=15_000), NORMAL, 0.002),
        (lambda rng: rng.standard_t(4, size=15_000), NORMAL, 0.01),
        (lambda rng: rng.normal(size=15_000), BIMODAL, 0.01),
        (
            lambda rng: rng.normal(size=15_000),
            Knowledge.fit(np.random.default_rng(1).gamma(2, size=9999)),
            0.03,
        ),
    ],
)
@pytest.mark.parametrize("size", [912, 15_000])
def test_knots_stand_in_for_every_value(rng, draw, knowledge, error, size):
    preds = np.sort(draw(rng)[:size])
    every = knots_of(Pool.of(preds), np.array([preds.size]))
    start = normalise(every.x, every, knowledge.stack, moments=True)
    (exact,), _ = descend(start, every, knowledge.stack, Options(), where=np.array([True]))
    gaps = calibrate(preds, knowledge).values - exact
    assert np.sqrt(np.mean(gaps**2)) < error * knowledge.std


@pytest.mark.parametrize(
    ("preds", "dtype"),
    [
        (torch.arange(24.0).reshape(2, 3, 4).bfloat16(), torch.float32),
        (torch.arange(24.0, requires_grad=True).double(), torch.float64),
        (np.arange(24).reshape(4, 6).T, np.float64),
        (np.arange(24, dtype=">f4")[::-1], np.float32),
        (np.ma.masked_equal(np.arange(24.0), 3), np.float64),
    ],
)
def test_the_result_has_the_inputs_shape_and_kind(preds, dtype):
    result = calibrate(preds, NORMAL, max_steps=0)
    for values in (result.values, result.normalized):
        assert (type(values), values.shape, values.dtype) == (type(preds), preds.shape, dtype)
        assert float(values.mean()) == pytest.approx(10)


def test_groups_broadcast(rng):
    knowledge = {month: Knowledge.normal(month, 1) for month in (1, 2, 3)}
    preds = rng.normal(size=(3, 50))
    months = torch.tensor([[3.0], [1.0], [2.0]])
    result = calibrate(preds, knowledge, groups=months, max_steps=0)
    np.testing.assert_allclose(result.values.mean(axis=1), [3, 1, 2])
    assert list(result.history) == [1, 2, 3]
    result.map.save("map.json")
    np.testing.assert_array_equal(CalibrationMap.load("map.json")(preds, months), result.values)
    with pytest.raises(ValueError, match="groups has 7, but the map covers only 1, 2, 3"):
        result.map([0.0], [7])


def test_the_map_continues_at_the_overall_slope(rng):
    preds = rng.normal(size=1000)
    fitted = calibrate(preds, NORMAL, transport=1).map
    np.testing.assert_allclose(np.diff(fitted([10.0, 20.0, 1000.0])), [20, 1960], rtol=0.05)


def test_constant_and_tiny_groups_are_left_with_one_warning(rng):
    preds = np.concatenate([np.full(20, 3.0), [1.0, 2.0], rng.normal(size=30)])
    with pytest.warns(CalibrationWarning, match="2 of 3") as caught:
        result = calibrate(preds, NORMAL, groups=np.repeat([0, 1, 2], [20, 2, 30]))
    assert len(caught) == 1
    np.testing.assert_array_equal(result.values[:22], preds[:22])
    assert [result.history[g].stop_reason for g in (0, 1)] == ["constant", "too few values"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"preds": [1.0, np.inf]}, "1 infinite value.*Replace"),
        ({"preds": []}, "no values"),
        ({"preds": [np.nan]}, "no values"),
        ({"preds": ["a"]}, "real numbers"),
        ({"groups": [1, 2]}, r"shape \(2,\).*\(9,\)"),
        ({"groups": [np.nan] * 9}, "missing"),
        ({"groups": 7, "knowledge": {1: NORMAL}}, "groups has 7, but the knowledge covers only 1"),
        ({"knowledge": {1: NORMAL}}, "Pass groups"),
        ({"knowledge": {1: [2.0, 2.0]}}, "Group 1.*constant"),
        ({"stepsize": 1}, "Did you mean 'step_size'"),
        ({"step_size": 0}, "step_size is 0"),
        ({"patience": 0}, "patience is 0"),
        ({"max_steps": 1.5}, "max_steps is 1.5"),
        ({"bandwidth": np.nan}, "bandwidth is nan"),
        ({"transport": 2}, "from 0 to 1"),
        ({"skill": -1}, "skill is -1"),
        ({"strength": "full"}, '"auto"'),
        ({"normalize": "no"}, "True or False"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        calibrate(**{"preds": np.arange(9.0), "knowledge": NORMAL} | change)
