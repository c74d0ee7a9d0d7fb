import re
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

from dicali import CalibrationWarning, Knowledge, denoise

MIXTURE = np.array([[0.2, 0.5, 0.3], [-1.0, 0.3, 2.0], [0.3, 0.8, 0.5]])


@pytest.mark.parametrize("seed", range(3))
def test_both_lower_the_error_in_any_units(seed):
    rng = np.random.default_rng(seed)
    scale = 1000.0**-seed
    truth = rng.choice([-0.8, 0.8], 20_000) + 0.6 * rng.normal(size=20_000)
    noisy = truth + 0.6 * rng.normal(size=truth.size)
    known = Knowledge.mixture([1, 1], np.array([2.2, 3.8]) * scale, [0.6 * scale] * 2)
    step, posterior = (
        np.mean(
            (denoise((noisy + 3) * scale, known, 0.6 * scale, method=m) / scale - 3 - truth) ** 2
        )
        / np.mean((noisy - truth) ** 2)
        for m in ("stein", "posterior")
    )
    assert posterior < step < 0.88
    assert posterior < 0.76
    assert (step, posterior) == pytest.approx((0.74, 0.72), abs=0.015)  # as the docs say


def test_the_posterior_mean_is_bayes_rule():
    grid = np.linspace(-9, 9, 9001)
    x = np.array([-4.0, -0.7, 0.2, 3.0])
    prior = stats.norm.pdf(grid[:, None], *MIXTURE[1:]) @ MIXTURE[0]
    weights = prior * stats.norm.pdf(x[:, None], grid, 0.5)
    actual = denoise(x, Knowledge.mixture(*MIXTURE), 0.5, method="posterior")
    np.testing.assert_allclose(actual, weights @ grid / weights.sum(axis=1))


def test_dry_days_enter_the_posterior(rng):
    truth = rng.gamma(4, 2, 20_000) * (rng.random(20_000) < 0.4)
    noisy = truth + 0.3 * rng.normal(size=truth.size)
    actual = denoise(noisy, truth, 0.3, method="posterior")
    assert actual.min() >= 0
    assert np.median(actual[truth == 0]) < 0.005


SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "two peaks": lambda rng, n: rng.normal(rng.choice([-1, 1], n), 0.2),
    "skewed": lambda rng, n: rng.gamma(0.5, size=n),
    "rain": lambda rng, n: rng.gamma(0.7, 5, n) * (rng.random(n) < 0.3),
    "ice": lambda rng, n: rng.normal(0.6, 0.6, n).clip(0, 1),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("relative_noise", [0.1, 0.3, 1])
def test_the_step_does_no_harm_or_says_how_much(rng, shape, relative_noise):
    known = Knowledge.fit(SHAPES[shape](rng, 50_000))
    truth = SHAPES[shape](rng, 5000)
    noise = relative_noise * known.std
    noisy = rng.normal(truth, noise)
    with warnings.catch_warnings(record=True, action="always") as caught:
        ratio = np.mean((denoise(noisy, known, noise) - truth) ** 2) / np.mean((noisy - truth) ** 2)
    if caught:
        (said,) = re.findall(r"multiply the MSE by (\S+)\. ", str(caught[0].message))
        assert ratio > 1 and float(said) == pytest.approx(ratio, rel=0.1)
    else:
        assert ratio < 1.15


def test_noisy_values_of_a_censored_knowledge_get_no_warning(rng):
    truth = rng.normal(-0.5, 1, 5000).clip(0)
    noisy = truth + 0.3 * rng.normal(size=5000)
    known = Knowledge.normal(-0.5, 1, bounds=(0, None))
    assert np.mean((denoise(noisy, known, 0.3, method="posterior") - truth) ** 2) < 0.3**2 / 2


@pytest.mark.parametrize("method", ["stein", "posterior"])
def test_shape_kind_and_gaps_are_kept(method):
    preds = 1.2 * torch.randn(20, 5)
    known = Knowledge.normal(0, 1)
    preds[3] = torch.nan
    actual = denoise(preds.T, known, 0.6, method=method).T
    assert (actual.dtype, actual.isnan().tolist()) == (preds.dtype, preds.isnan().tolist())
    valid = ~preds.isnan()
    torch.testing.assert_close(actual[valid], denoise(preds[valid], known, 0.6, method=method))
    torch.testing.assert_close(denoise(preds, known, 0, method=method), preds, equal_nan=True)


def test_predictions_that_are_not_noisy_truth_get_a_warning(rng):
    known = Knowledge.normal(0, 1)
    truth = rng.normal(size=5000)
    for preds in (0.8 * truth, 1.2 * truth + 3):
        with pytest.warns(CalibrationWarning, match="denoising may add error"):
            denoise(preds, known, 0.6)
    with pytest.raises(ValueError, match="noise is -1"):
        denoise(truth, known, -1)
    with pytest.raises(ValueError, match="Did you mean 'posterior'"):
        denoise(truth, known, 1, method="posteriour")
