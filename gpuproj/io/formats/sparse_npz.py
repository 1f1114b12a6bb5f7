"""SciPy's sparse .npz. CSR is streamed out of the archive; other layouts have no row order, and are loaded whole."""

import contextlib
import math
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse

from gpuproj.checks import arguments
from gpuproj.io import arrays
from gpuproj.io.formats.npy import read_header
from gpuproj.io.source import Batch, ReadOptions, Source, row_name

MAX_COMPRESSION = 1100  # deflate can do no better than 1032 to 1


class _Member:
    """One array of the archive, read front to back."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._file, entry = archive.open(name), archive.getinfo(name)
        shape, _, self.dtype = read_header(self._file, name)
        self.size, self._start = math.prod(shape), self._file.tell()
        if self.dtype.hasobject:
            raise ValueError(f"{name} holds pickled objects, which are never loaded")
        if self.size * self.dtype.itemsize > min(entry.file_size - self._start, MAX_COMPRESSION * entry.compress_size):
            raise ValueError(f"the header of {name} claims {self.size} values, more than the file holds")

    def skip_to(self, index: int) -> None:
        self._file.seek(self._start + index * self.dtype.itemsize)

    def read(self, count: int) -> np.ndarray:
        return np.frombuffer(self._file.read(count * self.dtype.itemsize), self.dtype, count)


@contextlib.contextmanager
def _members(path: Path) -> Iterator[dict[str, _Member]]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = {name.removesuffix(".npy"): _Member(archive, name) for name in archive.namelist()}
            if not {"format", "shape", "data"} <= members.keys():
                raise ValueError(f"it holds the arrays {sorted(members)}; save a dense array as .npy")
            yield members
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError) as error:
        raise ValueError(f"{path} is truncated, damaged or not from scipy.sparse.save_npz: {error}") from None


class _SparseSource(Source):
    def __init__(self, path: Path) -> None:
        self._whole = None
        with _members(path) as members:
            rows, width = map(int, members["shape"].read(members["shape"].size))
            dtype, count = arrays.as_tensor(np.empty(0, members["data"].dtype)).dtype, members["data"].size
            if members["format"].read(1).astype(str)[0] != "csr":
                self._whole = arrays.checked(scipy.sparse.load_npz(path)).tocsr()
            elif members["indptr"].size != rows + 1 or members["indices"].size != count:
                raise ValueError(f"its arrays do not fit {rows} rows")
        super().__init__(path, rows, width, dtype, arguments.MAX_FEATURES)
        self.stored_width = 1 + 4 * count // max(1, rows)  # a nonzero takes an index too, and is copied

    def batches(self, start: int, stop: int, size: int) -> Iterator[Batch]:
        spans = ((first, min(first + size, stop)) for first in range(start, stop, size))
        if self._whole is not None:
            yield from (Batch(first, self._whole[first:last]) for first, last in spans)
            return
        with _members(self.path) as members:
            offsets, indices, data = members["indptr"], members["indices"], members["data"]
            offsets.skip_to(start)
            edges = offsets.read(1).astype(np.int64)
            for member in (indices, data):
                member.skip_to(int(edges[0]))
            for first, last in spans:
                edges = np.append(edges[-1], offsets.read(last - first))
                for row in np.flatnonzero((np.diff(edges) < 0) | (edges[1:] > data.size))[:1]:
                    raise ValueError(f"{row_name(self.path, first + row)} has impossible offsets")
                count = int(edges[-1] - edges[0])
                columns, values = indices.read(count).astype(np.int64), data.read(count)
                for place in np.flatnonzero((columns < 0) | (columns >= self.width))[:1]:
                    row = first + int(np.searchsorted(edges - edges[0], place, side="right")) - 1
                    raise ValueError(f"{row_name(self.path, row)} has the column {columns[place]}, out of range")
                values = values.astype(np.promote_types(arrays.float_dtype(values.dtype), np.float32))
                yield Batch(
                    first, scipy.sparse.csr_array((values, columns, edges - edges[0]), (last - first, self.width))
                )


def open_source(path: Path, options: ReadOptions) -> Source:
    return _SparseSource(path)
