"""Read a YAML configuration, within limits that keep a small file from filling the memory."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import yaml

from dicali.files.encodings import encoding_of
from dicali.support.storage import MAX_NESTING, PathLike

#: The largest configuration, and how many characters its aliases may add when they are written out.
MAX_BYTES = 2_000_000
MAX_ALIASED = 100_000


def read_configuration(path: PathLike) -> str:
    """A configuration file's text, in whatever encoding it has, unless it is too large."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no configuration file at {path}. Check the path.")
    if (size := Path(path).stat().st_size) > MAX_BYTES:
        raise ValueError(
            f"{path} takes {size / 1e6:.1f} MB, and the limit for a configuration is "
            f"{MAX_BYTES / 1e6:g} MB. Name large arrays by a file's path or a function."
        )
    data = Path(path).read_bytes()
    try:
        return data.decode(encoding_of(data, path, "save it as UTF-8"))
    except UnicodeError as error:
        raise ValueError(f"{path} is not a text file ({error}). Save it as UTF-8.") from None


def check_limits(text: str, source: str) -> None:
    """Refuse YAML that nests too deeply, or whose aliases multiply it, before anything is built.

    Text that is not YAML passes, and is left for its reader to refuse.
    """
    #: The size and depth, once written out, of each anchored value and of each open collection.
    anchored: dict[str, tuple[int, int]] = {}
    unfinished: list[tuple[str | None, int, int]] = [(None, 0, 0)]
    aliased = 0
    for event in _events(text):
        anchor = getattr(event, "anchor", None)
        size = 0
        depth = 0
        if isinstance(event, yaml.CollectionStartEvent):
            anchored[str(anchor)] = MAX_ALIASED + 1, 0  # an alias within it would never end
            unfinished.append((anchor, 2, 0))
            anchor = None
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, size, inner = unfinished.pop()
            depth = inner + 1
        elif isinstance(event, yaml.ScalarEvent):
            size = len(event.value) + 2
        elif isinstance(event, yaml.AliasEvent):
            size, depth = anchored.get(str(anchor), (0, 0))
            anchor = None
            aliased += size
        if anchor is not None:
            anchored[anchor] = size, depth
        name, total, deepest = unfinished[-1]
        unfinished[-1] = name, total + size, max(deepest, depth)
        if len(unfinished) - 1 + depth > MAX_NESTING:
            raise ValueError(f"{source} is nested more than {MAX_NESTING} levels deep. Flatten it.")
        if aliased > MAX_ALIASED:
            raise ValueError(
                f"{source} has aliases (*name) that stand for more than {MAX_ALIASED:,} "
                "characters, or for themselves. Write the values out, or use fewer aliases."
            )


def _events(text: str) -> Iterator[yaml.Event]:
    with suppress(yaml.YAMLError):
        yield from yaml.parse(text, yaml.SafeLoader)
