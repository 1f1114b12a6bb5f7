"""Files of codes: the quantizer that is made for one and saved beside it, and searching one."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import safetensors
import torch
from torch import Tensor

from gpuproj.codes import Quantizer
from gpuproj.codes.quantizer import mean_row
from gpuproj.io import arrays, formats, operator_file
from gpuproj.io.source import BATCH_VALUES, ReadOptions, Source

CENTRE_ROWS = 4096  # their mean is off by 1/64 of a row's spread


def quantizer_beside(codes: Path) -> Path:
    return Path(f"{codes.absolute()}.quantizer.safetensors")


def sampled_centre(source: Source, normalize: bool) -> Tensor:
    """The same for every run and rank. Rows that are not finite are left for the encoding to report."""
    if not (size := min(source.rows, CENTRE_ROWS, max(16, 8 * BATCH_VALUES // source.stored_width))):
        return torch.zeros(source.width, device="cpu")
    chosen = np.sort(np.random.default_rng(0).choice(source.rows, size, replace=False))
    return mean_row(arrays.as_tensor(source[chosen]), normalize)


def _recorded_checksum(source: Source) -> str | None:
    from gpuproj.io.formats.folder import recorded

    first = source.files[0]
    if first.path.suffix.lower() != ".safetensors":
        return (recorded(first.path) or {}).get("operator_sha256")
    with safetensors.safe_open(first.name(), "numpy") as file:
        return (file.metadata() or {}).get("operator_sha256")


class CodeFile:
    """What ``project_file`` wrote with ``bits``. ``key`` names the column, if others hold lists too."""

    def __init__(self, path: Path, coder: Quantizer, key: str | None = None) -> None:
        self.source, self._coder = formats.open_source(path, ReadOptions(key=key)), coder
        if self.source.width != coder.code_bytes:
            raise ValueError(
                f"{path} is {self.source.width} wide, but the quantizer's codes are {coder.code_bytes} bytes"
            )
        if _recorded_checksum(self.source) not in (None, operator_file.checksum(coder.checked_state())):
            raise ValueError(f"{path} was written with another quantizer; name that one with --operator")

    def _blocks(self) -> Iterator[Tensor]:
        for batch in self.source.batches(0, self.source.rows, self.source.batch_rows()):
            records = batch.values.to(torch.uint8) if isinstance(batch.values, Tensor) else None
            if records is None or not (records == batch.values).all():
                raise ValueError(f"{self.source.path} holds values that are not bytes, so they are no codes")
            yield records

    def search(self, queries: Tensor, k: int, metric: str) -> tuple[Tensor, Tensor]:
        return self._coder.search_blocks(queries.to(self._coder.layer.device), self._blocks(), k, metric)
