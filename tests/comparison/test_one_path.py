"""A comparison trains and tests a model as Lightning itself would."""

import random

import lightning.pytorch as lightning
import numpy as np
import pytest
import pytorch_lightning
import torch
from problems import (
    KNOWN,
    TEST,
    TRAIN,
    VALIDATION,
    Data,
    Module,
    Validated,
    X,
    Y,
    compare,
    linear,
    loader,
    mse_on_test,
)
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, random_split

import dicali
from dicali.training.quiet import quiet_trainer

HYBRIDS = ["hybrid_wasserstein", "hybrid_wasserstein_unlabelled"]


def fitted_by_lightning(factory, data, max_epochs=2):
    torch.manual_seed(0)
    module = factory()
    quiet_trainer(max_epochs=max_epochs).fit(module, data)
    return module


class OneAttribute(lightning.LightningDataModule):
    """Keeps each stage's data in one place. The test period is 3 higher."""

    def setup(self, stage):
        self.rows = loader(TRAIN) if stage == "fit" else loader(TEST, X, Y + 3)

    def train_dataloader(self):
        return self.rows

    test_dataloader = train_dataloader


def test_each_stage_has_its_own_data_and_so_has_the_factory():
    data = OneAttribute()
    seen = []

    def factory():
        seen.append(data.rows.dataset.tensors[1].mean().item())
        return Module()

    results = compare(factory, data, methods=["raw", *HYBRIDS])
    expected = mse_on_test(fitted_by_lightning(Module, OneAttribute()).net, Y + 3)
    assert results.mse[0] == pytest.approx(expected, rel=1e-5)
    assert set(seen) == {Y[TRAIN].mean().item()}


class Memory(Module):
    """It can only learn each row's label by heart."""

    def __init__(self):
        super().__init__(lr=10)
        self.net = nn.Embedding(256, 1)
        nn.init.zeros_(self.net.weight)


class SplitInSetup(lightning.LightningDataModule):
    def __init__(self, generator=lambda: torch.default_generator):
        super().__init__()
        self.generator = generator

    def setup(self, stage):
        rows = TensorDataset(torch.arange(256), Y)
        self.train, self.test = random_split(rows, [192, 64], self.generator())

    def train_dataloader(self):
        return DataLoader(self.train, 32)

    def test_dataloader(self):
        return DataLoader(self.test, 32)


def test_a_split_that_setup_draws_is_the_same_in_every_stage_and_seed():
    results = compare(Memory, SplitInSetup(), seeds=[0, 1], max_epochs=5)
    assert results.mse[0] == results.mse[1] > 0.6 * Y.var()


def test_a_split_from_its_own_generator_is_drawn_once():
    generator = torch.Generator().manual_seed(0)
    with pytest.warns(dicali.CalibrationWarning, match="set up only once"):
        results = compare(Memory, SplitInSetup(lambda: generator), max_epochs=5)
    assert results.mse[0] > 0.6 * Y.var()


def test_a_setup_that_neither_repeats_nor_keeps_its_stages_apart_is_refused():
    noise = np.random.default_rng(0)

    class Simulated(OneAttribute):
        def setup(self, stage):
            self.rows = loader(TRAIN, X, Y + noise.normal())

    with pytest.raises(ValueError, match="trains on its test rows.*fixed seed"):
        compare(data=Simulated())


def test_a_plain_network_and_its_module_score_alike():
    class ByHand(Module):
        validation_step = Module.training_step

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=0.05)

    class Scaled(Validated):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [3 * batch[0], batch[1]]

    settings = {"data": Scaled(), "methods": ["raw", "tuned", *HYBRIDS], "patience": 1}
    expected = compare(ByHand, **settings).mse
    assert compare(linear, lr=0.05, **settings).mse.tolist() == pytest.approx(expected, rel=1e-4)
    wrapped = compare(lambda: dicali.RegressionModule(linear(), lr=0.05), **settings)
    assert wrapped.mse.tolist() == pytest.approx(expected, rel=1e-4)


def test_a_datamodule_of_the_other_package_or_of_none_serves():
    loaders = {name: getattr(Data, name) for name in ("train_dataloader", "test_dataloader")}
    expected = compare(linear).mse[0]
    for base in (pytorch_lightning.LightningDataModule, object):
        assert compare(linear, type("Other", (base,), loaders)()).mse[0] == expected


