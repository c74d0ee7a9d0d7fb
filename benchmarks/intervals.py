"""How often a comparison's 95% interval covers the true change, on simulated series."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from dicali.comparison.intervals import N_STRETCHES, relative_difference

RAW_BIAS = 0.4
#: Each test set's length, and its correlation from one step to the next.
TEST_SETS = [(200, 0.0), (600, 0.8)]
#: The standard deviations of each seed's own bias, and of its own noise.
SEED_SPREADS = [(0.0, 0.01), (0.1, 0.0), (0.05, 0.2)]
_SPIN_UP = 100


class Setting(NamedTuple):
    """A method with this ``bias`` is compared with one that has ``RAW_BIAS``."""

    bias: float
    n_seeds: int
    test_set: tuple[int, float]
    seed_spread: tuple[float, float]


def coverage(setting: Setting, n_trials: int, rng: np.random.Generator) -> float:
    """The share of simulated test sets whose interval holds the change that all of them show."""
    size, correlation = setting.test_set
    seed_bias, seed_noise = setting.seed_spread
    signal = _red_noise(rng, (n_trials, 1, size), correlation)
    labels = signal + 0.6 * _red_noise(rng, signal.shape, correlation)

    def errors_of_method(bias: float) -> NDArray:
        preds = signal + bias + seed_bias * rng.normal(size=(n_trials, setting.n_seeds, 1))
        noise = seed_noise * _red_noise(rng, preds.shape, correlation)
        return _errors_by_stretch(preds + noise, labels)

    new = errors_of_method(setting.bias)
    raw = errors_of_method(RAW_BIAS)
    truth = 0 if setting.bias == RAW_BIAS else new[..., 0].mean() / raw[..., 0].mean() - 1
    intervals = [
        relative_difference(of_new[None], of_raw[None], baseline=of_raw[None])
        for of_new, of_raw in zip(new, raw, strict=True)
    ]
    return float(np.mean([interval.low <= truth <= interval.high for interval in intervals]))


def _red_noise(rng: np.random.Generator, shape: tuple[int, ...], correlation: float) -> NDArray:
    shocks = rng.normal(size=(*shape[:-1], shape[-1] + _SPIN_UP))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks)[..., _SPIN_UP:]


def _errors_by_stretch(preds: NDArray, labels: NDArray) -> NDArray:
    """MSE + 2-WD² of (trial, seed, time), in all and without each stretch."""
    stretches = np.arange(preds.shape[-1]) * N_STRETCHES // preds.shape[-1]
    errors = []
    for left_out in range(-1, N_STRETCHES):
        ours = preds[..., stretches != left_out]
        truth = labels[..., stretches != left_out]
        errors.append(((ours - truth) ** 2 + (np.sort(ours) - np.sort(truth)) ** 2).mean(-1))
    return np.stack(errors, -1)


if __name__ == "__main__":
    generator = np.random.default_rng(2025)
    print("| Methods | Lowest coverage | Highest |\n| --- | --- | --- |")
    for methods, bias in (("One is better", 0.2), ("Identical", RAW_BIAS)):
        rates = [
            coverage(Setting(bias, n_seeds, test_set, spread), n_trials=2000, rng=generator)
            for n_seeds, test_set, spread in product((3, 5), TEST_SETS, SEED_SPREADS)
        ]
        print(f"| {methods} | {min(rates):.1%} | {max(rates):.1%} |")
