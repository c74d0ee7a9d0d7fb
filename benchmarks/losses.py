"""The time and memory of the training losses, for ``speed.py``."""

import resource
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from timing import Ratio, fastest

from dicali import Knowledge
from dicali.losses import DISCREPANCIES

SIZE = 10**6


def step(loss: torch.nn.Module, preds: torch.Tensor) -> None:
    loss(preds.detach().requires_grad_()).backward()


def problem(name: str) -> tuple[torch.nn.Module, torch.Tensor]:
    knowledge = Knowledge.fit(np.random.default_rng(0).gamma(6, 0.4, 5000))
    return DISCREPANCIES[name](knowledge), torch.randn(SIZE, generator=torch.manual_seed(0)) + 2


def losses() -> Iterator[Ratio]:
    for name in DISCREPANCIES:
        loss, preds = problem(name)
        times = fastest(partial(step, loss, preds), partial(torch.sort, preds), repeats=7)
        work = f"The {name} loss, forward and backward on 10⁶ values"
        yield Ratio(
            f"{work} / torch.sort",
            times[0] / times[1],
            "{:.3f} s, {:.3f} s".format(*times),
            high=1.5,
        )
        grown = int(subprocess.check_output([sys.executable, __file__, name]))
        yield Ratio(f"{work}: bytes a value", grown / SIZE, f"{grown / 1e6:.0f} MB", high=100)


def peak() -> int:
    """In bytes. Linux's own count is used, since ``ru_maxrss`` starts from the parent's."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with Path("/proc/self/status").open() as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


if __name__ == "__main__":
    own, values = problem(sys.argv[1])
    step(own, values[:1000])
    before = peak()
    step(own, values)
    print(peak() - before)
