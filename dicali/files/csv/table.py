"""A CSV table as people save it, which can be written back with one column changed."""

import csv
import gzip
import io
import math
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
from dicali.support.storage import PathLike
from dicali.xarray.matching.units import is_unit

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
        self.path = path
        self._decimal = decimal
        self._date_format = date_format
        text, self._encoding = read_text(path, encoding)
        layout = find_header(text, key)
        if layout is None:
            raise ValueError(f"{path} is empty. Give a table with a column {key!r}.")
        self._delimiter, start = layout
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
        self._units_row = self._rows[self._lines.pop(0)] if self._has_units_row(key) else []
        line_end = re.search(r"\r\n|\r|\n", text)
        self._newline = line_end[0] if line_end else "\n"
        #: The decimal mark of each column that has been read as numbers.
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
        return next(filter(is_unit, map(str.strip, offered)), None)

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
        rows = list(self._rows)
        lines = list(self._lines)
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
                if not math.isnan(value):
                    row[column] = repr(value).replace(".", self._marks[column])
                elif column < len(row) and row[column].strip().casefold() not in MISSING:
                    row[column] = ""
        text = io.StringIO(newline="")
        csv.writer(text, delimiter=self._delimiter, lineterminator=self._newline).writerows(rows)
        data = text.getvalue().encode(self._encoding, "surrogateescape")
        path.write_bytes(gzip.compress(data) if path.suffix.lower() == ".gz" else data)

    @cached_property
    def _customary_mark(self) -> str | None:
        """The decimal mark that the file's first rows suggest."""
        cells = [cell for line in self._lines[:500] for cell in self._rows[line]]
        marks = decimal_marks(cells)
        if not marks and self._delimiter == ";":  # semicolons are used because commas are taken
            return "," if any("," in cell for cell in cells) else None
        return marks.pop() if len(marks) == 1 else None

    def _matches(self, name: str) -> list[int]:
        """The columns of that name: exactly, or else loosely, or else with a unit in brackets."""
        wanted = plain_name(name)
        plain = [plain_name(cell) for cell in self._header]
        bare = [re.sub(r"[(\[].*[)\]]$", "", cell) for cell in plain]
        attempts = [(name, self._header), (wanted, plain), (wanted, bare)]
        attempts += [(alias, bare) for alias in _ALIASES.get(wanted, ())]
        for spelling, header in attempts:
            if spelling in header:
                return [column for column, cell in enumerate(header) if cell == spelling]
        return []

    def _column(self, name: str) -> int:
        matches = self._matches(name)
        columns = ", ".join(cell.strip() for cell in self._header)
        if len(matches) != 1:
            fault = f"{len(matches)} columns named" if matches else "no column"
            raise ValueError(f"{self.path} has {fault} {name!r}. Its columns are: {columns[:300]}.")
        return matches[0]

    def cells(self, name: str) -> list[str]:
        column = self._column(name)
        rows = map(self._rows.__getitem__, self._lines)
        return [row[column] if column < len(row) else "" for row in rows]

    def _has_units_row(self, key: str) -> bool:
        """Whether units stand under the header, as ERDDAP and many loggers write them."""
        if not self._lines or len(self.columns) < 2:
            return False
        cell_of_key = self.cells(key)[0].strip()
        first_row = self._rows[self._lines[0]]
        has_number = any(re.fullmatch(r"[\d\W]*\d[\d\W]*", cell) for cell in first_row)
        return cell_of_key not in MISSING and not has_number and is_unit(cell_of_key)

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
        """Refuse a table with no rows, with rows wider than its header, or that is cut short."""
        if not self._lines:
            raise ValueError(f"{self.path} has a header but no rows. Check that it is complete.")
        for line in self._lines:
            row = self._rows[line]
            if len(row) > len(self._header) and "".join(row[len(self._header) :]).strip():
                raise ValueError(
                    f"{self.path}, line {line + 1}, has {len(row)} fields but the header has "
                    f"{len(self._header)}. Quote any cell that contains {self._delimiter!r}."
                )
        last_named = max(column for column, cell in enumerate(self._header) if cell.strip())
        ends_in_data = self._lines[-1] == len(self._rows) - 1
        if ends_in_data and not ends_cleanly and len(self._rows[-1]) <= last_named:
            raise ValueError(f"{self.path} stops in mid-row, so it is truncated. Copy it again.")

    def complain(self, name: str, cell: str, fault: str) -> NoReturn:
        line = self._lines[self.cells(name).index(cell)] + 1
        raise ValueError(f"{self.path}, line {line}, column {name!r}: {cell!r} {fault}.")
