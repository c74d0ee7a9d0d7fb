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
    yield from _with_groups_and_errors()


def _with_groups_and_errors() -> Iterator[Ratio]:
    def seconds(*shape: int) -> list[float]:
        """Of a step with groups and errors, and of a plain one."""
        noise = torch.randn(41, *shape, generator=torch.manual_seed(0))
        states = noise[1:] + 0.5 * noise[:-1]
        months = torch.arange(40) % 2
        living = ClimateGuard.fit(states, groups=months, preds=0.5 * noise[:-1])
        plain = ClimateGuard.fit(states)
        state = 1.3 * states[:1]
        return fastest(partial(living, state, months[:1]), partial(plain, state), repeats=15)

    living, plain = seconds(32, 128, 256)
    basis = f"{living:.3f} s, {plain:.3f} s"
    yield Ratio("A guard with groups and errors / a plain one", living / plain, basis, high=1.3)
    for name, shape in (("channels", (8, 128, 256)), ("cells", (32, 64, 128))):
        fewer = seconds(*shape)[0]
        basis = f"{living:.3f} s, {fewer:.3f} s"
        yield Ratio(f"That guard with 4 times the {name}", living / fewer, basis, high=5)
