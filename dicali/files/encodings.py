"""The encoding of a text file, as people's editors and shells save it."""

import codecs
import warnings

from dicali.support.storage import PathLike

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(data: bytes, path: PathLike, remedy: str) -> str:
    """By the byte order mark, or by the pattern of zeros, or else UTF-8 or cp1252."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even = data[:400:2].count(0)
    odd = data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode()
    except UnicodeError:
        if b"\0" not in data:
            warnings.warn(
                f"{path} is not UTF-8, and is read as cp1252. Numbers are the same in any code "
                f"page; if names look wrong, {remedy}.",
                stacklevel=2,
            )
        return "cp1252"
    return "utf-8"
