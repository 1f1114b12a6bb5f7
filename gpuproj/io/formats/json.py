"""JSON Lines, and JSON records. The vectors may lie under nested keys, several to a record, as APIs return them."""

import base64
import itertools
import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import torch
from torch import Tensor

from gpuproj.io import formats
from gpuproj.io.formats import table
from gpuproj.io.formats.text.lines import Lines, read_blocks
from gpuproj.io.pinned import Pinned
from gpuproj.io.source import Batch, ReadOptions, Writer, row_name

OPTIONS = (*table.OPTIONS, "encoding")
MAX_DOCUMENT_CHARACTERS = 1 << 28  # of a file that is one value, and is loaded whole; Python takes about 3 GB for it
PIECE_VALUES = 1 << 18
AS_JSON = {b"gpuproj": b"json"}  # marks a column whose values have no one type, and are held as JSON text

Record = dict[str, Any]


def _holds_vectors(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_holds_vectors, value.values()))
    return isinstance(value, list) and bool(value) and (type(value[0]) in (int, float) or _holds_vectors(value[0]))


def _is_vector(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and type(value[0]) in (int, float)


def _rows(name: str, value: Any, opened: set[str]) -> list[Record]:
    """Containers in ``opened`` become dotted keys. Such a list gives a row for each item, as do lists beside it."""
    if name not in opened or not isinstance(value, dict | list) or _is_vector(value) or not value:
        return [{name: value}]
    if isinstance(value, list):
        return [row for item in value for row in _rows(name, item, opened)]
    parts = {key: _rows(f"{name}.{key}" if name else key, item, opened) for key, item in value.items()}
    count = max(map(len, parts.values()))
    for key, rows in parts.items():
        if len(rows) == 1 < count and isinstance(value[key], list) and len(value[key]) == count:
            parts[key] = [dict.fromkeys(rows[0], item) for item in value[key]]
        elif len(rows) not in (1, count):
            raise ValueError(f"has lists of {len(rows)} and of {count} vectors")
    return [{k: v for rows in parts.values() for k, v in rows[i % len(rows)].items()} for i in range(count)]


def _containers(name: str, value: Any) -> Iterator[str]:
    """Those on the way to a vector."""
    if _holds_vectors(value) and not _is_vector(value):
        yield name
        for key, item in value.items() if isinstance(value, dict) else [("", value[0])]:
            yield from _containers(".".join(filter(None, (name, key))), item)


def _type_of(values: list[Any], so_far: Any) -> Any:
    """None once the values have no type in common."""
    try:
        schemas = [pa.schema([("", kind)]) for kind in (so_far, pa.array(values).type)]
        kind = pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        return None
    return None if "struct<>" in str(kind) else kind


class JsonSource(table.TableSource):
    def __init__(self, file: Pinned, options: ReadOptions) -> None:
        self.file, self.path, self._encoding = file, file.path, options.encoding
        self._document = self._load() if formats.ending(file.path, options) == ".json" else None
        head = [record for _, record in itertools.islice(self._records(), table.SAMPLED_ROWS)]
        self._opened = {"", *(name for record in head for name in _containers("", record))}
        if options.key is not None:  # containers of other vectors then pass through whole
            self._opened = {name for name in self._opened if not name or f"{options.key}.".startswith(f"{name}.")}
        types: dict[str, Any] = {}
        rows = 0
        for piece in self._pieces():
            rows += len(piece)
            for key in {key: None for row in piece for key in row}:
                if (so_far := types.get(key, pa.null())) is not None:
                    types[key] = _type_of([row.get(key) for row in piece], so_far)
        fields = [pa.field(key, kind or pa.string(), metadata=None if kind else AS_JSON) for key, kind in types.items()]
        self._schema = pa.schema(fields)
        super().__init__(file, self._schema, rows, options)
        self.dtype = torch.float32

    def _load(self) -> list[Any] | None:
        """None if it is JSON Lines after all."""
        blocks, size = [], 0
        for _, text in read_blocks(self.file, self._encoding, MAX_DOCUMENT_CHARACTERS):
            blocks.append(text)
            if (size := size + len(text)) > MAX_DOCUMENT_CHARACTERS:
                remedy = "save it as JSON Lines; if it is that already, pass --format jsonl"
                raise ValueError(f"{self.path} is above the limit of {MAX_DOCUMENT_CHARACTERS} characters; {remedy}")
        try:
            document = json.loads("".join(blocks))
        except (json.JSONDecodeError, RecursionError) as error:
            if getattr(error, "msg", "") == "Extra data":
                return None
            raise ValueError(f"{self.path} is truncated, damaged or not JSON: {error}") from None
        return document if isinstance(document, list) and not _is_vector(document) else [document]

    def _records(self) -> Iterator[tuple[str, Record]]:
        """Each record, and its line if it has one."""
        lines = (line for line in Lines(read_blocks(self.file, self._encoding)) if line[1].strip())
        for number, item in lines if self._document is None else zip(itertools.repeat(0), self._document):
            try:
                value = json.loads(item) if number else item
            except (ValueError, RecursionError) as error:
                remedy = "; for one value over many lines, pass --format json" * (item.strip() in ("[", "{", "[{"))
                raise ValueError(f"{self.path}: line {number} is cut short or is not JSON: {error}{remedy}") from None
            yield f", line {number}" * bool(number), value if isinstance(value, dict) else {"embedding": value}

    def _pieces(self) -> Iterator[list[Record]]:
        piece: list[Record] = []
        count = values = 0
        for line, record in self._records():
            try:
                rows = _rows("", record, self._opened) if record else [{}]
            except ValueError as error:
                raise ValueError(f"{row_name(self.path, count)}{line}, {error}") from None
            piece += rows
            count += len(rows)
            values += len(rows) * sum(len(v) if isinstance(v, list | str) else 8 for v in rows[0].values()) + 1
            if values > PIECE_VALUES:
                yield piece
                piece, values = [], 0
        yield piece

    def pieces(self, start: int, size: int) -> tuple[int, Iterator[Any]]:
        def column(field: Any, piece: list[Record]) -> Any:
            values = [row.get(field.name) for row in piece]
            return pa.array(
                [None if v is None else json.dumps(v) for v in values] if field.metadata else values, field.type
            )

        return 0, (pa.table([column(f, piece) for f in self._schema], self._schema) for piece in self._pieces())


open_source = JsonSource


def _as_text(value: Any) -> str:
    """For what JSON has no type for."""
    return (
        base64.b64encode(value).decode() if isinstance(value, bytes) else getattr(value, "isoformat", value.__str__)()
    )


class JsonLinesWriter(Writer):
    keeps_columns = True

    def write(self, values: Tensor, batch: Batch) -> None:
        columns, names = self.output.columns, [json.dumps(name, ensure_ascii=False) for name in self.output.names()]
        encode, texts = json.JSONEncoder(ensure_ascii=False, default=_as_text).encode, []
        for index, column in enumerate(batch.kept):
            ready = columns.schema is not None and columns.schema.field(index).metadata == AS_JSON
            texts.append(
                [
                    value if ready and value else "null" if value != value else encode(value)
                    for value in column.to_pylist()
                ]
            )
        texts.insert(columns.position, [f"[{', '.join(row)}]" for row in values.numpy().astype(str).tolist()])
        for row in zip(*texts, strict=True):
            self.file.write(f"{{{', '.join(map(': '.join, zip(names, row, strict=True)))}}}\n".encode())


WRITER = JsonLinesWriter
