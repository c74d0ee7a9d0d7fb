"""Modules as they are: capture, the batch's parts, channels, units, and what is refused."""

from pathlib import Path
from types import SimpleNamespace

import lightning.pytorch as lightning
import numpy as np
import pytest
import torch
from helpers import Plain, loader, module_of, trainer
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader

import dicali
from dicali import CalibrationWarning, Knowledge, KSDCalibrationCallback, calibrate
from dicali.training.epoch.sampling import streams_of

NORMAL = Knowledge.normal(0, 1)
BY_GROUP = {0: Knowledge.normal(-1, 1), 1: Knowledge.normal(1, 2)}


@pytest.fixture
def data(rng):
    target, noise = torch.tensor(rng.normal(size=(2, 50, 3, 4, 6)), dtype=torch.float32)
    return 0.6 * target + 0.4 * noise + 0.3, target


def validate(module, batches, knowledge=NORMAL, **arguments):
    callback = KSDCalibrationCallback(knowledge, **arguments)
    return callback, trainer(callback).validate(module, batches, verbose=False)[0]


@pytest.mark.parametrize("capture", ["forward", "body", "body.0"])
@pytest.mark.parametrize("target", [1, -1, "1", lambda batch: batch[1]])
def test_capture_takes_one_forward_pass_and_leaves_no_trace(data, capture, target):
    module = Plain()
    expected = calibrate(data[0], NORMAL).values
    callback, logged = validate(module, loader(*data, size=16), capture=capture, target=target)
    assert module.calls == 4
    assert not {"forward", "validation_step"} & {n for m in module.modules() for n in vars(m)}
    torch.testing.assert_close(callback.result.values, expected)
    assert logged["val/calibrated/mse"] == pytest.approx(
        (expected - data[1]).square().mean().item()
    )
    unlabelled = trainer(callback).predict(module, loader(data[0], size=16))
    torch.testing.assert_close(torch.cat(unlabelled), expected)


@pytest.mark.parametrize("capture", ["forward", "body.0"])
@pytest.mark.parametrize("whole", [True, False])
def test_capture_in_a_compiled_model(data, capture, whole):
    torch.compiler.reset()
    module = Plain(nn.Tanh())
    if whole:
        module = torch.compile(module, backend="aot_eager")
    else:
        module.body = torch.compile(module.body, backend="aot_eager")
    callback, _ = validate(module, loader(*data, size=10), capture=capture, target=1)
    torch.testing.assert_close(callback.result.values, calibrate(data[0].tanh(), NORMAL).values)


def test_a_captured_output_is_read_before_the_step_changes_it(data):
    class Overwrites(Plain):
        def validation_step(self, batch, batch_idx):
            self(batch[0].clone())["mean"].zero_()

        def forward(self, inputs):
            return {"mean": inputs}

    arguments = {"capture": "forward", "extract": lambda outputs, batch: outputs["mean"]}
    callback, _ = validate(Overwrites(), loader(*data), **arguments)
    torch.testing.assert_close(callback.result.values, calibrate(data[0], NORMAL).values)


def test_groups_and_weights_from_the_batch_or_from_one_array(data, rng):
    preds, target = data
    month = torch.arange(50) % 2
    area = rng.random((4, 1))
    spread = np.broadcast_to(area, preds.shape)
    expected = calibrate(preds, BY_GROUP, groups=month[:, None, None, None], weights=area).values
    batches = [
        {"x": x, "meta": SimpleNamespace(y=y, month=m)}
        for x, y, m in loader(preds, target, month, size=16)
    ]

    class Module(lightning.LightningModule):
        def validation_step(self, batch, batch_idx):
            return batch["x"]

    arguments = {"target": "meta.y", "groups": "meta.month", "weights": area.tolist()}
    callback, logged = validate(
        Module(), DataLoader(batches, batch_size=None), BY_GROUP, **arguments
    )
    torch.testing.assert_close(callback.result.values, expected)
    mse = np.average((expected - target).square(), weights=spread)
    assert logged["val/calibrated/mse"] == pytest.approx(mse)
    for key, measure in (
        ("w2sq", lambda g: dicali.squared_wasserstein(preds[g::2], target[g::2], weights=area)),
        ("ksd", lambda g: dicali.ksd(preds[g::2], BY_GROUP[g], weights=area)),
    ):
        assert logged[f"val/raw/{key}"] == pytest.approx((measure(0) + measure(1)).item() / 2, 1e-5)


