"""``dicali fit``, ``validate``, ``test`` and ``predict``, through LightningCLI."""

import sys
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentError
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.cli import LightningCLI

from dicali.core.storage import atomic_path
from dicali.report.tracking import stay_offline_without_login


class _CLI(LightningCLI):
    def before_instantiate_classes(self) -> None:
        if "WandbLogger" in str(self.config):
            stay_offline_without_login()

    def _run_subcommand(self, subcommand: str) -> None:
        if subcommand != "predict":
            return super()._run_subcommand(subcommand)
        # LightningCLI would throw the predictions away.
        predictions: Any = self.trainer.predict(**self._prepare_subcommand_kwargs(subcommand))
        path = Path(self.trainer.log_dir or ".") / f"predictions-rank{self.trainer.global_rank}.pt"
        while path.exists():
            path = path.with_stem(path.stem + "-new")
        with atomic_path(path) as draft:
            torch.save(predictions, draft)
        print(f"Wrote {path}")


def run(arguments: list[str]) -> None:
    given, sys.argv = sys.argv, sys.argv[:1]  # LightningCLI warns if it finds arguments in both
    try:
        cli = _CLI(
            LightningModule,
            LightningDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            seed_everything_default=0,
            parser_kwargs={"prog": "dicali", "exit_on_error": False},
            args=arguments,
        )
    except ArgumentError as error:
        raise ValueError(str(error)) from error
    finally:
        sys.argv = given
