""".fbin, .u8bin and .i8bin, from the big-ANN benchmarks: the rows and the width as uint32, then the values."""

import numpy as np

from gpuproj.io import formats
from gpuproj.io.formats.mapped import MappedSource
from gpuproj.io.pinned import Pinned
from gpuproj.io.source import ReadOptions, Source

OPTIONS = ()
_DTYPES = {".fbin": "<f4", ".u8bin": "u1", ".i8bin": "i1"}


def open_source(file: Pinned, options: ReadOptions) -> Source:
    with file.open() as stream:
        shape = tuple(int.from_bytes(stream.read(4), "little") for _ in range(2))
    source = MappedSource(file, 8, shape, np.dtype(_DTYPES[formats.ending(file.path, options)]))
    if source.spare_bytes:
        remedy = "if its values have another type, pass --format fbin, u8bin or i8bin"
        raise ValueError(f"{file.path} has {source.spare_bytes} bytes more than its {shape[0]} rows need; {remedy}")
    return source
