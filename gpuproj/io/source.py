"""What every reader and writer has in common."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, ClassVar

import numpy as np
import torch
from torch import Tensor

from gpuproj.io import arrays

MAX_WIDTH = 1 << 24  # of a dense row in a file
MAX_HEADER_BYTES = 100_000_000  # safetensors' own limit
BATCH_VALUES = 1 << 22  # 16 MB of fp32: a few batches are in flight at once
MAX_BATCH_ROWS = 1 << 14  # bounds what the other columns of a batch take


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file where it does not say so itself. All but ``key`` are for text."""

    key: str | None = None
    keep: Sequence[str] = ()
    features: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int = 0
    skip_empty: bool = False


@dataclass
class Batch:
    start: int
    values: arrays.Rows
    """A host tensor, only to be read, or SciPy CSR."""
    kept: list[Any] = field(default_factory=list)
    """The columns that pass through, each a list of text or an Arrow array."""
    lines: Sequence[int] = ()
    path: Path | None = None
    """The shard that the rows are from, and ``start`` counts in, if the source is a folder."""


@dataclass
class Columns:
    """The columns around the vectors."""

    kept: list[str] = field(default_factory=list)
    position: int = 0
    """How many of the kept columns come before the vectors."""
    vector: str = "embedding"
    named: bool = False
    bracketed: bool = False
    word2vec: bool = False
    schema: Any = None
    """Arrow's, if the source has one."""


class Source:
    """A table of vectors that is read in batches. Opening one checks all that its header allows."""

    def __init__(self, path: Path, rows: int, width: int, dtype: torch.dtype, max_width: int = MAX_WIDTH) -> None:
        if not 1 <= width <= max_width:
            raise ValueError(f"{path}: its vectors are {width} wide; the limits are 1 and {max_width}")
        self.path, self.rows, self.width, self.dtype = path, rows, width, dtype
        self.stored_width = width
        """The values that a row takes in memory, on average."""
        self.columns = Columns()
        self.notes: list[str] = []

    def batches(self, start: int, stop: int, size: int) -> Iterator[Batch]:
        """Rows ``start`` to ``stop``, ``size`` at a time."""
        raise NotImplementedError

    def batch_rows(self, outputs: int = 1) -> int:
        """A multiple of 16 where that fits, since the CPU kernels take 16 rows at a time."""
        rows = min(MAX_BATCH_ROWS, max(1, BATCH_VALUES // max(self.stored_width, outputs)))
        return rows - rows % 16 or rows

    def batch_starts(self, size: int) -> Sequence[int]:
        """Ranks divide the rows at these, so that they see the same batches as one process does."""
        return range(0, self.rows, size)

    def locate(self, batch: Batch, index: int) -> str:
        line = f", line {batch.lines[index]}" if batch.lines else ""
        return f"{row_name(batch.path or self.path, batch.start + index)}{line}"

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.width

    @property
    def nnz(self) -> int:
        return self.rows * self.stored_width

    def __getitem__(self, chosen: np.ndarray) -> arrays.Rows:
        """The rows with these rising numbers, from one pass in bounded memory."""
        parts, start = [], 0
        for batch in self.batches(0, int(chosen[-1]) + 1, self.batch_rows()):
            stop = start + batch.values.shape[0]
            parts.append(batch.values[chosen[np.searchsorted(chosen, start) : np.searchsorted(chosen, stop)] - start])
            start = stop
        if isinstance(parts[0], Tensor):
            return torch.cat(parts)
        import scipy.sparse

        return scipy.sparse.vstack(parts, format="csr")


def row_name(path: Path, row: int) -> str:
    return f"{path}: row {row} (counting from 0)"


def choose(path: Path, kind: str, key: str | None, candidates: Sequence[str], everything: Sequence[str]) -> str:
    """The ``kind`` of thing called ``key``, or the only candidate."""

    def listed(names: Sequence[str]) -> str:
        return ", ".join(map(repr, names[:40])) + (f" and {len(names) - 40} more" if len(names) > 40 else "")

    if key in candidates or (key is None and len(candidates) == 1):
        return candidates[0] if key is None else key
    if not candidates:
        raise ValueError(f"{path} has no {kind}; it holds {listed(everything) or 'nothing'}")
    problem = "has several candidates" if key is None else f"has no {kind} called {key!r}"
    raise ValueError(f"{path} {problem}; choose with --key from {listed(candidates)}")


@dataclass(frozen=True)
class Output:
    """What a writer is about to be given."""

    path: Path
    rows: int
    width: int
    dtype: torch.dtype
    columns: Columns
    metadata: dict[str, str]


class Writer:
    """Writes batches to an open file. Ranks other than the first write parts, which have no header."""

    dtypes: ClassVar[tuple[torch.dtype, ...]] = (torch.float32, torch.float16, torch.float64)
    """Those that the format holds. The first is used if the input's is not among them."""
    keeps_columns: ClassVar[bool] = False

    def __init__(self, file: BinaryIO, output: Output, first: bool) -> None:
        self.file, self.output = file, output
        if first:
            self.write_header()

    def write_header(self) -> None:
        pass

    def write(self, values: Tensor, batch: Batch) -> None:
        self.file.write(values.view(torch.uint8).numpy().data)

    def append(self, part: Path) -> None:
        with open(part, "rb") as file:
            shutil.copyfileobj(file, self.file, 1 << 22)

    def close(self) -> None:
        pass