def test_the_seed_fixes_every_generator_and_leaves_them_as_they_were():
    def factory():
        network = linear()
        nn.init.constant_(network.bias, np.random.normal() + random.random())
        return network

    states = (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist())
    first = compare(factory, seeds=[0, 1]).mse
    assert states == (
        random.getstate(),
        np.random.get_state()[1].tolist(),
        torch.get_rng_state().tolist(),
    )
    np.random.normal()
    assert compare(factory, seeds=[0, 1]).mse.tolist() == first.tolist()
    assert first[0] != first[1]


def test_what_a_factory_shares_is_not_trained_on_from_run_to_run():
    model = Module()
    start = model.net.weight.clone()
    settings = {"methods": ["raw", "hybrid_mmd"], "hybrid_weights": [1e-12]}
    with pytest.warns(dicali.CalibrationWarning, match="the same model each time"):
        same = compare(lambda: model, **settings)
    shared = compare(lambda: nn.Sequential(model.net), **settings)
    for results in (same, shared):
        assert results.mse[0] == pytest.approx(results.mse[1])
    assert torch.equal(model.net.weight, start)


@pytest.mark.parametrize("as_dict", [True, False])
def test_the_predictions_that_a_step_returns_are_those_scored(as_dict):
    class Increment(Module):
        def predict(self, inputs):
            return inputs[:, :1] + self.net(inputs)

        def training_step(self, batch, batch_idx):
            return nn.functional.mse_loss(self.predict(batch[0]), batch[1])

        def test_step(self, batch, batch_idx):
            preds = self.predict(batch[0])
            return {"preds": preds, "target": batch[1]} if as_dict else preds

    class Telling(Increment):
        def training_step(self, batch, batch_idx):
            preds = self.predict(batch[0])
            return {"loss": nn.functional.mse_loss(preds, batch[1]), "preds": preds}

    expected = mse_on_test(fitted_by_lightning(Increment, Data()).predict)
    assert compare(Increment).mse[0] == pytest.approx(expected, rel=1e-5)
    with pytest.raises(ValueError, match="Return {'loss': ..., 'preds': ...} from training_step"):
        compare(Increment, methods=HYBRIDS)
    assert compare(Telling, methods=HYBRIDS).mse.notna().all()


def test_a_module_may_build_itself_in_setup_and_need_a_logger_or_a_callback():
    class Demanding(Module):
        def setup(self, stage):
            if stage == "fit":
                n_inputs = self.trainer.datamodule.train_dataloader().dataset[0][0].numel()
                self.net = nn.Linear(n_inputs, 1)

        def configure_callbacks(self):
            return [lightning.callbacks.LearningRateMonitor()]

        def training_step(self, batch, batch_idx):
            return self.factor * super().training_step(batch, batch_idx)

    supplier = lightning.callbacks.LambdaCallback(
        on_fit_start=lambda trainer, module: setattr(module, "factor", 1)
    )
    assert compare(Demanding, trainer={"callbacks": [supplier]}, max_epochs=9).mse[0] < 1.5


@pytest.mark.parametrize("method", ["raw", "hybrid_wasserstein"])
@pytest.mark.parametrize("averages", [False, True])
def test_patience_keeps_the_weights_of_the_lowest_validation_mse(method, averages):
    if not hasattr(lightning.callbacks, "WeightAveraging"):
        pytest.skip("this Lightning cannot average weights")
    errors = []

    class Watch(lightning.Callback):
        def on_validation_batch_end(self, trainer, module, *_):
            errors.append((module(X[VALIDATION]) - Y[VALIDATION]).square().mean().item())

    class Same(Data):
        def val_dataloader(self):
            return loader(VALIDATION, batch_size=64)

        test_dataloader = val_dataloader

    callbacks = [Watch(), lightning.callbacks.WeightAveraging()] if averages else [Watch()]
    settings = {"max_epochs": 12, "patience": 2, "lr": 0.5, "trainer": {"callbacks": callbacks}}
    with pytest.warns(dicali.CalibrationWarning, match="also in the validation set"):
        results = compare(linear, Same(), methods=[method], **settings)
    assert results.mse[0] == pytest.approx(min(errors), rel=1e-5)


