"""How often ``ksd_test`` rejects at 5%, on simulated AR(1) samples with and without a shift."""

import numpy as np
from scipy import stats
from scipy.signal import lfilter

import dicali

TRIALS = 2000
SIZE = 1000
#: From a standard normal value to each kind of variable.
KINDS = {
    "Normal": lambda z: z,
    "Rain, 60% dry": lambda z: (z - stats.norm.ppf(0.6)).clip(0) ** 2,
    "Counts": lambda z: np.searchsorted(stats.norm.ppf(stats.poisson(2).cdf(range(15))), z),
}

if __name__ == "__main__":
    rng = np.random.default_rng(2025)
    print(
        "| Values | Lag-1 correlation | No shift | A shift of 0.3 sd |\n| --- | --- | --- | --- |"
    )
    for kind, transform in KINDS.items():
        knowledge = dicali.Knowledge.normal(0, 1)
        if kind != "Normal":
            knowledge = dicali.Knowledge.fit(transform(rng.normal(size=10**6)))
        for memory in (0.0, 0.5, 0.9):
            rates = []
            for shift, trials in ((0.0, TRIALS), (0.3, TRIALS // 10)):
                noise = rng.normal(size=(trials, SIZE + 200))
                series = shift + lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[:, 200:]
                p_values = [dicali.ksd_test(x, knowledge).p_value for x in transform(series)]
                rates.append(np.mean(np.array(p_values) <= 0.05))
            print(f"| {kind} | {memory} | {rates[0]:.1%} | {rates[1]:.0%} |")
