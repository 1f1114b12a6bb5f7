"""Reads a text table in two passes: one to count and sample the rows, and one to parse."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from gpuproj.checks import arguments
from gpuproj.io import arrays, cells, roles
from gpuproj.io.formats import word2vec
from gpuproj.io.formats.text import dialect as dialects
from gpuproj.io.formats.text.chunks import read_chunks
from gpuproj.io.formats.text.lines import Lines, read_blocks
from gpuproj.io.formats.text.records import SPACE
from gpuproj.io.pinned import Pinned
from gpuproj.io.source import Batch, Columns, ReadOptions, Source, naming, rebatched, row_name

_TOTAL = re.compile(r"\s*((grand|sub) ?)?(totals?|sum|mean|average)\W*", re.IGNORECASE)


class TextSource(Source):
    def __init__(self, file: Pinned, options: ReadOptions) -> None:
        self.file, self.path, self._options = file, file.path, options
        with naming(file.path):
            with file.open() as stream:
                if word2vec.is_binary(stream.read(1 << 13)):
                    raise ValueError("it is binary word2vec; pass --format bin")
            self._dialect = dialect = dialects.detect(self._lines, options)
            rows, sample, last = self._survey()
            table = roles.Table(dialect.header, list(zip(*sample, strict=True)), {})
            tokens = dialect.promised_rows is not None or (
                dialect.delimiter == SPACE and table.numbers[0] < len(sample)
            )
            self._roles = features, listed, width = roles.assign(file.path, table, options, [0] if tokens else [])
            texts = (text for row in sample for text in map(row.__getitem__, features))
            numbers = (part for text in texts for part in cells.vector_parts(text)) if listed else texts
            self._decimal = dialects.decimal_mark(numbers, dialect, options.decimal)
        super().__init__(file, rows, width, torch.float32)
        if dialect.promised_rows is not None and (promised := dialect.promised_rows) != rows + options.skip_footer:
            problem = "is missing: the file is truncated" if rows < promised else "is too many"
            raise ValueError(
                f"{row_name(self.path, min(rows, promised))} {problem}; its header claims {promised} rows, not {rows}"
            )
        names = dialect.header or [
            "token" if dialect.delimiter == SPACE and not i else "" for i in range(dialect.width)
        ]
        # A delimiter at the end of every line makes a column with nothing in it. After ", " a space is no text.
        self._kept = sorted(
            set(range(dialect.width - (not any(table.columns[-1]) and not names[-1].strip()))) - set(features)
        )
        self._spaced = dialect.width > 1 and all(text[:1] == " " for row in sample for text in row[1:])
        self.columns = Columns(
            kept=[names[index] for index in self._kept],
            position=sum(index < features[0] for index in self._kept),
            vector=(listed and names[features[0]].strip()) or "embedding",
            named=dialect.header is not None,
            bracketed=listed,
            word2vec=dialect.promised_rows is not None,
            features=list(map(table.label, features)),
        )
        lines = (number for number, line in self._lines() if line.strip())
        if [next(lines), next(lines, 0)][dialect.header is not None or self.columns.word2vec] < dialect.first_line:
            self.notes.append(f"the data of {self.path} was taken to start at line {dialect.first_line}")
        values = table.values[features]
        adds_up = (
            2 < rows == len(sample)
            and not listed
            and values[:, -1].all()
            and np.allclose(values[:, :-1].sum(1), values[:, -1])
        )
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

    def _chunks(self) -> Iterator[Any]:
        with naming(self.path):
            yield from read_chunks(self._lines(), self._dialect, self._options.skip_empty)

    def _survey(self) -> tuple[int, list[list[str]], list[str]]:
        """The number of rows, the last, and some from all over: a sorted column of labels looks constant at the top."""
        rows, step, most, last = 0, 1, 0, []
        sample: dict[int, Any] = {}
        for chunk in filter(len, self._chunks()):
            most = most or 2 * max(
                dialects.FEWEST, min(dialects.HEAD, dialects.HEAD_CHARACTERS * len(chunk) // chunk.nbytes)
            )
            while rows + len(chunk) > most * step:
                step *= 2
            chosen = range(-rows % step, len(chunk), step)
            sample = {row: record for row, record in sample.items() if row % step == 0}
            sample |= {rows + index: chunk["cells"].take([index]) for index in chosen}
            rows, last = rows + len(chunk), chunk["cells"][-1].as_py()
        if (rows := rows - arguments.integer("skip_footer", self._options.skip_footer, 0)) <= 0:
            raise ValueError("it has no rows")
        return rows, [record[0].as_py() for row, record in sample.items() if row < rows], last

    def batches(self, start: int, stop: int, size: int) -> Iterator[Batch]:
        for table in rebatched(self._chunks(), start, stop, size, pa.concat_tables):
            yield self._batch(start, table)
            start += len(table)

    def _batch(self, start: int, table: Any) -> Batch:
        flat, (features, listed, width) = table["cells"].combine_chunks().flatten(), self._roles
        firsts = np.arange(len(table))[:, None] * self._dialect.width
        kept = [flat.take(firsts[:, 0] + index) for index in self._kept]
        kept = [
            pc.replace_substring_regex(c, "^ ", "", max_replacements=1) if self._spaced and i else c
            for i, c in zip(self._kept, kept, strict=True)
        ]
        batch = Batch(start, None, kept, table["line"].to_numpy())
        texts = flat if len(features) == self._dialect.width else flat.take((firsts + features).ravel())
        grouping = self._options.decimal is not None
        values = cells.parse(texts, width, listed, self._decimal, grouping, lambda row: self.locate(batch, row))
        batch.values = arrays.as_tensor(values)
        return batch