MEAN = torch.tensor([280.0, 0, 5])[:, None, None]
STD = torch.tensor([10.0, 1, 2])[:, None, None]


@pytest.mark.parametrize(
    "unscale", [([280, 0, 5], [10, 1, 2]), (MEAN, STD), lambda values: values.mul_(STD).add_(MEAN)]
)
def test_channels_in_standardised_units(data, unscale):
    knowledge = {
        "tas": Knowledge.normal(280, 10),
        "wind": {0: Knowledge.normal(5, 2), 1: [2, 5, 7]},
    }
    groups = np.arange(6) % 2
    preds, target = (tensor * STD + MEAN for tensor in data)
    arguments = {"channels": ["tas", "mask", "wind"], "unscale": unscale, "groups": groups}
    callback, logged = validate(
        Plain(), loader(*data, size=16), knowledge, capture="body", target=1, **arguments
    )
    expected = preds.clone()
    for place, name in ((0, "tas"), (2, "wind")):
        expected[:, place] = calibrate(preds[:, place], knowledge[name], groups=groups).values
        torch.testing.assert_close(callback.result[name].values, expected[:, place])
        mse = (expected - target)[:, place].square().mean().item()
        assert logged[f"val/{name}/calibrated/mse"] == pytest.approx(mse, rel=1e-5)
    assert len(logged) == 18
    torch.testing.assert_close(callback.map(preds, groups), expected)
    torch.testing.assert_close(callback.to_layer()(data[0]), expected)
    torch.testing.assert_close(
        torch.cat(trainer(callback).predict(Plain(), loader(data[0]))), expected
    )


@pytest.mark.parametrize(
    ("knowledge", "scale", "offset"),
    [
        (Knowledge.normal(288, 10), 1, 0),
        (Knowledge.normal(288, 10), 10, 15),
        (Knowledge.normal(3e-5, 5e-5), 4, 3),
        (Knowledge.fit(np.random.default_rng(0).gamma(0.5, 3, 999), bounds=(0, None)), 1, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too far from the bound")
def test_targets_in_other_units_get_a_warning(data, knowledge, scale, offset):
    module = module_of(lambda x, y: {"preds": x, "target": y * scale + offset})
    with pytest.warns(CalibrationWarning, match="different units.*unscale"):
        validate(module, loader(*data), knowledge)


@pytest.mark.parametrize("one", [lambda y: y[:, :1], lambda y: y[:, 0]])
def test_ensemble_members_share_one_target(data, one):
    _, logged = validate(module_of(lambda x, y: {"preds": x, "target": one(y)}), loader(*data))
    target = data[1][:, :1].expand_as(data[0])
    assert logged["val/raw/mse"] == pytest.approx((data[0] - target).square().mean().item())
    assert logged["val/raw/w2sq"] == pytest.approx(
        dicali.squared_wasserstein(data[0], target).item()
    )


@given(
    st.permutations(range(4)), st.booleans(), st.booleans(), st.sampled_from(["always", "never"])
)
def test_any_memory_layout_returns_every_channel(order, gaps, as_numpy, refit):
    whole = torch.randn(8, 3, 4, 5, generator=torch.Generator().manual_seed(0))
    fitted = calibrate(whole[:, 1], NORMAL, max_steps=0)

    def step(x):
        laid_out = x.permute(order).contiguous().permute(np.argsort(order).tolist())
        laid_out = torch.stack([-laid_out, laid_out], -1)[..., 1] if gaps else laid_out
        return laid_out.numpy() if as_numpy else laid_out

    arguments = {"refit": refit, "map": fitted.map if refit == "never" else None, "max_steps": 0}
    callback = KSDCalibrationCallback(NORMAL, extract=lambda out, _: out[:, 1], **arguments)
    (actual,) = trainer(callback).predict(module_of(step), loader(whole))
    np.testing.assert_array_equal(actual, torch.stack([whole[:, 0], fitted.values, whole[:, 2]], 1))


@pytest.mark.parametrize("size", [1, 16])
@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda loss: loss, "one number for the whole batch"),
        (lambda loss: None, "nothing"),
        (lambda loss: {"loss": loss}, r"a dict with keys \['loss'\]"),
    ],
)
def test_a_loss_is_refused_before_training_with_the_line_to_write(data, returned, message, size):
    class Module(Plain):
        def validation_step(self, batch, batch_idx):
            return returned(self.training_step(batch, batch_idx))

    runner = trainer(KSDCalibrationCallback(NORMAL), max_epochs=1)
    module = Module(nn.Linear(6, 6))
    with pytest.raises(ValueError, match=f'{message}.*knowledge, capture="forward", target=1'):
        runner.fit(module, *[loader(*data, size=size)] * 2)
    assert runner.global_step == 0 and "validation_step" not in vars(module)


