"""How often ``ksd_test`` rejects at 5%, on simulated AR(1) samples with and without a shift."""

import numpy as np
from scipy.signal import lfilter

import dicali

TRIALS, SIZE = 2000, 1000

if __name__ == "__main__":
    rng, knowledge = np.random.default_rng(2025), dicali.Knowledge.normal(0, 1)
    print("| Lag-1 correlation | No shift | A shift of 0.3 sd |\n| --- | --- | --- |")
    for memory in (0.0, 0.5, 0.9):
        rates = []
        for shift, trials in ((0.0, TRIALS), (0.3, TRIALS // 10)):
            noise = rng.normal(size=(trials, SIZE + 200))
            samples = shift + lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[:, 200:]
            rates.append(np.mean([dicali.ksd_test(x, knowledge).p_value <= 0.05 for x in samples]))
        print(f"| {memory} | {rates[0]:.1%} | {rates[1]:.0%} |")
