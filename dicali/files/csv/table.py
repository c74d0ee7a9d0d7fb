"""A CSV table as people save it, which can be written back with one column changed."""

import csv
import gzip
import io
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from dicali.files.csv.date_columns import DateColumns
from dicali.files.csv.text import find_header, holds_data, parse_rows, plain_name, read_text
from dicali.files.csv.values import MISSING, decimal_marks, parse_numbers
from dicali.labelled.matching.units import is_unit
from dicali.support.storage import PathLike

_ALIASES = {"time": ("date", "datetime", "timestamp"), "lat": ("latitude",), "lon": ("longitude",)}


class CSVTable:
    """Reads the table that has a column ``key``. Cells stay text until a column is asked for.

    Args:
        path: A CSV file, gzipped or not.
        key: A column that the table must have. It tells the header from any title above it.
        encoding: For a code page, which a file cannot declare.
        decimal: "." or ",", for numbers that could be read both ways.
        date_format: As for ``strptime``, for dates that could be read two ways.
    """

    def __init__(
        self,
        path: PathLike,
        key: str,
        *,
        encoding: str | None = None,
        decimal: str | None = None,
        date_format: str | None = None,
    ) -> None:
        self.path, self._decimal, self._date_format = path, decimal, date_format
        text, self._encoding = read_text(path, encoding)
        found = find_header(text, key)
        if found is None:
            raise ValueError(f"{path} is empty. Give a table with a column {key!r}.")
        self._delimiter, start = found
        try:
            self._rows = parse_rows(text, self._delimiter)
        except csv.Error as error:
            raise ValueError(
                f"{path} cannot be read ({error}). Look for an unclosed quote."
            ) from error
        self._header = self._rows[start]
        self._column(key)
        self._lines = [n for n in range(start + 1, len(self._rows)) if holds_data(self._rows[n])]
        self._warn_of_commented_rows(start + 1)
        #: A row of units under the header, as ERDDAP and many loggers write it.
        self._units_row: list[str] = []
        if self._lines and is_unit(first := self.cells(key)[0].strip()) and first not in MISSING:
            is_text = not any(
                re.fullmatch(r"[\d\W]*\d[\d\W]*", c) for c in self._rows[self._lines[0]]
            )
            self._units_row = self._rows[self._lines.pop(0)] if is_text and self.columns[1:] else []
        self._newline = (re.search(r"\r\n|\r|\n", text) or ["\n"])[0]
        self._marks: dict[int, str] = {}
        self._check_shape(ends_cleanly=text.endswith(("\n", "\r")))

    @property
    def columns(self) -> list[str]:
        return [cell.strip() for cell in self._header if cell.strip()]

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def numbers(self, name: str) -> NDArray:
        complain = partial(self.complain, name)
        values, self._marks[self._column(name)] = parse_numbers(
            self.cells(name), self._decimal, self._customary_mark, complain
        )
        return values

    def units(self, name: str) -> str | None:
        """As in the header "tas (K)" or "tas [K]", or in a row of units."""
        column = self._column(name)
        stated = re.search(r"[(\[](.*)[)\]]\W*$", self._header[column])
        offered = [*(stated.groups() if stated else ()), *self._units_row[column : column + 1]]
        return next((each.strip() for each in offered if is_unit(each.strip())), None)

    def dates(self, name: str, part: str = "year") -> NDArray:
        return DateColumns(self, self._date_format).dates(name, part)

    def header_of(self, name: str) -> str | None:
        """That of the one column that the name means, if there is one."""
        return self._header[self._column(name)].strip() if len(self._matches(name)) == 1 else None

    def labels(self, name: str) -> NDArray:
        """Numbers if every cell is one, so that 7 and 7.0 agree, and otherwise trimmed text."""
        try:
            return self.numbers(name)
        except ValueError:
            cells = (unicodedata.normalize("NFC", cell.strip()) for cell in self.cells(name))
            return np.array([cell or None for cell in cells], dtype=object)

    def write(
        self, path: Path, values: Mapping[str, NDArray], more: Sequence["CSVTable"] = ()
    ) -> None:
        """Write the table in its own dialect, with new numbers in some columns.

        The rows of ``more`` tables follow its own, and ``values`` runs through them all.
        """
        rows, lines = list(self._rows), list(self._lines)
        for other in more:
            if (other.columns, other._delimiter) != (self.columns, self._delimiter):
                raise ValueError(
                    f"{other.path} has other columns or another delimiter than {self.path}, so "
                    "one table cannot hold both. Calibrate them with one map, file by file."
                )
            lines += range(len(rows), len(rows) + len(other._lines))
            rows += [other._rows[line] for line in other._lines]
        for name, numbers in values.items():
            column = self._column(name)
            for line, value in zip(lines, numbers.tolist(), strict=True):
                row = rows[line] = list(rows[line])
                if value == value:
                    row[column] = repr(value).replace(".", self._marks[column])
                elif column < len(row) and row[column].strip().casefold() not in MISSING:
                    row[column] = ""
        text = io.StringIO(newline="")
        csv.writer(text, delimiter=self._delimiter, lineterminator=self._newline).writerows(rows)
        data = text.getvalue().encode(self._encoding, "surrogateescape")
        path.write_bytes(gzip.compress(data) if path.suffix.lower() == ".gz" else data)

    @cached_property
    def _customary_mark(self) -> str | None:
        marks = decimal_marks(cell for line in self._lines[:500] for cell in self._rows[line])
        if not marks and self._delimiter == ";":  # semicolons are used because commas are taken
            commas = any("," in cell for line in self._lines[:500] for cell in self._rows[line])
            return "," if commas else None
        return marks.pop() if len(marks) == 1 else None

    def _matches(self, name: str) -> list[int]:
        """The columns of that name: exactly, or else loosely, or else with a unit in brackets."""
        wanted = plain_name(name)
        plain = [plain_name(cell) for cell in self._header]
        bare = [re.sub(r"[(\[].*[)\]]$", "", cell) for cell in plain]
        attempts = [(name, self._header), (wanted, plain), (wanted, bare)]
        for spelling, header in [*attempts, *((alias, bare) for alias in _ALIASES.get(wanted, ()))]:
            if spelling in header:
                return [column for column, cell in enumerate(header) if cell == spelling]
        return []

    def _column(self, name: str) -> int:
        matches, found = self._matches(name), ", ".join(cell.strip() for cell in self._header)
        if len(matches) != 1:
            fault = f"{len(matches)} columns named" if matches else "no column"
            raise ValueError(f"{self.path} has {fault} {name!r}. Its columns are: {found[:300]}.")
        return matches[0]

    def cells(self, name: str) -> list[str]:
        column, rows = self._column(name), map(self._rows.__getitem__, self._lines)
        return [row[column] if column < len(row) else "" for row in rows]

    def _warn_of_commented_rows(self, first: int) -> None:
        """A full row that starts with # may be commented out, or may have a label such as #7."""
        width = len(self._header)
        rows = enumerate(self._rows[first:], start=first + 1)
        lines = [n for n, row in rows if len(row) == width > 1 and row[0].lstrip().startswith("#")]
        if lines:
            warnings.warn(
                f"{self.path} has {len(lines)} full row(s) that start with #, the first at line "
                f"{lines[0]}. They are skipped as comments; if they are data, remove the #.",
                stacklevel=2,
            )

    def _check_shape(self, ends_cleanly: bool) -> None:
        if not self._lines:
            raise ValueError(f"{self.path} has a header but no rows. Check that it is complete.")
        width = len("\0".join(cell.strip() for cell in self._header).rstrip("\0").split("\0"))
        for line in self._lines:
            row = self._rows[line]
            if len(row) > len(self._header) and "".join(row[len(self._header) :]).strip():
                raise ValueError(
                    f"{self.path}, line {line + 1}, has {len(row)} fields but the header has "
                    f"{len(self._header)}. Quote any cell that contains {self._delimiter!r}."
                )
        if (
            self._lines[-1] == len(self._rows) - 1
            and len(self._rows[-1]) < width
            and not ends_cleanly
        ):
            raise ValueError(f"{self.path} stops in mid-row, so it is truncated. Copy it again.")

    def complain(self, name: str, cell: str, fault: str) -> NoReturn:
        line = self._lines[self.cells(name).index(cell)] + 1
        raise ValueError(f"{self.path}, line {line}, column {name!r}: {cell!r} {fault}.")
