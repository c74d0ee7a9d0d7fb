"""Other test labels give the same weights and the same choices, however the target is named."""

import dataclasses
from pathlib import Path

import lightning.pytorch as lightning
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import TEST, TRAIN, VALIDATION, Validated, X, Y, compare, loader
from torch import nn
from torch.utils.data import DataLoader

import dicali
from dicali.comparison.choices import Choices
from dicali.comparison.methods import METHODS, VALIDATED, Protocol


@dataclasses.dataclass
class Sample:
    now: torch.Tensor
    later: torch.Tensor


@dataclasses.dataclass
class Form:
    """How a batch is packed, how the module unpacks it, and what ``compare`` is told."""

    pack: object
    unpack: object
    where: dict
    returns_target: bool = False


FORMS = {
    "default": Form(lambda x, y: [x, y], lambda batch: batch, {}),
    "index": Form(lambda x, y: (y, x), lambda batch: batch[::-1], {"target": 0}),
    "key": Form(lambda x, y: {"b": y, "a": x}, lambda b: (b["a"], b["b"]), {"target": "b"}),
    "path": Form(
        lambda x, y: {"a": x, "b": {"c": y}}, lambda b: (b["a"], b["b"]["c"]), {"target": "b.c"}
    ),
    "attribute": Form(Sample, lambda batch: (batch.now, batch.later), {"target": "later"}),
    "function": Form(
        lambda x, y: {"a": x, "b": y / 2},
        lambda batch: (batch["a"], 2 * batch["b"]),
        {"target": lambda batch: 2 * batch["b"]},
    ),
    "increment": Form(
        lambda x, y: [x, y + x[:, :1]],
        lambda batch: (batch[0], batch[1] - batch[0][:, :1]),
        {"target": lambda batch: batch[1] - batch[0][:, :1]},
    ),
    "view": Form(
        lambda x, y: torch.cat([x, y], 1),
        lambda batch: (batch[:, :4], batch[:, 4:]),
        {"target": lambda batch: batch[:, 4:]},
    ),
    "returned": Form(lambda x, y: [x, 0 * y, y], lambda batch: batch[::2], {}, returns_target=True),
    "extract": Form(
        lambda x, y: [x, 0 * y, y],
        lambda batch: batch[::2],
        {"capture": "net", "extract": lambda outputs, batch: (outputs, batch[2])},
    ),
}


def run(form, test_labels, *, validates=True, **changes):
    """The results, and the weights of every model, for a module that feeds on its labels."""
    modules = []

    class Forced(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = nn.Linear(5, 1)
            modules.append(self)

        def training_step(self, batch, batch_idx):
            inputs, labels = form.unpack(batch)
            preds = self.net(torch.cat([inputs, 0.1 * labels.roll(1, 0)], 1))
            return nn.functional.mse_loss(preds, labels)

        def test_step(self, batch, batch_idx):
            inputs, labels = form.unpack(batch)
            preds = self.net(nn.functional.pad(inputs, (0, 1)))
            return {"preds": preds, "target": labels} if form.returns_target else None

        validation_step = test_step

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.1)

    def batches(rows, labels=Y):
        def collate(numbers):
            return form.pack(X[numbers], labels[numbers])

        return DataLoader(range(256)[rows], 32, collate_fn=collate)

    data = lightning.LightningDataModule()
    data.train_dataloader = lambda: batches(TRAIN)
    data.test_dataloader = lambda: batches(TEST, test_labels)
    if validates:
        data.val_dataloader = lambda: batches(VALIDATION)
    results = compare(Forced, data, **form.where, **changes)
    return results, torch.cat([module.net.weight.detach() for module in modules])


def assert_same_choices(first, second):
    columns = [name for name in ("method", "setting", "validation", "chosen") if name in first]
    pd.testing.assert_frame_equal(first[columns], second[columns], check_exact=True)
    assert first.attrs["recommended"] == second.attrs["recommended"]
    assert (first.mse != second.mse).all()


