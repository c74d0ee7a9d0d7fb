"""Picking folds out of a sorted column gives what sorting those folds gives."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dicali.core.samples.pool import Pool
from dicali.tuning.sorted_column import SortedColumn

LEVELS = np.linspace(0, 1, 9)


@given(
    seed=st.integers(0, 99),
    n_groups=st.integers(1, 5),
    folds=st.sets(st.integers(0, 3), min_size=1),
    is_weighted=st.booleans(),
)
def test_some_folds_of_a_sorted_column(seed, n_groups, folds, is_weighted):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=200)
    codes = rng.integers(n_groups, size=200)
    fold_of = rng.integers(4, size=200)
    weights = rng.uniform(0.1, 0.3, 200) if is_weighted else None
    sizes = np.bincount(4 * codes + fold_of, minlength=4 * n_groups).reshape(n_groups, 4)
    kept = np.isin(fold_of, list(folds))
    expected = Pool.of(values[kept], codes[kept], n_groups, weights[kept] if is_weighted else None)

    column = SortedColumn.of(values, codes, weights, fold_of, sizes)
    for _ in range(2):  # a pool uses up its weights, which must not be the column's own
        actual = column.pool(folds)
        np.testing.assert_allclose(actual.quantiles(LEVELS), expected.quantiles(LEVELS))
        np.testing.assert_allclose(actual.units, expected.units)
    np.testing.assert_array_equal(column.at_ranks_of(column, folds), actual.local.values)
