"""From lines to records: lists of cells, for a given delimiter."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gpuproj.io.formats.text.cells import is_number
from gpuproj.io.formats.text.lines import MAX_LINE_CHARACTERS

SPACE = " "  # as in GloVe: runs of spaces or tabs, and no quoting, since a quote is a token
MAX_RECORD_LINES = 1 << 16

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_CHARACTERS))
_BLANKS = re.compile("[ \t]+")  # str.split would also split tokens at Unicode spaces


class UnclosedQuote(ValueError):
    pass


class Record(NamedTuple):
    line: int
    cells: list[str]

    @property
    def empty(self) -> bool:
        return not any(cell.strip() for cell in self.cells)


def split_records(lines: Iterable[tuple[int, str]], delimiter: str, width: int | None = None) -> Iterator[Record]:
    """Blank lines are skipped. Knowing the usual ``width`` settles stray quotes, and tokens that hold spaces."""
    lines = iter(lines)
    for number, line in lines:
        text = line.rstrip("\r\n")
        if not text.strip(" \x1a" if delimiter == "\t" else " \t\x1a"):
            continue
        if delimiter == SPACE:
            cells = _split_blanks(text.strip(" \t"), width)
        elif '"' in text:
            cells = _split_quoted(number, line, lines, delimiter, width)
        else:
            cells = text.split(delimiter)
        yield Record(number, _rejoin_brackets(cells, delimiter) if "[" in text and len(cells) != width else cells)


def _split_blanks(text: str, width: int | None) -> list[str]:
    cells = _BLANKS.split(text) if "\t" in text or "  " in text else text.split(" ")
    extra = len(cells) - (width or len(cells))
    if extra > 0 and not is_number(cells[extra]):
        return [text[: [blank.start() for blank in _BLANKS.finditer(text)][extra]], *cells[extra + 1 :]]
    return cells


def _split_quoted(
    number: int, line: str, rest: Iterator[tuple[int, str]], delimiter: str, width: int | None
) -> list[str]:
    taken = [len(line)]

    def more() -> Iterator[str]:
        yield line
        for _, following in itertools.islice(rest, MAX_RECORD_LINES):
            taken.append(taken[-1] + len(following))
            if taken[-1] > MAX_LINE_CHARACTERS:
                return
            yield following

    literal = line.rstrip("\r\n").split(delimiter)
    # A line that is already a whole record has a token such as " in it, not the start of a longer cell.
    whole = len(literal) > 1 and is_number(literal[-1]) and len(literal) == (width or len(literal))
    try:
        return next(
            csv.reader([line] if whole else more(), delimiter=delimiter, strict=True, skipinitialspace=', "' in line)
        )
    except csv.Error:
        if len(taken) > 1:  # the lines that were read would otherwise vanish
            raise UnclosedQuote(f"line {number} opens a quote that is never properly closed") from None
        return literal


def _rejoin_brackets(cells: list[str], delimiter: str) -> list[str]:
    """Mend a "[0.1, 0.2]" that was written without quotes."""
    for first, cell in enumerate(cells):
        if cell.lstrip().startswith("[") and "]" not in cell and (cell.strip() == "[" or is_number(cell.lstrip()[1:])):
            last = next((i for i in range(first + 1, len(cells)) if cells[i].rstrip().endswith("]")), None)
            if last is not None and all(map(is_number, cells[first + 1 : last][:16])):
                return [*cells[:first], delimiter.join(cells[first : last + 1]), *cells[last + 1 :]]
    return cells
