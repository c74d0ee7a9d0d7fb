"""What real modules do: add an increment, fill the land, save forecasts, return their own types."""

from collections import UserDict

import numpy as np
import pytest
import torch
from helpers import Plain, loader, module_of, trainer
from torch import nn

from dicali import CalibrationWarning, HybridLossCallback, Knowledge, KSDCalibrationCallback

KNOWN = Knowledge.normal(15, 2)
STATES = 15 + 2 * torch.randn(32, 40, generator=torch.Generator().manual_seed(0))
NEXT = STATES + 0.1 * STATES.roll(1, 1) - 1.5
LAND = torch.arange(40) < 12


class Stepping(Plain):
    def __init__(self, step):
        super().__init__(nn.Linear(40, 40))
        self.step = step

    def forward(self, state):
        return self.step(state, self.body((state - 15) / 2))


def run(stage, module, tensors=(STATES, NEXT), size=8, **arguments):
    arguments = {"capture": "body", "target": 1} | arguments
    if stage == "fit":
        trainer(HybridLossCallback(KNOWN, **arguments), max_epochs=1).fit(
            module, loader(*tensors, size=size)
        )
    else:
        runner = trainer(KSDCalibrationCallback(KNOWN, **arguments))
        runner.validate(module, loader(*tensors, size=size), verbose=False)


@pytest.mark.parametrize("stage", ["fit", "validate"])
@pytest.mark.parametrize(
    "step",
    [
        lambda state, output: state + output,
        lambda state, output: state - 0.1 * output,
        lambda state, output: torch.addcmul(state, torch.tensor(0.1), output),
        lambda state, output: (0.1 * output).add_(state[:, :40]),
        lambda state, output: 15 + 2 * ((state - 15) / 2 + output),
        lambda state, output: state * (1 + 0.01 * output),
        lambda state, output: (1 - 0.01 * output) * state,
        lambda state, output: state * torch.exp(0.01 * output),
        lambda state, output: torch.add(state, other=output, alpha=0.1),
        lambda state, output: torch.addcdiv(state, output, torch.tensor(10.0)),
        lambda state, output: state[:, -1:] + output,
        lambda state, output: (state[:, None] + output[:, None].repeat(1, 3, 1).cumsum(1))[:, -1],
    ],
)
def test_a_captured_increment_is_warned_of_once(stage, step):
    with pytest.warns(CalibrationWarning, match="seems to be an increment") as caught:
        run(stage, Stepping(step))
    assert [warning.category for warning in caught].count(CalibrationWarning) == 1


@pytest.mark.parametrize("stage", ["fit", "validate"])
@pytest.mark.parametrize(
    ("step", "arguments"),
    [
        (torch.add, {"capture": "forward"}),
        (torch.add, {"extract": lambda increment, batch: batch[0] + increment}),
        (lambda state, output: 15 + 2 * output, {}),
        (lambda state, output: output + torch.randn_like(state), {}),
        (lambda state, output: LAND * state + ~LAND * output, {}),
        (lambda state, output: (1 + output) * state.sign(), {"target": None}),
        (lambda state, output: output * state.sqrt(), {"target": None}),
        (lambda state, output: (output[:, None] + state[:, :, None]).mean(1), {"target": None}),
    ],
    ids=["the sum", "added up", "unscaled", "noise", "a boundary", "a mask", "weights", "pairs"],
)
def test_a_state_is_not_taken_for_an_increment(recwarn, stage, step, arguments):
    run(stage, Stepping(step), **arguments)
    assert not [warning for warning in recwarn if "increment" in str(warning.message)]


@pytest.mark.parametrize("stage", ["fit", "validate"])
@pytest.mark.parametrize(("constant", "size"), [(0.0, 8), (15.0, 1)])
def test_land_that_is_a_constant_is_warned_of_until_it_is_masked(recwarn, stage, constant, size):
    def warnings_with(**arguments):
        module = Stepping(lambda state, output: (state + output).masked_fill(LAND, constant))
        recwarn.clear()
        run(stage, module, size=size, capture="forward", **arguments)
        return [str(warning.message) for warning in recwarn if "as land" in str(warning.message)]

    (message,) = warnings_with()
    assert message.startswith(f"30% of the cells of preds hold {constant:g}")
    assert not warnings_with(weights=(~LAND).float()[None])


@pytest.mark.parametrize("stage", ["fit", "validate"])
@pytest.mark.parametrize(("target", "n_warnings"), [(1, 1), (lambda batch: batch[1] - batch[0], 0)])
def test_an_output_that_is_scored_against_a_change_is_no_state(recwarn, stage, target, n_warnings):
    class Residual(Plain):
        def training_step(self, batch, batch_idx):
            state, later = batch
            return nn.functional.mse_loss(self.body(state - 15), (later - state) / 2)

        validation_step = training_step

    run(stage, Residual(nn.Linear(40, 40)), target=target)
    assert sum("an increment" in str(warning.message) for warning in recwarn) == n_warnings


