"""Many groups as arrays give what each group gives on its own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dicali import Knowledge, calibrate
from dicali.core.samples.grouped_values import Columns, GroupedValues
from dicali.core.samples.pool import Pool


@given(
    st.integers(0, 999),
    st.sampled_from([(6, 1, 1), (1, 5, 1), (1, 1, 40), (6, 1, 40), (6, 5, 40), (40,)]),
    st.sampled_from([np.float32, np.float64]),
    st.booleans(),
)
def test_a_pool_against_numpy(seed, layout, dtype, weighted):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(6, 5, 40)).round(1).astype(dtype)
    codes = rng.integers(-1, 7, layout)
    values[rng.random(values.shape) < rng.choice([0, 0.3])] = np.nan
    weights = rng.integers(0, 4, (5, 1)).astype(float) if weighted else None
    grouped = GroupedValues.gather([Columns(values, codes, weights, companions=-values)], 8).sort()
    pool = Pool(grouped)
    levels = np.linspace(0, 1, 9)
    for group in range(8):
        chosen = (codes == group) & ~np.isnan(values)
        repeats = np.broadcast_to(1 if weights is None else weights, values.shape)[chosen]
        repeated = values[chosen].repeat(repeats.astype(int)).astype(float)
        held = slice(grouped.starts[group], grouped.stops[group])
        np.testing.assert_array_equal(grouped.companions[held], -grouped.values[held])
        assert pool.sizes[group] == repeated.size
        assert pool.weight_through(np.zeros((8, 1)))[group] == np.count_nonzero(repeated <= 0)
        if repeated.size:
            np.testing.assert_allclose(
                pool.quantiles(levels)[group], np.quantile(repeated, levels), atol=1e-9
            )
            assert np.array(pool.moments)[:, group] == pytest.approx(
                [repeated.mean(), repeated.std()], abs=1e-9
            )


@pytest.mark.filterwarnings("ignore::dicali.CalibrationWarning")
@pytest.mark.parametrize(
    "options", [{"max_steps": 15}, {"transport": 1}, {"strength": "auto", "max_steps": 0}]
)
def test_unlike_groups_in_one_block_are_calibrated_as_if_alone(rng, options):
    sizes = [1, 7, 8, 30, 399, 401, 900, 2048, 2049, 50] * 4
    kinds = [
        Knowledge.normal(5, 2),
        Knowledge.fit(rng.gamma(2, size=900), n_components=3),
        Knowledge.fit(rng.normal(size=900).clip(0)),
        Knowledge.fit(rng.normal(size=900).clip(-1, 1)),
    ]
    preds = [rng.gamma(3, size=size).round(1 + n % 5) - n % 3 for n, size in enumerate(sizes)]
    knowledge = {n: kinds[n // 10] for n in range(40)}
    together = calibrate(
        np.concatenate(preds), knowledge, groups=np.repeat(range(40), sizes), **options
    )
    alone = [calibrate(x, knowledge[n], **options) for n, x in enumerate(preds)]
    for name in ("values", "normalized"):
        expected = np.concatenate([getattr(pool, name) for pool in alone])
        np.testing.assert_allclose(getattr(together, name), expected, atol=1e-6)
    reasons = [pool.history[None].stop_reason for pool in alone]
    assert [trace.stop_reason for trace in together.history.values()] == reasons


def test_a_long_descent_keeps_its_whole_trace(rng):
    result = calibrate(rng.normal(size=50), Knowledge.normal(0, 1), max_steps=700, patience=700)
    assert result.history[None].ksd.size == 701 and np.isfinite(result.history[None].ksd).all()
