"""MSE and 2-WD² have one function, and two faster forms that must agree with it."""

import numpy as np
import pytest
import torch
from helpers import loader, trainer
from torch import nn

import dicali
from dicali.core.discrepancy.scores import errors
from dicali.tuning.folds import Folds, PairTable


@pytest.fixture
def pairs(rng):
    preds = rng.gamma(2, size=3000)
    groups = rng.integers(0, 3, preds.size)
    return PairTable(preds, 1 + groups + preds + rng.normal(size=preds.size), groups, None)


def test_the_function_is_the_definition(pairs):
    squared_gaps = [
        np.square(np.sort(pairs.preds[pairs.codes == g]) - np.sort(pairs.target[pairs.codes == g]))
        for g in range(3)
    ]
    assert errors(*pairs[:3]) == pytest.approx(
        {
            "mse": np.square(pairs.preds - pairs.target).mean(),
            "w2sq": np.concatenate(squared_gaps).mean(),
        }
    )


def test_tunings_fixed_ranks_agree(pairs):
    matched = Folds(pairs, np.tile([-np.inf, np.inf], (3, 1)), False).in_sample()
    expected = errors(*pairs[:3])
    assert matched.objective(matched.preds, "mse") == pytest.approx(expected["mse"])
    assert matched.objective(matched.preds, "balanced") == pytest.approx(sum(expected.values()))


@pytest.mark.parametrize(("memory_limit", "tolerance"), [("1GB", 1e-6), (1, 1e-3)])
def test_an_epoch_agrees_whether_it_is_held_or_streamed(pairs, rng, memory_limit, tolerance):
    weights = rng.uniform(size=pairs.preds.size)
    callback = dicali.KSDCalibrationCallback(
        pairs.target, weights=lambda batch: batch[0][:, 1], memory_limit=memory_limit
    )

    class First(nn.Module):
        def forward(self, inputs):
            return inputs[:, 0]

    columns = (np.c_[pairs.preds, weights], pairs.target, pairs.codes)
    batches = loader(*map(torch.tensor, columns), size=500)
    (logged,) = trainer(callback).test(dicali.RegressionModule(First()), batches, verbose=False)
    for name, expected in errors(*pairs[:3], weights=weights).items():
        assert logged[f"test/raw/{name}"] == pytest.approx(expected, rel=tolerance)