@pytest.mark.parametrize("stage", ["fit", "validate"])
@pytest.mark.parametrize("size", [1, 8])
@pytest.mark.parametrize(
    "loss",
    [
        lambda output, label: ((output - label).square() * ~LAND).mean(),
        lambda output, label: nn.functional.mse_loss(output * ~LAND, label * ~LAND),
        lambda output, label: nn.functional.mse_loss(output[:, ~LAND], label[:, ~LAND]),
        lambda output, label: (output[label != 0] - label[label != 0]).square().mean(),
        lambda output, label: (output.masked_select(~LAND) - label.masked_select(~LAND)).norm(),
        lambda output, label: (output[:, ~LAND].flatten() - label[:, ~LAND].flatten()).norm(),
    ],
    ids=["masked errors", "masked fields", "indexed", "by the label", "selected", "flattened"],
)
def test_land_that_only_the_loss_masks_is_warned_of_without_a_target(recwarn, stage, size, loss):
    class Masking(Plain):
        def training_step(self, batch, batch_idx):
            state, later = batch
            return loss(self.body(state), later)

        validation_step = training_step

    def warnings_with(later, **arguments):
        recwarn.clear()
        module = Masking(nn.Linear(40, 40))
        run(stage, module, tensors=(STATES, later), size=size, target=None, **arguments)
        return [str(warning.message) for warning in recwarn if "as land" in str(warning.message)]

    filled = NEXT.masked_fill(LAND, 0)
    (message,) = warnings_with(filled)
    assert message.startswith("30% of the cells of target hold 0")
    assert not warnings_with(filled, weights=(~LAND).float()[None])


def test_a_network_of_the_sea_alone_has_no_land(recwarn):
    class OfTheSea(Plain):
        def training_step(self, batch, batch_idx):
            state, later = batch
            return nn.functional.mse_loss(self.body(state), later[:, ~LAND])

    module = OfTheSea(nn.Linear(40, int((~LAND).sum())))
    run("fit", module, tensors=(STATES, NEXT.masked_fill(LAND, 0)), target=None)
    assert not [warning for warning in recwarn if "as land" in str(warning.message)]


def test_land_is_found_although_rounded_anomalies_meet_its_constant():
    anomalies = (STATES - 15).round(decimals=1).masked_fill(LAND, 0)
    anomalies[1, -1] = 0
    with pytest.warns(CalibrationWarning, match="30% of the cells of preds hold 0"):
        trainer(KSDCalibrationCallback(Knowledge.normal(0, 2))).predict(Plain(), loader(anomalies))


@pytest.mark.filterwarnings("ignore:predict returned None")
def test_a_step_that_saves_its_own_forecasts_is_warned_that_they_are_raw():
    class Saving(Plain):
        def predict_step(self, batch):
            self.saved = self.body(batch[0])

    with pytest.warns(CalibrationWarning, match="whatever it saves by itself is uncalibrated"):
        trainer(KSDCalibrationCallback(KNOWN, capture="body")).predict(Saving(), loader(STATES))


def test_masked_land_leaves_the_sea_as_if_alone():
    filled = STATES.masked_fill(LAND, 0)
    callback = KSDCalibrationCallback(KNOWN, weights=(~LAND).float()[None])
    masked = torch.cat(trainer(callback).predict(Plain(), loader(filled)))
    alone = torch.cat(
        trainer(KSDCalibrationCallback(KNOWN)).predict(Plain(), loader(filled[:, 12:]))
    )
    torch.testing.assert_close(masked[:, 12:], alone)


def test_dry_days_are_not_land(rng):
    rain = torch.tensor(rng.gamma(1, size=(32, 40)) * (rng.random((32, 40)) < 0.4))
    rain[:, :5] = 0  # a desert
    outputs = trainer(KSDCalibrationCallback(rain)).predict(Plain(), loader(rain))
    assert np.mean(torch.cat(outputs).numpy() == 0) == pytest.approx((rain == 0).double().mean())


def test_a_modules_own_hook_is_warned_that_it_sees_raw_values():
    class Saving(Plain):
        def on_predict_batch_end(self, outputs, batch, batch_idx, dataloader_idx=0):
            self.saved = outputs

    with pytest.warns(CalibrationWarning, match="Saving.on_predict_batch_end will see raw"):
        trainer(KSDCalibrationCallback(KNOWN)).predict(Saving(), loader(STATES))


@pytest.mark.parametrize("base", [dict, UserDict])
def test_a_mapping_comes_back_with_its_attributes(base):
    class Fields(base):
        def __init__(self, items=(), units=None):
            super().__init__(items)
            self.units = units

        def to(self, *arguments, **keywords):
            return self

    module = module_of(lambda state: Fields({"preds": state - 9}, units="K"))
    (fields,) = trainer(KSDCalibrationCallback(KNOWN)).predict(module, loader(STATES))
    assert (type(fields), fields.units) == (Fields, "K")
    assert fields["preds"].mean() == pytest.approx(15, abs=0.05)
