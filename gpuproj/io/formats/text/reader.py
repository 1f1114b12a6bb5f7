"""Reads a text table in two passes: one to count and sample the rows, and one to parse."""

import contextlib
import itertools
import operator
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from gpuproj.checks import arguments
from gpuproj.io.formats.text import cells as cell
from gpuproj.io.formats.text import dialect as dialects
from gpuproj.io.formats.text import roles
from gpuproj.io.formats.text.lines import read_lines
from gpuproj.io.formats.text.records import SPACE, Record, UnclosedQuote, split_records
from gpuproj.io.source import Batch, Columns, ReadOptions, Source, row_name

HEAD_LINES, HEAD_CHARACTERS, FEWEST_HEAD_LINES = 200, 1 << 19, 6  # what the layout is worked out from


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None


class TextSource(Source):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self._options = path, options
        head = self._head()
        with _naming(path):
            self._dialect = dialect = dialects.detect(head, options)
        rows, sample = self._survey()
        with _naming(path):
            self._roles = found = roles.assign(path, replace(dialect, sample=sample), options)
        super().__init__(path, rows, found.width, torch.float32)
        spaced = dialect.width > 1 and all(text[:1] == " " for row in sample for text in row[1:])
        self._padding = " " * spaced  # then ", " is the delimiter, and the space is no part of a text
        self._features = operator.itemgetter(*found.features, found.features[0])  # a tuple even for one column
        if dialect.promised_rows not in (None, self.rows):
            problem = "is missing: the file is truncated" if self.rows < (dialect.promised_rows or 0) else "is too many"
            row = min(self.rows, dialect.promised_rows or 0)
            raise ValueError(
                f"{row_name(path, row)} {problem}; its header claims {dialect.promised_rows} rows, not {self.rows}"
            )
        names = dialect.header or [
            "token" if dialect.delimiter == SPACE and not i else "" for i in range(dialect.width)
        ]
        self.columns = Columns(
            kept=[names[index] for index in found.kept],
            position=sum(index < found.features[0] for index in found.kept),
            vector=(found.listed and names[found.features[0]].strip()) or "embedding",
            named=dialect.header is not None,
            bracketed=found.listed,
            word2vec=dialect.promised_rows is not None,
        )
        above = sum(bool(line.strip()) for number, line in head if number < dialect.first_line)
        if above > (dialect.header is not None or self.columns.word2vec):
            self.notes.append(f"the data of {path} was taken to start at line {dialect.first_line}")

    def _head(self) -> dialects.Lines:
        head, size, skipped = [], 0, arguments.integer("skip_rows", self._options.skip_rows, 0)
        for number, line in read_lines(self.path, self._options.encoding):
            if number > skipped and line.strip():
                head.append((number, line))
                size += len(line)
            if len(head) >= HEAD_LINES or (size > HEAD_CHARACTERS and len(head) >= FEWEST_HEAD_LINES):
                break
        return head

    def _survey(self) -> tuple[int, list[list[str]]]:
        """The number of rows, and some from all over the file: a sorted column of labels looks constant at the top."""
        rows, step, sample = 0, 1, []
        for record in self._records():
            if rows % step == 0:
                sample.append(record.cells)
            if len(sample) >= 2 * max(len(self._dialect.sample), FEWEST_HEAD_LINES):
                step, sample = 2 * step, sample[::2]
            rows += 1
        return rows, sample

    def _records(self) -> Iterator[Record]:
        """A line of nothing but delimiters is padding at the end of a sheet, but elsewhere it may be a missing row."""
        dialect, gap, row = self._dialect, None, 0
        lines = (line for line in read_lines(self.path, self._options.encoding) if line[0] >= dialect.first_line)
        try:
            for record in split_records(lines, dialect.delimiter, dialect.width):
                if record.empty:
                    gap = gap or record.line
                    continue
                if gap and not self._options.skip_empty:
                    raise ValueError(
                        f"{row_name(self.path, row)}, line {gap}, is null; to skip empty rows pass --skip-empty"
                    )
                if len(record.cells) != dialect.width:
                    hint = "; to skip a title pass --skip-rows" if not row else ""
                    raise ValueError(
                        f"{row_name(self.path, row)}, line {record.line}, is ragged or cut short: "
                        f"it has {len(record.cells)} cells, not {dialect.width}{hint}"
                    )
                row += 1
                yield record
        except UnclosedQuote as error:
            raise ValueError(f"{self.path}: {error}") from None

    def batches(self, start: int, stop: int, size: int) -> Iterator[Batch]:
        records = itertools.islice(self._records(), start, stop)
        for first in range(start, stop, size):
            values = np.empty((min(size, stop - first), self.width))
            lines: list[int] = []
            batch = Batch(first, torch.from_numpy(values), [[] for _ in self._roles.kept], lines)
            for record in itertools.islice(records, len(values)):
                lines.append(record.line)
                for column, index in zip(batch.kept, self._roles.kept, strict=True):
                    column.append(record.cells[index].removeprefix(self._padding if index else ""))
                try:
                    values[len(lines) - 1] = self._numbers(record.cells)
                except ValueError as error:
                    raise ValueError(f"{self.locate(batch, len(lines) - 1)}, {error}") from None
            if len(lines) < len(values):
                raise ValueError(
                    f"{row_name(self.path, first + len(lines))} is missing: the file changed while it was read"
                )
            yield batch

    def _numbers(self, cells: list[str]) -> list[float]:
        texts, decimal = self._features(cells)[:-1], self._roles.decimal
        if self._roles.listed:
            if cell.is_null(texts[0]):
                raise ValueError("is null")
            texts = cell.vector_parts(texts[0])
            if len(texts) != self.width:
                raise ValueError(f"is ragged or cut short: it lists {len(texts)} numbers, not {self.width}")
        if decimal == ".":
            with contextlib.suppress(ValueError):
                return list(map(float, texts))
        numbers = []
        for text in texts:
            try:
                numbers.append(cell.to_number(text, decimal, grouping=self._options.decimal is not None))
            except ValueError:
                if cell.is_null(text):
                    raise ValueError(f"holds a null ({text!r}) where a number belongs") from None
                hint = (
                    f"with the decimal mark {decimal!r}; see --decimal"
                    if cell.is_number(text)
                    else "; see --keep and --header"
                )
                raise ValueError(f"holds {text[:40]!r}, which is not a number {hint}".replace(" ;", ";")) from None
        return numbers
