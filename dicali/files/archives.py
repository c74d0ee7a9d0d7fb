"""Input as archives deliver it: several files, a pattern or a folder."""

import glob
from collections.abc import Sequence
from pathlib import Path

from dicali.files.formats import FORMATS, is_zarr


def expand(names: Sequence[str]) -> list[Path]:
    """The files and stores that these names, patterns and folders stand for, each once."""
    found: list[Path] = []
    for name in names:
        path = Path(name)
        if path.is_dir() and not is_zarr(path):
            matches = _within(path)
        elif not path.exists() and any(mark in name for mark in "*?["):
            matches = [Path(each) for each in sorted(glob.glob(name, recursive=True))]  # noqa: PTH207
        else:
            matches = [path]
        if not matches:
            raise FileNotFoundError(f"There is no netCDF, Zarr or CSV file at {name}. Check it.")
        found += matches
    return list({path.resolve(): path for path in found}.values())


def _within(folder: Path) -> list[Path]:
    """Tables count only where there are no arrays, since a README.txt may lie beside those."""
    arrays: list[Path] = []
    tables: list[Path] = []
    for path in sorted(each for each in folder.iterdir() if not each.name.startswith(".")):
        kind = FORMATS.get(path.suffix.lower())
        if is_zarr(path) or kind == "netCDF":
            arrays.append(path)
        elif path.is_dir() or kind == "CSV":
            for each in _within(path) if path.is_dir() else [path]:
                (tables if FORMATS.get(each.suffix.lower()) == "CSV" else arrays).append(each)
    return arrays or [path for path in tables if not path.stem.lower().startswith("readme")]
