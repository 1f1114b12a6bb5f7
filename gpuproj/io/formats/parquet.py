"""Parquet with a list column of numbers: one file, or a folder of shards. Other columns pass through unchanged."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from torch import Tensor

from gpuproj.checks import arguments
from gpuproj.io import arrays
from gpuproj.io.source import Batch, Columns, Output, ReadOptions, Source, Writer, choose, row_name

pa, pq, pc = (arguments.extra(name, "parquet") for name in ("pyarrow", "pyarrow.parquet", "pyarrow.compute"))

METADATA_KEY = b"gpuproj"
INCOMPLETE = "_INCOMPLETE"  # marks a folder while its shards are being moved in


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """With a read buffer, so that a huge row group is not read whole."""
    try:
        with pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, PermissionError | FileNotFoundError | MemoryError):
            raise
        raise ValueError(f"{path} is truncated, damaged or not a Parquet file: {error}") from None


def _holds_vectors(kind: Any) -> bool:
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    return is_list and (pa.types.is_floating(kind.value_type) or pa.types.is_integer(kind.value_type))


class ParquetSource(Source):
    def __init__(self, path: Path, key: str | None, usual_width: int = 1) -> None:
        """A file with no rows and a variable-size list has ``usual_width``."""
        with _opened(path) as file:
            schema, rows = file.schema_arrow, file.metadata.num_rows
            candidates = [field.name for field in schema if _holds_vectors(field.type)]
            key = choose(path, "list column of numbers", key, candidates, schema.names)
            position = schema.names.index(key)
            kind = schema.field(position).type
            width = getattr(kind, "list_size", usual_width)
            if rows and not hasattr(kind, "list_size"):  # the commonest of the first few, so that the odd row is blamed
                lengths = pc.list_value_length(next(file.iter_batches(9, columns=[key])).column(0)).to_pylist()
                width = max(filter(None, lengths), key=lengths.count, default=0)
                if not width:
                    raise ValueError(f"{row_name(path, 0)} is null or empty")
        super().__init__(path, rows, width, arrays.as_tensor(pa.array([], kind.value_type).to_numpy()).dtype)
        kept = schema.names[:position] + schema.names[position + 1 :]
        self.columns = Columns(kept, position, key, named=True, schema=schema)

    def batches(self, start: int, stop: int, size: int) -> Iterator[Batch]:
        if start >= stop:
            return
        with _opened(self.path) as file:
            edges = np.cumsum([0, *(file.metadata.row_group(i).num_rows for i in range(file.num_row_groups))])
            groups = range(int(np.searchsorted(edges, start, side="right")) - 1, int(np.searchsorted(edges, stop)))
            waiting, skip = file.schema_arrow.empty_table(), start - int(edges[groups[0]])
            for piece in (piece for group in groups for piece in file.iter_batches(size, [group], use_threads=False)):
                waiting = pa.concat_tables([waiting, pa.Table.from_batches([piece.slice(min(skip, len(piece)))])])
                skip = max(0, skip - len(piece))
                while len(waiting) >= (count := min(size, stop - start)):
                    yield self._batch(start, waiting.slice(0, count))
                    waiting, start = waiting.slice(count), start + count
                    if start == stop:
                        return
        raise ValueError(f"{row_name(self.path, start)} is missing, though the file's footer claims {self.rows} rows")

    def _batch(self, start: int, table: Any) -> Batch:
        position = self.columns.position
        vectors = table.column(position).combine_chunks()
        lengths = pc.list_value_length(vectors).fill_null(-1).to_numpy()
        for index in np.flatnonzero(lengths != self.width)[:1]:
            problem = "null" if lengths[index] < 0 else f"ragged: it is {lengths[index]} wide, not {self.width}"
            raise ValueError(f"{row_name(self.path, start + index)} is {problem}")
        values = vectors.flatten()
        if values.null_count:
            raise ValueError(
                f"{row_name(self.path, start + pc.index(values.is_null(), True).as_py() // self.width)} holds a null"
            )
        return Batch(
            start, arrays.as_tensor(values.to_numpy().reshape(-1, self.width)), table.remove_column(position).columns
        )

    def identity(self) -> str:
        """Changes when the file does: its size, its time, and its footer, which holds each column's statistics."""
        status = self.path.stat()
        with _opened(self.path) as file:
            footer = json.dumps(file.metadata.to_dict(), default=repr)
        return hashlib.sha256(f"{status.st_size} {status.st_mtime_ns} {footer}".encode()).hexdigest()


