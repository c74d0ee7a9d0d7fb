"""A comparison's output folder: what is already done, and what gets written at the end."""

import hashlib
import json
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from dicali.report.page import Findings, render
from dicali.report.tables import print_table
from dicali.report.tracking import log_method
from dicali.support.storage import PathLike, atomic_path

LOGGERS = ("csv", "wandb")
#: Where a comparison writes. Anything already there is taken for an earlier result.
_OWN = ("config.yaml", "results.csv", "report.html", "calibrated.nc", "figures", "tables", "maps")
_PROGRESS = ".progress"


class Workspace:
    """Resumes a folder that holds the same comparison, and refuses any other.

    Args:
        folder: Where the results go.
        configuration: The resolved configuration.
        fingerprint: Anything else that the results depend on, such as a digest of the data.
        logger: "csv" for the files alone, or "wandb" to log to W&B as well.
        overwrite: Discard the results that the folder holds, and start again.
    """

    def __init__(
        self,
        folder: PathLike,
        configuration: dict[str, Any],
        *,
        fingerprint: str = "",
        logger: str = "csv",
        overwrite: bool = False,
    ) -> None:
        if logger not in LOGGERS:
            raise ValueError(f"logger is {logger!r}. Use one of {', '.join(LOGGERS)}.")
        self.folder, self.configuration, self.logger = Path(folder), configuration, logger
        self.yaml = yaml.safe_dump(configuration, sort_keys=False, allow_unicode=True)
        self.identity = hashlib.sha256((self.yaml + fingerprint).encode()).hexdigest()[:12]
        self.progress = self.folder / _PROGRESS / self.identity
        held = [self.folder / name for name in (*_OWN, _PROGRESS) if (self.folder / name).exists()]
        if held and not overwrite and not self.progress.is_dir():
            raise FileExistsError(
                f"{self.folder} holds results of another configuration, model or data. Choose "
                "another output folder, or replace them with --overwrite (overwrite=True)."
            )
        self._ledger = self.folder / _PROGRESS / "written.txt"
        if overwrite:  # only what a comparison wrote: the user may keep their own files here too
            for name in self._written():
                (self.folder / name).unlink(missing_ok=True)
            shutil.rmtree(self.folder / _PROGRESS, ignore_errors=True)
        self.progress.mkdir(parents=True, exist_ok=True)
        self.write("config.yaml", lambda path: path.write_text(self.yaml, encoding="utf-8"))

    def unit(self, name: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The result of one piece of work, computed only once. Values are arrays or JSON."""
        path = self.progress / f"{name}.npz"
        if not path.exists():
            result = compute()
            arrays: dict[str, Any] = {k: v for k, v in result.items() if isinstance(v, np.ndarray)}
            rest = json.dumps({k: v for k, v in result.items() if k not in arrays})
            with atomic_path(path) as draft:
                np.savez(draft, json=np.frombuffer(rest.encode(), dtype=np.uint8), **arrays)
        with np.load(path) as archive:
            arrays = dict(archive)
        return json.loads(arrays.pop("json").tobytes()) | arrays

    def write(self, name: str, save: Callable[[Path], Any]) -> None:
        """Write a file atomically, unless an earlier run of this comparison already has."""
        if name not in self._written() or not (self.folder / name).exists():
            with atomic_path(self.folder / name) as draft:
                save(draft)
            with self._ledger.open("a", encoding="utf-8") as ledger:
                print(name, file=ledger)

    def publish(self, findings: Findings) -> None:
        """Write the files, log to W&B if asked, and print the headline table."""
        self.write("results.csv", lambda path: findings.results.to_csv(path, index=False))
        for section in findings.sections:
            if section.png:
                self.write(
                    f"figures/{section.key}.png", partial(Path.write_bytes, data=section.png)
                )
            if section.table is not None:
                self.write(f"tables/{section.key}.csv", partial(section.table.to_csv, index=False))
        for method, fitted in findings.maps.items():
            self.write(f"maps/{method}.json", fitted.save)
        self.write(
            "report.html", lambda path: path.write_bytes(render(findings, self.yaml).encode())
        )

        print_table(findings.summary, findings.title)
        print(*findings.answer, *findings.notes, f"Report: {self.folder / 'report.html'}", sep="\n")
        group = f"{self.folder.resolve().name}-{self.identity}"
        for method in findings.results.method.unique() if self.logger == "wandb" else ():
            logged = self.progress / f"{method}.logged"
            if not logged.exists():
                log_method(findings, method, self.configuration, self.folder, group)
                logged.touch()

    def _written(self) -> list[str]:
        return self._ledger.read_text("utf-8").splitlines() if self._ledger.exists() else []
