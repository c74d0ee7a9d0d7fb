import pickle

import numpy as np
import pytest
import torch

import dicali
from dicali import (
    CalibrationWarning,
    KernelSteinDiscrepancy,
    Knowledge,
    KSDLoss,
    MMDLoss,
    WassersteinLoss,
    ksd,
    squared_wasserstein,
)

MIXTURE = np.array([[0.4, 0.6], [-1.0, 2.0], [0.5, 1.0]])
KNOWLEDGE = Knowledge.mixture(*MIXTURE)


def pairwise_mmd(x, knowledge):
    """With a Gaussian kernel one standard deviation wide, and the mixture in closed form."""
    w, m, s = torch.tensor(MIXTURE)
    n = len(x)
    h2 = knowledge.std**2

    def kernel(gap, variance):
        return torch.exp(-(gap**2) / (2 * (h2 + variance))) * (h2 / (h2 + variance)) ** 0.5

    within = (kernel(x[:, None] - x, 0).sum() - n) / (n * (n - 1))
    theirs = w @ kernel(m[:, None] - m, s[:, None] ** 2 + s**2) @ w
    return within - 2 * (kernel(x[:, None] - m, s**2) @ w).mean() + theirs


@pytest.mark.parametrize(
    ("kind", "definition"),
    [
        (KSDLoss, ksd),
        (WassersteinLoss, lambda x, k: squared_wasserstein(x, k) / k.std**2),
        (MMDLoss, pairwise_mmd),
    ],
)
def test_groups_average_the_definition(rng, kind, definition):
    x = torch.tensor(np.append(rng.normal(size=41), np.nan), requires_grad=True)
    groups = np.repeat([3, 5, 9, 3], [10, 30, 1, 1])
    shifted = Knowledge.mixture(*(MIXTURE + np.array([[0], [7], [0]])))
    loss = kind({5: shifted, 3: KNOWLEDGE, 9: KNOWLEDGE})(
        x + torch.tensor(7.0 * (groups == 5)), groups
    )
    expected = 0.25 * definition(x[:10], KNOWLEDGE) + 0.75 * definition(x[10:40], KNOWLEDGE)
    torch.testing.assert_close(loss, expected, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(
        *(torch.autograd.grad(value, x) for value in (loss, expected)), rtol=1e-4, atol=1e-6
    )


@pytest.mark.parametrize("kind", [KSDLoss, WassersteinLoss, MMDLoss])
@pytest.mark.parametrize("size", [1, 16])
def test_constant_or_single_predictions_give_finite_gradients(kind, size):
    x = torch.zeros(size, requires_grad=True)
    kind(KNOWLEDGE)(x).backward()
    assert x.grad.isfinite().all()


@pytest.mark.parametrize("size", [200, 20_000])
@pytest.mark.parametrize(
    "use", [KSDLoss, KernelSteinDiscrepancy, lambda known: ksd([0.5, 1.0, 2.0], known)]
)
def test_a_ksd_against_tied_values_gets_a_warning(rng, use, size):
    rain = rng.gamma(0.7, 5, size) * (rng.random(size) < 0.3)
    for tied in (rain, rng.poisson(2, size), rng.normal(0.6, 0.6, size).clip(0, 1)):
        with pytest.warns(CalibrationWarning, match="Use the Wasserstein"):
            use(Knowledge.fit(tied))
    use(Knowledge.fit(rng.normal(10, 3, size).round(1)))
    use(Knowledge.normal(0, 1, bounds=(0, None)))


KINDS = [KSDLoss, WassersteinLoss, MMDLoss]
EXACT = {
    KSDLoss: ksd,
    WassersteinLoss: lambda *a, **k: squared_wasserstein(*a, **k) / KNOWLEDGE.std**2,
}


def assert_alike(loss, expected, x):
    torch.testing.assert_close(loss, expected, rtol=1e-4, atol=1e-5)
    ours = torch.autograd.grad(loss, x)[0]
    exact = torch.autograd.grad(expected, x)[0]
    assert (ours - exact).norm() < 1e-3 * exact.norm()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_any_batch_matches_the_definition(kind, seed):
    """Narrow, wide, far off, and with outliers."""
    rng = np.random.default_rng(seed)
    values = rng.normal(rng.choice([0, 3, 200]), 10.0 ** (seed % 4 - 1.5), rng.integers(5, 400))
    values[: seed % 3] = [1e4, -3e6][: seed % 3]
    x = torch.tensor(values, requires_grad=True)
    assert_alike(kind(KNOWLEDGE)(x), EXACT.get(kind, pairwise_mmd)(x, KNOWLEDGE), x)


@pytest.mark.parametrize("kind", KINDS)
def test_weights(rng, kind):
    x = torch.tensor(rng.normal(size=90), requires_grad=True)
    groups = torch.arange(90) % 2
    loss = kind(KNOWLEDGE)
    repeats = torch.tensor(rng.integers(0, 4, 90))
    repeated = (column.repeat_interleave(repeats) for column in (x, groups))
    assert_alike(loss(x, groups, repeats), loss(*repeated), x)
    for weights in (rng.random(90), 1e9 * rng.random(90)) if kind in EXACT else ():
        assert_alike(loss(x, weights=weights), EXACT[kind](x, KNOWLEDGE, weights=weights), x)
    with pytest.raises(ValueError, match="weights has a negative"):
        loss(x, weights=repeats - 1)


@pytest.mark.parametrize("kind", KINDS)
def test_labels_of_any_kind_and_leads(rng, kind):
    x = torch.tensor(rng.normal(size=(30, 2, 3)))
    other = Knowledge.normal(1, 1)
    loss = kind({"a": other, 7: KNOWLEDGE, 2: other, "b": KNOWLEDGE})
    parts = [(KNOWLEDGE, x[:, 0]), (other, x[:, 1])]
    expected = sum(kind(known)(within[:, lead]) for known, within in parts for lead in range(3)) / 6
    for groups in (torch.tensor([[7], [2]]), np.array([[7], [2]]), [["b"], ["a"]]):
        torch.testing.assert_close(loss(x, groups, lead_axis=-1), expected)
    for groups in (torch.tensor([[7], [3]]), [[7], [3]]):
        with pytest.raises(ValueError, match="groups has 3"):
            loss(x, groups)
    with pytest.raises(ValueError, match="Pass groups"):
        loss(x)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:The knowledge has tied values")
def test_on_rain_the_gradient_vanishes_at_the_true_distribution(rng, kind):
    rain = rng.gamma(0.7, 5, 20_000) * (rng.random(20_000) < 0.3)
    loss = kind(Knowledge.fit(rain))

    def slope(values):
        x = torch.tensor(values, requires_grad=True)
        return torch.autograd.grad(loss(x), x)[0].norm()

    assert slope(rain) < 0.15 * slope(np.maximum(rain, 0.3))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_low_precision_and_overflow(kind, dtype):
    x = torch.linspace(-2, 3, 50).to(dtype).requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(kind(KNOWLEDGE)(x), kind(KNOWLEDGE)(x.double()).float())
    loss = kind(KNOWLEDGE)(x + torch.where(x > 2.9, torch.inf, 0))
    assert loss.isnan() and torch.autograd.grad(loss, x)[0].isnan().any()


@pytest.mark.parametrize("kind", KINDS)
def test_second_derivatives(kind):
    x = torch.randn(12, dtype=torch.float64, requires_grad=True)
    groups = torch.arange(12) % 2
    loss = kind({0: KNOWLEDGE, 1: Knowledge.normal(0, 2)})
    assert torch.autograd.gradgradcheck(lambda x: loss(x, groups), x, atol=1e-4, fast_mode=True)


def test_second_derivatives_are_those_of_the_definitions():
    x = torch.randn(6, dtype=torch.float64)
    hessian = torch.autograd.functional.hessian

    def mmd(x):  # less its constant, against N(0, 1)
        pairs = (-((x[:, None] - x) ** 2) / 2).exp().sum() / 30
        return pairs - 2 * (-(x**2) / 4).exp().mean() / 2**0.5

    actual = hessian(MMDLoss(Knowledge.normal(0, 1)), x)
    torch.testing.assert_close(actual, hessian(mmd, x), atol=1e-5, rtol=0)
    actual = hessian(WassersteinLoss(Knowledge.normal(0, 2)), x)
    torch.testing.assert_close(actual, torch.eye(6).double() / 12)


@pytest.mark.parametrize("kind", KINDS)
def test_a_loss_compiles_as_one_graph_and_pickles(kind):
    torch.compiler.reset()
    x = torch.randn(40, 2, requires_grad=True)
    groups = torch.tensor([4, 1])
    loss = kind({1: KNOWLEDGE, 4: Knowledge.normal(0, 2)})
    compiled = torch.compile(pickle.loads(pickle.dumps(loss)), backend="aot_eager", fullgraph=True)
    assert_alike(compiled(x, groups, groups / 3), loss(x, groups, groups / 3), x)
    torch.compiler.reset()
    assert_alike(torch.compile(loss, backend="eager")(x, [4, 1]), loss(x, groups), x)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.integers(1, 80, 32),  # counts, whose mean is that of months' lengths
        lambda rng: rng.integers(28, 32, 32),
        lambda rng: rng.uniform(20, 90, 32),
        lambda rng: rng.uniform(0, 3, 32),
        lambda rng: 1e-12 * rng.uniform(size=32),
        lambda rng: 10**7 * rng.integers(1, 5, 32),
    ],
)
def test_the_loss_reads_weights_as_the_function_does(rng, draw):
    known = dicali.Knowledge.normal(0, 1)
    preds = torch.tensor(rng.normal(size=32))
    weights = torch.tensor(draw(rng))
    expected = dicali.ksd(preds, known, weights=weights)
    torch.testing.assert_close(dicali.KSDLoss(known)(preds, weights=weights), expected)
    twice = dicali.KSDLoss(known)(preds.expand(2, -1), torch.tensor([[0], [1]]), weights)
    torch.testing.assert_close(twice, expected)
