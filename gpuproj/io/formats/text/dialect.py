"""Works out, from the top of a file, its delimiter and where its title, header and data are."""

import contextlib
import functools
import re
import statistics
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import compress, islice

import numpy as np

from gpuproj.io import cells as cell
from gpuproj.io.formats.text.lines import Lines
from gpuproj.io.formats.text.records import SPACE, Record, UnclosedQuote, count_numbers, holds_numbers, split_records
from gpuproj.io.source import ReadOptions

DELIMITERS = ("\t", ";", "|", ",")  # on a tie the comma loses, since it may be a decimal mark
NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": SPACE}
SNIFFED, HEAD, FEWEST = 40, 200, 6  # records that the delimiter is, and the layout at most and at least, judged by
HEAD_CHARACTERS, JUDGED_COLUMNS = 1 << 19, 256
OTHER_FORMATS = {
    r'\s*\{\s*".*\}\s*': "it is JSON Lines; pass --format jsonl",
    r"[-+\d.,]+( +(\d+|qid):[-+\d.e]+)+\s*(#.*)?\s*": "it is in the LIBSVM format, which is not read; convert it with "
    "scipy.sparse.save_npz('vectors.npz', sklearn.datasets.load_svmlight_file(path)[0])",
}


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    width: int
    """Cells in a record."""
    header: list[str] | None
    first_line: int
    """Where the data starts."""
    promised_rows: int | None = None
    """From a word2vec header."""
    header_like_rows: bool = False
    """Whether the header and the rows are all whole numbers."""


def detect(head: Callable[[], Lines], options: ReadOptions) -> Dialect:
    """``head()`` gives the lines from the top again."""
    delimiter = options.delimiter and NAMED_DELIMITERS.get(options.delimiter, options.delimiter)
    top, first = next((line for line in head() if line[1].strip()), (0, ""))
    for pattern, problem in OTHER_FORMATS.items():
        if not delimiter and re.fullmatch(pattern, first):
            raise ValueError(problem)
    if declared := re.fullmatch(r'"?sep=(.)"?', first.rstrip("\r\n")):  # as Excel reads and writes it
        delimiter = delimiter or declared[1]

    @functools.cache
    def split(delimiter: str, most: int = HEAD, width: int | None = None) -> list[Record]:
        found = (r for r in split_records(head(), delimiter, width) if not r.empty and not (declared and r.line == top))
        return list(islice(_first_records(found), most))

    delimiter = delimiter or _sniff(lambda each: split(each, SNIFFED)) or _sniff(split)
    if delimiter is None:
        raise ValueError("no numbers were found in its first lines; see --delimiter and --skip-rows")
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space', got {delimiter!r}")
    records = split(delimiter)
    if delimiter == SPACE and records and re.fullmatch(r"[0-9]+ [0-9]+", " ".join(records[0].cells)):
        rows, size = map(int, records[0].cells)
        if options.header is not False and any(len(record.cells) == size + 1 for record in records[1:]):
            return Dialect(delimiter, size + 1, None, records[1].line, rows)
    if not (widths := [len(record.cells) for record in records if count_numbers(record.cells)]):
        raise ValueError(f"no numbers were found with the delimiter {delimiter!r}; see --delimiter and --skip-rows")
    width = statistics.mode(widths[::-1] if len(widths) == 2 and records[0].cells[0][:1] == "#" else widths)
    header, data = _split_top(split(delimiter, HEAD, width), width, delimiter, options.header)
    if not _usual(data, width):
        raise ValueError("it has a header but no rows")
    if header and re.match(r"# *\w", header[0]):  # np.savetxt's mark
        header = [header[0].lstrip("# "), *header[1:]]
    alike = all(text.strip().isdecimal() for row in (header or [""], *_usual(data[:FEWEST], width)) for text in row)
    return Dialect(delimiter, width, header, data[0].line, header_like_rows=alike)


def _first_records(records: Iterator[Record]) -> Iterator[Record]:
    size = 0
    with contextlib.suppress(UnclosedQuote):  # perhaps with a wrong delimiter; reading the whole file reports the rest
        for count, record in enumerate(records, 1):
            yield record
            if (size := size + sum(map(len, record.cells))) > HEAD_CHARACTERS and count >= FEWEST:
                return


def _usual(records: Iterable[Record], width: int) -> list[list[str]]:
    return [record.cells for record in records if len(record.cells) == width]


