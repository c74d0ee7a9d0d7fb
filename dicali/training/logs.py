"""The table of an epoch's scores, and the figures that W&B and TensorBoard get."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
from lightning.pytorch import LightningModule, Trainer

from dicali.training.checks import is_named
from dicali.training.epoch.densities import COLOURS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Scores by lead, each with the keys ``{stage}/{mse|w2sq|ksd}``.
ByLead = Mapping[int, Mapping[str, float]]
_LABELS = {"mse": "MSE", "w2sq": "2-WD²"}


def log_on_every_rank(module: LightningModule, metrics: dict[str, float]) -> None:
    """Every rank has the same values. The last two flags mean "do not sync, or warn"."""
    module.log_dict(metrics, add_dataloader_idx=False, sync_dist=True, rank_zero_only=True)


def score_table(by_channel: Mapping[str | None, ByLead]) -> pd.DataFrame:
    """A row for each channel and lead. With no channels, the one channel is called "preds"."""
    rows = {
        (channel or "preds", lead): scores
        for channel, by_lead in by_channel.items()
        for lead, scores in by_lead.items()
    }
    index = pd.MultiIndex.from_tuples(list(rows), names=["channel", "lead"])
    return pd.DataFrame(list(rows.values()), index)


def lead_figure(scores: ByLead, title: str) -> "Figure":
    """MSE and 2-WD² against lead, with a line for each stage."""
    from matplotlib.figure import Figure  # not pyplot, which keeps global state
    from matplotlib.ticker import MaxNLocator

    table = pd.DataFrame(scores).T
    names = [name for name in _LABELS if f"raw/{name}" in table]
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        for key in table.filter(like=f"/{name}"):
            stage = str(key).partition("/")[0]
            axes.plot(table[key], marker="o", markersize=3, color=COLOURS.get(stage), label=stage)
        axes.set(xlabel="lead", ylabel=_LABELS[name], ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.suptitle(title, parse_math=False)
    return figure


def feedback_figure(scores: pd.DataFrame, title: str) -> "Figure":
    """How often and how far a correction acted, against lead."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.2), layout="constrained")
    labels = {"acted": "share of the states changed", "change": "RMS change"}
    for axes, (name, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        axes.plot(scores[name], color=COLOURS["calibrated"], linewidth=1)
        axes.set(xlabel="lead", ylabel=label, ylim=(0, None))
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(title, parse_math=False)
    return figure


def figure_loggers(trainer: Trainer) -> list[Any]:
    kinds = ("WandbLogger", "TensorBoardLogger")
    return [logger for logger in trainer.loggers if any(is_named(logger, kind) for kind in kinds)]


def send_figure(trainer: Trainer, key: str, draw: Callable[[str], "Figure"]) -> None:
    """``draw`` makes the figure from its title."""
    if not trainer.is_global_zero:
        return
    for logger in figure_loggers(trainer):
        if is_named(logger, "WandbLogger"):
            logger.log_image(key, [draw(key)], step=trainer.global_step)
        else:
            logger.experiment.add_figure(key, draw(key), trainer.global_step, close=False)
            logger.experiment.flush()
