"""From bytes to numbered lines. An encoding is used only if the file marks it, it is UTF-8, or the user names it."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

MAX_LINE_CHARACTERS = 1 << 25  # a million numbers of 17 digits, with room to spare

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # starts as UTF-16's does
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")


def _encoding(head: bytes, named: str | None) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if named is not None:
        try:
            "".encode(named)
        except LookupError:
            raise ValueError(
                f"unknown --encoding {named!r}; try cp1252, latin-1, utf-16 or another Python codec"
            ) from None
        return named
    for zeros, name in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):  # digits are half zero bytes
        if 2 * zeros.count(0) > len(zeros):
            return name
    return "utf-8"


def read_lines(path: Path, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Each line with its number, from 1, and its ending. Only CR and LF end a line."""
    number = 0
    with gzip.open(path) if path.suffix.lower() == ".gz" else open(path, "rb") as binary:
        try:
            encoding = _encoding(binary.peek(4096)[:4096], encoding)
            text = io.TextIOWrapper(binary, encoding, errors="surrogateescape", newline="")  # type: ignore[type-var]
            while line := text.readline(MAX_LINE_CHARACTERS + 1):
                number += 1
                if len(line) > MAX_LINE_CHARACTERS:
                    raise ValueError(
                        f"{path}: line {number} is longer than the limit of {MAX_LINE_CHARACTERS} characters"
                    )
                if "\0" in line:
                    raise ValueError(
                        f"{path}: line {number} holds a zero byte: the file is binary, or needs --encoding"
                    )
                if not line.isascii() and (found := _UNDECODED.search(line)):
                    raise UnicodeError(f"the byte 0x{ord(found[0]) & 0xFF:X}")
                yield number, line.lstrip("\ufeff") if number == 1 else line
        except UnicodeError as error:
            remedy = "name its encoding, for example --encoding cp1252"
            raise ValueError(f"{path}: line {max(number, 1)} is not {encoding} text ({error}); {remedy}") from None
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is truncated or damaged after line {number}: {error}") from None
