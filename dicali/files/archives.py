"""Input as archives deliver it: several files, a pattern or a folder."""

import glob
from collections.abc import Sequence
from pathlib import Path

from dicali.files.formats import FORMATS, is_zarr


def expand(names: Sequence[str]) -> list[Path]:
    """The files and stores that these names, patterns and folders stand for, each once."""
    paths: list[Path] = []
    for name in names:
        path = Path(name)
        if path.is_dir() and not is_zarr(path):
            matches = _within(path)
        elif not path.exists() and any(mark in name for mark in "*?["):
            matches = [Path(match) for match in sorted(glob.glob(name, recursive=True))]  # noqa: PTH207
        else:
            matches = [path]
        if not matches:
            raise FileNotFoundError(f"There is no netCDF, Zarr or CSV file at {name}. Check it.")
        paths += matches
    return list({path.resolve(): path for path in paths}.values())


def _within(folder: Path) -> list[Path]:
    """Tables count only where there are no arrays, since a README.txt may lie beside those."""
    arrays: list[Path] = []
    tables: list[Path] = []
    for path in sorted(entry for entry in folder.iterdir() if not entry.name.startswith(".")):
        kind = FORMATS.get(path.suffix.lower())
        if is_zarr(path) or kind == "netCDF":
            arrays.append(path)
        elif kind == "CSV" and not path.is_dir():
            tables.append(path)
        elif path.is_dir():
            for member in _within(path):
                if FORMATS.get(member.suffix.lower()) == "CSV":
                    tables.append(member)
                else:
                    arrays.append(member)
    return arrays or [path for path in tables if not path.stem.lower().startswith("readme")]
