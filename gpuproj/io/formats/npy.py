"""NumPy's .npy: any order, byte order and real dtype."""

import io
import struct
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from gpuproj.io.formats.mapped import MappedSource
from gpuproj.io.source import ReadOptions, Source, Writer

MAX_HEADER_BYTES = 10_000  # NumPy's own limit


def read_header(file: IO[bytes], name: object) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the dtype. Leaves ``file`` at the data."""
    try:
        major, _ = npy.read_magic(file)
        size = file.read(2 if major == 1 else 4)
        length = int.from_bytes(size, "little")
        if length > MAX_HEADER_BYTES:  # NumPy would read it all before refusing
            raise ValueError(f"its header claims {length} bytes, and the limit is {MAX_HEADER_BYTES}")
        shape, fortran, dtype = npy.read_array_header_2_0(io.BytesIO(struct.pack("<I", length) + file.read(length)))
    except Exception as error:  # the header is Python source, and parsing it can fail in many ways
        raise ValueError(f"{name} is truncated, damaged or not a .npy file: {error}") from None
    return shape, fortran, dtype


def open_source(path: Path, options: ReadOptions) -> Source:
    with open(path, "rb") as file:
        shape, fortran, dtype = read_header(file, path)
        if dtype.kind not in "biuf":
            kind = "pickled objects, which are never loaded" if dtype.hasobject else f"the dtype {dtype}"
            raise ValueError(f"{path} holds {kind}; save an array of real numbers")
        return MappedSource(path, file.tell(), shape, dtype, "F" if fortran else "C")


class NpyWriter(Writer):
    def write_header(self) -> None:
        shape, descr = (self.output.rows, self.output.width), f"<f{self.output.dtype.itemsize}"
        npy.write_array_header_1_0(self.file, {"descr": descr, "fortran_order": False, "shape": shape})


WRITER = NpyWriter
