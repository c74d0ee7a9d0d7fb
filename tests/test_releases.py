"""All that 0.3.0 and later releases could store opens, and gives the answers that it gave then."""

import copy
import io
import pickletools
import zipfile
from pathlib import Path

import numpy as np
import pytest
import releases
import torch

import dicali

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("fixtures/*/answers.npz"))
pytestmark = [
    pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name),
    pytest.mark.filterwarnings("ignore::dicali.CalibrationWarning", "ignore:.*newer than your"),
]


def assert_same_answers(folder, name, arrays):
    with np.load(folder / "answers.npz") as expected:
        np.testing.assert_allclose(releases.flat(arrays), expected[name], 1e-4, 1e-5, err_msg=name)


def unpickled(source):
    pytest.importorskip(
        "pandas", minversion="3", reason="a callback's scores were saved by pandas 3"
    )
    return torch.load(source, weights_only=False)


def test_files(folder):
    for name, load in releases.LOADERS.items():
        assert_same_answers(folder, name, releases.answers(name, load(folder / name)))


def test_the_checkpoint(folder):
    assert_same_answers(folder, "tuned.ckpt", releases.checkpoint_answers(folder / "tuned.ckpt"))


@pytest.mark.parametrize("pickled_again", [False, True])
def test_pickles(folder, pickled_again):
    things = unpickled(folder / "pickles.pt")
    if pickled_again:
        torch.save(things, "again.pt")
        things = unpickled("again.pt")
    for name, thing in things.items():
        assert_same_answers(folder, name, releases.answers(name, thing))


def test_a_pickled_callback_names_no_internal_class(folder):
    things = unpickled(folder / "pickles.pt")
    buffer = io.BytesIO()
    torch.save([thing for name, thing in things.items() if name.endswith("callback")], buffer)
    with zipfile.ZipFile(buffer) as archive:
        (program,) = (name for name in archive.namelist() if name.endswith("data.pkl"))
        operations = list(pickletools.genops(archive.read(program)))
    named = {name for operation, name, _ in operations if operation.name == "GLOBAL"}
    assert {name.split()[1] for name in named if name.startswith("dicali")} == {
        "KSDCalibrationCallback",
        "HybridLossCallback",
        "FeedbackCallback",
        "restore",
    }


class Counting(dicali.KSDCalibrationCallback):
    def __init__(self):
        self.before = 1
        super().__init__([0.0, 1.0], refit="never")
        self.after = 2


def test_a_subclass_keeps_its_attributes_and_a_callback_its_changes(folder):
    callback = Counting()
    callback.name = "renamed"
    twin = copy.deepcopy(copy.deepcopy(callback))
    assert (twin.before, twin.after, twin.name, twin.refit) == (1, 2, "renamed", "never")
