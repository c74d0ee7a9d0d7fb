"""Unedited modules of two libraries, on simulated data: ``make test-libraries``."""

import lightning.pytorch as lightning
import pytest
import torch
from lightning_uq_box.models import MLP
from lightning_uq_box.uq_methods import DeterministicRegression
from torch.utils.data import DataLoader
from torchgeo.trainers import PixelwiseRegressionTask

import dicali

KNOWLEDGE = dicali.Knowledge.normal(0, 1)


def returns_a_loss():
    x = torch.randn(200, 3)
    module = DeterministicRegression(MLP(n_inputs=3, n_hidden=[8], n_outputs=1), torch.nn.MSELoss())
    return module, {"input": x, "target": x.sum(1, keepdim=True) / 1.7}


def returns_nothing():
    x = torch.randn(20, 2, 16, 16)
    module = PixelwiseRegressionTask(model="fcn", in_channels=2, num_filters=4)
    return module, {"image": x, "mask": x.sum(1) / 1.4}


def trainer(callback):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(callbacks=[callback], max_epochs=2, accelerator="cpu", **quiet)


@pytest.mark.parametrize("make", [returns_a_loss, returns_nothing])
@pytest.mark.filterwarnings("ignore:.*in eval mode")  # as the refused sanity check left it
def test_the_line_in_the_error_gives_the_metrics_of_calibrate(make):
    module, columns = make()
    (input_key, inputs), (target_key, target) = columns.items()
    batches = DataLoader(torch.utils.data.StackDataset(**columns), batch_size=8)
    with pytest.raises(ValueError, match=f'capture="forward", target="{target_key}"'):
        trainer(dicali.KSDCalibrationCallback(KNOWLEDGE)).fit(module, batches, batches)

    arguments = {"capture": "forward", "target": target_key, "refit": "validation"}
    runner = trainer(dicali.KSDCalibrationCallback(KNOWLEDGE, **arguments))
    runner.fit(module, batches, batches)
    with torch.no_grad():
        preds = torch.cat([module.eval()(batch[input_key]) for batch in batches])
    result = dicali.calibrate(preds, KNOWLEDGE)
    target = target.reshape(preds.shape)
    for stage, values in (
        ("raw", preds),
        ("normalized", result.normalized),
        ("calibrated", result.values),
    ):
        for name, expected in (
            ("mse", (values - target).square().mean()),
            ("w2sq", dicali.squared_wasserstein(values, target)),
            ("ksd", dicali.ksd(values, KNOWLEDGE)),
        ):
            logged = runner.callback_metrics[f"val/{stage}/{name}"]
            assert logged.item() == pytest.approx(expected.item(), rel=1e-4)

    unlabelled = inputs if make is returns_a_loss else [{input_key: item} for item in inputs]
    outputs = runner.predict(module, DataLoader(unlabelled, batch_size=8))
    actual = torch.cat(
        [output["pred"] if isinstance(output, dict) else output for output in outputs]
    )
    torch.testing.assert_close(actual, result.values)


def test_a_hybrid_loss_brings_a_library_module_toward_the_knowledge():
    knowledge = dicali.Knowledge.normal(1, 2)
    distances = []
    for weight in (0, 10):
        torch.manual_seed(0)
        module, columns = returns_a_loss()
        runner = trainer(dicali.HybridLossCallback(knowledge, weight=weight, capture="forward"))
        runner.fit_loop.max_epochs = 60
        runner.fit(module, DataLoader(torch.utils.data.StackDataset(**columns), batch_size=20))
        distances.append(dicali.squared_wasserstein(module(columns["input"]), knowledge))
    assert distances[1] < distances[0] / 2


@pytest.mark.parametrize("make", [returns_a_loss, returns_nothing])
@pytest.mark.filterwarnings("ignore:The predictions show no skill")  # after so few steps
def test_compare_trains_a_library_module(make):
    splits = [make()[1] for _ in range(3)]
    rows = [torch.utils.data.StackDataset(**columns) for columns in splits]
    data = lightning.LightningDataModule.from_datasets(*rows, batch_size=10)
    _, target_key = splits[0]
    arguments = {
        "methods": ["raw", "tuned", "hybrid_wasserstein_unlabelled"],
        "hybrid_weights": [1],
        "seeds": [0],
        "max_epochs": 8,
        "target": target_key,
    }
    results = dicali.compare(lambda: make()[0], data, KNOWLEDGE, **arguments).set_index("method")
    assert results.w2sq["raw"] > max(results.w2sq.drop("raw"))