@pytest.mark.parametrize("form", FORMS)
def test_no_way_of_naming_the_target_lets_it_reach_training(form):
    methods = ["raw", "hybrid_wasserstein_unlabelled"]
    first, weights = run(FORMS[form], Y, methods=methods, max_epochs=1)
    second, other_weights = run(FORMS[form], 1 - Y, methods=methods, max_epochs=1)
    assert torch.equal(weights, other_weights)
    assert_same_choices(first, second)
    assert first.mse[0] != first.mse[1]


@pytest.mark.parametrize(
    ("validates", "choose_by"), [(True, "reference"), (True, "validation"), (False, "reference")]
)
def test_no_method_and_no_choice_sees_the_test_labels(validates, choose_by):
    """Labels of 0 favour the narrowest predictions, and labels of 3 Y the widest."""
    methods = [name for name in METHODS if validates or name not in VALIDATED]
    if choose_by == "validation" or not validates:
        methods = [name for name in methods if "ksd_" not in name and "mmd" not in name]
    changes = {"methods": methods, "hybrid_weights": [0.01, 1], "choose_by": choose_by}
    changes |= {"validates": validates, "patience": 1 if validates else None, "max_epochs": 2}
    first, weights = run(FORMS["default"], 0.5 * Y, **changes)
    second, other_weights = run(FORMS["default"], 3 * Y, **changes)
    assert torch.equal(weights, other_weights)
    assert_same_choices(first, second)
    by_test_mse = [
        results.dropna(subset="weight").groupby("method").mse.idxmin()
        for results in (first, second)
    ]
    assert (by_test_mse[0] != by_test_mse[1]).any()  # so a choice by test MSE would have shown


def test_the_report_keeps_the_same_models_and_gives_the_same_advice():
    changes = {"methods": ["raw", "hybrid_wasserstein"], "hybrid_weights": [0.01, 1]}
    kept = []
    for labels in (0.5 * Y, 3 * Y):
        run(FORMS["default"], labels, validates=False, output="out", overwrite=True, **changes)
        table = pd.read_csv("out/tables/methods.csv")
        files = sorted(Path("out/chosen").iterdir())
        kept.append((table.setting[1], files, Path("out/chosen/use.py").read_text()))
    assert kept[0] == kept[1]


def test_labels_that_cannot_be_told_from_the_inputs_leave_the_unlabelled_hybrid_out():
    form = Form(
        lambda x, y: {"later": y + x[:, :1], "now": x},
        lambda batch: (batch["now"], batch["later"] - batch["now"][:, :1]),
        {"target": lambda batch: batch["later"] - batch["now"][:, :1]},
    )
    with pytest.warns(dicali.CalibrationWarning, match="which part of a test batch"):
        results, _ = run(form, Y, methods=["hybrid_mmd", "hybrid_mmd_unlabelled"])
    assert results.mse.notna().tolist() == [True, False]


@given(st.randoms(use_true_random=False))
@settings(max_examples=10)
def test_the_choices_follow_their_rule_whatever_the_test_scores(random):
    protocol = Protocol()
    rows = [
        {"method": method, "weight": regime.weight, "failure": None}
        | {score: random.random() for score in ("labelled_mse", "gap", "mse", "w2sq")}
        for regime, methods in protocol.methods_by_regime().items()
        for method in methods
    ]
    choices = Choices.of(rows, protocol)
    assert Choices.of([row | {"mse": 0, "w2sq": 0} for row in rows], protocol) == choices
    plain = [row for row in rows if row["weight"] and not row["method"].endswith("calibrated")]
    least = min(row["labelled_mse"] + row["gap"] for row in plain)
    assert choices.criteria[choices.hybrid] == pytest.approx(least)
    assert choices.rows[4] == (f"{choices.hybrid.method}_calibrated", choices.hybrid.weight)


@pytest.mark.parametrize(
    ("hook", "rows", "words"),
    [
        ("val_dataloader", TEST, "100% of the test rows are also in the validation set"),
        ("train_dataloader", slice(0, 208), "50% of the test rows are also in the training set"),
    ],
)
def test_a_test_set_that_another_split_holds_is_named_in_the_report(hook, rows, words):
    data = Validated()
    setattr(data, hook, lambda: loader(rows, shuffle=True))
    with pytest.warns(dicali.CalibrationWarning, match=words):
        compare(data=data, output="out")
    assert words in Path("out/report.html").read_text()
