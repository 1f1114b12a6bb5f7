""".fvecs, from the nearest-neighbour benchmarks: each row is its width as int32, then that many fp32 values."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gpuproj.io import arrays
from gpuproj.io.formats.mapped import MappedSource
from gpuproj.io.source import Batch, ReadOptions, Source, Writer, row_name
from gpuproj_kernels.structures import ceil_div


class _FvecsSource(MappedSource):
    prefix = 1

    def _decode(self, stored: np.ndarray, rows: range | np.ndarray) -> Tensor:
        widths = stored[:, 0].view("<i4")
        for index in np.flatnonzero(widths != self.width)[:1]:
            raise ValueError(
                f"{row_name(self.path, rows[index])} is ragged: it is {widths[index]} wide, not {self.width}"
            )
        return arrays.as_tensor(stored[:, 1:])


def open_source(path: Path, options: ReadOptions) -> Source:
    with open(path, "rb") as file:
        width = int.from_bytes(file.read(4), "little")
    size, row_bytes = path.stat().st_size, 4 * (1 + width)
    if size % row_bytes and size > row_bytes:  # a ragged row, if there is one, explains the size better than a cut
        whole = _FvecsSource(path, 0, (size // row_bytes, width), np.dtype("<f4"))
        if whole._map()[-1, 0].view("<i4") != width:
            for _ in whole.batches(0, whole.rows, whole.batch_rows()):
                pass
    return _FvecsSource(path, 0, (ceil_div(size, row_bytes), width), np.dtype("<f4"))


class FvecsWriter(Writer):
    dtypes = (torch.float32,)

    def write(self, values: Tensor, batch: Batch) -> None:
        rows = np.full((len(values), 1 + self.output.width), self.output.width, "<i4")
        rows[:, 1:] = values.numpy().view(np.int32)
        self.file.write(rows.data)


WRITER = FvecsWriter