@pytest.mark.parametrize("test_batch_size", [1, 96])
def test_the_unlabelled_hybrid_does_not_depend_on_the_test_batches(test_batch_size):
    class Warmer(Data):
        size = 32

        def test_dataloader(self):
            return loader(TEST, X + 0.5, Y + 3, batch_size=self.size)

    other = Warmer()
    other.size = test_batch_size
    settings = {"knowledge": dicali.Knowledge.normal(5, 2.2), "methods": ["raw", HYBRIDS[1]]}
    expected = compare(data=Warmer(), **settings).w2sq
    assert compare(data=other, **settings).w2sq.tolist() == pytest.approx(expected, rel=1e-4)
    assert expected[1] < expected[0]


def test_an_unlabelled_hybrid_of_no_weight_is_raw():
    def network():
        return nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(0.2), linear())

    class Warmer(Data):
        def test_dataloader(self):
            return loader(TEST, X + 2, Y)

    results = compare(network, Warmer(), methods=["raw", HYBRIDS[1]], hybrid_weights=[1e-12])
    assert results.mse[1] == pytest.approx(results.mse[0], rel=1e-6)


def test_groups_may_be_names():
    rows = [(X[row], Y[row], "land" if row % 2 else "sea") for row in range(256)]
    data = lightning.LightningDataModule()
    data.train_dataloader = lambda: DataLoader(rows[TRAIN], 32)
    data.test_dataloader = lambda: DataLoader(rows[TEST], 32)
    knowledge = {"land": KNOWN, "sea": dicali.Knowledge.normal(1, 2)}
    compare(linear, data, knowledge, methods=["normalized", *HYBRIDS], output="out")
    assert set(dicali.CalibrationMap.load("out/maps/normalized.json").labels) == {"land", "sea"}


def test_an_endless_stream_is_not_read_to_its_end():
    class Stream(IterableDataset):
        def __iter__(self):
            for _ in range(2000):
                yield X[:8], Y[:8]
            raise AssertionError("A stream with no end was read too far.")

    class Endless(Data):
        def train_dataloader(self):
            return DataLoader(Stream(), batch_size=None)

    trainer = {"limit_train_batches": 5}
    results = compare(data=Endless(), methods=["raw", "ksd"], trainer=trainer, output="out")
    assert results.mse.notna().all()


def test_a_list_of_one_loader_is_that_loader():
    class Listed(Validated):
        def val_dataloader(self):
            return [super().val_dataloader()]

        def test_dataloader(self):
            return {"only": super().test_dataloader()}

    settings = {"methods": ["validation_bias"]}
    assert (
        compare(linear, Listed(), **settings).mse[0]
        == compare(linear, Validated(), **settings).mse[0]
    )


def test_doubtful_scores_come_with_a_warning():
    class Partial(nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs).where(inputs[:, :1] < 5, torch.nan)

    class Beyond(Data):
        def test_dataloader(self):
            return loader(TEST, X + 9 * (torch.arange(256) > 245)[:, None], Y)

    with pytest.warns(dicali.CalibrationWarning, match="10 of 96 test predictions are NaN"):
        compare(lambda: Partial(4, 1), Beyond())
    with pytest.warns(dicali.CalibrationWarning, match="different units"):
        compare(knowledge=dicali.Knowledge.normal(288, 8), methods=["raw", "normalized"])


def holding_itself():
    settings = {}
    settings["all"] = settings
    return settings


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "equip",
    [
        lambda module: module.register_buffer("sea", torch.ones(3, dtype=torch.bool)),
        lambda module: module.register_buffer("edges", torch.eye(3).to_sparse_csr()),
        lambda module: setattr(module, "edges", torch.eye(3).to_sparse()),
        lambda module: setattr(module, "settings", holding_itself()),
        lambda module: setattr(module, "owners", [module]),
        lambda module: torch.compile(module, backend="eager"),
    ],
    ids=["mask", "sparse buffer", "sparse attribute", "cycle", "itself", "compiled"],
)
def test_what_a_module_carries_or_is_wrapped_in_changes_no_score(equip):
    def factory():
        module = Module()
        wrapped = equip(module)
        return module if wrapped is None else wrapped

    expected = mse_on_test(fitted_by_lightning(Module, Data()).net)
    assert compare(factory, output="out").mse[0] == pytest.approx(expected)
