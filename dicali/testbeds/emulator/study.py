"""``dicali compare emulator``: keep a learned emulator stable, by training or as it runs."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dicali.comparison.settings import build
from dicali.comparison.workspace import Workspace
from dicali.fields.guard import ClimateGuard
from dicali.layer import KSDLayer
from dicali.testbeds.emulator.config import EmulatorStudy
from dicali.testbeds.emulator.findings import findings
from dicali.testbeds.emulator.networks import Network, network_for
from dicali.testbeds.emulator.real.study import run as run_on_record
from dicali.testbeds.emulator.rollouts import roll_out
from dicali.testbeds.emulator.systems import Truth
from dicali.testbeds.emulator.training import ByChannel, knowledge_by_channel, train
from dicali.testbeds.qg.driver import require_pyqg

Correction = Callable[[Tensor], Tensor]


def run(given: dict[str, Any], source: str, **destination: Any) -> None:
    """Simulate the truth, test each method with each seed, and publish the report."""
    if given.get("system") == "record" or ("data" in given and "system" not in given):
        return run_on_record(given, source, **destination)
    config = build(EmulatorStudy, given, source)
    if config.system == "qg":
        require_pyqg()
    workspace = Workspace(configuration=config.model_dump(mode="json"), **destination)
    trials = _Trials(config, Truth.simulate(config), workspace)
    pairs = [(method, seed) for seed in config.seeds for method in config.methods]
    rows = [trials.test(*pair) for pair in tqdm(pairs, "emulators", disable=None)]
    workspace.publish(
        findings(config, trials.truth, rows, trials.validations, trials.true_changes())
    )


class _Trials:
    """Trains each network once, and keeps every training and rollout in the workspace."""

    def __init__(self, config: EmulatorStudy, truth: Truth, workspace: Workspace) -> None:
        self.config = config
        self.truth = truth
        self.workspace = workspace
        self.validations: list[dict[str, Any]] = []
        self.chosen = cache(self._choose)

    def test(self, method: str, seed: int) -> dict[str, Any]:
        """One row of the results: a method's scores on the test run."""
        config = self.config
        correction = self.corrections.get(method)
        training = "raw" if correction else method
        setting = self.chosen(training)
        network, seconds = self._network(seed, training, setting)
        every = config.calibrate_every if method == "ksd_online" else 1
        scores = self.workspace.unit(
            f"test {method} {seed}",
            lambda: roll_out(
                network,
                truth=self.truth.test,
                members=config.members,
                steps=config.steps,
                correction=correction,
                every=every,
            ),
        )
        return _labels(method, setting) | {"seed": seed, "seconds": seconds} | scores

    def true_changes(self) -> dict[str, float]:
        """How far each guard moves the test run's states, as an RMS in standard deviations."""
        test = self.truth.test
        return {
            name: float((guard(test) - test).square().mean().sqrt() / test.std())
            for name, guard in self.corrections.items()
            if name.startswith("guard")
        }

    @cached_property
    def corrections(self) -> dict[str, Correction]:
        """By method, what is applied to the raw network's state after each step."""
        snapshots = self.truth.train
        axes = (0, *range(2, snapshots.dim()))
        low = snapshots.amin(axes, keepdim=True)
        high = snapshots.amax(axes, keepdim=True)
        makers: dict[str, Callable[[], Correction]] = {
            "clipping": lambda: lambda states: states.clamp(low.to(states), high.to(states)),
            "ksd_online": lambda: ByChannel(KSDLayer(knowledge_by_channel(snapshots))),
            "guard": lambda: ClimateGuard.fit(snapshots, grid="periodic"),
            "guard_unstructured": lambda: _ShuffledGuard(snapshots),
        }
        return {name: make() for name, make in makers.items() if name in self.config.methods}

    def _choose(self, method: str) -> float | None:
        """The setting whose validation rollouts last longest, and then have least MSE + 2-WD²."""
        config = self.config
        if method != "noise" and not method.startswith("hybrid_"):
            return None

        def rank(setting: float) -> tuple[float, float]:
            network, _ = self._network(config.seeds[0], method, setting)
            scores = self.workspace.unit(
                f"validation {method} {setting:g}",
                lambda: roll_out(
                    network, self.truth.validation, config.members, config.validation_steps
                ),
            )
            self.validations.append(_labels(method, setting) | scores)
            return -scores["survival"], np.nan_to_num(scores["mse"] + scores["w2sq"], nan=np.inf)

        return min(config.noise_levels if method == "noise" else config.hybrid_weights, key=rank)

    def _network(
        self, seed: int, method: str | None, setting: float | None
    ) -> tuple[Network, float]:
        """A trained network, and the seconds that all of its training took."""
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            if method is None:
                network = network_for(self.truth.train, self.config.width)
                seconds = 0.0
            else:
                network, seconds = self._network(seed, None, None)

            def trained() -> dict[str, Any]:
                taken = train(network, self.truth.train, self.config, method, setting)
                weights = {
                    name: tensor.cpu().numpy() for name, tensor in network.state_dict().items()
                }
                return weights | {"seconds": taken}

            torch.manual_seed(2 * seed if method is None else 2 * seed + 1)
            saved = self.workspace.unit(f"network {seed} {method} {setting}", trained)
        network.load_state_dict({name: torch.tensor(saved[name]) for name in network.state_dict()})
        return network, seconds + saved["seconds"]


def _labels(method: str, setting: float | None) -> dict[str, Any]:
    is_hybrid = method.startswith("hybrid_")
    text = "" if setting is None else f"{'weight' if is_hybrid else 'std'}={setting:g}"
    return {"method": method, "setting": text, "weight": setting if is_hybrid else np.nan}


class _ShuffledGuard(torch.nn.Module):
    """A guard that is given the points in a random order, as those of a mesh would be."""

    def __init__(self, snapshots: Tensor) -> None:
        super().__init__()
        cells = snapshots.flatten(2)
        self.order = torch.randperm(cells.shape[-1], generator=torch.Generator().manual_seed(0))
        self.guard = ClimateGuard.fit(cells[..., self.order], grid="unstructured")

    def forward(self, states: Tensor) -> Tensor:
        guarded = self.guard(states.flatten(2)[..., self.order])
        return guarded[..., self.order.argsort()].reshape(states.shape)