def test_labels_that_no_batch_will_settle_are_refused_before_training():
    x = torch.randn(12, 3)
    labels = torch.arange(12) % 2
    runner = trainer(KSDCalibrationCallback(BY_GROUP, capture="forward", groups=2), max_epochs=1)
    with pytest.raises(ValueError, match="first or the last axes"):
        runner.fit(Plain(nn.Linear(3, 3)), *[loader(x, x, labels, size=3)] * 2)
    assert runner.global_step == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"capture": "bdy"}, "Did you mean 'body'"),
        ({"capture": "unused"}, "ran 0 times"),
        ({"target": 2}, "not in the batch, which is a list of 2"),
        ({"target": "y"}, "not in the batch"),
        ({"target": "no.such.function"}, "names no function"),
        ({"target": np.zeros(3)}, "a key or an index"),
        ({"target": lambda batch: batch[1][:, :, 0]}, "which axis.*members"),
        ({"groups": np.arange(4)}, "more than one axis"),
        ({"weights": np.arange(4)}, "more than one axis"),
        ({"weights": -np.ones((4, 4))}, "negative"),
        ({"weights": np.zeros((4, 4))}, "zero for every"),
        ({"channels": ["a", "b"], "knowledge": {"a": NORMAL}}, "names 2 variables"),
        ({"channels": "abc"}, "different name"),
        ({"channels": list("abc")}, "knowledge is by name"),
        ({"channels": list("abc"), "knowledge": {"d": NORMAL}}, "'d' is not one of channels"),
        ({"unscale": (1, 0)}, "std positive"),
        ({"unscale": (np.zeros(3), 1)}, "does not plainly broadcast"),
        ({"unscale": torch.mean}, "one value for each"),
        ({"refit": "once"}, "Choose from"),
        ({"refit": "never"}, "no map"),
        ({"map": "map.json"}, 'refit="never"'),
        ({"memory_limit": "lots"}, "like '2GB'"),
    ],
)
def test_bad_arguments(arguments, message):
    module = Plain()
    batches = loader(*torch.randn(2, 9, 3, 4, 4))
    module.unused = nn.Identity()
    with pytest.raises((ValueError, TypeError), match=message):
        validate(module, batches, **{"capture": "forward", "target": 1} | arguments)


