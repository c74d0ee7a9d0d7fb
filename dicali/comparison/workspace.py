"""A comparison's output folder: what is already done, and what gets written at the end."""

import json
import os
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import yaml

from dicali.report.page import Findings, render
from dicali.report.tables import print_table
from dicali.report.tracking import log_method
from dicali.support.storage import PathLike, atomic_path, load_arrays, save_arrays
from dicali.training.describing import digest

LOGGERS = ("csv", "wandb")
#: The result of one piece of work. Its values are arrays, or what JSON can hold.
Unit = dict[str, Any]
#: Where a comparison writes. Anything already there is taken for an earlier result.
_OWN = (
    "config.yaml",
    "results.csv",
    "report.html",
    "calibrated.nc",
    "figures",
    "tables",
    "maps",
    "chosen",
)
_PROGRESS = ".progress"
_RECORD = "fingerprint.json"
#: The same steps on another processor, or on a GPU, differ by less than this share.
_TOLERANCE = 1e-4


class Workspace:
    """Resumes a folder that holds the same comparison, and refuses any other.

    The folder is left as it is until there is a first result to keep.

    Args:
        folder: Where the results go.
        configuration: The resolved configuration.
        depends_on: Whatever else the results depend on, described as text, by its name in words.
        behaviour: Numbers that the same comparison would give again, such as its first losses.
        logger: "csv" for the files alone, or "wandb" to log to W&B as well.
        overwrite: Discard the results that the folder holds, and start again.

    Attributes:
        is_complete: False once a piece of work is known to be left for another run.
    """

    def __init__(
        self,
        folder: PathLike,
        configuration: dict[str, Any],
        *,
        depends_on: Mapping[str, str] | None = None,
        behaviour: Sequence[float] = (),
        logger: str = "csv",
        overwrite: bool = False,
    ) -> None:
        check_destination(folder, logger)
        self.folder = Path(folder)
        self.is_complete = True
        self._configuration = configuration
        self._yaml = yaml.safe_dump(configuration, sort_keys=False, allow_unicode=True)
        self._logger = logger
        self._overwrite = overwrite
        described = {"the configuration": self._yaml, **(depends_on or {})}
        self._digests = {name: digest(text) for name, text in described.items()}
        self._behaviour = list(behaviour)
        self._identity = digest(json.dumps(self._digests))
        self._progress = self.folder / _PROGRESS / self._identity
        self._ledger = self.folder / _PROGRESS / "written.txt"
        self._is_claimed = False
        self._reused: set[str] = set()
        self._new: set[str] = set()
        self._retained: set[Path] = set()
        if not overwrite:
            self._require_same_or_empty()

    def has(self, name: str) -> bool:
        is_discarded = self._overwrite and not self._is_claimed
        return self._path(name).exists() and not is_discarded

    def reuse(self, name: str) -> Unit:
        if name not in self._new:
            self._reused.add(name)
        return self._load(name)

    def store(self, name: str, unit: Unit, *, is_temporary: bool = False) -> None:
        """Keep a result. A temporary one goes when all is published, unless it is retained."""
        self._claim()
        arrays = {key: value for key, value in unit.items() if isinstance(value, np.ndarray)}
        rest = {key: value for key, value in unit.items() if key not in arrays}
        save_arrays(self._path(name, is_temporary), rest, arrays)
        self._new.add(name)

    def retain(self, name: str) -> Unit:
        """A temporary result, which is then kept for good."""
        self._retained.add(self._path(name, is_temporary=True))
        return self._load(name, is_temporary=True)

    def unit(self, name: str, compute: Callable[[], Unit]) -> Unit:
        """The result of one piece of work, which is computed only once."""
        if self.has(name):
            return self.reuse(name)
        self.store(name, compute())
        return self._load(name)

    def write(self, name: str, save: Callable[[Path], object]) -> None:
        """Write a file atomically, and note that it is the comparison's."""
        self._claim()
        with atomic_path(self.folder / name) as draft:
            save(draft)
        if name not in self._written():
            with self._ledger.open("a", encoding="utf-8") as ledger:
                print(name, file=ledger)

    def publish(self, findings: Findings) -> None:
        """Write the files, log to W&B if asked, and print the answer."""
        if self._reused:
            print(
                f"{len(self._reused)} result(s) were reused from an earlier run in {self.folder}.",
                file=sys.stderr,
            )
        for name, save in self._files(findings).items():
            self.write(name, save)
        if self.is_complete:
            for path in set(self._progress.glob("temporary/*")) - self._retained:
                path.unlink()
        if self._logger == "wandb":
            self._log(findings)
        print_findings(findings, self.folder / "report.html")

    def _files(self, findings: Findings) -> dict[str, Callable[[Path], object]]:
        """Each file of the report, with the function that saves it."""
        files: dict[str, Callable[[Path], object]] = {
            "results.csv": partial(findings.results.to_csv, index=False),
            "tables/summary.csv": partial(findings.summary.to_csv, index=False),
            **findings.files,
        }
        for section in findings.all_sections:
            if section.png:
                files[f"figures/{section.key}.png"] = partial(Path.write_bytes, data=section.png)
            if section.table is not None:
                files[f"tables/{section.key}.csv"] = partial(section.table.to_csv, index=False)
        for name, fitted in findings.maps.items():
            files[f"maps/{name}.json"] = fitted.save
        if findings.code:
            files["chosen/use.py"] = partial(Path.write_bytes, data=findings.code.encode())
        page = render(findings, self._yaml).encode()
        return files | {"report.html": partial(Path.write_bytes, data=page)}

    def _log(self, findings: Findings) -> None:
        group = f"{self.folder.resolve().name}-{self._identity}"
        for method in findings.results.method.unique():
            marker = self._progress / f"{method}.logged"
            if not marker.exists():
                log_method(findings, method, self._configuration, self.folder, group)
                if self.is_complete:
                    marker.touch()

    def _require_same_or_empty(self) -> None:
        """Refuse a folder that holds any results but those of this very comparison."""
        if not any((self.folder / name).exists() for name in (*_OWN, _PROGRESS)):
            return
        try:
            (path,) = (self.folder / _PROGRESS).glob(f"*/{_RECORD}")
            record = json.loads(path.read_text("utf-8"))
            digests = dict(record["digests"])
            behaviour = np.array(record["behaviour"], float)
        except (ValueError, KeyError, TypeError):  # of an older release, or not a comparison's
            self._refuse([])
        names = dict.fromkeys([*self._digests, *digests])
        if changed := [name for name in names if digests.get(name) != self._digests.get(name)]:
            self._refuse(changed)
        behaves_alike = behaviour.size == len(self._behaviour) and np.allclose(
            behaviour, self._behaviour, rtol=_TOLERANCE, atol=0, equal_nan=True
        )
        if not behaves_alike:
            self._refuse(["the first losses or predictions, so some code or its random seed"])

    def _refuse(self, changed: list[str]) -> NoReturn:
        what = f" What differs: {'; '.join(changed)}." if changed else ""
        raise FileExistsError(
            f"{self.folder} holds results of another configuration, model or data.{what} Choose "
            "another output folder, or replace them with --overwrite (overwrite=True)."
        )

    def _claim(self) -> None:
        """Make the folder this comparison's, just before the first write."""
        if self._is_claimed:
            return
        self._is_claimed = True
        if self._overwrite:  # only what a comparison wrote: the user may keep files here too
            for name in self._written():
                (self.folder / name).unlink(missing_ok=True)
            shutil.rmtree(self.folder / _PROGRESS, ignore_errors=True)
        if not (self._progress / _RECORD).exists():
            record = {"digests": self._digests, "behaviour": self._behaviour}
            with atomic_path(self._progress / _RECORD) as draft:
                draft.write_text(json.dumps(record), encoding="utf-8")
        self.write("config.yaml", lambda path: path.write_text(self._yaml, encoding="utf-8"))

    def _path(self, name: str, is_temporary: bool = False) -> Path:
        return self._progress / ("temporary" if is_temporary else "") / f"{name}.npz"

    def _load(self, name: str, is_temporary: bool = False) -> Unit:
        rest, arrays = load_arrays(self._path(name, is_temporary))
        return rest | arrays

    def _written(self) -> list[str]:
        return self._ledger.read_text("utf-8").splitlines() if self._ledger.exists() else []


def check_destination(folder: PathLike | None, logger: str) -> None:
    """Refuse an output that could only fail once the work is done."""
    if logger not in LOGGERS:
        raise ValueError(f"logger is {logger!r}. Use one of {', '.join(LOGGERS)}.")
    if folder is None:
        if logger != "csv":
            raise ValueError(f"logger={logger!r} needs a folder for its files. Pass output.")
        return
    path = Path(folder).absolute()
    nearest = next(place for place in (path, *path.parents) if place.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file. Give a folder as the output.")
    if not os.access(nearest, os.W_OK):
        raise PermissionError(f"{nearest} cannot be written to. Choose another output folder.")


def print_findings(findings: Findings, report: Path | None) -> None:
    """The report's first screen. The answer comes last, where a terminal leaves the reader."""
    print_table(findings.summary, findings.title)
    lines = [*findings.notes, f"Scored in all: {', '.join(findings.results.method.unique())}."]
    if report is not None:
        lines.append(f"Report: {report}")
    print(*lines, "", *findings.answer, sep="\n")
