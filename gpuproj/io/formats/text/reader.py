"""Reads a text table in two passes: one to count and sample the rows, and one to parse."""

import collections
import contextlib
import csv
import functools
import re
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from gpuproj.checks import arguments
from gpuproj.io import arrays, cells, roles
from gpuproj.io.formats import word2vec
from gpuproj.io.formats.text import dialect as dialects
from gpuproj.io.formats.text.chunks import Account, Chunk, read_chunks
from gpuproj.io.formats.text.lines import Lines, read_blocks
from gpuproj.io.formats.text.records import SPACE
from gpuproj.io.pinned import Pinned
from gpuproj.io.source import Batch, Columns, ReadOptions, Source, naming, rebatched, row_name

MOST_THREADS = 4  # as many as the one that reads can keep busy
_TOTAL = re.compile(r"\s*((grand|sub) ?)?(totals?|sum|mean|average)\W*", re.IGNORECASE)


class TextSource(Source):
    def __init__(self, file: Pinned, options: ReadOptions) -> None:
        self.file, self.path, self._options = file, file.path, options
        with naming(file.path):
            with file.open() as stream:
                if word2vec.is_binary(stream.read(1 << 13)):
                    raise ValueError("it is binary word2vec; pass --format bin")
            self._dialect = dialect = dialects.detect(self._lines, options)
            account = Account()
            rows, sample, last = self._survey(account)
            table = roles.Table(dialect.header, list(zip(*sample, strict=True)), {})
            promised, spaced = dialect.promised_rows, dialect.delimiter == SPACE
            tokens = promised is not None or (spaced and table.numbers[0] < len(sample))
            table.tokens = {0} if tokens else self._quoted_columns(sample[0])
            self._roles = features, listed, width = roles.assign(file.path, table, options)
            texts = (text for row in sample for text in map(row.__getitem__, features))
            numbers = (part for text in texts for part in cells.vector_parts(text)) if listed else texts
            self._decimal = dialects.decimal_mark(numbers, dialect, options.decimal)
        super().__init__(file, rows, width, torch.float32)
        if promised is not None and not rows <= promised <= rows + options.skip_footer:
            problem = "is missing: the file is truncated" if rows < promised else "is too many"
            row = row_name(self.path, min(rows, promised))
            raise ValueError(f"{row} {problem}; its header claims {promised} rows, not {rows}")
        names = dialect.header or ["token" if spaced and not i else "" for i in range(dialect.width)]
        # A delimiter at the end of every line makes a column with nothing in it. After ", " a space is no text.
        count = dialect.width - (not any(table.columns[-1]) and not names[-1].strip())
        self._kept = sorted(set(range(count)) - set(features))
        self._spaced = dialect.width > 1 and all(text[:1] == " " for row in sample for text in row[1:])
        self.columns = Columns(
            kept=[names[index] for index in self._kept],
            position=sum(index < features[0] for index in self._kept),
            vector=(listed and names[features[0]].strip()) or "embedding",
            named=dialect.header is not None,
            bracketed=listed,
            word2vec=promised is not None,
            features=list(map(table.label, features)),
        )
        lines = (number for number, line in self._lines() if line.strip())
        if [next(lines), next(lines, 0)][dialect.header is not None or self.columns.word2vec] < dialect.first_line:
            self.notes.append(f"the data of {self.path} was taken to start at line {dialect.first_line}")
        if account.skipped:
            where = ", ".join(map(str, account.skipped[:9])) + ", ..." * (len(account.skipped) > 9)
            self.notes.append(f"comments or repeated headers in {self.path} were skipped, at line {where}")
        self.notes += table.notes
        values = table.values[features]
        whole = 2 < rows == len(sample) and not listed
        adds_up = whole and values[:, -1].all() and np.allclose(values[:, :-1].sum(1), values[:, -1])
        if not options.skip_footer and (adds_up or (not tokens and any(_TOTAL.fullmatch(last[i]) for i in self._kept))):
            self.notes.append(f"the last row of {self.path} looks like a total; --skip-footer 1 leaves it out")

    def _lines(self) -> Lines:
        lines = Lines(read_blocks(self.file, self._options.encoding))
        skipped = arguments.integer("skip_rows", self._options.skip_rows, 0)
        while skipped and (line := next(lines, None)):
            if line[0] > skipped:
                lines.pending.appendleft(line)
                break
        return lines

    def _quoted_columns(self, row: list[str]) -> set[int]:
        """Those of the first row in quotes, if the rest are a run of bare numbers: such a writer marks text."""
        lines = (line for number, line in self._lines() if number >= self._dialect.first_line)
        with contextlib.suppress(ValueError, csv.Error):
            typed: list[Any] = next(csv.reader(lines, delimiter=self._dialect.delimiter, quoting=csv.QUOTE_NONNUMERIC))
            bare = [index for index, value in enumerate(typed) if isinstance(value, float)]
            others = set(range(len(row))) - set(bare)
            marked = len(typed) == len(row) and not any("," in row[i] and cells.is_number(row[i]) for i in others)
            if bare and bare[-1] - bare[0] < len(bare) and marked and self._dialect.delimiter != SPACE:
                return {i for i in others if row[i] or "dim_0" in (self._dialect.header or ())}
        return set()

    def _chunks(self, account: Account) -> Iterator[Chunk]:
        with naming(self.path):
            yield from read_chunks(self._lines(), self._dialect, self._options, account)

    def _survey(self, account: Account) -> tuple[int, list[list[str]], list[str]]:
        """The number of rows, the last, and some from all over: a sorted column of labels looks constant at the top."""
        rows, step, most = 0, 1, 0
        sample: dict[int, tuple[str, str]] = {}
        for _, texts, delimiter in self._chunks(account):
            size = sum(map(len, texts)) + 4 * self._dialect.width * len(texts)
            most = most or 2 * max(dialects.FEWEST, min(dialects.HEAD, dialects.HEAD_CHARACTERS * len(texts) // size))
            while rows + len(texts) > most * step:
                step *= 2
            sample = {row: record for row, record in sample.items() if row % step == 0}
            sample |= {rows + index: (texts[index], delimiter) for index in range(-rows % step, len(texts), step)}
            rows += len(texts)
        if (rows := rows + account.footer - arguments.integer("skip_footer", self._options.skip_footer, 0)) <= 0:
            raise ValueError("it has no rows")
        return rows, [str.split(*record) for row, record in sample.items() if row < rows], texts[-1].split(delimiter)

    def batches(self, start: int, stop: int, size: int) -> Iterator[Batch]:
        for table in rebatched(self._tables(start, stop), 0, stop - start, size, pa.concat_tables):
            lines, values, *kept = (column.combine_chunks() for column in table.columns)
            rows = values.flatten().to_numpy().reshape(len(table), -1)
            yield Batch(start, arrays.as_tensor(rows), kept, lines.to_numpy())
            start += len(table)

    def _tables(self, start: int, stop: int) -> Iterator[Any]:
        """Arrow lets go of the interpreter's lock, so a few chunks are parsed at once."""
        threads, row = min(MOST_THREADS, torch.get_num_threads()), 0
        with ThreadPoolExecutor(threads) as pool:
            waiting = collections.deque[Future[Any]]()
            for lines, texts, delimiter in self._chunks(Account()):
                if own := texts[(wanted := slice(max(0, start - row), stop - row))]:
                    waiting.append(pool.submit(self._parsed, max(start, row), Chunk(lines[wanted], own, delimiter)))
                if (row := row + len(texts)) >= stop:
                    break
                if len(waiting) > threads:
                    yield waiting.popleft().result()
            yield from (future.result() for future in waiting)

    def _parsed(self, start: int, chunk: Chunk) -> Any:
        """A table of the lines' numbers, the vectors, and the columns that pass through."""
        flat = pc.split_pattern(pa.array(chunk.texts, pa.string()), chunk.delimiter).flatten()
        firsts, (features, listed, width) = np.arange(0, len(flat), self._dialect.width), self._roles
        kept = [flat.take(firsts + index) for index in self._kept]
        for place in np.flatnonzero(self._kept) if self._spaced else ():
            kept[place] = pc.replace_substring_regex(kept[place], "^ ", "", max_replacements=1)
        projected = np.bincount(features, minlength=self._dialect.width) > 0
        texts = flat if projected.all() else flat.filter(np.tile(projected, len(firsts)))
        locate = functools.partial(self.locate, Batch(start, None, kept, np.array(chunk.lines)))
        values = cells.parse(texts, width, listed, self._decimal, self._options.decimal is not None, locate)
        columns = [pa.array(chunk.lines, pa.int64()), pa.FixedSizeListArray.from_arrays(values.ravel(), width), *kept]
        return pa.table(columns, names=[""] * len(columns))
