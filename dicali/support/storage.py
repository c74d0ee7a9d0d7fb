"""Atomic writes, and the versioned JSON that knowledge and maps are saved in."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]

#: The newest version of each saved format. Every older version must still load.
FORMAT_VERSIONS = {"knowledge": 2, "map": 2, "layer": 1, "labelled-map": 2, "error-model": 1}


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, for a file or a folder, that becomes ``path`` only on success."""
    final = Path(path)
    final.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{final.name}.", dir=final.parent))
    try:
        draft = scratch / final.name
        yield draft
        if draft.is_dir() and final.exists():  # a rename cannot replace a full folder
            final.rename(scratch / f"old-{final.name}")
        draft.replace(final)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def check_version(kind: str, version: object, source: object) -> None:
    """Refuse a format version that this release does not know."""
    newest = FORMAT_VERSIONS[kind]
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{source} has no valid format version. Save the {kind} again.")
    if version > newest:
        raise ValueError(
            f"{source} has {kind} format version {version}, newer than the version {newest} "
            "that this dicali reads. Upgrade dicali."
        )


def save_document(path: PathLike, kind: str, body: dict[str, Any]) -> None:
    document = {"format": f"dicali.{kind}", "version": FORMAT_VERSIONS[kind], **body}
    with atomic_path(path) as draft:
        draft.write_text(json.dumps(document, allow_nan=False), encoding="utf-8")


@contextmanager
def open_document(path: PathLike, kind: str) -> Iterator[dict[str, Any]]:
    """Yield a saved document. A field that the caller finds missing is reported as damage."""
    remedy = f"Give a {kind} file written by .save(path)."
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no {kind} file at {path}. {remedy}")
    try:
        document = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is truncated or is not a dicali {kind} file. {remedy}") from error
    found = document.get("format") if isinstance(document, dict) else None
    if found != f"dicali.{kind}":
        raise ValueError(f"{path} holds {found or 'other JSON'}, not dicali.{kind}. {remedy}")
    check_version(kind, document.get("version"), path)
    try:
        yield document
    except (KeyError, TypeError, IndexError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). {remedy}") from error
