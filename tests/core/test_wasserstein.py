import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dicali import Knowledge, squared_wasserstein


@given(st.integers(0, 999), st.integers(1, 200), st.integers(1, 200))
def test_agrees_with_pot(seed, n, m):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=n)
    b = rng.gamma(2, size=m).round(1)
    assert squared_wasserstein(a, b).item() == pytest.approx(
        ot.wasserstein_1d(a, b, p=2), rel=1e-10
    )


def test_on_the_papers_quantiles(rng):
    a = rng.normal(size=70)
    b = rng.normal(size=300)
    levels = np.arange(1, 1000) / 1000
    expected = np.mean((np.quantile(a, levels) - np.quantile(b, levels)) ** 2)
    assert squared_wasserstein(a, b, n_quantiles=999).item() == pytest.approx(expected)


@pytest.mark.parametrize("n_quantiles", [None, 999])
def test_between_normals(rng, n_quantiles):
    actual = squared_wasserstein(
        rng.normal(1, 3, 200_000), Knowledge.normal(0, 1), n_quantiles=n_quantiles
    )
    assert actual.item() == pytest.approx(1**2 + 2**2, rel=0.02)


@pytest.mark.parametrize("n_quantiles", [None, 9])
def test_gradients(rng, n_quantiles):
    a = torch.tensor(rng.normal(size=7), requires_grad=True)
    b = torch.tensor(rng.normal(size=11), requires_grad=True)
    distance = lambda *pair: squared_wasserstein(*pair, n_quantiles=n_quantiles)  # noqa: E731
    assert torch.autograd.gradcheck(distance, (a, b))
    assert torch.autograd.gradcheck(distance, (a, Knowledge.normal(0, 1)))


def test_more_values_than_torch_quantile_takes():
    values = torch.zeros(2**24 + 1)
    assert squared_wasserstein(values, [2.0], n_quantiles=9) == 4


def test_nan_is_ignored_and_nothing_is_refused():
    assert squared_wasserstein([1.0, np.nan], [np.nan, 3.0, 3.0]) == 4
    with pytest.raises(ValueError, match="other has no values"):
        squared_wasserstein([1.0], [np.nan])
