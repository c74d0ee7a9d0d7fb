"""A resume is right or refuses, and bad input never claims or spoils a folder."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import lightning.pytorch as lightning
import pandas as pd
import pytest
import torch
from problems import KNOWN, TEST, TRAIN, Data, Module, Validated, X, Y, compare, linear, loader
from torch import nn

import dicali


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


class Outage(lightning.Callback):
    """Counts the trainings, and interrupts the second."""

    count = 0

    def on_fit_start(self, trainer, module):
        Outage.count += 1
        if Outage.count == 2:
            raise MemoryError


def test_an_interrupted_run_resumes_and_says_so(capsys):
    class Shuffled(Data):
        def test_dataloader(self):
            return loader(TEST, shuffle=True)

    Outage.count = 0
    settings = {"data": Shuffled(), "seeds": [0, 1], "max_epochs": 8, "title": "<script>&"}
    settings["trainer"] = {"callbacks": [Outage()]}
    with pytest.raises(MemoryError):
        compare(output="out", **settings)
    torch.manual_seed(1)
    results = compare(output="out", **settings)
    assert Outage.count == 3
    assert "1 of 2 trainings were reused" in capsys.readouterr().out
    assert results.mse.tolist() == compare(**settings).mse.tolist()
    assert pd.read_csv("out/tables/frontier.csv").mse.min() <= results.mse[0]
    page = Path("out/report.html").read_text()
    assert "&lt;script&gt;&amp;" in page
    assert "<script" not in page
    assert "The test loader shuffles" in page


class Swapped(Data):
    def train_dataloader(self):
        return {"only": loader(TRAIN, X, Y[[*range(94), 95, 94]], shuffle=True)}


class Decayed(Module):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=self.lr, weight_decay=1e-9)


def hooked():
    """Its hook is no part of its class, so only its behaviour can show the change."""
    data = Data()
    data.on_after_batch_transfer = lambda batch, dataloader_idx: [1.1 * batch[0], batch[1]]
    return data


def with_late_penalty():
    module = Module()
    module.late_penalty = 0.1
    return module


CHANGES = {
    "the configuration": {"max_epochs": 3},
    "the knowledge": {"knowledge": dicali.Knowledge.mixture([0.5, 0.5], [-2, 2], [0.84**0.5] * 2)},
    "the optimisers": {"factory": Decayed},
    "the model's settings": {"factory": with_late_penalty},
    "the Trainer's arguments": {"trainer": {"gradient_clip_val": 1e9}},
    "the first losses": {"data": hooked()},
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    compare(output=folder)
    return folder


@pytest.mark.parametrize("name", CHANGES)
def test_any_change_is_refused_by_name(finished, name):
    before = contents(finished)
    with pytest.raises(FileExistsError, match=f"What differs: .*{name}.*--overwrite"):
        compare(output=finished, **CHANGES[name])
    assert contents(finished) == before


@dataclass
class Schedule:
    penalties: list[float]


def with_nested_settings(penalty):
    def factory():
        module = Module()
        module.args = Namespace(schedule=Schedule([0.0, float(penalty)]))
        return module

    return {"factory": factory}


def with_outer_settings(penalty):
    config = {"schedule": {"penalty": float(penalty)}}

    class Late(Module):
        def on_train_end(self):
            self.net.weight.data *= config["schedule"]["penalty"]

    return {"factory": Late}


def with_late_noise(noise):
    data = Data()
    data.noise = float(noise)
    return {"data": data}


@pytest.mark.parametrize("settings", [with_nested_settings, with_outer_settings, with_late_noise])
def test_a_setting_that_acts_only_late_is_noticed(settings):
    compare(output="out", **settings(1))
    compare(output="out", **settings(1))
    with pytest.raises(FileExistsError, match="What differs: the (model|DataModule)'s"):
        compare(output="out", **settings(2))


def test_two_labels_that_change_places_in_any_loader_are_other_data():
    class Unswapped(Data):
        def train_dataloader(self):
            return {"only": loader(TRAIN, shuffle=True)}

    class OfParts(Module):
        test_step = Module.training_step

        def training_step(self, batch, batch_idx):
            return self.test_step(batch["only"], batch_idx)

    compare(OfParts, Unswapped(), output="out")
    with pytest.raises(FileExistsError, match="the training data"):
        compare(OfParts, Swapped(), output="out")


def test_a_change_to_a_function_that_the_module_calls_is_seen():
    def module_with(penalty):
        class Penalised(Module):
            def training_step(self, batch, batch_idx):
                loss = super().training_step(batch, batch_idx)
                return penalty(loss) if self.current_epoch else loss

        return Penalised

    compare(module_with(lambda loss: 2 * loss), output="out")
    compare(module_with(lambda loss: 2 * loss), output="out")
    with pytest.raises(FileExistsError, match="the model's code"):
        compare(module_with(lambda loss: 3 * loss), output="out")


def test_overwrite_replaces_only_what_a_comparison_wrote():
    compare(methods=["raw", "hybrid_mmd"], output="out")
    Path("out/figures/mine.png").write_text("mine")
    compare(output="out", overwrite=True)
    assert len(pd.read_csv("out/results.csv")) == 1
    assert Path("out/figures/mine.png").exists()
    assert not Path("out/figures/sweep.png").exists()


def test_an_older_releases_folder_is_left_as_it_is():
    Path("out/.progress/0123456789ab").mkdir(parents=True)
    Path("out/results.csv").write_text("method,mse\nraw,1\n")
    before = contents("out")
    with pytest.raises(FileExistsError, match="Choose another output folder"):
        compare(output="out")
    assert contents("out") == before


class TwoValidations(Validated):
    def val_dataloader(self):
        return [loader(TRAIN), loader(TEST)]


class TwoTests(Data):
    def test_dataloader(self):
        return {"north": loader(TRAIN), "south": loader(TEST)}


class ByMonth(Data):
    def train_dataloader(self):
        return loader(TRAIN, X, Y, torch.ones(256))

    def test_dataloader(self):
        return loader(TEST, X, Y, 1 + (torch.arange(256) > 240))


class WithOwnHybrid(Module):
    def configure_callbacks(self):
        return dicali.HybridLossCallback(KNOWN, capture="net")


class TwoNetworks(Module):
    def __init__(self):
        super().__init__()
        self.other = nn.Linear(1, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capture": "network"}, "Did you mean 'net'"),
        ({"target": "y"}, "not in the batch"),
        ({"choose_by": "test"}, "'reference' or 'validation'"),
        ({"choose_by": "validation"}, "Add one val_dataloader"),
        ({"methods": ["tuned"]}, "tuned need labelled validation"),
        ({"data": Validated(), "patience": 1}, "to have a validation_step"),
        ({"data": TwoValidations()}, "val_dataloader returns 2 loaders"),
        ({"data": TwoTests()}, "test_dataloader returns 2 loaders"),
        ({"data": lightning.LightningDataModule()}, "no train_dataloader"),
        ({"data": ByMonth(), "knowledge": {1: KNOWN}}, "groups has 2"),
        ({"factory": WithOwnHybrid, "methods": ["hybrid_mmd"]}, "returns a HybridLossCallback"),
        ({"factory": TwoNetworks}, 'capture="net"'),
        ({"factory": linear()}, "makes a new model"),
        ({"executor": 2}, "client.get_executor"),
        ({"logger": "mlflow"}, "csv, wandb"),
    ],
)
def test_bad_input_is_refused_before_any_training_and_touches_no_folder(finished, changes, message):
    before = contents(finished)
    for output in ("new", finished):
        with pytest.raises((ValueError, TypeError), match=message):
            compare(output=output, overwrite=True, **changes)
    assert contents(finished) == before
    assert not Path("new").exists()


def test_an_output_that_is_a_file_is_refused():
    Path("out").write_text("mine")
    with pytest.raises(NotADirectoryError, match="Give a folder"):
        compare(output="out/run")
