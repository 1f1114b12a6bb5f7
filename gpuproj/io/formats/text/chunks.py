"""The records of a whole file as Arrow tables of ``line`` and ``cells``, about a megabyte at a time.

Arrow splits a block in which every line is an ordinary record. Any other block goes through ``split_records``.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuproj.io.formats.text.dialect import Dialect
from gpuproj.io.formats.text.lines import Lines
from gpuproj.io.formats.text.records import SPACE, Record, count_numbers, split_records


def _ordinary(number: int, text: str, dialect: Dialect) -> Any:
    delimiter = dialect.delimiter
    if dialect.width == 1 or any(odd in text for odd in (("\t", "  ") if delimiter == SPACE else ('"', delimiter * 2))):
        return None
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    lines = pc.split_pattern(pa.array([text]), "\n").flatten()
    lines = pc.ascii_trim(lines, " ") if delimiter == SPACE else lines
    filled = np.flatnonzero(pc.binary_length(lines).to_numpy())
    cells = pc.split_pattern(lines.take(filled), delimiter)
    if (cells.value_lengths().to_numpy() != dialect.width).any() or pc.any(
        pc.match_substring_regex(lines, r"^[\s,;|]+$")
    ).as_py():
        return None
    return pa.table({"line": number + filled, "cells": cells})


def read_chunks(lines: Lines, dialect: Dialect, skip_empty: bool) -> Iterator[Any]:
    """A line of nothing but delimiters is padding at the end of a sheet, but elsewhere it may be a missing row."""
    row, gap, records = 0, None, split_records(lines, dialect.delimiter, dialect.width)
    while True:
        chunk = None
        if not lines.pending and (block := next(lines.blocks, None)):
            chunk = None if gap or block[0] < dialect.first_line else _ordinary(*block, dialect)
            if chunk is None:
                lines.load(*block)
        elif not lines.pending:
            return
        if chunk is None:
            found, loaded = list[Record](), lines.loaded
            while lines.pending and lines.pending[0][0] < dialect.first_line:
                lines.pending.popleft()
            while lines.pending and lines.loaded == loaded and (record := next(records, None)):
                size, where = len(record.cells), f"row {row + len(found)} (counting from 0), line"
                if record.empty:
                    gap = None if skip_empty else gap or record.line
                elif size != dialect.width and record.cells[0][:1] == "#" and 2 * count_numbers(record.cells) < size:
                    pass  # a comment, such as np.savetxt's footer
                elif gap:
                    raise ValueError(f"{where} {gap}, is null; to skip empty rows pass --skip-empty")
                elif size != dialect.width:
                    hint = "" if row or found else "; to skip a title pass --skip-rows"
                    raise ValueError(
                        f"{where} {record.line}, is ragged or cut short: it has {size} cells, not {dialect.width}{hint}"
                    )
                else:
                    found.append(record)
            numbers, cells = zip(*found, strict=True) if found else ((), ())
            chunk = pa.table({"line": pa.array(numbers, pa.int64()), "cells": pa.array(cells, pa.list_(pa.string()))})
        row += len(chunk)
        yield chunk