def _sniff(split: Callable[[str], list[Record]]) -> str | None:
    """The delimiter that finds the most numbers in a typical record. Spaces also occur in text, so they come last."""

    def score(delimiter: str) -> int:
        counts = [count_numbers(record.cells) for record in split(delimiter)]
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
    rows = [row for row in _usual(records, width)[-SNIFFED:] if count_numbers(row)]
    numeric = (i for i in range(width) if rows and 2 * sum(holds_numbers(row[i]) for row in rows) >= len(rows))
    columns = list(islice(numeric, JUDGED_COLUMNS))

    def share(record: Record, test: Callable[[str], object]) -> float:
        return sum(bool(test(record.cells[i])) for i in columns if i < len(record.cells)) / max(1, len(columns))

    def is_data(record: Record) -> bool:
        return len(record.cells) == width and share(record, holds_numbers) >= 0.5

    def is_header(record: Record) -> bool:
        named = share(record, lambda text: not (cell.is_null(text) or holds_numbers(text)))
        return len(record.cells) == width and named >= 0.5 and (named > 0.5 or cell.is_null(record.cells[0]))

    start = next((index for index, record in enumerate(records) if is_data(record) and not is_header(record)), 0)
    # np.savetxt marks a header so. Where the first column is text, such a line is a row like any other.
    marked = records[start].cells[0].startswith("# ") and columns[:1] == [0] and delimiter != SPACE
    if has_header is not False and marked and records[start + 1 :]:
        return records[start].cells, records[start + 1 :]
    headers = [index for index in range(start) if is_header(records[index])]
    if headers and has_header is not False:
        header, *data = records[headers[-1] :]
        if has_header is None:
            _check_like_the_rest(data, columns, width, "--skip-rows and --header, or --header alone")
        return header.cells, data
    for index, record in enumerate(records[:start]):  # a broken first row must be reported, not taken for a title
        texts = [text for text in record.cells if delimiter != SPACE or not text.isdigit()]
        alone = not cell.is_null(record.cells[0]) and not any(record.cells[1:])
        padded_title = alone and all(holds_numbers(row[0]) for row in rows)
        if record.cells[0].startswith("# ") and len(record.cells) != width:  # np.savetxt's header
            continue
        if count_numbers(texts) or (len(record.cells) == width and delimiter != SPACE and not padded_title):
            start = index
            break
    if has_header or (has_header is None and _numbers_the_columns(records[start:], columns, width, delimiter)):
        return [*records[start].cells, *[""] * width][:width], records[start + 1 :]
    if has_header is None:
        _check_like_the_rest(records[start:], columns, width, "--header or --no-header")
    return None, records[start:]


def _numbers(records: list[Record], columns: list[int], width: int) -> np.ndarray:
    """``(rows, columns)``, finite where a cell is a number."""
    rows = _usual(records[:SNIFFED], width)
    return np.array([[cell.value_of(row[i]) for i in columns] for row in rows]).reshape(len(rows), len(columns))


def _share_of_decimals(records: list[Record], columns: list[int], width: int) -> float:
    texts = [row[i].strip().lstrip("-") for row in _usual(records, width) for i in columns]
    return sum(not text.isdecimal() for text in texts) / max(1, len(texts))


def _numbers_the_columns(records: list[Record], columns: list[int], width: int, delimiter: str) -> bool:
    """Whether the first record is a header such as pandas writes for unnamed columns: 0, 1, 2, ..."""
    if len(records[0].cells) != width or len(values := _numbers(records, columns, width)) < 2:
        return False
    first = values[0][np.isfinite(values[0])]
    written_whole = all(records[0].cells[i].strip().isdecimal() for i in columns if cell.is_number(records[0].cells[i]))
    counts_up = len(first) > 1 and written_whole and first[0] <= 1 and (np.diff(first) == 1).all()
    decimals = _share_of_decimals(records[1:], columns, width) > 0
    return delimiter != SPACE and counts_up and (len(first) < len(columns) or (decimals and len(first) > 2))


def _check_like_the_rest(records: list[Record], columns: list[int], width: int, flags: str) -> None:
    """A header may be made of numbers: wavelengths, the numbers of genes, or a second row under the names."""
    if len(_usual(records[:1], width)) < 1 or len(values := _numbers(records, columns, width)) < 2:
        return
    known = np.isfinite(values).all(0)
    texts, (first, *rest) = [records[0].cells[i].strip() for i in compress(columns, known)], values[:, known]
    others, size = np.array([row for row in rest if (row != first).any()] or rest), len(first)

    def in_order(row: np.ndarray) -> bool:
        return bool((np.diff(row) > 0).all() or (np.diff(row) < 0).all())

    if size < 2:
        return
    whole = all(map(str.isdecimal, texts)) and (in_order(first) or len(set(first)) >= max(3, size / 2))
    even = size > 2 and np.allclose(np.diff(first), first[1] - first[0], rtol=1e-6, atol=0)
    ordered = in_order(first) and (size > 9 or (even and (size > 3 or first[0] in (0, 1))))
    above = (np.abs(first) > np.abs(others).max(0)).all() and np.median(np.abs(first)) > 10 * np.abs(others).max()
    if (
        (whole and _share_of_decimals(records[1:SNIFFED], columns, width) > 0.4)
        or (ordered and not any(map(in_order, others[:3])))
        or (above and size > 4 and len(others) > 3)
    ):
        raise ValueError(f"line {records[0].line} ({', '.join(texts[:4])}, ...) may be a header or data; pass {flags}")


def decimal_mark(numbers: Iterable[str], dialect: Dialect, given: str | None) -> str:
    if given not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', got {given!r}")
    if given:
        return given
    marked = list(islice((text for text in numbers if ("," in text or "." in text) and cell.is_number(text)), 1 << 14))
    if telling := [text for text in marked if not cell.may_be_thousands(text)]:
        return statistics.mode("," if text.rfind(",") > text.rfind(".") else "." for text in telling)
    for text in (text for text in marked if "," in text or dialect.delimiter == ";"):
        raise ValueError(f"the mark in {text.strip()!r} may be a decimal point or separate thousands; pass --decimal")
    return "."
