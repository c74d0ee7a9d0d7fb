"""The time that ``ClimateGuard`` takes, for ``speed.py``."""

from collections.abc import Iterator
from functools import partial

import torch
from timing import Ratio, fastest

from dicali import ClimateGuard


def guard() -> Iterator[Ratio]:
    snapshots = torch.randn(24, 70, 128, 256, generator=torch.manual_seed(0))
    state = 1.3 * snapshots[:1]  # out of range in every channel
    grids = {"periodic": "periodic", "bounded": "bounded", "global": ("bounded", "periodic")}
    for name, grid in grids.items():
        guarding = partial(ClimateGuard.fit(snapshots, grid=grid), state)
        times = fastest(guarding, lambda: torch.fft.irfft2(torch.fft.rfft2(state)), repeats=15)
        yield Ratio(
            f"ClimateGuard on a {name} 70 × 128 × 256 state / an FFT and its inverse",
            times[0] / times[1],
            "{:.3f} s, {:.3f} s".format(*times),
            high=3 if name == "periodic" else float("inf"),
        )
