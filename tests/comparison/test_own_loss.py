"""A guess of the predictions or the labels is checked against the module's own loss."""

from pathlib import Path

import pytest
from problems import TEST, TRAIN, Data, Module, X, Y, compare, loader
from torch import vmap
from torch.nn.functional import huber_loss, l1_loss, mse_loss

from dicali import CalibrationWarning


def module_with(loss):
    """``loss`` takes the network's output and the batch."""

    class WithLoss(Module):
        def training_step(self, batch, batch_idx):
            return loss(self.net(batch[0]), batch)

    return WithLoss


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
    ],
    ids=["rescaled output", "clipped output", "standardised labels"],
)
def test_a_step_that_transforms_one_side_gets_a_warning(loss, guess):
    with pytest.warns(CalibrationWarning, match=f"The {guess} were taken to be.*own loss"):
        compare(module_with(loss))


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
        lambda output, batch: vmap(l1_loss)(output.T[None], batch[1].T[None]).sum(),
    ],
    ids=["reshaped", "both rescaled", "masked after", "masked before", "two terms", "cast", "vmap"],
)
def test_a_loss_of_the_same_two_gets_none(recwarn, loss):
    compare(module_with(loss))
    assert not [warning for warning in recwarn if warning.category is CalibrationWarning]
