import numpy as np
import pytest
import torch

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
    (w, m, s), n, h2 = torch.tensor(MIXTURE), len(x), knowledge.std**2

    def kernel(gap, variance):
        return torch.exp(-(gap**2) / (2 * (h2 + variance))) * (h2 / (h2 + variance)) ** 0.5

    own = (kernel(x[:, None] - x, 0).sum() - n) / (n * (n - 1))
    theirs = w @ kernel(m[:, None] - m, s[:, None] ** 2 + s**2) @ w
    return own - 2 * (kernel(x[:, None] - m, s**2) @ w).mean() + theirs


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
        *(torch.autograd.grad(each, x) for each in (loss, expected)), rtol=1e-4, atol=1e-6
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
