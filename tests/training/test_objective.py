"""The callback, tuned on the validation labels, and its warning where calibration does harm."""

import pickle

import numpy as np
import pytest
import torch
from helpers import Plain, Rollout, loader, module_of, trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from dicali import CalibrationWarning, Knowledge, KSDCalibrationCallback, tune

NORMAL = Knowledge.normal(0, 1)
ARGUMENTS = {"capture": "forward", "target": 1}


def pairs(*shape, rho=0.6, seed=0, bias=3.0, spread=2.0):
    z, noise = torch.tensor(np.random.default_rng(seed).normal(size=(2, *shape)))
    return bias + spread * z, rho * z + (1 - rho**2) ** 0.5 * noise


def validated(callback, *tensors, size=64, module=None):
    runner = trainer(callback)
    module = module or Plain()
    (logged,) = runner.validate(module, loader(*tensors, size=size), verbose=False)
    return runner, module, logged


@pytest.mark.parametrize(
    ("knowledge", "refit"), [(None, "always"), (NORMAL, "validation"), (NORMAL, "always")]
)
def test_test_and_predict_give_what_tune_gives(knowledge, refit):
    x, y = pairs(300, 2)
    new, truth = pairs(300, 2, seed=1)
    groups = np.arange(2)
    arguments = {"groups": groups, "weights": np.array([1, 0.3])}
    callback = KSDCalibrationCallback(
        knowledge, objective="balanced", refit=refit, **ARGUMENTS, **arguments
    )
    runner, module, _ = validated(callback, x, y)
    tuned = tune(x, y, knowledge, **arguments)
    period = tuned(new, **arguments)
    expected = tuned.map(new, groups) if refit == "validation" else period.values
    assert callback.tuning.summary == tuned.summary

    (logged,) = runner.test(module, loader(new, truth), verbose=False)
    mse = np.average((expected - truth).square().mean(0), weights=arguments["weights"])
    assert logged["test/calibrated/mse"] == pytest.approx(mse, rel=1e-5)
    if knowledge and refit == "always":
        assert callback.result.trust == pytest.approx(period.trust)
    # Other test labels change nothing.
    runner.test(module, loader(new, new / 2 - 1.5), verbose=False)
    torch.testing.assert_close(torch.cat(runner.predict(module, loader(new))), expected)


def test_each_channel_and_lead_is_tuned_by_itself():
    torch.manual_seed(0)
    module = Rollout(variables=2, leads=3)
    state = torch.randn(80, 5, 2)
    preds = module.roll(state).detach()
    target = preds * torch.rand(3, 1, 2) + torch.randn(3, 1, 2) + 0.01 * torch.randn_like(preds)
    arguments = {"capture": "net", "target": 1, "lead_axis": 1, "channel_axis": -1}
    callback = KSDCalibrationCallback(objective="mse", channels=["a", "b"], **arguments)
    runner = validated(callback, state, target, module=module)[0]
    values = torch.cat(runner.predict(module, loader(state)))
    for (name, lead), tuning in callback.tuning.items():
        x = preds[:, lead, :, "ab".index(name)]
        y = target[:, lead, :, "ab".index(name)]
        actual = values[:, lead, :, "ab".index(name)]
        torch.testing.assert_close(actual, tune(x, y, objective="mse").map(x), atol=1e-4, rtol=0)
        assert "400 pairs" in tuning.summary
    assert list(callback.scores) == ["raw/mse", "raw/w2sq", "calibrated/mse", "calibrated/w2sq"]
    assert len(callback.tuning) == len(callback.scores) == 6


def test_validation_scores_do_not_flatter():
    """A map for each of many short series fits its own labels far better than new ones."""
    x, y = pairs(16, 200, rho=0.8)
    new, truth = pairs(16, 200, rho=0.8, seed=1)
    callback = KSDCalibrationCallback(objective="mse", groups=np.arange(200), **ARGUMENTS)
    logged = validated(callback, x, y)[2]["val/calibrated/mse"]
    seen, unseen = (
        (callback.map(a, np.arange(200)) - b).square().mean() for a, b in ((x, y), (new, truth))
    )
    assert seen < 0.92 * unseen
    assert logged > 0.97 * unseen


