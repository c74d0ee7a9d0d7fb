import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dicali import Knowledge, denoise, ksd
from dicali.core.discrepancy.stein import ksd_laplacian

MIXTURE = np.array([[0.2, 0.5, 0.3], [-1.0, 0.3, 2.0], [0.3, 0.8, 0.5]])


def pairwise(x, weights, means, stds, h):
    """The definition, with every derivative taken by autograd. It shares no code with dicali."""
    weights = torch.tensor(weights)
    means = torch.tensor(means)
    stds = torch.tensor(stds)
    mean = weights @ means
    std = (weights @ (stds**2 + (means - mean) ** 2)).sqrt()
    z = (x - mean) / std
    components = torch.distributions.Normal((means - mean) / std, stds / std)
    log_p = (components.log_prob(z[:, None]) + weights.log()).logsumexp(1)
    (s,) = torch.autograd.grad(log_p.sum(), z, create_graph=True)
    n = len(z)
    a = z[:, None].expand(n, n).clone()
    b = z[None].expand(n, n).clone()
    k = torch.exp(-((a - b) ** 2) / (2 * h**2))
    k_a, k_b = torch.autograd.grad(k.sum(), (a, b), create_graph=True)
    (k_ab,) = torch.autograd.grad(k_a.sum(), b, create_graph=True)
    u = s[:, None] * s * k + s[:, None] * k_b + s * k_a + k_ab
    return (u * (1 - torch.eye(n))).sum() / (n * (n - 1))


def assert_matches_pairwise(values, h, scale=1.0):
    mixture = MIXTURE * [[1], [scale], [scale]]
    x = torch.tensor(values * scale, requires_grad=True)
    ours = ksd(x, Knowledge.mixture(*mixture), bandwidth=h)
    theirs = pairwise(x, *mixture, h)
    (our_gradient,) = torch.autograd.grad(ours, x)
    (their_gradient,) = torch.autograd.grad(theirs, x)
    assert ours.item() == pytest.approx(theirs.item(), rel=1e-9, abs=1e-12)
    tolerance = 1e-9 * their_gradient.abs().max().item() + 1e-15
    torch.testing.assert_close(our_gradient, their_gradient, rtol=0, atol=tolerance)


def test_check_value():
    x = torch.tensor([-1.5, -0.25, 0.5, 2], dtype=torch.float64, requires_grad=True)
    u = ksd(x, Knowledge.mixture([0.5, 0.5], [-0.8, 0.8], [0.6, 0.6]))
    u.backward()
    assert u.item() == pytest.approx(-1.0036743528989585, abs=1e-13)
    np.testing.assert_allclose(x.grad, [0.87932695, -0.03592491, 0.2785759, -0.58318311], atol=1e-8)


@pytest.mark.parametrize("scale", [1.0, 1e-7])
@pytest.mark.parametrize("outliers", [[], [480.0], [480.0, 480.5, -900.0]])
@pytest.mark.parametrize("h", [3.0, 0.8, 0.1, 0.01])
def test_agrees_with_the_pairwise_sum(rng, h, outliers, scale):
    assert_matches_pairwise(np.append(rng.normal(size=300), outliers), h, scale)


@given(
    st.integers(0, 999),
    st.integers(2, 60),
    st.floats(0.05, 20),
    st.floats(-30, 30),
    st.floats(0.01, 10),
)
def test_agrees_with_the_pairwise_sum_anywhere(seed, n, h, centre, spread):
    assert_matches_pairwise(np.random.default_rng(seed).normal(centre, spread, n), h)


def test_a_long_sample_agrees_with_its_pairwise_sum_by_counts(rng):
    distinct = rng.normal(size=50)
    copies = 2000
    x = torch.tensor(distinct, requires_grad=True)
    knowledge = Knowledge.mixture(*MIXTURE)
    n = 50 * copies
    diagonal = ((knowledge.score(x) * knowledge.std) ** 2 + 1 / 9).sum()
    total = copies**2 * (pairwise(x, *MIXTURE, 3.0) * 50 * 49 + diagonal) - copies * diagonal
    expected = total / (n * (n - 1))
    ours = ksd(x.repeat(copies), knowledge)
    assert ksd(np.tile(distinct, copies), knowledge).item() == pytest.approx(
        expected.item(), rel=1e-9
    )
    gradients = [torch.autograd.grad(u, x)[0] for u in (ours, expected)]
    torch.testing.assert_close(*gradients, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize(("h", "outlier"), [(3.0, 0), (0.1, 400)])
def test_memory_is_linear(rng, h, outlier):
    x = torch.tensor(np.append(rng.normal(size=20_000), outlier), requires_grad=True)
    tracemalloc.start()
    ksd(x, Knowledge.normal(0, 1), bandwidth=h).backward()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 20_000 * 8 < peak < 20_000 * 8 * 200


def test_nan_is_ignored_and_gets_no_gradient():
    x = torch.tensor([0.1, np.nan, 0.7, -1.0], requires_grad=True)
    u = ksd(x, Knowledge.normal(0, 1))
    u.backward()
    assert u == ksd(x.detach()[[0, 2, 3]], Knowledge.normal(0, 1))
    assert x.grad[1] == 0 and x.grad.isfinite().all()


@pytest.mark.parametrize(
    ("preds", "bandwidth", "message"),
    [([1.0], 3, "at least 2"), ([1.0, np.inf], 3, "infinite"), ([1.0, 2.0], 0, "positive")],
)
def test_bad_input(preds, bandwidth, message):
    with pytest.raises(ValueError, match=message):
        ksd(preds, Knowledge.normal(0, 1), bandwidth=bandwidth)


def by_autograd(values, h):
    """The gradient of the KSD, and the sum of its second derivatives."""
    x = torch.tensor(values, requires_grad=True)
    (gradient,) = torch.autograd.grad(pairwise(x, *MIXTURE, h), x, create_graph=True)
    second = [torch.autograd.grad(g, x, retain_graph=True)[0][i] for i, g in enumerate(gradient)]
    return gradient.detach().numpy(), sum(second).item()


@pytest.mark.parametrize("outliers", [[], [48.0], [48.0, 48.5, -90.0]])
@pytest.mark.parametrize("h", [3.0, 0.5, 0.05])
def test_the_sum_of_second_derivatives_is_autograds(rng, h, outliers):
    values = np.append(rng.normal(size=40), outliers)
    known = Knowledge.mixture(*MIXTURE)
    actual = ksd_laplacian(known.standardise(values), known, h) / known.std**2
    assert actual == pytest.approx(by_autograd(values, h)[1], rel=1e-8)


def test_the_denoising_step_is_proposition_1s(rng):
    values = rng.normal(0.5, 1.4, 40)
    gradient, laplacian = by_autograd(values, 2.0)
    np.testing.assert_allclose(
        denoise(values, Knowledge.mixture(*MIXTURE), 0.4, bandwidth=2.0),
        values - 0.4**2 * laplacian / (gradient @ gradient) * gradient,
    )
