"""How long a classic netCDF file should be: CDF-1, CDF-2 or CDF-5.

The netCDF library reads zeros past the end of such a file, and does not say where its data lie.
"""

import math
from pathlib import Path
from typing import BinaryIO

#: The bytes in a value of each type, by the type's number.
_SIZES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))


def refuse_if_cut_short(path: Path) -> None:
    size = path.stat().st_size
    with path.open("rb") as stream:
        magic = stream.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return
        needed = _Header(stream, magic[3]).end_of_data()
    if size < needed:
        raise ValueError(f"it has {size:,} bytes, and its header describes {needed:,}")


class _Header:
    def __init__(self, stream: BinaryIO, version: int) -> None:
        self.stream = stream
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        """The size that the file must have, by its header."""
        records = self.count()
        lengths = []
        for _ in self.entries():
            self.skip(self.count())
            lengths.append(self.count())
        self.skip_attributes()
        fixed: list[tuple[int, int]] = []
        in_records: list[tuple[int, int]] = []
        for _ in self.entries():
            self.skip(self.count())
            shape = [lengths[self.count()] for _ in range(self.count())]
            self.skip_attributes()
            size = _SIZES[self.number(4)] * math.prod(filter(None, shape))
            self.count()  # the size as stored, which overflows in a large variable
            start = self.number(self.offset_bytes)
            (in_records if shape[:1] == [0] else fixed).append((start, size))
        ends = [start + size for start, size in fixed]
        if 0 < records < 256**self.count_bytes - 1:  # the largest number means "not known"
            padded = sum(size + -size % 4 for _, size in in_records)
            stride = in_records[0][1] if len(in_records) == 1 else padded
            ends += [start + (records - 1) * stride + size for start, size in in_records]
        return max(ends, default=0)

    def number(self, length: int) -> int:
        data = self.stream.read(length)
        if len(data) < length:
            raise ValueError("it ends within its header")
        return int.from_bytes(data, "big")

    def count(self) -> int:
        return self.number(self.count_bytes)

    def entries(self) -> range:
        self.number(4)  # which says what they are, as their place in the header does too
        return range(self.count())

    def skip(self, length: int) -> None:
        self.stream.seek(length + -length % 4, 1)

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip(self.count())
            self.skip(_SIZES[self.number(4)] * self.count())
