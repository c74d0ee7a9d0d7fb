import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from dicali import HybridLossModule, Knowledge, RegressionModule
from dicali.training.modules import Batch
from dicali.training.quiet import quiet_trainer

DISCREPANCIES = ["ksd", "wasserstein", "mmd"]


@pytest.mark.parametrize("discrepancy", DISCREPANCIES)
def test_the_weight_means_the_same_in_any_units(rng, discrepancy):
    preds, target = torch.tensor(rng.normal(size=(2, 40, 3)))

    def ratio(scale):
        knowledge = {0: Knowledge.normal(scale, scale), 1: Knowledge.normal(0, 2 * scale)}
        module = HybridLossModule(nn.Identity(), knowledge, discrepancy=discrepancy)
        batch = Batch(None, target * scale, torch.arange(40) % 2)
        return module.loss(preds * scale, batch) / RegressionModule(module).loss(
            preds * scale, batch
        )

    assert ratio(1e-7) == pytest.approx(ratio(1.0)) and ratio(1.0) > 1.01


@pytest.mark.parametrize("discrepancy", DISCREPANCIES)
def test_the_unlabelled_term_teaches_what_the_labels_cannot(discrepancy):
    """The second input is 0 in training and 1 in evaluation, where the knowledge is higher."""
    torch.manual_seed(0)
    x = torch.randn(256)
    seen = torch.stack([x, torch.full_like(x, 0)], 1)
    unseen = torch.stack([x, torch.full_like(x, 1)], 1)
    module = HybridLossModule(
        nn.Linear(2, 1),
        Knowledge.normal(1.5, 1),
        discrepancy=discrepancy,
        lr=0.05,
        unlabelled=unseen,
    )
    quiet_trainer(max_epochs=30, limit_val_batches=0).fit(
        module, DataLoader(TensorDataset(seen, x), 64)
    )
    assert module(unseen).mean().item() == pytest.approx(1.5, abs=0.2)
    assert module(seen).mean().item() == pytest.approx(0, abs=0.2)


def test_nan_targets_are_left_out_and_columns_do_not_broadcast():
    preds = torch.tensor([[1.0], [2.0], [3.0]], requires_grad=True)
    loss = RegressionModule(nn.Identity()).loss(preds, Batch(None, torch.tensor([0, torch.nan, 0])))
    assert loss == 5 and torch.autograd.grad(loss, preds)[0].tolist() == [[1], [0], [3]]


@pytest.mark.parametrize("bad", [{"discrepancy": "kl"}, {"weight": -1}, {"lr": 0}])
def test_bad_options(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        HybridLossModule(nn.Identity(), Knowledge.normal(0, 1), **bad)