def test_every_argument_can_be_written_in_yaml(cli):
    Knowledge.normal(80, 40).save("k.json")
    calibrate(np.arange(99.0), "k.json").map.save("map.json")
    Path("c.yaml").write_text("""
model:
  class_path: dicali.RegressionModule
  init_args: {model: {class_path: torch.nn.Linear, init_args: {in_features: 6, out_features: 1}}}
data: {class_path: dicali.LDSDataModule}
trainer:
  logger: false
  callbacks:
    - class_path: dicali.KSDCalibrationCallback
      init_args: {knowledge: {norm: k.json}, capture: model, target: 1, groups: [7], weights: [0.5],
        channels: [norm], unscale: [[0], [2]], refit: never, map: {norm: map.json},
        memory_limit: 1kB}
    - class_path: dicali.KSDCalibrationCallback
      init_args: {knowledge: k.json, name: b, capture: forward, target: helpers.second,
        unscale: torch.abs, refit: validation, memory_limit: 5000}
""")
    code, printed, error = cli("validate", "--config", "c.yaml")
    assert code == 0, error
    assert "val/norm/calibrated/mse" in printed and "b/val/calibrated/mse" in printed


def calibrated_mse(preds, target):
    return pytest.approx((calibrate(preds, NORMAL).values - target).square().mean().item())


@pytest.mark.parametrize("change", [lambda batch: batch[1].mul_(9), lambda batch: batch.pop()])
def test_the_batch_is_read_before_the_step_changes_it(data, change):
    class Module(Plain):
        def validation_step(self, batch, batch_idx):
            self(batch[0]), change(batch)

    _, logged = validate(Module(), loader(*data, size=16), capture="body", target=1)
    assert logged["val/calibrated/mse"] == calibrated_mse(*data)


@pytest.mark.parametrize("capture", ["body", None])
@pytest.mark.filterwarnings("ignore:predict returned None")
def test_skipped_batches_are_left_out(data, capture):
    class Module(Plain):
        def validation_step(self, batch, batch_idx):
            return self(batch[0]) if batch_idx % 2 else None

        predict_step = validation_step

    preds, target = (tensor.reshape(5, 10, 3, 4, 6)[1::2].flatten(0, 1) for tensor in data)
    callback, logged = validate(Module(), loader(*data, size=10), capture=capture, target=1)
    assert logged["val/calibrated/mse"] == calibrated_mse(preds, target)
    outputs = trainer(callback).predict(Module(), loader(*data, size=10))
    assert outputs[::2] == [None] * 3
    torch.testing.assert_close(torch.cat(outputs[1::2]), calibrate(preds, NORMAL).values)


@pytest.mark.parametrize("draws", [1, 2])
@pytest.mark.filterwarnings("ignore:.*dataloader_iter")
def test_a_step_that_draws_its_own_batches(data, draws):
    class Module(Plain):
        def validation_step(self, dataloader_iter):
            for _ in range(draws):
                self(next(dataloader_iter)[0][0])

    _, logged = validate(Module(), loader(*data, size=13), capture="body", target=1)
    assert logged["val/calibrated/mse"] == calibrated_mse(*data)


@pytest.mark.parametrize("mode", ["min_size", "max_size", "max_size_cycle"])
def test_a_combined_loader_is_one_stream(data, mode):
    class Module(Plain):
        def validation_step(self, batch, batch_idx):
            self(batch["a"][0])

    batches = lightning.utilities.CombinedLoader({"a": loader(*data), "b": loader(*data)}, mode)
    _, logged = validate(Module(), batches, capture="body", target="a.1")
    assert logged["val/calibrated/mse"] == calibrated_mse(*data)


def test_a_lightning_that_hides_how_it_combines_loaders_is_refused():
    batches = loader(torch.randn(16))
    run = trainer()
    run.test(module_of(lambda x: x), [batches, batches], verbose=False)
    assert len(streams_of(run, "test")) == 2
    del run.test_loop._combined_loader._mode
    with pytest.raises(RuntimeError, match="cannot tell how this version of Lightning"):
        streams_of(run, "test")
