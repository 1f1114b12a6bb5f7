"""``gpuproj search``."""

import contextlib
import csv
import sys
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from gpuproj.cli import options
from gpuproj.codes import Quantizer
from gpuproj.io import arrays, atomic, open_rows, operator_file
from gpuproj.io.codes import CodeFile, quantizer_beside
from gpuproj.io.outputs import check_not_read, check_target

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
    metric: Annotated[str, Option(help="l2, or ip: the inner product, or the cosine after --normalize.")] = "l2",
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
    stored, asked = CodeFile(codes, coder, codes_key), open_rows(queries, **reading.options())
    if asked.width != coder.in_features:
        raise ValueError(
            f"the vectors in {queries} are {asked.width} wide, but the quantizer takes {coder.in_features}"
        )
    if target is not None:
        if target.suffix.lower() not in (".csv", ".npy"):
            raise ValueError(f"cannot write {target}: its name must end in .csv or .npy")
        for source in (stored.source, asked):
            check_not_read([target], source)
        check_target(target, operator, force)
    k, found = min(k, max(1, stored.source.rows)), []
    for batch in asked.batches(0, asked.rows, min(QUERIES_AT_A_TIME, asked.batch_rows(asked.width))):
        if (bad := arrays.first_not_finite(batch.values)) is not None:
            raise ValueError(f"{asked.locate(batch, bad)} holds NaN or infinity")
        found.append([part.cpu().numpy() for part in stored.search(arrays.as_tensor(batch.values), k, metric)])
    scores, rows = map(np.concatenate, zip(*found, strict=True)) if found else np.empty((2, 0, k), np.int64)
    with contextlib.ExitStack() as stack:
        temporary = target and stack.enter_context(atomic.replacing(target))
        if target and temporary and target.suffix.lower() == ".npy":
            return np.save(stack.enter_context(open(temporary, "wb")), rows)
        writer = csv.writer(stack.enter_context(open(temporary, "w")) if temporary else sys.stdout, lineterminator="\n")
        writer.writerow(["query", "rank", "row", "score"])
        writer.writerows([*place, rows[place], scores[place]] for place in np.ndindex(rows.shape))