def shard_paths(folder: Path) -> list[Path]:
    """In the order of their names. As in Arrow and Spark, names that start with a dot or an underscore are not data."""
    paths = (path for path in folder.rglob("*") if path.suffix.lower() in (".parquet", ".pq") and path.is_file())
    return sorted(path for path in paths if not any(part[0] in "._" for part in path.relative_to(folder).parts))


class FolderSource(Source):
    """The shards of a folder as one table. A batch never spans two shards."""

    def __init__(self, path: Path, key: str | None) -> None:
        if (path / INCOMPLETE).exists():
            raise ValueError(f"{path} is incomplete: the run that was writing it was stopped; run it again")
        shards = [ParquetSource(shard, key) for shard in shard_paths(path)]
        if not shards:
            raise ValueError(f"the folder {path} holds no .parquet files")
        model = next((shard for shard in shards if shard.rows), shards[0])
        self.shards = [shard if shard.rows else ParquetSource(shard.path, key, model.width) for shard in shards]
        for shard in self.shards:
            if shard.width != model.width:
                raise ValueError(f"{row_name(shard.path, 0)} is {shard.width} wide, but {model.path} is {model.width}")
        super().__init__(path, sum(shard.rows for shard in shards), model.width, model.dtype)
        self.columns = model.columns

    def batches(self, start: int, stop: int, size: int) -> Iterator[Batch]:
        before = 0
        for shard in self.shards:
            if shard.rows and not shard.columns.schema.equals(self.columns.schema):
                raise ValueError(f"{shard.path} has other columns or types than the first shard; write to a folder")
            for batch in shard.batches(max(0, start - before), min(shard.rows, stop - before), size):
                yield replace(batch, path=shard.path)
            before += shard.rows

    def batch_starts(self, size: int) -> list[int]:
        edges = np.cumsum([0, *(shard.rows for shard in self.shards)]).tolist()
        return [start for first, last in pairwise(edges) for start in range(first, last, size)]


def open_source(path: Path, options: ReadOptions) -> Source:
    return FolderSource(path, options.key) if path.is_dir() else ParquetSource(path, options.key)


def recorded(path: Path) -> dict[str, str] | None:
    """What ``ParquetWriter`` recorded in a file, or None if it is missing, damaged or another program's."""
    try:
        return json.loads(pq.read_schema(path).metadata[METADATA_KEY])
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
        return None


class ParquetWriter(Writer):
    keeps_columns = True

    def __init__(self, file: BinaryIO, output: Output, first: bool) -> None:
        super().__init__(file, output, first)
        columns, values = output.columns, pa.from_numpy_dtype(np.dtype(f"f{output.dtype.itemsize}"))
        if columns.schema is None:
            fields = [pa.field(name or f"column_{i + 1}", pa.string()) for i, name in enumerate(columns.kept)]
            name = columns.vector
            while name in columns.kept:
                name += "_"
            schema = pa.schema(fields).insert(columns.position, pa.field(name, pa.list_(values, output.width)))
        else:
            field = columns.schema.field(columns.position)
            schema = columns.schema.set(columns.position, field.with_type(pa.list_(values, output.width)))
        # The datasets library's metadata would still give the old width.
        metadata = {key: value for key, value in (schema.metadata or {}).items() if key != b"huggingface"}
        self._schema = schema.with_metadata(metadata | {METADATA_KEY: json.dumps(output.metadata)})
        self._writer = pq.ParquetWriter(file, self._schema, use_dictionary=columns.kept)

    def write(self, values: Tensor, batch: Batch) -> None:
        columns = [pa.array(column, pa.string()) if isinstance(column, list) else column for column in batch.kept]
        vectors = pa.FixedSizeListArray.from_arrays(pa.array(values.numpy().ravel()), self.output.width)
        columns.insert(self.output.columns.position, vectors)
        self._writer.write_table(pa.Table.from_arrays(columns, schema=self._schema))

    def append(self, part: Path) -> None:
        with pq.ParquetFile(part) as file:
            for group in range(file.num_row_groups):
                self._writer.write_table(file.read_row_group(group).cast(self._schema))

    def close(self) -> None:
        self._writer.close()


WRITER = ParquetWriter
