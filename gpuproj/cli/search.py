"""``gpuproj search``."""

import contextlib
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any, TextIO

import numpy as np
import torch
from typer import Argument, Option

from gpuproj.cli import options
from gpuproj.codes import Quantizer
from gpuproj.io import arrays, atomic, open_rows, operator_file
from gpuproj.io.codes import CodeFile, EveryColumn, carried, quantizer_beside
from gpuproj.io.formats.text.writer import inert, quoted
from gpuproj.io.outputs import check_not_read, check_target
from gpuproj.io.source import Batch, Columns, Output, Source

QUERIES_AT_A_TIME = 4096  # each such group reads the codes once


@options.with_groups
def search(
    codes: Annotated[Path, Argument(metavar="CODES", help="What `project --bits` wrote.")],
    queries: Annotated[Path, Argument(metavar="QUERIES", help="A file of vectors, which the reading flags are for.")],
    reading: options.ReadFlags,
    target: Annotated[
        Path | None, Argument(metavar="[OUT]", help="A .csv, or a .npy of the rows alone. Default: print CSV.")
    ] = None,
    k: Annotated[int, Option("--k", "-k", min=1, help="Neighbours for each query.")] = 10,
    metric: Annotated[str, Option(help="l2, cosine, or ip: the inner product.")] = "l2",
    rerank: Annotated[
        Path | None, Option(metavar="FILE", help="Score the candidates against these original rows.")
    ] = None,
    rerank_key: Annotated[
        str | None, Option(metavar="NAME", help="Their tensor or column, if there are several.")
    ] = None,
    candidates: Annotated[int | None, Option(metavar="N", help="For --rerank. Default: 4k.")] = None,
    ids: Annotated[
        bool, Option("--ids", help="Add every column that the codes and queries carry; --keep adds one.")
    ] = False,
    spreadsheet: Annotated[bool, Option("--spreadsheet", help="Keep ids like =1+1 from running.")] = False,
    operator: Annotated[
        Path | None, Option(metavar="FILE", help="The quantizer. Default: the one beside CODES.")
    ] = None,
    codes_key: Annotated[str | None, Option(metavar="NAME", help="The column of codes, if there are several.")] = None,
    device: options.Device = None,
    force: Annotated[bool, Option("--force", help="Replace OUT if it exists.")] = False,
) -> None:
    """Find each query's nearest rows in a file of codes. Rows and queries count from 0."""
    operator = operator or quantizer_beside(codes)
    if not operator.exists() and codes.exists():
        raise FileNotFoundError(f"there is no {operator}; name the quantizer of {codes} with --operator")
    if not isinstance(coder := operator_file.load(operator, device=options.device_named(device)), Quantizer):
        raise ValueError(f"{operator} holds no quantizer; `gpuproj project --bits` saves one")
    stored, keep = CodeFile(codes, coder, codes_key), reading.keep or []
    if ids or keep:
        stored.source.join(EveryColumn)
    asked = _queries(queries, reading, stored.source)
    originals = open_rows(rerank, key=rerank_key) if rerank else None
    if ids or keep:
        asked.join(EveryColumn)
    if one := asked.shape == (coder.in_features, 1):  # a vector that was saved as a column
        single = arrays.as_tensor(asked[np.arange(asked.rows)]).T
    elif asked.width != coder.in_features:
        raise ValueError(
            f"the vectors in {queries} are {asked.width} wide, but the quantizer takes {coder.in_features}"
        )
    if target is not None:
        if target.suffix.lower() not in (".csv", ".npy"):
            raise ValueError(f"cannot write {target}: its name must end in .csv or .npy")
        for source in filter(None, (stored.source, asked, originals)):
            check_not_read([target], source)
        check_target(target, operator, force)
    k, found = min(k, max(1, stored.source.rows)), []
    size = min(QUERIES_AT_A_TIME, asked.batch_rows(asked.width))
    for batch in [Batch(0, single)] if one else asked.batches(0, asked.rows, size):
        if (bad := arrays.first_not_finite(batch.values)) is not None:
            raise ValueError(f"{asked.locate(batch, bad)} holds NaN or infinity")
        parts = stored.search(arrays.as_tensor(batch.values), k, metric, rerank=originals, candidates=candidates)
        found.append([part.cpu().numpy() for part in parts])
    scores, rows = map(np.concatenate, zip(*found, strict=True)) if found else np.empty((2, 0, k), np.int64)
    with contextlib.ExitStack() as stack:
        temporary = target and stack.enter_context(atomic.replacing(target))
        if target and temporary and target.suffix.lower() == ".npy":
            return np.save(stack.enter_context(open(temporary, "wb")), rows)
        who, rank = np.indices(rows.shape).reshape(2, -1)
        columns = [("query", who), ("rank", rank), ("row", rows.ravel()), ("score", scores.ravel())]
        own = carried(asked, asked.columns.kept if ids else keep, who)
        there = np.maximum(rows.ravel(), 0)
        theirs = carried(stored.source, stored.source.columns.kept if ids else keep, there) | stored.shards_of(there)
        extra = [(f"query_{name or 'id'}", values) for name, values in own.items()]
        extra += [
            (name or "id", [v if r >= 0 else "" for v, r in zip(values, rows.flat, strict=True)])
            for name, values in theirs.items()
        ]
        output = Output(target or Path("the output"), 0, 0, torch.float32, Columns(), {}, spreadsheet)
        _write(
            stack.enter_context(open(temporary, "w", encoding="utf-8", newline="")) if temporary else sys.stdout,
            columns,
            extra,
            output,
        )


def _queries(path: Path, reading: options.ReadFlags, codes: Source) -> Source:
    """``--keep`` may name a column that only the codes have."""
    given = reading.options() | {"one_axis": True}
    try:
        return open_rows(path, **given)
    except ValueError:
        if not any(name in codes.columns.kept for name in reading.keep or ()):
            raise
    return open_rows(path, **given | {"keep": [name for name in reading.keep or () if name not in codes.columns.kept]})


def _write(file: TextIO, columns: list[tuple[str, Any]], extra: list[tuple[str, Any]], output: Output) -> None:
    """Ids are quoted, so that they stay text."""

    def cell(value: Any) -> str:
        return quoted(inert(value, output)) if isinstance(value, str) else str(value)

    file.write(",".join([*(name for name, _ in columns), *(cell(name) for name, _ in extra)]) + "\n")
    file.writelines(
        ",".join(map(cell, row)) + "\n" for row in zip(*(values for _, values in columns + extra), strict=True)
    )
    for note in output.notes:
        warnings.warn(note, stacklevel=1)
