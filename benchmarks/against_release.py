"""How far calibrated values are from those of another checkout, on simulated continuous data.

git worktree add ../release 199787e
python benchmarks/against_release.py ../release
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import dicali

GROUPS = 300
SHAPES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "skewed": lambda rng, size: rng.gamma(6, size=size),
    "very skewed": lambda rng, size: rng.gamma(1.5, size=size),
    "bimodal": lambda rng, size: rng.normal(rng.choice([-1.5, 1.5], size), 0.8),
    "heavy-tailed": lambda rng, size: rng.standard_t(5, size),
}
PAIRS = [("normal", name) for name in SHAPES] + [("very skewed", "normal"), ("bimodal", "skewed")]
SIZES = (300, 912, 2000, 10_950)


def calibrated() -> dict[str, np.ndarray]:
    """Each case's values, in standard deviations of its reference."""
    rng = np.random.default_rng(0)
    actual = {}
    for size in SIZES:
        for pair in PAIRS:
            preds, reference = (SHAPES[name](rng, (GROUPS, size)) for name in pair)
            groups = np.arange(GROUPS)[:, None]
            values = dicali.calibrate(preds, dict(enumerate(reference)), groups=groups).values
            actual[f"{size} {pair}"] = values / reference.std(axis=1, keepdims=True)
    return actual


if __name__ == "__main__" and sys.argv[1].endswith(".npz"):
    np.savez(sys.argv[1], **calibrated())
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "other.npz"
        environment = os.environ | {"PYTHONPATH": sys.argv[1]}
        subprocess.run([sys.executable, __file__, path], env=environment, check=True)
        other = dict(np.load(path))
        own = calibrated()
    print("| Values in a group | Mean RMS difference | Worst group | Groups over 0.06 |")
    print("| --- | --- | --- | --- |")
    for size in SIZES:
        gaps = np.concatenate([own[f"{size} {p}"] - other[f"{size} {p}"] for p in PAIRS])
        rms = np.sqrt(np.mean(gaps**2, axis=1))
        over = f"{np.count_nonzero(rms > 0.06)} of {rms.size:,}"
        print(f"| {size:,} | {rms.mean():.2g} | {rms.max():.2g} | {over} |")
