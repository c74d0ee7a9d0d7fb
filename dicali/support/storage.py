"""Atomic writes, and the versioned JSON and NumPy archives that dicali saves."""

import atexit
import errno
import itertools
import json
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any

from dicali.support.arguments import shortened

PathLike = str | os.PathLike[str]

#: The newest version of each saved format. Every older version must still load.
FORMAT_VERSIONS = {
    "knowledge": 3,
    "map": 3,
    "layer": 1,
    "labelled-map": 3,
    "error-model": 2,
    "tuning": 1,
    "guard": 2,
}
#: The most bytes of JSON that are read. Anything but a knowledge has entries for each group.
MAX_KNOWLEDGE_BYTES = 20_000_000
MAX_JSON_BYTES = 16_000_000_000
#: How deeply JSON and YAML may nest.
MAX_NESTING = 32
_NO_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))


class LimitError(ValueError):
    """A file is larger or more deeply nested than dicali reads."""


def default_cache() -> Path:
    """``$DICALI_CACHE``, or ``dicali`` in the user's cache folder."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("DICALI_CACHE") or home / "dicali")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, for a file or a folder, that becomes ``path`` only on success."""
    final = Path(path)
    final.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{final.name}.", dir=final.parent))
    draft = scratch / final.name
    try:
        yield draft
        if draft.is_dir() and final.exists():  # a rename cannot replace a full folder
            final.rename(scratch / f"old-{final.name}")
        draft.replace(final)
    except (OSError, RuntimeError) as error:
        if reason := _why_unwritable(scratch, error):
            raise OSError(
                f"{final} could not be written: {reason}. Make room there, or choose another place."
            ) from error
        raise
    finally:
        _remove(scratch, may_be_written=draft.is_dir())


def _remove(scratch: Path, may_be_written: bool) -> None:
    """After an error, Zarr's own threads go on writing, and make a store's folder again."""
    shutil.rmtree(scratch, ignore_errors=True)
    if not may_be_written:
        return
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    for _ in range(20):
        time.sleep(0.1)
        if not scratch.exists():
            break
        shutil.rmtree(scratch, ignore_errors=True)


def _why_unwritable(scratch: Path, error: Exception) -> str | None:
    """HDF5 has one message for a damaged input and a full disk. Writing some more tells which."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
        return error.strerror
    try:
        files = [path for path in scratch.rglob("*") if path.is_file()]
        largest = max(files, key=lambda path: path.stat().st_size, default=scratch / "probe")
        with largest.open("ab") as stream:
            stream.write(bytes(1 << 22))
    except OSError as failure:
        return failure.strerror
    return None


def header_of(kind: str) -> dict[str, Any]:
    """What a saved file begins with, whether it is JSON, netCDF or a NumPy archive."""
    return {"format": f"dicali.{kind}", "version": FORMAT_VERSIONS[kind]}


def check_header(kind: str, header: object, path: PathLike, remedy: str) -> None:
    """Refuse a file of another kind, or of a version that this release does not know."""
    fields = header if isinstance(header, dict) else {}
    if fields.get("format") != f"dicali.{kind}":
        other = shortened(fields.get("format") or "other JSON or data")
        raise ValueError(f"{path} holds {other}, not dicali.{kind}. {remedy}")
    version = fields.get("version")
    check_version(kind, int(version) if isinstance(version, Integral) else None, path)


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


def parse_json(text: str | bytes, source: object) -> Any:
    """``json.loads``, which refuses in one line what is too deeply nested to read safely."""
    raw = text.encode() if isinstance(text, str) else text.replace(b"\0", b"")  # as in UTF-16
    marks = re.sub(rb"\\.", b"", raw).translate(None, _NO_STRUCTURE)
    brackets = b"".join(marks.split(b'"')[::2])
    depths = itertools.accumulate(1 if mark in b"[{" else -1 for mark in brackets)
    if any(depth > MAX_NESTING for depth in depths):
        raise LimitError(
            f"{source} is nested more than {MAX_NESTING} levels deep, which nothing that dicali "
            "saves is. Check that it is the right file."
        )
    return json.loads(text)


def save_document(path: PathLike, kind: str, body: dict[str, Any]) -> None:
    text = json.dumps(header_of(kind) | body, allow_nan=False)
    _check_size(path, kind, len(text))
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8")


def _check_size(path: PathLike, kind: str, size: int) -> None:
    limit = MAX_KNOWLEDGE_BYTES if kind == "knowledge" else MAX_JSON_BYTES
    if size > limit:
        raise LimitError(
            f"{path} takes {size / 1e6:,.0f} MB, and the limit for a {kind} file is "
            f"{limit / 1e6:,.0f} MB. Check that it is the right file, or save fewer groups in each."
        )


@contextmanager
def open_document(path: PathLike, kind: str) -> Iterator[dict[str, Any]]:
    """Yield a saved document. A field that the caller finds missing is reported as damage."""
    remedy = f"Give a {kind} file written by .save(path)."
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no {kind} file at {path}. {remedy}")
    _check_size(path, kind, Path(path).stat().st_size)
    try:
        document = parse_json(Path(path).read_bytes(), path)
    except LimitError:
        raise
    except ValueError as error:
        raise ValueError(f"{path} is truncated or is not a dicali {kind} file. {remedy}") from error
    check_header(kind, document, path, remedy)
    with reporting_damage(path, remedy):
        yield document


def save_arrays(path: PathLike, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write a NumPy archive, which holds no code, with the header as JSON."""
    import numpy as np  # which ``import dicali`` does without

    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_path(path) as draft, draft.open("wb") as file:
        np.savez(file, header=text, **arrays)


def load_arrays(path: PathLike) -> tuple[Any, dict[str, Any]]:
    """The header and the arrays that ``save_arrays`` wrote."""
    import numpy as np

    with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
        arrays = dict(archive)
    return parse_json(arrays.pop("header").tobytes(), path), arrays


@contextmanager
def reporting_damage(source: object, remedy: str) -> Iterator[None]:
    """Report whatever goes wrong in reading saved fields as damage to ``source``."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(
            f"{source} is damaged: {shortened(fault).rstrip('.')}. {remedy}"
        ) from error