def test_past_the_memory_limit_a_sample_serves_at_any_batch_size():
    x, y = pairs(4000, 100)
    actual = [
        KSDCalibrationCallback(objective="mse", memory_limit="1MB", **ARGUMENTS) for _ in "ab"
    ]
    for callback, size in zip(actual, (37, 4000), strict=True):
        validated(callback, x, y, size=size)
        np.testing.assert_allclose(callback.map([1.0, 5.0]), [-0.6, 0.6], atol=0.02)
    assert actual[0].tuning.summary == actual[1].tuning.summary
    assert "100,000 pairs" in actual[0].tuning.summary


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_the_tuning_travels_with_its_weights(monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_WEIGHTS_ONLY_LOAD", "1")

    def callback():
        return KSDCalibrationCallback(NORMAL, objective="balanced", **ARGUMENTS)

    torch.manual_seed(1)
    batches = loader(*(column.float() for column in pairs(256, 1)))
    first = callback()
    module = Plain(nn.Linear(1, 1))
    saver = ModelCheckpoint(".")
    runner = trainer(first, saver, max_epochs=2, enable_checkpointing=True)
    runner.fit(module, batches, batches)
    expected = torch.cat(runner.predict(module, batches))
    path = saver.best_model_path
    restored = trainer(callback()).predict(Plain(nn.Linear(1, 1)), batches, ckpt_path=path)
    torch.testing.assert_close(torch.cat(restored), expected)
    pickled = trainer(pickle.loads(pickle.dumps(first))).predict(module, batches)
    torch.testing.assert_close(torch.cat(pickled), expected)

    module.body[0].bias.data += 1
    with pytest.raises(ValueError, match="no tuning of the present weights"):
        runner.predict(module, batches)


def test_validation_needs_targets_and_enough_of_them():
    x, y = pairs(100)
    with pytest.raises(ValueError, match="validation has no targets"):
        validated(KSDCalibrationCallback(objective="mse"), x, module=module_of(lambda x: x))
    for target in (y * np.nan, torch.where(torch.arange(100) < 5, y, np.nan)):
        with pytest.raises(ValueError, match="Too few labelled pairs"):
            validated(KSDCalibrationCallback(objective="mse", **ARGUMENTS), x, target)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"knowledge": None}, "objective="),
        ({"trust": 1}, "Add objective"),
        ({"objective": "mse", "refit": "never"}, "fits its own map"),
        ({"objective": "mse", "transport": 1}, "Leave out transport"),
        ({"objective": "mse", "trust": 1, "refit": "validation"}, "ignores trust"),
    ],
)
def test_no_argument_is_ignored(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        KSDCalibrationCallback(**{"knowledge": NORMAL} | arguments)


@pytest.mark.parametrize(
    ("knowledge", "rho", "spread", "cause"),
    [(Knowledge.normal(1, 1), 0.9, 0.9, "out of date"), (NORMAL, 0.3, 0.65, "cannot predict all")],
)
def test_harm_is_reported_once_with_its_cause(knowledge, rho, spread, cause):
    data = pairs(2000, rho=rho, spread=spread, bias=0)
    data[1][:50] = torch.nan  # a group with no labels
    data = (*data, torch.arange(2000) < 50)
    callback = KSDCalibrationCallback(knowledge, groups=2, **ARGUMENTS)
    with pytest.warns(CalibrationWarning, match=f"{cause}.*objective=") as caught:
        logged, _ = (validated(callback, *data)[2] for _ in range(2))
    (message,) = [
        str(warning.message) for warning in caught if warning.category is CalibrationWarning
    ]
    for stage in ("raw", "calibrated"):
        assert f"{logged[f'val/{stage}/mse'] + logged[f'val/{stage}/w2sq']:.4g} {stage}" in message


@pytest.mark.filterwarnings("error:Calibration made")
def test_a_fixed_map_is_blamed_for_the_weather_only_when_it_harms():
    callback = KSDCalibrationCallback(NORMAL, refit="validation", **ARGUMENTS)
    runner, module, _ = validated(callback, *pairs(2000, rho=0.9))
    with pytest.warns(CalibrationWarning, match="took its weather for bias"):
        runner.test(module, loader(*pairs(2000, rho=0.9, bias=0, spread=1)), verbose=False)


def test_the_question_about_the_reference_is_asked_once():
    x, y = pairs(300, 2)
    known = {"north": Knowledge.normal(1, 1), "south": Knowledge.normal(-1, 1)}
    callback = KSDCalibrationCallback(
        known, channels=["north", "south"], objective="balanced", refit="always", **ARGUMENTS
    )
    runner, module, _ = validated(callback, x, y)
    with pytest.warns(CalibrationWarning) as caught:
        runner.predict(module, loader(x, y))
        runner.predict(module, loader(x, y))
    (question,) = [str(warning.message) for warning in caught if "trust=0" in str(warning.message)]
    assert question.startswith("The result of north hangs on the reference")


def fit_from_no_skill(callback, lr):
    """A network that starts by reading the wrong input, and learns the right one if it can."""
    inputs = torch.randn(400, 2)
    batches = loader(inputs, inputs[:, :1], size=100)
    module = Plain(nn.Linear(2, 1))
    module.body[0].weight.data = torch.tensor([[-0.5, 1.0]])
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), lr=lr)
    trainer(callback, max_epochs=12).fit(module, batches, batches)


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        ({"objective": "balanced"}, "show no skill"),
        ({"knowledge": Knowledge.normal(0.7, 1.4)}, "worse"),
    ],
)
def test_fit_judges_the_model_once_at_its_end(arguments, fault):
    with pytest.warns(CalibrationWarning, match=fault) as caught:
        fit_from_no_skill(KSDCalibrationCallback(**arguments, **ARGUMENTS), lr=0)
    assert sum(fault in str(warning.message) for warning in caught) == 1


@pytest.mark.filterwarnings("error::dicali.CalibrationWarning")
def test_a_model_that_gains_its_skill_in_fit_gets_no_warning():
    callback = KSDCalibrationCallback(objective="balanced", **ARGUMENTS)
    fit_from_no_skill(callback, lr=0.03)
    assert callback.tuning is not None
