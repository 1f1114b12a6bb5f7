"""A table with typed columns, which Parquet, Arrow and JSON all become. Other columns pass through unchanged."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from gpuproj.io import arrays, cells, roles
from gpuproj.io.pinned import Pinned
from gpuproj.io.source import Batch, Columns, ReadOptions, Source, naming, rebatched, row_name

OPTIONS = ("key", "keep", "features")
SAMPLED_ROWS, SAMPLED_CELLS = 200, 1 << 17


class NoRows(ValueError):
    """And so no width."""


def _is_number(kind: Any) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind)


def _is_text(kind: Any) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def _list_type(kind: Any) -> Any:
    """The type of a list of numbers, or of the list in which a one-dimensional tensor is stored; otherwise None."""
    if isinstance(kind, pa.FixedShapeTensorType) and math.prod(kind.shape) == max(kind.shape, default=0):
        kind = kind.storage_type
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    return kind if is_list and _is_number(kind.value_type) else None


def _plain(column: Any) -> Any:
    column = column.combine_chunks()
    return column.storage if isinstance(column, pa.ExtensionArray) else column


def _sampled(sample: Any, usual_width: int) -> tuple[roles.Table, list[int]]:
    """The sample as ``roles`` takes it, and the columns whose type rules them out as single features."""
    columns, lists, tokens = [], {}, []
    for index, column in enumerate(sample.columns):
        if kind := _list_type(column.type):
            lengths = _plain(column).value_lengths().to_pylist()[:9]  # the commonest, so that the odd row is blamed
            usual = max(filter(None, lengths), key=lengths.count, default=0 if lengths else usual_width)
            lists[index] = roles.Listing(getattr(kind, "list_size", usual), pa.types.is_integer(kind.value_type))
        readable = _is_number(column.type) or _is_text(column.type)
        columns.append(["" if v is None else str(v) for v in column.to_pylist()] if readable else [""] * len(sample))
        tokens += [index] * (not _is_number(column.type))
    table = roles.Table(sample.schema.names, columns, lists)
    table.numeric[tokens] = False
    table.whole[[pa.types.is_floating(kind) for kind in sample.schema.types]] = False
    return table, tokens


class TableSource(Source):
    """A format gives its schema, its number of rows, and ``pieces``."""

    def __init__(self, file: Pinned, schema: Any, rows: int, options: ReadOptions, usual_width: int = 0) -> None:
        self.file, self.path = file, file.path
        count = min(rows, SAMPLED_ROWS, max(9, SAMPLED_CELLS // max(1, len(schema))))
        sample = next(self._tables(0, count, count), pa.Table.from_batches([], schema))
        with naming(file.path):
            table, tokens = _sampled(sample, usual_width)
            if not rows and not any(found.length for found in table.lists.values()):
                width = 0
            else:
                features, self._listed, width = roles.assign(file.path, table, options, tokens)
        if not width:
            raise (
                ValueError(f"{row_name(file.path, 0)} is null or empty") if rows else NoRows(f"{file.path} has no rows")
            )
        types, names = schema.types, schema.names
        kinds = {getattr(_list_type(types[i]), "value_type", types[i]) for i in features}
        floats = [kind.bit_width for kind in kinds if pa.types.is_floating(kind)]
        super().__init__(file, rows, width, getattr(torch, f"float{max(floats, default=32)}"))
        self._features, self._kept = features, sorted(set(range(len(schema))) - set(features))
        self.columns = Columns(
            kept=[names[index] for index in self._kept],
            position=sum(index < features[0] for index in self._kept),
            vector=names[features[0]] if self._listed else "embedding",
            named=True,
            schema=pa.schema([schema.field(index) for index in self._kept], schema.metadata),
            features=[names[index] for index in features],
            vector_metadata=schema.field(features[0]).metadata if self._listed else None,
        )

    def pieces(self, start: int, size: int) -> tuple[int, Iterator[Any]]:
        """The number of a row at or before ``start``, and Arrow tables from there on, of about ``size`` rows."""
        raise NotImplementedError

    def _tables(self, start: int, stop: int, size: int) -> Iterator[Any]:
        if start < stop:
            first, pieces = self.pieces(start, size)
            yield from rebatched(pieces, start - first, stop - first, size, pa.concat_tables)

    def batches(self, start: int, stop: int, size: int) -> Iterator[Batch]:
        for table in self._tables(start, stop, size):
            yield Batch(start, arrays.as_tensor(self._values(start, table)), table.select(self._kept).columns)
            start += len(table)
        if start < stop:
            raise ValueError(f"{row_name(self.path, start)} is missing, though the file claims {self.rows} rows")

    def _values(self, start: int, table: Any) -> np.ndarray:
        columns = [_plain(table.column(index)) for index in self._features]
        if _is_text(columns[0].type):
            return cells.parse(columns[0], self.width, True, ".", False, lambda row: row_name(self.path, start + row))
        if self._listed:
            lengths = columns[0].value_lengths().fill_null(-1).to_numpy()
            for index in np.flatnonzero(lengths != self.width)[:1]:
                problem = "null" if lengths[index] < 0 else f"ragged: it is {lengths[index]} wide, not {self.width}"
                raise ValueError(f"{row_name(self.path, start + index)} is {problem}")
            columns = [columns[0].flatten()]
        if nulls := [pc.index(column.is_null(), True).as_py() for column in columns if column.null_count]:
            raise ValueError(f"{row_name(self.path, start + min(nulls) * len(columns) // self.width)} holds a null")
        if self._listed:
            return columns[0].to_numpy().reshape(-1, self.width)
        return np.stack([column.to_numpy() for column in columns], axis=1)
