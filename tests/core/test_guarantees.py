"""What the algorithm promises, on generated cases."""

import random
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dicali import Knowledge, calibrate

SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.gamma(1.5, size=n),
    "bimodal": lambda rng, n: rng.normal(rng.choice([-2, 2], n), 0.4),
    "rounded": lambda rng, n: rng.normal(size=n).round(1),
    "rain": lambda rng, n: rng.normal(0.3, 1, size=n).clip(0) ** 2,
    "outlier": lambda rng, n: np.append(rng.normal(size=n - 1), 400),
}
pytestmark = pytest.mark.filterwarnings("ignore::dicali.CalibrationWarning")


@dataclass
class Case:
    preds: np.ndarray
    samples: np.ndarray
    bounds: tuple | None
    options: dict

    def knowledge(self, scale=1.0):
        bounds = self.bounds and tuple(bound and bound * scale for bound in self.bounds)
        return Knowledge.fit(self.samples * scale, bounds=bounds)

    def run(self, preds=None, scale=1.0, **more):
        preds = self.preds if preds is None else preds
        return calibrate(preds * scale, self.knowledge(scale), **self.options | more)


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 9999)))
    shapes = st.sampled_from(list(SHAPES))
    preds = SHAPES[draw(shapes)](rng, draw(st.sampled_from([12, 40, 300, 5000])))
    options = {
        "normalize": st.booleans(),
        "step_size": st.sampled_from([0.01, 0.3]),
        "bandwidth": st.sampled_from([0.2, 3.0]),
        "transport": st.sampled_from([0.5, 1.0]),
        "skill": st.sampled_from([0.6, 1.3]),
        "strength": st.sampled_from([0.0, 0.4, "auto"]),
    }
    chosen = {"max_steps": 30} | draw(st.fixed_dictionaries({}, optional=options))
    return Case(
        preds, SHAPES[draw(shapes)](rng, 500), draw(st.sampled_from([None, (-0.1, 1.7)])), chosen
    )


@given(cases(), st.sampled_from([np.float32, np.float64]), st.integers(0, 30))
def test_bounds_hold_at_every_step(case, dtype, steps):
    result = case.run(case.preds.astype(dtype), max_steps=steps)
    low, high = case.knowledge().bounds
    for values in (result.values, result.normalized, result.map(np.array([-1e30, 1e30], dtype))):
        assert values.dtype == dtype and np.isfinite(values).all()
        assert low is None or float(values.min()) >= low
        assert high is None or float(values.max()) <= high


@given(cases())
def test_order_is_kept_and_equal_inputs_stay_equal(case):
    preds = np.append(case.preds, case.preds[:5])
    result = case.run(preds)
    assert (np.diff(result.values[np.argsort(preds)]) >= 0).all()
    np.testing.assert_array_equal(result.values[-5:], result.values[:5])
    assert (np.diff(result.map(np.linspace(-500, 500, 20_001))) >= 0).all()


@given(cases())
def test_nan_stays_and_is_ignored(case):
    gaps = np.arange(0, case.preds.size, 3)
    values = case.run(np.insert(case.preds, gaps, np.nan)).values
    np.testing.assert_array_equal(values, np.insert(case.run().values, gaps, np.nan))


@given(cases())
def test_a_run_repeats_and_changes_nothing_else(case):
    def states():
        return (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            np.random.get_state()[2],
            torch.get_rng_state().tolist(),
        )

    tensor = torch.tensor(case.preds)
    before = states()
    first = calibrate(tensor, case.knowledge(), **case.options).values
    np.testing.assert_array_equal(tensor, case.preds)
    np.testing.assert_array_equal(first, case.run().values)
    assert states() == before


@given(cases(), st.sampled_from([1e-7, 3.7, 1e12, 1e-100, 1e100]))
def test_units_do_not_matter(case, scale):
    np.testing.assert_allclose(
        case.run(scale=scale).values / scale, case.run().values, rtol=1e-7, atol=1e-7
    )


@given(cases())
def test_the_map_reproduces_the_values(case):
    result = case.run()
    np.testing.assert_array_equal(result.map(case.preds), result.values)
    np.testing.assert_array_equal(result.map(case.preds[3:4]), result.values[3:4])


@given(cases(), cases())
def test_a_group_is_calibrated_as_if_alone(a, b):
    groups = np.repeat(["a", "b"], [a.preds.size, b.preds.size])
    knowledge = {"a": a.knowledge(), "b": b.knowledge()}
    together = calibrate(np.append(a.preds, b.preds), knowledge, groups=groups, **a.options).values
    alone = [calibrate(c.preds, c.knowledge(), **a.options).values for c in (a, b)]
    np.testing.assert_allclose(together, np.concatenate(alone), rtol=1e-7, atol=1e-7)


@given(cases())
def test_the_best_iterate_is_kept(case):
    case.bounds = (None, None)  # point masses are set aside, and have no part in the trace
    result = case.run(transport=0, skill=1, strength=1)
    trace = result.history[None]
    levels = np.arange(1, 1000) / 1000
    assert trace.w2sq[trace.best_step] == pytest.approx(trace.w2sq.min())
    if case.preds.size <= 400:
        gaps = np.quantile(result.values, levels) - case.knowledge().quantile(levels)
        assert np.mean(gaps**2) == pytest.approx(trace.w2sq.min(), rel=1e-4)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=30),
    st.booleans(),
)
def test_any_finite_input_gives_finite_ordered_output(numbers, normalize):
    preds = np.sort(numbers * 2)
    values = calibrate(preds, Knowledge.normal(5, 2), normalize=normalize, max_steps=5).values
    assert np.isfinite(values).all() and (values[1:] >= values[:-1]).all()
