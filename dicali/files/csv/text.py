"""Find the table in a CSV file: its compression, encoding, delimiter and header."""

import csv
import gzip
import io
import itertools
import re
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dicali.files.encodings import encoding_of
from dicali.support.storage import PathLike

_DELIMITERS = ",;\t| "
#: The first bytes of such files.
_GZIP = b"\x1f\x8b"
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_END = "\uffff"


def read_text(path: PathLike, encoding: str | None) -> tuple[str, str]:
    """The file's text, and the encoding that writes the same bytes back."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file at {path}. Check the path.")
    data = Path(path).read_bytes()
    if data.startswith(_GZIP):
        try:
            data = gzip.decompress(data)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(
                f"{path} is a truncated or damaged gzip file. Copy it again."
            ) from error
    if data.startswith((_ZIP, _OLD_EXCEL)):
        raise ValueError(f"{path} is a spreadsheet or a zip archive. Save or extract it as CSV.")
    encoding = encoding or encoding_of(data, path, "give its --encoding")
    try:
        # In a guessed code page, a byte that has no letter still has to come back unchanged.
        text = data.decode(encoding, "surrogateescape" if encoding == "cp1252" else "strict")
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"{path} cannot be read as {encoding} ({error}). Give its --encoding."
        ) from error
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Give a CSV table, or its --encoding.")
    return text, encoding


def parse_rows(text: str, delimiter: str, limit: int | None = None) -> list[list[str]]:
    """The first ``limit`` rows, or all. A quotation that never closes is an error."""
    stream = io.StringIO(text, newline="")
    # A quote that never closes would swallow every later row, and so also this last line.
    lines = itertools.chain(stream, [_END])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter == " ")
    rows = list(itertools.islice(reader, limit))
    if rows[-1] == [_END]:
        return rows[:-1]
    if limit is None:
        raise csv.Error(f"the row at line {len(rows)} never ends")
    return rows


def plain_name(name: str) -> str:
    """A header without its letter case, spacing and punctuation."""
    return re.sub(r"[\s_\-.\"'#\ufeff\u200b]+", "", name).casefold()


def holds_data(row: Sequence[str]) -> bool:
    return bool("".join(row).strip(" \t\xa0\x1a\ufeff")) and not row[0].lstrip().startswith("#")


class _HeaderRank(NamedTuple):
    """What speaks for a row and a delimiter, from the strongest sign down."""

    has_column: bool
    fits_later_rows: bool
    n_words: int
    earliness: int
    usualness: int


def find_header(text: str, column: str) -> tuple[str, int] | None:
    """The delimiter and the row that best head a table, preferring one that has ``column``."""
    candidates = []
    for preference, delimiter in enumerate(_DELIMITERS):
        try:
            rows = parse_rows(text[:1_000_000], delimiter, 300)
        except csv.Error:
            continue
        for number, row in enumerate(rows[:100]):
            filled = sum(bool(cell.strip()) for cell in row)
            if not filled:
                continue
            widths = Counter(len(later) for later in rows[number + 1 :] if holds_data(later))
            fits = bool(widths) and widths.most_common(1)[0][0] == len(row)
            named = plain_name(column) in (re.split(r"[(\[]", plain_name(cell))[0] for cell in row)
            named |= plain_name(column) in map(plain_name, row)
            words = sum(bool(re.match(r"\W*[^\W\d]", cell)) for cell in row)
            # Any sentence splits at its spaces, and so does a header such as "time, tas (K)".
            is_other = any(cell.endswith((",", ";")) for cell in row[:-1])
            if delimiter == " " and (is_other or not (fits and named)):
                continue
            rank = _HeaderRank(
                has_column=named,
                fits_later_rows=fits or (named and filled > 1),
                n_words=words,
                earliness=-number,
                usualness=-preference,
            )
            candidates.append((rank, delimiter, number))
    if not candidates:
        return None
    _, delimiter, number = max(candidates)
    return delimiter, number
