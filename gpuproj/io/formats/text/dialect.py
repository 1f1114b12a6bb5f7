"""Works out, from the top of a file, its delimiter and where its title, header and data are."""

import contextlib
import re
import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

from gpuproj.io.formats.text import cells as cell
from gpuproj.io.formats.text.records import SPACE, Record, UnclosedQuote, split_records
from gpuproj.io.source import ReadOptions

DELIMITERS = ("\t", ";", "|", ",")  # on a tie the comma loses, since it may be a decimal mark
NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": SPACE}
SNIFFED_LINES = 40

Lines = list[tuple[int, str]]


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    width: int
    """Cells in a record."""
    header: list[str] | None
    first_line: int
    """Where the data starts."""
    sample: list[list[str]]
    """Records of data that have the usual width."""
    promised_rows: int | None = None
    """From a word2vec header."""


def detect(head: Lines, options: ReadOptions) -> Dialect:
    delimiter = options.delimiter and NAMED_DELIMITERS.get(options.delimiter, options.delimiter)
    if declared := head and re.fullmatch(r'"?sep=(.)"?', head[0][1].rstrip("\r\n")):  # as Excel reads and writes it
        delimiter, head = delimiter or declared[1], head[1:]
    delimiter = delimiter or _sniff(head[:SNIFFED_LINES]) or _sniff(head)
    if delimiter is None:
        raise ValueError("no numbers were found in its first lines; see --delimiter and --skip-rows")
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space', got {delimiter!r}")

    records = _records(head, delimiter)
    if delimiter == SPACE and records and re.fullmatch(r"[0-9]+ [0-9]+", " ".join(records[0].cells)):
        rows, size = map(int, records[0].cells)
        if options.header is not False and any(len(record.cells) == size + 1 for record in records[1:]):
            data = _records(head, delimiter, size + 1)[1:]
            return Dialect(delimiter, size + 1, None, data[0].line, _usual(data, size + 1), rows)
    widths = [len(record.cells) for record in records if _count_numbers(record.cells, any_is_enough=True)]
    if not widths:
        raise ValueError(f"no numbers were found with the delimiter {delimiter!r}; see --delimiter and --skip-rows")
    width = statistics.mode(widths)
    header, data = _split_top(_records(head, delimiter, width), width, delimiter, options.header)
    if not _usual(data, width):
        raise ValueError("it has a header but no rows")
    return Dialect(delimiter, width, header, data[0].line, _usual(data, width))


def _records(lines: Lines, delimiter: str, width: int | None = None) -> list[Record]:
    records: list[Record] = []
    with contextlib.suppress(UnclosedQuote):  # the head may end inside a cell; reading the whole file reports the rest
        records.extend(record for record in split_records(lines, delimiter, width) if not record.empty)
    return records


def _usual(records: Iterable[Record], width: int) -> list[list[str]]:
    return [record.cells for record in records if len(record.cells) == width]


def _count_numbers(cells: list[str], any_is_enough: bool = False) -> int:
    counts = (cell.is_number(text) or cell.vector_length(text, bare=len(cells) > 1) for text in cells)
    return any(counts) if any_is_enough else sum(counts)


def _sniff(lines: Lines) -> str | None:
    """The delimiter that finds the most numbers in a typical record. Spaces also occur in text, so they come last."""

    def score(delimiter: str) -> int:
        counts = [_count_numbers(record.cells) for record in _records(lines, delimiter)]
        return statistics.median_high(counts) if counts else 0

    scores = {delimiter: score(delimiter) for delimiter in DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] < 2 and score(SPACE) > max(1, scores[best]):
        return SPACE
    return best if scores[best] else SPACE if score(SPACE) else None


def _split_top(
    records: list[Record], width: int, delimiter: str, has_header: bool | None
) -> tuple[list[str] | None, list[Record]]:
    """The header, if there is one, and the data. What comes before them is a title."""
    numbers = [[bool(_count_numbers([text, ""])) for text in row] for row in _usual(records, width)[-SNIFFED_LINES:]]
    numbers = [row for row in numbers if any(row)]
    columns = [index for index, column in enumerate(zip(*numbers, strict=True)) if 2 * sum(column) >= len(column)]

    def share(record: Record, test: Callable[[str], object]) -> float:
        return sum(bool(test(record.cells[i])) for i in columns if i < len(record.cells)) / max(1, len(columns))

    def is_data(record: Record) -> bool:
        return len(record.cells) == width and share(record, lambda text: _count_numbers([text, ""])) >= 0.5

    def is_header(record: Record) -> bool:
        named = share(record, lambda text: not (cell.is_null(text) or _count_numbers([text, ""])))
        return len(record.cells) == width and named >= 0.5 and (named > 0.5 or cell.is_null(record.cells[0]))

    start = next((index for index, record in enumerate(records) if is_data(record) and not is_header(record)), 0)
    headers = [index for index in range(start) if is_header(records[index])]
    if headers and has_header is not False:
        return records[headers[-1]].cells, records[headers[-1] + 1 :]
    for index, record in enumerate(records[:start]):  # a broken first row must be reported, not taken for a title
        texts = [text for text in record.cells if delimiter != SPACE or not text.isdigit()]
        padded_title = (
            all(row[0] for row in numbers) and not cell.is_null(record.cells[0]) and not any(record.cells[1:])
        )
        if _count_numbers(texts) or (len(record.cells) == width and delimiter != SPACE and not padded_title):
            start = index
            break
    if has_header or (
        has_header is None and delimiter != SPACE and _numbers_the_columns(records[start:], columns, width)
    ):
        return [*records[start].cells, *[""] * width][:width], records[start + 1 :]
    return None, records[start:]


def _numbers_the_columns(records: list[Record], columns: list[int], width: int) -> bool:
    """Whether the first record is a header such as pandas writes for unnamed columns: 0, 1, 2, ..."""
    first, rest = records[0], _usual(records[1:], width)
    if len(first.cells) != width or not rest:
        return False
    texts = [first.cells[i].strip() for i in columns if cell.is_number(first.cells[i])]
    if len(texts) < 2 or not all(text.isdecimal() for text in texts):
        return False
    steps = [b - a for a, b in pairwise(map(int, texts))]
    counts_up = set(steps) == {1} and int(texts[0]) <= 1
    decimals = any(not row[i].strip().lstrip("-").isdecimal() for row in rest for i in columns)
    if counts_up and (len(texts) < len(columns) or (decimals and len(texts) > 2)):
        return True
    if min(steps) > 0 and (decimals or (counts_up and len(texts) > 2)):
        raise ValueError(
            f"line {first.line} ({', '.join(texts[:4])}, ...) may be a header or data; pass --header or --no-header"
        )
    return False
