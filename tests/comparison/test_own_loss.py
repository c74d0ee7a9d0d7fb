"""What is scored is checked against the module's own loss, and for land."""

from pathlib import Path

import pytest
import torch
from problems import TEST, TRAIN, Data, Module, X, Y, compare, loader
from torch.nn.functional import binary_cross_entropy_with_logits, huber_loss, l1_loss, mse_loss

from dicali import CalibrationWarning

MASK = torch.arange(32)[:, None] % 3 > 0


def module_with(loss):
    """``loss`` takes the network's output and the batch."""

    class WithLoss(Module):
        def training_step(self, batch, batch_idx):
            return loss(self.net(batch[0]), batch)

    return WithLoss


def where_wet(preds, labels):
    return mse_loss(preds[labels > 0], labels[labels > 0])


def roughness(values):
    return values.diff(dim=0)


class ThreeEntries(Data):
    """The labels come last, after another field of their shape."""

    def train_dataloader(self):
        return loader(TRAIN, X, X[:, :1], Y, shuffle=True)

    def test_dataloader(self):
        return loader(TEST, X, X[:, :1], Y)


@pytest.mark.parametrize(
    ("loss", "guess"),
    [
        (lambda output, batch: mse_loss(2 * output + 1, batch[1]), "predictions"),
        (lambda output, batch: (batch[1] - output.relu()).abs().mean(), "predictions"),
        (lambda output, batch: huber_loss(output, (batch[1] - 1) / 2), "labels"),
        (lambda output, batch: where_wet(2 * output, batch[1]), "predictions"),
        (lambda output, batch: where_wet(batch[0][:, :1] + output, batch[1]), "predictions"),
        (lambda output, batch: where_wet(output, batch[1] - batch[0][:, :1]), "labels"),
        (lambda output, batch: mse_loss(2 * output * MASK, batch[1] * MASK), "predictions"),
    ],
    ids=[
        "rescaled output",
        "clipped output",
        "standardised labels",
        "masked and rescaled",
        "a masked increment",
        "a masked change",
        "times a mask",
    ],
)
def test_a_step_that_transforms_one_side_gets_a_warning(loss, guess):
    with pytest.warns(CalibrationWarning, match=f"The {guess} were taken to be.*own loss"):
        compare(module_with(loss))


@pytest.mark.parametrize(
    "loss",
    [
        lambda output, batch: l1_loss(output.add_(batch[0][:, :1]) / 3, batch[1] / 3),
        lambda output, batch: l1_loss((batch[0][:, :1] + output) / 3, batch[1] / 3),
        lambda output, batch: mse_loss(output.exp(), batch[1].abs()),
        lambda output, batch: binary_cross_entropy_with_logits(output, (batch[1] > 2).float()),
    ],
    ids=["an increment in place", "an increment", "logarithms", "logits"],
)
def test_a_step_that_transforms_the_two_sides_unlike_gets_a_warning(recwarn, loss):
    with pytest.warns(CalibrationWarning, match="give capture='net' and target=1"):
        compare(module_with(loss))
    compare(module_with(loss), capture="net", target=1)
    assert not [warning for warning in recwarn if "own loss" in str(warning.message)]


@pytest.mark.usefixtures("no_pictures")
def test_labels_in_another_entry_are_named_in_the_report_until_they_are_given():
    module = module_with(lambda output, batch: mse_loss(output, batch[2]))
    with pytest.warns(CalibrationWarning, match="labels were taken to be entry 1"):
        compare(module, ThreeEntries(), output="out")
    assert "every score may be wrong" in Path("out/report.html").read_text()
    assert compare(module, ThreeEntries(), target=2).mse.item() == compare().mse.item()


@pytest.mark.parametrize(
    "loss",
    [
        lambda output, batch: l1_loss(output.squeeze(1), batch[1].flatten()),
        lambda output, batch: mse_loss(output / 3, batch[1] / 3),
        lambda output, batch: (output - batch[1])[batch[1] > 0].square().mean(),
        lambda output, batch: mse_loss(output[batch[1] > 0], batch[1][batch[1] > 0]),
        lambda output, batch: mse_loss(output, batch[1]) + mse_loss(output, batch[0][:, :1]),
        lambda output, batch: mse_loss(output.double(), batch[1].double()),
        lambda output, batch: torch.vmap(l1_loss)(output.T[None], batch[1].T[None]).sum(),
        lambda output, batch: mse_loss(output.asinh(), batch[1].asinh()),
        lambda output, batch: (
            where_wet(output, batch[1]) + 0.1 * output.diff(dim=0).square().mean()
        ),
        lambda output, batch: (
            where_wet(output, batch[1]) + l1_loss(roughness(output), roughness(batch[1]))
        ),
        lambda output, batch: where_wet(output, batch[1].bfloat16().float()),
        lambda output, batch: mse_loss(output * MASK, batch[1] * MASK),
        lambda output, batch: where_wet(output.bfloat16(), batch[1].bfloat16()),
    ],
    ids=[
        "reshaped",
        "both rescaled",
        "masked after",
        "masked before",
        "two terms",
        "cast",
        "vmap",
        "both bent",
        "masked and smoothed",
        "masked, with a term for gradients",
        "masked, with rounded labels",
        "times a mask",
        "masked and rounded",
    ],
)
def test_a_loss_of_the_same_two_gets_none(recwarn, loss):
    compare(module_with(loss))
    assert not [warning for warning in recwarn if warning.category is CalibrationWarning]


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("method", ["ksd", "hybrid_wasserstein"])
def test_land_that_the_loss_leaves_out_is_warned_of_once_until_it_has_no_weight(recwarn, method):
    sea = torch.arange(20) >= 6
    fields = (Y + torch.linspace(-1, 1, 20)) * sea

    class Ocean(Module):
        def __init__(self):
            super().__init__()
            self.net = torch.nn.Linear(4, 20)

        def training_step(self, batch, batch_idx):
            return mse_loss(self.net(batch[0])[:, sea], batch[1][:, sea])

    class Fields(Data):
        def train_dataloader(self):
            return loader(TRAIN, X, fields)

        def test_dataloader(self):
            return loader(TEST, X, fields)

    def warnings_with(**arguments):
        recwarn.clear()
        compare(Ocean, Fields(), methods=["raw", method], **arguments)
        return [str(warning.message) for warning in recwarn if "as land" in str(warning.message)]

    (message,) = warnings_with(output="out")
    assert message.startswith("30% of the cells of target hold 0 ")
    assert "as land does" in Path("out/report.html").read_text()
    assert not warnings_with(weights=sea.float()[None])
