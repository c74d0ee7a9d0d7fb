"""Train a small emulator on a record, and roll it out with each remedy."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn
from tqdm import tqdm

from dicali.comparison.settings import Distinct, Settings, build, method_of
from dicali.comparison.workspace import Workspace
from dicali.fields.guard import ClimateGuard
from dicali.support.warning import collecting_warnings
from dicali.testbeds.emulator.real.findings import METHODS, SHORT_RANGE, findings
from dicali.testbeds.emulator.real.record import IPSL_CREDIT, IPSL_FILE, Record, fetch_ipsl
from dicali.testbeds.emulator.real.scores import Weather, climate_scores

#: From a batch of states and their labels to the states that the rollout goes on from.
Correction = Callable[[Tensor, Tensor], Tensor]
#: Short forecasts are made from this many starts, each with so many members.
_N_FORECASTS = 64
_ENSEMBLE = 8


class RecordStudy(Settings):
    system: Literal["record"] = "record"
    #: A netCDF file of (time, y, x) fields. Without it, IPSL's monthly temperature is downloaded.
    data: str | None = None
    #: By default, all of the file's fields.
    variables: Distinct[str] | None = None
    #: Whether to take out each cell's linear trend. By default, only IPSL's is taken out.
    detrend: bool | None = None
    methods: Distinct[Annotated[str, method_of(METHODS)]] = list(METHODS)
    seeds: Distinct[NonNegativeInt] = [0]
    width: PositiveInt = 16
    batch_size: PositiveInt = 16
    training_steps: PositiveInt = 1500
    members: PositiveInt = 8
    steps: int = pydantic.Field(480, ge=24)


class RecordNetwork(nn.Module):
    """Three convolutions that predict a step's change. It is not told the month or the hour."""

    def __init__(self, record: Record, width: int) -> None:
        super().__init__()
        channels, *grid = record.has_values.shape
        self.has_values = record.has_values
        self.step_size = float(record.states[: record.n_training].diff(dim=0).std())
        self.places = nn.Parameter(torch.zeros(3, *grid))
        self.layers = nn.Sequential(
            nn.Conv2d(channels + 3, width, 3, padding=1, padding_mode="replicate"),
            nn.SiLU(),
            nn.Conv2d(width, width, 3, padding=1),
            nn.SiLU(),
            nn.Conv2d(width, channels, 3, padding=1),
        )

    def forward(self, states: Tensor) -> Tensor:
        inputs = torch.cat([states, self.places.expand(len(states), -1, -1, -1)], 1)
        return (states + self.step_size * self.layers(inputs)) * self.has_values


def run(given: dict[str, Any], source: str, **destination: Any) -> None:
    """Test each method with each seed, and publish the report."""
    config = build(RecordStudy, given, source)
    path = Path(config.data) if config.data else fetch_ipsl()
    is_ipsl = path.name == IPSL_FILE
    detrend = is_ipsl if config.detrend is None else config.detrend
    record = Record.read(path, config.variables, detrend)
    checksum = {"checksum": round(float(record.states.double().abs().mean()), 6)}
    workspace = Workspace(configuration=config.model_dump(mode="json") | checksum, **destination)
    rows = []
    for seed in tqdm(config.seeds, "emulators", disable=None):
        network = _trained(record, config, seed, workspace)
        for method in config.methods:
            scores = workspace.unit(
                f"test {method} {seed}",
                lambda: _test(record, config, network, method, seed),  # noqa: B023
            )
            rows.append({"method": method, "seed": seed, "setting": ""} | scores)
    title = IPSL_CREDIT if is_ipsl else path.name
    if detrend:
        title += ", without its trend"
    workspace.publish(findings(title, record, rows))


def _trained(record: Record, config: RecordStudy, seed: int, workspace: Workspace) -> RecordNetwork:
    """A network that was trained on the MSE of one step."""

    def weights() -> dict[str, Any]:
        optimizer = torch.optim.Adam(network.parameters(), lr=3e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, config.training_steps)
        steps = record.training_steps
        for times in steps[torch.randint(len(steps), (config.training_steps, config.batch_size))]:
            error = network(record.states[times - 1]) - record.states[times]
            optimizer.zero_grad()
            (error / network.step_size).square().mean().backward()
            optimizer.step()
            schedule.step()
        return {name: tensor.numpy() for name, tensor in network.state_dict().items()}

    with torch.random.fork_rng():
        torch.manual_seed(seed)
        network = RecordNetwork(record, config.width)
        saved = workspace.unit(f"network {seed}", weights)
    network.load_state_dict({name: torch.tensor(saved[name]) for name in network.state_dict()})
    return network


def _correction(method: str, record: Record, network: RecordNetwork) -> Correction:
    """What one method does to the network's output at each step."""
    if method == "raw":
        return _unchanged
    steps = record.training_steps
    snapshots = record.states[steps]
    if method == "clipping":
        low = snapshots.amin((0, 2, 3), keepdim=True)
        high = snapshots.amax((0, 2, 3), keepdim=True)
        return lambda states, _: states.clamp(low, high)
    if method == "guard":
        plain = ClimateGuard.fit(snapshots)
        return lambda states, _: plain(states)
    preds = torch.cat([network(batch) for batch in record.states[steps - 1].split(64)])
    if method == "noise_alone":
        errors = snapshots - preds
        return lambda states, _: states + errors[torch.randint(len(errors), (len(states),))]
    return ClimateGuard.fit(snapshots, groups=record.labels[steps], preds=preds)


def _unchanged(states: Tensor, labels: Tensor) -> Tensor:
    return states


@torch.no_grad()
def _test(
    record: Record, config: RecordStudy, network: RecordNetwork, method: str, seed: int
) -> dict[str, Any]:
    """A method's climate, from long rollouts, and its skill, from short ones."""

    def roll_out(starts: Tensor, n_leads: int, correct: Correction) -> Weather:
        labels = record.labels_after(starts, n_leads).T
        state = record.states[starts]
        states = [state := correct(network(state), lead_labels) for lead_labels in labels]
        return Weather(torch.stack(states), labels, torch.ones(n_leads, dtype=torch.bool))

    starts = record.starts(_N_FORECASTS, SHORT_RANGE)
    truth = record.states[starts + torch.arange(1, SHORT_RANGE + 1)[:, None]]
    with torch.random.fork_rng(), collecting_warnings():  # the table says what blew up
        torch.manual_seed(seed)
        correct = _correction(method, record, network)
        long = roll_out(record.starts(config.members, 1), config.steps, correct)
        short = roll_out(starts.repeat_interleave(_ENSEMBLE), SHORT_RANGE, correct).states
    members = short.unflatten(1, (-1, _ENSEMBLE))
    raw = roll_out(starts, SHORT_RANGE, _unchanged).states
    raw_mse = (raw - truth).square().mean()
    anomalies = record.anomalies(long.states, long.labels)
    return climate_scores(record, long) | {
        "mse_member": float((members - truth[:, :, None]).square().mean() / raw_mse),
        "mse_mean": float((members.mean(2) - truth).square().mean() / raw_mse),
        "rms": anomalies.square().mean((1, 2, 3, 4)).sqrt().numpy(),
        "picture": anomalies[-200:, 0, 0, anomalies.shape[-2] // 2].numpy(),
    }
