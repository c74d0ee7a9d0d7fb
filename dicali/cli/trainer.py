"""``dicali fit``, ``validate``, ``test`` and ``predict``, through LightningCLI."""

import itertools
import logging
import os
import sys
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentError
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.cli import LightningCLI, SaveConfigCallback

from dicali.files.configurations import check_limits, read_configuration
from dicali.report.tracking import stay_offline_without_login
from dicali.support.arguments import shortened
from dicali.support.storage import atomic_path


def _unused(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-{n}") if n else path for n in itertools.count())
    return next(name for name in names if not name.exists())


class _SaveConfig(SaveConfigCallback):
    """W&B gives every run the same folder, where Lightning would refuse a second configuration."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.config_filename = _unused(Path(trainer.log_dir or ".") / "config.yaml").name
        super().setup(trainer, pl_module, stage)


class _CLI(LightningCLI):
    def before_instantiate_classes(self) -> None:
        if "WandbLogger" in str(self.config):
            stay_offline_without_login()

    def _run_subcommand(self, subcommand: str) -> None:
        if subcommand != "predict":
            return super()._run_subcommand(subcommand)
        # LightningCLI would throw the predictions away.
        predictions: Any = self.trainer.predict(**self._prepare_subcommand_kwargs(subcommand))
        folder = Path(self.trainer.log_dir or ".")
        path = _unused(folder / f"predictions-rank{self.trainer.global_rank}.pt")
        with atomic_path(path) as draft:
            torch.save(predictions, draft)
        print(f"Wrote {path}")


def _readable(arguments: list[str]) -> tuple[list[str], list[str]]:
    """The arguments with each configuration that is not UTF-8 given as its text, and the files."""
    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    files = []
    for word in words:  # any value may be YAML
        value = word.partition("=")[2] if word.startswith("--") else word
        check_limits(value, "An argument")
    for place, (flag, name) in enumerate(itertools.pairwise(words), start=1):
        if flag in ("--config", "-c") and os.path.isfile(name):  # noqa: PTH113 - it may be YAML too long for a path
            files.append(name)
            text = read_configuration(name)
            check_limits(text, name)
            if text.encode() != Path(name).read_bytes():
                words[place] = text
    return words, files


def run(arguments: list[str]) -> None:
    """Run a Trainer's command through LightningCLI, and report its faults in one line."""
    arguments, files = _readable(arguments)
    # The saved configuration has the seed. Said here, it would come before an error's one line.
    logging.getLogger("lightning.fabric.utilities.seed").setLevel(logging.WARNING)
    given = sys.argv
    sys.argv = sys.argv[:1]  # LightningCLI warns if it finds arguments in both
    try:
        _CLI(
            LightningModule,
            LightningDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            save_config_callback=_SaveConfig,
            seed_everything_default=0,
            parser_kwargs={"prog": "dicali", "exit_on_error": False},
            args=arguments,
        )
    except ArgumentError as error:
        fault = shortened(error, 1500)
        raise ValueError(f"{' and '.join(files)}: {fault}" if files else fault) from error
    finally:
        sys.argv = given
